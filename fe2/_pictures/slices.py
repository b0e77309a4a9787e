"""Pictures of a grid of voxels: the whole of a plane one, and three slices of a solid."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.patches import Patch

from fe2._fem.fields import Fields
from fe2._meshing.voxels import VOID, VoxelGrid
from fe2._pictures.drawing import REGION_COLOURS
from fe2._pictures.figures import literal, panels, save_figure
from fe2._pictures.surface_fields import shown_values
from fe2._runtime.arrays import Array

_PANEL = 3.0  # inches, along the grid's longest side
_PERCENTILE = 99.9  # where the colours end, as the corners of voxels concentrate stress


def _normals(grid: VoxelGrid) -> list[int | None]:
    return [None] if grid.labels.ndim == 2 else [2, 1, 0]


def _middle(values: Array, normal: int | None) -> Array:
    return values if normal is None else values.take(values.shape[normal] // 2, normal)


def _show(axes: Axes, grid: VoxelGrid, normal: int | None, values: Array, **style: Any) -> Any:
    """Voids are left blank."""
    across, up = (axis for axis in range(grid.labels.ndim) if axis != normal)
    solid = np.ma.masked_where(_middle(grid.labels, normal) == VOID, values)
    axes.set(xlabel="xyz"[across], ylabel="xyz"[up])
    extent = 0, grid.extent[across], 0, grid.extent[up]
    return axes.imshow(solid.T, origin="lower", extent=extent, interpolation="nearest", **style)


def _show_regions(column: list[Axes], grid: VoxelGrid) -> None:
    colours = [REGION_COLOURS[index % len(REGION_COLOURS)] for index in range(len(grid.names))]
    style = {"cmap": ListedColormap(colours), "vmin": -0.5, "vmax": len(colours) - 0.5}
    for axes, normal in zip(column, _normals(grid), strict=True):
        _show(axes, grid, normal, _middle(grid.labels, normal), **style)
        if normal is not None:
            place = (grid.labels.shape[normal] // 2 + 0.5) * grid.spacing[normal]
            axes.set_title(f"{'xyz'[normal]} = {place:.4g}")
    keys = [
        Patch(color=colour, label=literal(name))
        for colour, name in zip(colours, grid.names, strict=True)
    ]
    column[0].figure.legend(handles=keys, loc="outside left center", frameon=False)


def save_slices(path: Path, grid: VoxelGrid, fields: Fields, title: str) -> None:
    """The regions, and beside them `fields` that have one point for each solid voxel."""
    shown = shown_values(fields)
    normals = _normals(grid)
    height = _PANEL * max(0.3, grid.extent[1:].max() / grid.extent.max())
    figure, axes = panels(len(normals), 1 + len(shown), _PANEL + 0.7, height + 1.7 / len(normals))
    _show_regions(list(axes[:, 0]), grid)
    for column, (name, values) in zip(axes.T[1:], shown.items(), strict=True):
        on_grid = np.zeros(grid.labels.shape, values.dtype)
        on_grid[grid.solid] = values
        largest = np.abs(values).max()
        top = np.percentile(np.abs(values), _PERCENTILE, method="higher") or largest or 1
        signed = name.startswith("mean")
        scale = Normalize(-top if signed else 0, top)
        palette = colormaps["coolwarm" if signed else "viridis"]
        for panel, normal in zip(column, normals, strict=True):
            image = _show(panel, grid, normal, _middle(on_grid, normal), cmap=palette, norm=scale)
        extend = "neither" if top >= largest else "both" if signed else "max"
        bar = figure.colorbar(
            image, ax=column, location="bottom", label=name, extend=extend, pad=0.02
        )
        bar.ax.locator_params(nbins=3)
    figure.suptitle(title)
    save_figure(figure, path)
