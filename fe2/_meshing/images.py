"""A cell from a segmented picture or scan: one linear element for each pixel."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fe2._meshing.image_files.arrays import read_npy, read_npz
from fe2._meshing.image_files.pictures import read_picture
from fe2._meshing.image_files.scan import Scan, value_name
from fe2._meshing.image_files.tiff import read_tiff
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
from fe2._runtime.limits import MOST_MESH_BYTES
from fe2._runtime.storage import PathLike, require_file

IMAGE_ENDINGS = (".png", ".tif", ".tiff", ".bmp", ".gif", ".jpg", ".jpeg", ".npy", ".npz")
_TIFF_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_MOST_VALUES = 16  # an image with more is taken as not yet segmented
_SQUARE = 1e-3  # files round their resolution, so sides that differ by less are equal
_MOST_ASPECT = 1e3  # a voxel beyond it comes from a mistake in units


def image_mesh(
    file: PathLike, *, void: Sequence[int | str] = (), spacing: Sequence[float] | None = None
) -> Mesh:
    """From a PNG, a TIFF or its stack, or a `.npy` or `.npz` array that is indexed `[x, y, z]`.

    A picture lies as it is shown, with y upwards. Regions are named by their value, and colours
    as `ff8800`.

    Parameters
    ----------
    file
        The image, with at most 16 whole values.
    void
        The values to leave out.
    spacing
        A voxel's sides along x, y and z. Default: the file's proportions, with 1 as the shortest.

    Returns
    -------
    Mesh
        One linear quadrilateral or brick for each pixel of the solid.
    """
    path = require_file(file, MOST_MESH_BYTES)
    with blaming(path), naming_warnings(path):
        scan = _read(path)
        named = _named_values(scan)
        for name in map(str, void):
            if scan.aliases.get(name, name) not in named:
                raise InputError(f"void: there is no value {name}. {suggest(name, named)}")
        voids = {scan.aliases.get(name, name) for name in map(str, void)}
        labels = np.full(scan.values.shape, VOID, np.int8)
        for index, (name, value) in enumerate(named.items()):
            if name not in voids:
                labels[scan.values == value] = index
        return voxel_mesh(labels, list(named), _voxel_sides(scan, spacing), aliases=scan.aliases)


def _read(path: Path) -> Scan:
    try:
        with path.open("rb") as stream:
            if stream.read(4) in _TIFF_STARTS:
                return read_tiff(path)
        return {".npy": read_npy, ".npz": read_npz}.get(path.suffix.lower(), read_picture)(path)
    except (InputError, ImportError):
        raise
    except Exception as error:  # the decoders raise many kinds
        raise InputError(f"truncated, damaged, or no picture or array ({error})") from None


def _named_values(scan: Scan) -> dict[str, Any]:
    listed = np.unique(scan.values)
    if listed.dtype.kind == "c" or not np.isfinite(listed).all():
        raise InputError("it has values that are NaN, infinite or complex; give them whole ones")
    if len(listed) > _MOST_VALUES or (listed.dtype.kind == "f" and (listed % 1).any()):
        raise InputError(
            f"it has {len(listed)} grey levels or colours. Segment it first, into at most "
            f"{_MOST_VALUES} whole values: one for each phase."
        )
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
