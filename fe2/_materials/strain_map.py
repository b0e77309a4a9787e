"""From one Lagrangian strain measure to another, with the stress and the tangent that go with it.

The Seth-Hill strain of order m has the eigenvalues y = f(e) = (exp(m e) - 1) / m, where e are those
of the logarithmic strain. In the principal axes, its derivatives by that strain are

    dY_ab = f[a, b] dE_ab,    d2Y_ac = sum over b of f[a, b, c] (dE_ab DE_bc + DE_ab dE_bc)

with the divided differences of f (Daleckii and Krein). They stay finite at equal stretches.

Kernels take the `axes` of the components as a tuple, so that Numba knows the length of each loop.
"""

import math

import numpy as np

from fe2._materials.voigt import AXES
from fe2._runtime.arrays import Floats
from fe2._runtime.compiling import inlined, kernel

type Axes = tuple[tuple[int, int], ...]

BIOT, GREEN = 1.0, 2.0
"""The orders of U - 1 and of (C - 1) / 2."""
# Below these gaps between logarithmic strains, a series is more exact than a first and a second
# difference quotient.
_FIRST_GAP, _SECOND_GAP = 1e-2, 1e-4
_MOST_SWEEPS = 12  # Jacobi's method needs about four


class StrainMap:
    """From logarithmic strains [points, components] to those of an `order`; or back, if `inverse`.

    Attributes
    ----------
    strain
        The new measure.
    derivative
        [points, components, components], of the new measure by the given one.
    """

    def __init__(self, strain: Floats, order: float, inverse: bool = False) -> None:
        self._kind = AXES[strain.shape[1]], order, inverse
        self.strain, self.derivative, self._principal = _mapped(
            np.ascontiguousarray(strain), *self._kind
        )

    def stress(self, stress: Floats) -> Floats:
        """That which does work on the given measure, from that which does on the new one."""
        return np.einsum("pi,pij->pj", stress, self.derivative)

    def tangent(self, stress: Floats, tangent: Floats) -> Floats:
        """The derivative of that by the given measure, from the new one's stress and tangent."""
        stress, tangent = map(np.ascontiguousarray, (stress, tangent))
        return _pulled_back(stress, tangent, self.derivative, self._principal, *self._kind)


@inlined
def dimension_of(axes: Axes) -> int:
    return 2 if len(axes) == 3 else 3


@inlined
def component(i: int, j: int, d: int) -> int:
    """The place of a tensor's entry in its vector."""
    return i if i == j else d + i + j - 1


@inlined
def _diagonalize(matrix: Floats, vectors: Floats, d: int) -> None:
    """Jacobi's method, in place. It is exact at equal eigenvalues, unlike the closed form."""
    size = 0.0
    for i in range(d):
        for j in range(d):
            vectors[i, j] = i == j
            size += abs(matrix[i, j])
    for _ in range(_MOST_SWEEPS):
        is_diagonal = True
        for p in range(d):
            for q in range(p + 1, d):
                if abs(matrix[p, q]) > 1e-17 * size:
                    is_diagonal = False
                    _rotate(matrix, vectors, p, q, d)
        if is_diagonal:
            break


@inlined
def _rotate(matrix: Floats, vectors: Floats, p: int, q: int, d: int) -> None:
    """Turn the axes p and q so that their shear vanishes. `t` is the angle's tangent."""
    shear, gap = matrix[p, q], (matrix[q, q] - matrix[p, p]) / 2
    t = shear / (gap + math.copysign(math.sqrt(gap * gap + shear * shear), gap))
    c = 1 / math.sqrt(1 + t * t)
    s = t * c
    matrix[p, p] -= t * shear
    matrix[q, q] += t * shear
    matrix[p, q] = matrix[q, p] = 0.0
    if d == 3:
        r = 3 - p - q
        rp, rq = matrix[r, p], matrix[r, q]
        matrix[r, p] = matrix[p, r] = c * rp - s * rq
        matrix[r, q] = matrix[q, r] = s * rp + c * rq
    for i in range(d):
        ip, iq = vectors[i, p], vectors[i, q]
        vectors[i, p], vectors[i, q] = c * ip - s * iq, s * ip + c * iq


@inlined
def _first_difference(e_a: float, e_b: float, y_a: float, y_b: float, order: float) -> float:
    """f[a, b]"""
    if abs(e_a - e_b) > _FIRST_GAP:
        return (y_a - y_b) / (e_a - e_b)
    h = (order * (e_a - e_b) / 2) ** 2
    return math.sqrt((1 + order * y_a) * (1 + order * y_b)) * (1 + h / 6 + h * h / 120)


