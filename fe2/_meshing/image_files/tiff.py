"""TIFF and its stacks, with the layouts of ImageJ and OME."""

import logging
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import numpy as np

from fe2._meshing.image_files.binary import Part, binary_layers
from fe2._meshing.image_files.pictures import as_shown, read_picture
from fe2._meshing.image_files.scan import (
    Pixels,
    Scan,
    axes_as_shown,
    merge_colours,
    palette_aliases,
    require_opaque,
    spacing_as_shown,
    value_name,
)
from fe2._meshing.image_files.tiff_spacing import voxel_sides
from fe2._meshing.image_files.window import Box, Stored, Window
from fe2._runtime.errors import InputError, warn

# Values of the tags PhotometricInterpretation and Compression.
_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE, _YCBCR = 0, 1, 2, 3, 6
_JPEG = (6, 7)
# tifffile's letters for an axis of slices: depth, a sequence of pages, and one without a name.
_SLICES = "ZIQ"
_AXIS_NAMES = {"C": "channels", "T": "time frames"}


def read_tiff(path: Path, window: Window) -> Scan:
    import tifffile

    with _heeding_the_log(), tifffile.TiffFile(path) as file:
        pages = [page.aspage() for page in file.pages]
        pages = [page for page in pages if not (page.is_reduced or page.is_mask)] or pages[:1]
        first = pages[0]
        is_rgb = first.photometric == _RGB or (
            first.photometric == _YCBCR and first.compression in _JPEG
        )
        if not is_rgb and first.photometric not in (_WHITE_IS_ZERO, _BLACK_IS_ZERO, _PALETTE):
            return read_picture(path, window)  # Pillow converts CMYK and the like
        orientation = _orientation(first)
        series, shape, axes = _layout(file, pages)
        stored = _slice_by_slice(path, pages, series, shape, axes)
        coloured = False
        if stored is None:
            extent = [n for n, axis in zip(shape, axes, strict=True) if axis != "S" and n > 1]
            window.require_decodable(
                extent[::-1], first.nbytes // first.size * first.samplesperpixel
            )
            merged, coloured = _one_value(_stack(pages, series, axes), first, is_rgb)
            stored = as_shown(merged, orientation)
        if first.photometric == _PALETTE and window.averages:
            _warn_of_false_colours(first)
        values = window.read(stored)
        sides, doubt = voxel_sides(file, first, is_stack=values.ndim == 3)
        aliases = {} if window.averages else _shown_names(values, first)
    if first.photometric == _WHITE_IS_ZERO and first.bitspersample <= 8:
        # Programs disagree on such a pixel's value: Pillow, for one, inverts it up to 8 bits.
        warn(
            f"it is {first.bitspersample}-bit WhiteIsZero: region 0 is what shows white, "
            f"and {2**first.bitspersample - 1} black. Check that the phases are not swapped."
        )
    spacing = spacing_as_shown(sides, orientation)
    return Scan(values, coloured, spacing, doubt, aliases)


@contextmanager
def _heeding_the_log() -> Iterator[None]:
    """tifffile logs damage and reads on, with fewer pages or with zeros in their place."""
    logger = logging.getLogger("tifffile")
    handler = BufferingHandler(capacity=2**62)
    handler.setLevel(logging.WARNING)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
    levels = {record.getMessage(): record.levelno for record in handler.buffer}
    for text, level in levels.items():
        cause = re.sub(r"^<.*?> ", "", text)[:200]
        if level >= logging.ERROR or re.search(
            r"(?i)TiffPages|missing|corrupt|failed|expected", text
        ):
            raise InputError(f"truncated or damaged: slices or pixels are missing ({cause})")
        warn(f"a part of it is not understood ({cause})")


def _orientation(page: Any) -> int:
    return int(page.tags.valueof("Orientation", 1))


