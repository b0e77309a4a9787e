"""Voxels that follow one another as bytes: in a raw file, or behind a header."""

import bz2
import gzip
import io
import math
import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from fe2._meshing.image_files.scan import Pixels, Scan
from fe2._meshing.image_files.window import Box, Layers, Stored, Window, stated_axes
from fe2._runtime.errors import InputError, require_count, warn
from fe2._runtime.storage import require_file

_CHUNK = 2**20
_LINE_END = 2  # bytes, which an editor may have added to a file


class Part(NamedTuple):
    """A file that holds all layers, or an equal share of them."""

    path: Path
    start: int = 0
    """Where its data begin."""
    compression: str | None = None
    """Any of "gzip", "bzip2" and "zlib"."""
    skip: int = 0
    """The bytes before the voxels, once unpacked. With -1, the voxels are the file's last bytes."""
    ends_file: bool = True


def read_raw(
    path: Path, window: Window, shape: Sequence[int], dtype: str | None, axis_order: str | None
) -> Scan:
    """A file with no header. `shape` is along x, y and z."""
    if np.shape(shape) not in ((2,), (3,)):
        raise InputError("shape must be 2 or 3 whole numbers: the voxels along x, y and z")
    lengths = [require_count("shape", length, most=10**7) for length in shape]
    axes = stated_axes(axis_order, "zyx"[-len(lengths) :])
    window.require_fit(lengths)
    kind = _raw_type(dtype)
    size = path.stat().st_size
    count = math.prod(lengths)
    if size != count * kind.itemsize:
        raise InputError(
            f"it has {size:,} bytes, or {size / count:.4g} a voxel, but a shape of {lengths} in "
            f"{kind.name} takes {count * kind.itemsize:,}. Check `shape`, and give `dtype`, as in "
            '"uint16" or "float32". A header before the voxels needs a MetaImage `.mhd` file.'
        )
    stored = [lengths["xyz".index(axis)] for axis in axes]
    return Scan(window.read(Stored(stored, axes, binary_layers([Part(path)], kind, stored))))


def _raw_type(dtype: Any) -> np.dtype[Any]:
    """NumPy's names, which may start with a byte order even when spelt out."""
    name = "uint8" if dtype is None else dtype
    order: Any = None
    if isinstance(name, str):
        order = ">" if name.startswith(">") else "<"
        name = name.lstrip("<>")
    try:
        kind = np.dtype(name)
    except (TypeError, ValueError, SyntaxError):
        kind = np.dtype(object)
    if kind.kind not in "biuf" or name in ("int", "uint", "float", "long"):
        raise InputError(
            f'dtype must be a type of number with its size, as in "uint16" or "float32", not '
            f'{dtype!r}. Write ">uint16" if the high byte comes first.'
        )
    return kind.newbyteorder(order) if order else kind


def data_files(header: Path, entry: str, following: Sequence[str], most: int) -> list[Path]:
    """The files that a header of NRRD or MetaImage names: one, a `LIST`, or numbered ones."""
    numbered = re.fullmatch(r"(.*%\d{0,2}[di].*?)\s+(-?\d+)\s+(-?\d+)\s+(-?\d+)(\s+\d)?", entry)
    if re.fullmatch(r"(?i)LIST(\s+\dD?)?", entry):
        names = [line.strip() for line in following if line.strip()]
    elif numbered:
        first, last, step = map(int, numbered.group(2, 3, 4))
        numbers = range(first, last + (1 if step > 0 else -1), step)
        names = [numbered[1].strip('"') % number for number in numbers[: most + 1]]
    else:
        names = [entry]
    return [require_file(header.parent / name.strip('"').replace("\\", "/")) for name in names]


def binary_layers(parts: Sequence[Part], kind: np.dtype[Any], shape: Sequence[int]) -> Layers:
    """The reader of an array of this `shape`, whose slowest axis is shared among the `parts`."""
    if not parts or shape[0] % len(parts):
        raise InputError(f"its {shape[0]} slices cannot lie in {len(parts)} data files")
    each = shape[0] // len(parts)

    def layers(box: Box) -> Iterator[Pixels]:
        for index, part in enumerate(parts):
            start = max(box[0].start - index * each, 0)
            stop = min(box[0].stop - index * each, each)
            if start >= stop:
                continue
            with _opened(part, each * math.prod(shape[1:]) * kind.itemsize) as stream:
                yield from stream_layers(stream, kind, shape, (slice(start, stop), *box[1:]))
                # The end of a compressed stream has its checksum.
                if part.compression and stop == each and stream.read(1):
                    warn(f"{part.path.name} holds more than the header states; that is left out")

    return layers


def stream_layers(
    stream: IO[bytes], kind: np.dtype[Any], shape: Sequence[int], box: Box
) -> Iterator[Pixels]:
    """The box's layers, from a stream that stands at the first voxel."""
    size = math.prod(shape[1:]) * kind.itemsize
    _skip(stream, box[0].start * size)
    for index in range(box[0].start, box[0].stop):
        if len(content := stream.read(size)) < size:
            raise InputError(f"truncated: its data end before layer {index + 1} is complete")
        yield np.frombuffer(content, kind).reshape(shape[1:])[box[1:]]


@contextmanager
def _opened(part: Part, size: int) -> Iterator[Any]:
    """A stream at the first of `size` bytes of voxels."""
    with part.path.open("rb") as file:
        file.seek(part.start)
        if part.compression:
            if part.skip < 0:
                raise InputError("compressed data cannot be counted back from the file's end")
            unpack: Any = {"gzip": gzip.open, "bzip2": bz2.open, "zlib": _open_zlib}
            with unpack[part.compression](file) as stream:
                _skip(stream, part.skip)
                yield stream
            return
        spare = part.path.stat().st_size - part.start - max(part.skip, 0) - size
        if spare < 0:
            raise InputError(f"truncated: {part.path.name} lacks {-spare:,} of {size:,} bytes")
        if spare > _LINE_END and part.skip >= 0 and part.ends_file:
            raise InputError(
                f"{part.path.name} has {size + spare:,} bytes of data, but the header describes "
                f"{size:,}. Check its sizes, its type, and the bytes to skip."
            )
        _skip(file, spare if part.skip < 0 else part.skip)
        yield file


def _skip(stream: IO[bytes], count: int) -> None:
    if isinstance(stream, io.BufferedReader) and stream.seekable():
        stream.seek(count, io.SEEK_CUR)
        return
    while count and (content := stream.read(min(count, _CHUNK))):
        count -= len(content)


def _open_zlib(file: IO[bytes]) -> IO[bytes]:
    return io.BufferedReader(_Inflated(file))


class _Inflated(io.RawIOBase):
    """A zlib stream as a file, which the standard library has only for gzip."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._inflater = zlib.decompressobj(zlib.MAX_WBITS | 32)  # with either kind of header

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self._inflater.eof:
            packed = self._inflater.unconsumed_tail or self._file.read(_CHUNK)
            if content := self._inflater.decompress(packed, len(buffer)):
                buffer[: len(content)] = content
                return len(content)
            if not packed:
                raise InputError("truncated: its compressed data end too soon")
        return 0