@inlined
def _second_difference(e: Floats, first: Floats, a: int, b: int, c: int, order: float) -> float:
    """f[a, b, c], divided by the widest of the three gaps."""
    if abs(e[a] - e[b]) > abs(e[a] - e[c]):
        b, c = c, b
    if abs(e[b] - e[c]) > abs(e[a] - e[c]):
        a, b = b, a
    if abs(e[a] - e[c]) > _SECOND_GAP:
        return (first[a, b] - first[b, c]) / (e[a] - e[c])
    return order * (first[a, a] + first[b, b] + first[c, c]) / 6


@inlined
def _fill_turn(turn: Floats, vectors: Floats, axes: Axes) -> None:
    """The matrix that takes an engineering strain to the tensor's entries in the principal axes."""
    for row in range(len(axes)):
        a, b = axes[row]
        for column in range(len(axes)):
            i, j = axes[column]
            turn[row, column] = (vectors[i, a] * vectors[j, b] + vectors[j, a] * vectors[i, b]) / 2


@kernel
def _mapped(
    strain: Floats, axes: Axes, order: float, inverse: bool
) -> tuple[Floats, Floats, tuple[Floats, Floats, Floats]]:
    """Also each point's principal values e, its f[a, b], and its turn to the principal axes."""
    count, size, d = len(strain), len(axes), dimension_of(axes)
    mapped, derivative = np.empty((count, size)), np.empty((count, size, size))
    logs, firsts, turns = np.empty((count, d)), np.empty((count, d, d)), np.empty_like(derivative)
    matrix, vectors, y, slope = np.empty((d, d)), np.empty((d, d)), np.empty(d), np.empty(size)
    for p in range(count):
        e, first, turn = logs[p], firsts[p], turns[p]
        for k in range(size):
            i, j = axes[k]
            matrix[i, j] = matrix[j, i] = strain[p, k] if k < d else strain[p, k] / 2
        _diagonalize(matrix, vectors, d)
        for a in range(d):
            given = matrix[a, a]
            e[a] = math.log1p(order * given) / order if inverse else given
            y[a] = given if inverse else math.expm1(order * given) / order
        for k in range(size):
            a, b = axes[k]
            f_ab = 1 + order * y[a] if k < d else _first_difference(e[a], e[b], y[a], y[b], order)
            first[a, b] = first[b, a] = f_ab
            slope[k] = (1 / f_ab if inverse else f_ab) * (1 if k < d else 2)
        _fill_turn(turn, vectors, axes)
        for k in range(size):
            engineering = 1 if k < d else 2
            total = 0.0
            for a in range(d):
                total += turn[a, k] * (e[a] if inverse else y[a])
            mapped[p, k] = engineering * total
            for m in range(size):
                total = 0.0
                for n in range(size):
                    total += turn[n, k] * slope[n] * turn[n, m]
                derivative[p, k, m] = engineering * total
    return mapped, derivative, (logs, firsts, turns)


@inlined
def _add_congruent(target: Floats, matrix: Floats, change: Floats, work: Floats, n: int) -> None:
    """target += change^T matrix change"""
    for i in range(n):
        for j in range(n):
            total = 0.0
            for k in range(n):
                total += matrix[i, k] * change[k, j]
            work[i, j] = total
    for i in range(n):
        for j in range(n):
            total = 0.0
            for k in range(n):
                total += change[k, i] * work[k, j]
            target[i, j] += total


@kernel
def _pulled_back(
    stress: Floats,
    tangent: Floats,
    derivative: Floats,
    principal: tuple[Floats, Floats, Floats],
    axes: Axes,
    order: float,
    inverse: bool,
) -> Floats:
    """The inverse g of f has g[a, b, c] = -f[a, b, c] / (f[a, b] f[b, c] f[a, c])."""
    count, size, d = len(stress), len(axes), dimension_of(axes)
    logs, firsts, turns = principal
    result = np.zeros((count, size, size))
    turned, curvature, work = np.empty(size), np.empty((size, size)), np.empty((size, size))
    for p in range(count):
        first, turn = firsts[p], turns[p]
        for k in range(size):
            turned[k] = 0.0
            for m in range(size):
                turned[k] += turn[k, m] * stress[p, m] * (1 if m < d else 2)
                curvature[k, m] = 0.0
        for a in range(d):
            for b in range(d):
                for c in range(d):
                    second = _second_difference(logs[p], first, a, b, c, order)
                    if inverse:
                        second /= -first[a, b] * first[b, c] * first[a, c]
                    term = 2 * second * turned[component(a, c, d)]
                    curvature[component(a, b, d), component(b, c, d)] += term
        _add_congruent(result[p], tangent[p], derivative[p], work, size)
        _add_congruent(result[p], curvature, turn, work, size)
    return result
