"""Gmsh's `.msh` files.

Gmsh reads the nodes and elements of version 4. Version 2 labels each element, where gmsh would keep
one label for a whole entity, and meshio would lose names that two dimensions share.
"""

import json
import re
import tempfile
from collections.abc import Collection
from itertools import groupby
from pathlib import Path

import numpy as np

from fe2._meshing.gmsh_jobs.files import open_mesh
from fe2._meshing.gmsh_jobs.running import run_job
from fe2._meshing.readers.gmsh_data import add_element_data
from fe2._meshing.readers.gmsh_sections import (
    MESH_SECTIONS,
    PhysicalNames,
    Sections,
    add_neper_sets,
    node_indices,
    physical_names,
    split_sections,
)
from fe2._meshing.readers.raw import SUPPORTED, RawMesh
from fe2._meshing.readers.scanning import Scanner, content_of
from fe2._runtime.arrays import Arrays, Floats, Indices
from fe2._runtime.errors import InputError, warn
from fe2._runtime.limits import require_few_nodes

# Gmsh's element types: their dimension, and their number of nodes.
_TYPES = {
    **{15: (0, 1), 1: (1, 2), 8: (1, 3)},
    **{2: (2, 3), 9: (2, 6), 3: (2, 4), 16: (2, 8), 10: (2, 9)},
    **{4: (3, 4), 11: (3, 10), 5: (3, 8), 17: (3, 20), 12: (3, 27)},
}
_UNSUPPORTED = dict.fromkeys((6, 13, 18), "wedge") | dict.fromkeys((7, 14, 19), "pyramid")
_HEADER = re.compile(
    rb"(?s)(?:\$Comments.*?\$EndComments\s*)?"
    rb"\$MeshFormat\s+(?P<version>\d)\S*\s+(?P<binary>[01])\s+\d+\s"
)


# Elements of one type: their dimension, their tags, their physical groups, and their nodes' tags.
type _Block = tuple[int, Indices, Indices, Indices]


def read_msh(path: Path, data_names: Collection[str]) -> RawMesh:
    content = content_of(path, binary=rb"\$MeshFormat\s+\S+ 1 ")
    header = _HEADER.match(content)
    if header is None:  # gmsh would run it as a script
        raise InputError("line 1: not a Gmsh mesh: it does not start with $MeshFormat")
    binary = header["binary"] == b"1"
    sections, element_data = split_sections(content, binary)
    byte_order = ""
    if binary:  # the header ends with the integer 1
        byte_order = "<" if content[header.end()] == 1 else ">"
    read = _version_2 if header["version"] == b"2" else _version_4
    raw, node_tags = read(sections, byte_order)
    add_neper_sets(raw, sections, node_tags)
    add_element_data(raw, element_data, byte_order, data_names)
    return raw


def from_listing(listing: Arrays, names: PhysicalNames, grouped_only: bool) -> RawMesh:
    """The mesh that `list_mesh` took from gmsh, with `names` for groups that it has none for.

    With `grouped_only`, elements in no physical group are left out, as when Gmsh saves a mesh.
    """
    raw = RawMesh(listing["points"])
    blocks = [
        (_dimension_and_size(kind)[0], groups)
        for kind, groups in json.loads(str(listing["blocks"]))
    ]
    highest = max((dimension for dimension, _ in blocks), default=0)
    has_regions = any(groups for dimension, groups in blocks if dimension == highest)
    for index, (dimension, groups) in enumerate(blocks):
        nodes = listing[str(index)]
        if not groups and dimension < highest:
            continue
        if not groups and has_regions:
            if grouped_only:
                warn(
                    f"{len(nodes)} elements are in no physical group, and are left out as Gmsh "
                    "would"
                )
                continue
            groups = [(0, "")]
        members = raw.add(dimension, nodes)
        raw.cell_tags[dimension].append(listing[f"tags {index}"])
        for number, name in groups:
            _add_group(raw, dimension, number, names.get((dimension, number), name), members)
    return raw


def _dimension_and_size(element_type: int) -> tuple[int, int]:
    if element_type not in _TYPES:
        name = _UNSUPPORTED.get(element_type, f"type {element_type}")
        raise InputError(f"{name} elements are not supported: {SUPPORTED}")
    return _TYPES[element_type]


def _add_group(raw: RawMesh, dimension: int, number: int, name: str, members: Indices) -> None:
    raw.groups[dimension][name or str(number)].append(members)
    raw.aliases[dimension].setdefault(str(number), name or str(number))


