"""A cell's modes and integration points, from its snapshots."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fe2._accuracy.history import draw
from fe2._reduction.cubature import choose_points
from fe2._reduction.snapshots import SnapshotCollector, Snapshots, pod
from fe2._runtime.arrays import Floats, Indices, Mask

# For each point that is wanted: the points to choose from, and the integrals to match. More give
# a better cubature, and take longer.
_CANDIDATES = 8
_INTEGRALS = 5
# In the cubature, a mode counts by this power of its eigenvalue: at 0, all modes would count alike.
_MODE_EXPONENT = 0.15
# The size of the elastic stress fields beside the snapshots. It trades early yield against late.
_ELASTIC_WEIGHT = 0.3
# In plane strain, the cubature matches the means of so many fields of sig_zz. That stress does no
# work, so the other integrals do not hold it. More take points from those.
_SIG_ZZ_FIELDS = 8


class Reduction(NamedTuple):
    """The unknowns are y = (root strain, the modes' amplitudes). Their elastic stiffness is the
    identity, and the macro stress is the first of their forces times `root`.

    Point p, of the phase `phase[p]`, has the strain `maps[p] y`. The elastic phases add the forces
    `constant y`. At large strain, the maps give gradients, and each point has its `element`, which
    may be `averaged`.
    """

    root: Floats
    maps: Floats
    weights: Floats
    phase: Indices
    constant: Floats
    element: Indices = np.zeros(0, np.int64)
    averaged: Mask = np.zeros(0, bool)


def elastic_reduction(stiffness: Floats) -> Reduction:
    """The model with no modes and no points, which stays elastic."""
    size = len(stiffness)
    root = np.linalg.cholesky((stiffness + stiffness.T) / 2).T
    return Reduction(root, np.zeros((0, size, size)), np.zeros(0), np.zeros(0, int), np.eye(size))


class ReducedBasis:
    """Proper orthogonal decompositions of the snapshots' strains (`most` modes) and stresses."""

    def __init__(
        self, collector: SnapshotCollector, snapshots: Sequence[Snapshots], most: int
    ) -> None:
        self._collector = collector
        inelastic, size = collector.inelastic, collector.size
        self._root = elastic_reduction(collector.cell.elastic_stiffness).root
        displacements = np.vstack([each.displacements for each in snapshots])
        strains = collector.strains(displacements)
        energy, combinations = pod(collector.energies(strains), most)
        combinations /= np.sqrt(energy)[:, None]
        modes = np.tensordot(strains, combinations.T, 1)
        maps = np.concatenate([collector.localization @ np.linalg.inv(self._root), modes], axis=2)
        self._constant = collector.energies(maps, ~np.isin(np.arange(len(maps)), inelastic))
        self._maps = self._local_maps(maps[inelastic], combinations @ displacements)
        self._weights = collector.weights[inelastic]
        self._map_weight = np.append(np.ones(size), (energy / energy[:1]) ** _MODE_EXPONENT)

        entries = self._maps.shape[1]
        weights = np.repeat(self._weights, entries)
        elastic = self._as_snapshot(collector.stiffness @ maps[..., :size])
        elastic = elastic[inelastic].reshape(-1, size)
        elastic *= _ELASTIC_WEIGHT * np.sqrt(len(snapshots) / (weights @ elastic**2))
        stresses = np.vstack([elastic.T, *(each.local_stresses for each in snapshots)])
        squares, combinations = pod(stresses * weights @ stresses.T, 2 * most + 20)
        self._stresses = (stresses.T @ combinations.T).reshape(len(inelastic), entries, -1)
        self._stress_weight = np.sqrt(squares)
        sig_zz = np.vstack([each.local_sig_zz for each in snapshots])
        self._sig_zz = sig_zz.T @ pod(sig_zz * self._weights @ sig_zz.T, _SIG_ZZ_FIELDS)[1].T

    def _local_maps(self, strains: Floats, displacements: Floats) -> Floats:
        """What the snapshots' stress does work on, from the maps of strain and the modes."""
        return strains

    def _as_snapshot(self, stress: Floats) -> Floats:
        return stress

    def _by_unit(self, values: Floats) -> Floats:
        """Sums over the points of what the cubature chooses as one, which here is each point."""
        return values

    def _products(self, stresses: Floats, maps: Floats, units: Indices) -> Floats:
        """Of each stress field with each map, as means over these units."""
        return (stresses[units].mT @ maps[units]).reshape(len(units), -1)

    def reduction(self, modes: int, points: int) -> Reduction:
        """A model with at most so many modes and integration points."""
        collector = self._collector
        width = collector.size + modes
        chosen, weights = self._cubature(width, points)
        maps = self._maps[chosen, :, :width]
        constant = self._constant[:width, :width]
        phase = collector.phase_of[collector.inelastic[chosen]]
        moduli = collector.stiffness[collector.inelastic[chosen]]
        stiffness = np.tensordot(maps, weights[:, None, None] * moduli @ maps, ([0, 1], [0, 1]))
        change = whitening(constant + (stiffness + stiffness.T) / 2, collector.size)
        return Reduction(self._root, maps @ change, weights, phase, change.T @ constant @ change)

    def _cubature(self, width: int, count: int) -> tuple[Indices, Floats]:
        """Match the volume, sig_zz, and the weightiest products of stress and strain fields."""
        maps = self._maps[:, :, :width] * self._map_weight[:width]
        stresses = self._stresses
        importance = np.outer(self._stress_weight, self._map_weight[:width]).ravel()
        kept = np.argsort(-importance, kind="stable")[: _INTEGRALS * count + 200]
        weighted = self._weights[:, None, None] * stresses
        integrals = np.tensordot(weighted, maps, ([0, 1], [0, 1])).ravel()[kept]
        volumes = self._by_unit(self._weights)
        size = np.sqrt((stresses**2).sum(axis=(1, 2)) * (maps**2).sum(axis=(1, 2)))
        size = self._by_unit(self._weights * size) / volumes
        candidates = draw(size, volumes, np.arange(len(size)), _CANDIDATES * count + 500, 0).points
        values = np.vstack(
            [
                self._products(stresses, maps, batch)[:, kept]
                for batch in np.array_split(candidates, 1 + len(candidates) // 100)
            ]
        )
        means = np.column_stack([np.ones(len(maps)), self._sig_zz]) * np.linalg.norm(integrals) / 10
        means[:, 0] /= self._weights.sum()
        means[:, 1:] /= np.linalg.norm(self._weights @ np.abs(self._sig_zz)) or 1
        by_unit = self._by_unit(self._weights[:, None] * means) / volumes[:, None]
        chosen, weights = choose_points(
            np.column_stack([values, by_unit[candidates]]),
            np.append(integrals, self._weights @ means),
            count,
        )
        return candidates[chosen], weights


def whitening(stiffness: Floats, size: int) -> Floats:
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
