"""A cell's boundary conditions, as a map from nodes to the unknowns of the fluctuation."""

from typing import NamedTuple

import numpy as np
import scipy  # loads the slow `spatial` only on first use
from scipy.sparse import csr_array, diags_array

from fe2._cell.mortar import mortar_ties
from fe2._meshing.checks import FACE_TOLERANCE, FACES, on_box_faces
from fe2._meshing.geometry import side_integrals
from fe2._meshing.mesh import Mesh, connectivity_of, extras_of
from fe2._meshing.pieces import windings
from fe2._meshing.topology import Sides, components, connected_nodes
from fe2._runtime.arrays import Floats, Indices, Mask
from fe2._runtime.errors import InputError, warn

BOUNDARIES = ("linear", "periodic")
# Opposite faces whose solid areas are in a ratio above the first are alike, but for their meshes.
# Below the second, the mesh is taken to be no box at all.
_ALIKE_FACES, _UNLIKE_FACES = 0.98, 0.5


class Frame(NamedTuple):
    """The cell's box, and the nodes on its faces as [axis, low or high, node]."""

    origin: Floats
    extent: Floats
    faces: Mask


def _sides_on(mesh: Mesh, face: Mask) -> Sides:
    outline = connectivity_of(mesh).outline
    return outline.take(face[outline.corners].all(axis=1))


def find_frame(mesh: Mesh) -> Frame:
    """Voids may reach the faces, but the outline must be the box's apart from them."""
    if (box := extras_of(mesh).box) is not None:
        gaps = np.abs([mesh.points, mesh.points - box])
        frame = Frame(0 * box, box, (gaps <= 1e-9 * box).transpose(2, 0, 1))
        reaches_both_faces = frame.faces.any(axis=2).all(axis=1)  # for each axis
        if not reaches_both_faces.any():
            _require_solid_faces(mesh, frame)
        return frame
    faces, extent = on_box_faces(mesh.points), np.ptp(mesh.points, axis=0)
    shape = "a rectangle along x and y" if mesh.dimension == 2 else "a box along x, y and z"
    for axis, names in enumerate(FACES[: mesh.dimension]):
        sizes = [
            side_integrals(mesh.points, _sides_on(mesh, face).nodes)[0].sum()
            for face in faces[axis]
        ]
        # A void that crosses a face of a true cell comes back in through the opposite one.
        if min(sizes) > _ALIKE_FACES * max(sizes):
            continue
        side = int(np.argmin(sizes))
        filled = (
            f"it fills {sizes[side]:.4g} of the {names[side]} side of its bounding box, which "
            f"measures {extent.prod() / extent[axis]:.4g}, and {sizes[1 - side]:.4g} of the "
            f"{names[1 - side]} side"
        )
        corners = faces[:, 1, faces.any(axis=1).all(axis=0)]
        lacks_a_corner = np.unique(corners, axis=1).shape[1] < 2**mesh.dimension
        if lacks_a_corner or min(sizes) < _UNLIKE_FACES * max(sizes):
            raise InputError(f"the cell is not {shape}: {filled}")
        warn(f"the cell is taken as {shape}, with voids at its faces: {filled}")
    return Frame(mesh.points.min(axis=0), extent, faces)


def _require_solid_faces(mesh: Mesh, frame: Frame) -> None:
    if not (has_solid := frame.faces.any(axis=2)).all():
        raise void_face_error(mesh, has_solid, network_periods(mesh, frame))


def void_face_error(mesh: Mesh, has_solid: Mask, periods: list[Indices]) -> InputError:
    """`has_solid` is [axis, low or high], and `periods` are those of `network_periods`."""
    axis, side = np.argwhere(~has_solid)[0]
    state, remedy = "is all void", "crop it if that is a margin"
    if (axis, side) in extras_of(mesh).faces_with_solid:
        state += " after loose islands were left out"
    if any(map(len, periods)):
        remedy += ', or set boundary = "periodic" to load it along the other axes only'
    return InputError(
        f"the image's {FACES[axis][side]} side {state}, so no load passes along {'xyz'[axis]}; "
        f"{remedy}"
    )


def periodic_pairs(mesh: Mesh, frame: Frame, axis: int) -> Indices | None:
    """Rows of a node and its image on the opposite face; None if some node has none.

    In a picture, that is a node opposite a void, and it stays free.
    """
    if not frame.faces[axis].any(axis=1).all():
        return np.zeros((0, 2), np.int64)
    across = np.delete((mesh.points - frame.origin) / frame.extent, axis, axis=1)
    on_face = [np.flatnonzero(face)[np.lexsort(across[face].T)] for face in frame.faces[axis]]
    # The two flanks of a crack have nodes at one place. Their sides tell them apart.
    flank = [_flank_directions(_sides_on(mesh, face), across) for face in frame.faces[axis]]
    pairs = []
    for side in (0, 1):
        nodes, opposite = on_face[side], on_face[1 - side]
        distance, near = scipy.spatial.KDTree(across[opposite]).query(across[nodes], k=4, p=np.inf)
        matched = distance[:, 0] <= FACE_TOLERANCE
        if not matched.all() and extras_of(mesh).box is None:
            return None
        candidates = opposite[near.clip(max=len(opposite) - 1)]
        alignment = (flank[1 - side][candidates] * flank[side][nodes, None]).sum(axis=2)
        alignment[distance > 2 * distance[:, :1] + 1e-9] = -np.inf  # not at the same place
        images = candidates[range(len(nodes)), alignment.argmax(1)]
        pairs.append(np.column_stack([nodes, images])[matched])
    return np.concatenate(pairs)


