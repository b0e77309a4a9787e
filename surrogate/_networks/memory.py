"""Memory blocks that only strain can move: the recurrence of the LSTM and the return-map network.

A block has n cells c (three in the plane, five in 3D) and a clock a. With a candidate g and an
opening x >= 0,

    i = (m x / (1 + m x), x / (1 + x), x / (1 + x), ...)    input gates; the forget gates are 1 - i
    c <- (1 - i) c + i g
    a <- a + x q,     where s = g - c (new) and q^2 = m s_0^2 + s_1^2 + s_2^2 + ...

and x is the least for which q <= r + h a (new). That is also the return map of a plastic strain c;
m lets it be that of plane-stress J2. The smaller of two lines (r, h) counts, so that the hardening
can level off.

Blocks are the last axis, for SIMD. `law` is [5, blocks]: r, r', h, h', m. `memory` is
[n + 2, blocks]: c, a, and the last x. It is compiled, since loops of small tensor operations are
all overhead.
"""

import numpy as np

from fe2.plugins import inlined, kernel
from surrogate._types import Floats

_TINY = 1e-60
# As in the J2 law, a block left at its threshold stays shut whatever the round-off.
MARGIN = 1 + 1e-9


@inlined
def newton(x: float, p2: float, r2: float, law: Floats, clock: float, k: int) -> float:
    """One step on level / q + h x = 1 for each line. Both approach from below."""
    u, v = 1 + law[4, k] * x, 1 + x
    pv, ru = p2 * v * v, r2 * u * u
    s2, rise = pv + ru, law[4, k] * pv * v + ru * u
    s = np.sqrt(s2)
    h, level = law[2, k], law[0, k] + law[2, k] * clock
    first = (level * u * v + (h * x - 1) * s) / (level * rise + h * s2 * s)
    h, level = law[3, k], law[1, k] + law[3, k] * clock
    return x - s2 * min(first, (level * u * v + (h * x - 1) * s) / (level * rise + h * s2 * s))


@inlined
def _others(g: Floats, cells: Floats, r2: Floats) -> None:
    """The sum of (g - c)^2 over all cells but the first."""
    for k in range(len(r2)):
        r2[k] = _TINY
    for j in range(1, len(g)):
        for k in range(len(r2)):
            r2[k] += (g[j, k] - cells[j, k]) ** 2


@inlined
def _advance(g: Floats, old: Floats, law: Floats, new: Floats, r2: Floats) -> None:
    n, blocks = g.shape
    _others(g, old, r2)
    for k in range(blocks):
        new[n + 1, k] = 0
    for _ in range(3 if g.itemsize == 4 else 5):
        for k in range(blocks):
            p2 = law[4, k] * (g[0, k] - old[0, k]) ** 2
            level = min(law[0, k] + law[2, k] * old[n, k], law[1, k] + law[3, k] * old[n, k])
            x = newton(new[n + 1, k], p2, r2[k], law, old[n, k], k)
            new[n + 1, k] = x if p2 + r2[k] > MARGIN * level * level else 0.0
    for k in range(blocks):
        x, m = new[n + 1, k], law[4, k]
        s0, f1 = (g[0, k] - old[0, k]) / (1 + m * x), 1 / (1 + x)
        new[0, k] = old[0, k] + x * m * s0
        new[n, k] = old[n, k] + x * np.sqrt(m * s0 * s0 + r2[k] * f1 * f1)
        r2[k] = x * f1
    for j in range(1, n):
        for k in range(blocks):
            new[j, k] = old[j, k] + r2[k] * (g[j, k] - old[j, k])


@inlined
def _linearize(
    g: Floats, new: Floats, law: Floats, r2: float, k: int
) -> tuple[float, float, float, float, float, float, float, bool]:
    """The forget gates f_0 and f_1, v_0, q, -dq/dx, h, dx/d(excess of q), and if line one counts.

    Here v = -ds/dx, which is f_1 s for the other cells.
    """
    x, m, clock = new[len(g) + 1, k], law[4, k], new[len(g), k]
    f0, f1, s0 = 1 / (1 + m * x), 1 / (1 + x), g[0, k] - new[0, k]
    q, v0 = np.sqrt(m * s0 * s0 + r2), m * f0 * s0
    fall = (m * s0 * v0 + f1 * r2) / q
    first = law[0, k] + law[2, k] * clock < law[1, k] + law[3, k] * clock
    h = law[2, k] if first else law[3, k]
    return f0, f1, v0, q, fall, h, 1 / (fall * (1 - h * x) + h * q) if x > 0 else 0.0, first


@kernel
def forward(g: Floats, law: Floats, memory: Floats) -> None:
    work = np.empty(g.shape[3], g.dtype)
    for b in range(g.shape[0]):
        for t in range(g.shape[1]):
            _advance(g[b, t], memory[b, t], law[b], memory[b, t + 1], work)


@kernel
def backward(
    g: Floats, law: Floats, memory: Floats, seed: Floats, by_g: Floats, by_law: Floats
) -> None:
    """`by_y` is the loss's derivative by y; `carried` is that by c and a, from this row on."""
    batch, rows, n, blocks = g.shape
    r2, along, gate = np.empty(blocks), np.empty(blocks), np.empty(blocks)
    for b in range(batch):
        own, total, carried = law[b], by_law[b], np.zeros((n + 1, blocks))
        for t in range(rows - 1, -1, -1):
            now, new, given, result = g[b, t], memory[b, t + 1], seed[b, t], by_g[b, t]
            _others(now, new, r2)
            along[:] = 0
            for j in range(1, n):
                for k in range(blocks):
                    carried[j, k] += given[j, k]
                    along[k] += carried[j, k] * (now[j, k] - new[j, k])
            for k in range(blocks):
                f0, f1, v0, q, fall, h, opening, first = _linearize(now, new, own, r2[k], k)
                c0, clock = carried[0, k] + given[0, k], carried[n, k] + given[n, k]
                x, s0 = new[n + 1, k], now[0, k] - new[0, k]
                by_excess = (c0 * v0 + f1 * along[k] + clock * (q - x * fall)) * opening
                by_q = (clock * x + by_excess * (1 - h * x)) / q
                carried[0, k], carried[n, k] = f0 * c0 - by_q * v0, clock - by_excess * h
                result[0, k], along[k], gate[k] = c0 - carried[0, k], by_q, f1
                on_first = by_excess if first else 0.0
                total[0, k] -= on_first
                total[1, k] -= by_excess - on_first
                total[2, k] -= on_first * new[n, k]
                total[3, k] -= (by_excess - on_first) * new[n, k]
                total[4, k] += c0 * x * f0 * s0 + by_q * s0 * (s0 / 2 - x * v0)
            for j in range(1, n):
                for k in range(blocks):
                    kept = gate[k] * (carried[j, k] - along[k] * (now[j, k] - new[j, k]))
                    result[j, k], carried[j, k] = carried[j, k] - kept, kept
