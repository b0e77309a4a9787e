"""Elements in space: their Jacobians, gradients and sides. `block` is a connectivity array."""

from itertools import combinations

import numpy as np

from fe2._meshing.elements import element_of
from fe2._runtime.arrays import Floats, Indices, Mask

_CHUNK = 20_000  # elements at a time, where each needs many values


def _tangents(points: Floats, block: Indices, derivatives: Floats) -> Floats:
    """dx_i/dr_j as [j, i, elements, points]."""
    by_axis = np.ascontiguousarray(points.take(block, axis=0).transpose(2, 0, 1))
    local = by_axis - by_axis[..., :1]  # keeps the digits of a mesh far from the origin
    return np.array([local @ along.T for along in derivatives.transpose(1, 0, 2)])


def _normal(tangents: Floats) -> Floats:
    """To one tangent in the plane or two in space, as long as what they span."""
    if len(tangents) == 1:
        return np.array([tangents[0, 1], -tangents[0, 0]])
    return np.cross(tangents[0], tangents[1], axis=0)


def determinants(points: Floats, block: Indices, reference_points: Floats) -> Floats:
    """Of the Jacobians: [elements, points]."""
    derivatives = element_of(points.shape[1], block).derivatives(reference_points)
    chunks = np.split(block, range(_CHUNK, len(block), _CHUNK))
    tangents = (_tangents(points, chunk, derivatives) for chunk in chunks)
    return np.concatenate([(part[0] * _normal(part[1:])).sum(axis=0) for part in tangents])


def shape_gradients(points: Floats, block: Indices) -> Floats:
    """At the integration points: [elements, points, nodes, dimension]."""
    if len(block) > _CHUNK:
        return np.concatenate([shape_gradients(points, half) for half in np.array_split(block, 2)])
    element = element_of(points.shape[1], block)
    derivatives = element.derivatives(element.quadrature()[0])
    tangents = _tangents(points, block, derivatives)
    cofactors = np.array(
        [_normal(tangents[1:]), -_normal(tangents[:1])]
        if len(tangents) == 2
        else [_normal(tangents[others]) for others in ([1, 2], [2, 0], [0, 1])]
    )
    inverse = cofactors / (tangents[0] * cofactors[0]).sum(axis=0)
    return derivatives.transpose(0, 2, 1) @ inverse.transpose(2, 3, 0, 1)


def point_volumes(points: Floats, block: Indices) -> Floats:
    """What each integration point stands for: [elements, points]."""
    reference_points, weights = element_of(points.shape[1], block).quadrature()
    return determinants(points, block, reference_points) * weights


def right_side_out(points: Floats, block: Indices) -> Indices:
    """The block, with the elements of negative volume renumbered."""
    turned = point_volumes(points, block).sum(axis=1) < 0
    return np.where(turned[:, None], block[:, element_of(points.shape[1], block).reversed], block)


def inverted(points: Floats, block: Indices) -> Mask:
    """The Jacobian may touch zero on the outline, as in a quarter-point element, but not inside."""
    element = element_of(points.shape[1], block)
    inside = determinants(points, block, element.quadrature()[0])
    everywhere = determinants(points, block, element.lattice())
    extent = np.linalg.norm(np.ptp(points.take(block.T, axis=0), axis=0), axis=1)
    flat = inside.min(axis=1) <= 1e-12 * extent**element.dimension
    return flat | (everywhere.min(axis=1) < -1e-6 * inside.mean(axis=1))


def side_integrals(points: Floats, sides: Indices) -> tuple[Floats, Floats]:
    """Of each shape function over each side, which may be curved: plain [sides, nodes], and times
    the outward normal [sides, nodes, dimension]."""
    element = element_of(points.shape[1] - 1, sides)
    reference_points, weights = element.quadrature(7)
    normal = _normal(_tangents(points, sides, element.derivatives(reference_points)))
    values = weights[:, None] * element.values(reference_points)
    return np.linalg.norm(normal, axis=0) @ values, (normal @ values).transpose(1, 2, 0)


def normal_derivatives(points: Floats, sides: Indices) -> Floats:
    """Of the second of those by the nodes' places: [sides, nodal values, nodal values]."""
    dimension = points.shape[1]
    element = element_of(dimension - 1, sides)
    reference_points, weights = element.quadrature(7)
    slopes = element.derivatives(reference_points)
    tangents = _tangents(points, sides, slopes)
    values = weights[:, None] * element.values(reference_points)
    result = np.zeros((*sides.shape, dimension, sides.shape[1], dimension))
    # The normal is linear in each tangent.
    for along, axis in np.ndindex(tangents.shape[:2]):
        varied = tangents.copy()
        varied[along] = np.eye(dimension)[axis, :, None, None]
        products = values[:, :, None] * slopes[:, None, along]
        result[..., axis] += np.tensordot(_normal(varied), products, 1).transpose(1, 2, 0, 3)
    return result.reshape(len(sides), *[dimension * sides.shape[1]] * 2)


def rigid_motions(points: Floats, nodes: Indices | slice = slice(None)) -> Floats:
    """The translations, then the rotations, all of like size: [motions, nodes, dimension]."""
    arm = (points[nodes] - points.mean(axis=0)) / np.ptp(points, axis=0).max()
    axes = np.eye(points.shape[1])
    translations = [np.broadcast_to(along, arm.shape) for along in axes]
    rotations = [arm @ (np.outer(a, b) - np.outer(b, a)) for a, b in combinations(axes, 2)]
    return np.array(translations + rotations)


def untangled(points: Floats, block: Indices, images: Indices | None = None) -> Floats:
    """With the middle nodes of any inverted curved elements drawn towards straight edges.

    Nodes with the same number in `images` move together.
    """
    points = points.copy()
    straight = points.copy()
    images = np.arange(len(points)) if images is None else images
    for node, parents in enumerate(element_of(points.shape[1], block).parents):
        straight[block[:, node]] = points[block[:, parents]].mean(axis=1)
    block = right_side_out(straight, block)
    for _ in range(30):
        if not (bad := inverted(points, block)).any():
            break
        nodes = np.isin(images, images[block[bad]])
        # Short steps keep as much of the curve as they can.
        points[nodes] += 0.4 * (straight[nodes] - points[nodes])
    return points
