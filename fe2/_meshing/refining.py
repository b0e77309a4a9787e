"""The nodes that a mesh gains at second order, and which node sets they join."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fe2._meshing.elements import ELEMENTS, element_of
from fe2._meshing.topology import Sides, corner_keys
from fe2._runtime.arrays import Floats, Indices, Mask


class Nodes(NamedTuple):
    points: Floats
    blocks: list[Indices]
    sets: dict[str, Indices]


def with_middles(
    points: Floats, blocks: Sequence[Indices], sets: Mapping[str, Indices], outline: Sides
) -> Nodes:
    """A node in the middle of every edge."""
    edges = []
    for block in blocks:
        parents = ELEMENTS[element_of(points.shape[1], block).shape, 2].parents
        edges.append(block[:, [pair for pair in parents if len(pair) == 2]])
    listed = np.concatenate([own.reshape(-1, 2) for own in edges])
    keys, first, middle = np.unique(corner_keys(listed), return_index=True, return_inverse=True)
    ends = listed[first]
    split = np.split(middle, np.cumsum([own[..., 0].size for own in edges])[:-1])
    middles = [own.reshape(len(block), -1) for own, block in zip(split, blocks, strict=True)]

    def spanned(nodes: Indices) -> Mask:
        """The edges between the set's nodes, but for short cuts between its parts of the outline,
        such as the diagonal in the corner of two walls."""
        walls = outline.within(nodes)
        across = np.isin(ends, walls.corners).all(axis=1)
        across &= ~np.isin(keys, corner_keys(walls.edges()))
        exposed = np.zeros(len(keys), bool)
        for block, own in zip(blocks, middles, strict=True):
            exposed[own[~np.isin(block, nodes).all(axis=1)]] = True
        return np.isin(ends, nodes).all(axis=1) & ~(across & exposed)

    count = len(points)
    return Nodes(
        np.vstack([points, points[ends].mean(axis=1)]),
        [np.hstack([block, count + own]) for block, own in zip(blocks, middles, strict=True)],
        {name: np.append(s, count + np.flatnonzero(spanned(s))) for name, s in sets.items()},
    )


def with_centres(points: Floats, blocks: Sequence[Indices], sets: Mapping[str, Indices]) -> Nodes:
    """Eight nodes become nine, and twenty become 27, with the shapes unchanged."""
    grown = Nodes(points, list(blocks), dict(sets))
    dimension = points.shape[1]
    short = [i for i, b in enumerate(blocks) if b.shape[1] < len(element_of(dimension, b).nodes)]
    if not short:
        return grown
    block = np.concatenate([blocks[i] for i in short])
    element, given = element_of(dimension, block), block.shape[1]
    for size in (4, 8)[: dimension - 1]:
        groups = [set(group) for group in element.parents if len(group) == size]
        around = [[n for n in range(given) if set(element.parents[n]) <= g] for g in groups]
        rings = block[:, around].reshape(-1, len(around[0]))
        number = np.arange(len(rings))
        if len(groups) > 1:  # neighbours share a face's centre
            _, first, number = np.unique(corner_keys(rings[:, :4]), True, True)
            rings = rings[first]
        centres = points[rings[:, size:]].sum(axis=1) / (size / 2)
        centres -= points[rings[:, :size]].sum(axis=1) / 4
        block = np.hstack([block, len(points) + number.reshape(len(block), -1)])
        for name, nodes in sets.items():
            inside = len(points) + np.flatnonzero(np.isin(rings, nodes).all(axis=1))
            grown.sets[name] = np.append(grown.sets[name], inside)
        points = np.vstack([points, centres])
    parts = np.split(block, np.cumsum([len(blocks[i]) for i in short])[:-1])
    for index, part in zip(short, parts, strict=True):
        grown.blocks[index] = part
    return grown._replace(points=points)
