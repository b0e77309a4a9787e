"""Named parts from arrays of cell data, and one mesh from several pieces: for VTK and XDMF."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fe2._meshing.readers.raw import RawMesh
from fe2._meshing.topology import components
from fe2._runtime.arrays import Arrays, Floats, Indices
from fe2._runtime.errors import InputError

# Cell data that is known to hold regions, the likeliest first.
_LABELS = (
    *("gmsh:physical", "regions", "region", "material", "materials", "materialid", "materialids"),
    *("phase", "phases", "subdomains", "cellentityids", "medit:ref", "name_to_read"),
)
_MOST_LABELS = 10_000


class Cells(NamedTuple):
    """Cells of one kind in Gmsh's node order, and the row of each in its piece's cell data."""

    dimension: int
    nodes: Indices
    rows: Indices


class Piece(NamedTuple):
    """Pieces that share their nodes have the very same array of `points`."""

    points: Floats
    cells: list[Cells]
    data: Arrays


def assemble(pieces: Sequence[Piece], names: Mapping[str, NDArray[Any]]) -> RawMesh:
    """`names` may give a name the tag and the dimension of its part, as meshio stores Gmsh's."""
    distinct = {id(piece.points): piece.points for piece in pieces}
    if not distinct:
        raise InputError("it holds no mesh")
    starts = dict(zip(distinct, np.cumsum([0, *map(len, distinct.values())]), strict=False))
    padded = [np.pad(own, [(0, 0), (0, 3 - own.shape[1])]) for own in distinct.values()]
    raw = RawMesh(np.concatenate(padded).astype(np.float64), repeats=len(pieces) > 1)
    source = np.repeat(np.arange(len(padded)), [len(own) for own in padded])
    merged = _first_twin(raw.points, source) if len(padded) > 1 else np.arange(len(source))
    labels: dict[int, dict[str, list[Any]]] = defaultdict(lambda: defaultdict(list))
    for piece in pieces:
        own = merged[starts[id(piece.points)] :][: len(piece.points)]
        for dimension, nodes, rows in piece.cells:
            if nodes.min() < 0 or nodes.max() >= len(own):
                raise InputError("an element refers to a node that does not exist")
            numbers = raw.add(dimension, own[nodes])
            for name, values in piece.data.items():
                if values.size == len(values) and not name.startswith("vtk"):  # VTK's bookkeeping
                    labels[dimension][name].append((numbers, values.ravel()[rows]))
    known = {(int(v[1]), int(v[0])): name for name, v in names.items() if np.shape(v) == (2,)}
    for dimension, arrays in labels.items():
        for prefix, (numbers, tags) in _chosen(arrays).items():
            for tag in np.unique(tags).astype(np.int64).tolist():
                name = known.get((dimension, tag), f"{prefix}{tag}")
                raw.groups[dimension][name].append(numbers[tags == tag])
                raw.aliases[dimension][f"{prefix}{tag}"] = name
    if [list(raw.groups[d]) for d in sorted(labels)] == [["-1"]] * len(labels):
        raw.groups.clear()  # how Gmsh writes that there are no groups
        raw.aliases[raw.dimension]["-1"] = "all"
    return raw


def _chosen(arrays: Mapping[str, list[Any]]) -> dict[str, tuple[Any, ...]]:
    """Cell data of whole numbers, by the prefix of its parts' names: `NAME=` where in doubt."""
    whole = {}
    for name, parts in arrays.items():
        numbers, tags = map(np.concatenate, zip(*parts, strict=True))
        is_whole = np.isfinite(tags).all() and (tags == np.round(tags)).all()
        if is_whole and len(np.unique(tags)) <= _MOST_LABELS:
            whole[name] = numbers, tags
    for known in _LABELS:
        for name in whole:
            if name.lower() == known:
                return {"": whole[name]}
    return {f"{name}=" if len(whole) > 1 else "": found for name, found in whole.items()}


def _first_twin(points: Floats, source: Indices) -> Indices:
    """For each node, the first at its place. Twins within a piece are a crack, and stay apart."""
    from scipy.spatial import KDTree  # slow to load, and rarely needed

    pairs = KDTree(points).query_pairs(1e-9 * np.ptp(points, axis=0).max(), output_type="ndarray")
    across = source[pairs[:, 0]] != source[pairs[:, 1]]
    if np.isin(pairs[~across], pairs[across]).any():
        raise InputError("a crack crosses the border of two pieces; save the mesh as one piece")
    group = components(pairs[across, 0], pairs[across, 1], len(points))
    return np.unique(group, return_index=True)[1][group]
