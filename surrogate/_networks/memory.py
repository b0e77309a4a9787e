"""Memory blocks that only strain can move: the recurrence of the LSTM and the return-map network.

A block has three cells c and a clock a. With a candidate g and an opening x >= 0,

    i = (m x / (1 + m x), x / (1 + x), x / (1 + x))      input gates; the forget gates are 1 - i
    c <- (1 - i) c + i g
    a <- a + x q,     where s = g - c (new) and q^2 = m s_0^2 + s_1^2 + s_2^2

and x is the least for which q <= r + h a (new). That is also the return map of a plastic strain c;
m lets it be that of plane-stress J2. The smaller of two lines (r, h) counts, so that the hardening
can level off.

Blocks are the last axis, for SIMD. `law` is [5, blocks]: r, r', h, h', m. `memory` is [5, blocks]:
c, a, and the last x. It is compiled, since loops of small tensor operations are all overhead.
"""

from typing import Any

import numpy as np

from fe2.plugins import inlined, kernel
from surrogate._torch import Tensor, torch
from surrogate._types import Floats

type Triple = tuple[float, float, float]

_TINY = 1e-60
# As in the J2 law, a block left at its threshold stays shut whatever the round-off.
_MARGIN = 1 + 1e-9


@inlined
def _newton(x: float, p2: float, r2: float, law: Floats, clock: float, k: int) -> float:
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
def _advance(g: Floats, old: Floats, law: Floats, new: Floats) -> None:
    blocks = g.shape[1]
    for k in range(blocks):
        new[4, k] = 0
    for _ in range(3 if g.itemsize == 4 else 5):
        for k in range(blocks):
            p2 = law[4, k] * (g[0, k] - old[0, k]) ** 2
            r2 = (g[1, k] - old[1, k]) ** 2 + (g[2, k] - old[2, k]) ** 2 + _TINY
            level = min(law[0, k] + law[2, k] * old[3, k], law[1, k] + law[3, k] * old[3, k])
            x = _newton(new[4, k], p2, r2, law, old[3, k], k)
            new[4, k] = x if p2 + r2 > _MARGIN * level * level else 0.0
    for k in range(blocks):
        x, m = new[4, k], law[4, k]
        s0, s1 = (g[0, k] - old[0, k]) / (1 + m * x), (g[1, k] - old[1, k]) / (1 + x)
        s2 = (g[2, k] - old[2, k]) / (1 + x)
        new[0, k], new[1, k], new[2, k] = (
            old[0, k] + x * m * s0,
            old[1, k] + x * s1,
            old[2, k] + x * s2,
        )
        new[3, k] = old[3, k] + x * np.sqrt(m * s0 * s0 + s1 * s1 + s2 * s2)


@inlined
def _linearize(
    g: Floats, new: Floats, law: Floats, k: int
) -> tuple[Triple, Triple, float, float, float, float, bool]:
    """Forget gates f, v = -ds/dx, q, -dq/dx, h, dx/d(excess of q), and if line one counts."""
    x, m, clock = new[4, k], law[4, k], new[3, k]
    f0, f1 = 1 / (1 + m * x), 1 / (1 + x)
    s0, s1, s2 = g[0, k] - new[0, k], g[1, k] - new[1, k], g[2, k] - new[2, k]
    q = np.sqrt(m * s0 * s0 + s1 * s1 + s2 * s2 + _TINY)
    v = m * f0 * s0, f1 * s1, f1 * s2
    fall = (m * s0 * v[0] + s1 * v[1] + s2 * v[2]) / q
    first = law[0, k] + law[2, k] * clock < law[1, k] + law[3, k] * clock
    h = law[2, k] if first else law[3, k]
    return (f0, f1, f1), v, q, fall, h, 1 / (fall * (1 - h * x) + h * q) if x > 0 else 0.0, first


@kernel
def _forward(g: Floats, law: Floats, memory: Floats) -> None:
    for b in range(g.shape[0]):
        for t in range(g.shape[1]):
            _advance(g[b, t], memory[b, t], law[b], memory[b, t + 1])


@kernel
def _backward(
    g: Floats, law: Floats, memory: Floats, seed: Floats, by_g: Floats, by_law: Floats
) -> None:
    """`by_y` is the loss's derivative by y; `carried` is that by c and a, from this row on."""
    for b in range(g.shape[0]):
        own, total, carried = law[b], by_law[b], np.zeros((4, g.shape[3]))
        for t in range(g.shape[1] - 1, -1, -1):
            now, new, given, result = g[b, t], memory[b, t + 1], seed[b, t], by_g[b, t]
            for k in range(g.shape[3]):
                f, v, q, fall, h, opening, first = _linearize(now, new, own, k)
                c0, c1 = carried[0, k] + given[0, k], carried[1, k] + given[1, k]
                c2, clock = carried[2, k] + given[2, k], carried[3, k] + given[3, k]
                x, s0 = new[4, k], now[0, k] - new[0, k]
                by_excess = (c0 * v[0] + c1 * v[1] + c2 * v[2] + clock * (q - x * fall)) * opening
                by_q = (clock * x + by_excess * (1 - h * x)) / q
                d0, d1, d2 = (
                    f[0] * c0 - by_q * v[0],
                    f[1] * c1 - by_q * v[1],
                    f[2] * c2 - by_q * v[2],
                )
                result[0, k], result[1, k], result[2, k] = c0 - d0, c1 - d1, c2 - d2
                carried[0, k], carried[1, k], carried[2, k], carried[3, k] = (
                    d0,
                    d1,
                    d2,
                    clock - by_excess * h,
                )
                on_first = by_excess if first else 0.0
                total[0, k] -= on_first
                total[1, k] -= by_excess - on_first
                total[2, k] -= on_first * new[3, k]
                total[3, k] -= (by_excess - on_first) * new[3, k]
                total[4, k] += c0 * x * f[0] * s0 + by_q * s0 * (s0 / 2 - x * v[0])


