"""A cell's geometry as a grid of voxels, whose nodes and elements are listed only if asked for."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fe2._meshing.elements import ELEMENTS, Element
from fe2._meshing.mesh import Extras, Mesh, extras_of
from fe2._meshing.pieces import spanning_networks
from fe2._runtime.arrays import Floats, Indices, Mask
from fe2._runtime.errors import InputError, warn
from fe2._runtime.limits import MOST_NODES

VOID = -1
type Labels = NDArray[np.int8]


@dataclass(frozen=True, eq=False)
class VoxelGrid:
    """Arrays are indexed [x, y] or [x, y, z]. Elements are the solid voxels, in that order."""

    labels: Labels  # each voxel's place in `names`, or VOID
    names: tuple[str, ...]  # of the regions, none of which is empty
    spacing: Floats  # a voxel's sides
    cell_data: dict[str, NDArray[Any]] = field(default_factory=dict)  # any components come last

    @property
    def solid(self) -> Mask:
        return self.labels != VOID

    @property
    def extent(self) -> Floats:
        return self.labels.shape * self.spacing

    @property
    def element(self) -> Element:
        return ELEMENTS["quadrilateral" if self.labels.ndim == 2 else "hexahedron", 1]

    def solid_nodes(self) -> Mask:
        """Which corners of the voxels belong to a solid one."""
        solid = self.solid
        used = np.zeros(np.add(solid.shape, 1), bool)
        for window in self.corner_windows():
            used[window] |= solid
        return used

    def corner_windows(self) -> list[tuple[slice, ...]]:
        """For each node of the element, the part of a nodal array that lines up with the voxels."""
        corners = self.element.nodes.astype(int)
        return [tuple(map(slice, corner, corner + self.labels.shape)) for corner in corners]


class VoxelMesh(Mesh):
    """A `Mesh` of one linear element a voxel. Its arrays are made when one is first read."""

    def __init__(self, grid: VoxelGrid, extras: Extras) -> None:
        self.grid = grid
        self._extras = extras

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or "points" in vars(self) or "grid" not in vars(self):
            raise AttributeError(name)
        vars(self).update(vars(_unstructured(self.grid, extras_of(self))))
        return getattr(self, name)

    @property
    def order(self) -> int:
        return 1

    @property
    def dimension(self) -> int:
        return len(extras_of(self).box)  # type: ignore[arg-type]


def grid_of(mesh: Mesh) -> VoxelGrid | None:
    """None if the mesh is not one of voxels, or if its user has changed its arrays since."""
    grid: VoxelGrid | None = vars(mesh).get("grid")
    if grid is None or "points" not in vars(mesh):
        return grid
    regions = _regions(grid)
    is_unchanged = (
        regions.keys() == mesh.regions.keys()
        and all(np.array_equal(members, mesh.regions[name]) for name, members in regions.items())
        and np.array_equal(mesh.points, np.argwhere(grid.solid_nodes()) * grid.spacing)
    )
    return grid if is_unchanged else None


def _regions(grid: VoxelGrid) -> dict[str, Indices]:
    labels = grid.labels[grid.solid]
    return {name: np.flatnonzero(labels == index) for index, name in enumerate(grid.names)}


def regions_of(mesh: Mesh) -> dict[str, Indices]:
    """`mesh.regions`, without listing a grid's nodes and elements."""
    grid = grid_of(mesh)
    return mesh.regions if grid is None else _regions(grid)


def cell_data_of(mesh: Mesh) -> dict[str, Floats]:
    """`mesh.cell_data`, without listing a grid's nodes and elements."""
    grid = grid_of(mesh)
    return mesh.cell_data if grid is None or "cell_data" in vars(mesh) else _cell_data(grid)


def _cell_data(grid: VoxelGrid) -> dict[str, Any]:
    return {name: values[grid.solid] for name, values in grid.cell_data.items()}


def voxel_mesh(
    labels: NDArray[np.integer],
    names: list[str],
    spacing: Floats,
    *,
    cell_data: dict[str, NDArray[Any]] | None = None,
    aliases: dict[str, str] | None = None,
    recipe: dict[str, Any] | None = None,
    reached: dict[str, Any] | None = None,
) -> Mesh:
    """The mesh of a `VoxelGrid`'s arrays, without its loose islands and its empty regions.

    `aliases` are other names of regions. `recipe` has the arguments of a built-in generator, and
    `reached` what it came to.
    """
    solid = labels != VOID
    faces = frozenset(
        (axis, side) for axis, side in np.ndindex(solid.ndim, 2) if solid.take(-side, axis).any()
    )
    labels = labels.astype(np.int8, order="C")
    if not solid.all():
        labels[~_without_islands(solid)] = VOID
    kept: list[str] = []
    for index, name in enumerate(names):
        if (members := labels == index).any():
            if index != len(kept):
                labels[members] = len(kept)
            kept.append(name)
    grid = VoxelGrid(labels, tuple(kept), np.asarray(spacing, float), cell_data or {})
    aliases = {alias: name for alias, name in (aliases or {}).items() if name in kept}
    extras = Extras(
        aliases={"regions": aliases},
        box=grid.extent,
        faces_with_solid=faces,
        recipe=recipe,
        reached=reached or {},
    )
    return VoxelMesh(grid, extras)


def _without_islands(solid: Mask) -> Mask:
    """The networks that span the cell, or else the largest.

    Pixels hold together by their sides, across the cell's faces too.
    """
    from scipy.ndimage import label

    piece, count = label(solid)  # the void is piece 0
    if not count:
        raise InputError("it is all void")
    on_faces = np.zeros((solid.ndim, 2, count + 1), bool)
    joins = []
    for axis in range(solid.ndim):
        pairs = np.column_stack([piece.take(end, axis).ravel() for end in (0, -1)])
        on_faces[axis, [0, 1], pairs] = pairs > 0
        joins.append(pairs[pairs.all(axis=1)])
    network, kept = spanning_networks(joins, on_faces)
    network = network[piece]
    if not kept.any():
        kept[np.bincount(network[solid]).argmax()] = True
    loose = solid & ~kept[network]
    if loose.any():
        warn(
            f"{len(np.unique(network[loose]))} loose islands of {loose.sum()} pixels in all, as at "
            f"{tuple(np.argwhere(loose)[0].tolist())}, do not span the cell and are left out"
        )
    return solid & ~loose


def _unstructured(grid: VoxelGrid, extras: Extras) -> Mesh:
    solid, used = grid.solid, grid.solid_nodes()
    if (count := np.count_nonzero(used)) > MOST_NODES:
        raise InputError(
            f"this needs the image as a mesh, and its {count:,} nodes are past the limit of "
            f'{MOST_NODES:,}. Use it as a cell with backend = "voxel", or `crop` or `bin` it.'
        )
    number = np.cumsum(used).reshape(used.shape) - 1
    return Mesh(
        np.argwhere(used) * grid.spacing,
        [np.column_stack([number[window][solid] for window in grid.corner_windows()])],
        regions=_regions(grid),
        cell_data=_cell_data(grid),
        _extras=extras,
    )
