"""VTK's image data, `.vti`. A voxel is a cell of the grid, or a point if the values are there."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from fe2._meshing.image_files.placement import placed_scan
from fe2._meshing.image_files.scan import Pixels, Scan
from fe2._meshing.image_files.voxel_data import choose_image, with_cell_data
from fe2._meshing.image_files.window import Window
from fe2._meshing.readers.vtk_xml import XmlFile
from fe2._runtime.errors import InputError

_HEADER_BYTES = 2**16
_MASKS = ("vtkGhostType", "vtkValidPointMask")


def read_vti(path: Path, window: Window, array: str | None = None) -> Scan:
    _require_small_header(path, window)
    file = XmlFile(path, "")
    if (grid := file.root.find("ImageData")) is None:
        raise InputError(f"it holds {file.root.get('type', file.root.tag)}, and no image data")
    arrays = _arrays(grid.findall("Piece")[0])
    scalars = [name for name, (_, element) in arrays.items() if _components(element) == 1]
    image = choose_image(scalars, array, window)
    place = arrays.pop(image)[0]
    sides = np.array(grid.get("Spacing", "1 1 1").split(), float)
    columns = np.array(grid.get("Direction", "1 0 0 0 1 0 0 0 1").split(), float).reshape(3, 3)

    def read(name: str) -> Scan:
        values = _values(file, grid, name, place, window)
        return placed_scan(window, values.shape[:3], values.__getitem__, (columns * sides).T)

    return with_cell_data(read(image), window, arrays, lambda name: read(name).values)


def _values(file: XmlFile, grid: Element, name: str, place: str, window: Window) -> Pixels:
    """[z, y, x], and then any components. The array must be in this `place`, as the image is."""
    on_points = place == "PointData"
    origin, counts = _extent(grid.attrib["WholeExtent"], on_points)
    window.require_decodable(_without_flat_z(counts), bytes_each=1)
    values = np.empty(0)
    filled = np.zeros(counts[::-1], bool)
    for piece in grid.iterfind("Piece"):
        start, size = _extent(piece.attrib["Extent"], on_points)
        if not size.all():
            continue
        its_place, element = _arrays(piece)[name]
        if its_place != place:
            raise InputError(f"'{name}' is {its_place}, but the image is {place}; save both alike")
        content = file.values(element)
        needed = size.prod() * _components(element)
        if element.get("type") == "Bit":  # the last byte is padded
            content = content[:needed]
        if content.size != needed:
            raise InputError(
                f"truncated or damaged: '{name}' has {content.size:,} values, where its extent "
                f"needs {needed:,}"
            )
        if not values.size:
            values = np.empty((*filled.shape, _components(element)), content.dtype)
        box = tuple(map(slice, start - origin, start - origin + size))[::-1]
        values[box] = content.reshape(*size[::-1], -1)
        filled[box] = True
    if not filled.all():
        raise InputError("its pieces do not fill its extent; save the whole image in one file")
    return values[..., 0] if values.shape[-1] == 1 else values


def _require_small_header(path: Path, window: Window) -> None:
    """The values may lie within the XML, so the size is looked up before it is parsed."""
    with path.open("rb") as stream:
        start = stream.read(_HEADER_BYTES)
    if extent := re.search(rb"""WholeExtent\s*=\s*["']([-\d\s]+)""", start):
        on_points = re.search(rb"<PointData[^>/]*>\s*<DataArray", start) is not None
        on_cells = re.search(rb"<CellData[^>/]*>\s*<DataArray", start) is not None
        counts = _extent(extent[1].decode(), on_points and not on_cells)[1]
        bits = re.findall(rb"""<DataArray[^>]*\btype=["']\D+(\d+)""", start)
        window.require_decodable(_without_flat_z(counts), min(map(int, bits), default=8) // 8)


def _without_flat_z(counts: Pixels) -> list[int]:
    return counts[: 2 if counts[2] == 1 else 3].tolist()


def _extent(text: str, on_points: bool) -> tuple[Pixels, Pixels]:
    """The first voxel, and the count along x, y and z. A flat grid has one layer of cells."""
    first, last = np.array(text.split(), int).reshape(3, 2).T
    counts = last - first + 1 if on_points else np.maximum(last - first, 1)
    return first, np.where(last < first, 0, counts)


def _arrays(piece: Element) -> dict[str, tuple[str, Element]]:
    """Those of numbers, and where they lie. Of two namesakes, the cells' one."""
    return {
        element.get("Name", ""): (place, element)
        for place in ("PointData", "CellData")
        for element in piece.iterfind(f"{place}/*[@type]")
        if element.get("type") != "String" and element.get("Name") not in _MASKS
    }


def _components(array: Element) -> int:
    return int(array.get("NumberOfComponents") or 1)
