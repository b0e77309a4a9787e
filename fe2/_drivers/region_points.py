"""The material points of one region: with their elements, or spread over the ranks by cost."""

from collections.abc import Sequence

import numpy as np

from fe2._cell.cell import Cell
from fe2._fem.partition import Partition
from fe2._materials.laminate import core_of
from fe2._materials.local_axes import LocallyTurned, state_in_elements
from fe2._materials.material import Material, State
from fe2._materials.points import create_points
from fe2._runtime.arrays import Floats, Indices
from fe2._runtime.mpi import MPI, Comm, together

# The busiest rank's work over the mean. Less waits less, but moves more states.
_TOLERATED_IMBALANCE = 1.03


class RegionPoints:
    """`ids` are the structure's points that this rank solves, and `points` holds their states.

    `scatter` carries values between them and the ranks that own their elements. Cells are balanced
    over all ranks. Other materials stay with their elements, unless some ranks have no elements.
    `inside` are the region's points, and `dealt` counts those of the regions before it.
    """

    def __init__(
        self,
        material: Material,
        inside: Indices,
        partition: Partition,
        tolerance: float,
        scheme: str,
        dealt: int = 0,
    ) -> None:
        self._comm = partition.comm
        self._index_map = partition.points
        is_cell = isinstance(core_of(material), Cell)
        self.is_balanced = self._comm.size > 1 and (is_cell or partition.ranks < self._comm.size)
        self.ids = (
            # Round robin, since neighbours yield together.
            inside[(self._comm.rank - dealt) % self._comm.size :: self._comm.size].copy()
            if self.is_balanced
            else inside[self._index_map.rank_of[inside] == self._comm.rank]
        )
        with together(self._comm):
            self.points = create_points(material, len(self.ids), tolerance, scheme)
            if isinstance(material, LocallyTurned):
                elements = partition.whole.point_elements[self.ids]
                self.points.restore(state_in_elements(material, elements), len(elements))
        self._connect()

    def _connect(self) -> None:
        self.scatter = self._index_map.scatter(
            self.ids, self._comm if self.is_balanced else MPI.COMM_SELF
        )

    def adopt(self, pieces: list[tuple[Indices, State]]) -> None:
        """Collective. Take these states in place of the present ones, whichever points they are."""
        self._release()
        self._set_states(pieces)
        if self.is_balanced:
            self._connect()
        else:
            self.move(self._index_map.rank_of[self.ids])

    def _set_states(self, pieces: list[tuple[Indices, State]]) -> None:
        pieces = pieces or [(self.ids[:0], dict(self.points.state))]
        self.ids = np.concatenate([ids for ids, _ in pieces])
        # Each array is freed as soon as it is joined.
        state = {
            key: np.concatenate([piece.pop(key) for _, piece in pieces])
            for key in list(pieces[0][1])
        }
        self.points.restore(state, len(self.ids))

    def _release(self) -> State:
        """Take the state out and free the trial buffer, so that no third copy is ever held."""
        state = self.points.state
        self.points.restore({key: values[:0].copy() for key, values in state.items()}, 0)
        return state

    def move(self, destinations: Indices) -> None:
        """Collective. Send each of this rank's points to that rank."""
        state = self._release()
        outgoing: list[tuple[Indices, State] | None] = [None] * self._comm.size
        for rank in np.unique(destinations):
            chosen = destinations == rank
            outgoing[rank] = self.ids[chosen], {k: v[chosen] for k, v in state.items()}
        del state
        staying, outgoing[self._comm.rank] = outgoing[self._comm.rank], None
        self._set_states([piece for piece in (staying, *self._comm.alltoall(outgoing)) if piece])
        self._connect()


def rebalance(regions: Sequence[RegionPoints], comm: Comm) -> None:
    """Move points from busy ranks to idle ones, going by the last step's work in all regions."""
    balanced = [region for region in regions if region.is_balanced]
    if not balanced:
        return
    costs = np.concatenate([region.points.cost for region in balanced])
    work = np.array(comm.allgather(costs.sum()))
    if work.max() <= _TOLERATED_IMBALANCE * work.mean() + 1:
        return
    ends = np.cumsum([len(region.ids) for region in balanced])
    by_region = np.split(plan_moves(costs, work, comm.rank), ends[:-1])
    moving = comm.allreduce(np.array([(ranks != comm.rank).sum() for ranks in by_region]))
    for index in np.flatnonzero(moving):
        balanced[index].move(by_region[index])


def plan_moves(costs: Floats, work: Floats, rank: int) -> Indices:
    """A new rank for each of this one's points, from their `costs` and each rank's total `work`.

    The surpluses above the mean are laid end to end beside the shortfalls below it, so that the
    ranks need not agree on anything more.
    """
    surplus = (work - work.mean()).clip(0)
    shortfall_ends = (work.mean() - work).clip(0).cumsum()[:-1]
    start = surplus[:rank].sum()
    destinations = np.full(len(costs), rank)
    given = 0.0
    for point in np.argsort(-costs, kind="stable"):
        middle = given + costs[point] / 2
        if middle < surplus[rank] and given + costs[point] < work[rank] - work.min():
            destinations[point] = np.searchsorted(shortfall_ends, start + middle)
            given += costs[point]
    return destinations
