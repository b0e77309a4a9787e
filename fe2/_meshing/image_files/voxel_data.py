"""A scan's cell data: the arrays beside its image, such as each voxel's material axes."""

from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from fe2._meshing.image_files.scan import Pixels, Scan, choose_array
from fe2._meshing.image_files.window import Window
from fe2._meshing.readers.labelling import MODEL_DATA
from fe2._runtime.errors import InputError, warn

_EULER_ANGLES = "EulerAngles"  # of DREAM.3D, also in the files that it exports
_MOST_RADIANS = 6.3


def choose_image(names: Collection[str], wanted: str | None, window: Window) -> str:
    """The array that the user names, or else the only one that is not meant as cell data."""
    images = [name for name in names if name.rpartition("/")[2] not in window.data_names]
    return choose_array(images if images and wanted is None else names, wanted)


def require_on_grid(name: str, shape: tuple[int, ...], grid: tuple[int, ...]) -> None:
    if shape[: len(grid)] != grid:
        raise InputError(
            f"'{name}' has the shape {shape}. It must start with the image's, {grid}, and have "
            "any components last."
        )


def with_cell_data(
    scan: Scan, window: Window, others: Collection[str], read: Callable[[str], Pixels]
) -> Scan:
    """`others` name the file's further arrays on the same grid. `read` crops one as the image."""
    used = [name for name in others if name in window.data_names]
    if unused := [name for name in others if name not in used and MODEL_DATA.search(name)]:
        warn(
            f"this cell data is not used: {', '.join(unused[:20])}. A material's `axes` may name "
            "an array."
        )
    if used and max(window.factors(scan.values.ndim)) > 1:
        raise InputError(f"`bin` cannot average the cell data '{used[0]}'; use `crop` alone")
    if used and scan.is_oblique:
        raise InputError(
            f"its grid is turned in space, so the cell data '{used[0]}' could be along either "
            "axes. Save it with the grid's directions along x, y and z."
        )
    data = {}
    for name in used:
        values = read(name).reshape(*scan.values.shape, -1)
        if name == _EULER_ANGLES and values.shape[-1] == 3:
            values = _crystal_axes(values)
        data[name] = values[..., 0] if values.shape[-1] == 1 else values
    return replace(scan, cell_data=data)


def _crystal_axes(angles: Pixels) -> Pixels:
    """Axes 1 and 2, from Bunge's angles in radians."""
    from scipy.spatial.transform import Rotation

    if not (np.abs(angles) < _MOST_RADIANS).all():
        raise InputError(
            f"'{_EULER_ANGLES}' must be in radians, but reach {np.abs(angles).max():g}"
        )
    axes = np.empty((*angles.shape[:-1], 6), np.result_type(angles, np.float32))
    for layer, of_layer in zip(angles, axes, strict=True):  # which saves memory
        columns = Rotation.from_euler("ZXZ", layer.reshape(-1, 3)).as_matrix()
        of_layer[...] = columns.mT[:, :2].reshape(of_layer.shape)
    return axes
