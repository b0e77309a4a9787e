"""Gmsh's `.geo` scripts. Gmsh runs a copy, without the statements that write files or exit."""

import re
import tempfile
from collections.abc import Collection
from pathlib import Path

from fe2._meshing.gmsh_jobs.files import run_script
from fe2._meshing.gmsh_jobs.running import run_job
from fe2._meshing.readers.gmsh_meshes import from_listing
from fe2._meshing.readers.raw import RawMesh
from fe2._runtime.errors import InputError
from fe2._runtime.limits import MOST_MESH_BYTES
from fe2._runtime.storage import require_file
from fe2._runtime.text import read_text

_COMMENT_OR_STRING = re.compile(r"""//.*|/\*[\s\S]*?\*/|"[^"]*"|'[^'\n]*'""")
_SHELL = re.compile(r"\b(System|SystemCall|NonBlockingSystemCall|OnelabRun)\b")
_STATEMENTS = re.compile(
    r"\b(?P<unwanted>(?:Save|Print|CreateDirectory|Exit)\b(?!\s*[.=])[^;]*;|Printf\b[^;]*\)\s*>[^;]*;)"
    r"|\b(?P<verb>Include|Merge|MergeWithBoundingBox)\b\s*(?P<name>[^;]+)(?=;)"
    r"|\bShapeFromFile\s*\((?P<shape>[^;]+)\)(?=\s*;)"
)


def read_geo(path: Path, _data_names: Collection[str]) -> RawMesh:
    """The mesh that a script makes has no cell data."""
    with tempfile.TemporaryDirectory(prefix="fe2-mesh-") as folder:
        try:
            listing = run_job(run_script, str(_copy(path, Path(folder), ())), restart=True)
        except InputError as error:
            raise InputError(re.sub(rf"{re.escape(folder)}/\w+/", "", str(error))) from None
    return from_listing(listing, {}, grouped_only=not listing["save all"])


def _copy(path: Path, folder: Path, including: tuple[Path, ...]) -> Path:
    """With the same line numbers, and with the names of other files made absolute."""
    if path.resolve() in including:
        raise InputError("the included files go round in a circle")
    script = read_text(path).replace("\xa0", " ")
    # Comments and strings are blanked, so that only statements are searched, at the same places.
    code = _COMMENT_OR_STRING.sub(lambda m: (" " if m[0][0] == "/" else '"') * len(m[0]), script)
    if _SHELL.search(code):
        raise InputError("it runs a shell command; mesh it with gmsh yourself and give the .msh")
    home = path.absolute().parent
    for statement in reversed(list(_STATEMENTS.finditer(code))):
        part = statement.lastgroup or ""
        start, end = statement.span(part)
        old = script[start:end]
        if part == "unwanted":
            new = ("Abort;" if old.startswith("Exit") else "") + "\n" * old.count("\n")
        elif literal := re.fullmatch(r"""\s*["']([^"]*)["']\s*""", old):
            file = require_file(home / literal[1].replace("\\", "/"), MOST_MESH_BYTES)
            if statement["verb"] == "Include" or file.suffix.lower() == ".geo":
                file = _copy(file, folder, (*including, path.resolve()))
            new = f'"{file}"'
        else:  # the name is computed, so gmsh itself must put the folder before a relative one
            name = re.sub(r"\bCurrentDir(ectory)?\b", '""', old)
            is_relative = f'StrCmp(StrSub({name}, 0, 1), "/")'
            new = f'StrChoice({is_relative}, StrCat("{home}/", {name}), {name})'
        script = script[:start] + new + script[end:]
    copy = Path(tempfile.mkdtemp(dir=folder)) / f"{path.stem}.geo"
    script = re.sub(r"\bCurrentDir(ectory)?\b", lambda _: f'"{home}/"', script)
    copy.write_text(script + "\n", encoding="utf-8")
    return copy
