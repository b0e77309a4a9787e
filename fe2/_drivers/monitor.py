"""What is noted of a structure at each substep: its watched points, and its load curve."""

import numpy as np

from fe2._drivers.loads import Loads
from fe2._fem.partition import Partition
from fe2._runtime.arrays import Floats, Indices
from fe2._runtime.mpi import summed


class Monitor:
    """Every rank gets the same values. `watched` are points of the whole structure."""

    def __init__(self, partition: Partition, loads: Loads) -> None:
        self._partition = partition
        self.loads = loads
        self.watch(np.zeros(0, np.int64))

    def watch(self, points: Indices) -> None:
        """Choose the points whose strain and stress are noted."""
        index_map = self._partition.points
        self.watched = points
        self._owned = np.flatnonzero(index_map.rank_of[points] == self._partition.comm.rank)
        self._local_rows = np.searchsorted(index_map.owned, points[self._owned])

    def at_watched(self, values: Floats) -> Floats:
        """Collective. The watched points' rows, from each rank's `values` at its points."""
        local = values.take(self._local_rows, axis=0)
        if self._partition.comm.size == 1:
            return local
        rows = np.zeros((len(self.watched), values.shape[1]))
        rows[self._owned] = local
        return summed(self._partition.comm, rows)

    def curve_row(self, change: Floats, reactions: Floats, displacement: Floats) -> Floats:
        """Collective. A row of the load curve, after this `change` of the load factors.

        It has the size of the change; the force that does work on the change of the prescribed
        displacements; and the displacement on which the change of the loads does work.
        """
        size = np.linalg.norm(change)
        direction = change / (size or 1)
        owned = self._partition.owned_nodes
        force = np.vdot(reactions, self.loads.displacement(direction).take(owned, 0))
        travel = np.vdot(self.loads.load(direction), displacement.take(owned, 0))
        return np.abs([size, *summed(self._partition.comm, np.array([force, travel]))])
