"""The `Basis` of a grid of voxels, which needs no list of its nodes or elements."""

import hashlib
from functools import cached_property

import numpy as np

from fe2._meshing.basis import FINGERPRINT_BITS, Basis, Block
from fe2._meshing.mesh import Mesh
from fe2._meshing.voxels import VOID, VoxelGrid
from fe2._runtime.arrays import Floats, Indices, Mask


class VoxelBasis(Basis):
    """It numbers and describes everything as the basis of the listed mesh would."""

    def __init__(self, mesh: Mesh, grid: VoxelGrid, mean_dilatation: Mask) -> None:
        self.mesh = mesh
        self.grid = grid
        self.mean_dilatation = mean_dilatation
        self.thickness = np.broadcast_to(1.0, len(mean_dilatation))
        self._points = 2**mesh.dimension  # of each voxel

    @cached_property
    def point_elements(self) -> Indices:  # type: ignore[override]
        return np.repeat(np.arange(len(self.thickness)), self._points)

    @cached_property
    def weights(self) -> Floats:
        return np.full(len(self.thickness) * self._points, self.grid.spacing.prod() / self._points)

    @cached_property
    def blocks(self) -> list[Block]:  # type: ignore[override]
        """These do list the mesh."""
        return Basis(self.mesh, self.mean_dilatation).blocks

    def fingerprint(self) -> str:
        return self._fingerprint

    @cached_property
    def _fingerprint(self) -> str:
        """The listed mesh's, from one plane of it at a time."""
        grid = self.grid
        used = grid.solid_nodes()
        axes = range(used.ndim)
        ends = [np.flatnonzero(used.any(tuple(set(axes) - {axis})))[[0, -1]] for axis in axes]
        low, high = np.transpose(ends) * grid.spacing
        coordinates = [
            np.round((np.arange(n) * side - start) / (high - low).max() * 2**FINGERPRINT_BITS)
            for n, side, start in zip(used.shape, grid.spacing, low, strict=True)
        ]
        digest = hashlib.sha256()
        points = np.stack(np.meshgrid(0, *coordinates[1:], indexing="ij"), axis=-1)[0].astype("<i8")
        for x, plane in zip(coordinates[0], used, strict=True):
            points[..., 0] = x
            digest.update(points[plane])
        before = 0
        for x, labels in enumerate(grid.labels):
            number = before + np.cumsum(used[x : x + 2]).reshape(2, *used.shape[1:]) - 1
            solid = labels != VOID
            corners = [number[window[0].start, *window[1:]][solid] for window in self._windows]
            digest.update(np.column_stack(corners).astype("<i8", copy=False))
            before += int(np.count_nonzero(used[x]))
        if (averaged := self.mean_dilatation).any():
            digest.update((averaged[:1] if averaged.all() else averaged).astype("<i8"))
        return digest.hexdigest()[:16]

    @cached_property
    def _windows(self) -> list[tuple[slice, ...]]:
        return self.grid.corner_windows()
