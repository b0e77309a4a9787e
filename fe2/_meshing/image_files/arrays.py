"""NumPy's `.npy` and `.npz`."""

import math
import zipfile
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from fe2._meshing.image_files.binary import stream_layers
from fe2._meshing.image_files.scan import Pixels, Scan
from fe2._meshing.image_files.voxel_data import choose_image, require_on_grid, with_cell_data
from fe2._meshing.image_files.window import Stored, Window, in_memory, stated_axes
from fe2._runtime.errors import InputError


def read_npy(path: Path, window: Window, axis_order: str | None = None) -> Scan:
    with path.open("rb") as stream:
        return _array(stream, window, axis_order)


def read_npz(
    path: Path, window: Window, array: str | None = None, axis_order: str | None = None
) -> Scan:
    with zipfile.ZipFile(path) as archive:
        members = {name.removesuffix(".npy"): name for name in archive.namelist()}
        shapes = {}
        for name, member in members.items():
            with archive.open(member) as stream:
                shapes[name] = _header(stream)[0] if member.endswith(".npy") else ()
        images = [name for name, shape in shapes.items() if len(shape) in (2, 3)] or members
        image = choose_image(images, array, window)
        with archive.open(members[image]) as stream:
            scan = _array(stream, window, axis_order)
        grid = shapes.pop(image)

        def read(name: str) -> Pixels:
            require_on_grid(name, shapes[name], grid)
            window.require_decodable(grid, 4 * math.prod(shapes[name][len(grid) :]))
            with archive.open(members[name]) as stream:
                values = np.lib.format.read_array(stream, allow_pickle=False)
            return window.read(in_memory(values, stated_axes(axis_order, "xyz"[: len(grid)])))

        others = [name for name, shape in shapes.items() if len(shape) >= len(grid)]
        return with_cell_data(scan, window, others, read)


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """The shape, whether it is in Fortran's order, and the type."""
    npy = np.lib.format
    header = (
        npy.read_array_header_1_0 if npy.read_magic(stream)[0] == 1 else npy.read_array_header_2_0
    )
    return header(stream)


def _array(stream: IO[bytes], window: Window, axis_order: str | None) -> Scan:
    shape, is_fortran, kind = _header(stream)
    if len(shape) not in (2, 3) or kind.kind not in "biuf" or not all(shape):
        raise InputError(f"it must be a 2D or 3D array of numbers, not {kind} of the shape {shape}")
    axes = stated_axes(axis_order, "xyz"[: len(shape)])
    if is_fortran:
        shape = shape[::-1]
        axes = axes[::-1]
    return Scan(window.read(Stored(shape, axes, partial(stream_layers, stream, kind, shape))))
