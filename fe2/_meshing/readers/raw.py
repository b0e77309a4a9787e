"""What the readers share: a mesh as a file has it, and its way to a checked one."""

from collections import defaultdict
from collections.abc import Container, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fe2._meshing.checks import FACES, on_box_faces
from fe2._meshing.elements import ELEMENTS, element_of
from fe2._meshing.mesh import Extras, Mesh, connectivity_of
from fe2._meshing.topology import corner_keys
from fe2._runtime.arrays import Array, Floats, Indices
from fe2._runtime.errors import InputError, warn

SUPPORTED = "use triangles, quadrilaterals, tetrahedra or bricks, of order 1 or 2"
_ROUNDING = 1e-6  # of coordinates in single precision, as a fraction of the mesh's size
# Where Abaqus, VTK and XDMF put the nodes of second order, if not where Gmsh does.
# Each word lists the corners that a node lies between.
_BRICK_EDGES = "01 12 23 30 45 56 67 74 04 15 26 37"
_VTK_MIDDLES = {
    10: ("tetrahedron", "01 12 20 03 13 23"),
    20: ("hexahedron", _BRICK_EDGES),
    27: ("hexahedron", f"{_BRICK_EDGES} 0347 1256 0145 2367 0123 4567 01234567"),
}

type Parts = dict[str, list[Indices]]
"""Named sets of cells or nodes, each in the pieces in which it was read."""


class CellArray(NamedTuple):
    """An array of cell data: the cells that have it, and their values [cells, components]."""

    cells: Indices
    values: Array


def from_abaqus_order(nodes: Indices) -> Indices:
    """It is VTK's, but for a brick's centre and faces."""
    faces = [26, 24, 23, 25, 21, 22, 20]
    return from_vtk_order(nodes[:, [*range(20), *faces]] if nodes.shape[1] == 27 else nodes)


def from_vtk_order(nodes: Indices) -> Indices:
    """Rows of nodes in Gmsh's order, which is fe2's."""
    if nodes.shape[1] not in _VTK_MIDDLES:
        return nodes
    shape, middles = _VTK_MIDDLES[nodes.shape[1]]
    element = ELEMENTS[shape, 2]
    return nodes[:, np.argsort([*range(element.corners), *element.nodes_between(middles)])]


def to_vtk_order(nodes: Indices) -> Indices:
    return nodes[:, np.argsort(from_vtk_order(np.arange(nodes.shape[1])[None])[0])]


def _no_parts() -> Parts:
    return defaultdict(list)


