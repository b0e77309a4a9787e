"""A cell from a segmented picture or scan: one linear element for each pixel."""

import math
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from fe2._meshing.elements import ELEMENTS
from fe2._meshing.mesh import Extras, Mesh
from fe2._meshing.topology import components
from fe2._runtime.arrays import Mask
from fe2._runtime.errors import InputError, blaming, suggest, warn
from fe2._runtime.limits import MOST_MESH_BYTES
from fe2._runtime.storage import PathLike, require_file

_MOST_PIXELS = 2048**2
_MOST_VALUES = 16


def image_mesh(file: PathLike, *, void: Sequence[int | str] = ()) -> Mesh:
    """From a PNG, a TIFF or its stack, or a `.npy` or `.npz` array that is indexed `[x, y, z]`.

    A picture lies as it is shown, with y upwards. Regions are named by their value, and colours
    as `ff8800`. The values in `void` are left out.
    """
    path = require_file(file, MOST_MESH_BYTES)
    with blaming(path):
        try:
            values, names = _read(path)
        except InputError:
            raise
        except Exception as error:  # the decoders raise many kinds
            raise InputError(f"truncated, damaged, or no picture or array ({error})") from None
        listed = np.unique(values)
        if len(listed) > _MOST_VALUES or (listed != np.round(listed)).any():
            raise InputError(
                f"it has {len(listed)} grey levels or colours. Segment it first, into at most "
                f"{_MOST_VALUES} whole values: one for each phase."
            )
        named = {names.format(int(value)): value for value in listed}
        solid = np.ones(values.shape, bool)
        for name in map(str, void):
            if name not in named:
                raise InputError(f"void: there is no value {name}. {suggest(name, named)}")
            solid &= values != named[name]
        return _grid(values, _without_islands(solid, path), named)


def _require_small(shape: Sequence[int]) -> None:
    if math.prod(shape) > _MOST_PIXELS:
        size = " x ".join(map(str, shape))
        raise InputError(f"{size} pixels are past the limit of {_MOST_PIXELS:,}; scale it down")


def _read(path: Path) -> tuple[NDArray[Any], str]:
    """The values [x, y(, z)], and the format of their names."""
    if path.suffix.lower() == ".npy":
        with path.open("rb") as stream:
            return _array(stream), "{}"
    if path.suffix.lower() == ".npz":
        with zipfile.ZipFile(path) as archive:
            if len(names := archive.namelist()) != 1:
                raise InputError(
                    f"it must hold one array, but has {', '.join(names[:9]) or 'none'}"
                )
            with archive.open(names[0]) as stream:
                return _array(stream), "{}"
    return _picture(path)


def _array(stream: IO[bytes]) -> NDArray[Any]:
    npy = np.lib.format
    header = (
        npy.read_array_header_1_0 if npy.read_magic(stream)[0] == 1 else npy.read_array_header_2_0
    )
    shape, _, kind = header(stream)
    if len(shape) not in (2, 3) or kind.kind not in "biuf" or not all(shape):
        raise InputError(f"it must be a 2D or 3D array of numbers, not {kind} of the shape {shape}")
    _require_small(shape)
    stream.seek(0)
    values = npy.read_array(stream, allow_pickle=False)
    return values.astype(np.uint8) if kind.kind == "b" else values


def _picture(path: Path) -> tuple[NDArray[Any], str]:
    from PIL import Image, ImageOps, ImageSequence

    with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
        try:
            image = Image.open(path)
        except Image.DecompressionBombError:
            raise InputError(f"it is past the limit of {_MOST_PIXELS:,} pixels") from None
    with image:
        count, pages = getattr(image, "n_frames", 1), []
        _require_small((*image.size, count)[: 2 + (count > 1)])
        size = image.size
        for frame in ImageSequence.Iterator(image):
            if frame.size != size:
                raise InputError("its pages differ in size")
            page = ImageOps.exif_transpose(frame)
            plain = len(page.getbands()) == 1 and page.mode != "P"
            pages.append(np.asarray(page if plain else page.convert("RGBA"))[::-1].swapaxes(0, 1))
    values = np.stack(pages, axis=2) if count > 1 else pages[0]
    if pages[0].ndim == 2:
        return (values != 0).astype(np.uint8) if values.dtype == bool else values, "{}"
    if np.ptp(values[..., 3]):
        raise InputError("it is partly transparent; give the voids a value of their own")
    if not np.ptp(values[..., :3], axis=-1).any():
        return values[..., 0], "{}"
    return values[..., :3] @ np.array([2**16, 2**8, 1]), "{:06x}"


def _without_islands(solid: Mask, path: Path) -> Mask:
    """The largest piece. Pixels hold together by their sides, across the cell's faces too."""
    from scipy.ndimage import label

    piece, count = label(solid)
    if not count:
        raise InputError("it is all void")
    ends = [[piece.take(end, axis).ravel() for axis in range(solid.ndim)] for end in (0, -1)]
    low, high = map(np.concatenate, ends)
    both = (low > 0) & (high > 0)
    piece = components(low[both], high[both], count + 1)[piece]
    sizes = np.bincount(piece[solid])
    if loose := sizes.sum() - sizes.max():
        x = np.argwhere(solid & (piece != sizes.argmax()))[0]
        warn(
            f"{path}: {np.count_nonzero(sizes) - 1} loose islands of {loose} pixels in all, as at "
            f"{tuple(x.tolist())}, carry no load and are left out"
        )
    return solid & (piece == sizes.argmax())


def _grid(values: NDArray[Any], solid: Mask, named: dict[str, Any]) -> Mesh:
    shape = np.array(values.shape)
    number = np.arange((shape + 1).prod()).reshape(shape + 1)
    element = ELEMENTS["quadrilateral" if values.ndim == 2 else "hexahedron", 1]
    windows = [tuple(map(slice, corner, corner + shape)) for corner in element.nodes.astype(int)]
    block = np.column_stack([number[window][solid] for window in windows])
    regions = {name: np.flatnonzero(values[solid] == value) for name, value in named.items()}
    return Mesh(
        np.indices(number.shape).reshape(values.ndim, -1).T,
        [block],
        regions={name: members for name, members in regions.items() if len(members)},
        _extras=Extras(box=shape.astype(float)),
    )
