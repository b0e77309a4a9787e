"""A run's output folder, which may also hold the user's own files."""

import itertools
import os
import re
import shutil
from collections.abc import Iterable
from pathlib import Path

from fe2._runtime.errors import InputError
from fe2._runtime.ownership import is_input, is_ours, require_ours
from fe2._runtime.progress import say

SHARD = re.compile(r"step-\d+-rank-\d+-of-\d+\.safetensors")
_INDEX = "checkpoint/index.safetensors"
FRAME = re.compile(r"step-\d{5,}((-\d+)?\.vtu|\.pvtu|\.vti)")
_ANY_RESULT = re.compile(
    rf"(response|reactions)\.(csv|png)|probes\.csv|fields-peak\.png|summary\.json"
    rf"|(fields|zoom-\d+)(\.pvd|\.png|/{FRAME.pattern})"
    rf"|{_INDEX}|checkpoint/{SHARD.pattern}"
)


class OutputFolder:
    """Refuses a folder in which something that is not fe2's has a name that this run will write.

    `table` is the name of the run's table. `earlier` are the results that fe2 wrote there before.
    """

    def __init__(
        self,
        path: Path,
        table: str,
        fields: bool = True,
        zooms: int = 0,
        probes: bool = False,
        resuming: bool = False,
    ) -> None:
        self._path = path
        self.earlier: list[Path] = []
        is_structure = table == "reactions"
        subfolders = [
            *(["fields"] if fields else []),
            *(f"zoom-{n + 1}" for n in range(zooms)),
            *(["checkpoint"] if is_structure else []),
        ]
        stems = [
            table,
            "summary",
            *(["probes"] if probes else []),
            *(["fields-peak"] if is_structure else []),
        ]
        for folder in (path, *(path / name for name in subfolders)):
            if folder.exists() and not folder.is_dir():
                raise InputError(f"{folder} is a file; the output needs a folder of that name")
        patterns = ("*", "fields/*", "checkpoint/*", "zoom-*/*")
        for file in sorted(file for pattern in patterns for file in path.glob(pattern)):
            name = file.relative_to(path).as_posix()
            if not _ANY_RESULT.fullmatch(name):
                continue
            # A damaged checkpoint has lost its marks. A shard's name is mark enough.
            is_checkpoint = SHARD.fullmatch(file.name) or (resuming and name == _INDEX)
            if (is_checkpoint or is_ours(file)) and not is_input(file):
                self.earlier.append(file)
            elif re.split(r"[./]", name)[0] in stems + subfolders:
                require_ours(file)

    def clear(self, suffix: str = "") -> None:
        """Delete the earlier results whose names end in `suffix`.

        The table goes first and the checkpoint's index next, so that `--resume` works after a kill
        at any moment.
        """
        for file in sorted(self.earlier, key=lambda f: (f.suffix != ".csv", f.stem != "index")):
            if file.name.endswith(suffix):
                file.unlink()

    def set_aside(self, files: Iterable[Path] | None = None) -> None:
        """Move these earlier results, or all of them, to a new folder, and say so."""
        set_aside(self._path, self.earlier if files is None else files)


def set_aside(folder: Path, files: Iterable[Path]) -> None:
    """Move these files of `folder` to a new folder within it, and say so."""
    names = (folder / f"earlier-{n}" for n in itertools.count(1))
    aside = next(name for name in names if not os.path.lexists(name))
    for file in files:
        target = aside / file.relative_to(folder)
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.move(file, target)
    say(f"earlier results were moved to {aside}")
