"""A cell's default conditions and fibre axes, and warnings where a default may mislead."""

from collections.abc import Callable, Sequence

import numpy as np

from fe2._cell.conditions import Frame
from fe2._materials.conductivity import conductivity_of
from fe2._materials.elastic import solid_stiffness
from fe2._materials.expansion import Expanding
from fe2._materials.in_plane import InPlane
from fe2._materials.material import Material, constituents_of, is_elastic
from fe2._materials.orientation import (
    TurnedByMesh,
    has_given_axes,
    rotations_from,
    turned,
    unturned,
)
from fe2._meshing.basis import Basis
from fe2._meshing.mesh import Mesh, connectivity_of, extras_of
from fe2._meshing.packings import is_fibre_mesh, is_packing
from fe2._meshing.topology import connected_nodes
from fe2._runtime.arrays import Floats, Indices, Mask
from fe2._runtime.errors import warn

_FIBRE_AXES = [[0, 0, 1], [1, 0, 0]]  # its axis 1 along z, and 2 along x
# Moduli that differ by less are equal, but for the rounding of their data.
_SAME_MODULUS = 1e-3
# Of the longest side. In a thinner cell, linear conditions hold most of the volume.
_THIN = 0.25
# Random fibres above this fraction leave gaps that one element spans.
_DENSE_PACKING = 0.5
# From this fraction on, the error of the default size can pass 5 % even with refined gaps.
_VERY_DENSE_PACKING = 0.6


def default_boundary(mesh: Mesh) -> str:
    """Packings and lattices are periodic. Linear conditions would strain what their faces cut."""
    kind = (extras_of(mesh).recipe or {}).get("type")
    return "periodic" if is_packing(mesh) or kind in ("lattice", "short_fibres") else "linear"


def with_fibre_axes(mesh: Mesh, phases: dict[str, Material]) -> dict[str, Material]:
    """In a cell of fibres, turn the fibre's axis 1 along z, unless its axes are given."""
    if not is_fibre_mesh(mesh):
        return phases
    return {
        name: _turned_along_z(law) if name.lower() == "fibre" else law
        for name, law in phases.items()
    }


def fibre_conductivity(mesh: Mesh, name: str, law: Material, tensor: Floats) -> Floats:
    """A phase's conductivity, turned along z with a fibre's law, or if only it needs turning."""
    if not is_fibre_mesh(mesh) or name.lower() != "fibre" or has_given_axes(law):
        return tensor
    if _turned_along_z(law) is law:
        moduli = law.elastic_stiffness.diagonal()
        if tensor[0, 0] == tensor[1, 1] or not np.isclose(moduli[0], moduli[1], _SAME_MODULUS, 0):
            return tensor
        if conductivity_of(law) is None:  # it is a cell
            return tensor
    rotation = rotations_from(np.reshape(_FIBRE_AXES, (1, -1)))[0]
    return rotation.T @ tensor @ rotation


def _turned_along_z(law: Material) -> Material:
    if isinstance(law, TurnedByMesh):
        return law
    if isinstance(law, InPlane):
        solid_law = _turned_along_z(law.solid)
        return law if solid_law is law.solid else InPlane(solid_law, law.hypothesis)
    inner = unturned(law)[0]
    if constituents_of(inner) and not isinstance(inner, InPlane | Expanding):
        return law  # a cell has no axes of its own but x, y and z
    solid = solid_stiffness(law.law if isinstance(law, Expanding) else law)
    stiffness = law.elastic_stiffness if solid is None else solid
    moduli = 1 / np.linalg.inv(stiffness).diagonal()
    if has_given_axes(law):
        if len(stiffness) == 6 and moduli[:2].max() > 2 * moduli[2]:
            warn(
                "the fibre is turned so that it is stiffest across the fibres, which run along z. "
                "Without `angle` and `axes`, its axis 1 follows them."
            )
        return law
    expansion = law.thermal_strain if isinstance(law, Expanding) else np.zeros(2)
    if np.allclose([moduli[0], expansion[0]], [moduli[1], expansion[1]], _SAME_MODULUS, 0):
        return law  # isotropic across the fibres as it is
    if len(stiffness) == 3:
        warn(
            "the fibre's axis 1 lies along x, across the fibres, which run along z. To turn it, "
            "fe2 needs all nine orthotropic constants, or hypothesis = '3d'; to keep it, set "
            "angle = 0."
        )
        return law
    if moduli[2] > moduli[:2].max() * (1 + _SAME_MODULUS):
        warn(
            "the fibre is stiffest along its axis 3, so that axis is taken to follow the fibres. "
            "Give its `axes` to say which you mean."
        )
        return law
    return turned(law, axes=_FIBRE_AXES)


