"""A law from the user's own Python file, for `type = "FILE.py:NAME"`."""

import inspect
import sys
import traceback
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import Any

from fe2._materials.conductivity import conducting
from fe2._materials.expansion import LawType, expanding
from fe2._materials.in_plane import InPlane
from fe2._materials.material import Material
from fe2._runtime.errors import InputError, suggest
from fe2._runtime.storage import require_file
from fe2._runtime.text import read_text

_MOST_BYTES = 10e6  # a larger file is no source code


def load_law(file: Path, name: str, keys: dict[str, Any], hypothesis: str) -> Material:
    """`name` is a class or a function. It gets the `keys`, and `hypothesis` if it takes that."""
    source = read_text(require_file(file, _MOST_BYTES))
    checksum = zlib.crc32(source.encode())
    module = sys.modules[f"fe2_law_{checksum}"] = ModuleType(f"fe2_law_{checksum}")
    module.__file__ = str(file)
    with _running(file):
        exec(compile(source, file, "exec"), vars(module))
    create = getattr(module, name, None)
    if not callable(create):
        defined = [
            k for k, v in vars(module).items() if getattr(v, "__module__", "") == module.__name__
        ]
        raise InputError(f"{file} defines no class or function '{name}'. {suggest(name, defined)}")
    signature = inspect.signature(create)
    takes_any_key = any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values())
    is_law = isinstance(create, LawType)
    takes_hypothesis = "hypothesis" in signature.parameters or (is_law and takes_any_key)
    takes_expansion = "expansion" in signature.parameters or (takes_any_key and not is_law)
    expansion = None if takes_expansion else keys.pop("expansion", None)
    conductivity = keys.get("conductivity")
    if "conductivity" not in signature.parameters:
        keys.pop("conductivity", None)

    def create_law(wanted: str) -> Material:
        arguments = keys | ({"hypothesis": wanted} if takes_hypothesis else {})
        try:
            signature.bind(**arguments)
        except TypeError as error:
            raise InputError(f"{name}{signature}: {error}") from None
        with _running(file):
            law = create(**arguments)
        if not isinstance(law, Material):
            raise InputError(f"{name} must make an fe2.Material, not {type(law).__name__}")
        with suppress(AttributeError):  # so that --resume notices a change to the file
            law.source_checksum = f"{checksum:08x}"  # type: ignore[attr-defined]
        return law

    law = (
        create_law(hypothesis)
        if expansion is None
        else expanding(create_law, hypothesis, expansion)
    )
    if law.hypothesis == "3d" and hypothesis != "3d":
        law = InPlane(law, hypothesis)
    if law.hypothesis != hypothesis:
        raise InputError(
            f"{name}'s `hypothesis` is {law.hypothesis}, but the case's is {hypothesis}"
        )
    return conducting(law, conductivity)


@contextmanager
def _running(file: Path) -> Iterator[None]:
    """The file may import its neighbours. Its errors are bad input, and name their line."""
    sys.path.append(folder := str(file.parent))
    try:
        yield
    except (Exception, SystemExit) as error:
        if isinstance(error, InputError) and str(error).startswith(str(file)):
            raise  # it has its line
        lines = [
            f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(file)
        ]
        where = f", line {lines[-1]}" if lines else ""
        raise InputError(f"{file}{where}: {type(error).__name__}: {error}") from None
    finally:
        sys.path.remove(folder)
