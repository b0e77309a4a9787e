"""A cell from a segmented picture or scan: one linear element for each pixel."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from fe2._materials.local_axes import AXES_DATA
from fe2._meshing.image_files.loading import load_scan
from fe2._meshing.image_files.scan import Scan, require_segmented, value_name
from fe2._meshing.mesh import Mesh
from fe2._meshing.voxels import VOID, voxel_mesh
from fe2._runtime.arrays import Floats
from fe2._runtime.errors import (
    InputError,
    blaming,
    naming_warnings,
    require_positive,
    suggest,
    warn,
)
from fe2._runtime.storage import PathLike, require_file

_SQUARE = 1e-3  # files round their resolution, so sides that differ by less are equal
_MOST_ASPECT = 1e3  # a voxel beyond it comes from a mistake in units


def image_mesh(
    file: PathLike,
    *,
    void: Sequence[int | str] = (),
    spacing: Sequence[float] | None = None,
    threshold: float | str | Sequence[float | str] | None = None,
    crop: Sequence[Sequence[int]] | None = None,
    bin: int | Sequence[int] = 1,
    array: str | None = None,
    axis_order: str | None = None,
    shape: Sequence[int] | None = None,
    dtype: str | None = None,
    data_names: Collection[str] = (),
) -> Mesh:
    """From a picture or a scan: PNG, TIFF, NumPy, `.vti`, HDF5, DREAM.3D, NRRD, MetaImage or raw.

    A picture lies as it is shown, with y upwards. Regions are named by their value, and colours
    as `ff8800`. A scan is cropped, then binned, and then segmented.

    Parameters
    ----------
    file
        The image. Without a `threshold`, it may have 16 whole values.
    void
        The values to leave out.
    spacing
        The sides of the file's voxels along x, y and z. Default: the file's proportions, with 1
        as the shortest.
    threshold
        The grey value at which phase 1 starts, a rising list for the phases 1, 2, ..., or
        `"otsu"`. What is darker is phase 0. `["otsu", "otsu"]` finds three phases.
    crop
        `[start, end]` along each axis, in voxels from 0, without the end.
    bin
        How many voxels become one, along all axes or along each. With a `threshold` their grey
        values are averaged; without, the commonest value is taken.
    array
        Its name, in a file that has several.
    axis_order
        How an array is indexed. Default: `"xyz"` for NumPy, and `"zyx"` for HDF5 and raw files.
    shape
        Of a raw file: the voxels along x, y and z.
    dtype
        Of a raw file, as in `"uint16"`, or `">uint16"` for big-endian. Default: `"uint8"`.
    data_names
        The file's further arrays to keep as cell data, beside one that is called `axes`.

    Returns
    -------
    Mesh
        One linear quadrilateral or brick for each pixel of the solid.
    """
    path = require_file(file)
    names = {AXES_DATA, *([data_names] if isinstance(data_names, str) else data_names)}
    keys = {"array": array, "axis_order": axis_order, "shape": shape, "dtype": dtype}
    with blaming(path), naming_warnings(path):
        scan = load_scan(path, threshold, crop, bin, names, **keys)
        named = _named_values(scan)
        for name in map(str, void):
            if scan.aliases.get(name, name) not in named:
                raise InputError(f"void: there is no value {name}. {suggest(name, named)}")
        voids = {scan.aliases.get(name, name) for name in map(str, void)}
        labels = np.full_like(scan.values, VOID, np.int8)
        for index, (name, value) in enumerate(named.items()):
            if name not in voids:
                labels[scan.values == value] = index
        sides = _voxel_sides(scan, spacing) * scan.bin[: labels.ndim]
        reached = {"threshold": list(scan.thresholds)} if scan.thresholds else {}
        return voxel_mesh(
            labels,
            list(named),
            sides,
            cell_data=scan.cell_data,
            aliases=scan.aliases,
            reached=reached,
        )


def _named_values(scan: Scan) -> dict[str, Any]:
    listed = np.empty(0, scan.values.dtype)
    # In pieces, which needs no sorted copy of the whole, and refuses a grey scan at once.
    for piece in np.nditer(scan.values, ["external_loop", "buffered"], buffersize=2**20):
        listed = np.union1d(listed, np.unique(piece))
        require_segmented(listed)
    return {value_name(value, scan.coloured): value for value in listed}


def _voxel_sides(scan: Scan, spacing: Sequence[float] | None) -> Floats:
    dimension = scan.values.ndim
    if spacing is None:
        if scan.spacing_doubt:
            warn(f"{scan.spacing_doubt}. Give `spacing` to say what it is.")
        sides = np.array(scan.spacing[:dimension]) / min(scan.spacing[:dimension])
        sides[sides < 1 + _SQUARE] = 1
    elif np.shape(spacing) == (dimension,):
        sides = np.array([require_positive("spacing", side) for side in spacing])
    else:
        raise InputError(f"spacing must be {dimension} numbers, a side along each of its axes")
    if sides.max() > _MOST_ASPECT * sides.min():
        listed = " x ".join(f"{side:g}" for side in sides)
        raise InputError(f"a voxel of {listed} is too slender; give its `spacing`, in one unit")
    return sides
