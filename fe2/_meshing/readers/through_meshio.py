"""XDMF, VTK, VTU and Gmsh 2.2, through meshio's format readers (its `read` would exit)."""

import contextlib
import io
import re
from collections.abc import Callable
from pathlib import Path

import meshio
import numpy as np

from fe2._meshing.readers.raw import NOT_PLANE, RawMesh
from fe2._runtime.arrays import Indices
from fe2._runtime.errors import InputError

_SURFACES = ("triangle", "triangle6", "quad", "quad8", "quad9")
_VTK_TYPES = {3: 5, 4: 9}
# Cell data that is known to hold regions, the likeliest first.
_LABELS = (
    *("gmsh:physical", "regions", "region", "material", "materials", "materialid", "materialids"),
    *("phase", "phases", "subdomains", "cellentityids", "medit:ref", "name_to_read"),
)


def read_with(reader: Callable[[Path], meshio.Mesh], path: Path) -> RawMesh:
    try:
        with contextlib.redirect_stderr(io.StringIO()):
            source = reader(path)
    except Exception as error:  # meshio raises whatever a broken file happens to cause
        raise InputError(
            f"truncated or damaged ({str(error)[:200] or type(error).__name__})"
        ) from None
    raw = RawMesh(np.asarray(source.points, np.float64))
    names = {
        (int(entry[1]), int(entry[0])): name
        for name, entry in source.field_data.items()
        if np.shape(entry) == (2,)
    }
    labels = _label_arrays(source)
    for index, block in enumerate(source.cells):
        if not len(block.data):
            continue
        if block.data.min() < 0 or block.data.max() >= len(raw.points):
            raise InputError("an element refers to a node that does not exist")
        parts, members = _sort_in(raw, block)
        for prefix, arrays in labels.items():
            tags = np.ravel(arrays[index]).astype(np.int64)
            for tag in np.unique(tags).tolist():
                name = names.get((block.dim, tag), f"{prefix}{tag}")
                parts[name].append(members[tags == tag])
                (raw.region_aliases if block.dim == 2 else raw.edge_aliases)[f"{prefix}{tag}"] = (
                    name
                )
        for name, chosen in source.cell_sets.items():
            if not name.startswith("gmsh:") and chosen[index] is not None:
                parts[name].append(members[chosen[index]])
    for name, nodes in source.point_sets.items():
        raw.node_sets[name].append(nodes)
    return raw


def _sort_in(raw: RawMesh, block: meshio.CellBlock) -> tuple[dict[str, list[Indices]], Indices]:
    """Which kind of named part the block's cells can form, and what such a part lists."""
    if block.dim == 3:
        raise InputError(NOT_PLANE.format(f"it has {block.type} elements"))
    if block.dim == 0:
        return raw.node_sets, block.data[:, 0]
    if block.dim == 1:
        return raw.edges, block.data[:, :2]
    if block.type in _SURFACES or (block.type.startswith("polygon") and block.data.shape[1] <= 4):
        return raw.regions, raw.add_elements(block.data)
    raise InputError(
        f"{block.type} elements are not supported: use triangles or quadrilaterals of order 1 or 2"
    )


def _label_arrays(source: meshio.Mesh) -> dict[str, list[Indices]]:
    """Cell data of whole numbers, by the prefix of its regions' names: `NAME=` where in doubt."""
    whole = {
        name: arrays
        for name, arrays in source.cell_data.items()
        if all(a.size == len(a) and (a == np.round(a)).all() for a in map(np.asarray, arrays))
        and len(np.unique(np.concatenate([np.ravel(a) for a in arrays]))) <= 10_000
    }
    for known in _LABELS:
        for name in whole:
            if name.lower() == known:
                return {"": whole[name]}
    return {f"{name}=" if len(whole) > 1 else "": arrays for name, arrays in whole.items()}


def polydata_as_grid(content: bytes) -> bytes:
    """Legacy VTK polydata, which meshio cannot read, as the same cells in a grid."""
    header = re.search(rb"^POLYGONS\s+(\d+)\s+(\d+)\s*?\n(OFFSETS (\w+)\s*?\n)?", content, re.M)
    if header is None or re.search(rb"^(VERTICES|LINES|TRIANGLE_STRIPS)\s+[1-9]", content, re.M):
        raise InputError("VTK polydata must hold polygons alone; save it as an unstructured grid")
    binary, rest = b"\nBINARY" in content[:1000], content[header.end() :]
    count = int(header[1 if header[3] else 2])
    try:
        if binary:
            numbers = np.frombuffer(rest, ">i8" if header[4] == b"vtktypeint64" else ">i4", count)
        else:
            numbers = np.array(rest.split(maxsplit=count)[:count], np.int64)
        sizes, at = np.diff(numbers).tolist() if header[3] else [], 0
        while not header[3] and at < count:  # each polygon is its size, then its nodes
            sizes.append(int(numbers[at]))
            at += max(sizes[-1], 0) + 1
    except (ValueError, IndexError):
        raise InputError("truncated or damaged in its POLYGONS") from None
    if not set(sizes) <= _VTK_TYPES.keys():
        raise InputError("its polygons must be triangles or quadrilaterals")
    kinds = np.array([_VTK_TYPES[size] for size in sizes], ">i4")
    listed = kinds.tobytes() if binary else " ".join(map(str, kinds)).encode()
    data = re.compile(rb"^(CELL_DATA|POINT_DATA)", re.M).search(content, header.end())
    end = data.start() if data else len(content)
    start = content[: header.start()].replace(b"DATASET POLYDATA", b"DATASET UNSTRUCTURED_GRID")
    cells = content[header.start() : end].replace(b"POLYGONS", b"CELLS", 1)
    return start + cells + b"\nCELL_TYPES %d\n%s\n" % (len(sizes), listed) + content[end:]
