"""Short case files to start from. Each begins with a title, a summary and its commands."""

import re
import shutil
from pathlib import Path
from typing import NamedTuple

from fe2._runtime.errors import InputError, require_choice

_FOLDER = Path(__file__).parent
# In the order of the manual's gallery.
NAMES = (
    "peric",
    "swap",
    "laminate",
    "scan",
    "lattice",
    "creep",
    "own_law",
    "own_umat",
    "calibration",
    "graded",
    "necking",
    "cook",
    "export",
)


class Example(NamedTuple):
    """`files` are the case, and then those that it names."""

    title: str
    summary: str
    commands: list[str]
    files: list[Path]


def example_named(name: str) -> Example:
    require_choice("example", name, NAMES)
    case = _FOLDER / f"{name}.toml"
    text = case.read_text(encoding="utf-8")
    title, summary, *commands = re.findall(r"(?m)^# +(.*)", text)
    named = (_FOLDER / each for each in re.findall(r'"(\w+\.\w+)[":]', text))
    return Example(title, summary, commands, [case, *named])


def copy_example(name: str, folder: Path) -> Example:
    """A file of the user's is never replaced."""
    example = example_named(name)
    for file in example.files:
        if (copy := folder / file.name).exists() and copy.read_bytes() != file.read_bytes():
            raise InputError(f"{copy} exists, and is not the example's. Choose another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for file in example.files:
        shutil.copyfile(file, folder / file.name)
    return example
