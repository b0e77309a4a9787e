"""The sides of a TIFF's voxels, from its resolution or the descriptions of ImageJ and OME."""

import math
from typing import Any, NamedTuple
from xml.etree import ElementTree

from fe2._meshing.image_files.scan import METRES

# ImageJ omits a spacing of 1 unit, which is also what it has if none was ever set. One that is
# further than this factor from a pixel's width is taken as unset, as with a print resolution.
_MOST_IMPLIED_ASPECT = 20


class _Length(NamedTuple):
    size: float
    unit: str


def voxel_sides(file: Any, page: Any, is_stack: bool) -> tuple[list[float], str | None]:
    """Along a row, a column and the stack, in one unit; and what had to be assumed."""
    width, height, depth = _from_ome(file) or _from_resolution(file, page)
    if width is None or height is None:
        return [1.0] * 3, "its pixel size is incomplete, so the voxels are taken as cubes"
    doubt = None
    if is_stack and depth is None:
        # A print resolution says nothing of a scan, but a calibration that omits z does.
        calibrated = width.unit != "" and width.size != 1
        is_plausible = 1 / _MOST_IMPLIED_ASPECT <= width.size <= _MOST_IMPLIED_ASPECT
        if calibrated and is_plausible and file.is_imagej and not file.is_ome:
            depth = _Length(1.0, str(file.imagej_metadata.get("zunit", width.unit)).lower())
            doubt = f"it gives no spacing of its slices, which in ImageJ means 1 {depth.unit}"
        elif calibrated or height != width:
            doubt = "it gives no spacing of its slices, so that is taken as a pixel's width"
    lengths = [width, height, depth if is_stack and depth else width]
    units = {length.unit for length in lengths}
    if len(units) == 1:
        return [length.size for length in lengths], doubt
    if not units <= set(METRES):
        listed = ", ".join(map(repr, sorted(units)))
        return [1.0] * 3, f"its spacing mixes the units {listed}, so the voxels are taken as cubes"
    return [length.size * METRES[length.unit] for length in lengths], doubt


def _length(size: Any, unit: Any) -> _Length | None:
    try:
        size = abs(float(size))
    except (TypeError, ValueError):
        return None
    return _Length(size, str(unit).lower()) if 0 < size < math.inf else None


def _from_ome(file: Any) -> list[_Length | None] | None:
    pixels = ElementTree.fromstring(file.ome_metadata).find(".//{*}Pixels") if file.is_ome else None
    if pixels is None:
        return None
    keys = [f"PhysicalSize{axis}" for axis in "XYZ"]
    lengths = [_length(pixels.get(key), pixels.get(f"{key}Unit", "um")) for key in keys]
    return lengths if any(lengths) else None


def _from_resolution(file: Any, page: Any) -> list[_Length | None]:
    """With ImageJ's keys, which tifffile's own description may hold too."""
    keys = file.imagej_metadata or (file.shaped_metadata or [{}])[0]
    unit = keys.get("unit", "")
    resolutions = [page.tags.valueof(tag, (0, 0))[:2] for tag in ("XResolution", "YResolution")]
    sizes = [length / pixels if pixels and length else None for pixels, length in resolutions]
    width = sizes[0] or sizes[1] or 1.0
    depth = _length(keys.get("spacing"), keys.get("zunit", unit))
    if depth is None and "spacing" in keys:
        return [None] * 3
    return [_length(width, unit), _length(sizes[1] or width, keys.get("yunit", unit)), depth]
