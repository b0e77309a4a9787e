"""Mesh files, by their ending."""

import re
import tempfile
from pathlib import Path

import meshio

from fe2._meshing.mesh import MOST_NODES, Mesh
from fe2._meshing.readers.abaqus import read_inp
from fe2._meshing.readers.abaqus_cards import MOST_BYTES
from fe2._meshing.readers.raw import RawMesh
from fe2._meshing.readers.through_gmsh import read_geo, read_msh
from fe2._meshing.readers.through_meshio import polydata_as_grid, read_with
from fe2._runtime.errors import InputError, blaming, require_choice
from fe2._runtime.storage import PathLike, require_file
from fe2._runtime.text import read_text


def read_mesh(path: PathLike) -> Mesh:
    """Read Gmsh (`.msh`, `.geo`), Abaqus (`.inp`), XDMF, VTK or VTU, with the named parts."""
    file = require_file(path, MOST_BYTES)
    with blaming(file), tempfile.TemporaryDirectory(prefix="fe2-mesh-") as folder:
        require_choice("mesh format", file.suffix.lower(), _READERS)
        # The libraries get a cleaned copy, as they stumble over byte-order marks and the like.
        return _READERS[file.suffix.lower()](file, Path(folder) / file.name.lower()).finish()


def _cleaned(file: Path, binary: bytes) -> bytes:
    content = file.read_bytes()
    if re.search(binary, content[:1000]):
        return content
    lines = (line.strip() for line in read_text(file).strip().split("\n"))
    return "\n".join(lines).encode() + b"\n"


def _msh(file: Path, copy: Path) -> RawMesh:
    content = _cleaned(file, rb"\$MeshFormat\s+\S+ 1 ")
    # Anything else with this ending, gmsh would run as a script.
    header = re.match(
        rb"(?:\$Comments.*?\$EndComments\s*)?(\$MeshFormat\s+(\d)\S* ([01]))", content, re.S
    )
    if header is None:
        raise InputError("line 1: not a Gmsh mesh: it does not start with $MeshFormat")
    if b"$EndElements" not in content or not re.search(rb"\$End\w+\s*$", content[-200:]):
        where = "" if header[3] == b"1" else f"line {len(content.splitlines())}: "
        raise InputError(f"{where}truncated: the file ends before its sections do")
    stated = (
        re.search(rb"\$Nodes\s+(?:\d+ )?(\d+)[ \r\n]", content)
        if header[2] + header[3] != b"41"
        else None
    )
    if stated and int(stated[1]) > MOST_NODES:
        raise InputError(f"{int(stated[1]):,} nodes are past the limit of {MOST_NODES:,}")
    copy.write_bytes(content[header.start(1) :])
    # Version 2.2 labels each element; gmsh would keep only one label for each entity.
    return read_with(meshio.gmsh.read, copy) if header[2] == b"2" else read_msh(copy)


def _geo(file: Path, copy: Path) -> RawMesh:
    script = read_text(file).replace("\xa0", " ")
    if re.search(r"\b(Include|Merge|ShapeFromFile)\b", script):  # their names are relative
        return read_geo(file, script)
    copy.write_text(script + "\n", encoding="utf-8")
    return read_geo(copy, script)


def _vtk(file: Path, copy: Path) -> RawMesh:
    content = _cleaned(file, rb"\nBINARY")
    copy.write_bytes(
        polydata_as_grid(content) if b"DATASET POLYDATA" in content[:1000] else content
    )
    return read_with(meshio.vtk.read, copy)


_READERS = {
    ".msh": _msh,
    ".geo": _geo,
    ".inp": lambda file, _: read_inp(file),
    ".xdmf": lambda file, _: read_with(meshio.xdmf.read, file),
    ".xmf": lambda file, _: read_with(meshio.xdmf.read, file),
    ".vtk": _vtk,
    ".vtu": lambda file, _: read_with(meshio.vtu.read, file),
}
