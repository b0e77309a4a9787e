"""Large strain at a point, by the logarithmic strain of Miehe, Apel and Lambrecht (2002).

A material sees E = ln(C) / 2 in the place of the small strain, and answers with the stress T that
does work on it. With the Green strain G, the second and the first Piola-Kirchhoff stress are

    S = T : dE/dG,    P = F S

A displacement gradient H = F - 1, and P, are rows of 4 or 9 numbers: row after row of the tensor.
"""

import numpy as np

from fe2._materials.strain_map import GREEN, Axes, StrainMap, component, dimension_of
from fe2._materials.voigt import AXES, COMPONENTS, DIMENSION, component_table, strain_vector
from fe2._runtime.arrays import Floats
from fe2._runtime.compiling import kernel
from fe2._runtime.errors import ConvergenceError


class Deformation:
    """Of points with these displacement gradients. `strain` is E."""

    def __init__(self, gradient: Floats) -> None:
        self.gradient = np.ascontiguousarray(gradient)
        self.dimension = 2 if gradient.shape[1] == 4 else 3
        self._axes = AXES[COMPONENTS[self.dimension]]
        green, least_volume = _green_strain(self.gradient, self._axes)
        if not least_volume > 0:
            raise ConvergenceError("an element is inverted")
        self._map = StrainMap(green, GREEN, inverse=True)
        self.strain = self._map.strain
        if not np.isfinite(self.strain.sum()):
            raise ConvergenceError("an element is crushed flat")

    def piola(self, stress: Floats) -> Floats:
        """P, from T."""
        return _piola(self.gradient, np.ascontiguousarray(stress), self._map.derivative, self._axes)

    def moduli(self, stress: Floats, tangent: Floats) -> Floats:
        """dP/dF, from T and dT/dE."""
        second_piola = self._map.stress(stress)
        return _moduli(self.gradient, second_piola, self._map.tangent(stress, tangent), self._axes)

    def kirchhoff(self, stress: Floats) -> Floats:
        """P F^T, which is the Cauchy stress times the ratio of volumes, from T."""
        piola = self.piola(stress).reshape(-1, self.dimension, self.dimension)
        return stress_vector(piola @ self._tensors().mT)

    def rotation(self) -> Floats:
        """R of F = R U, as [points, dimension, dimension]."""
        left, _, right = np.linalg.svd(self._tensors())
        return left @ right

    def _tensors(self) -> Floats:
        return self.gradient.reshape(-1, self.dimension, self.dimension) + np.eye(self.dimension)


def stress_vector(tensors: Floats) -> Floats:
    rows, columns = np.transpose(AXES[COMPONENTS[tensors.shape[-1]]])
    return tensors[..., rows, columns]


def tensor_entries(size: int) -> Floats:
    """The matrix [components, entries] that takes a strain to its tensor's rows."""
    table = component_table(size).ravel()
    return (np.arange(size)[:, None] == table) / np.bincount(table)[:, None]


def rotated_strain(strain: Floats, rotation: Floats) -> Floats:
    d = DIMENSION[strain.shape[1]]
    tensors = (strain @ tensor_entries(strain.shape[1])).reshape(-1, d, d)
    return strain_vector(rotation @ tensors @ rotation.mT)


@kernel
def _green_strain(gradient: Floats, axes: Axes) -> tuple[Floats, float]:
    """From H and not from F, so that a small strain keeps its digits. Also the least det F."""
    d = dimension_of(axes)
    green, least = np.empty((len(gradient), len(axes))), np.inf
    for p in range(len(gradient)):
        h = gradient[p]
        for k in range(len(axes)):
            i, j = axes[k]
            total = h[d * i + j] + h[d * j + i]
            for m in range(d):
                total += h[d * m + i] * h[d * m + j]
            green[p, k] = total / 2 if k < d else total
        if d == 2:
            volume = (1 + h[0]) * (1 + h[3]) - h[1] * h[2]
        else:
            volume = (
                (1 + h[0]) * ((1 + h[4]) * (1 + h[8]) - h[5] * h[7])
                - h[1] * (h[3] * (1 + h[8]) - h[5] * h[6])
                + h[2] * (h[3] * h[7] - (1 + h[4]) * h[6])
            )
        least = min(least, volume)
    return green, least


@kernel
def _piola(gradient: Floats, stress: Floats, derivative: Floats, axes: Axes) -> Floats:
    d = dimension_of(axes)
    piola, second = np.empty_like(gradient), np.empty(len(axes))
    for p in range(len(gradient)):
        for k in range(len(axes)):
            total = 0.0
            for m in range(len(axes)):
                total += stress[p, m] * derivative[p, m, k]
            second[k] = total
        for i in range(d):
            for j in range(d):
                total = second[component(i, j, d)]
                for m in range(d):
                    total += gradient[p, d * i + m] * second[component(m, j, d)]
                piola[p, d * i + j] = total
    return piola


@kernel
def _moduli(gradient: Floats, second_piola: Floats, tangent: Floats, axes: Axes) -> Floats:
    """A_ijkl = F_im (dS_mj / dG_nl) F_kn + delta_ik S_jl. `half` lacks the last F."""
    d = dimension_of(axes)
    moduli, half = np.empty((len(gradient), d * d, d * d)), np.empty(len(axes))
    for p in range(len(gradient)):
        for i in range(d):
            for j in range(d):
                for column in range(len(axes)):
                    total = tangent[p, component(i, j, d), column]
                    for m in range(d):
                        total += gradient[p, d * i + m] * tangent[p, component(m, j, d), column]
                    half[column] = total
                for k in range(d):
                    for l in range(d):  # noqa: E741
                        total = half[component(k, l, d)]
                        for n in range(d):
                            total += gradient[p, d * k + n] * half[component(n, l, d)]
                        geometric = second_piola[p, component(j, l, d)] if i == k else 0.0
                        moduli[p, d * i + j, d * k + l] = total + geometric
    return moduli
