"""A copy of a case with values for its parameters, which keeps the user's comments and layout."""

import os
import re
from collections.abc import Mapping, MutableMapping, Sequence
from pathlib import Path
from textwrap import wrap
from typing import Any

import tomlkit

from fe2._files.building import find_file
from fe2._files.parameters import FILE_KEYS
from fe2._files.schema import toml_text
from fe2._runtime.progress import printable

# Its first words are the mark by which fe2 knows the file.
_TITLE = "# Calibrated by fe2. The deviations are in calibration.json.\n"
_EARLIER_TITLE = re.compile(r"\A# Calibrated by fe2\..*\n(#! .*\n)*")


def calibrated_case(
    case: Path, values: Mapping[str, float | str], cautions: Sequence[str], folder: Path
) -> str:
    """The text of the copy, with file names that hold from `folder`."""
    document = tomlkit.parse(_EARLIER_TITLE.sub("", toml_text(case)))
    parameters: Any = document["parameters"]
    for name, value in values.items():
        entry = parameters[name]
        if isinstance(entry.get("value") if isinstance(entry, Mapping) else entry, str):
            continue  # the part stays graded, whatever value the specimens had
        if not isinstance(parameters[name], Mapping):
            parameters[name] = value
        elif isinstance(parameters[name], tomlkit.items.InlineTable):
            parameters[name] = _with_value(parameters[name], value)
        else:
            parameters[name]["value"] = value
    _move_file_names(document, case.parent, folder)
    notes = [f"#! {line}\n" for text in cautions for line in wrap(printable(f"{text}."), 96)]
    return _TITLE + "".join(notes) + tomlkit.dumps(document)


def _with_value(table: Any, value: float | str) -> Any:
    """Written anew, since an added key would not be spaced like the others."""
    entries = {key: tomlkit.item(entry) for key, entry in [*table.items(), ("value", value)]}
    listed = ", ".join(f"{key} = {entry.as_string()}" for key, entry in entries.items())
    return tomlkit.value(f"{{ {listed} }}")


def _move_file_names(entry: Any, source: Path, target: Path) -> None:
    if isinstance(entry, list):
        for item in entry:
            _move_file_names(item, source, target)
    elif isinstance(entry, MutableMapping):
        for key, value in list(entry.items()):
            if key in FILE_KEYS and isinstance(value, str):
                if (moved := _moved(key, str(value), source, target)) != value:
                    entry[key] = moved
            else:
                _move_file_names(value, source, target)


def _moved(key: str, text: str, source: Path, target: Path) -> str:
    """A `type` may be a built-in one, and a `model` a shipped one. Those stay."""
    name = re.sub(r":\w+$", "", text) if key == "type" else text
    file = find_file(source, name)
    is_built_in = (key == "type" and not file.suffix) or (key == "model" and not file.is_file())
    if is_built_in or Path(name).is_absolute():
        return text
    # The system follows a link before it goes up, so `..` must count real folders.
    relative = os.path.relpath(file.parent.resolve() / file.name, target.resolve())
    return relative + text[len(name) :]
