"""XDMF with any number of grids, as DOLFINx writes a mesh and its tags. meshio takes only one."""

import math
from collections.abc import Collection, Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from fe2._meshing.readers.labelling import REGION_ARRAYS, Cells, Piece, assemble
from fe2._meshing.readers.raw import SUPPORTED, RawMesh
from fe2._meshing.readers.scanning import numbers_in
from fe2._meshing.readers.vtk_cells import POLYGON, POLYLINE, VERTICES, vtk_cells
from fe2._runtime.arrays import Array, Floats, Indices
from fe2._runtime.errors import InputError, warn
from fe2._runtime.limits import MOST_MESH_BYTES, require_few_nodes
from fe2._runtime.storage import require_file
from fe2._runtime.text import parse_xml, read_text

# By XDMF's code: its names, its number of nodes (0 if it varies), and VTK's type.
_TOPOLOGIES = {
    1: ("polyvertex", 0, VERTICES),
    2: ("polyline", 0, POLYLINE),
    3: ("polygon", 0, POLYGON),
    4: ("triangle", 3, 5),
    5: ("quadrilateral", 4, 9),
    6: ("tetrahedron", 4, 10),
    7: ("pyramid", 5, 14),
    8: ("wedge", 6, 13),
    9: ("hexahedron", 8, 12),
    34: ("edge_3", 3, 21),
    35: ("quadrilateral_9 quad_9", 9, 28),
    36: ("triangle_6 tri_6", 6, 22),
    37: ("quadrilateral_8 quad_8", 8, 23),
    38: ("tetrahedron_10 tet_10", 10, 24),
    48: ("hexahedron_20 hex_20", 20, 25),
    50: ("hexahedron_27 hex_27", 27, 29),
}


def read_xdmf(path: Path, data_names: Collection[str]) -> RawMesh:
    root = parse_xml(read_text(path))
    _warn_of_unused(root)
    items = _DataItems(root, path.parent)
    pieces: list[Piece] = []
    for grid in (grid for domain in root.iterfind("Domain") for grid in _grids(domain)):
        # What a grid lacks, it includes from the mesh before it.
        geometry = grid.find("Geometry")
        topology = grid.find("Topology")
        if not pieces and (geometry is None or topology is None):
            raise ValueError("its first grid has no geometry or no topology")
        points = pieces[0].points if geometry is None else items.points(geometry)
        points = next((p.points for p in pieces if np.array_equal(p.points, points)), points)
        cells = pieces[0].cells if topology is None else items.cells(topology)
        data = {
            array.get("Name", ""): items.values(array.findall("DataItem")[0])
            for array in grid.iterfind("Attribute[@Center='Cell']")
        }
        pieces.append(Piece(points, cells, data, {}))
    names = {  # of Gmsh's groups, as meshio stores them
        entry.attrib["key"]: np.array([int(entry.text or ""), int(entry.attrib["dim"])])
        for note in root.iter("Information")
        if "<map" in (note.text or "")
        for entry in parse_xml(str(note.text).strip())
    }
    return assemble(pieces, names, data_names)


def _warn_of_unused(root: Element) -> None:
    """Sets, other files, and labels that are not on the cells."""
    unused = [f"the set '{entry.get('Name', '')}'" for entry in root.iter("Set")]
    unused += [
        f"the included file {entry.get('href')}" for entry in root.iterfind(".//{*}include[@href]")
    ]
    for attribute in root.iter("Attribute"):
        name = attribute.get("Name", "")
        centre = attribute.get("Center", "Node")
        if centre in ("Face", "Edge") or (centre != "Cell" and name.lower() in REGION_ARRAYS):
            unused.append(f"the attribute '{name}' with Center={centre}")
    if unused:
        listed = ", ".join(list(dict.fromkeys(unused))[:20])
        warn(f"fe2 does not use {listed}. Parts are named by attributes with Center=Cell.")


