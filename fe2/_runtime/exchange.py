"""Arrays whose rows are spread over the ranks, and the messages that move some of the rows."""

from functools import cache

import numpy as np

from fe2._runtime.arrays import Floats, Indices
from fe2._runtime.mpi import MPI, Comm, PETSc


def free_garbage(comm: Comm) -> None:
    """Collective. petsc4py keeps the dropped objects of several ranks until it is told."""
    if comm.size > 1:
        PETSc.garbage_cleanup(comm)


class Owners:
    """Row i lives on `rank_of[i]`. A rank holds its `own` rows, in their order.

    `number` counts the rows rank after rank, as PETSc does.
    """

    def __init__(self, rank_of: Indices, comm: Comm) -> None:
        self.rank_of, self._comm = rank_of.astype(np.int32), comm
        self.own = np.flatnonzero(rank_of == comm.rank)
        self._starts = np.append(0, np.bincount(rank_of, minlength=comm.size).cumsum())
        self.number = np.empty(len(rank_of), PETSc.IntType)
        self.number[np.argsort(rank_of, kind="stable")] = np.arange(len(rank_of))

    def link(self, rows: Indices, comm: Comm | None = None) -> "Link":
        """Collective. A smaller `comm` will do if it has the owners of all that its ranks want."""
        ranks = self.rank_of[rows]
        places = self.number[rows] - self._starts[ranks]
        return Link(ranks, places, len(self.own), comm or self._comm)

    def gathered(self, values: Floats) -> Floats:
        """All rows on every rank."""
        if self._comm.size == 1:
            return values
        whole = np.empty((len(self.number), *values.shape[1:]))
        counts = np.diff(self._starts) * int(np.prod(values.shape[1:]))
        self._comm.Allgatherv(np.ascontiguousarray(values), (whole, counts.tolist()))
        return whole[self.number]


class Link:
    """Between some distinct rows and their owners, by PETSc's point-to-point messages."""

    def __init__(self, ranks: Indices, places: Indices, owned: int, comm: Comm) -> None:
        self._count, self._owned, self._forest = len(places), owned, None
        in_order = np.array_equal(places, np.arange(owned))
        self._places = slice(None) if in_order else places
        if comm.size > 1:
            free_garbage(comm)
            self._forest = PETSc.SF().create(comm)
            self._forest.setGraph(
                owned, None, np.column_stack([ranks, places]).astype(PETSc.IntType)
            )
            self._forest.setUp()

    def fetch(self, own: Floats) -> Floats:
        """The linked rows, from each owner's array."""
        if self._forest is None:
            return own[self._places]
        rows = np.empty((self._count, *own.shape[1:]))
        message = _row(own.shape[1:]), np.ascontiguousarray(own), rows, MPI.REPLACE
        self._forest.bcastBegin(*message)
        self._forest.bcastEnd(*message)
        return rows

    def total(self, rows: Floats, own: Floats | None = None) -> Floats:
        """The way back: this rank's array, with all ranks' rows added to it."""
        if own is None:
            own = np.zeros((self._owned, *rows.shape[1:]))
        if self._forest is None:
            own[self._places] += rows
            return own
        message = _row(rows.shape[1:]), np.ascontiguousarray(rows, float), own, MPI.SUM
        self._forest.reduceBegin(*message)
        self._forest.reduceEnd(*message)
        return own


@cache
def _row(shape: tuple[int, ...]) -> MPI.Datatype:
    return MPI.DOUBLE.Create_contiguous(int(np.prod(shape))).Commit() if shape else MPI.DOUBLE
