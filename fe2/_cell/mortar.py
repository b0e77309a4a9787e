"""Periodic conditions between two faces whose nodes do not match.

The finer face follows the other. Its values are the other's, projected on each of its sides and
averaged at the nodes (a dual mortar method), so that both faces have the same mean.
"""

import numpy as np
from scipy.sparse import csr_array

from fe2._meshing.checks import place
from fe2._meshing.elements import element_of
from fe2._meshing.geometry import determinants
from fe2._meshing.locating import Located, locate
from fe2._meshing.topology import Sides
from fe2._runtime.arrays import Floats, Indices, Mask
from fe2._runtime.errors import InputError

# By dimension: the degree of the quadrature, and the share of a face that may differ from its
# opposite. In 3D, two meshes of one curved outline never quite agree.
_DEGREE, _MOST_UNLIKE = {2: 21, 3: 8}, {2: 1e-3, 3: 0.02}


def _sampled(flat: Floats, sides: Sides) -> tuple[Floats, Floats, Floats]:
    """Shape functions [points, nodes], then weights and places [sides, points] on each side."""
    element = element_of(flat.shape[1], sides.nodes)
    reference, weights = element.quadrature(_DEGREE[flat.shape[1] + 1])
    if flat.shape[1] == 1:
        sizes = element.derivatives(reference)[:, 0] @ flat[sides.nodes][..., 0].T
    else:
        sizes = determinants(flat, sides.nodes, reference).T
    shapes = element.values(reference)
    return shapes, np.abs(sizes.T) * weights, shapes @ flat[sides.nodes]


def _require_alike(
    points: Floats, axis: int, sides: Sides, other: Sides, phase_of: Indices, names: tuple[str, str]
) -> Located:
    flat = np.delete(points, axis, axis=1)
    shapes, weights, places = _sampled(flat, sides)
    found = locate(flat, other.nodes, places.reshape(-1, flat.shape[1]))
    own_phase = np.repeat(phase_of[sides.element], weights.shape[1])
    void = found.outside > 1e-3
    unlike = (void | (own_phase != phase_of[other.element[found.element]])).reshape(weights.shape)
    if (weights * unlike).sum() > _MOST_UNLIKE[points.shape[1]] * weights.sum():
        side = int((weights * unlike).sum(axis=1).argmax())
        point = int(unlike[side].argmax())
        what = "a void" if void.reshape(weights.shape)[side, point] else "another phase"
        raise InputError(
            f"the mesh is not periodic: {place(shapes[point] @ points[sides.nodes[side]])} on the "
            f"{names[0]} side has no partner on the {names[1]} one, but {what}"
        )
    return found


def following(
    points: Floats,
    axis: int,
    faces: list[Sides],
    on_rim: Mask,
    phase_of: Indices,
    names: tuple[str, str],
) -> tuple[Indices, csr_array]:
    """The nodes that follow, and their rows of weights on all nodes.

    Nodes `on_rim`, which other faces share, take the opposite value where they are.
    """
    if len(faces[0].nodes) > len(faces[1].nodes):
        faces, names = faces[::-1], names[::-1]
    (leader, follower), flat = faces, np.delete(points, axis, axis=1)
    _require_alike(points, axis, leader, follower, phase_of, names)
    found = _require_alike(points, axis, follower, leader, phase_of, names[::-1])
    shapes, weights, _ = _sampled(flat, follower)
    weighted = shapes.T * weights[:, None]
    # A corner of a six-node triangle has no share of the area, but needs some say.
    share = np.maximum(weighted.sum(axis=2), 1e-4 * weights.sum(axis=1, keepdims=True))
    share /= np.bincount(follower.nodes.ravel(), share.ravel())[follower.nodes]
    projection = share[..., None] * np.linalg.solve(weighted @ shapes, weighted)
    samples, size = np.arange(weights.size).reshape(len(weights), 1, -1), len(points)
    rows, columns = (a.ravel() for a in np.broadcast_arrays(follower.nodes[..., None], samples))
    inner = csr_array((projection.ravel() * ~on_rim[rows], (rows, columns)), (size, weights.size))
    nodes = np.unique(follower.nodes)
    matrix = (inner @ _interpolation(found, leader, size))[nodes]
    at_nodes = locate(flat, leader.nodes, flat[nodes])
    at_nodes.shapes[~on_rim[nodes, None] | (np.abs(at_nodes.shapes) < 1e-4)] = 0
    matrix = csr_array(matrix + _interpolation(at_nodes, leader, size))
    matrix.eliminate_zeros()
    return nodes, csr_array(matrix / matrix.sum(axis=1)[:, None])


def _interpolation(found: Located, sides: Sides, nodes: int) -> csr_array:
    count, width = found.shapes.shape
    starts, columns = width * np.arange(count + 1), sides.nodes[found.element].ravel()
    return csr_array((found.shapes.ravel(), columns, starts), (count, nodes))
