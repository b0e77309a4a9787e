"""The compiled back end's assembly: each element's strain operator B, kept in memory."""

import numpy as np
from scipy.sparse import csr_array, vstack

from fe2._fem.dilatation import dilatation_correction, with_mean_trace
from fe2._materials.voigt import AXES, COMPONENTS, strain_vector
from fe2._meshing.basis import Basis, Block
from fe2._runtime.arrays import Floats, Indices

# Elements at a time. More take memory, and push the products out of the processor's cache.
_OPERATOR_CHUNK, _STIFFNESS_CHUNK = 2000, 128


def _element_operators(block: Block, some: slice) -> Floats:
    """B, or B-bar, as [elements, points, components, nodes * dimension]."""
    gradients = block.gradients[some]
    elements, points, nodes, dimension = gradients.shape
    operator = np.zeros((elements, points, COMPONENTS[dimension], nodes, dimension))
    for row, (i, j) in enumerate(AXES[COMPONENTS[dimension]]):
        operator[:, :, row, :, i] = gradients[..., j]
        operator[:, :, row, :, j] = gradients[..., i]
    if block.mean_dilatation.any():
        correction = dilatation_correction(
            gradients, block.volumes[some], block.mean_dilatation[some]
        )
        operator[:, :, :dimension] += correction[:, :, None]
    return operator.reshape(*operator.shape[:3], -1)


def _gradient_operators(block: Block) -> Floats:
    """The same for the displacement gradient."""
    elements, points, _, dimension = block.gradients.shape
    operator = np.einsum("eqnj,ik->eqijnk", block.gradients, np.eye(dimension), order="C")
    return operator.reshape(elements, points, dimension**2, -1)


def nodal_values(nodes: Indices, dimension: int) -> Indices:
    """Those of each row of nodes."""
    dofs = dimension * nodes[..., None] + np.arange(dimension)
    return dofs.reshape(len(dofs), -1).astype(np.int32)


def _element_dofs(block: Block) -> Indices:
    return nodal_values(block.nodes, block.kind.dimension)


def _chunks(count: int, size: int) -> list[slice]:
    return [slice(start, start + size) for start in range(0, count, size)]


def strain_operator(basis: Basis) -> csr_array:
    """B of the whole mesh: [points * components, nodes * dimension]."""
    parts = []
    for block in basis.blocks:
        dofs = _element_dofs(block)[:, None, None]
        for some in _chunks(len(dofs), _OPERATOR_CHUNK):
            values = _element_operators(block, some)
            used = values != 0
            row_starts = np.append(0, np.cumsum(used.sum(axis=-1))).astype(np.int32)
            columns = np.broadcast_to(dofs[some], values.shape)[used]
            shape = len(row_starts) - 1, basis.mesh.points.size
            parts.append(csr_array((values[used], columns, row_starts), shape=shape))
    return vstack(parts, format="csr")


def _gradients(block: Block, displacement: Floats) -> Floats:
    gradient = displacement[block.nodes].mT[:, None] @ block.gradients
    return gradient.reshape(-1, *gradient.shape[2:])


def point_gradients(basis: Basis, displacement: Floats) -> Floats:
    """The displacement gradient at every integration point, as a row."""
    gradients = np.concatenate([_gradients(block, displacement) for block in basis.blocks])
    return gradients.reshape(-1, basis.mesh.dimension**2)


def point_strains(basis: Basis, displacement: Floats) -> Floats:
    """At every integration point, without the memory of B."""
    return np.concatenate(
        [with_mean_trace(strain_vector(_gradients(b, displacement)), b) for b in basis.blocks]
    )


class BlockForms:
    """The assembler's `Forms`. This is faster than DOLFINx's on a small mesh."""

    def __init__(self, block: Block, of_gradient: bool = False) -> None:
        self._volumes = block.volumes
        self._dofs = _element_dofs(block)
        self._operator = (
            _gradient_operators(block) if of_gradient else _element_operators(block, slice(None))
        )
        self._stacked = self._operator.reshape(len(self._dofs), -1, self._dofs.shape[1])

    def pattern(self) -> tuple[Indices, Indices]:
        """Column by column: a product with the matrix then need not wait for its last sum."""
        columns, rows = np.broadcast_arrays(self._dofs[..., None], self._dofs[:, None])
        return rows.ravel(), columns.ravel()

    def strain(self, displacement: Floats) -> Floats:
        strain = self._stacked @ displacement.take(self._dofs)[..., None]
        return strain.reshape(self._volumes.size, -1)

    def add_forces(self, stress: Floats, forces: Floats) -> None:
        weighted = (stress * self._volumes.reshape(-1, 1)).reshape(len(self._dofs), 1, -1)
        np.add.at(forces.reshape(-1), self._dofs.ravel(), (weighted @ self._stacked).ravel())

    def stiffness(self, tangent: Floats) -> Floats:
        """The integral of B^T C^T B, which is the element matrix column by column."""
        count, width = self._dofs.shape
        moduli = self._volumes[..., None, None] * tangent.mT.reshape(*self._operator.shape[:3], -1)
        matrices = np.empty((count, width, width))
        for some in _chunks(count, _STIFFNESS_CHUNK):
            stresses = (moduli[some] @ self._operator[some]).reshape(self._stacked[some].shape)
            np.matmul(self._stacked[some].mT, stresses, out=matrices[some])
        return matrices.ravel()
