"""Gmsh's `.msh` files.

Gmsh reads version 4. Version 2 labels each element, where gmsh would keep one label for a whole
entity, and meshio would lose names that two dimensions share.
"""

import json
import re
import tempfile
from itertools import groupby
from pathlib import Path

import numpy as np

from fe2._meshing.gmsh_jobs.files import open_mesh
from fe2._meshing.gmsh_jobs.running import run_job
from fe2._meshing.readers.raw import SUPPORTED, RawMesh
from fe2._meshing.readers.scanning import Scanner, content_of
from fe2._runtime.arrays import Arrays, Floats, Indices
from fe2._runtime.errors import InputError, warn
from fe2._runtime.limits import require_few_nodes

# Gmsh's element types: their dimension, and their nodes.
_TYPES = {15: (0, 1), 1: (1, 2), 8: (1, 3), 2: (2, 3), 9: (2, 6), 3: (2, 4), 16: (2, 8), 10: (2, 9)}
_TYPES |= {4: (3, 4), 11: (3, 10), 5: (3, 8), 17: (3, 20), 12: (3, 27)}
_OTHERS = dict.fromkeys((6, 13, 18), "wedge") | dict.fromkeys((7, 14, 19), "pyramid")


def _kind(number: int) -> tuple[int, int]:
    if number not in _TYPES:
        name = _OTHERS.get(number, f"type {number}")
        raise InputError(f"{name} elements are not supported: {SUPPORTED}")
    return _TYPES[number]


def from_listing(listing: Arrays, grouped_only: bool) -> RawMesh:
    """From `list_mesh`. Gmsh itself saves only what is in a group, if there are any."""
    blocks = json.loads(str(listing["blocks"]))
    raw, top = RawMesh(listing["points"]), max((_kind(kind)[0] for kind, _ in blocks), default=0)
    labelled = any(groups for kind, groups in blocks if _kind(kind)[0] == top)
    for index, (kind, groups) in enumerate(blocks):
        dimension, nodes = _kind(kind)[0], listing[str(index)]
        if groups or (dimension == top and not (labelled and grouped_only)):
            members = raw.add(dimension, nodes)
            for number, name in groups or [(0, "")] * labelled:
                _name(raw, dimension, number, name, members)
        elif dimension == top:
            warn(f"{len(nodes)} elements are in no physical group, and are left out as Gmsh would")
    return raw


def _name(raw: RawMesh, dimension: int, number: int, name: str, members: Indices) -> None:
    raw.groups[dimension][name or str(number)].append(members)
    raw.aliases[dimension].setdefault(str(number), name or str(number))


def read_msh(path: Path) -> RawMesh:
    content = content_of(path, rb"\$MeshFormat\s+\S+ 1 ")
    # Anything else with this ending, gmsh would run as a script.
    header = re.match(
        rb"(?s)(?:\$Comments.*?\$EndComments\s*)?(\$MeshFormat\s+(\d)\S*\s+([01]))\s+\d+\s", content
    )
    if header is None:
        raise InputError("line 1: not a Gmsh mesh: it does not start with $MeshFormat")
    binary = header[3] == b"1"
    if b"$EndElements" not in content or not re.search(rb"\$End\w+\s*$", content[-200:]):
        where = "" if binary else f"line {len(content.splitlines())}: "
        raise InputError(f"{where}truncated: the file ends before its sections do")
    order = "" if not binary else "<" if content[header.end()] == 1 else ">"
    if header[2] == b"2":
        return _version_2(content, order)
    require_few_nodes(int(_section(content, rb"Nodes", order).numbers(2, "u8")[1]))
    with tempfile.NamedTemporaryFile(suffix=".msh") as copy:
        Path(copy.name).write_bytes(content[header.start(1) :])
        return from_listing(run_job(open_mesh, copy.name), grouped_only=False)


def _section(content: bytes, name: bytes, byte_order: str) -> Scanner:
    if (start := re.search(rb"\$%s\r?\n" % name, content)) is None:
        raise ValueError(f"it has no ${name.decode()}")
    return Scanner(content, start.end(), byte_order)


def _version_2(content: bytes, byte_order: str) -> RawMesh:
    labels, points = _nodes(content, byte_order)
    order = np.argsort(labels)
    if len(twice := labels[order][1:][np.diff(labels[order]) == 0]):
        raise InputError(f"node {twice[0]} is defined twice")
    listed = re.search(rb"(?s)\$PhysicalNames(.*?)\$EndPhysicalNames", content)
    names = {
        (int(dimension), int(number)): name.decode(errors="replace")
        for dimension, number, name in re.findall(
            rb'(\d)\s+(\d+)\s+"(.*)"', listed[1] if listed else b""
        )
    }
    raw, blocks = RawMesh(points, repeats=True), _elements(content, byte_order)
    labelled = any(groups.any() for _, groups, _ in blocks)
    for dimension, groups, nodes in blocks:
        found = order[np.searchsorted(labels, nodes, sorter=order).clip(max=len(order) - 1)]
        members = raw.add(dimension, np.where(labels[found] == nodes, found, -1))
        for number in np.unique(groups).tolist() if labelled else ():
            name = names.get((dimension, number), "")
            _name(raw, dimension, number, name, members[groups == number])
    return raw


def _nodes(content: bytes, byte_order: str) -> tuple[Indices, Floats]:
    parametric = b"$ParametricNodes" in content
    scanner = _section(content, rb"(?:Parametric)?Nodes", byte_order)
    require_few_nodes(count := int(scanner.words()[0]))
    if byte_order:
        record = np.dtype([("label", "i4"), ("place", "f8", 3)])
        rows = scanner.numbers(0 if parametric else count, record)
        pieces = [rows]
        for _ in range(count * parametric):  # each ends with its entity, and its place on that
            pieces.append(scanner.numbers(1, record))
            scanner.numbers(int(scanner.numbers(2, "i4")[0]) % 3, "f8")
        rows = np.concatenate(pieces)
        return rows["label"], rows["place"]
    if parametric:
        table = np.array([scanner.words()[:4] for _ in range(count)], float)
    else:
        table = scanner.numbers(4 * count, "f8").reshape(-1, 4)
    return table[:, 0].astype(np.int64), table[:, 1:]


def _elements(content: bytes, byte_order: str) -> list[tuple[int, Indices, Indices]]:
    """Runs of one type: their dimension, their groups and their nodes."""
    scanner = _section(content, rb"Elements", byte_order)
    left, runs = int(scanner.words()[0]), []
    if not byte_order:
        lines = content[scanner.position : content.index(b"$EndElements")].splitlines()
        rows = [words for line in lines if (words := line.split())]
        if len(rows) != left:
            raise ValueError(f"it has {len(rows)} elements, but states {left}")
        for (kind, tags), run in groupby(rows, key=lambda words: words[1:3]):
            runs.append((int(kind), int(tags), np.array(list(run), np.int64)[:, 3:]))
    while byte_order and left > 0:
        kind, count, tags = scanner.numbers(3, "i4").tolist()
        values = scanner.numbers(count * (1 + tags + _kind(kind)[1]), "i4")
        runs.append((kind, tags, values.reshape(count, -1)[:, 1:]))
        left -= count
    blocks = []
    for (kind, tags), alike in groupby(runs, key=lambda run: run[:2]):
        table = np.concatenate([run[2] for run in alike])
        nodes = table[:, tags:].reshape(len(table), _kind(kind)[1])
        blocks.append((_kind(kind)[0], np.abs(table[:, 0]) * (tags > 0), nodes))
    return blocks