@dataclass
class RawMesh:
    """Nodes are counted from zero, and the cells of each dimension through their blocks.

    The cells of the highest dimension are the elements. Lower ones only name edges and node sets.
    `cells`, their named `groups`, and the groups' other names in `aliases` go by dimension.
    """

    points: Floats
    cells: dict[int, list[Indices]] = field(default_factory=lambda: defaultdict(list))
    groups: dict[int, Parts] = field(default_factory=lambda: defaultdict(_no_parts))
    aliases: dict[int, dict[str, str]] = field(default_factory=lambda: defaultdict(dict))
    edges: Parts = field(default_factory=_no_parts)  # further ones, by their corners
    node_sets: Parts = field(default_factory=_no_parts)
    cell_data: dict[str, CellArray] = field(default_factory=dict)  # of the highest dimension
    # The file's own numbers of the `cells`, if its data refer to them.
    cell_tags: dict[int, list[Indices]] = field(default_factory=lambda: defaultdict(list))
    repeats: bool = False  # whether the format may list one element several times
    box_edges: bool = False  # whether the bounding box names edges even beside other names
    hypothesis: str | None = None
    thickness: Floats | None = None
    ties: Indices | None = None

    def add(self, dimension: int, nodes: Indices) -> Indices:
        """Cells in Gmsh's node order. Returns their numbers."""
        if nodes.size and (nodes.min() < 0 or nodes.max() >= len(self.points)):
            raise InputError("an element refers to a node that does not exist")
        start = sum(map(len, self.cells[dimension]))
        self.cells[dimension] += [np.asarray(nodes, np.int64)] if len(nodes) else []
        return np.arange(start, start + len(nodes))

    @property
    def dimension(self) -> int:
        return max((dimension for dimension, blocks in self.cells.items() if blocks), default=0)

    def finish(self) -> Mesh:
        dimension = self.dimension
        if dimension < 2:
            raise InputError(
                "there are no surface or volume elements. If Gmsh saved only the edges, put the "
                "surfaces or volumes in a physical group too."
            )
        blocks, element_of_cell = self._one_block_per_shape()
        _check_coordinates(self.points[np.unique(np.concatenate(blocks, axis=None))], dimension)
        groups = _joined(self.groups[dimension])
        regions = {name: element_of_cell[cells] for name, cells in groups.items()}
        edges, node_sets = self._edges_and_node_sets()
        thickness = None
        if self.thickness is not None:
            thickness = np.empty(element_of_cell.max() + 1)
            thickness[element_of_cell] = self.thickness
        aliases = {
            "regions": self._aliases_of(regions, [dimension]),
            "edges": self._aliases_of(edges, [dimension - 1]),
            "node_sets": self._aliases_of(node_sets, range(dimension - 1)),
        }
        if not regions:
            aliases["regions"]["0"] = "all"  # Gmsh's number for no group
        mesh = Mesh(
            np.nan_to_num(self.points[:, :dimension]),
            blocks,
            regions=regions,
            edges=edges,
            node_sets=node_sets,
            cell_data={
                name: _by_element(array, element_of_cell)
                for name, array in self.cell_data.items()
                if array.values.dtype != object  # text only names regions
            },
            _extras=Extras(
                aliases=aliases, hypothesis=self.hypothesis, thickness=thickness, ties=self.ties
            ),
        )
        if self.box_edges or not (edges or node_sets):
            box = {name: sides for name, sides in _box_edges(mesh).items() if name not in node_sets}
            mesh.edges = box | mesh.edges
        return mesh

    def _aliases_of(self, parts: Container[str], dimensions: Iterable[int]) -> dict[str, str]:
        aliases = {alias: name for d in dimensions for alias, name in self.aliases[d].items()}
        return {alias: name for alias, name in aliases.items() if name in parts}

    def _edges_and_node_sets(self) -> tuple[dict[str, Indices], dict[str, Indices]]:
        """Groups that are one dimension below the elements are edges, and lower ones node sets."""
        for dimension in range(self.dimension):
            blocks = self.cells[dimension]
            starts = np.cumsum([0, *map(len, blocks)])
            for name, members in _joined(self.groups[dimension]).items():
                block_of_member = np.searchsorted(starts, members, "right") - 1
                for index in np.unique(block_of_member):
                    nodes = blocks[index][members[block_of_member == index] - starts[index]]
                    if dimension == self.dimension - 1:
                        self.edges[name].append(nodes[:, : element_of(dimension, nodes).corners])
                    else:
                        self.node_sets[name].append(self._with_middle_nodes(nodes))
        if len({element_of(3, block).shape for block in self.cells[3]}) > 1:
            raise InputError("the mesh mixes tetrahedra and bricks, whose faces cannot match")
        for name, pieces in self.edges.items():
            if len({piece.shape[1] for piece in pieces}) > 1:
                raise InputError(f"'{name}' mixes triangular and quadrilateral faces")
        return _joined(self.edges), _joined(self.node_sets)

    def _with_middle_nodes(self, cells: Indices) -> Indices:
        """The nodes of points or lines. A line of two nodes may lie on an edge that has three."""
        if cells.shape[1] != 2:
            return cells.ravel()
        nodes = [cells.ravel()]
        for block in self.cells[self.dimension]:
            touching = block[np.isin(block, cells).any(axis=1)]
            for node, ends in enumerate(element_of(self.dimension, block).parents):
                if len(ends) == 2:
                    on_line = np.isin(corner_keys(touching[:, ends]), corner_keys(cells))
                    nodes.append(touching[on_line, node])
        return np.concatenate(nodes)

    def _one_block_per_shape(self) -> tuple[list[Indices], Indices]:
        """The elements, each once and in the file's order; and which of them each cell is."""
        by_node_count: dict[int, list[tuple[Indices, Indices]]] = defaultdict(list)
        cell_count = 0
        for block in self.cells[self.dimension]:
            for rows, nodes in _split_off_triangles(self.dimension, block):
                by_node_count[nodes.shape[1]].append((cell_count + rows, nodes))
            cell_count += len(block)
        element_of_cell = np.empty(cell_count, np.int64)
        blocks: list[Indices] = []
        for node_count in sorted(by_node_count):
            cells, block = map(np.concatenate, zip(*by_node_count[node_count], strict=True))
            block = block[np.argsort(cells)]
            _, first, copy_of = np.unique(
                np.sort(block), return_index=True, return_inverse=True, axis=0
            )
            place_in_block = np.argsort(np.argsort(first))[copy_of.ravel()]
            element_of_cell[np.sort(cells)] = sum(map(len, blocks)) + place_in_block
            blocks.append(block[np.sort(first)])
        if not self.repeats and (repeated := cell_count - sum(map(len, blocks))):
            warn(f"{repeated} elements repeat others; each is counted once")
        return blocks, element_of_cell


