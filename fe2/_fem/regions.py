"""Checks on the materials that share a mesh."""

from collections.abc import Iterable

from fe2._materials.material import Material
from fe2._meshing.mesh import Mesh
from fe2._runtime.errors import InputError, warn


def check_materials(mesh: Mesh, materials: Iterable[Material]) -> str:
    """Their common hypothesis. Warns where the elements would lock."""
    listed = list(materials)
    for material in listed:
        if not isinstance(material, Material):
            raise InputError(f"{material!r} is not an fe2.Material")
    hypotheses = {material.hypothesis for material in listed}
    if len(hypotheses) > 1:
        raise InputError(f"the materials mix {' and '.join(sorted(hypotheses))}".replace("_", " "))
    hypothesis = hypotheses.pop()
    if (hypothesis == "3d") != (mesh.dimension == 3):
        raise InputError(
            "a solid mesh needs materials with hypothesis = '3d'"
            if mesh.dimension == 3
            else "a plane mesh cannot take materials with hypothesis = '3d'"
        )
    keeps_volume = any(not m._is_linear or getattr(m, "nu", 0) > 0.45 for m in listed)
    simplices = any(kind.corners == mesh.dimension + 1 for kind in mesh._kinds)
    locks = mesh.order == 1 and (simplices or not mesh._bbar)
    if hypothesis != "plane_stress" and locks and keeps_volume:
        warn(
            f"first-order elements lock in {'3D' if hypothesis == '3d' else 'plane strain'} when "
            "a material yields or is nearly incompressible, so the answer will be too stiff. Set "
            f"order = 2{'' if simplices else ', or formulation = "bbar"'}."
        )
    return hypothesis
