"""From an image file of any kind to a scan that is cropped, binned and segmented."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fe2._meshing.image_files.arrays import read_npy, read_npz
from fe2._meshing.image_files.binary import read_raw
from fe2._meshing.image_files.hdf5_files import read_hdf5
from fe2._meshing.image_files.metaimage import read_metaimage
from fe2._meshing.image_files.nrrd_files import read_nrrd
from fe2._meshing.image_files.pictures import read_picture
from fe2._meshing.image_files.scan import Scan
from fe2._meshing.image_files.thresholds import Threshold, checked_thresholds, segment
from fe2._meshing.image_files.tiff import read_tiff
from fe2._meshing.image_files.vti import read_vti
from fe2._meshing.image_files.window import Window, warn_of_averaged_fractions
from fe2._runtime.errors import InputError

# A reader, and the keys that it takes.
type _Format = tuple[Callable[..., Scan], Sequence[str]]

_PICTURE: _Format = (read_picture, ())
_RAW: _Format = (read_raw, ("shape", "dtype", "axis_order"))
_FORMATS: dict[str, _Format] = {
    **dict.fromkeys((".png", ".tif", ".tiff", ".bmp", ".gif", ".jpg", ".jpeg"), _PICTURE),
    ".npy": (read_npy, ("axis_order",)),
    ".npz": (read_npz, ("array", "axis_order")),
    ".vti": (read_vti, ("array",)),
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".dream3d"), (read_hdf5, ("array", "axis_order"))),
    **dict.fromkeys((".nrrd", ".nhdr"), (read_nrrd, ())),
    **dict.fromkeys((".mha", ".mhd"), (read_metaimage, ())),
    ".raw": _RAW,
}
IMAGE_ENDINGS = tuple(_FORMATS)
_TIFF_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def load_scan(
    path: Path,
    threshold: Threshold | None,
    crop: Sequence[Sequence[int]] | None,
    bin: int | Sequence[int],
    data_names: Collection[str] = (),
    **keys: Any,
) -> Scan:
    """The `keys` are those that only some formats take; they are None if not given."""
    thresholds = None if threshold is None else checked_thresholds(threshold)
    unbinned: list[Any] = []
    window = Window(crop, bin, thresholds is not None, data_names, unbinned if thresholds else None)
    scan = _read(path, window, keys)
    scan = replace(scan, bin=window.factors(scan.values.ndim))
    if thresholds is None:
        return scan
    if scan.coloured:
        raise InputError("it is in colour, and `threshold` needs grey values; save it as grey")
    phases, used = segment(scan.values, thresholds)
    if unbinned:
        warn_of_averaged_fractions(np.concatenate(unbinned), used, phases)
    return replace(scan, values=phases, thresholds=used, aliases={})


def _read(path: Path, window: Window, keys: dict[str, Any]) -> Scan:
    read, allowed = _FORMATS.get(path.suffix.lower(), _PICTURE if keys["shape"] is None else _RAW)
    if read is read_raw and keys["shape"] is None:
        raise InputError(
            'a raw file does not state its size. In a mesh of type = "image", give `shape`, the '
            "voxels along x, y and z; or name its `.mhd` or `.nhdr` header instead."
        )
    try:
        with path.open("rb") as stream:
            if read is not read_raw and stream.read(4) in _TIFF_STARTS:
                read = read_tiff
                allowed = ()
        for key, value in keys.items():
            if value is not None and key not in allowed:
                raise InputError(f"`{key}` does not apply to this kind of file")
        return read(path, window, **{key: keys[key] for key in allowed})
    except (InputError, ImportError, MemoryError):
        raise
    except Exception as error:  # the decoders raise many kinds
        cause = str(error)[:200]
        raise InputError(f"truncated, damaged, or no picture or array ({cause})") from None
