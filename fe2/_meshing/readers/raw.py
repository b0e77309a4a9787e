"""What the readers share: a mesh as a file has it, and its way to a checked one."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from fe2._meshing.mesh import Mesh
from fe2._runtime.arrays import Floats, Indices
from fe2._runtime.errors import InputError

NOT_PLANE = "this is a 3D mesh ({}); fe2 solves plane problems"


@dataclass
class RawMesh:
    """Nodes are counted from zero, and elements through `blocks`. Parts may come in pieces."""

    points: Floats
    blocks: list[Indices] = field(default_factory=list)
    regions: dict[str, list[Indices]] = field(default_factory=lambda: defaultdict(list))
    edges: dict[str, list[Indices]] = field(default_factory=lambda: defaultdict(list))
    node_sets: dict[str, list[Indices]] = field(default_factory=lambda: defaultdict(list))
    region_aliases: dict[str, str] = field(default_factory=dict)
    edge_aliases: dict[str, str] = field(default_factory=dict)
    hypothesis: str | None = None

    def add_elements(self, block: Indices) -> Indices:
        """Returns their numbers."""
        start = sum(map(len, self.blocks))
        self.blocks.append(np.asarray(block, np.int64))
        return np.arange(start, start + len(block))

    def finish(self) -> Mesh:
        if not sum(map(len, self.blocks)):
            raise InputError(
                "there are no triangles or quadrilaterals. If Gmsh saved only the edges, put the "
                "surfaces in a physical group too."
            )
        used = self.points[np.unique(np.concatenate([block.ravel() for block in self.blocks]))]
        extent = np.ptp(used, axis=0)
        if len(extent) == 3 and extent[2] > 1e-6 * extent.max():
            raise InputError(NOT_PLANE.format(f"z varies by {extent[2]:g}"))
        blocks, number = self._one_block_per_shape()
        regions, edges, node_sets = (
            {
                name: np.concatenate(pieces)
                for name, pieces in parts.items()
                if sum(map(len, pieces))
            }
            for parts in (self.regions, self.edges, self.node_sets)
        )
        regions = {name: number[members] for name, members in regions.items()}
        mesh = Mesh(self.points[:, :2], blocks, regions=regions, edges=edges, node_sets=node_sets)
        mesh._region_aliases = {k: v for k, v in self.region_aliases.items() if v in regions}
        mesh._edge_aliases = {k: v for k, v in self.edge_aliases.items() if v in edges | node_sets}
        mesh._hypothesis = self.hypothesis
        if not edges and not node_sets:
            mesh.edges = _bounding_edges(mesh)
        return mesh

    def _one_block_per_shape(self) -> tuple[list[Indices], Indices]:
        """And each element's new number. Gmsh 2.2 repeats an element for each of its groups."""
        widths = np.concatenate([np.full(len(block), block.shape[1]) for block in self.blocks])
        number, merged = np.empty(len(widths), np.int64), list[Indices]()
        for width in np.unique(widths):
            block = np.concatenate([block for block in self.blocks if block.shape[1] == width])
            _, first, copy_of = np.unique(block, axis=0, return_index=True, return_inverse=True)
            number[widths == width] = (
                sum(map(len, merged)) + np.argsort(np.argsort(first))[copy_of.ravel()]
            )
            merged.append(block[np.sort(first)])
        return merged, number


def _bounding_edges(mesh: Mesh) -> dict[str, Indices]:
    """Something to hold and to load, for formats that name nothing."""
    ends, edges = mesh._outline[:, :2], {}
    for name, axis, extreme in (
        ("left", 0, min),
        ("right", 0, max),
        ("bottom", 1, min),
        ("top", 1, max),
    ):
        along = mesh.points[:, axis]
        on_it = np.abs(along - extreme(along.min(), along.max())) <= 1e-6 * np.ptp(along)
        if (chosen := on_it[ends].all(axis=1)).any():
            edges[name] = ends[chosen]
    return edges
