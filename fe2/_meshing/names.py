"""A mesh's regions, edges and node sets, by the names that a user gives."""

from collections.abc import Iterable

import numpy as np

from fe2._meshing.checks import place
from fe2._meshing.mesh import Mesh, connectivity_of, extras_of
from fe2._meshing.topology import Sides, corner_keys
from fe2._meshing.voxels import VoxelGrid, grid_of
from fe2._runtime.arrays import Indices
from fe2._runtime.errors import InputError, suggest, warn

_SET_PREFIX = "nodes:"


def _resolve(mesh: Mesh, kind: str, name: str, known: Iterable[str] | None = None) -> str | None:
    """The key of `mesh.regions`, `edges` or `node_sets` that a name or an alias stands for."""
    known = getattr(mesh, kind) if known is None else known
    keys = extras_of(mesh).aliases.get(kind, {}) | {key: key for key in known}
    if name in keys:
        return keys[name]
    # Abaqus ignores letter case, and its input files often change it.
    alike = {key for alias, key in keys.items() if alias.lower() == name.lower()}
    return alike.pop() if len(alike) == 1 else None


def find_boundary(mesh: Mesh, name: str) -> tuple[Indices, Sides]:
    """The nodes and the sides of a named edge or node set. `nodes:NAME` is always the set."""
    edge = _resolve(mesh, "edges", name)
    node_set = _resolve(mesh, "node_sets", name)
    if name.startswith(_SET_PREFIX) and edge is None and node_set is None:
        node_set = _resolve(mesh, "node_sets", name.removeprefix(_SET_PREFIX))
    if edge != name and node_set == name:  # a set's exact name goes before an edge's alias
        edge = None
    if edge is None and node_set is None:
        known = suggest(name, [*mesh.edges, *mesh.node_sets])
        raise InputError(f"the mesh has no edge or node set '{name}'. {known}")
    if (edge or node_set) in extras_of(mesh).with_unused_nodes:
        warn(f"'{name}' has nodes that no element uses; they are left out")
    if edge is None:
        nodes = mesh.node_sets[str(node_set)]
        return nodes, connectivity_of(mesh).outline.within(nodes)
    sides = edge_sides(mesh, edge)
    if len(sides.nodes) < len(np.unique(corner_keys(mesh.edges[edge]))):
        warn(f"some of '{name}' is not a side of any element, and is left out")
    if node_set is not None and len(np.setxor1d(sides.nodes, mesh.node_sets[node_set])):
        warn(
            f"'{name}' is both an edge and a node set, with different nodes. The edge is "
            f"used; write '{_SET_PREFIX}{name}' for the set."
        )
    return np.unique(sides.nodes), sides


def edge_sides(mesh: Mesh, edge: str) -> Sides:
    """The elements' sides that make up an entry of `mesh.edges`, each once."""
    connectivity = connectivity_of(mesh)
    named = corner_keys(mesh.edges[edge])
    is_outer = np.isin(named, corner_keys(connectivity.outline.corners)).all()
    sides = connectivity.outline if is_outer else connectivity.sides()
    keys = corner_keys(sides.corners)
    wanted = np.flatnonzero(np.isin(keys, named))
    return sides.take(wanted[np.unique(keys[wanted], return_index=True)[1]])


def region_numbers(mesh: Mesh) -> Indices:
    """For each element, the first of the regions that it is in."""
    if (grid := grid_of(mesh)) is not None:
        return grid.labels[grid.solid].astype(np.int64)
    numbers = np.zeros(connectivity_of(mesh).starts[-1], np.int64)
    for index, members in reversed(list(enumerate(mesh.regions.values()))):
        numbers[members] = index
    return numbers


def assign_regions(mesh: Mesh, names: Iterable[str]) -> Indices:
    """For each element, which of the named regions it is in. That must be exactly one."""
    listed = list(names)
    if (grid := grid_of(mesh)) is not None:
        return _assign_voxels(mesh, grid, listed)
    choice = np.full(connectivity_of(mesh).starts[-1], -1)
    for index, name in enumerate(listed):
        if (region := _resolve(mesh, "regions", name)) is None:
            raise InputError(f"the mesh has no region '{name}'. {suggest(name, mesh.regions)}")
        members = mesh.regions[region]
        if (taken := choice[members].max(initial=-1)) >= 0:
            raise InputError(f"regions '{listed[taken]}' and '{name}' overlap: one material each")
        choice[members] = index
    if (choice < 0).any():
        bare = [name for name, members in mesh.regions.items() if (choice[members] < 0).all()]
        if bare:
            raise InputError(f"region {', '.join(map(repr, bare[:10]))} has no material")
        centres = np.concatenate([mesh.points[block].mean(axis=1) for block in mesh.elements])
        raise InputError(f"the element at {place(centres[choice < 0][0])} has no material")
    return choice


def _assign_voxels(mesh: Mesh, grid: VoxelGrid, listed: list[str]) -> Indices:
    """In one byte a voxel, and without listing the mesh."""
    choice: dict[str, int] = {}
    for index, name in enumerate(listed):
        if (region := _resolve(mesh, "regions", name, grid.names)) is None:
            raise InputError(f"the mesh has no region '{name}'. {suggest(name, grid.names)}")
        if region in choice:
            earlier = listed[choice[region]]
            raise InputError(f"regions '{earlier}' and '{name}' overlap: one material each")
        choice[region] = index
    if bare := [name for name in grid.names if name not in choice]:
        raise InputError(f"region {', '.join(map(repr, bare[:10]))} has no material")
    return np.array([choice[name] for name in grid.names], np.int8)[grid.labels[grid.solid]]
