"""A fast path of `return_map`, for plane problems with piecewise linear isotropic hardening.

Stress is split into p = (s_xx + s_yy) / 2 - s_zz, d = (s_xx - s_yy) / 2 and t = s_xy, so that
the von Mises stress is q = sqrt(p^2 + 3 d^2 + 3 t^2). With x = (plastic increment) / q, backward
Euler divides the trial p by 1 + a x, and the trial d and t by 1 + 3 mu x.

`moduli` is (mu, c, a, bulk): the trial p is c tr(eps) - a tr(eps_p), and the mean in-plane stress
is bulk tr(eps) + p c / a. That covers both hypotheses.
"""

import numpy as np

from fe2._materials.return_map import YIELD_MARGIN, segment_at, yield_line
from fe2._runtime.arrays import Floats
from fe2._runtime.compiling import inlined, kernel

type Moduli = tuple[float, float, float, float]


@inlined
def _trial(strain: Floats, plastic: Floats, i: int, moduli: Moduli) -> tuple[float, float, float]:
    mu, c, a, _ = moduli
    p = c * (strain[i, 0] + strain[i, 1]) - a * (plastic[i, 0] + plastic[i, 1])
    d = mu * (strain[i, 0] - strain[i, 1] - plastic[i, 0] + plastic[i, 1])
    return p, d, mu * (strain[i, 2] - plastic[i, 2])


@inlined
def _write(
    stress: Floats, tangent: Floats, i: int, mean: float, d: float, t: float, bulk: float, mu: float
) -> None:
    stress[i, 0], stress[i, 1], stress[i, 2] = mean + d, mean - d, t
    tangent[i, 0, 0] = tangent[i, 1, 1] = bulk + mu
    tangent[i, 0, 1] = tangent[i, 1, 0] = bulk - mu
    tangent[i, 0, 2] = tangent[i, 2, 0] = tangent[i, 1, 2] = tangent[i, 2, 1] = 0.0
    tangent[i, 2, 2] = mu


@inlined
def _solve_multipliers(
    x: Floats, p2: Floats, r2: Floats, level: Floats, slope: Floats, a: float, b: float
) -> bool:
    """Newton on level / q(x) + slope x = 1, which is nearly linear in x.

    All yielding points sweep together, without branches, so that the loop runs in SIMD.
    """
    for _ in range(50):
        unconverged = 0
        for j in range(len(x)):
            u, v = 1 + a * x[j], 1 + b * x[j]
            pv, ru = p2[j] * v * v, r2[j] * u * u
            s2 = pv + ru  # (q u v)^2
            s = np.sqrt(s2)
            misfit = level[j] * u * v + (slope[j] * x[j] - 1) * s
            x[j] -= misfit * s2 / (level[j] * (a * pv * v + b * ru * u) + slope[j] * s2 * s)
            # Convergence is quadratic: the step just taken squares this misfit.
            unconverged += not abs(misfit) < 1e-7 * s
        if unconverged == 0:
            return True
    return False


@kernel
def stays_elastic(
    strain: Floats, plastic: Floats, equivalent: Floats, moduli: Moduli, segments: Floats
) -> bool:
    for i in range(len(strain)):
        p, d, t = _trial(strain, plastic, i, moduli)
        now, _ = yield_line(segments, segment_at(segments, equivalent[i]), equivalent[i])
        if not p * p + 3 * (d * d + t * t) <= YIELD_MARGIN * now * now:
            return False
    return True


@kernel
def plane_return_map(
    strain: Floats, plastic: Floats, equivalent: Floats, moduli: Moduli, segments: Floats
) -> tuple[bool, Floats, Floats, Floats, Floats]:
    """Converged, stress, tangent, and the new plastic and equivalent plastic strains."""
    mu, c, a, bulk = moduli
    n, b, last = len(strain), 3 * mu, len(segments) - 1
    stress, tangent = np.empty((n, 3)), np.empty((n, 3, 3))
    new_plastic, new_equivalent = plastic.copy(), equivalent.copy()
    point, segment = np.empty(n, np.uint32), np.empty(n, np.int64)
    p2, r2, level, slope = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    m = 0
    for i in range(n):
        p, d, t = _trial(strain, plastic, i, moduli)
        mean = bulk * (strain[i, 0] + strain[i, 1]) + p * (c / a)
        _write(stress, tangent, i, mean, d, t, bulk + c * c / a, mu)
        k = segment_at(segments, equivalent[i])
        now, rise = yield_line(segments, k, equivalent[i])
        point[m], segment[m], level[m], slope[m] = i, k, now, rise
        p2[m], r2[m] = p * p, 3 * (d * d + t * t)
        m += p * p + 3 * (d * d + t * t) > YIELD_MARGIN * now * now

    x = np.zeros(m)
    converged = moved = True
    while moved and converged:
        converged, moved = _solve_multipliers(x, p2, r2, level, slope, a, b), False
        # A point that ran past the end of its segment is solved again on the next one.
        for j in range(m if last else 0):
            q = np.sqrt(p2[j] / (1 + a * x[j]) ** 2 + r2[j] / (1 + b * x[j]) ** 2)
            start = equivalent[point[j]]
            if segment[j] < last and start + x[j] * q > segments[segment[j] + 1, 0]:
                segment[j] += 1
                level[j], slope[j] = yield_line(segments, segment[j], start)
                moved = True

    for j in range(m):
        i = point[j]
        p, d, t = _trial(strain, plastic, i, moduli)
        f, g = 1 / (1 + a * x[j]), 1 / (1 + b * x[j])
        p, d, t = f * p, g * d, g * t
        shear2 = 3 * (d * d + t * t)
        mean = bulk * (strain[i, 0] + strain[i, 1]) + p * (c / a)
        _write(stress, tangent, i, mean, d, t, bulk + f * c * c / a, g * mu)
        normal = (c * f * p + b * g * d, c * f * p - b * g * d, b * g * t)
        kept = 1 - slope[j] * x[j]
        softening = kept / (kept * (a * f * p * p + b * g * shear2) + slope[j] * (p * p + shear2))
        for row in range(3):
            for column in range(3):
                tangent[i, row, column] -= softening * normal[row] * normal[column]
        new_plastic[i, 0] += 0.5 * x[j] * (p + 3 * d)
        new_plastic[i, 1] += 0.5 * x[j] * (p - 3 * d)
        new_plastic[i, 2] += 3 * x[j] * t
        new_equivalent[i] += x[j] * np.sqrt(p * p + shear2)
    return converged, stress, tangent, new_plastic, new_equivalent
