"""A cell's mesh with every element cut into four, or into eight in 3D. Its shape stays as it is."""

from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np

from fe2._meshing.elements import ELEMENTS, element_of
from fe2._meshing.geometry import inverted, untangled
from fe2._meshing.mesh import Extras, Mesh, connectivity_of, extras_of
from fe2._meshing.second_order import with_centres, with_middles
from fe2._meshing.voxels import VoxelGrid, VoxelMesh, grid_of
from fe2._runtime.arrays import Floats, Indices

# A child's corners, each as the parent's corners that it lies between.
_TRIANGLES = ["0 01 02", "01 1 12", "02 12 2", "01 12 02"]
_CORNER_TETRAHEDRA = ["0 01 02 03", "01 1 12 13", "02 12 2 23", "03 13 23 3"]
# Those leave an octahedron. These are its three diagonals, each with the ring around it.
_DIAGONALS = {"01 23": "02 03 13 12", "02 13": "01 12 23 03", "03 12": "01 02 23 13"}


def subdivided(mesh: Mesh) -> tuple[Mesh, Indices]:
    """The finer mesh, with its regions and cell data, and each element's parent."""
    extras = extras_of(mesh)
    if (grid := grid_of(mesh)) is not None:
        return _subdivided_voxels(grid, extras)
    points, parents = mesh.points, mesh.elements
    if mesh.order == 1:
        points, parents, _ = with_centres(*with_middles(points, parents, {}, {}))
    patterns = [_patterns_of(points, block) for block in parents]
    children = [
        np.take_along_axis(block[:, None], pattern, axis=2).reshape(-1, pattern.shape[2])
        for block, pattern in zip(parents, patterns, strict=True)
    ]
    if mesh.order == 2:
        points, children = _curved_like_parents(points, parents, patterns, children)
    brood = 2**mesh.dimension
    parent = np.repeat(np.arange(connectivity_of(mesh).starts[-1]), brood)
    regions = {
        name: (brood * members[:, None] + np.arange(brood)).ravel()
        for name, members in mesh.regions.items()
    }
    if extras.thickness is not None:
        extras = replace(extras, thickness=extras.thickness[parent])
    cell_data = {name: values[parent] for name, values in mesh.cell_data.items()}
    return Mesh(points, children, regions=regions, cell_data=cell_data, _extras=extras), parent


def _subdivided_voxels(grid: VoxelGrid, extras: Extras) -> tuple[Mesh, Indices]:
    doubled = np.ix_(*(np.arange(2 * count) // 2 for count in grid.labels.shape))
    cell_data = {name: values[doubled] for name, values in grid.cell_data.items()}
    labels = np.ascontiguousarray(grid.labels[doubled])
    finer = VoxelGrid(labels, grid.names, grid.spacing / 2, cell_data)
    number = np.cumsum(grid.solid, dtype=np.int32).reshape(grid.labels.shape) - 1
    return VoxelMesh(finer, extras), number[doubled][finer.solid]


def _patterns_of(points: Floats, block: Indices) -> Indices:
    """[elements, children, corners], as nodes of these second-order elements."""
    element = element_of(points.shape[1], block)
    choice = np.zeros(len(block), np.int64)
    if element.shape == "tetrahedron":  # the shortest diagonal gives the best shapes
        ends = points[block[:, [element.nodes_between(pair) for pair in _DIAGONALS]]]
        lengths = np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2)
        choice = (lengths / lengths.max(axis=1, keepdims=True)).round(6).argmin(axis=1)
    return _patterns(element.shape)[choice]


@cache
def _patterns(shape: str) -> Indices:
    """[ways to cut it, children, corners]"""
    element = ELEMENTS[shape, 2]
    if not element.is_simplex:
        corners = element.nodes[: element.corners]
        shifts = product((0, 1), repeat=element.dimension)
        return np.array([[element.nodes_at((corners + shift) / 2) for shift in shifts]])
    ways = [_TRIANGLES]
    if shape == "tetrahedron":
        ways = [_CORNER_TETRAHEDRA + _around(*each) for each in _DIAGONALS.items()]
    return np.array([[element.nodes_between(child) for child in way] for way in ways])


def _around(diagonal: str, ring: str) -> list[str]:
    nodes = ring.split()
    return [f"{diagonal} {nodes[i - 1]} {nodes[i]}" for i in range(len(nodes))]


def _curved_like_parents(
    points: Floats, parents: list[Indices], patterns: list[Indices], children: list[Indices]
) -> tuple[Floats, list[Indices]]:
    """Second-order children, whose new nodes are placed by their parent's shape functions."""
    grown, children, _ = with_centres(*with_middles(points, children, {}, {}))
    for block, pattern, nodes in zip(parents, patterns, children, strict=True):
        element = element_of(points.shape[1], block)
        linear = ELEMENTS[element.shape, 1].values(element.nodes)
        by_parent = nodes.reshape(len(block), -1)
        for way in _patterns(element.shape):
            alike = (pattern == way).all(axis=(1, 2))
            places = (linear @ element.nodes[way]).reshape(-1, element.dimension)
            grown[by_parent[alike]] = element.values(places) @ points[block[alike]]
    # A parent may be inverted in a spot too small for its own check, which its children's finds.
    for nodes in children:
        if inverted(grown, nodes).any():
            in_box = np.round((grown - grown.min(axis=0)) / np.ptp(grown, axis=0), 7) % 1
            images = np.unique(in_box, return_inverse=True, axis=0)[1].ravel()
            grown = untangled(grown, nodes, images)
    return grown, children
