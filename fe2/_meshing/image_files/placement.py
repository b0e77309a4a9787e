"""How a file's grid lies in space, from the step that each of its axes takes."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from fe2._meshing.image_files.scan import Pixels, Scan
from fe2._meshing.image_files.window import Box, Layers, Stored, Window
from fe2._runtime.errors import InputError, warn

_ROUNDED = 1e-3  # a cosine below it is taken as that of a right angle


def placed_scan(
    window: Window,
    shape: Sequence[int],
    layers: Layers,
    steps: ArrayLike,
    spacing_doubt: str | None = None,
) -> Scan:
    """A scan in the axes of the file's space. One slice is a plane picture.

    `shape` has the slowest axis first. `steps` has a vector from voxel to voxel for each axis,
    with the fastest first, as headers list them.
    """
    if len(shape) not in (2, 3) or min(shape) < 1:
        raise InputError(f"it must be a 2D or 3D image, not one of {list(shape[::-1])} voxels")
    vectors = np.array(steps, float)
    if len(shape) == 3 and shape[0] == 1:
        shape = shape[1:]
        vectors = vectors[:2]
        layers = _of_first_slice(layers)
    sides = np.linalg.norm(vectors, axis=1)
    if not (np.isfinite(sides) & (sides > 0)).all():
        doubt = "its spacing is incomplete, so the voxels are taken as cubes"
        return placed_scan(window, shape, layers, np.eye(len(shape)), doubt)
    nearest = _nearest_axes(vectors / sides[:, None])
    axes, mirrored = nearest or ("xyz"[: len(shape)], "")
    values = window.read(Stored(shape, axes[::-1], layers, mirrored))
    spacing = sides[np.argsort(list(axes))].tolist()
    return Scan(values, spacing=spacing, spacing_doubt=spacing_doubt, is_oblique=not nearest)


def _of_first_slice(layers: Layers) -> Layers:
    def rows(box: Box) -> Iterator[Pixels]:
        (plane,) = layers((slice(0, 1), *box))
        return iter(plane)

    return rows


def _nearest_axes(directions: Pixels) -> tuple[str, str] | None:
    """The name of each direction, and the names of those that point backwards. None if oblique."""
    count = len(directions)
    if np.abs(directions @ directions.T - np.eye(count)).max() > _ROUNDED:
        raise InputError("its grid is skewed; resample it onto axes at right angles")
    nearest = np.abs(directions).argmax(axis=1)
    if nearest.max() >= count or (np.abs(directions) > _ROUNDED).sum() > count:
        warn("its grid is turned in space. The cell's x, y and z are the grid's own axes.")
        return None
    axes = "".join("xyz"[index] for index in nearest)
    backwards = directions[np.arange(count), nearest] < 0
    return axes, "".join(np.array(list(axes))[backwards])
