"""A cell's effective conductivity. Voids do not conduct."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from fe2._cell.cell import Cell, arguments_of, definition_of, similar_cell
from fe2._cell.defaults import fibre_conductivity
from fe2._fem.conduction import assemble_conduction, solve_conduction
from fe2._fem.dofmap import constraint_matrix
from fe2._materials.conductivity import conductivity_of, under_hypothesis
from fe2._materials.laminate import Laminate
from fe2._materials.local_axes import in_law_axes, local_rotations
from fe2._materials.material import Material
from fe2._materials.orientation import rotations_from, unturned
from fe2._materials.voigt import AXES, COMPONENTS, component_table
from fe2._meshing.voxels import cell_data_of
from fe2._runtime.arrays import Floats, Indices
from fe2._runtime.errors import warn
from fe2._runtime.lazy import defer_imports

if TYPE_CHECKING:
    from fe2._cell.voxels.conduction import voxel_conductivity
    from fe2._cell.voxels.definition import VoxelDefinition
defer_imports(globals())

# An insulator gets this share of the best conductivity. With less, the matrix is singular.
_INSULATOR = 1e-11
_LARGEST_CONTRAST = 1e8  # beyond it, round-off leaves the poorer conductor under four digits


class Conductivities(NamedTuple):
    """Element e of a cell conducts by `tensors[choice[e]]`, which is positive definite."""

    tensors: Floats
    choice: Indices


def lacking_conductivity(cell: Cell) -> list[str]:
    """The names of the phases that have none."""
    return [name for name, law in _given_phases(cell).items() if not has_conductivity(law)]


def has_conductivity(material: Material) -> bool:
    """Whether all its laws have one."""
    law = in_law_axes(material)
    inner = unturned(law)[0]
    if isinstance(inner, Cell):
        return not lacking_conductivity(inner)
    if isinstance(inner, Laminate):
        return has_conductivity(inner.ply)
    return conductivity_of(law) is not None


def _given_phases(cell: Cell) -> dict[str, Material]:
    """A law that is isotropic in its stress is not turned in `cell.phases`, however it conducts."""
    given = {str(name): law for name, law in arguments_of(cell)["phases"].items()}
    return {name: given[name] for name in cell.phases}


def element_conductivities(cell: Cell) -> Conductivities:
    """All phases must have one."""
    phase_of = definition_of(cell).phase_of
    cell_data = cell_data_of(cell.mesh)
    by_phase: list[Floats] = []
    choice = np.zeros(len(phase_of), np.int32)
    for index, (name, law) in enumerate(_given_phases(cell).items()):
        members = phase_of == index
        tensor = tensor_of(in_law_axes(law))
        choice[members] = sum(map(len, by_phase))
        is_isotropic = np.array_equal(tensor, tensor[0, 0] * np.eye(3))
        if is_isotropic:
            by_phase.append(tensor[None])
        elif local := local_rotations(law, cell_data, members):
            rotations, rotation_of = local
            choice[members] += rotation_of[members]
            by_phase.append(rotations.mT @ tensor @ rotations)
        else:
            by_phase.append(fibre_conductivity(cell.mesh, name, law, tensor)[None])
    tensors = under_hypothesis(np.concatenate(by_phase), cell.hypothesis)
    principal = np.linalg.eigvalsh(tensors)
    best = principal.max()
    poorest = principal[:, -1][principal[:, -1] > 0].min(initial=best)
    if best > _LARGEST_CONTRAST * poorest:
        warn(
            f"one phase conducts {best / poorest:.0e} times better than another, so round-off "
            "may show in the conductivity. A factor of 1e6 is as good as a perfect conductor."
        )
    floor = np.maximum(_INSULATOR * (best or 1e-200) - principal[:, 0], 0)
    return Conductivities(tensors + floor[:, None, None] * np.eye(cell.mesh.dimension), choice)


def tensor_of(material: Material) -> Floats:
    """[3, 3], of a law, a laminate, or a cell that is a phase."""
    cell, turn = unturned(material)
    if isinstance(cell, Laminate):
        of_ply = under_hypothesis(tensor_of(cell.laid), "plane_stress")
        radians = np.radians(cell.angles)
        in_plane = rotations_from(np.column_stack([np.cos(radians), np.sin(radians)]))[:, :2, :2]
        return np.pad(turned_tensor(cell.mean(in_plane.mT @ of_ply @ in_plane), turn), (0, 1))
    if not isinstance(cell, Cell):
        return np.asarray(conductivity_of(material))
    effective = effective_conductivity(similar_cell(cell, comm=None), element_conductivities(cell))
    return np.pad(turned_tensor(effective, turn), (0, 3 - len(effective)))


def turned_tensor(tensor: Floats, turn: Floats) -> Floats:
    """It turns as a stress does. `turn` is the matrix of `unturned`."""
    size = COMPONENTS[len(tensor)]
    return (np.array([tensor[pair] for pair in AXES[size]]) @ turn)[component_table(size)]


def effective_conductivity(cell: Cell, conductivities: Conductivities) -> Floats:
    """[dimension, dimension], under the cell's boundary conditions. Each rank has it whole."""
    return _BY_BACKEND[definition_of(cell).backend[0]](cell, conductivities)


def _by_finite_elements(cell: Cell, conductivities: Conductivities) -> Floats:
    """For a unit gradient along each axis, the temperature is x plus a fluctuation, which is held
    or periodic as the displacement's is. The result is the mean of grad(T_i) . k grad(T_j)."""
    definition = definition_of(cell)
    by_element = conductivities.tensors[conductivities.choice]
    matrix = assemble_conduction(definition.basis, by_element, definition.backend[0])
    constraints = constraint_matrix(definition.free_node[:, None], definition.ties)
    linear = cell.mesh.points - definition.frame.origin
    loads = -constraints.T @ (matrix @ linear)
    fluctuation = solve_conduction(constraints.T @ matrix @ constraints, loads)
    temperature = linear + constraints @ fluctuation
    energy = temperature.T @ (matrix @ temperature)
    return (energy + energy.T) / (2 * definition.frame.extent.prod())


def _on_the_grid(cell: Cell, conductivities: Conductivities) -> Floats:
    negligible = 10 * _INSULATOR * conductivities.tensors.max()
    definition = cast("VoxelDefinition", definition_of(cell))
    return voxel_conductivity(definition, *conductivities, negligible)


_BY_BACKEND: dict[str, Callable[[Cell, Conductivities], Floats]] = {
    "compiled": _by_finite_elements,
    "dolfinx": _by_finite_elements,
    "voxel": _on_the_grid,
}
