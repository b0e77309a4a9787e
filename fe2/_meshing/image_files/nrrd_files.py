"""NRRD: `.nrrd`, and `.nhdr` with its data files.

pynrrd parses the header. It would read the data whole, so they are read here.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np

from fe2._meshing.image_files.binary import Part, binary_layers, data_files
from fe2._meshing.image_files.headers import header_lines
from fe2._meshing.image_files.placement import placed_scan
from fe2._meshing.image_files.scan import METRES, Pixels, Scan
from fe2._meshing.image_files.window import Layers, Window
from fe2._runtime.errors import InputError, require_choice

_COMPRESSIONS = {"raw": None, "gzip": "gzip", "gz": "gzip", "bzip2": "bzip2", "bz2": "bzip2"}
_TEXT = ("ascii", "text", "txt")
_IN_SPACE = ("domain", "space", "???", "none")  # the kinds of axis that can be x, y or z
_C_TYPES = {"char": "int8", "short": "int16", "int": "int32", "longlong": "int64"}


def read_nrrd(path: Path, window: Window) -> Scan:
    header, end, following = _header(path)
    sizes = header["sizes"].tolist()
    if header["dimension"] != len(sizes):
        raise InputError(f"its dimension is {header['dimension']}, but it has {len(sizes)} sizes")
    in_space = _axes_in_space(header)
    shape = [sizes[axis] for axis in in_space][::-1]
    files = [path]
    if "datafile" in header:
        files = data_files(path, header["datafile"], following, shape[0])
        end = 0
    starts = {file: _after_lines(file, end, header.get("lineskip", 0)) for file in files}
    encoding = header["encoding"].lower()
    require_choice("encoding", encoding, [*_COMPRESSIONS, *_TEXT])
    skip = header.get("byteskip", 0)
    parts = [Part(file, starts[file], _COMPRESSIONS.get(encoding), skip) for file in files]
    if encoding in _TEXT:
        window.require_decodable(shape[::-1], bytes_each=8)
        layers = _text_layers(parts, shape)
    else:
        layers = binary_layers(parts, _type(header), shape)
    return placed_scan(window, shape, layers, *_steps(header, in_space))


def _header(path: Path) -> tuple[dict[str, Any], int, list[str]]:
    """The fields, with no spaces in their names; where they end; and the lines of a `LIST`."""
    import nrrd

    lines = header_lines(path)
    magic, end = next(lines, ("", 0))
    fields = [magic]
    following = []
    for line, end in lines:  # noqa: B007
        if not line:
            break
        name, _, value = line.partition(":")
        if not value.startswith("="):  # that would be a key of the user's
            if name.lower().startswith(("space", "measure")):  # pynrrd parts vectors at any space
                value = re.sub(r"\(.*?\)", lambda vector: vector[0].replace(" ", ""), value)
            fields.append(f"{name.strip().lower()}:{value}")
        if re.match(r"(?i)data ?file:\s*LIST\b(?!\.)", line):
            following = [name for name, _ in lines]
    header = {name.replace(" ", ""): value for name, value in nrrd.read_header(fields).items()}
    for name in ("dimension", "sizes", "type", "encoding"):
        if name not in header:
            raise InputError(f"truncated or damaged: its header has no '{name}'")
    return header, end, following


def _axes_in_space(header: dict[str, Any]) -> list[int]:
    """Any other axis, as of colours or times, must have one entry."""
    kinds = header.get("kinds", ["domain"] * header["dimension"])
    directions = header.get("spacedirections", np.ones((header["dimension"], 1)))
    axes = []
    for axis, (size, kind) in enumerate(zip(header["sizes"], kinds, strict=True)):
        if kind.lower() in _IN_SPACE and not np.isnan(directions[axis]).all():
            axes.append(axis)
        elif size > 1:
            raise InputError(
                f"it has {size} channels or layers ({kind}); save the one that holds the phases"
            )
    return axes


def _after_lines(file: Path, start: int, count: int) -> int:
    with file.open("rb") as stream:
        stream.seek(start)
        for _ in range(count):
            if not stream.readline():
                raise InputError(f"truncated: {file.name} has fewer than {count} lines to skip")
        return stream.tell()


def _type(header: dict[str, Any]) -> np.dtype[Any]:
    """From the many spellings of C's types."""
    name = re.sub(r"signed|_t$| ", "", header["type"].lower().replace("unsigned", "u"))
    name = re.sub(r"(short|long)int", r"\1", name)
    if (base := name.removeprefix("u")) in _C_TYPES:
        name = name.removesuffix(base) + _C_TYPES[base]
    name = {"float": "float32", "double": "float64"}.get(name, name)
    if not re.fullmatch(r"u?int(8|16|32|64)|float(32|64)", name):
        raise InputError(f"its type is '{header['type']}', which is no kind of number")
    kind = np.dtype(name)
    endian = header.get("endian", "").lower()
    if kind.itemsize > 1 and endian not in ("little", "big"):
        raise InputError("its header needs 'endian: little' or 'endian: big'")
    return kind.newbyteorder(">" if endian == "big" else "<")


def _text_layers(parts: list[Part], shape: list[int]) -> Layers:
    texts = [part.path.read_bytes()[part.start + max(part.skip, 0) :] for part in parts]
    values = np.fromstring(b" ".join(texts).replace(b",", b" "), sep=" ")
    return values.reshape(shape).__getitem__


def _steps(header: dict[str, Any], axes: list[int]) -> tuple[Pixels, str | None]:
    """From voxel to voxel along each axis, in one unit; and what had to be assumed."""
    if "spacedirections" in header:
        steps = header["spacedirections"][axes]
        units = header.get("spaceunits", [])
    else:
        sides = header.get("spacings", _sides_from_extent(header))[axes]
        steps = np.eye(len(axes)) if np.isnan(sides).all() else np.diag(sides)
        units = [header["units"][axis] for axis in axes] if "units" in header else []
    units = [unit.lower() for unit in units]
    if len(set(units)) <= 1:
        return steps, None
    if set(units) <= set(METRES):
        return steps * [METRES[unit] for unit in units], None
    return steps, f"its spacing mixes the units {', '.join(map(repr, units))}, taken as one"


def _sides_from_extent(header: dict[str, Any]) -> Pixels:
    """Samples at nodes have one interval less than cells have."""
    unknown = np.full(header["dimension"], np.nan)
    centres = header.get("centerings") or header.get("centers", "").split() or "cell"
    intervals = np.maximum(header["sizes"] - (np.array(centres) == "node"), 1)
    return (header.get("axismaxs", unknown) - header.get("axismins", unknown)) / intervals
