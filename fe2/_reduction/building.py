"""A cell's modes and integration points, from its lessons."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fe2._accuracy.history import draw
from fe2._reduction.cubature import choose_points
from fe2._reduction.lessons import Lesson, Microscope, principal
from fe2._runtime.arrays import Floats, Indices

# For each point that is wanted: the points to choose from, and the integrals to match.
_CANDIDATES, _FUNCTIONS = 8, 5
_MODE_WEIGHT = 0.15  # the power of its eigenvalue
_ELASTIC_WEIGHT = 0.3


class Reduction(NamedTuple):
    """The unknowns are y = (root strain, the modes' amplitudes). Their elastic stiffness is the
    identity, and the macro stress is the first of their forces times `root`.

    Point p, of the phase `phase[p]`, has the strain `maps[p] y`. The elastic phases add the forces
    `constant y`.
    """

    root: Floats
    maps: Floats
    weights: Floats
    phase: Indices
    constant: Floats


def elastic_reduction(stiffness: Floats) -> Reduction:
    size = len(stiffness)
    root = np.linalg.cholesky((stiffness + stiffness.T) / 2).T
    return Reduction(root, np.zeros((0, size, size)), np.zeros(0), np.zeros(0, int), np.eye(size))


class Spans:
    """Proper orthogonal decompositions of the lessons' strains and stresses."""

    def __init__(self, scope: Microscope, lessons: Sequence[Lesson], most: int) -> None:
        self._scope, inelastic = scope, scope.inelastic
        self._root = elastic_reduction(scope.cell.elastic_stiffness).root
        strains = scope.strains(np.vstack([lesson.displacements for lesson in lessons]))
        energy, mixes = principal(scope.energies(strains), most)
        modes = np.tensordot(strains, mixes.T / np.sqrt(energy), 1)
        self.modes = len(energy)
        maps = np.concatenate([scope.localization @ np.linalg.inv(self._root), modes], axis=2)
        self._constant = scope.energies(maps, ~np.isin(np.arange(len(maps)), inelastic))
        self._maps, self._weights = maps[inelastic], scope.weights[inelastic]
        self._map_weight = np.append(np.ones(scope.size), (energy / energy[:1]) ** _MODE_WEIGHT)

        weights = np.repeat(self._weights, scope.size)
        elastic = scope.elastic_stresses(maps[..., : scope.size])[inelastic].reshape(-1, scope.size)
        elastic *= _ELASTIC_WEIGHT * np.sqrt(len(lessons) / (weights @ elastic**2))
        stresses = np.vstack([elastic.T, *(lesson.stresses for lesson in lessons)])
        power, mixes = principal(stresses * weights @ stresses.T, 2 * most + 20)
        self._stresses = (stresses.T @ mixes.T).reshape(len(inelastic), scope.size, -1)
        self._stress_weight = np.sqrt(power)

    def reduction(self, modes: int, points: int) -> Reduction:
        scope, size = self._scope, self._scope.size
        width = size + min(modes, self.modes)
        chosen, weights = self._cubature(width, points)
        maps, constant = self._maps[chosen, :, :width], self._constant[:width, :width]
        phase = scope.phase_of[scope.inelastic[chosen]]
        laws = np.array([law.elastic_stiffness for law in scope.laws])[phase]
        stiffness = np.tensordot(maps, weights[:, None, None] * laws @ maps, ([0, 1], [0, 1]))
        change = _whitening(constant + (stiffness + stiffness.T) / 2, size)
        return Reduction(self._root, maps @ change, weights, phase, change.T @ constant @ change)

    def _cubature(self, width: int, count: int) -> tuple[Indices, Floats]:
        """Match the volume, and the products of stress and strain fields that weigh most."""
        maps, stresses = self._maps[:, :, :width] * self._map_weight[:width], self._stresses
        heft = np.outer(self._stress_weight, self._map_weight[:width]).ravel()
        kept = np.argsort(-heft, kind="stable")[: _FUNCTIONS * count + 200]
        weighted = self._weights[:, None, None] * stresses
        integrals = np.tensordot(weighted, maps, ([0, 1], [0, 1])).ravel()[kept]
        size = np.sqrt((stresses**2).sum(axis=(1, 2)) * (maps**2).sum(axis=(1, 2)))
        everywhere = np.arange(len(size))
        candidates = draw(size, self._weights, everywhere, _CANDIDATES * count + 500, 0).points
        values = np.vstack(
            [
                (stresses[some].mT @ maps[some]).reshape(len(some), -1)[:, kept]
                for some in np.array_split(candidates, 1 + len(candidates) // 100)
            ]
        )
        volume = 0.1 * np.linalg.norm(integrals) / self._weights.sum()
        chosen, weights = choose_points(
            np.column_stack([values, np.full(len(values), volume)]),
            np.append(integrals, volume * self._weights.sum()),
            count,
        )
        return candidates[chosen], weights


def _whitening(stiffness: Floats, size: int) -> Floats:
    """The change of unknowns that makes this stiffness the identity.

    The cubature leaves it a little off. Putting that right here keeps the elastic range exact;
    a constant added to the stiffness would instead grow with the plastic strain.
    """

    def inverse_root(matrix: Floats) -> Floats:
        values, vectors = np.linalg.eigh(matrix)
        return vectors / np.sqrt(values.clip(1e-12)) @ vectors.T

    inner = inverse_root(stiffness[size:, size:])
    coupling = inner @ stiffness[size:, :size]
    outer = inverse_root(stiffness[:size, :size] - coupling.T @ coupling)
    return np.block([[outer, np.zeros_like(coupling.T)], [-inner @ coupling @ outer, inner]])
