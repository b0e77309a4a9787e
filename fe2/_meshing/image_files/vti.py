"""VTK's image data, `.vti`. A voxel is a cell of the grid, or a point if the values are there."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from fe2._meshing.image_files.placement import placed_scan
from fe2._meshing.image_files.scan import Pixels, Scan, choose_array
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
    pieces = grid.findall("Piece")
    name = choose_array(_scalars(pieces[0]), array)
    on_points = _scalars(pieces[0])[name][0] == "PointData"
    origin, counts = _extent(grid.attrib["WholeExtent"], on_points)
    window.require_decodable(_without_flat_z(counts), bytes_each=1)

    values = np.empty(0)
    filled = np.zeros(counts[::-1], bool)
    for piece in pieces:
        start, size = _extent(piece.attrib["Extent"], on_points)
        if not size.all():
            continue
        element = _scalars(piece)[name][1]
        content = file.values(element)
        if element.get("type") == "Bit":  # the last byte is padded
            content = content[: size.prod()]
        if content.size != size.prod():
            raise InputError(
                f"truncated or damaged: '{name}' has {content.size:,} values, where its extent "
                f"needs {size.prod():,}"
            )
        if not values.size:
            values = np.empty(filled.shape, content.dtype)
        box = tuple(map(slice, start - origin, start - origin + size))[::-1]
        values[box] = content.reshape(size[::-1])
        filled[box] = True
    if not filled.all():
        raise InputError("its pieces do not fill its extent; save the whole image in one file")

    sides = np.array(grid.get("Spacing", "1 1 1").split(), float)
    columns = np.array(grid.get("Direction", "1 0 0 0 1 0 0 0 1").split(), float).reshape(3, 3)
    return placed_scan(window, values.shape, values.__getitem__, (columns * sides).T)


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


def _scalars(piece: Element) -> dict[str, tuple[str, Element]]:
    """The arrays with one number a voxel, and where they lie. Of two namesakes, the cells' one."""
    return {
        element.get("Name", ""): (place, element)
        for place in ("PointData", "CellData")
        for element in piece.iterfind(f"{place}/*[@type]")
        if int(element.get("NumberOfComponents") or 1) == 1
        and element.get("type") != "String"
        and element.get("Name") not in _MASKS
    }
