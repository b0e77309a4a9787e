"""What an image file holds, and what all its readers share."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fe2._runtime.errors import InputError, suggest, warn

MOST_VALUES = 16  # an image with more is taken as not yet segmented
METRES = {
    **dict.fromkeys(("um", "\u00b5m", "\u03bcm", "\\u00b5m", "micron", "micrometer"), 1e-6),
    **dict.fromkeys(("\u00e5", "\\u00c5", "angstrom"), 1e-10),
    **{"pm": 1e-12, "nm": 1e-9, "mm": 1e-3, "cm": 1e-2, "m": 1.0, "meter": 1.0},
    **{"microns": 1e-6, "in": 0.0254, "inch": 0.0254},
}
Pixels = NDArray[Any]


@dataclass(frozen=True)
class Scan:
    values: Pixels
    """[x, y] or [x, y, z]."""
    coloured: bool = False
    """Whether the values are colours, as 0xRRGGBB."""
    spacing: Sequence[float] = (1.0, 1.0, 1.0)
    """A voxel's sides along x, y and z, in any one unit."""
    spacing_doubt: str | None = None
    """What had to be assumed for them."""
    aliases: dict[str, str] = field(default_factory=dict)
    """Other names of values, which a palette gives."""
    bin: Sequence[int] = (1, 1, 1)
    """How many of the file's voxels make one of the `values`, along x, y and z."""
    thresholds: Sequence[float] = ()
    """The grey values at which it was segmented."""
    is_oblique: bool = False
    """Whether the grid's axes, which the cell takes, are not those of the file's space."""
    cell_data: dict[str, Pixels] = field(default_factory=dict)
    """Further arrays, indexed as the `values` and then by any components."""


def require_segmented(listed: Pixels) -> None:
    """`listed` are the distinct values of the image, or of a part of it."""
    if not np.isfinite(listed).all():
        raise InputError("it has values that are NaN or infinite; give them whole ones")
    if len(listed) > MOST_VALUES or (listed.dtype.kind == "f" and (listed % 1).any()):
        raise InputError(
            f"it has at least {len(listed)} grey levels or colours, where at most {MOST_VALUES} "
            'whole values can be phases. Segment it: in a mesh of type = "image", set '
            'threshold = "otsu", or give the grey values that part the phases.'
        )


def choose_array(names: Collection[str], wanted: str | None) -> str:
    """The one that the user names, or else the only one."""
    if not names:
        raise InputError("it holds no 2D or 3D array with one number a voxel")
    if wanted is None and len(names) > 1:
        listed = ", ".join(sorted(names)[:30])
        raise InputError(f"it must hold one array, but has {listed}. Choose one with `array`.")
    if wanted is None:
        return next(iter(names))
    if wanted not in names:
        raise InputError(f"array: there is no scalar image '{wanted}'. {suggest(wanted, names)}")
    return wanted


def value_name(value: float, coloured: bool) -> str:
    return f"{int(value):06x}" if coloured else str(int(value))


def axes_as_shown(orientation: int) -> tuple[str, str]:
    """The axes of a picture's rows and columns, and those that run backwards in the file.

    `orientation` is the tag of TIFF and Exif.
    """
    axes = "xy" if orientation in (5, 6, 7, 8) else "yx"
    return axes, {2: "xy", 3: "x", 4: "", 6: "xy", 7: "x", 8: ""}.get(orientation, "y")


def spacing_as_shown(sides: Sequence[float], orientation: int) -> Sequence[float]:
    width, height, depth = sides
    return (height, width, depth) if orientation in (5, 6, 7, 8) else sides


def require_opaque(alpha: Pixels) -> None:
    if (alpha != alpha.flat[0]).any():
        raise InputError("it is partly transparent (alpha); give the voids a value of their own")


def merge_colours(rgb: Pixels) -> tuple[Pixels, bool]:
    """One value for each [..., red green blue], and whether that is a colour or a grey level."""
    if (rgb == rgb[..., :1]).all():
        return rgb[..., 0], False
    if rgb.dtype.kind != "u" or rgb.itemsize > 2:
        raise InputError(f"its colour channels are {rgb.dtype}; save it with one value a pixel")
    values = (rgb >> 8 * (rgb.itemsize - 1)) @ np.array([2**16, 2**8, 1])
    if rgb.itemsize == 2 and len(np.unique(values)) < len(np.unique(rgb @ [2**32, 2**16, 1])):
        raise InputError("its colours differ only beyond 8 bits; save it with one value a pixel")
    return values, True


def palette_aliases(names: Sequence[str], other_names: Sequence[str], rule: str) -> dict[str, str]:
    """Both lists name the palette's entries that are in use. The `rule` says which the first is."""
    pairs = set(zip(other_names, names, strict=True))
    aliases = dict(pairs)
    clash = any(other != name and other in names for other, name in pairs)
    if clash or len(set(names)) < len(pairs):
        warn(f"its palette shows values as other ones. Regions are named by {rule}.")
    if clash or len(aliases) < len(pairs):
        return {}
    return {other: name for other, name in sorted(pairs) if other != name}