def _scanner(sections: Sections, name: str, byte_order: str) -> Scanner:
    if name not in sections:
        raise ValueError(f"it has no ${name}")
    return Scanner(sections[name], 0, byte_order, f" of ${name}")


def _version_4(sections: Sections, byte_order: str) -> tuple[RawMesh, Indices]:
    """The mesh, and its nodes' tags. Gmsh gets only the sections that it needs."""
    _, node_count = _scanner(sections, "Nodes", byte_order).numbers(2, "u8")
    require_few_nodes(int(node_count))
    with tempfile.NamedTemporaryFile(suffix=".msh") as copy:
        for name in filter(sections.__contains__, MESH_SECTIONS):
            copy.write(b"$%b\n%b$End%b\n" % (name.encode(), sections[name], name.encode()))
        copy.flush()
        listing = run_job(open_mesh, copy.name)
    return from_listing(listing, physical_names(sections), grouped_only=False), listing["tags"]


def _version_2(sections: Sections, byte_order: str) -> tuple[RawMesh, Indices]:
    """The mesh, and its nodes' tags. An element is listed once for each of its groups."""
    node_tags, points = _nodes(sections, byte_order)
    distinct, counts = np.unique(node_tags, return_counts=True)
    if (counts > 1).any():
        raise InputError(f"node {distinct[counts > 1][0]} is defined twice")
    raw = RawMesh(points, repeats=True)
    names = physical_names(sections)
    blocks = _elements(sections, byte_order)
    has_groups = any(groups.any() for _, _, groups, _ in blocks)
    for dimension, element_tags, groups, tags in blocks:
        members = raw.add(dimension, node_indices(node_tags, tags))
        raw.cell_tags[dimension].append(element_tags)
        if has_groups:
            for number in np.unique(groups).tolist():
                name = names.get((dimension, number), "")
                _add_group(raw, dimension, number, name, members[groups == number])
    return raw, node_tags


def _nodes(sections: Sections, byte_order: str) -> tuple[Indices, Floats]:
    """Their tags and coordinates. A parametric node goes on with its entity and its place on it."""
    parametric = "ParametricNodes" in sections
    scanner = _scanner(sections, "ParametricNodes" if parametric else "Nodes", byte_order)
    count = int(scanner.words()[0])
    require_few_nodes(count)
    if not byte_order:
        if parametric:
            table = np.array([scanner.words()[:4] for _ in range(count)], float)
        else:
            table = scanner.numbers(4 * count, "f8").reshape(-1, 4)
        return table[:, 0].astype(np.int64), table[:, 1:]
    record = np.dtype([("tag", "i4"), ("point", "f8", 3)])
    if parametric:
        rows = np.empty(count, record)
        for index in range(count):
            rows[index] = scanner.numbers(1, record)[0]
            entity_dimension, _ = scanner.numbers(2, "i4")
            scanner.numbers(int(entity_dimension) % 3, "f8")  # none in a volume
    else:
        rows = scanner.numbers(count, record)
    return rows["tag"], rows["point"]


def _elements(sections: Sections, byte_order: str) -> list[_Block]:
    scanner = _scanner(sections, "Elements", byte_order)
    count = int(scanner.words()[0])
    runs = []  # the type, the number of tags, and rows of an element's number, tags and nodes
    if byte_order:
        while count > 0:
            kind, length, tag_count = scanner.numbers(3, "i4").tolist()
            values = scanner.numbers(length * (1 + tag_count + _dimension_and_size(kind)[1]), "i4")
            runs.append((kind, tag_count, values.reshape(length, -1)))
            count -= length
    else:
        lines = sections["Elements"][scanner.position :].splitlines()
        rows = [words for line in lines if (words := line.split())]
        if len(rows) != count:
            raise ValueError(f"it has {len(rows)} elements, but states {count}")
        for (kind, tag_count), run in groupby(rows, key=lambda words: words[1:3]):
            table = np.delete(np.array(list(run), np.int64), [1, 2], axis=1)
            runs.append((int(kind), int(tag_count), table))
    blocks: list[_Block] = []
    for (kind, tag_count), alike in groupby(runs, key=lambda run: run[:2]):
        table = np.concatenate([rows for _, _, rows in alike])
        groups = np.abs(table[:, 1]) if tag_count else np.zeros(len(table), np.int64)
        dimension, size = _dimension_and_size(kind)
        nodes = table[:, 1 + tag_count :].reshape(len(table), size)
        blocks.append((dimension, table[:, 0], groups, nodes))
    return blocks
