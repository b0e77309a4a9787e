"""The `$Name` ... `$EndName` sections of a `.msh` file, and those that Neper adds to Gmsh's."""

import re
from collections.abc import Iterator

import numpy as np

from fe2._meshing.elements import element_of
from fe2._meshing.readers.raw import RawMesh
from fe2._runtime.arrays import Indices
from fe2._runtime.errors import InputError, warn
from fe2._runtime.text import decode_text

MESH_SECTIONS = "MeshFormat Entities PartitionedEntities Nodes ParametricNodes Elements".split()  # noqa: SIM905
_UNDERSTOOD = {*MESH_SECTIONS, "PhysicalNames", "NSets", "Fasets", "Groups"}
# Remarks, results and partitions. A cell finds its periodic nodes from their coordinates.
_HARMLESS = {
    *("Comments", "Comment", "MeshVersion", "Domain", "Topology", "Parametrizations"),
    *("NodeData", "ElementNodeData", "InterpolationScheme"),
    *("GhostElements", "NodePartitions", "Periodic", "Periodicity"),
}
_START = re.compile(rb"(?m)^\$(\w+)[ \r]*(?:\n|\Z)")

type Sections = dict[str, bytes]
"""What stands between each section's first and last line."""
type PhysicalNames = dict[tuple[int, int], str]
"""By the group's dimension and number."""


def split_sections(content: bytes, binary: bool) -> tuple[Sections, list[bytes]]:
    """The sections that fe2 uses, with those of `$ElementData` apart, as there may be many.

    Others that could bear on the answer are named in a warning.
    """
    sections: Sections = {}
    element_data = []
    unused: dict[str, None] = {}
    position = 0
    while start := _START.search(content, position):
        name = start[1].decode()
        position = content.find(b"$End" + start[1], start.end())
        if position < 0:
            break
        if name in sections and name != "MeshFormat":  # data that were appended may repeat it
            raise InputError(
                f"it has ${name} twice; merge the meshes in Gmsh, and save them as one"
            )
        if name in _UNDERSTOOD:
            sections[name] = content[start.end() : position]
        elif name == "ElementData":
            element_data.append(content[start.end() : position])
        elif name not in _HARMLESS:
            unused[f"${name[:40]}"] = None
        position += len("$End")
    if position < 0 or "Elements" not in sections:
        where = "" if binary else f"line {len(content.splitlines())}: "
        raise InputError(f"{where}truncated: the file ends before its sections do")
    if unused:
        warn(
            f"fe2 does not use {', '.join(unused)}. Regions come from the physical groups, and "
            "materials and their orientations from the case."
        )
    return sections, element_data


def physical_names(sections: Sections) -> PhysicalNames:
    """Gmsh puts a name in quotes, and Neper does not."""
    text = decode_text(sections.get("PhysicalNames", b""))
    rows = re.findall(r'(?m)^ *(\d)[ \t]+(\d+)[ \t]+(?:"(.*)"|(.*\S))', text)
    return {(int(dim), int(number)): quoted or bare for dim, number, quoted, bare in rows}


def node_indices(node_tags: Indices, wanted: Indices) -> Indices:
    """Where each of the `wanted` tags is among the file's, or -1."""
    order = np.argsort(node_tags)
    nearest = order[np.searchsorted(node_tags, wanted, sorter=order).clip(max=len(order) - 1)]
    return np.where(node_tags[nearest] == wanted, nearest, -1)


def add_neper_sets(raw: RawMesh, sections: Sections, node_tags: Indices) -> None:
    """Node sets from `$NSets`, faces from `$Fasets`, and regions `groupN` from `$Groups`."""
    dimension = raw.dimension
    if dimension < 2:
        return
    raw.box_edges = not any(raw.groups[lower] for lower in range(dimension))
    for name, rows in _named_lists(sections, "NSets"):
        raw.node_sets[name].append(_listed_nodes(name, rows, node_tags).ravel())
    for name, rows in _named_lists(sections, "Fasets"):
        if name not in raw.groups[dimension - 1]:
            # A row is an element's number, then the nodes of its face.
            raw.edges[name].append(_corners(raw, _listed_nodes(name, rows[:, 1:], node_tags)))
    if "Groups" in sections:
        _, _, *pairs = sections["Groups"].decode().split()  # after `elset` and their count
        regions = raw.groups[dimension]
        for grain, group in zip(pairs[::2], pairs[1::2], strict=True):
            if grain in raw.aliases[dimension]:
                regions[f"group{group}"] += regions[raw.aliases[dimension][grain]]


def _named_lists(sections: Sections, section: str) -> Iterator[tuple[str, Indices]]:
    """Each list is a name, a count, and as many rows."""
    lines = [line for line in decode_text(sections.get(section, b"")).split("\n") if line.strip()]
    start = 1  # past the number of lists, which also counts those that Neper skipped
    while start < len(lines):
        name = lines[start].strip()
        count = int(lines[start + 1])
        rows = [line.split() for line in lines[start + 2 : start + 2 + count]]
        if len(rows) != count:
            raise ValueError(f"'{name}' of ${section} has {len(rows)} rows, but states {count}")
        if rows:
            yield name, np.array(rows, np.int64)
        start += 2 + count


def _listed_nodes(name: str, tags: Indices, node_tags: Indices) -> Indices:
    nodes = node_indices(node_tags, tags)
    if (nodes < 0).any():
        raise InputError(f"the set '{name}' lists node {tags[nodes < 0][0]}, which does not exist")
    return nodes


def _corners(raw: RawMesh, faces: Indices) -> Indices:
    """Neper lists a face's middle nodes first, and other writers last."""
    blocks = raw.cells[raw.dimension]
    corners = [block[:, : element_of(raw.dimension, block).corners] for block in blocks]
    return faces[np.isin(faces, np.concatenate(corners, axis=None))].reshape(len(faces), -1)
