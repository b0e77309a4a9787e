"""What a mesh must satisfy before anything is solved on it."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from fe2._meshing.elements import determinants, element_of, sides
from fe2._runtime.arrays import Floats, Indices, Mask
from fe2._runtime.errors import InputError


def place(point: Floats) -> str:
    return f"({point[0]:.6g}, {point[1]:.6g})"


def anticlockwise(points: Floats, block: Indices) -> Indices:
    element = element_of(block)
    clockwise = determinants(points, block, element.quadrature()[0]).sum(axis=1) < 0
    return np.where(clockwise[:, None], block[:, element.reversed], block)


def inverted(points: Floats, block: Indices) -> Mask:
    """The Jacobian may touch zero on the outline, as in a quarter-point element, but not inside."""
    element = element_of(block)
    inside = determinants(points, block, element.quadrature()[0])
    everywhere = determinants(points, block, element.lattice())
    extent2 = (np.ptp(points[block], axis=1) ** 2).sum(axis=1)
    flat = inside.min(axis=1) <= 1e-12 * extent2
    return flat | (everywhere.min(axis=1) < -1e-6 * inside.mean(axis=1))


def side_keys(ends: Indices, node_count: int) -> Indices:
    """One number for a side, whichever way it runs."""
    first, second = ends[:, 0].astype(np.int64), ends[:, 1].astype(np.int64)
    return np.minimum(first, second) * node_count + np.maximum(first, second)


def components(first: Indices, second: Indices, count: int) -> Indices:
    """Labels of the groups that the pairs (first, second) link."""
    links = coo_array((np.ones(len(first)), (first, second)), shape=(count, count))
    return connected_components(links, directed=False)[1]


def check_elements(points: Floats, blocks: Sequence[Indices]) -> None:
    for block in blocks:
        if (bad := inverted(points, block)).any():
            raise InputError(
                f"the element at {place(points[block[bad][0]].mean(axis=0))} is inverted or has "
                f"no area ({bad.sum()} in all)"
            )
    outline = np.concatenate([sides(block) for block in blocks])
    counts = np.concatenate([np.full(len(block), element_of(block).corners) for block in blocks])
    owner = np.repeat(np.arange(len(counts)), counts)
    keys = side_keys(outline, len(points))
    order = np.lexsort((outline[:, 0], keys))
    outline, owner = outline[order], owner[order]
    shared = np.flatnonzero(np.diff(keys[order]) == 0)
    # Neighbours run along their common side in opposite directions, unless one is folded over.
    for folded in shared[outline[shared, 0] == outline[shared + 1, 0]]:
        where = place(points[outline[folded]].mean(axis=0))
        raise InputError(f"elements overlap at {where}: one is inverted, or is there twice")
    for split in shared[(outline[shared, 2:] != outline[shared + 1, 2:]).any(axis=1)]:
        raise InputError(
            f"neighbours do not share their middle node at {place(points[outline[split, 2]])}"
        )
    pieces = components(owner[shared], owner[shared + 1], len(counts))
    if pieces.max() > 0:
        smallest = np.bincount(pieces).argmin()
        where = place(points[outline[pieces[owner] == smallest]].mean(axis=(0, 1)))
        raise InputError(
            f"the mesh is in {pieces.max() + 1} pieces: a loose piece around {where} shares no "
            "side with the rest. If the pieces touch, merge their coincident nodes."
        )
