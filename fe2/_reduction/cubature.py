"""A few points with positive weights, which integrate given functions as all points do.

This is the empirical cubature of Hernández and others: greedy non-negative least squares.
"""

import numpy as np

from fe2._runtime.arrays import Floats, Indices
from fe2._runtime.compiling import inlined, kernel


def choose_points(values: Floats, integrals: Floats, count: int) -> tuple[Indices, Floats]:
    """At most `count` rows of `values` [points, functions], and their weights."""
    size = np.linalg.norm(values, axis=1)
    unit, whole = values / size[:, None], np.linalg.norm(integrals)
    chosen, weights = _greedy(unit @ unit.T, unit @ integrals / whole, min(count, len(values)))
    return chosen, weights * whole / size[chosen]


@inlined
def _drop(factor: Floats, along: Floats, chosen: Indices, weights: Floats, j: int, k: int) -> None:
    """Take entry j of k out, and turn the rows so that the factor is triangular again."""
    for i in range(j, k - 1):
        chosen[i], weights[i] = chosen[i + 1], weights[i + 1]
        upper, lower = factor[i], factor[i + 1]
        length = np.hypot(upper[chosen[i]], lower[chosen[i]])
        c, s = upper[chosen[i]] / length, lower[chosen[i]] / length
        for p in range(len(upper)):
            upper[p], lower[p] = c * upper[p] + s * lower[p], c * lower[p] - s * upper[p]
        along[i], along[i + 1] = c * along[i] + s * along[i + 1], c * along[i + 1] - s * along[i]


@inlined
def _account(row: Floats, along: float, sign: float, missing: Floats, novelty: Floats) -> None:
    for p in range(len(row)):
        missing[p] -= sign * along * row[p]
        novelty[p] -= sign * row[p] * row[p]


@kernel
def _greedy(gram: Floats, overlap: Floats, count: int) -> tuple[Indices, Floats]:
    """Add the point that lowers the residual most, and drop any whose weight then falls to zero.

    Row i of `factor` is every point's part along the i-th orthogonal direction, and `along` is the
    target's. `missing` is a point's overlap with the residual, and `novelty` what is left of it.
    """
    factor, along = np.empty((count, len(gram))), np.empty(count)
    chosen, weights, wanted = np.empty(count, np.int64), np.empty(count), np.empty(count)
    missing, novelty, k = overlap.copy(), np.ones(len(gram)), 0
    for _ in range(4 * count):
        best, gain = -1, 1e-15
        for p in range(len(gram)):
            if missing[p] > 0 and novelty[p] > 1e-9 and missing[p] ** 2 > gain * novelty[p]:
                best, gain = p, missing[p] ** 2 / novelty[p]
        if best < 0 or k == count:
            break
        row, scale = factor[k], 1 / np.sqrt(novelty[best])
        for p in range(len(row)):
            row[p] = scale * gram[best, p]
        for i in range(k):
            earlier, share = factor[i], scale * factor[i, best]
            for p in range(len(row)):
                row[p] -= share * earlier[p]
        chosen[k], weights[k], along[k] = best, 0.0, np.sqrt(gain)
        _account(factor[k], along[k], 1.0, missing, novelty)
        k += 1
        while True:
            blocking, reach = -1, 1.0
            for i in range(k - 1, -1, -1):
                rest = along[i]
                for j in range(i + 1, k):
                    rest -= factor[i, chosen[j]] * wanted[j]
                wanted[i] = rest / factor[i, chosen[i]]
                if wanted[i] < 0 and weights[i] <= reach * (weights[i] - wanted[i]):
                    blocking, reach = i, weights[i] / (weights[i] - wanted[i])
            for i in range(k):
                weights[i] += reach * (wanted[i] - weights[i])
            if blocking < 0:
                break
            _drop(factor, along, chosen, weights, blocking, k)
            k -= 1
            _account(factor[k], along[k], -1.0, missing, novelty)
    return chosen[:k], weights[:k]
