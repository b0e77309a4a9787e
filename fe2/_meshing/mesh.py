"""A checked plane mesh with named parts."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fe2._meshing.checks import anticlockwise, check_elements, place, side_keys
from fe2._meshing.elements import element_of, sides, strain_operator
from fe2._runtime.arrays import Floats, Indices, finite_array
from fe2._runtime.errors import InputError, suggest

MOST_NODES = 5_000_000


class Mesh:
    """Triangles (3 or 6 nodes) and quadrilaterals (4, 8 or 9), all of one order.

    `points` is [nodes, 2]. `elements` is a list of connectivity arrays in Gmsh's node order,
    counted from zero; elements are numbered through the list. `regions` maps names to elements,
    `edges` to pairs of corner nodes, and `node_sets` to nodes. Unused nodes are dropped, clockwise
    elements are turned, and eight-node quadrilaterals get a centre node.
    """

    def __init__(
        self,
        points: ArrayLike,
        elements: Sequence[ArrayLike],
        *,
        regions: Mapping[str, ArrayLike] | None = None,
        edges: Mapping[str, ArrayLike] | None = None,
        node_sets: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        coordinates = finite_array("the node coordinates", points, 2)
        given = len(coordinates)
        blocks = [_indices("an element", block, given) for block in elements]
        if not blocks or any(b.ndim != 2 or b.shape[1] not in (3, 4, 6, 8, 9) for b in blocks):
            raise InputError("elements must be a list of arrays with 3, 4, 6, 8 or 9 nodes a row")
        if len({block.shape[1] > 4 for block in blocks}) > 1:
            raise InputError("the mesh mixes elements of first and second order")
        coordinates, blocks = _with_centres(coordinates, blocks)
        used = np.zeros(len(coordinates), bool)
        for block in blocks:
            used[block] = True
        if used.sum() > MOST_NODES:
            raise InputError(f"{used.sum():,} nodes are past the limit of {MOST_NODES:,}")
        number = np.where(used, np.cumsum(used) - 1, -1)
        self.points: Floats = coordinates[used]
        self.elements = [anticlockwise(self.points, number[block]) for block in blocks]
        check_elements(self.points, self.elements)
        self._starts = np.cumsum([0, *map(len, blocks)])
        count = int(self._starts[-1])
        self.regions: dict[str, Indices] = {
            str(name): np.unique(_indices(f"region '{name}'", members, count))
            for name, members in (regions or {"all": np.arange(count)}).items()
        }
        self.edges: dict[str, Indices] = {}
        for name, pairs in (edges or {}).items():
            ends = number[_indices(f"edge '{name}'", pairs, given)].reshape(-1, 2)
            self.edges[str(name)] = ends[(ends >= 0).all(axis=1)]
        self.node_sets: dict[str, Indices] = {}
        for name, members in (node_sets or {}).items():
            nodes = number[_indices(f"node set '{name}'", members, given)]
            self.node_sets[str(name)] = np.unique(nodes[nodes >= 0])
        # Other names of the parts, such as the numbers of Gmsh's named groups.
        self._region_aliases: dict[str, str] = {}
        self._edge_aliases: dict[str, str] = {}
        self._hypothesis: str | None = None  # what the file's element types say
        self._recipe: dict[str, Any] | None = None

    @property
    def order(self) -> int:
        return element_of(self.elements[0]).order

    def second_order(self) -> "Mesh":
        """The same mesh with a node in the middle of every side."""
        if self.order == 2:
            return self
        keys = side_keys(self._sides, len(self.points))
        _, first, middle = np.unique(keys, return_index=True, return_inverse=True)
        ends = self._sides[first]
        middles = np.split(middle + len(self.points), np.cumsum([b.size for b in self.elements]))
        mesh = Mesh(
            np.vstack([self.points, self.points[ends].mean(axis=1)]),
            [
                np.hstack([b, m.reshape(b.shape)])
                for b, m in zip(self.elements, middles, strict=False)
            ],
            regions=self.regions,
            edges=self.edges,
            node_sets={
                name: np.append(
                    nodes, len(self.points) + np.flatnonzero(np.isin(ends, nodes).all(1))
                )
                for name, nodes in self.node_sets.items()
            },
        )
        mesh._region_aliases, mesh._edge_aliases = self._region_aliases, self._edge_aliases
        mesh._hypothesis = self._hypothesis
        return mesh

    @cached_property
    def _sides(self) -> Indices:
        return np.concatenate([sides(block) for block in self.elements])

    @cached_property
    def _outline(self) -> Indices:
        """The sides that only one element has."""
        keys = side_keys(self._sides, len(self.points))
        _, first, count = np.unique(keys, return_index=True, return_counts=True)
        return self._sides[first[count == 1]]

    @cached_property
    def _operators(self) -> list[tuple[Floats, Floats]]:
        return [strain_operator(self.points, block) for block in self.elements]

    @cached_property
    def _point_elements(self) -> Indices:
        """The element of each integration point. Points are numbered element by element."""
        each = [np.full(len(b), len(element_of(b).quadrature()[1])) for b in self.elements]
        return np.repeat(np.arange(self._starts[-1]), np.concatenate(each))

    @cached_property
    def _weights(self) -> Floats:
        return np.concatenate([strain_operator(self.points, b)[1].ravel() for b in self.elements])

    @cached_property
    def _positions(self) -> Floats:
        shapes = [element_of(b).values(element_of(b).quadrature()[0]) for b in self.elements]
        blocks = zip(shapes, self.elements, strict=True)
        return np.concatenate([(values @ self.points[b]).reshape(-1, 2) for values, b in blocks])

    def _boundary(self, name: str) -> tuple[Indices, Indices]:
        """The nodes and the sides of a named edge or node set."""
        known = _resolve(
            "edge or node set", name, [*self.edges, *self.node_sets], self._edge_aliases
        )
        if known not in self.edges:
            nodes = self.node_sets[known]
            return nodes, self._outline[np.isin(self._outline, nodes).all(axis=1)]
        keys = side_keys(self._sides, len(self.points))
        wanted = np.flatnonzero(np.isin(keys, side_keys(self.edges[known], len(self.points))))
        found = self._sides[wanted[np.unique(keys[wanted], return_index=True)[1]]]
        return np.unique(found), found

    def _assign(self, names: Iterable[str]) -> Indices:
        """For each element, which of the named regions it is in. That must be exactly one."""
        listed = list(names)
        choice = np.full(self._starts[-1], -1)
        for index, name in enumerate(listed):
            members = self.regions[_resolve("region", name, self.regions, self._region_aliases)]
            if (taken := choice[members].max(initial=-1)) >= 0:
                raise InputError(
                    f"regions '{listed[taken]}' and '{name}' overlap: one material each"
                )
            choice[members] = index
        if (choice < 0).any():
            bare = [name for name, members in self.regions.items() if (choice[members] < 0).all()]
            if bare:
                raise InputError(f"region {', '.join(map(repr, bare[:10]))} has no material")
            centres = np.concatenate([self.points[block].mean(axis=1) for block in self.elements])
            raise InputError(f"the element at {place(centres[choice < 0][0])} has no material")
        return choice

    def _fingerprint(self) -> str:
        """The same for the same elements, wherever the mesh lies."""
        shifted = self.points - self.points.min(axis=0)
        digest = hashlib.sha256(np.round(shifted / shifted.max() * 2**24).astype("<i8").tobytes())
        for block in self.elements:
            digest.update(block.astype("<i8").tobytes())
        return digest.hexdigest()[:16]


def _resolve(kind: str, name: str, known: Iterable[str], aliases: Mapping[str, str]) -> str:
    options = {**aliases, **{option: option for option in known}}
    if name in options:
        return options[name]
    # Abaqus ignores letter case, and its input files often change it.
    alike = {target for option, target in options.items() if option.lower() == name.lower()}
    if len(alike) != 1:
        raise InputError(f"the mesh has no {kind} '{name}'. {suggest(name, known)}")
    return alike.pop()


def _indices(what: str, values: ArrayLike, count: int) -> Indices:
    array = np.asarray(values)
    if array.size and (array.dtype.kind not in "iu" or array.min() < 0 or array.max() >= count):
        raise InputError(f"{what} refers to a node or an element that does not exist")
    return array.astype(np.int64)


def _with_centres(points: Floats, blocks: list[Indices]) -> tuple[Floats, list[Indices]]:
    """Eight nodes become nine, with the shape unchanged."""
    result = []
    for block in blocks:
        if block.shape[1] == 8:
            centres = points[block[:, 4:]].sum(axis=1) / 2 - points[block[:, :4]].sum(axis=1) / 4
            block = np.column_stack([block, len(points) + np.arange(len(block))])
            points = np.vstack([points, centres])
        result.append(block)
    return points, result
