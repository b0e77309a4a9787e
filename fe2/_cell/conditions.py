"""A cell's boundary conditions, as a map from nodes to the unknowns of the fluctuation."""

from typing import NamedTuple

import numpy as np

from fe2._meshing.checks import FACE_TOLERANCE, FACES, on_box_faces, place
from fe2._meshing.geometry import side_integrals
from fe2._meshing.mesh import Mesh
from fe2._meshing.topology import Sides, components
from fe2._runtime.arrays import Floats, Indices, Mask
from fe2._runtime.errors import InputError, warn

BOUNDARIES = ("linear", "periodic")


class Frame(NamedTuple):
    """The cell's box, and the nodes on its faces as [axis, low or high, node]."""

    origin: Floats
    extent: Floats
    faces: Mask


def _sides_on(mesh: Mesh, face: Mask) -> Sides:
    return mesh._outline.take(face[mesh._outline.corners].all(axis=1))


def find_frame(mesh: Mesh) -> Frame:
    """Voids may reach the faces, but the outline must be the box's apart from them."""
    faces, extent = on_box_faces(mesh.points), np.ptp(mesh.points, axis=0)
    shape = "a rectangle along x and y" if mesh.dimension == 2 else "a box along x, y and z"
    for axis, names in enumerate(FACES[: mesh.dimension]):
        sides = [_sides_on(mesh, face).nodes for face in faces[axis]]
        sizes = [float(side_integrals(mesh.points, nodes)[0].sum()) for nodes in sides]
        # A void that crosses a face of a true cell comes back in through the opposite one.
        if min(sizes) > 0.98 * max(sizes):
            continue
        side = int(np.argmin(sizes))
        filled = (
            f"it fills {sizes[side]:.4g} of the {names[side]} side of its bounding box, which "
            f"measures {extent.prod() / extent[axis]:.4g}, and {sizes[1 - side]:.4g} of the "
            f"{names[1 - side]} side"
        )
        corners = faces[:, 1, faces.any(axis=1).all(axis=0)]
        if np.unique(corners, axis=1).shape[1] < 2**mesh.dimension or min(sizes) < 0.5 * max(sizes):
            raise InputError(f"the cell is not {shape}: {filled}")
        warn(f"the cell is taken as {shape}, with voids at its faces: {filled}")
    return Frame(mesh.points.min(axis=0), extent, faces)


def periodic_pairs(mesh: Mesh, frame: Frame) -> Indices:
    """Rows of a node and its image on the opposite face."""
    from scipy.spatial import KDTree  # slow to load

    pairs = []
    for axis, names in enumerate(FACES[: mesh.dimension]):
        across = np.delete((mesh.points - frame.origin) / frame.extent, axis, axis=1)
        nodes = [np.flatnonzero(face) for face in frame.faces[axis]]
        nodes = [own[np.lexsort(across[own].T)] for own in nodes]
        # The two flanks of a crack have nodes at one place. Their sides tell them apart.
        flank = [_flanks(_sides_on(mesh, face), across) for face in frame.faces[axis]]
        for side in (0, 1):
            own, others = nodes[side], nodes[1 - side]
            distance, near = KDTree(across[others]).query(across[own], k=4, p=np.inf)
            for lone in own[distance[:, 0] > FACE_TOLERANCE][:1]:
                raise InputError(
                    f"the mesh is not periodic: the node at {place(mesh.points[lone])} on the "
                    f"{names[side]} {'edge' if mesh.dimension == 2 else 'face'} has no partner on "
                    f"the {names[1 - side]} one"
                )
            candidates = others[near.clip(max=len(others) - 1)]
            likeness = (flank[1 - side][candidates] * flank[side][own, None]).sum(axis=2)
            likeness[distance > 2 * distance[:, :1] + 1e-9] = -np.inf
            pairs.append(np.column_stack([own, candidates[range(len(own)), likeness.argmax(1)]]))
    return np.concatenate(pairs)


def _flanks(sides: Sides, across: Floats) -> Floats:
    """For each node, the direction in which its sides lie."""
    toward = np.zeros(across.shape)
    np.add.at(toward, sides.nodes, across[sides.corners].mean(1)[:, None] - across[sides.nodes])
    return toward / (np.linalg.norm(toward, axis=1, keepdims=True) + 1e-12)


def number_nodes(mesh: Mesh, frame: Frame, boundary: str) -> Indices:
    """Each node's number among the free ones, or -1. Periodic images share a number."""
    label: Indices = np.arange(len(mesh.points))
    held = frame.faces.any(axis=(0, 1))
    if boundary == "periodic":
        # Linking pairs joins the corners too. Holding one node stops rigid translation.
        pairs = periodic_pairs(mesh, frame)
        first, second = pairs[~np.isin(pairs, mesh._tied_nodes).any(axis=1)].T
        label = components(first, second, len(mesh.points))
        held = label == label[first[0]]
    held[mesh._tied_nodes] = True
    number = np.full(len(label), -1)
    number[~held] = np.unique(label[~held], return_inverse=True)[1]
    return number
