"""A sparse direct solve by PETSc."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fe2._runtime.arrays import Floats, Indices, Mask
from fe2._runtime.errors import ConvergenceError
from fe2._runtime.exchange import Link, free_garbage
from fe2._runtime.fenics import PETSc
from fe2._runtime.mpi import MPI, Comm, together

# Up to this size, PETSc's own serial factorisation is faster than MUMPS.
_SMALL = {2: 8_000, 3: 1_000}
_PLANE_ENTRIES = 45  # in a row; a solid has more

type Pattern = tuple[Indices, Indices]


class Unknowns(NamedTuple):
    """Those that a rank's elements touch, the `owned` ones first. A pattern counts in this list,
    with -1 for a held component."""

    owned: int
    number: Indices  # among all ranks'
    homes: Indices  # the first of the whole mesh's nodal values that equals it
    shared: Mask  # with other ranks
    link: Link
    shared_link: Link  # of those alone
    comm: Comm


def has_own_options() -> bool:
    """Whether the user has chosen PETSc's factorisation."""
    return any(name.startswith("fe2_pc") for name in PETSc.Options().getAll())


class DirectSolver:
    """The matrix is the sum of all ranks' entries; those with a negative index are left out.

    Each rank has `size` of its rows, and that part of a vector.
    """

    def __init__(
        self, size: int, rows: Indices, columns: Indices, symmetric: bool, comm: Comm
    ) -> None:
        self._comm = comm
        free_garbage(comm)
        self._matrix = PETSc.Mat().createAIJ(((size, None),) * 2, comm=comm)
        self._matrix.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        self._load, self._solution = self._matrix.createVecs()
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
        self._load.array[:] = load
        self._factor.apply(self._load, self._solution)
        return self._solution.array_r.copy()


class GatheredSolver:
    """The same on rank 0 alone: a small parallel factorisation is nearly all messages."""

    def __init__(
        self, size: int, rows: Indices, columns: Indices, symmetric: bool, comm: Comm
    ) -> None:
        self._comm, self._sizes, self._counts = (
            comm,
            comm.allgather(size),
            comm.allgather(len(rows)),
        )
        pattern = self._gather(rows, self._counts), self._gather(columns, self._counts)
        self._solver = None
        with together(comm):
            if comm.rank == 0:
                self._solver = DirectSolver(sum(self._sizes), *pattern, symmetric, MPI.COMM_SELF)

    def _gather(self, part: NDArray[Any], counts: list[int]) -> NDArray[Any]:
        whole = np.empty(0 if self._comm.rank else sum(counts), part.dtype)
        self._comm.Gatherv(part, None if self._comm.rank else (whole, counts))
        return whole

    def factorize(self, values: Floats) -> None:
        values = self._gather(values, self._counts)
        with together(self._comm):
            if self._solver:
                self._solver.factorize(values)

    def solve(self, load: Floats, tolerance: float = 0.0) -> Floats:
        whole, own = self._gather(load, self._sizes), np.empty(len(load))
        self._comm.Scatterv((self._solver.solve(whole), self._sizes) if self._solver else None, own)
        return own


def create_solver(
    pattern: Pattern, unknowns: Unknowns, symmetric: bool
) -> DirectSolver | GatheredSolver:
    comm, number = unknowns.comm, np.append(unknowns.number, -1).astype(PETSc.IntType)
    small = comm.size > 1 and comm.allreduce(unknowns.owned) <= _SMALL[2]
    kind = GatheredSolver if small else DirectSolver
    return kind(unknowns.owned, number[pattern[0]], number[pattern[1]], symmetric, comm)
