"""Named parts from arrays of cell data, and one mesh from several pieces: for VTK and XDMF."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fe2._meshing.readers.raw import CellArray, RawMesh
from fe2._meshing.topology import components
from fe2._runtime.arrays import Array, Arrays, Floats, Indices
from fe2._runtime.errors import InputError, warn

# Cell data that is known to hold regions, the likeliest first.
REGION_ARRAYS = (
    *("gmsh:physical", "regions", "region", "material", "materials", "materialid", "materialids"),
    *("phase", "phases", "subdomains", "cellentityids", "medit:ref", "name_to_read"),
)
# Cell data that another solver would take as part of the model.
MODEL_DATA = re.compile(r"(?i)orient|euler|rodrigues|quaternion|fib(re|er)|direction|thickness")
_MOST_REGIONS = 10_000  # an array with more values numbers the cells
_HIDDEN_CELL = 32  # the bit of vtkGhostType for a cell that is blanked out


class Cells(NamedTuple):
    """Cells of one kind in Gmsh's node order, and the row of each in its piece's cell data."""

    dimension: int
    nodes: Indices
    rows: Indices


class Piece(NamedTuple):
    """Pieces that share their nodes have the very same array of `points`."""

    points: Floats
    cells: list[Cells]
    cell_data: Arrays
    point_data: Arrays


def assemble(
    pieces: Sequence[Piece], field_data: Mapping[str, Array], data_names: Collection[str]
) -> RawMesh:
    """`field_data` may give a name the tag and dimension of its part, as meshio stores Gmsh's.

    The arrays of `data_names` name no parts.
    """
    raw, arrays = _merged(pieces)
    raw.cell_data = dict(arrays.get(raw.dimension, {}))
    for of_dimension in arrays.values():
        for name in data_names:
            of_dimension.pop(name, None)
    arrays = {dimension: remaining for dimension, remaining in arrays.items() if remaining}
    names = {
        (int(entry[1]), str(int(entry[0]))): name
        for name, entry in field_data.items()
        if entry.shape == (2,) and entry.dtype.kind in "iuf" and np.isfinite(entry).all()
    }
    for dimension in arrays:
        prefixes = _label_arrays(arrays[dimension])
        for array, prefix in prefixes.items():
            cells, values = arrays[dimension][array]
            for value in np.unique(values).tolist():
                label = value if isinstance(value, str) else str(int(value))
                name = names.get((dimension, label), prefix + label)
                raw.groups[dimension][name].append(cells[values[:, 0] == value])
                raw.aliases[dimension][prefix + label] = name
        if dimension == raw.dimension:
            _warn_of_unused_cell_data(arrays[dimension], list(prefixes))
    if not raw.groups[raw.dimension]:
        _warn_of_point_labels(pieces)
    if all(list(raw.groups[dimension]) == ["-1"] for dimension in arrays):
        raw.groups.clear()  # how Gmsh writes that there are no groups
        raw.aliases[raw.dimension]["-1"] = "all"
    return raw


def _merged(pieces: Sequence[Piece]) -> tuple[RawMesh, dict[int, dict[str, CellArray]]]:
    """The cells of all pieces, and their data by dimension and name."""
    points, node_numbers = _merged_points(pieces)
    raw = RawMesh(points, repeats=len(pieces) > 1)
    parts = defaultdict(list)
    for piece in pieces:
        numbers = node_numbers[id(piece.points)]
        for dimension, nodes, rows in piece.cells:
            if nodes.min() < 0 or nodes.max() >= len(numbers):
                raise InputError("an element refers to a node that does not exist")
            if "vtkGhostType" in piece.cell_data:
                flags = piece.cell_data["vtkGhostType"].ravel()[rows].astype(np.int64)
                shown = flags & _HIDDEN_CELL == 0
                nodes, rows = nodes[shown], rows[shown]
            cells = raw.add(dimension, numbers[nodes])
            for name, values in piece.cell_data.items():
                if len(cells) and not name.startswith("vtk"):  # VTK's bookkeeping
                    parts[dimension, name].append((cells, values.reshape(len(values), -1)[rows]))
    arrays: dict[int, dict[str, CellArray]] = defaultdict(dict)
    for (dimension, name), blocks in parts.items():
        arrays[dimension][name] = CellArray(*map(np.concatenate, zip(*blocks, strict=True)))
    return raw, arrays


def _merged_points(pieces: Sequence[Piece]) -> tuple[Floats, dict[int, Indices]]:
    """All points [nodes, 3], and the numbers there of each piece's, by the `id` of its array."""
    distinct = {id(piece.points): piece.points for piece in pieces}
    if not distinct:
        raise InputError("it holds no mesh")
    padded = [np.pad(points, [(0, 0), (0, 3 - points.shape[1])]) for points in distinct.values()]
    points = np.concatenate(padded).astype(np.float64)
    counts = [len(part) for part in padded]
    numbers: Indices = np.arange(len(points))
    if len(padded) > 1:
        numbers = _first_coincident(points, np.repeat(np.arange(len(padded)), counts))
    return points, dict(zip(distinct, np.split(numbers, np.cumsum(counts)[:-1]), strict=True))


