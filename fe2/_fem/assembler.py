"""The strains, forces and stiffness of a rank's elements."""

from importlib import import_module
from typing import Protocol

import numpy as np

from fe2._fem.dofmap import Pattern
from fe2._fem.partition import Partition
from fe2._materials.voigt import COMPONENTS
from fe2._runtime.arrays import Floats
from fe2._runtime.mpi import together

# Each back end's module has a class `BlockForms`. It is imported when it is first used.
_MODULES = {"compiled": "fe2._fem.operators", "dolfinx": "fe2._fem.dolfinx_forms"}


class Forms(Protocol):
    """What a back end does for a `Block` of elements, at unit thickness. Nodal arrays are
    [nodes, dimension], and the others are by integration point.

    Forms `of_gradient` have the whole displacement gradient for a strain, and no mean dilatation.
    """

    def strain(self, displacement: Floats) -> Floats: ...

    def add_forces(self, stress: Floats, forces: Floats) -> None: ...

    def stiffness(self, tangent: Floats) -> Floats:
        """The matrix's entries. Those at one place add up."""

    def pattern(self) -> Pattern:
        """The nodal values that each of those entries belongs to."""


class Assembler:
    """A rank has the displacements of its local nodes, the values at its points, and the forces
    on the nodes that it owns."""

    def __init__(self, partition: Partition, backend: str, of_gradient: bool = False) -> None:
        self._partition = partition
        basis = partition.local
        dimension = basis.mesh.dimension
        self._components = dimension**2 if of_gradient else COMPONENTS[dimension]
        with together(partition.comm):  # so that all ranks hear if one cannot compile
            create_forms = import_module(_MODULES[backend]).BlockForms
            self._forms: list[tuple[Forms, slice]] = [
                (create_forms(block, of_gradient), block.points)
                for block in basis.blocks
                if len(block.nodes)
            ]
        is_uniform = partition.whole.thickness.max() == 1  # it is over the thinnest
        self._thickness = None if is_uniform else basis.thickness[basis.point_elements, None]

    def strain(self, displacement: Floats) -> Floats:
        basis = self._partition.local
        strain = np.empty((len(basis.point_elements), self._components))
        for forms, points in self._forms:
            strain[points] = forms.strain(displacement)
        return strain

    def forces(self, stress: Floats) -> Floats:
        forces = np.zeros(self._partition.local.mesh.points.shape)
        stress = stress if self._thickness is None else stress * self._thickness
        for forms, points in self._forms:
            forms.add_forces(stress[points], forces)
        return self._partition.node_scatter.reverse_add(forces)

    def stiffness(self, tangent: Floats) -> Floats:
        tangent = tangent if self._thickness is None else tangent * self._thickness[..., None]
        parts = [forms.stiffness(tangent[points]) for forms, points in self._forms]
        return parts[0] if len(parts) == 1 else np.concatenate([np.zeros(0), *parts])

    def pattern(self) -> Pattern:
        parts = [forms.pattern() for forms, _ in self._forms] or [(np.zeros(0, np.int32),) * 2]
        rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return rows, columns