def _joined(parts: Parts) -> dict[str, Indices]:
    """Each in one array, and without the empty ones."""
    return {name: np.concatenate(pieces) for name, pieces in parts.items() if any(map(len, pieces))}


def _by_element(array: CellArray, element_of_cell: Indices) -> Floats:
    """NaN where there is no value. An element that is listed again keeps its first one."""
    values = np.full((element_of_cell.max() + 1, array.values.shape[1]), np.nan)
    rows = np.flatnonzero(~np.isnan(array.values).all(axis=1))
    elements, first = np.unique(element_of_cell[array.cells[rows]], return_index=True)
    values[elements] = array.values[rows[first]]
    return values


def _check_coordinates(points: Floats, dimension: int) -> None:
    if not np.abs(points).max() < 1e100:
        raise InputError("the node coordinates have NaN or infinity, or are too large")
    extent = np.ptp(points, axis=0)
    if len(extent) > dimension and extent[2] > _ROUNDING * extent.max():
        raise InputError(
            f"this is a shell, or the surface of a 3D body (z varies by {extent[2]:g}). Give "
            "a plane mesh along x and y, or volume elements."
        )


def _split_off_triangles(dimension: int, block: Indices) -> list[tuple[Indices, Indices]]:
    """Rows and their nodes. A quadrilateral with a side of no length stands for a triangle."""
    element = element_of(dimension, block)
    rows = np.arange(len(block))
    corners = block[:, : element.corners]
    if element.shape == "hexahedron" and not np.diff(np.sort(corners)).all():
        raise InputError(f"some bricks are collapsed to wedges or pyramids; {SUPPORTED}")
    if element.shape != "quadrilateral":
        return [(rows, block)]
    has_length = corners != np.roll(corners, -1, axis=1)
    collapsed = has_length.sum(axis=1) == 3
    kept = np.tile(has_length[collapsed], element.order)  # a side's first corner, and its middle
    triangles = block[collapsed, : 4 * element.order][kept].reshape(-1, 3 * element.order)
    parts = [(rows[~collapsed], block[~collapsed]), (rows[collapsed], triangles)]
    return [(rows, nodes) for rows, nodes in parts if len(rows)]


def _box_edges(mesh: Mesh) -> dict[str, Indices]:
    """`left`, `right` and so on: something to hold and to load, for files that name nothing."""
    corners = connectivity_of(mesh).outline.corners
    return {
        name: corners[chosen]
        for names, faces in zip(FACES, on_box_faces(mesh.points, _ROUNDING), strict=False)
        for name, on_face in zip(names, faces, strict=True)
        if (chosen := on_face[corners].all(axis=1)).any()
    }
