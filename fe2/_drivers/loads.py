"""One rank's part of a structure's boundary conditions, and the reactions."""

import numpy as np

from fe2._drivers.boundary import Conditions
from fe2._fem.partition import Partition
from fe2._meshing.mesh import connectivity_of
from fe2._runtime.arrays import Floats
from fe2._runtime.mpi import summed


class Loads:
    """Displacements are at the nodes of the rank's part, and forces at those that it owns."""

    def __init__(self, conditions: Conditions, partition: Partition) -> None:
        self._conditions = conditions
        self._partition = partition
        owned = partition.nodes.owned
        # With the histories last, combining them is one product of a matrix and a vector.
        self._displacement = np.moveaxis(
            conditions.displacement[:, partition.node_ids], 0, 2
        ).copy()
        self._load = np.moveaxis(conditions.load[:, owned], 0, 2).copy()
        self._applied = conditions.applied
        self._area_fractions = conditions.area_fractions[:, owned]
        # Boundaries that prescribe the same nodal value take equal parts of its reaction.
        count = conditions.supports.sum(axis=0).clip(1)
        parts = (support / count for support in conditions.supports)
        ties = connectivity_of(partition.whole.mesh).ties
        self._supports = np.array([(p if ties is None else ties @ p)[owned] for p in parts])

    def displacement(self, factors: Floats) -> Floats:
        """The prescribed displacement, which is zero at the unknowns."""
        return _combined(self._displacement, factors)

    def load(self, factors: Floats) -> Floats:
        return _combined(self._load, factors)

    def reactions(self, internal: Floats, factors: Floats) -> Floats:
        """Collective. The force of each named boundary on the structure."""
        held = np.einsum("bnd,nd->bd", self._supports, internal - self.load(factors))
        applied = np.einsum("h,hbd->bd", factors, self._applied)
        return self._conditions.thickness * (summed(self._partition.comm, held) + applied)

    def mean_displacements(self, owned: Floats) -> Floats:
        """Collective. Of each named boundary, from the displacement of the `owned` nodes."""
        return summed(self._partition.comm, self._area_fractions @ owned)


def _combined(histories: Floats, factors: Floats) -> Floats:
    return histories.reshape(-1, len(factors)).dot(factors).reshape(histories.shape[:2])
