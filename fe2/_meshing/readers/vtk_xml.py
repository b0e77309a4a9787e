"""VTK's XML files. meshio keeps only a file's last piece, and refuses those of DOLFINx."""

import base64
import lzma
import re
import zlib
from collections.abc import Collection
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from fe2._meshing.readers.labelling import Piece, assemble
from fe2._meshing.readers.raw import RawMesh
from fe2._meshing.readers.scanning import numbers_in
from fe2._meshing.readers.vtk_cells import vtk_cells
from fe2._runtime.arrays import Array, Arrays
from fe2._runtime.errors import InputError
from fe2._runtime.limits import MOST_MESH_BYTES, require_few_nodes
from fe2._runtime.storage import require_file
from fe2._runtime.text import decode_text, parse_xml

_DECOMPRESSORS: dict[str, Any] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lzma.LZMADecompressor,
}
_LAGRANGE_BRICK = 72


def read_vtu(path: Path, data_names: Collection[str]) -> RawMesh:
    files = [XmlFile(path)]
    if sources := [p.attrib["Source"] for p in files[0].root.iterfind("PUnstructuredGrid/Piece")]:
        files = [XmlFile(require_file(path.parent / name, MOST_MESH_BYTES)) for name in sources]
    listed = [(file, piece) for file in files for piece in file.root.iterfind("*/Piece")]
    require_few_nodes(sum(int(piece.attrib["NumberOfPoints"]) for _, piece in listed))
    pieces = [file.piece(piece) for file, piece in listed if int(piece.get("NumberOfCells", 0))]
    return assemble(pieces, files[0].arrays(files[0].root, "*/FieldData"), data_names)


class XmlFile:
    """One file's XML, and the decoding of its arrays."""

    def __init__(self, path: Path, kind: str = "UnstructuredGrid") -> None:
        content = path.read_bytes()
        self._appended = b""
        self._appended_is_raw = False
        # Raw data at the end are no XML.
        if mark := re.search(rb"<AppendedData([^>]*)>\s*_", content):
            self._appended = content[mark.end() :]
            self._appended_is_raw = b"raw" in mark[1]
            content = content[: mark.start()] + b"</VTKFile>"
        self.root = root = parse_xml(decode_text(content))
        if not root.get("type", "").endswith(kind):
            raise InputError(
                f"it holds {root.get('type', root.tag)}; save it as an unstructured grid"
            )
        self._byte_order: Any = ">" if root.get("byte_order") == "BigEndian" else "<"
        self._header_type = self._type(root.get("header_type", "UInt32"))
        self._compressor = root.get("compressor")
        if self._compressor and self._compressor not in _DECOMPRESSORS:
            raise InputError(f"{self._compressor} is not supported; save it with ZLib, or unpacked")

    def piece(self, piece: Element) -> Piece:
        (points,) = self.arrays(piece, "Points").values()
        lists = self.arrays(piece, "Cells")
        nodes = lists["connectivity"].ravel()
        ends = lists["offsets"].ravel().astype(np.int64)
        types = lists["types"].ravel()
        stated = int(piece.attrib["NumberOfPoints"]), int(piece.attrib["NumberOfCells"])
        if (len(points), len(ends)) != stated:
            raise ValueError("a piece has other numbers of points or cells than it states")
        sizes = np.diff(ends, prepend=0)
        if float(self.root.get("version", 0)) < 2.1:  # two edges of this cell changed places in 2.1
            swapped = ends[(types == _LAGRANGE_BRICK) & (sizes == 27), None] - np.array([9, 8])
            nodes[swapped] = nodes[swapped[:, ::-1]]
        cells = vtk_cells(nodes, ends - sizes, sizes, types)
        cell_data = self.arrays(piece, "CellData", rows=len(ends))
        return Piece(points, cells, cell_data, self.arrays(piece, "PointData", rows=len(points)))

    def arrays(self, parent: Element, where: str, rows: int | None = None) -> Arrays:
        """By their names, but for VTK's own numbering of the `rows` of cell or point data."""
        arrays = {}
        for array in parent.iterfind(f"{where}/*[@type]"):
            if array.get("IdType") == "1" and rows is not None:
                continue
            components = int(array.get("NumberOfComponents") or 1)
            values = self.values(array)
            if array.get("type") == "Bit":  # the last byte is padded
                values = values[: components * int(array.get("NumberOfTuples", rows or 0))]
            name = array.get("Name", "")
            arrays[name] = values.reshape(-1, components) if components > 1 else values
        return arrays

    def _type(self, name: str) -> np.dtype[Any]:
        return np.dtype(name.lower()).newbyteorder(self._byte_order)

    def values(self, array: Element) -> Array:
        """Of one `DataArray`, in a row."""
        if array.attrib["type"] == "String":  # each ends with a zero byte
            texts = self._numbers(array, self._type("Int8")).tobytes().split(b"\0")[:-1]
            return np.array([text.decode(errors="replace") for text in texts], object)
        if array.attrib["type"] == "Bit":
            bits = self._numbers(array, self._type("UInt8"))
            return bits if array.get("format", "ascii") == "ascii" else np.unpackbits(bits)
        return self._numbers(array, self._type(array.attrib["type"]))

    def _numbers(self, array: Element, kind: np.dtype[Any]) -> Array:
        form = array.get("format", "ascii")
        if form == "ascii":
            return numbers_in(array.text or "", kind.newbyteorder("="))
        if form == "appended":
            start = int(array.attrib["offset"])
            later = [int(other.get("offset", 0)) for other in self.root.iterfind(".//*[@offset]")]
            data = self._appended[start : min((n for n in later if n > start), default=None)]
        else:
            data = (array.text or "").encode()
        if not (form == "appended" and self._appended_is_raw):
            # The header and the numbers may be encoded one after the other.
            runs = re.findall(rb"[^=]+=*", b"".join(data.partition(b"<")[0].split()))
            data = b"".join(map(base64.b64decode, runs))
        return np.frombuffer(self._unpacked(data), kind).astype(kind.newbyteorder("="))

    def _unpacked(self, data: bytes) -> bytes:
        """The header is a count of bytes; or if compressed, the count of blocks, their size, that
        of the last one, and each one's compressed size."""
        count = int(np.frombuffer(data, self._header_type, 1)[0])
        word = self._header_type.itemsize
        if not self._compressor:
            return data[word : word + count]
        _, block_size, _, *lengths = np.frombuffer(data, self._header_type, 3 + count).tolist()
        if count * block_size > 4 * MOST_MESH_BYTES:
            raise InputError("unpacked, it is past the limit of a mesh's size")
        ends = (3 + count) * word + np.cumsum(lengths)
        decompressor = _DECOMPRESSORS[self._compressor]
        return b"".join(
            decompressor().decompress(data[end - length : end], block_size or 1)
            for end, length in zip(ends, lengths, strict=True)
        )
