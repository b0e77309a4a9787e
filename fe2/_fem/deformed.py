"""Integration points at large strain, with mean dilatation in the elements that use it.

There a point's volume ratio J gives way to its element's mean, theta (Simo, Taylor and Pister,
1985). In logarithmic strain that only replaces the trace. With the unit tensor m in d dimensions:

    strain = E + m (ln theta - ln J) / d

So the stress that does work on E is the law's with its pressure p replaced by c = mean(p) J/theta.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from fe2._materials.deformation import Deformation
from fe2._runtime.arrays import Floats, Indices, Mask
from fe2._runtime.compiling import kernel


class Averaging:
    """Points with these `weights`, which lie in these `elements`, in order. Of the elements, those
    that are `averaged` use mean dilatation."""

    def __init__(self, weights: Floats, elements: Indices, averaged: Mask) -> None:
        self.elements = elements
        self.starts = np.searchsorted(elements, np.arange(len(averaged)))
        self.is_averaged = averaged[elements]
        self._fractions = weights / np.bincount(elements, weights)[elements]

    def mean(self, values: Floats) -> Floats:
        """At each point, its element's mean of `values` [points, ...]."""
        weighted = (values.T * self._fractions).T
        return np.add.reduceat(weighted, self.starts).take(self.elements, axis=0)


class Moduli(NamedTuple):
    """How P changes with H. Where mean dilatation couples the points of an element,

        dP = pointwise dH + by_volume mean(volume . dH) + volume mean(by_shape . dH)

    and `coupling` is (volume, by_volume, by_shape). The first mean is the change of ln theta.
    """

    pointwise: Floats
    coupling: tuple[Floats, Floats, Floats] | None


class DeformedPoints:
    """From displacement gradients [points, 4 or 9]. `strain` is what the materials see."""

    def __init__(self, gradient: Floats, averaging: Averaging | None = None) -> None:
        self.deformation = Deformation(gradient)
        self.strain = self.deformation.strain
        self._averaging = averaging
        self._d = d = self.deformation.dimension
        if averaging:
            log_volume = _trace(self.strain, d)
            mean_log_volume = np.log1p(averaging.mean(np.expm1(log_volume)))
            excess = averaging.is_averaged * (log_volume - mean_log_volume)
            self.strain = _shifted(self.strain, -excess / d, d)
            self._volume_share: Floats = np.exp(excess) * averaging.is_averaged  # J / theta

    def _pressures(self, stress: Floats, averaging: Averaging) -> tuple[Floats, Floats]:
        """Their mean, and c - p. Both are positive in tension."""
        pressure = averaging.is_averaged * _trace(stress, self._d) / self._d
        mean = averaging.mean(pressure)
        return mean, mean * self._volume_share - pressure

    def piola(self, stress: Floats) -> Floats:
        """What does work on the displacement gradients, from the materials' stress."""
        if self._averaging:
            stress = _shifted(stress, self._pressures(stress, self._averaging)[1], self._d)
        return self.deformation.piola(stress)

    def moduli(self, stress: Floats, tangent: Floats) -> Moduli:
        """The derivative of that, from the materials' stress and tangent."""
        if not (averaging := self._averaging):
            return Moduli(self.deformation.moduli(stress, tangent), None)
        mean, shift = self._pressures(stress, averaging)
        deviatoric, by_volume, by_shape, bulk = _split(
            np.ascontiguousarray(tangent), mean * self._volume_share, averaging.is_averaged
        )
        by_volume = _shifted(by_volume, (averaging.mean(bulk) - mean) * self._volume_share, self._d)
        return Moduli(
            self.deformation.moduli(_shifted(stress, shift, self._d), deviatoric),
            (self._volume, self.deformation.piola(by_volume), self.deformation.piola(by_shape)),
        )

    @cached_property
    def _volume(self) -> Floats:
        """dJ/dF over theta."""
        return self.deformation.piola(_shifted(0 * self.strain, self._volume_share, self._d))

    def piola_changes(self, moduli: Moduli, changes: Floats) -> Floats:
        """dP [points, entries, n], for n changes of H, which are alike or given by point."""
        result = moduli.pointwise @ changes
        if self._averaging and moduli.coupling:
            volume, by_volume, by_shape = moduli.coupling
            result += by_volume[..., None] * self._averaging.mean(volume[:, None] @ changes)
            result += volume[..., None] * self._averaging.mean(by_shape[:, None] @ changes)
        return result


def _trace(values: Floats, d: int) -> Floats:
    return values[:, 0] + values[:, 1] + (values[:, 2] if d == 3 else 0)


def _shifted(values: Floats, amount: Floats, d: int) -> Floats:
    """With `amount` times the unit tensor added."""
    shifted = values.copy()
    for i in range(d):
        shifted[:, i] += amount
    return shifted


@kernel
def _split(tangent: Floats, c: Floats, is_averaged: Mask) -> tuple[Floats, Floats, Floats, Floats]:
    """With the deviatoric projection Q: Q D Q + c m m^T, Q D m/d, Q D^T m/d and m^T D m/d^2."""
    count, size, _ = tangent.shape
    d = 2 if size == 3 else 3
    deviatoric, bulk = tangent.copy(), np.zeros(count)
    by_volume, by_shape = np.zeros((count, size)), np.zeros((count, size))
    for p in np.flatnonzero(is_averaged):
        for k in range(size):
            for i in range(d):
                by_volume[p, k] += tangent[p, k, i] / d
                by_shape[p, k] += tangent[p, i, k] / d
        for i in range(d):
            bulk[p] += by_volume[p, i] / d
        for k in range(size):
            for i in range(d):
                deviatoric[p, k, i] -= by_volume[p, k]
                deviatoric[p, i, k] -= by_shape[p, k]
        for i in range(d):
            by_volume[p, i] -= bulk[p]
            by_shape[p, i] -= bulk[p]
            for j in range(d):
                deviatoric[p, i, j] += bulk[p] + c[p]
    return deviatoric, by_volume, by_shape, bulk
