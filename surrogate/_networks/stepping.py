"""One step of the memory blocks and their output gates, with its tangent, for many points.

In a structure only a few blocks of a point open in a step, and most never have. Unlike training,
this therefore takes them one by one.
"""

from typing import NamedTuple

import numpy as np

from fe2.plugins import inlined, kernel
from surrogate._networks.memory import MARGIN, linearize, newton
from surrogate._types import Floats

_CLOSE = 1e-7  # Newton's next step would be its square


class Blocks(NamedTuple):
    """`maps` is G as [cell, strain component, block]. The output gates are

        1 + tanh(second tanh(log(1 + 10 clocks) first + first_bias) + second_bias)

    with both matrices as [block, width]. A width of zero leaves them at one.
    """

    maps: Floats
    law: Floats
    first: Floats
    first_bias: Floats
    second: Floats
    second_bias: Floats


@inlined
def _tanh(x: float) -> float:
    """To 1e-14, by squaring a series for exp. The library's has no SIMD."""
    y, grown = min(max(x, -20.0), 20.0) / 64, 0.0
    for power in range(14, 0, -1):
        grown = (1 + grown) * (y * (1 / power))
    for _ in range(7):
        grown *= 2 + grown
    return grown / (2 + grown)


@inlined
def _open(g: Floats, memory: Floats, law: Floats, r2: float, k: int) -> float:
    """Move block k, and return the new sum of (g - c)^2 over all cells but the first."""
    n, m, x = len(g), law[4, k], 0.0
    p2 = m * (g[0, k] - memory[0, k]) ** 2
    for _ in range(20):
        x, before = newton(x, p2, r2, law, memory[n, k], k), x
        if x - before < _CLOSE * (1 + x):
            break
    f0, f1 = 1 / (1 + m * x), 1 / (1 + x)
    for j in range(n):
        memory[j, k] += x * (f1 if j else m * f0) * (g[j, k] - memory[j, k])
    memory[n, k] += x * np.sqrt(p2 * f0 * f0 + r2 * f1 * f1)
    memory[n + 1, k] = x
    return r2 * f1 * f1


@kernel
def step(inner: Floats, state: Floats, net: Blocks) -> tuple[Floats, Floats, Floats]:
    """The inner stress, its derivative by the `inner` strain, and the new state.

    In a block, dc/dg = diag(i) + bend v v^T, and the clock's derivative is along v too.
    """
    maps, law, first, first_bias, second, second_bias = net
    (n, size, blocks), width = maps.shape, len(first_bias)
    stress, tangent, new = inner.copy(), np.zeros((len(inner), size, size)), np.empty_like(state)
    g, r2, used = np.empty((n, blocks)), np.empty(blocks), np.empty(blocks, np.uint64)
    mixed, moves = np.empty(width), np.empty((size, width))
    shares, w, relief = np.empty((blocks, 3)), np.empty((blocks, size)), np.empty(size)
    for point in range(len(inner)):
        memory, count, opened = new[point], 0, False
        for j in range(n):
            for k in range(blocks):
                g[j, k], memory[j, k] = maps[j, 0, k] * inner[point, 0], state[point, j, k]
            for i in range(1, size):
                along = inner[point, i]
                for k in range(blocks):
                    g[j, k] += maps[j, i, k] * along
        for k in range(blocks):
            memory[n, k], memory[n + 1, k], r2[k] = state[point, n, k], 0.0, 1e-60
        for j in range(1, n):
            for k in range(blocks):
                r2[k] += (g[j, k] - memory[j, k]) ** 2
        for h in range(width):
            mixed[h] = first_bias[h]
        for k in range(blocks):
            level = min(law[0, k] + law[2, k] * memory[n, k], law[1, k] + law[3, k] * memory[n, k])
            if law[4, k] * (g[0, k] - memory[0, k]) ** 2 + r2[k] > MARGIN * level * level:
                left = _open(g, memory, law, r2[k], k)
                f0, f1, v0, q, fall, slope, opening, _ = linearize(g, memory, law, left, k)
                x = memory[n + 1, k]
                bend = (1 - slope * x) * opening / q
                shares[k, 0], shares[k, 1], shares[k, 2] = 1 - f0, 1 - f1, bend
                tick = (x / q + (q - x * fall) * bend) * 10 / (1 + 10 * memory[n, k])
                for i in range(size):
                    total = maps[0, i, k] * v0
                    for j in range(1, n):
                        total += maps[j, i, k] * f1 * (g[j, k] - memory[j, k])
                    w[k, i] = total
                    for h in range(width):
                        moves[i, h] = (moves[i, h] if opened else 0.0) + tick * total * first[k, h]
                opened = True
            if memory[n, k] > 0:
                used[count], count, age = k, count + 1, np.log(1 + 10 * memory[n, k])
                for h in range(width):
                    mixed[h] += age * first[k, h]
        for h in range(width if count else 0):
            mixed[h] = _tanh(mixed[h])
        for i in range(size):
            tangent[point, i, i] = 1
            for h in range(width if opened else 0):
                moves[i, h] *= 1 - mixed[h] ** 2
        for at in range(count):
            k = used[at]
            total = second_bias[k]
            for h in range(width):
                total += second[k, h] * mixed[h]
            gate = 1 + np.tanh(total)
            for i in range(size):
                relief[i] = 0
                for j in range(n):
                    relief[i] += maps[j, i, k] * memory[j, k]
                stress[point, i] -= gate * relief[i]
            for c in range(size if opened else 0):
                by_gate = 0.0
                for h in range(width):
                    by_gate += second[k, h] * moves[c, h]
                for i in range(size):
                    total = 0.0
                    if memory[n + 1, k] > 0:
                        total = shares[k, 2] * w[k, i] * w[k, c]
                        for j in range(n):
                            total += shares[k, min(j, 1)] * maps[j, i, k] * maps[j, c, k]
                    tangent[point, i, c] -= gate * (total + (2 - gate) * by_gate * relief[i])
    return stress, tangent, new