def _grids(parent: Element) -> Iterator[Element]:
    """Of a series in time, only the first."""
    children = parent.findall("Grid")
    for grid in children[:1] if parent.get("CollectionType") == "Temporal" else children:
        yield from _grids(grid) if grid.find("Grid") is not None else [grid]


def _mixed_layout(entries: Indices) -> Indices:
    """For each cell: where its nodes start, their count, and VTK's type.

    A cell is its code, then its number of nodes if that varies, then its nodes.
    """
    cells = []
    position = 0
    while position < len(entries):
        code = entries[position]
        if code not in _TOPOLOGIES:
            raise InputError(f"cells of type {code} are not supported: {SUPPORTED}")
        _, size, vtk_type = _TOPOLOGIES[code]
        position += 1
        if not size:
            size = entries[position]
            position += 1
        cells.append((position, size, vtk_type))
        position += max(0, size)
    return np.array(cells).reshape(-1, 3)


class _DataItems:
    """Reads the numbers of `DataItem`s, from the XML itself or from files in the `folder`."""

    def __init__(self, root: Element, folder: Path) -> None:
        self._root = root
        self._folder = folder

    def points(self, geometry: Element) -> Floats:
        kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        if kind not in ("XY", "XYZ", "X_Y", "X_Y_Z"):
            raise InputError(f"the geometry {kind} is not supported; save an unstructured grid")
        values = math.prod(map(int, geometry[0].get("Dimensions", "0").split()))
        require_few_nodes(values if "_" in kind else values // len(kind))
        if "_" in kind:
            return np.column_stack([self.values(item).ravel() for item in geometry])
        return self.values(geometry[0]).reshape(-1, len(kind))

    def cells(self, topology: Element) -> list[Cells]:
        kind = topology.get("TopologyType", topology.get("Type", "")).lower()
        known = [entry for entry in _TOPOLOGIES.values() if kind in entry[0].split()]
        if kind != "mixed" and not known:
            raise InputError(f"{kind} cells are not supported: {SUPPORTED}")
        given = self.values(topology[0])
        nodes = given.astype(np.int64).ravel()
        if known:
            _, size, vtk_type = known[0]
            size = size or int(topology.get("NodesPerElement", given[0].size))
            starts = np.arange(0, len(nodes), size)
            layout = [starts, np.full(len(starts), size), np.full(len(starts), vtk_type)]
        else:
            layout = list(_mixed_layout(nodes).T)
        return vtk_cells(nodes - int(topology.get("BaseOffset", 0)), *layout)

    def values(self, item: Element) -> Array:
        if reference := item.get("Reference"):
            target = (item.text or "").strip() if reference == "XML" else reference
            item = self._root.findall(target.replace("/Xdmf", ".", 1))[0]
        if item.get("ItemType", "Uniform") != "Uniform":
            raise InputError(f"data items of the type {item.get('ItemType')} are not supported")
        shape = [int(count) for count in item.attrib["Dimensions"].split()]
        number = item.get("NumberType", item.get("DataType", "Float"))
        size = "1" if "Char" in number else item.get("Precision", "4")
        kind = {"F": "f", "U": "u"}.get(number[0], "i") + size
        text = (item.text or "").strip()
        form = item.get("Format", "XML")
        if form == "XML":
            keep_all_digits = "Precision" not in item.attrib and kind == "f4"
            return numbers_in(text, "f8" if keep_all_digits else kind).reshape(shape)
        if form == "Binary":
            order = ">" if item.get("Endian") == "Big" else "<"
            offset = int(item.get("Seek", 0))
            values = np.fromfile(self._file(text), order + kind, np.prod(shape), offset=offset)
            return values.reshape(shape)
        from fe2._runtime.hdf5 import h5py

        name, _, inner = text.rpartition(":")
        with h5py.File(self._file(name), "r") as stored:
            if stored[inner].nbytes > MOST_MESH_BYTES:
                raise InputError(f"{text} is past the limit of a mesh's size")
            return stored[inner][()]

    def _file(self, name: str) -> Path:
        return require_file(self._folder / name.replace("\\", "/"))
