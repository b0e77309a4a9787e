"""PNG and the other pictures that Pillow reads."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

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
from fe2._meshing.image_files.window import Stored, Window, in_memory
from fe2._runtime.errors import InputError, warn

_ORIENTATION_TAG = 274
_PNG_DEPTH_AT = 24  # the byte of the header that gives the bits of a sample


def read_picture(path: Path, window: Window) -> Scan:
    from PIL import Image, ImageSequence

    with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
        try:
            image = Image.open(path)
        except Image.DecompressionBombError as error:
            raise InputError(
                f"it is past the limit of a picture ({error}) Save a part of it, or a TIFF."
            ) from None
    with image:
        count = getattr(image, "n_frames", 1)
        size = image.size
        window.require_decodable(size if count == 1 else (*size, count), bytes_each=4)
        if count > 1 and image.format != "TIFF":
            warn(f"its {count} frames in time are taken as slices along z")
        pages = []
        for frame in ImageSequence.Iterator(image):
            if frame.size != size:
                raise InputError("its pages differ in size")
            pages.append(_pixels(frame, path))
        orientation = image.getexif().get(_ORIENTATION_TAG, 1)
        spacing = spacing_as_shown(_sides(image.info), orientation)
        indices = np.asarray(image) if image.mode == "P" and count == 1 else None

    values = np.stack(pages)
    coloured = False
    if values.ndim == 4:
        if values.shape[3] in (2, 4):
            require_opaque(values[..., -1])
            values = values[..., :-1]
        values, coloured = merge_colours(values)
    aliases = {}
    if indices is not None:
        # Programs that save a PNG reorder its palette at will, so the colours come first.
        used, first = np.unique(indices, return_index=True)
        shown = [value_name(value, coloured) for value in values.flat[first]]
        aliases = palette_aliases(shown, list(map(str, used)), "the colours shown")
    return Scan(window.read(as_shown(values, orientation)), coloured, spacing, aliases=aliases)


def as_shown(pages: Pixels, orientation: int) -> Stored:
    """From [page, row, column]. One page is a plane picture."""
    axes, mirrored = axes_as_shown(orientation)
    if len(pages) == 1:
        return in_memory(pages[0], axes, mirrored)
    return in_memory(pages, "z" + axes, mirrored)


def _pixels(frame: Any, path: Path) -> Pixels:
    """[row, column] or [row, column, channel]."""
    if len(frame.getbands()) == 1 and frame.mode != "P":
        return np.asarray(frame)
    if frame.format == "PNG" and not frame.is_animated:
        content = path.read_bytes()
        if content[_PNG_DEPTH_AT] == 16:  # Pillow would drop the low byte
            from imagecodecs import png_decode

            return png_decode(content)
    return np.asarray(frame.convert("RGBA"))


def _sides(info: dict[Any, Any]) -> tuple[float, float, float]:
    for key in ("dpi", "aspect", "jfif_density"):
        across, down = map(float, info.get(key, (0, 0)))
        if across > 0 and down > 0:
            return 1 / across, 1 / down, 1 / across
    return 1.0, 1.0, 1.0
