"""NumPy's `.npy` and `.npz`."""

import zipfile
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from fe2._meshing.image_files.binary import stream_layers
from fe2._meshing.image_files.scan import Scan, choose_array
from fe2._meshing.image_files.window import Stored, Window, stated_axes
from fe2._runtime.errors import InputError


def read_npy(path: Path, window: Window, axis_order: str | None = None) -> Scan:
    with path.open("rb") as stream:
        return _array(stream, window, axis_order)


def read_npz(
    path: Path, window: Window, array: str | None = None, axis_order: str | None = None
) -> Scan:
    with zipfile.ZipFile(path) as archive:
        members = {name.removesuffix(".npy"): name for name in archive.namelist()}
        with archive.open(members[choose_array(members, array)]) as stream:
            return _array(stream, window, axis_order)


def _array(stream: IO[bytes], window: Window, axis_order: str | None) -> Scan:
    npy = np.lib.format
    header = (
        npy.read_array_header_1_0 if npy.read_magic(stream)[0] == 1 else npy.read_array_header_2_0
    )
    shape, is_fortran, kind = header(stream)
    if len(shape) not in (2, 3) or kind.kind not in "biuf" or not all(shape):
        raise InputError(f"it must be a 2D or 3D array of numbers, not {kind} of the shape {shape}")
    axes = stated_axes(axis_order, "xyz"[: len(shape)])
    if is_fortran:
        shape = shape[::-1]
        axes = axes[::-1]
    return Scan(window.read(Stored(shape, axes, partial(stream_layers, stream, kind, shape))))
