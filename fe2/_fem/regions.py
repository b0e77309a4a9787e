"""The materials that share a mesh: their checks, and their axes."""

from collections.abc import Collection, Mapping

from fe2._materials.local_axes import with_local_axes
from fe2._materials.material import Material
from fe2._meshing.mesh import Mesh
from fe2._meshing.voxels import cell_data_of
from fe2._runtime.arrays import Indices
from fe2._runtime.errors import InputError, blaming


def check_materials(mesh: Mesh, materials: Collection[Material]) -> str:
    """Require one hypothesis, which suits the mesh, and return it."""
    for material in materials:
        if not isinstance(material, Material):
            raise InputError(f"{material!r} is not an fe2.Material")
    hypotheses = {material.hypothesis for material in materials}
    if len(hypotheses) > 1:
        raise InputError(f"the materials mix {' and '.join(sorted(hypotheses))}".replace("_", " "))
    hypothesis = hypotheses.pop()
    if (hypothesis == "3d") != (mesh.dimension == 3):
        raise InputError(
            "a solid mesh needs materials with hypothesis = '3d'"
            if mesh.dimension == 3
            else "a plane mesh cannot take materials with hypothesis = '3d'"
        )
    return hypothesis


def oriented_materials(
    mesh: Mesh, materials: Mapping[str, Material], material_of: Indices
) -> dict[str, Material]:
    """Each turned by its elements' axes, if they have any. `material_of` has their places."""
    cell_data = cell_data_of(mesh)
    oriented = {}
    for index, (name, material) in enumerate(materials.items()):
        with blaming(f"region '{name}'"):
            oriented[name] = with_local_axes(material, cell_data, material_of == index)
    return oriented
