"""Which straight fibres of a periodic cube are close, and how they push one another.

Lengths are in diameters. A fibre's axis reaches `half` to either side of its centre.
"""

import math
from typing import Any

import numpy as np

from fe2._runtime.arrays import Floats, Indices
from fe2._runtime.compiling import inlined, kernel

type _Vector = tuple[float, float, float]


@inlined
def _dot(a: Any, b: Any) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def _closest(between: Any, p: Floats, q: Floats, half: float) -> tuple[float, float, _Vector]:
    """How far along the directions p and q two axes are closest, and the vector between there.

    `between` leads from the centre of q's axis to that of p's.
    """
    cosine = _dot(p, q)
    on_p = _dot(between, p)
    on_q = _dot(between, q)
    s = min(max((cosine * on_q - on_p) / max(1 - cosine**2, 1e-14), -half), half)
    t = min(max(on_q + cosine * s, -half), half)
    s = min(max(cosine * t - on_p, -half), half)
    x = between[0] + s * p[0] - t * q[0]
    y = between[1] + s * p[1] - t * q[1]
    z = between[2] + s * p[2] - t * q[2]
    return s, t, (x, y, z)


@inlined
def _periods(offset: float, reach: float, side: float) -> range:
    """The shifts, in sides, that bring an offset within reach."""
    return range(math.ceil((offset - reach) / side), math.floor((offset + reach) / side) + 1)


@kernel
def list_pairs(
    centres: Floats, directions: Floats, half: float, side: float, near: float, pairs: Indices
) -> int:
    """Fill `pairs` with two fibres whose axes are `near`, and the second's shift in sides.

    Returns their count, which may be more than `pairs` holds. All pairs are tried: fibres are
    nearly as long as the cell, so a tree or a grid would rule out few.
    """
    count = 0
    for i in range(len(centres)):
        p = directions[i]
        for j in range(i):
            q = directions[j]
            x = centres[i, 0] - centres[j, 0]
            y = centres[i, 1] - centres[j, 1]
            z = centres[i, 2] - centres[j, 2]
            for a in _periods(x, near + half * (abs(p[0]) + abs(q[0])), side):
                for b in _periods(y, near + half * (abs(p[1]) + abs(q[1])), side):
                    for c in _periods(z, near + half * (abs(p[2]) + abs(q[2])), side):
                        between = x - a * side, y - b * side, z - c * side
                        apart = _closest(between, p, q, half)[2]
                        if _dot(apart, apart) < near**2:
                            if count < len(pairs):
                                for place, entry in enumerate((i, j, a, b, c)):
                                    pairs[count, place] = entry
                            count += 1
    return count


@kernel
def push(
    centres: Floats, directions: Floats, half: float, side: float, reach: float, pairs: Indices
) -> tuple[Floats, Floats, Floats]:
    """Each pair's overlap, which is what its axes' distance lacks of `reach`.

    Then the gradients of half their sum of squares, by the centres and by the directions.
    """
    overlaps = np.zeros(len(pairs))
    by_centre = np.zeros(centres.shape)
    by_direction = np.zeros(centres.shape)
    for n in range(len(pairs)):
        i = pairs[n, 0]
        j = pairs[n, 1]
        x = centres[i, 0] - centres[j, 0] - pairs[n, 2] * side
        y = centres[i, 1] - centres[j, 1] - pairs[n, 3] * side
        z = centres[i, 2] - centres[j, 2] - pairs[n, 4] * side
        s, t, apart = _closest((x, y, z), directions[i], directions[j], half)
        distance = max(math.sqrt(_dot(apart, apart)), 1e-12)
        if distance < reach:
            overlaps[n] = reach - distance
            for k in range(3):
                slope = -apart[k] * overlaps[n] / distance
                by_centre[i, k] += slope
                by_centre[j, k] -= slope
                by_direction[i, k] += slope * s
                by_direction[j, k] -= slope * t
    return overlaps, by_centre, by_direction