class Scan(torch.autograd.Function):
    """From candidates [batch, rows, 3, blocks] to cells and clocks [batch, rows, 4, blocks]."""

    @staticmethod
    def forward(context: Any, candidates: Tensor, laws: Tensor) -> Tensor:
        g, law = (x.detach().cpu().contiguous().numpy() for x in (candidates, laws))
        batch, rows, _, blocks = g.shape
        memory = np.zeros((batch, rows + 1, 5, blocks), g.dtype)
        _forward(g, law, memory)
        context.arrays = g, law, memory
        return torch.from_numpy(memory[:, 1:, :4]).to(candidates.device)

    @staticmethod
    def backward(context: Any, *seeds: Tensor) -> tuple[Tensor, ...]:
        g, law, memory = context.arrays
        gradients = np.empty_like(g), np.zeros_like(law)
        _backward(g, law, memory, seeds[0].cpu().contiguous().numpy(), *gradients)
        return tuple(torch.from_numpy(x).to(seeds[0].device) for x in gradients)


@kernel
def step(inner: Floats, memory: Floats, maps: Floats, law: Floats) -> tuple[Floats, Floats]:
    """For points of one material: the new memory, and each block's G^T c [points, 3, blocks].

    `maps` is G as [cell, strain component, block].
    """
    points, _, blocks = memory.shape
    new, relief, g = np.empty_like(memory), np.empty((points, 3, blocks)), np.empty((3, blocks))
    for n in range(points):
        _candidates(inner[n], maps, g)
        c = new[n]
        _advance(g, memory[n], law, c)
        for i in range(3):
            for k in range(blocks):
                relief[n, i, k] = (
                    maps[0, i, k] * c[0, k] + maps[1, i, k] * c[1, k] + maps[2, i, k] * c[2, k]
                )
    return new, relief


@inlined
def _candidates(inner: Floats, maps: Floats, g: Floats) -> None:
    x, y, z = inner[0], inner[1], inner[2]
    for j in range(3):
        for k in range(g.shape[1]):
            g[j, k] = maps[j, 0, k] * x + maps[j, 1, k] * y + maps[j, 2, k] * z


@kernel
def slopes(
    inner: Floats, new: Floats, maps: Floats, law: Floats, weight: Floats
) -> tuple[Floats, Floats]:
    """Of that step, by the strain: sum_k weight_k G_k^T c_k [points, 3, 3], and the clocks.

    In a block, dc/dg = diag(i) + bend v v^T and da/dg = tick v.
    """
    points, _, blocks = new.shape
    by_cells, by_clock = np.empty((points, 3, 3)), np.empty((points, 3, blocks))
    g, gate, w, bent = (
        np.empty((3, blocks)),
        np.empty((2, blocks)),
        np.empty((3, blocks)),
        np.empty((2, blocks)),
    )
    for n in range(points):
        _candidates(inner[n], maps, g)
        after = new[n]
        for k in range(blocks):
            f, v, q, fall, h, opening, _first = _linearize(g, after, law, k)
            bend = (1 - h * after[4, k]) * opening / q
            gate[0, k], gate[1, k] = (1 - f[0]) * weight[n, k], (1 - f[1]) * weight[n, k]
            bent[0, k], bent[1, k] = (
                bend * weight[n, k],
                after[4, k] / q + (q - after[4, k] * fall) * bend,
            )
            g[0, k], g[1, k], g[2, k] = v
        for i in range(3):
            for k in range(blocks):
                w[i, k] = (
                    maps[0, i, k] * g[0, k] + maps[1, i, k] * g[1, k] + maps[2, i, k] * g[2, k]
                )
                by_clock[n, i, k] = bent[1, k] * w[i, k]
            for j in range(i + 1):
                total = 0.0
                for k in range(blocks):
                    others = maps[1, i, k] * maps[1, j, k] + maps[2, i, k] * maps[2, j, k]
                    total += gate[0, k] * maps[0, i, k] * maps[0, j, k] + gate[1, k] * others
                    total += bent[0, k] * w[i, k] * w[j, k]
                by_cells[n, i, j] = by_cells[n, j, i] = total
    return by_cells, by_clock