def _first_coincident(points: Floats, piece: Indices) -> Indices:
    """For each node, the first at its place. Two within a piece are a crack, and stay apart."""
    from scipy.spatial import KDTree  # slow to load, and rarely needed

    pairs = KDTree(points).query_pairs(1e-9 * np.ptp(points, axis=0).max(), output_type="ndarray")
    across = piece[pairs[:, 0]] != piece[pairs[:, 1]]
    if np.isin(pairs[~across], pairs[across]).any():
        raise InputError("a crack crosses the border of two pieces; save the mesh as one piece")
    group = components(pairs[across, 0], pairs[across, 1], len(points))
    return np.unique(group, return_index=True)[1][group]


def _holds_labels(values: Array) -> bool:
    """One text or whole number a row."""
    if values.size != len(values):
        return False
    is_text = values.dtype == object
    if not is_text and not (np.isfinite(values).all() and (values == np.round(values)).all()):
        return False
    return len(np.unique(values)) <= _MOST_REGIONS


def _label_arrays(arrays: Mapping[str, CellArray]) -> dict[str, str]:
    """The arrays that name parts, each with the prefix of those names: `ARRAY=` where in doubt."""
    labels = [name for name, array in arrays.items() if _holds_labels(array.values)]
    texts = [name for name in labels if arrays[name].values.dtype == object]
    numbers = [name for name in labels if name not in texts]
    known = [name for usual in REGION_ARRAYS for name in numbers if name.lower() == usual]
    numbers = known[:1] or numbers
    preferred = numbers or texts
    return {name: "" if preferred == [name] else f"{name}=" for name in numbers + texts}


def _warn_of_unused_cell_data(arrays: Mapping[str, CellArray], used: list[str]) -> None:
    """Results are harmless, but not what may have been meant to tell the materials apart."""
    unused = []
    for name, (_, values) in arrays.items():
        if name in used or any(np.array_equal(values, arrays[other].values) for other in used):
            continue
        could_be_regions = not used or name.lower() in REGION_ARRAYS
        if MODEL_DATA.search(name) or (could_be_regions and (values != values[0]).any()):
            unused.append(name)
    if unused:
        regions = f"The regions come from {', '.join(used)}."
        if not used:
            regions = f"Regions need one whole number a cell, and at most {_MOST_REGIONS:,} values."
        warn(
            f"this cell data is not used: {', '.join(unused[:20])}. {regions} A parameter or a "
            "material's `axes` may name an array."
        )


def _warn_of_point_labels(pieces: Sequence[Piece]) -> None:
    names = {
        name: None
        for piece in pieces
        for name, values in piece.point_data.items()
        if not name.startswith("vtk")
        and _holds_labels(values)
        and 1 < len(np.unique(values)) < len(values)
    }
    if names:
        warn(f"this point data is not used: {', '.join(names)}. Regions need cell data.")
