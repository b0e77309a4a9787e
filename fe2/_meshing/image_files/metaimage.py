"""MetaImage, of ITK: `.mha`, and `.mhd` with its data files.

The light libraries for it misread `HeaderSize = -1` and plane images, and ITK is large.
"""

from pathlib import Path

import numpy as np

from fe2._meshing.image_files.binary import Part, binary_layers, data_files
from fe2._meshing.image_files.headers import header_lines
from fe2._meshing.image_files.placement import placed_scan
from fe2._meshing.image_files.scan import Pixels, Scan
from fe2._meshing.image_files.window import Window
from fe2._runtime.errors import InputError, require_choice

_TYPES = {
    **{"MET_CHAR": "i1", "MET_UCHAR": "u1", "MET_SHORT": "i2", "MET_USHORT": "u2"},
    **{"MET_INT": "i4", "MET_UINT": "u4", "MET_LONG": "i4", "MET_ULONG": "u4"},
    **{"MET_LONG_LONG": "i8", "MET_ULONG_LONG": "u8", "MET_FLOAT": "f4", "MET_DOUBLE": "f8"},
}


class _Header:
    """The tags, whatever their letter case. `ElementDataFile` is the last."""

    def __init__(self, path: Path) -> None:
        self._tags: dict[str, str] = {}
        lines = header_lines(path)
        for line, end in lines:
            name, _, value = line.partition("=")
            self._tags[name.strip().lower()] = value.strip()
            self.end = end
            if "elementdatafile" in self._tags:
                break
        for name in ("DimSize", "ElementType", "ElementDataFile"):
            if not self.text(name):
                raise InputError(f"truncated, or no MetaImage: it has no {name} in its header")
        self.is_local = self.text("ElementDataFile").upper() == "LOCAL"
        self.following = [] if self.is_local else [line for line, _ in lines]

    def text(self, *names: str) -> str:
        """Of the first of these tags that it has."""
        return next(filter(None, (self._tags.get(name.lower()) for name in names)), "")

    def is_true(self, *names: str) -> bool:
        return self.text(*names).upper().startswith(("T", "1"))

    def numbers(self, *names: str, default: Pixels) -> Pixels:
        """In the shape of the `default`."""
        if not (text := self.text(*names)):
            return default
        try:
            return np.array(text.split(), default.dtype).reshape(default.shape)
        except ValueError:
            raise InputError(f"{names[0]} must be {default.size} numbers, not '{text}'") from None


def read_metaimage(path: Path, window: Window) -> Scan:
    header = _Header(path)
    count = int(header.text("NDims") or len(header.text("DimSize").split()))
    if count not in (2, 3):
        raise InputError(f"it has {count} axes; save one 2D or 3D image")
    shape = header.numbers("DimSize", default=np.ones(count, int)).tolist()[::-1]
    if (channels := int(header.text("ElementNumberOfChannels") or 1)) != 1:
        raise InputError(f"it has {channels} channels; save the one that holds the phases")
    if header.text("BinaryData") and not header.is_true("BinaryData"):
        raise InputError("its values are text (BinaryData = False); save them as binary")
    name = header.text("ElementType").upper().removesuffix("_ARRAY")
    require_choice("ElementType", name, _TYPES)
    is_big_endian = header.is_true("BinaryDataByteOrderMSB", "ElementByteOrderMSB")
    kind = np.dtype(_TYPES[name]).newbyteorder(">" if is_big_endian else "<")

    sides = header.numbers("ElementSpacing", "ElementSize", default=np.ones(count))
    directions = header.numbers("TransformMatrix", "Orientation", "Rotation", default=np.eye(count))
    layers = binary_layers(_parts(path, header, shape[0]), kind, shape)
    return placed_scan(window, shape, layers, sides[:, None] * directions)


def _parts(path: Path, header: _Header, slices: int) -> list[Part]:
    compression = "zlib" if header.is_true("CompressedData") else None
    header_size = int(header.text("HeaderSize") or 0)  # from the start of the data's file
    skip = -1 if header_size < 0 else 0
    if header.is_local:
        return [Part(path, max(header_size, header.end), compression, skip)]
    files = data_files(path, header.text("ElementDataFile"), header.following, slices)
    return [Part(file, max(header_size, 0), compression, skip) for file in files]
