"""A cell's modes and integration points at large strain.

The maps give the displacement gradient, on which P does work. Whole elements are chosen, as mean
dilatation couples their points; those of elastic phases too, since they turn.
"""

from collections.abc import Sequence

import numpy as np

from fe2._cell.cell import definition_of
from fe2._fem.operators import point_gradients
from fe2._materials.deformation import tensor_entries
from fe2._materials.voigt import component_table
from fe2._reduction.basis import ReducedBasis, Reduction, whitening
from fe2._reduction.finite_cell import FiniteReducedCell
from fe2._reduction.snapshots import SnapshotCollector, Snapshots
from fe2._runtime.arrays import Floats, Indices

_ELEMENTS_PER_POINT = 0.6  # of a model of the same size at small strain


class FiniteBasis(ReducedBasis):
    def __init__(
        self, collector: SnapshotCollector, snapshots: Sequence[Snapshots], most: int
    ) -> None:
        self._basis = definition_of(collector.cell).basis
        self._starts = np.flatnonzero(np.diff(self._basis.point_elements, prepend=-1))
        super().__init__(collector, snapshots, most)

    def _local_maps(self, strains: Floats, displacements: Floats) -> Floats:
        def gradients(rows: Floats) -> Floats:
            nodal = rows.reshape(len(rows), *self._basis.mesh.points.shape)
            return np.stack([point_gradients(self._basis, each) for each in nodal], axis=2)

        size = self._collector.size
        maps = gradients(np.vstack([self._collector.elastic_modes, displacements]))
        maps[..., :size] = (maps[..., :size] + tensor_entries(size).T) @ np.linalg.inv(self._root)
        return maps

    def _as_snapshot(self, stress: Floats) -> Floats:
        return stress[:, component_table(self._collector.size).ravel()]

    def _by_unit(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self._starts)

    def _products(self, stresses: Floats, maps: Floats, units: Indices) -> Floats:
        ends = np.append(self._starts[1:], len(maps))
        rows = []
        for points in map(slice, self._starts[units], ends[units]):
            shares = self._weights[points, None, None] / self._weights[points].sum()
            rows.append(np.tensordot(shares * stresses[points], maps[points], ([0, 1], [0, 1])))
        return np.reshape(rows, (len(units), -1))

    def reduction(self, modes: int, points: int) -> Reduction:
        collector, basis = self._collector, self._basis
        width = collector.size + modes
        elements, volumes = self._cubature(width, round(_ELEMENTS_PER_POINT * points))
        factor = np.zeros(len(self._starts))
        factor[elements] = volumes / self._by_unit(self._weights)[elements]
        chosen = np.flatnonzero(factor[basis.point_elements])
        chosen = chosen[np.argsort(collector.phase_of[chosen], kind="stable")]
        element = basis.point_elements[chosen]
        maps = self._maps[chosen, :, :width]
        rough = Reduction(
            self._root,
            maps,
            self._weights[chosen] * factor[element],
            collector.phase_of[chosen],
            np.zeros((maps.shape[2],) * 2),
            element,
            basis.mean_dilatation[element],
        )
        stiffness = FiniteReducedCell(rough, collector.laws, None).stiffness_at_rest()
        return rough._replace(maps=maps @ whitening((stiffness + stiffness.T) / 2, collector.size))