def warn_of_coarse_gaps(basis: Basis) -> None:
    """Mean dilatation is too soft where the matrix is squeezed between random fibres."""
    extras = extras_of(basis.mesh)
    recipe = extras.recipe or {}
    is_random = recipe.get("arrangement") == "random" and basis.mesh.dimension == 2
    if not (is_random and basis.mean_dilatation.any()):
        return
    if extras.unrefined_arguments is None and recipe["fraction"] > _DENSE_PACKING:
        warn(
            "the gaps between these fibres are meshed too coarsely for mean dilatation: at "
            "the default size, the cell is 3 to 15 % too soft. Set refine_gaps."
        )
    elif (
        recipe["fraction"] >= _VERY_DENSE_PACKING and not (extras.unrefined_arguments or {})["size"]
    ):
        warn(
            "at the default size, fibres this dense are 3 to 7 % too soft in plastic flow. "
            f"size = {recipe['size'] / 4:.2g} leaves about a third of that, and takes far longer."
        )


def warn_of_linear_conditions(
    extent: Floats, laws: Sequence[Material], cuts_inclusions: Callable[[], bool]
) -> None:
    """Where the default conditions, which a user may not know of, make a cell far too stiff."""
    remedy = 'Set boundary = "periodic", or "linear" to keep these conditions.'
    if len(laws) > 1 and extent.min() < _THIN * extent.max():
        warn(
            "this cell is a thin slice, and linear conditions hold both of its large faces, so "
            f"it may be far too stiff in shear. {remedy}"
        )
    elif not all(is_elastic(law) for law in laws) and cuts_inclusions():
        warn(
            "the cell's faces cut elastic inclusions, and linear conditions strain them along "
            f"with the faces, so the cell may be far too strong once it yields. {remedy}"
        )


def faces_cut_inclusions(
    basis: Basis, frame: Frame, laws: Sequence[Material], phase_of: Indices
) -> bool:
    """Of a listed mesh; see `is_any_cut`."""
    in_elastic_phase = np.array([is_elastic(law) for law in laws])[phase_of]
    elastic = [block.nodes[in_elastic_phase[block.elements]] for block in basis.blocks]
    piece = connected_nodes(elastic, len(basis.mesh.points))
    regions = np.unique(piece[np.concatenate(elastic, axis=None)])
    at_voids = np.setdiff1d(
        connectivity_of(basis.mesh).outline.nodes, np.flatnonzero(frame.faces.any(axis=(0, 1)))
    )
    # [axis, low or high, region]
    reaches = np.array([[np.isin(regions, piece[face]) for face in pair] for pair in frame.faces])
    return is_any_cut(reaches, np.isin(regions, piece[at_voids]))


def is_any_cut(reaches: Mask, ends_at_void: Mask) -> bool:
    """From the faces [axis, low or high, region] that connected elastic regions reach.

    A layer, which spans all axes but one or ends at a void, is no inclusion. Nor do a long
    fibre's two ends count as cuts.
    """
    spans = reaches.all(axis=1)
    is_layer = (spans.sum(axis=0) >= len(spans) - 1) | ends_at_void
    return bool((reaches.any(axis=1) & ~spans)[:, ~is_layer].any())
