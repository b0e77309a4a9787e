"""A sparse direct solve by PETSc, for vectors that every rank holds whole."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fe2._runtime.arrays import Floats, Indices
from fe2._runtime.errors import ConvergenceError
from fe2._runtime.fenics import PETSc
from fe2._runtime.mpi import MPI, Comm, together

# Up to this size, PETSc's own serial factorisation is faster than MUMPS.
_SMALL = {2: 8_000, 3: 1_000}
_PLANE_ENTRIES = 45  # in a row; a solid has more

type Pattern = tuple[Indices, Indices]


def free_garbage(comm: Comm) -> None:
    """Collective. petsc4py keeps the dropped objects of several ranks until it is told."""
    if comm.size > 1:
        PETSc.garbage_cleanup(comm)


def has_own_options() -> bool:
    """Whether the user has chosen PETSc's factorisation."""
    return any(name.startswith("fe2_pc") for name in PETSc.Options().getAll())


class DirectSolver:
    """The matrix is the sum of all ranks' entries; those with a negative index are left out."""

    def __init__(
        self, size: int, rows: Indices, columns: Indices, symmetric: bool, comm: Comm
    ) -> None:
        self._comm = comm
        free_garbage(comm)
        self._matrix = PETSc.Mat().createAIJ((size, size), comm=comm)
        self._matrix.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        self._load, self._solution = self._matrix.createVecs()
        self._owned = slice(*self._load.getOwnershipRange())
        self._counts = comm.allgather(self._owned.stop - self._owned.start)
        self._factor = PETSc.PC().create(comm)
        self._factor.setOptionsPrefix("fe2_")
        self._factor.setOperators(self._matrix)
        self._factor.setType("cholesky" if symmetric else "lu")
        small = size <= _SMALL[2 if len(rows) < _PLANE_ENTRIES * size else 3]
        if comm.size > 1 or (not small and PETSc.Sys.hasExternalPackage("mumps")):
            self._factor.setFactorSolverType("mumps")
        else:
            self._factor.setFactorOrdering("qmd" if small else "nd")
        self._factor.setFromOptions()

    def factorize(self, values: Floats) -> None:
        self._matrix.setValuesCOO(values)
        self._factor.setFailedReason(0)
        self._factor.setUp()
        if reason := self._comm.allreduce(self._factor.getFailedReason(), op=max):
            if reason == PETSc.PC.FailedReason.FACTOR_OUTMEMORY:
                raise MemoryError("the sparse factor does not fit")
            raise ConvergenceError("the tangent stiffness is singular")

    def solve(self, load: Floats, tolerance: float = 0.0) -> Floats:
        self._load.array[:] = load[self._owned]
        self._factor.apply(self._load, self._solution)
        solution = np.empty(len(load))
        self._comm.Allgatherv(self._solution.array_r, (solution, self._counts))
        return solution


class GatheredSolver:
    """The same on rank 0 alone: a small parallel factorisation is nearly all messages."""

    def __init__(
        self, size: int, rows: Indices, columns: Indices, symmetric: bool, comm: Comm
    ) -> None:
        self._comm, self._counts = comm, comm.gather(len(rows))
        pattern = self._gather(rows), self._gather(columns)
        with together(comm):
            self._solver = (
                None if comm.rank else DirectSolver(size, *pattern, symmetric, MPI.COMM_SELF)
            )

    def _gather(self, part: NDArray[Any]) -> NDArray[Any]:
        whole = np.empty(sum(self._counts or []), part.dtype)
        self._comm.Gatherv(part, (whole, self._counts) if self._counts else None)
        return whole

    def factorize(self, values: Floats) -> None:
        values = self._gather(values)
        with together(self._comm):
            if self._solver:
                self._solver.factorize(values)

    def solve(self, load: Floats, tolerance: float = 0.0) -> Floats:
        solution = self._solver.solve(load) if self._solver else np.empty(len(load))
        self._comm.Bcast(solution)
        return solution


def create_solver(
    size: int, rows: Indices, columns: Indices, symmetric: bool, comm: Comm
) -> DirectSolver | GatheredSolver:
    kind = GatheredSolver if comm.size > 1 and size <= _SMALL[2] else DirectSolver
    return kind(size, rows, columns, symmetric, comm)
