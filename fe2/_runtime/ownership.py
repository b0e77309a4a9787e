"""fe2 deletes, moves or replaces only what it can tell that it wrote, and never an input."""

import mmap
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from fe2._runtime.errors import InputError

# The marks by which a file is known, as patterns. All of them must be in it.
_MARKS = {
    ".csv": (
        rb"(?s)\A(step,eps_xx,eps_yy,[a-z_,]*,sig_[xy][yz]|step,factor,.{1,99999}?_[fu][yz]\"?)"
        rb"(\n(0(,0)+\n[-+.,0-9e\n]*)?"
        rb"|(,time|,temperature){1,2}\n(0(,0)+,[-+.,0-9e\n]*)?)\Z"
        rb"|\Astep,F_xx,F_xy,[A-Za-z_,]*,P_[yz][yz](,time|,temperature)*(\n(0,1,0,[-+.,0-9e\n]*)?)\Z"
        rb"|\A(path,step,eps_xx,[a-z_,]*|sig_xx,sig_yy,[a-z_,]*,direction)\n[-+.,0-9a-z\n]*\Z",
    ),
    ".json": (rb'\A\{\n  "', rb'\n +"fe2": "|\n  "(p95|base)": '),
    ".png": (rb"\A\x89PNG", rb"tEXtSoftware\0fe2"),
    ".pvd": (
        rb'<Collection>\n(<DataSet timestep="\d+" file="[\w-]+/step-\d+\.p?vt[ui]"/>\n)+'
        rb"</Collection>",
    ),
    ".pvtu": (rb"<!-- written by fe2 -->",),
    ".toml": (rb"\A# Calibrated by fe2\.",),
    ".vti": (rb"(?s)\A.{,999}<!-- written by fe2 -->",),
    ".vtu": (
        rb"created by meshio",
        # Frames without the comment are older, and always had both fields.
        rb'<!-- written by fe2 -->|Name="von_mises"',
        rb'<!-- written by fe2 -->|Name="equivalent_plastic_strain"',
    ),
}
_STORED = {
    "fe2-dataset": (rb"\A\x89HDF", rb"fe2-dataset"),
    "umat": (rb"\AC     A UMAT written by fe2\.\n",),
    "other": (rb'(?s)\A.{8}\{"', rb'"format":"fe2-'),
}
# Version 0.1 left its pictures unmarked. They are known by the report that it wrote beside them.
_UNMARKED_PICTURE = (rb"\A\x89PNG", rb"tEXtSoftware\0Matplotlib")
_REPORTS = ("summary.json", "evaluation.json", "sweep.json", "averaged-strain.json")

_inputs: ContextVar[set[Path] | None] = ContextVar("inputs", default=None)


@contextmanager
def guarding_inputs(known: Iterable[Path] = ()) -> Iterator[set[Path]]:
    """Within the block, `require_ours` refuses the files that were read in it, and the `known`."""
    outer = _inputs.get()
    inputs = set() if outer is None else outer
    token = _inputs.set(inputs)
    inputs.update(known)
    try:
        yield inputs
    finally:
        _inputs.reset(token)


def note_input(path: Path) -> None:
    """Keep any output from replacing this file."""
    if (inputs := _inputs.get()) is not None:
        inputs.add(path.resolve())


def forget_input(path: Path) -> None:
    """For what a command reads only to go on with it, such as its own checkpoint."""
    (_inputs.get() or set()).discard(path.resolve())


def is_input(path: Path) -> bool:
    """Whether the running task has read this file."""
    return path.resolve() in (_inputs.get() or ())


def _has(path: Path, marks: Iterable[bytes]) -> bool:
    if not path.is_file() or not path.stat().st_size:
        return False
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as content:
        return all(re.search(mark, content) for mark in marks)


def is_ours(path: Path) -> bool:
    """Whether the file's content shows that fe2 wrote it."""
    suffix = path.suffix.lower()
    if (suffix in _MARKS and _has(path, _MARKS[suffix])) or any(
        _has(path, marks) for marks in _STORED.values()
    ):
        return True
    if suffix != ".png" or not _has(path, _UNMARKED_PICTURE):
        return False
    reports = [path.with_name(name) for name in _REPORTS]
    return path.name.endswith(".mesh.png") or any(
        is_ours(report) and not _has(report, [b'"format_version"']) for report in reports
    )


def require_ours(path: Path) -> Path:
    """A name that may be written: it is free, or holds an earlier output, or an empty file."""
    if not os.path.lexists(path):
        return path
    if is_input(path):
        raise InputError(f"{path} is an input of this command; choose another output")
    if not is_ours(path) and not (path.is_file() and path.stat().st_size == 0):
        raise InputError(
            f"{path} is in the way, and fe2 cannot tell that it wrote it. Move it, or choose "
            "another output."
        )
    return path
