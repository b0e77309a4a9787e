"""In which element a place is, and where in it."""

from typing import NamedTuple

import numpy as np

from fe2._meshing.elements import element_of
from fe2._runtime.arrays import Floats, Indices

_CANDIDATES, _ITERATIONS = 16, 6


class Located(NamedTuple):
    """For each place: the best element, its shape functions there, and how far outside it the
    place is, as a share of its size."""

    element: Indices
    shapes: Floats
    outside: Floats


def locate(points: Floats, block: Indices, places: Floats) -> Located:
    """The elements have as many dimensions as the `points` have coordinates."""
    from scipy.spatial import KDTree  # slow to load

    element, count = element_of(points.shape[1], block), min(_CANDIDATES, len(block))
    near = KDTree(points[block].mean(axis=1)).query(places, k=count)[1].reshape(-1)
    nodes, wanted = points[block[near]], np.repeat(places, count, axis=0)
    local = np.tile(element.nodes.mean(axis=0), (len(near), 1))
    for _ in range(_ITERATIONS):
        gap = wanted - np.einsum("pn,pni->pi", element.values(local), nodes)
        slopes = (element.derivatives(local) @ nodes).mT
        # Far from a curved element, its map may fold.
        slopes[np.linalg.det(slopes) == 0] = np.eye(element.dimension)
        local = (local + np.linalg.solve(slopes, gap[..., None])[..., 0]).clip(-1, 2)
    far = local.sum(axis=1) if element.corners == element.dimension + 1 else local.max(axis=1)
    gap = wanted - np.einsum("pn,pni->pi", element.values(local), nodes)
    missed = np.linalg.norm(gap, axis=1) / np.ptp(nodes, axis=1).max(axis=1)
    outside = np.maximum(far - 1, -local.min(axis=1)).clip(0) + missed
    best = outside.reshape(-1, count).argmin(axis=1) + count * np.arange(len(places))
    return Located(near[best], element.values(local[best]), outside[best])