def _layout(file: Any, pages: list[Any]) -> tuple[Any, tuple[int, ...], str]:
    """The series that the file describes, if any, and the shape and the axes of its values.

    Thumbnails and the coarse levels of a pyramid are left out.
    """
    series = [one for one in file.series if not one.keyframe.is_reduced]
    if len({page.shape for page in pages}) > 1:
        raise InputError("its pages differ in size, and none is marked as a thumbnail")
    if len({(page.dtype, page.photometric, _orientation(page)) for page in pages}) > 1:
        raise InputError("its pages differ in their kind of values or in their orientation")
    if len(series) > 1 and (file.is_ome or any(set(one.axes) & set("CT") for one in series)):
        raise InputError(f"it holds {len(series)} separate images; save the one that is the cell")

    described = len(series) == 1 and series[0].kind not in ("generic", "uniform")
    if described and series[0].kind == "shaped":
        # tifffile's note of an array's shape is only as good as the names of its axes.
        described = series[0].axes.replace("S", "").endswith("YX")
    shape = series[0].shape if described else (len(pages), *pages[0].shape)
    axes = series[0].axes if described else "I" + pages[0].axes
    _require_all_pages(file, math.prod(shape) // pages[0].size, len(pages))
    if pages[0].samplesperpixel > 4:
        raise InputError(f"it has {pages[0].samplesperpixel} channels; save the segmented one")
    return series[0] if described else None, shape, axes


def _slice_by_slice(
    path: Path, pages: list[Any], series: Any, shape: tuple[int, ...], axes: str
) -> Stored | None:
    """A plain stack of grey slices need never be in memory as a whole."""
    if axes[0] not in _SLICES or axes[1:] != "YX" or shape[0] == 1 or pages[0].ndim != 2:
        return None
    plane, mirrored = axes_as_shown(_orientation(pages[0]))
    if len(pages) == shape[0]:
        slices = pages if series is None else series.pages
        if any(page is None for page in slices):
            raise InputError("truncated or damaged: slices are missing")

        def layers(box: Box) -> Iterator[Pixels]:
            return (slices[z].asarray()[box[1:]] for z in range(shape[0])[box[0]])

        return Stored(shape, "z" + plane, layers, mirrored)
    if series.dataoffset is None:
        return None
    # Past 4 GB, ImageJ lists only the first page, and the others follow it.
    kind = series.dtype.newbyteorder(pages[0].parent.byteorder)
    parts = [Part(path, series.dataoffset, ends_file=False)]
    return Stored(shape, "z" + plane, binary_layers(parts, kind, shape), mirrored)


def _stack(pages: list[Any], series: Any, axes: str) -> Pixels:
    """[slice, row, column, sample]."""
    if series is None:
        return _arranged(np.stack([page.asarray() for page in pages]), axes)
    if series.kind == "shaped" and axes == "SYX":
        warn(
            f"its {series.shape[0]} planes are stored as the colour channels of one picture. If "
            "they are slices, write it with photometric='minisblack'."
        )
    return _arranged(series.asarray(), axes)


def _require_all_pages(file: Any, understood: int, present: int) -> None:
    listed = (file.imagej_metadata or {}).get("images", 1)
    if listed > understood * file.pages.first.samplesperpixel:
        raise InputError(
            f"ImageJ's description lists {listed} images, but only {understood} are there as "
            "slices, channels or frames"
        )
    if present > understood:
        raise InputError(f"it has {present} pages, but its description lists {understood} slices")


def _arranged(data: Pixels, axes: str) -> Pixels:
    """As [slice, row, column, sample]. Channels or times beside the slices must all be alike."""
    if "S" not in axes:
        data = data[..., None]
        axes += "S"
    data = np.moveaxis(data, [axes.index(axis) for axis in "YXS"], [-3, -2, -1])
    outer = [axis for axis in axes if axis not in "YXS"]
    outer = [axis for axis, length in zip(outer, data.shape, strict=False) if length > 1]
    data = data.reshape([n for n in data.shape[:-3] if n > 1] + list(data.shape[-3:]))
    if not outer:
        return data[None]
    depth = max(range(len(outer)), key=lambda index: (outer[index] in _SLICES, index))
    counts = [
        f"{length} {_AXIS_NAMES.get(axis, 'slices' if index == depth else 'channels or times')}"
        for index, (axis, length) in enumerate(zip(outer, data.shape, strict=False))
    ]
    copies = np.moveaxis(data, depth, -4).reshape(-1, data.shape[depth], *data.shape[-3:])
    if (copies != copies[0]).any():
        raise InputError(
            f"it is a hyperstack of {' by '.join(counts)}. Save the one channel, at one time, "
            "that holds the phases."
        )
    if outer[depth] not in _SLICES:
        # Stacks are often labelled so by mistake.
        warn(f"it has {counts[depth]} and no slices; they are taken as slices along z")
    return copies[0]


def _one_value(samples: Pixels, page: Any, is_rgb: bool) -> tuple[Pixels, bool]:
    """Of each pixel, and whether it is a colour."""
    channels = 3 if is_rgb else 1
    for index in range(channels, samples.shape[3]):
        extra = samples[..., index]
        if is_rgb or any(page.extrasamples):
            require_opaque(extra)
        elif (extra != samples[..., 0]).any() and (extra != extra.flat[0]).any():
            raise InputError(f"it has {samples.shape[3]} channels; save the segmented one")
    return merge_colours(samples[..., :3]) if is_rgb else (samples[..., 0], False)


def _warn_of_false_colours(page: Any) -> None:
    if page.colormap is not None and (np.diff(page.colormap.astype(int)) < 0).any():
        warn("`threshold` acts on the stored values, and not on the shades of its palette")


def _shown_names(values: Pixels, page: Any) -> dict[str, str]:
    """The colours or the 8-bit grey levels that stand for the stored values."""
    if page.photometric == _PALETTE and page.colormap is not None:
        used = np.unique(values).astype(np.int64)
        # Some programs fill the map's 16 bits with colours of 8.
        colours = page.colormap >> 8 if page.colormap.max() > 255 else page.colormap
        shown, coloured = merge_colours(colours.T[used].astype(np.uint8))
    elif page.photometric == _BLACK_IS_ZERO and page.bitspersample in (2, 4):
        used = np.unique(values).astype(np.int64)
        shown = used * 255 // (2**page.bitspersample - 1)
        coloured = False
    else:
        return {}
    names = [value_name(value, coloured) for value in shown]
    return palette_aliases(list(map(str, used)), names, "the stored values")
