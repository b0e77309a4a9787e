"""Checks on the materials that share a mesh."""

import warnings
from collections.abc import Iterable

from fe2._materials.elastic import Elastic
from fe2._materials.material import Material
from fe2._meshing.mesh import Mesh
from fe2._runtime.errors import AccuracyWarning, InputError


def check_materials(mesh: Mesh, materials: Iterable[Material]) -> str:
    """Their common hypothesis. Warns where the elements would lock."""
    listed = list(materials)
    for material in listed:
        if not isinstance(material, Material):
            raise InputError(f"{material!r} is not an fe2.Material")
    hypotheses = {material.hypothesis for material in listed}
    if len(hypotheses) > 1:
        raise InputError("the materials mix plane stress and plane strain")
    keeps_volume = any(not isinstance(m, Elastic) or m.nu > 0.45 for m in listed)
    if hypotheses == {"plane_strain"} and mesh.order == 1 and keeps_volume:
        warnings.warn(
            "first-order elements lock in plane strain when a material yields or is nearly "
            "incompressible, so the answer will be too stiff. Set order = 2.",
            AccuracyWarning,
            stacklevel=3,
        )
    return hypotheses.pop()
