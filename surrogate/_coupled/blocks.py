"""A block of the coupled network: a small plasticity model with unit stiffness.

A block has a strain g, a plastic strain c and a backstress X, all of d components, and an
accumulated plastic strain p. With s = g - c - X, whose component 0 plays the pressure, it yields at

    s_1^2 + ... + s_(d-1)^2 + A s_0^2 + 2 B t s_0 = t^2,    t = r + h p + Q (1 - exp(-b p))

That is von Mises's cylinder, an ellipsoid or a paraboloid. A step of backward Euler, with the
plastic multiplier x >= 0, and with t_old from the start of the step, is

    dc = x v,    v = (M s_0 + D B t_old, s_1, ..., s_(d-1)),    M = D A + F
    dp = x sqrt(M s_0^2 + s_1^2 + ... + s_(d-1)^2)
    X = (X_old + H dc) / (1 + gamma x t_old)

The flow is associated for D = 1 and F = 0. It dissipates for any D from 0 to 1. The backstress is
Armstrong and Frederick's. A block's state is c, p and then X, which is left out if H is zero.
"""

from typing import NamedTuple

import numpy as np

from fe2.plugins import inlined
from surrogate._types import Floats

CONSTANTS = ("r", "h", "Q", "b", "A", "B", "D", "F", "H", "gamma")  # the columns of `law`

_TINY = 1e-60  # keeps the norms above zero, as they are divisors
# As in the J2 law, a block that stays on its yield surface is elastic whatever the round-off.
_YIELD_MARGIN = 1 + 1e-9


class _Trial(NamedTuple):
    """A block before it flows. Its components past the first enter only through three products."""

    stress0: float  # of g - c
    back0: float
    stress_square: float
    mixed: float
    back_square: float
    p: float


class _Flow(NamedTuple):
    """A block after it has flowed by some x. A rate is a derivative by x."""

    kept: float  # the share of the backstress that does not recover
    kept_rate: float
    y: float  # s = f (g - c_old - kept X_old - y D B t_old), with the last term in s_0 alone
    y_rate: float
    f0: float
    f1: float
    s0: float
    s0_rate: float
    v0: float
    root: float  # the equivalent stress is B s_0 + root
    equivalent: float
    equivalent_rate: float
    speed: float  # dp / x
    p_rate: float
    limit: float  # t
    slope: float  # dt/dp


@inlined
def _yield_stress(law: Floats, k: int, p: float) -> tuple[float, float]:
    """That of block `k`, and its slope."""
    unsaturated = law[k, 2] * np.exp(-law[k, 3] * p)
    return law[k, 0] + law[k, 1] * p + law[k, 2] - unsaturated, law[k, 1] + law[k, 3] * unsaturated


@inlined
def _backstress(state: Floats, k: int, j: int, d: int) -> float:
    return state[k, d + 1 + j] if state.shape[1] > d + 1 else 0.0


@inlined
def _trial(g: Floats, old: Floats, k: int, d: int) -> _Trial:
    stress_square, mixed, back_square = 0.0, 0.0, 0.0
    for j in range(1, d):
        stress = g[k, j] - old[k, j]
        back = _backstress(old, k, j, d)
        stress_square += stress * stress
        mixed += stress * back
        back_square += back * back
    back0 = _backstress(old, k, 0, d)
    return _Trial(g[k, 0] - old[k, 0], back0, stress_square, mixed, back_square, old[k, d])


@inlined
def _flow(trial: _Trial, law: Floats, k: int, old_limit: float, x: float) -> _Flow:
    friction = law[k, 5]
    head_weight = law[k, 4] + friction * friction
    m = law[k, 6] * law[k, 4] + law[k, 7]
    dilation = law[k, 6] * friction * old_limit
    recovery = law[k, 9] * old_limit
    kept = 1 / (1 + recovery * x)
    kept_rate = -recovery * kept * kept
    y = x * (1 + kept * law[k, 8])
    y_rate = 1 + law[k, 8] * kept * kept
    f0 = 1 / (1 + y * m)
    f1 = 1 / (1 + y)
    s0 = f0 * (trial.stress0 - kept * trial.back0 - y * dilation)
    v0 = m * s0 + dilation
    s0_rate = -f0 * (kept_rate * trial.back0 + y_rate * v0)
    along_back = trial.mixed - kept * trial.back_square
    tail = f1 * f1 * max(trial.stress_square - kept * (trial.mixed + along_back), _TINY)
    half_tail_rate = -f1 * (kept_rate * f1 * along_back + y_rate * tail)
    root = np.sqrt(tail + head_weight * s0 * s0)
    root_rate = (half_tail_rate + head_weight * s0 * s0_rate) / root
    speed = np.sqrt(tail + m * s0 * s0)
    p_rate = speed + x * (half_tail_rate + m * s0 * s0_rate) / speed
    limit, slope = _yield_stress(law, k, trial.p + x * speed)
    return _Flow(
        *(kept, kept_rate, y, y_rate, f0, f1, s0, s0_rate, v0, root),
        *(friction * s0 + root, friction * s0_rate + root_rate, speed, p_rate, limit, slope),
    )


