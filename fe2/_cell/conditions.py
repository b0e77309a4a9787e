"""A cell's boundary conditions, as a map from nodes to the unknowns of the fluctuation."""

import warnings
from typing import NamedTuple

import numpy as np

from fe2._meshing.checks import components, place
from fe2._meshing.mesh import Mesh
from fe2._runtime.arrays import Floats, Indices, Mask
from fe2._runtime.errors import AccuracyWarning, InputError

BOUNDARIES = ("linear", "periodic")
_FACES = (("left", "right"), ("bottom", "top"))
_TOLERANCE = 1e-5  # of the cell's size: files often hold six or seven digits


class Frame(NamedTuple):
    """The cell's rectangle, and the nodes on its faces as [axis, low or high, node]."""

    origin: Floats
    extent: Floats
    faces: Mask


def find_frame(mesh: Mesh) -> Frame:
    """Voids may reach the faces, but the outline must be the rectangle's apart from them."""
    low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
    near = np.abs(mesh.points - np.array([low, high])[:, None]) <= _TOLERANCE * (high - low)
    faces = near.transpose(2, 0, 1)
    ends = mesh._outline[:, :2]
    for axis, names in enumerate(_FACES):
        spans = [mesh.points[ends[face[ends].all(axis=1)], 1 - axis] for face in faces[axis]]
        lengths = [float(np.ptp(span, axis=1).sum()) for span in spans]
        # A void that crosses a face of a true cell comes back in through the opposite one.
        if min(lengths) > 0.98 * max(lengths):
            continue
        side = int(np.argmin(lengths))
        filled = (
            f"it fills {lengths[side]:.4g} of the {names[side]} side of its bounding box, which is "
            f"{(high - low)[1 - axis]:.4g} long, and {lengths[1 - side]:.4g} of the "
            f"{names[1 - side]} side"
        )
        has_corners = (faces[0][:, None] & faces[1]).any(axis=2).all()
        if not has_corners or min(lengths) < 0.5 * max(lengths):
            raise InputError(f"the cell is not a rectangle along x and y: {filled}")
        text = f"the cell is taken as a rectangle with voids at its faces: {filled}"
        warnings.warn(text, AccuracyWarning, stacklevel=3)
    return Frame(low, high - low, faces)


def periodic_pairs(mesh: Mesh, frame: Frame) -> Indices:
    """Rows of a node and its image on the opposite face."""
    pairs = []
    for axis, names in enumerate(_FACES):
        along = mesh.points[:, 1 - axis]
        nodes = [np.flatnonzero(face)[np.argsort(along[face])] for face in frame.faces[axis]]
        count = min(map(len, nodes))
        gaps = along[nodes[0][:count]] - along[nodes[1][:count]]
        apart = np.flatnonzero(np.abs(gaps) > _TOLERANCE * frame.extent[1 - axis])
        if len(apart) or len(nodes[0]) != len(nodes[1]):
            index = apart[0] if len(apart) else count
            side = int(gaps[index] > 0 if len(apart) else len(nodes[1]) > count)
            raise InputError(
                f"the mesh is not periodic: the node at {place(mesh.points[nodes[side][index]])} "
                f"on the {names[side]} edge has no partner on the {names[1 - side]} edge"
            )
        pairs.append(np.column_stack(nodes))
    return np.concatenate(pairs)


def number_nodes(mesh: Mesh, frame: Frame, boundary: str) -> Indices:
    """Each node's number among the free ones, or -1. Periodic images share a number."""
    if boundary == "linear":
        free = ~frame.faces.any(axis=(0, 1))
        return np.where(free, np.cumsum(free) - 1, -1)
    # Linking pairs joins the four corners too. Holding one node stops rigid translation.
    first, second = periodic_pairs(mesh, frame).T
    label = components(first, second, len(mesh.points)).astype(np.int64)
    held = label[first[0]]
    return np.where(label == held, -1, label - (label > held))
