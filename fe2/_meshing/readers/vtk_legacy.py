"""Legacy VTK files, text or binary. meshio fails on polydata, id arrays and Gmsh's binary form."""

import math
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from fe2._meshing.readers.labelling import Cells, Piece, assemble
from fe2._meshing.readers.raw import RawMesh
from fe2._meshing.readers.scanning import Scanner, content_of
from fe2._meshing.readers.vtk_cells import POLYGON, POLYLINE, STRIP, VERTICES, vtk_cells
from fe2._runtime.arrays import Array, Arrays, Floats, Indices
from fe2._runtime.errors import InputError, require_choice
from fe2._runtime.limits import require_few_nodes

_HEADER = re.compile(rb"(?i)# *vtk.*\n(?:.*\n)?\s*(?P<form>ASCII|BINARY)\s+DATASET\s+(?P<kind>\w+)")
_GRIDS = ("structured_points", "rectilinear_grid", "structured_grid")
_NUMBER_TYPES = {
    **{"float": "f4", "double": "f8", "char": "i1", "signed_char": "i1", "short": "i2"},
    **{"int": "i4", "long": "i8", "vtkidtype": "i4", "unsigned_char": "u1"},
    **{"unsigned_short": "u2", "unsigned_int": "u4", "unsigned_long": "u8"},
    **{f"vtktypeint{8 * size}": f"i{size}" for size in (1, 2, 4, 8)},
    **{f"vtktypeuint{8 * size}": f"u{size}" for size in (1, 2, 4, 8)},
}
# In the order in which polydata numbers its cells.
_POLYDATA = {"vertices": VERTICES, "lines": POLYLINE, "polygons": POLYGON, "triangle_strips": STRIP}
_COMPONENTS = {"vectors": 3, "normals": 3, "tensors": 9, "tensors6": 6}
_BOOKKEEPING = ("global_ids", "pedigree_ids", "edge_flags")

type CellList = tuple[Indices, Indices, Indices]
"""The nodes of all cells in a row, each cell's start among them, and its number of nodes."""


def read_vtk(path: Path, data_names: Collection[str]) -> RawMesh:
    content = content_of(path, binary=rb"(?i)\nBINARY")
    header = _HEADER.match(content)
    if header is None:
        raise InputError("line 1: not a legacy VTK file")
    kind = header["kind"].decode().lower()
    require_choice("VTK data set", kind, ("unstructured_grid", "polydata", *_GRIDS))
    scanner = Scanner(content, header.end(), ">" if header["form"].lower() == b"binary" else "")
    geometry: dict[str, Any] = {}
    data: dict[str, Arrays] = {"cell_data": {}, "point_data": {}, "field_data": {}}
    owner, count = "field_data", 0
    while words := scanner.words():
        keyword = words[0].lower()
        if keyword in ("cell_data", "point_data"):
            owner, count = keyword, int(words[1])
        elif (part := _geometry_part(scanner, words)) is not None:
            geometry[keyword] = part
        else:
            data[owner] |= _attribute(scanner, words, count)
    if kind in _GRIDS:
        points, cells = _grid_points(kind, geometry), _grid_cells(geometry["dimensions"])
    else:
        points, cells = geometry.get("points", np.zeros((0, 3))), _listed_cells(geometry)
    piece = Piece(points, cells, data["cell_data"], data["point_data"])
    return assemble([piece], data["field_data"], data_names)


def _geometry_part(scanner: Scanner, words: list[str]) -> Any:
    """What a section says of the points or the cells, or None if it is of another kind."""
    keyword = words[0].lower()
    if keyword == "points":
        require_few_nodes(int(words[1]))
        return _array(scanner, 3 * int(words[1]), words[2]).reshape(-1, 3)
    if keyword == "cells" or keyword in _POLYDATA:
        return _cell_list(scanner, int(words[1]), int(words[2]))
    if keyword == "cell_types":
        return scanner.numbers(int(words[1]), "i4")
    if keyword == "dimensions":
        counts = [int(word) for word in words[1:4]]
        require_few_nodes(math.prod(max(count, 1) for count in counts))
        return counts
    if keyword in ("origin", "spacing", "aspect_ratio"):
        return np.array(words[1:4], float)
    if keyword in ("x_coordinates", "y_coordinates", "z_coordinates"):
        return _array(scanner, int(words[1]), words[2])
    return None


def _cell_list(scanner: Scanner, count: int, total: int) -> CellList:
    if scanner.skip(rb"(?i)\s*OFFSETS"):  # since version 5
        offsets = _array(scanner, count, scanner.words()[0]).astype(np.int64)
        return _array(scanner, total, scanner.words()[1]), offsets[:-1], np.diff(offsets)
    nodes = scanner.numbers(total, "i4")
    listed = nodes.tolist()
    starts = [0]
    for _ in range(count):  # each cell is its size, then its nodes
        starts.append(starts[-1] + 1 + max(0, listed[starts[-1]]))
    return nodes, np.array(starts[:-1]) + 1, np.diff(starts) - 1