@inlined
def _direction(
    g: Floats, old: Floats, k: int, j: int, d: int, m: float, x: float, flow: _Flow
) -> tuple[float, float]:
    """v_j, and the rate of c_j."""
    if j == 0:
        return flow.v0, flow.v0 + x * m * flow.s0_rate
    back = _backstress(old, k, j, d)
    v = flow.f1 * (g[k, j] - old[k, j] - flow.kept * back)
    return v, v - x * flow.f1 * (flow.kept_rate * back + flow.y_rate * v)


@inlined
def return_block(
    g: Floats,
    old: Floats,
    law: Floats,
    k: int,
    d: int,
    x: float,
    tolerance: float,
    new: Floats,
    flow_by_strain: Floats,
) -> float:
    """Set the `new` state of block `k`, and return its multiplier, for which `x` is a guess.

    If that is above zero, `flow_by_strain[k]` is set to dc/dg. NaN means that there is no solution.
    Blocks are rows of whole arrays here, because slices would cost more than the arithmetic.
    """
    for j in range(old.shape[1]):
        new[k, j] = old[k, j]
    trial = _trial(g, old, k, d)
    friction = law[k, 5]
    head_weight = law[k, 4] + friction * friction
    s0 = trial.stress0 - trial.back0
    tail = max(trial.stress_square - 2 * trial.mixed + trial.back_square, _TINY)
    equivalent = friction * s0 + np.sqrt(tail + head_weight * s0 * s0)
    if equivalent <= law[k, 0]:  # saves the exponential
        return 0.0
    old_limit, _ = _yield_stress(law, k, trial.p)
    if equivalent <= _YIELD_MARGIN * old_limit:
        return 0.0

    # Newton's method on t / equivalent = 1, which is nearly linear in x, within a bracket.
    lower, upper = 0.0, 1e30
    if x == 0:
        x = (equivalent / old_limit - 1) / (1 + law[k, 1] + law[k, 8])
    for _ in range(100):
        flow = _flow(trial, law, k, old_limit, x)
        overstress = flow.equivalent - flow.limit
        if abs(overstress) <= tolerance * (flow.root + flow.limit):
            break
        if overstress > 0:
            lower = x
        else:
            upper = x
        rise = flow.slope * flow.p_rate - flow.limit * flow.equivalent_rate / flow.equivalent
        x += overstress / rise
        if not lower < x < upper:
            x = min(0.5 * (lower + upper), 2 * lower + 1)
    else:
        return np.nan

    new[k, d] += x * flow.speed
    m = law[k, 6] * law[k, 4] + law[k, 7]
    x_by_overstress = 1 / (flow.slope * flow.p_rate - flow.equivalent_rate)
    hardening = flow.slope * x / flow.speed
    by_s0 = friction + flow.s0 * (head_weight / flow.root - hardening * m)
    x_by_g0 = by_s0 * flow.f0 * x_by_overstress
    x_by_tail = (1 / flow.root - hardening) * flow.f1 * x_by_overstress
    for i in range(d):
        v, c_rate = _direction(g, old, k, i, d, m, x, flow)
        new[k, i] += x * v
        if old.shape[1] > d + 1:
            new[k, d + 1 + i] = flow.kept * (old[k, d + 1 + i] + law[k, 8] * x * v)
        flow_by_strain[k, i, 0] = c_rate * x_by_g0
        for j in range(1, d):
            s_j, _ = _direction(g, old, k, j, d, m, x, flow)
            flow_by_strain[k, i, j] = c_rate * x_by_tail * s_j
        flow_by_strain[k, i, i] += x * (flow.f1 if i else m * flow.f0)
    return x


