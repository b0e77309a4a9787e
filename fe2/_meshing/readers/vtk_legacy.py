"""Legacy VTK files, text or binary. meshio fails on polydata, id arrays and Gmsh's binary form."""

import re
import tempfile
from pathlib import Path
from typing import Any

import meshio
import numpy as np
from meshio._vtk_common import meshio_to_vtk_type
from numpy.typing import NDArray

from fe2._meshing.readers.labelling import Piece, assemble
from fe2._meshing.readers.raw import RawMesh
from fe2._meshing.readers.scanning import Scanner, content_of
from fe2._meshing.readers.vtk_cells import POLYGON, POLYLINE, STRIP, VERTICES, vtk_cells
from fe2._runtime.arrays import Arrays, Indices
from fe2._runtime.errors import InputError
from fe2._runtime.limits import require_few_nodes

_TYPES = {
    **{"float": "f4", "double": "f8", "char": "i1", "signed_char": "i1", "short": "i2"},
    **{"int": "i4", "long": "i8", "vtkidtype": "i4", "unsigned_char": "u1"},
    **{"unsigned_short": "u2", "unsigned_int": "u4", "unsigned_long": "u8"},
    **{f"vtktype{u}int{8 * n}": f"{u or 'i'}{n}" for u in ("", "u") for n in (1, 2, 4, 8)},
}
# In the order in which polydata numbers its cells.
_POLYDATA = {"vertices": VERTICES, "lines": POLYLINE, "polygons": POLYGON, "triangle_strips": STRIP}
_WIDTHS = {"vectors": 3, "normals": 3, "tensors": 9, "tensors6": 6, "global_ids": 1}
_WIDTHS |= {"pedigree_ids": 1, "edge_flags": 1}


def read_vtk(path: Path) -> RawMesh:
    content = content_of(path, rb"(?i)\nBINARY")
    header = re.match(rb"(?i)# vtk.*\n(?:.*\n)?\s*(ASCII|BINARY)\s+DATASET\s+(\w+)", content)
    if header is None:
        raise InputError("line 1: not a legacy VTK file")
    if header[2].lower() not in (b"unstructured_grid", b"polydata"):
        return _structured(header[1], header[2], content[header.end() :])
    scanner = Scanner(content, header.end(), ">" if header[1].lower() == b"binary" else "")
    points, types, lists = np.zeros((0, 3)), None, {}
    data: dict[str, Arrays] = {"cell_data": {}, "point_data": {}, "": {}}
    owner, count = "", 0
    while words := scanner.words():
        keyword = words[0].lower()
        if keyword == "points":
            require_few_nodes(int(words[1]))
            points = _array(scanner, 3 * int(words[1]), words[2]).reshape(-1, 3)
        elif keyword == "cells" or keyword in _POLYDATA:
            lists[keyword] = _cell_list(scanner, int(words[1]), int(words[2]))
        elif keyword == "cell_types":
            types = scanner.numbers(int(words[1]), "i4")
        elif keyword in data:
            owner, count = keyword, int(words[1])
        else:
            data[owner] |= _attribute(scanner, words, count)
    cells, first = [], 0
    for keyword in filter(lists.__contains__, ("cells", *_POLYDATA)):
        count = len(lists[keyword][1])
        kinds = np.full(count, _POLYDATA[keyword]) if keyword in _POLYDATA else types
        if kinds is None:
            raise ValueError("there are no CELL_TYPES")
        cells += [c._replace(rows=c.rows + first) for c in vtk_cells(*lists[keyword], kinds)]
        first += count
    return assemble([Piece(points, cells, data["cell_data"])], data[""])


def _array(scanner: Scanner, count: int, kind: str) -> NDArray[Any]:
    if kind.lower() not in _TYPES:
        raise InputError(f"arrays of the type '{kind}' are not supported; save it without them")
    values = scanner.numbers(count, _TYPES[kind.lower()])
    scanner.skip(rb"(?is)\s*METADATA.*?(\n\s*\n|\Z)")
    return values


def _cell_list(scanner: Scanner, count: int, total: int) -> tuple[Indices, Indices, Indices]:
    """The nodes, and each cell's start among them and its size."""
    if scanner.skip(rb"(?i)\s*OFFSETS"):
        offsets = _array(scanner, count, scanner.words()[0]).astype(np.int64)
        return _array(scanner, total, scanner.words()[1]), offsets[:-1], np.diff(offsets)
    nodes = scanner.numbers(total, "i4")
    listed, starts = nodes.tolist(), [0]
    for _ in range(count):  # each cell is its size, then its nodes
        starts.append(starts[-1] + 1 + max(0, listed[starts[-1]]))
    return nodes, np.array(starts[:-1]) + 1, np.diff(starts) - 1


def _attribute(scanner: Scanner, words: list[str], count: int) -> Arrays:
    """The arrays of a section that could label cells."""
    keyword = words[0].lower()
    found: Arrays = {}
    if keyword == "field":
        for _ in range(int(words[2])):
            name, width, rows, kind = scanner.words()
            if kind.lower() == "string" and not scanner.byte_order:
                scanner.skip(rb"(.*\n){%d}" % (int(width) * int(rows)))
                continue
            values = _array(scanner, int(width) * int(rows), kind).reshape(-1, int(width))
            found |= {} if kind.lower() == "vtkidtype" else {name: values}
    elif keyword == "scalars":
        scanner.skip(rb"(?i)\s*LOOKUP_TABLE.*\n")
        size = int([*words, "1"][3])
        found[words[1]] = _array(scanner, count * size, words[2]).reshape(-1, size)
    elif keyword in _WIDTHS:
        _array(scanner, count * _WIDTHS[keyword], words[2])
    elif keyword == "texture_coordinates":
        _array(scanner, count * int(words[2]), words[3])
    elif keyword in ("color_scalars", "lookup_table"):
        size = int(words[2]) * (count if keyword == "color_scalars" else 4)
        _array(scanner, size, "char" if scanner.byte_order else "float")
    else:
        raise ValueError(f"'{words[0][:30]}' is no section of a VTK file")
    return {name.replace("%20", " "): values for name, values in found.items()}


def _structured(coding: bytes, kind: bytes, body: bytes) -> RawMesh:
    """Grids, whose cells meshio works out."""
    content = b"# vtk DataFile Version 4.2\ngrid\n%b\nDATASET %b" % (coding.upper(), kind.upper())
    content += body
    if size := re.search(rb"(?i)DIMENSIONS\s+(\d+)\s+(\d+)\s+(\d+)", content[:2000]):
        require_few_nodes(int(size[1]) * int(size[2]) * int(size[3]))
    with tempfile.NamedTemporaryFile(suffix=".vtk") as copy:
        Path(copy.name).write_bytes(content)
        grid = meshio.vtk.read(copy.name)
    count, size = (block := grid.cells[0]).data.shape
    sizes, types = np.full(count, size), np.full(count, meshio_to_vtk_type[block.type])
    cells = vtk_cells(block.data.ravel(), np.arange(count) * size, sizes, types)
    return assemble([Piece(grid.points, cells, {k: v[0] for k, v in grid.cell_data.items()})], {})