def _listed_cells(geometry: dict[str, Any]) -> list[Cells]:
    cells = []
    first_row = 0
    for keyword in filter(geometry.__contains__, ("cells", *_POLYDATA)):
        nodes, starts, sizes = geometry[keyword]
        if keyword in _POLYDATA:
            types = np.full(len(sizes), _POLYDATA[keyword])
        elif "cell_types" in geometry:
            types = geometry["cell_types"]
        else:
            raise ValueError("there are no CELL_TYPES")
        for block in vtk_cells(nodes, starts, sizes, types):
            cells.append(block._replace(rows=block.rows + first_row))
        first_row += len(sizes)
    return cells


def _grid_points(kind: str, geometry: dict[str, Any]) -> Floats:
    """x runs fastest."""
    counts = geometry["dimensions"]
    if kind == "structured_grid":
        return geometry["points"].reshape(math.prod(counts), 3)
    if kind == "rectilinear_grid":
        axes = [geometry[f"{axis}_coordinates"] for axis in "xyz"]
    else:
        origin = geometry.get("origin", np.zeros(3))
        spacing = geometry.get("spacing", geometry.get("aspect_ratio", np.ones(3)))
        axes = [origin[i] + spacing[i] * np.arange(counts[i]) for i in range(3)]
    if [len(axis) for axis in axes] != counts:
        raise ValueError("its coordinates do not match its DIMENSIONS")
    return np.column_stack([along.ravel("F") for along in np.meshgrid(*axes, indexing="ij")])


def _grid_cells(counts: list[int]) -> list[Cells]:
    """The quadrilaterals or bricks between a grid's points."""
    counts = [count for count in counts if count > 1]
    dimension = len(counts)
    if dimension < 2:
        return []
    numbers = np.arange(math.prod(counts)).reshape(counts[::-1])
    first_corners = numbers[(slice(-1),) * dimension].ravel()
    offsets = np.array([0, 1, counts[0] + 1, counts[0]])
    if dimension == 3:
        offsets = np.append(offsets, offsets + counts[0] * counts[1])
    return [Cells(dimension, first_corners[:, None] + offsets, np.arange(len(first_corners)))]


def _attribute(scanner: Scanner, words: list[str], count: int) -> Arrays:
    """The arrays [count, components] of a section of data, but for VTK's own numbering."""
    keyword = words[0].lower()
    if keyword == "field":
        return _field(scanner, int(words[2]))
    if keyword == "lookup_table":
        _bytes(scanner, 4 * int(words[2]))
        return {}
    if keyword in _BOOKKEEPING:
        _array(scanner, count, words[2])
        return {}
    if keyword == "scalars":
        scanner.skip(rb"(?i)\s*LOOKUP_TABLE.*\n")
        components = int(words[3]) if len(words) > 3 else 1
        values = _array(scanner, count * components, words[2])
    elif keyword == "color_scalars":  # how VTK writes any scalars of unsigned bytes
        values = _bytes(scanner, count * int(words[2]))
    elif keyword == "texture_coordinates":
        values = _array(scanner, count * int(words[2]), words[3])
    elif keyword in _COMPONENTS:
        values = _array(scanner, count * _COMPONENTS[keyword], words[2])
    else:
        raise ValueError(f"'{words[0][:30]}' is no section of a VTK file")
    return {unquote(words[1]): values.reshape(count, -1)} if count else {}


def _field(scanner: Scanner, array_count: int) -> Arrays:
    arrays = {}
    for _ in range(array_count):
        words = scanner.words()
        if words == ["NULL_ARRAY"]:
            continue
        name, components, rows, kind = words
        values = _array(scanner, int(components) * int(rows), kind)
        if kind.lower() != "vtkidtype":
            arrays[unquote(name)] = values.reshape(-1, int(components))
    return arrays


def _array(scanner: Scanner, count: int, kind: str) -> Array:
    kind = kind.lower()
    if kind in _NUMBER_TYPES:
        values = scanner.numbers(count, _NUMBER_TYPES[kind])
    elif kind == "bit" and scanner.byte_order:
        values = np.unpackbits(scanner.numbers(math.ceil(count / 8), "u1"))[:count]
    elif kind == "bit":
        values = scanner.numbers(count, "u1")
    elif kind in ("string", "utf8_string"):
        values = np.array([_string(scanner) for _ in range(count)], object)
    else:
        raise InputError(f"arrays of the type '{kind}' are not supported; save it without them")
    scanner.skip(rb"(?is)\s*METADATA.*?(\n\s*\n|\Z)")
    return values


def _bytes(scanner: Scanner, count: int) -> Array:
    """A text file has them as fractions of 255."""
    if scanner.byte_order:
        return _array(scanner, count, "unsigned_char")
    return np.round(255 * _array(scanner, count, "double"))


def _string(scanner: Scanner) -> str:
    """In a binary file its length comes first, whose top two bits say how many bytes that takes."""
    if not scanner.byte_order:
        return unquote(scanner.line())
    first = int(scanner.numbers(1, "u1")[0])
    further = scanner.numbers((7, 3, 1, 0)[first >> 6], "u1")
    length = int.from_bytes([first & 0b111111, *further.tolist()])
    return scanner.numbers(length, "u1").tobytes().decode(errors="replace")