@inlined
def back_propagate(
    g: Floats,
    old: Floats,
    law: Floats,
    k: int,
    d: int,
    x: float,
    by_state: Floats,
    by_g: Floats,
    by_law: Floats,
) -> None:
    """The adjoint of `return_block`, for a block that yields. `by_y` is the loss's derivative by y.

    `by_state[k]` goes from the new state's to the old one's, `by_g[k]` is set, and `by_law[k]` is
    added to.
    """
    has_backstress = old.shape[1] > d + 1
    trial = _trial(g, old, k, d)
    old_limit, old_slope = _yield_stress(law, k, trial.p)
    flow = _flow(trial, law, k, old_limit, x)
    friction, associated, modulus = law[k, 5], law[k, 6], law[k, 8]
    m = associated * law[k, 4] + law[k, 7]

    # x follows the yield condition, whose adjoint makes the derivative by x vanish.
    by_x = by_state[k, d] * flow.p_rate
    by_kept = by_modulus = 0.0
    for j in range(d):
        v, c_rate = _direction(g, old, k, j, d, m, x, flow)
        by_back = _backstress(by_state, k, j, d)
        by_x += (by_state[k, j] + by_back * flow.kept * modulus) * c_rate
        by_kept += by_back * (_backstress(old, k, j, d) + modulus * x * v)
        by_modulus += by_back * flow.kept * x * v
    by_x += by_kept * flow.kept_rate
    by_overstress = by_x / (flow.slope * flow.p_rate - flow.equivalent_rate)

    # The rest is the step in reverse, at a fixed x.
    by_p = by_state[k, d] - by_overstress * flow.slope
    by_root_square = by_overstress / flow.root  # twice the derivatives by the two squares
    by_speed_square = by_p * x / flow.speed
    by_y = by_v0 = 0.0
    for j in range(d):
        v, _ = _direction(g, old, k, j, d, m, x, flow)
        by_back = _backstress(by_state, k, j, d)
        by_v = x * (by_state[k, j] + by_back * flow.kept * modulus)
        if j:
            by_g[k, j] = flow.f1 * (by_v + (by_root_square + by_speed_square) * v)
        else:
            by_v0 = by_v
            weights = by_root_square * (law[k, 4] + friction * friction) + by_speed_square * m
            by_g[k, 0] = flow.f0 * (by_v * m + by_overstress * friction + weights * flow.s0)
        by_y -= by_g[k, j] * v
        by_kept -= by_g[k, j] * _backstress(old, k, j, d)
        by_state[k, j] -= by_g[k, j]
        if has_backstress:
            by_state[k, d + 1 + j] = flow.kept * (by_back - by_g[k, j])
    by_dilation = by_v0 - by_g[k, 0] * flow.y
    by_m = flow.s0 * (by_dilation + 0.5 * by_speed_square * flow.s0)
    by_head_weight = 0.5 * by_root_square * flow.s0 * flow.s0
    by_recovery = -(by_kept + by_y * x * modulus) * x * flow.kept * flow.kept
    by_old_limit = by_dilation * associated * friction + by_recovery * law[k, 9]
    by_state[k, d] = by_p + by_old_limit * old_slope
    _add_yield_stress(law, k, trial.p, by_old_limit, by_law)
    _add_yield_stress(law, k, trial.p + x * flow.speed, -by_overstress, by_law)
    by_law[k, 4] += by_head_weight + by_m * associated
    by_law[k, 5] += by_overstress * flow.s0 + 2 * by_head_weight * friction
    by_law[k, 5] += by_dilation * associated * old_limit
    by_law[k, 6] += by_m * law[k, 4] + by_dilation * friction * old_limit
    by_law[k, 7] += by_m
    by_law[k, 8] += by_modulus + by_y * x * flow.kept
    by_law[k, 9] += by_recovery * old_limit


@inlined
def _add_yield_stress(law: Floats, k: int, p: float, by_limit: float, by_law: Floats) -> None:
    decay = np.exp(-law[k, 3] * p)
    by_law[k, 0] += by_limit
    by_law[k, 1] += by_limit * p
    by_law[k, 2] += by_limit * (1 - decay)
    by_law[k, 3] += by_limit * law[k, 2] * p * decay
