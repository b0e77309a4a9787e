"""One rank's share of a mesh."""

from typing import Any

import numpy as np

from fe2._meshing.mesh import Mesh
from fe2._runtime.arrays import Indices
from fe2._runtime.exchange import Owners
from fe2._runtime.mpi import MPI, Comm


class Share:
    """DOLFINx partitions the elements over the first `ranks` of `comm`, which form the `team`.

    `part` is this rank's elements as a mesh, whose nodes are `node_ids` of the `whole`. A node
    that several ranks touch is owned by the lowest; `owned` are this rank's within its part.
    """

    def __init__(self, mesh: Mesh, comm: Comm, ranks: int) -> None:
        self.whole, self.comm, self.ranks = mesh, comm, int(np.clip(ranks, 1, comm.size))
        self.works, self.team = comm.rank < self.ranks, _team(comm, self.ranks)
        rank_of = self._partition()
        self.points = Owners(rank_of[mesh._point_elements], comm)
        lowest, self.highest = np.zeros((2, len(mesh.points)), np.int32)
        lowest[:] = self.ranks - 1
        for block, own in zip(mesh.elements, np.split(rank_of, mesh._starts[1:-1]), strict=True):
            for nodes in block.T if self.ranks > 1 else ():
                np.minimum.at(lowest, nodes, own)
                np.maximum.at(self.highest, nodes, own)
        self.nodes = Owners(lowest, comm)
        self.part, self.node_ids = mesh._part(rank_of == comm.rank)
        self.owned = np.searchsorted(self.node_ids, self.nodes.own)
        self.node_link = self.nodes.link(self.node_ids, self.team)

    def _partition(self) -> Indices:
        """The commoner shape comes first. Elements of the other go with those that they touch."""
        mesh = self.whole
        rank_of = np.zeros(mesh._starts[-1], np.int32)
        if self.ranks == 1:
            return rank_of
        from fe2._fem.forms import partition  # loads DOLFINx

        placed = np.full(len(mesh.points), -1, np.int32)
        blocks = zip(mesh.elements, np.split(rank_of, mesh._starts[1:-1]), strict=True)
        for block, own in sorted(blocks, key=lambda pair: -len(pair[0])):
            own[:] = placed[block].max(axis=1)
            rest = np.flatnonzero(own < 0)
            if self.works:
                own[rest[partition(mesh.points, block[rest], self.team)]] = self.comm.rank
            self.comm.Allreduce(MPI.IN_PLACE, own, op=MPI.MAX)
            placed[block] = own[:, None]
        return rank_of


def _free_teams(_: MPI.Comm, __: int, teams: dict[int, Comm]) -> None:
    for team in teams.values():
        team.Free()


_TEAMS = MPI.Comm.Create_keyval(delete_fn=_free_teams)


def _team(comm: Comm, size: int) -> Comm:
    """The first `size` ranks together, and each of the others alone."""
    if size in (1, comm.size):
        return comm if size > 1 else MPI.COMM_SELF
    # Kept with `comm` and freed with it, so that a long study never runs out of communicators.
    if comm.Get_attr(_TEAMS) is None:
        comm.Set_attr(_TEAMS, {})
    teams: Any = comm.Get_attr(_TEAMS)
    if size not in teams:
        teams[size] = comm.Split(0 if comm.rank < size else comm.rank)
    return teams[size]
