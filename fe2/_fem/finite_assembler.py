"""The forces and the stiffness of a rank's elements at large strain, in their undeformed shape."""

from functools import cached_property
from typing import Any

import numpy as np

from fe2._fem.assembler import Assembler
from fe2._fem.deformed import Averaging, DeformedPoints, Moduli
from fe2._fem.operators import nodal_values, point_gradients
from fe2._fem.partition import Partition
from fe2._meshing.basis import Basis, Block
from fe2._runtime.arrays import Floats, Indices
from fe2._runtime.compiling import kernel


class FiniteAssembler(Assembler):
    """Its "strain" is the displacement gradient, and its "stress" the first Piola-Kirchhoff one."""

    def __init__(self, partition: Partition, backend: str) -> None:
        super().__init__(partition, backend, of_gradient=True)
        self.averaging = averaging_of(partition.local)

    def entries(self, moduli: Moduli) -> Floats:
        """Those of the stiffness matrix, in the order of the `pattern`."""
        values = self.stiffness(moduli.pointwise)
        if moduli.coupling:
            for block, elements, positions in self._averaged_blocks:
                shape = *block.volumes.shape, *[block.kind.dimension] * 2
                fields: Any = tuple(field[block.points].reshape(shape) for field in moduli.coupling)
                _add_coupling(values, positions, elements, block.gradients, block.weights, fields)
        return values

    @cached_property
    def _averaged_blocks(self) -> list[tuple[Block, Indices, Indices]]:
        """Each block's elements with mean dilatation, and the places of their matrices."""
        blocks = [block for block in self._partition.local.blocks if block.mean_dilatation.any()]
        chosen = [np.flatnonzero(block.mean_dilatation) for block in blocks]
        return [
            (block, elements, self.positions(block.nodes[elements]))
            for block, elements in zip(blocks, chosen, strict=True)
        ]

    def positions(self, nodes: Indices) -> Indices:
        """For groups of one element's nodes each, where their matrices go among the entries:
        [groups, nodal values, nodal values]."""
        points = self._partition.local.mesh.points
        rows, columns = self.pattern()
        keys = rows.astype(np.int64) * points.size + columns
        order = np.argsort(keys)
        dofs = nodal_values(nodes, points.shape[1]).astype(np.int64)
        wanted = dofs[..., None] * points.size + dofs[:, None]
        return order[np.searchsorted(keys, wanted, sorter=order)].astype(np.uint32)


def averaging_of(basis: Basis) -> Averaging | None:
    if not basis.mean_dilatation.any():
        return None
    return Averaging(basis.weights, basis.point_elements, basis.mean_dilatation)


def deformed_points(basis: Basis, displacement: Floats) -> DeformedPoints:
    """For outputs, which need no back end."""
    return DeformedPoints(point_gradients(basis, displacement), averaging_of(basis))


@kernel
def _add_coupling(
    values: Floats,
    positions: Indices,
    elements: Indices,
    gradient: Floats,
    weight: Floats,
    coupling: tuple[Floats, Floats, Floats],
) -> None:
    """Two outer products of the nodal forces of the three fields of `Moduli.coupling`."""
    _, points, nodes, d = gradient.shape
    forces = np.empty((3, nodes * d))
    volume, by_volume, by_shape = forces[0], forces[1], forces[2]
    for at, e in enumerate(elements):
        for k in range(3):
            field = coupling[k]
            for n in range(nodes):
                for i in range(d):
                    total = 0.0
                    for q in range(points):
                        for j in range(d):
                            total += weight[e, q] * field[e, q, i, j] * gradient[e, q, n, j]
                    forces[k, n * d + i] = total
        volume /= weight[e].sum()
        for r in range(nodes * d):
            for s in range(nodes * d):
                values[positions[at, r, s]] += by_volume[r] * volume[s] + volume[r] * by_shape[s]
