"""Steady conduction on one rank: the matrix of grad(v) . k grad(T), and its solution by PETSc."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array

from fe2._meshing.basis import Basis, Block
from fe2._runtime.arrays import Floats
from fe2._runtime.errors import ConvergenceError
from fe2._runtime.lazy import defer_imports
from fe2._runtime.mpi import MPI

if TYPE_CHECKING:
    from fe2._fem.dolfinx_forms import conduction_matrix
    from fe2._runtime.petsc import PETSc
defer_imports(globals())

# By dimension. Beyond so many unknowns, a factor takes far more time and memory than multigrid.
_MOST_DIRECT = {2: 100_000, 3: 10_000}
# Of the residual. The energy's error is its square, so this leaves room for a high contrast.
_TOLERANCE = 1e-9
_MOST_ITERATIONS = 500
_DIAGONAL_SHIFT = 1e-14  # so that a piece which touches nothing leaves no zero pivot


def assemble_conduction(basis: Basis, conductivity: Floats, backend: str) -> csr_array:
    """[nodes, nodes], from each element's `conductivity` [elements, dimension, dimension]."""
    of_block = _compiled_matrix if backend == "compiled" else conduction_matrix
    weighted = conductivity * basis.thickness[:, None, None]
    first, *others = (csr_array(of_block(b, weighted[b.elements])) for b in basis.blocks)
    return sum(others, first)


def _compiled_matrix(block: Block, conductivity: Floats) -> coo_array:
    flux = block.gradients @ conductivity[:, None] * block.volumes[..., None, None]
    matrices = np.einsum("epai,epbi->eab", flux, block.gradients, optimize=True)
    rows, columns = np.broadcast_arrays(block.nodes[..., None], block.nodes[:, None])
    shape = (len(block.coordinates),) * 2
    return coo_array((matrices.ravel(), (rows.ravel(), columns.ravel())), shape=shape)


def solve_conduction(matrix: csr_array, loads: Floats) -> Floats:
    """For the columns of `loads`, one for each dimension."""
    if not len(loads):
        return loads
    scale = diags_array(matrix.diagonal() ** -0.5)  # PETSc's test for a zero pivot has no units
    scaled = csr_array(scale @ matrix @ scale + diags_array(np.full(len(loads), _DIAGONAL_SHIFT)))
    scaled.sort_indices()
    structure = scaled.indptr.astype(PETSc.IntType), scaled.indices.astype(PETSc.IntType)
    operator = PETSc.Mat().createAIJ(
        scaled.shape, csr=(*structure, scaled.data), comm=MPI.COMM_SELF
    )
    operator.setOption(PETSc.Mat.Option.SPD, True)
    uniform = PETSc.Vec().createWithArray(np.sqrt(matrix.diagonal()), comm=MPI.COMM_SELF)
    uniform.normalize()
    operator.setNearNullSpace(PETSc.NullSpace().create(vectors=[uniform], comm=MPI.COMM_SELF))
    is_small = len(loads) <= _MOST_DIRECT[loads.shape[1]]
    for is_direct in (True,) if is_small else (False, True):
        if (solutions := _solutions(operator, scale @ loads, is_direct)) is not None:
            return scale @ solutions
    raise ConvergenceError("the conduction problem is singular")


def _solutions(operator: "PETSc.Mat", loads: Floats, is_direct: bool) -> Floats | None:
    """None if the solver fails."""
    solver = PETSc.KSP().create(MPI.COMM_SELF)
    solver.setOperators(operator)
    solver.setType("preonly" if is_direct else "cg")
    solver.setTolerances(_TOLERANCE, 1e-300, max_it=_MOST_ITERATIONS)
    preconditioner = solver.getPC()
    preconditioner.setType("cholesky" if is_direct else "gamg")
    if is_direct and PETSc.Sys.hasExternalPackage("mumps"):
        preconditioner.setFactorSolverType("mumps")
    elif is_direct:
        preconditioner.setFactorOrdering("nd")
    load, solution = operator.createVecs()
    solutions = np.empty_like(loads)
    for axis in range(loads.shape[1]):
        load.array[:] = loads[:, axis]
        solver.solve(load, solution)
        if solver.getConvergedReason() <= 0:
            return None
        solutions[:, axis] = solution.array_r
    return solutions