def face_joins(mesh: Mesh, frame: Frame, axis: int) -> Indices:
    """Rows of a node on the low face and one on the high face: its image, or else the nearest."""
    if (pairs := periodic_pairs(mesh, frame, axis)) is not None:
        return pairs[frame.faces[axis, 0, pairs[:, 0]]]
    low, high = map(np.flatnonzero, frame.faces[axis])
    across = np.delete(mesh.points, axis, axis=1)
    return np.column_stack([low, high[scipy.spatial.KDTree(across[high]).query(across[low])[1]]])


def node_pieces(mesh: Mesh) -> Indices:
    """For each node, which of the mesh's separate pieces it is in."""
    ties = extras_of(mesh).ties
    return connected_nodes(
        mesh.elements if ties is None else [*mesh.elements, ties], len(mesh.points)
    )


def network_periods(mesh: Mesh, frame: Frame) -> list[Indices]:
    """For each connected network of the tiled cell, the shifts by whole cells that map it onto
    itself, as rows. An island has none."""
    piece = node_pieces(mesh)
    joins = [piece[face_joins(mesh, frame, axis)] for axis in range(mesh.dimension)]
    return windings(joins, piece.max() + 1)[1]


def _one_in_each_network(mesh: Mesh, first: Indices, second: Indices, nodes: Indices) -> Indices:
    """The earliest of `nodes` in each set of pieces that the pairs (first, second) join."""
    piece = node_pieces(mesh)
    network = components(piece[first], piece[second], piece.max() + 1)[piece]
    return nodes[np.unique(network[nodes], return_index=True)[1]]


def _flank_directions(sides: Sides, across: Floats) -> Floats:
    """For each node, the direction in which its sides lie."""
    toward = np.zeros(across.shape)
    np.add.at(toward, sides.nodes, across[sides.corners].mean(1)[:, None] - across[sides.nodes])
    return toward / (np.linalg.norm(toward, axis=1, keepdims=True) + 1e-12)


def number_nodes(
    mesh: Mesh, frame: Frame, periodic_axes: list[int], phase_of: Indices
) -> tuple[Indices, csr_array | None]:
    """Each node's number among the free ones, or -1, and any ties that give the others' values.

    Periodic images share a number, and the faces across other axes are held. If there are none,
    one node of each separate network is held, which stops its rigid translation.
    """
    label: Indices = np.arange(len(mesh.points))
    ties, hanging = connectivity_of(mesh).ties, connectivity_of(mesh).tied_nodes
    if len(periodic_axes) < mesh.dimension:
        _require_solid_faces(mesh, frame)
        held = np.delete(frame.faces, periodic_axes, axis=0).any(axis=(0, 1))
        for axis in periodic_axes:
            low, high = face_joins(mesh, frame, axis).T
            label[high] = label[low]
    elif (pairs := _pairs_on_all_faces(mesh, frame)) is None:
        held, ties = _mortar_constraints(mesh, frame, phase_of)
        slaves, masters = ties.nonzero()
        held[_one_in_each_network(mesh, slaves, masters, np.flatnonzero(~held))] = True
    else:
        # Linking pairs joins the corners too.
        first, second = pairs[~np.isin(pairs, hanging).any(axis=1)].T
        label = components(first, second, len(label))
        candidates = np.concatenate([first, np.delete(np.arange(len(label)), hanging)])
        held = np.isin(label, label[_one_in_each_network(mesh, first, second, candidates)])
    held[hanging] = True
    number = np.full(len(label), -1)
    number[~held] = np.unique(label[~held], return_inverse=True)[1]
    return number, ties


def _pairs_on_all_faces(mesh: Mesh, frame: Frame) -> Indices | None:
    by_axis = [periodic_pairs(mesh, frame, axis) for axis in range(mesh.dimension)]
    matching = [pairs for pairs in by_axis if pairs is not None]
    return np.concatenate(matching) if len(matching) == mesh.dimension else None


def _mortar_constraints(mesh: Mesh, frame: Frame, phase_of: Indices) -> tuple[Mask, csr_array]:
    """The slave nodes, and the matrix that gives all nodes' values from those of the rest."""
    count = len(mesh.points)
    on_box_edge = frame.faces.any(axis=1).sum(axis=0) > 1
    tied = np.isin(np.arange(count), connectivity_of(mesh).tied_nodes)
    hanging = connectivity_of(mesh).ties
    ties = csr_array((count, count)) if hanging is None else diags_array(1.0 * tied) @ hanging
    for axis, names in enumerate(FACES[: mesh.dimension]):
        faces = [_sides_on(mesh, face) for face in frame.faces[axis]]
        nodes, rows = mortar_ties(mesh.points, axis, faces, on_box_edge, phase_of, names)
        new = np.flatnonzero(~tied[nodes])
        ties = ties + csr_array((np.ones(len(new)), (nodes[new], new)), (count, len(nodes))) @ rows
        tied[nodes] = True
    ties = ties + diags_array(1.0 * ~tied)
    for _ in range(3):  # a master node may be another face's slave
        ties = ties @ ties
    return tied, csr_array(ties)
