"""Pressure that follows the deformed faces of a structure."""

import numpy as np

from fe2._drivers.boundary import Conditions, Pressure
from fe2._drivers.loads import Loads
from fe2._fem.finite_assembler import FiniteAssembler
from fe2._fem.partition import Partition
from fe2._meshing.geometry import normal_derivatives, side_integrals
from fe2._runtime.arrays import Floats
from fe2._runtime.mpi import summed


class _Faces:
    """This rank's sides under one pressure, with their local nodes."""

    def __init__(
        self, pressure: Pressure, partition: Partition, assembler: FiniteAssembler
    ) -> None:
        whole = partition.whole
        first_points = np.searchsorted(whole.point_elements, pressure.sides.element)
        sides = pressure.sides.take(partition.points.rank_of[first_points] == partition.comm.rank)
        self.pressure = pressure
        self.nodes = np.searchsorted(partition.node_ids, sides.nodes)
        self.value = pressure.value * whole.thickness[sides.element, None, None]
        self.positions = assembler.positions(self.nodes) if len(self.nodes) else None

    def forces(self, points: Floats) -> Floats:
        forces = np.zeros(points.shape)
        if len(self.nodes):
            np.subtract.at(forces, self.nodes, self.value * side_integrals(points, self.nodes)[1])
        return forces


class FollowerLoads(Loads):
    """The loads on the shape that it was last moved to. All but the pressures stay as they are."""

    def __init__(
        self, conditions: Conditions, partition: Partition, assembler: FiniteAssembler
    ) -> None:
        super().__init__(conditions, partition)
        self._faces = [_Faces(pressure, partition, assembler) for pressure in conditions.pressures]
        self._points = partition.local.mesh.points
        self._forces_at_rest = [faces.forces(self._points) for faces in self._faces]
        self._at_rest = self._load, self._applied

    def move(self, displacement: Floats) -> None:
        """Collective."""
        if not self._faces:
            return
        self._points = self._partition.local.mesh.points + displacement
        self._load, self._applied = (values.copy() for values in self._at_rest)
        for faces, at_rest in zip(self._faces, self._forces_at_rest, strict=True):
            history, boundary, *_ = faces.pressure
            change = self._partition.node_scatter.reverse_add(faces.forces(self._points) - at_rest)
            self._load[..., history] += change
            self._applied[history, boundary] += summed(self._partition.comm, change.sum(axis=0))

    def add_stiffness(self, values: Floats, factors: Floats) -> None:
        """Add minus the loads' derivative to a matrix's entries. It is not symmetric in general."""
        for faces in self._faces:
            if faces.positions is not None:
                scale = factors[faces.pressure.history] * faces.value
                np.add.at(
                    values, faces.positions, scale * normal_derivatives(self._points, faces.nodes)
                )
