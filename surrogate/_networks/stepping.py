"""One step of the memory blocks and their output gates, with its tangent, for many points.

In a structure only a few blocks of a point open in a step, and most never have. Unlike training,
this therefore takes them one by one.
"""

from typing import NamedTuple

import numpy as np

from fe2.plugins import inlined, kernel
from surrogate._networks.memory import MARGIN, newton
from surrogate._types import Floats

_CLOSE = 1e-7  # Newton's next step would be its square


class Blocks(NamedTuple):
    """`maps` is G as [cell, strain component, block]. The output gates are

        1 + tanh(second tanh(log(1 + 10 clocks) first + first_bias) + second_bias)

    with both matrices as [block, width]. A width of zero leaves them at one. `counters` are as
    long as the cells and the components: Numba knows a tuple's length, and unrolls those loops.
    """

    maps: Floats
    law: Floats
    first: Floats
    first_bias: Floats
    second: Floats
    second_bias: Floats
    counters: tuple[tuple[int, ...], tuple[int, ...]]


@inlined
def _tanh(x: float) -> float:
    """To 1e-14, by squaring a series for exp. The library's has no SIMD, and is 4 times slower."""
    y, grown = min(max(x, -20.0), 20.0) / 128, 0.0
    for power in range(10, 0, -1):
        grown = (1 + grown) * (y * (1 / power))
    for _ in range(8):
        grown *= 2 + grown
    return grown / (2 + grown)


@kernel
def step(inner: Floats, state: Floats, net: Blocks) -> tuple[Floats, Floats, Floats]:
    """The inner stress, its derivative by the `inner` strain, and the new state.

    In a block, dc/dg = diag(i) + bend v v^T, and the clock's derivative is along v too.
    """
    maps, law, first, first_bias, second, second_bias, (cells, components) = net
    n, size, blocks, width = len(cells), len(components), maps.shape[2], len(first_bias)
    stress, tangent, new = inner.copy(), np.zeros((len(inner), size, size)), np.empty_like(state)
    used, opened = np.empty(blocks, np.uint32), np.empty(blocks, np.uint32)
    s, w, moves = np.empty((n, blocks)), np.empty((size, blocks)), np.empty((size, width))
    p2, r2, excess, xs = np.empty(blocks), np.empty(blocks), np.empty(blocks), np.empty(blocks)
    gates, bends, mixed, reliefs = (
        np.empty(blocks),
        np.empty(blocks),
        np.empty(width),
        np.empty(size),
    )
    for p in range(len(inner)):
        for j in range(n + 2):
            for k in range(blocks):
                new[p, j, k] = state[p, j, k]
        for i in range(size):
            tangent[p, i, i] = 1

        # Which blocks open now, and which ever have.
        for k in range(blocks):
            square, clock = 0.0, state[p, n, k]
            for j in range(n):
                gap = -state[p, j, k]
                for i in range(size):
                    gap += maps[j, i, k] * inner[p, i]
                square += gap * gap * (1.0 if j else law[4, k])
            level = min(law[0, k] + law[2, k] * clock, law[1, k] + law[3, k] * clock)
            excess[k] = square - MARGIN * level * level
        uses = opens = 0
        for k in range(blocks):
            used[uses] = opened[opens] = k
            uses += (excess[k] > 0) | (state[p, n, k] > 0)
            opens += excess[k] > 0
        if not uses:
            continue

        # Their openings. The blocks take turns, so that none waits for its own last division.
        for at in range(opens):
            k = opened[at]
            xs[k], r2[k] = 0.0, 1e-60
            for j in range(n):
                gap = -state[p, j, k]
                for i in range(size):
                    gap += maps[j, i, k] * inner[p, i]
                s[j, k] = gap
                r2[k] += gap * gap if j else 0.0
            p2[k] = law[4, k] * s[0, k] ** 2
        for _ in range(20):
            moving = False
            for at in range(opens):
                k = opened[at]
                x = newton(xs[k], p2[k], r2[k], law, state[p, n, k], k)
                moving |= x - xs[k] > _CLOSE * (1 + x)
                xs[k] = x
            if not moving:
                break
        for at in range(opens):
            k = opened[at]
            x, m = xs[k], law[4, k]
            f0, f1 = 1 / (1 + m * x), 1 / (1 + x)
            q = np.sqrt(p2[k] * f0 * f0 + r2[k] * f1 * f1)
            new[p, n, k] = clock = state[p, n, k] + x * q
            fall = (m * p2[k] * f0**3 + r2[k] * f1**3) / q
            early = law[0, k] + law[2, k] * clock < law[1, k] + law[3, k] * clock
            slope = law[2, k] if early else law[3, k]
            bends[k] = (1 - slope * x) / (q * (fall * (1 - slope * x) + slope * q))
            tick = (x / q + (q - x * fall) * bends[k]) * 10 / (1 + 10 * clock)
            for i in range(size):
                total = 0.0
                for j in range(n):
                    total += maps[j, i, k] * s[j, k] * (f1 * f1 if j else m * f0 * f0)
                w[i, k] = total
            for j in range(n):
                share = x * (f1 if j else m * f0)
                new[p, j, k] += share * s[j, k]
                s[j, k] = share  # the gap is spent, and the tangent needs this
            for i in range(size):
                along = tick * w[i, k]
                for h in range(width):
                    moves[i, h] = (moves[i, h] if at else 0.0) + along * first[k, h]

        # The output gates.
        for h in range(width):
            mixed[h] = first_bias[h]
        for at in range(uses):
            k = used[at]
            age = np.log(1 + 10 * new[p, n, k])
            for h in range(width):
                mixed[h] += age * first[k, h]
        for h in range(width):
            mixed[h] = _tanh(mixed[h])
        for at in range(uses):
            k = used[at]
            total = second_bias[k]
            for h in range(width):
                total += second[k, h] * mixed[h]
            gates[k] = 2 / (1 + np.exp(-2 * total))

        # The stress, and the tangent's parts through the gates and through the cells.
        for i in range(size if opens else 0):
            for h in range(width):
                moves[i, h] *= 1 - mixed[h] ** 2
        for at in range(uses):
            k = used[at]
            gate = gates[k]
            for i in range(size):
                relief = 0.0
                for j in range(n):
                    relief += maps[j, i, k] * new[p, j, k]
                stress[p, i] -= gate * relief
                reliefs[i] = relief
            for c in range(size if opens else 0):
                by_gate = 0.0
                for h in range(width):
                    by_gate += second[k, h] * moves[c, h]
                for i in range(size):
                    tangent[p, i, c] -= gate * (2 - gate) * by_gate * reliefs[i]
        for at in range(opens):
            k = opened[at]
            for i in range(size):
                for c in range(size):
                    total = bends[k] * w[i, k] * w[c, k]
                    for j in range(n):
                        total += s[j, k] * maps[j, i, k] * maps[j, c, k]
                    tangent[p, i, c] -= gates[k] * total
    return stress, tangent, new
