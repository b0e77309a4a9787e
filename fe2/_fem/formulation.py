"""Which elements use mean dilatation (B-bar), and warnings where the elements will lock.

A material that keeps its volume, in plastic flow or as rubber does, puts one constraint on each
integration point. That is more than the nodes can meet, so the mesh is too stiff: it locks. Mean
dilatation (Nagtegaal, Parks and Rice, 1974) leaves one constraint an element.
"""

from collections.abc import Sequence

import numpy as np

from fe2._materials.material import Material, is_elastic, is_hyperelastic
from fe2._materials.voigt import DIMENSION
from fe2._meshing.basis import Basis
from fe2._meshing.mesh import Mesh, can_use_mean_dilatation, extras_of
from fe2._runtime.arrays import Floats, Indices
from fe2._runtime.errors import warn

# Bulk over shear modulus from which first-order elements lock (nu = 0.45), and from which
# second-order ones do (nu = 0.49).
_LOCKING_BULK_RATIO = {1: 9.5, 2: 49.0}
# The deviatoric share of the stress under a pure dilatation, above which mean dilatation makes a
# brick too soft in bending. It is 0.4 for a glass ply, and 0 for isotropic and cubic materials.
_MOST_ANISOTROPY = 0.1
# Second-order elements lock by over 1 % where more than this share of the mesh does not yield.
_LEAST_INCLUSION_FRACTION = 0.1


def create_basis(
    mesh: Mesh, materials: Sequence[Material], material_of: Indices, scale: str
) -> Basis:
    """With mean dilatation in the elements that need it, unless the mesh names its formulation.

    `material_of` has each element's place in `materials`. Warnings name the `scale`, which is
    "cell" or "structure".
    """
    needed = np.array([_needs_mean_dilatation(mesh, law) for law in materials])[material_of]
    basis = Basis(mesh, needed if extras_of(mesh).formulation is None else None)
    averaged = [materials[index] for index in np.unique(material_of[basis.mean_dilatation])]
    if mesh.order == 1:
        _warn_of_soft_bending(averaged, scale)
    _warn_of_locking(basis, materials, material_of, scale)
    return basis


def voxel_mean_dilatation(
    mesh: Mesh, materials: Sequence[Material], former_defaults: bool
) -> list[bool]:
    """The same choice and warnings for each phase of a cell of voxels."""
    formulation = extras_of(mesh).formulation
    if former_defaults:
        return [formulation == "bbar" if formulation else mesh.dimension == 3] * len(materials)
    chosen = [
        formulation == "bbar" if formulation else _needs_mean_dilatation(mesh, law)
        for law in materials
    ]
    pairs = list(zip(materials, chosen, strict=True))
    _warn_of_soft_bending([law for law, averaged in pairs if averaged], "cell")
    locks = any(_keeps_volume(law, 1) and not averaged for law, averaged in pairs)
    if locks and materials[0].hypothesis != "plane_stress":
        _warn_of_first_order(mesh, materials, "cell", has_simplices=False)
    return chosen


def _warn_of_soft_bending(averaged: Sequence[Material], scale: str) -> None:
    if any(map(_is_strongly_anisotropic, averaged)):
        warn(
            'formulation = "bbar" makes a strongly anisotropic material far too soft in bending. '
            f"Leave the key out of the {scale}'s mesh, or set order = 2 there."
        )


def _needs_mean_dilatation(mesh: Mesh, material: Material) -> bool:
    if material.hypothesis == "plane_stress" or not can_use_mean_dilatation(mesh):
        return False
    if mesh.dimension == 3 and mesh.order == 1:
        return not _is_strongly_anisotropic(material)
    # Rubber gets it in any mesh.
    if is_hyperelastic(material) and _is_nearly_incompressible(material, mesh.order):
        return not _is_strongly_anisotropic(material)
    return extras_of(mesh).is_built_in and would_lock(material, mesh.order)


def would_lock(material: Material, order: int) -> bool:
    """Whether a phase of a built-in cell gets mean dilatation."""
    return _keeps_volume(material, order) and not _is_strongly_anisotropic(material)


def _keeps_volume(material: Material, order: int) -> bool:
    """Any law that is not elastic may flow plastically."""
    may_flow = not (is_elastic(material) or is_hyperelastic(material))
    return may_flow or _is_nearly_incompressible(material, order)


def _unit_tensor(stiffness: Floats) -> Floats:
    """The unit tensor, in as many components as the stiffness has."""
    return (np.arange(len(stiffness)) < DIMENSION[len(stiffness)]).astype(float)


def _is_nearly_incompressible(material: Material, order: int) -> bool:
    stiffness = material.elastic_stiffness
    unit = _unit_tensor(stiffness)
    bulk_compliance = unit @ np.linalg.pinv(stiffness) @ unit
    shear_modulus = stiffness.diagonal()[unit == 0].max()
    return bool(_LOCKING_BULK_RATIO[order] * bulk_compliance * shear_modulus < 1)


def _is_strongly_anisotropic(material: Material) -> bool:
    unit = _unit_tensor(material.elastic_stiffness)
    stress = material.elastic_stiffness @ unit
    deviator = stress - unit * (stress @ unit) / unit.sum()
    return bool(np.linalg.norm(deviator) > _MOST_ANISOTROPY * np.linalg.norm(stress))


def _warn_of_locking(
    basis: Basis, materials: Sequence[Material], material_of: Indices, scale: str
) -> None:
    mesh = basis.mesh
    if materials[0].hypothesis == "plane_stress":
        return
    where = "3D" if mesh.dimension == 3 else "plane strain"
    if mesh.order == 1:
        # Their dilatation is constant anyway, so its mean is no remedy.
        simplices = np.concatenate([np.full(len(b.nodes), b.kind.is_simplex) for b in basis.blocks])
        constrained = np.array([_keeps_volume(law, 1) for law in materials])[material_of]
        if (constrained & (~basis.mean_dilatation | simplices)).any():
            _warn_of_first_order(mesh, materials, scale, bool(simplices.any()))
    elif extras_of(mesh).formulation is None and (cause := _cause(basis, materials, material_of)):
        warn(
            f"the {scale}'s second-order elements lock in {where} where {cause}, so the {scale} "
            'may be too stiff by 10 % or more. For its mesh, set formulation = "bbar", or "full" '
            "to keep these elements."
        )


def _warn_of_first_order(
    mesh: Mesh, materials: Sequence[Material], scale: str, has_simplices: bool
) -> None:
    where = "3D" if mesh.dimension == 3 else "plane strain"
    remedy = "order = 2"
    if not has_simplices and not any(map(_is_strongly_anisotropic, materials)):
        remedy += ', or formulation = "bbar"'
    warn(
        f"the {scale}'s first-order elements lock in {where} when a material yields or is "
        f"nearly incompressible, so the {scale} will be too stiff. For its mesh, set {remedy}."
    )


def _cause(basis: Basis, materials: Sequence[Material], material_of: Indices) -> str | None:
    """Why a second-order mesh is likely to lock, if it is."""
    plain = [materials[index] for index in np.unique(material_of[~basis.mean_dilatation])]
    if any(_is_nearly_incompressible(law, 2) for law in plain):
        return "a material is nearly incompressible"
    if all(is_elastic(law) or is_hyperelastic(law) for law in plain):
        return None
    volumes = np.bincount(material_of[basis.point_elements], basis.weights, len(materials))
    elastic = np.array([is_elastic(law) for law in materials])
    if volumes[elastic].sum() > _LEAST_INCLUSION_FRACTION * volumes.sum():
        return "a material flows between elastic regions"
    return None
