"""The material points of one region, spread over the ranks by their cost."""

import heapq

import numpy as np

from fe2._materials.material import Material, State
from fe2._runtime.arrays import Floats, Indices
from fe2._runtime.mpi import Comm, together

_TOLERATED_IMBALANCE = 1.03


class SpreadPoints:
    """`ids` are the structure's points that this rank solves, whichever rank has their elements."""

    def __init__(
        self, material: Material, ids: Indices, tolerance: float, nested: bool, comm: Comm
    ) -> None:
        self._comm = comm
        # Dealt like cards, since neighbours yield together.
        self.ids = ids[comm.rank :: comm.size]
        with together(comm):
            self.points = material._create_points(len(self.ids), tolerance, nested)

    def adopt(self, pieces: list[tuple[Indices, State]]) -> None:
        """Hold exactly these points, with these states."""
        self._release()
        self._hold(pieces)

    def _hold(self, pieces: list[tuple[Indices, State]]) -> None:
        pieces = pieces or [(self.ids[:0], dict(self.points.state))]
        self.ids = np.concatenate([ids for ids, _ in pieces])
        keys = list(pieces[0][1])
        state = {key: np.concatenate([piece.pop(key) for _, piece in pieces]) for key in keys}
        self.points.restore(state, len(self.ids))

    def _release(self) -> State:
        """Take the state out and free the trial buffer, so that no third copy is ever held."""
        state = self.points.state
        self.points.restore({key: values[:0].copy() for key, values in state.items()}, 0)
        return state

    def rebalance(self) -> None:
        """Move points from busy ranks to idle ones, going by the last step's work."""
        comm = self._comm
        if comm.size == 1:
            return
        loads = np.array(comm.allgather(self.points.cost.sum()))
        if loads.max() <= _TOLERATED_IMBALANCE * loads.mean() + 1:
            return
        destinations = plan_moves(comm.allgather(self.points.cost))
        if all((moves == rank).all() for rank, moves in enumerate(destinations)):
            return
        parcels: list[tuple[Indices, State] | None] = [None] * comm.size
        state = self._release()
        for rank in np.unique(destinations[comm.rank]):
            chosen = destinations[comm.rank] == rank
            parcels[rank] = self.ids[chosen], {k: v[chosen] for k, v in state.items()}
        del state
        staying, parcels[comm.rank] = parcels[comm.rank], None
        self._hold([parcel for parcel in (staying, *comm.alltoall(parcels)) if parcel])


def plan_moves(costs: list[Floats]) -> list[Indices]:
    """A new rank for each point of each rank. Only ranks above the mean give points away."""
    loads = [float(own.sum()) for own in costs]
    mean = sum(loads) / len(loads)
    idle = [(load, rank) for rank, load in enumerate(loads) if load < mean]
    heapq.heapify(idle)
    destinations = [np.full(len(own), rank) for rank, own in enumerate(costs)]
    for rank in np.argsort(loads)[::-1]:
        for point in np.argsort(-costs[rank], kind="stable"):
            if loads[rank] <= mean or not idle:
                break
            cost, (lightest, taker) = costs[rank][point], idle[0]
            if lightest + cost < loads[rank] and loads[rank] - cost >= mean - cost / 2:
                destinations[rank][point], loads[rank] = taker, loads[rank] - cost
                heapq.heapreplace(idle, (lightest + cost, taker))
    return list(destinations)
