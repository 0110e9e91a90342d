"""VTK's XML files: .vtu, .vti, .vtr and .vts, as text, base64 or raw bytes, compressed or not."""

import lzma
import re
import zlib
from base64 import b64decode
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from jaxrel.core.errors import InputError
from jaxrel.core.files import decoded
from jaxrel.fe.formats.source import SIZE_LIMIT, damaged
from jaxrel.fe.formats.vtk_data import Dataset, parsed

_GRIDS = ("UnstructuredGrid", "ImageData", "RectilinearGrid", "StructuredGrid")
TIME_INFO = "FieldData/*[@Name='TimeInfo']"  # which FreeCAD writes
_NUMERIC = re.compile(r"U?Int(8|16|32|64)|Float(32|64)")


def _unpack_stream(unpacker: Callable[[], Any], packed: bytes, size: int) -> bytes:
    stream = unpacker()
    block = stream.decompress(packed, size + 1)
    return block if stream.eof else b""


def _unpack_lz4(packed: bytes, size: int) -> bytes:
    import lz4.block

    return lz4.block.decompress(packed, uncompressed_size=size)


_UNPACKERS: dict[str, Callable[[bytes, int], bytes]] = {
    "vtkZLibDataCompressor": partial(_unpack_stream, zlib.decompressobj),
    "vtkLZMADataCompressor": partial(_unpack_stream, lzma.LZMADecompressor),
    "vtkLZ4DataCompressor": _unpack_lz4,
}


class _Stream:
    """A stream of bytes. Base64 encoding may restart after a header, or continue through it."""

    def __init__(self, data: bytes, at: int, is_raw: bool) -> None:
        self.data, self.at, self.is_raw, self.spare = data, at, is_raw, b""

    def take(self, size: int) -> bytes:
        wanted = size if self.is_raw else 4 * max(0, -((len(self.spare) - size) // 3))
        chunk, self.at = self.data[self.at : self.at + wanted], self.at + wanted
        chunk = chunk if self.is_raw else self.spare + b64decode(chunk, validate=True)
        if len(chunk) < size:
            raise damaged("an array is shorter than it says")
        self.spare = chunk[size:]
        return chunk[:size]


class _Decoder:
    def __init__(self, path: Path) -> None:
        data = path.read_bytes()
        start = re.search(rb"<AppendedData([^>]*)>\s*_", data)
        self.appended, self.is_raw = b"", bool(start and b"raw" in start[1])
        if start:
            if b"</VTKFile>" not in data[-200:]:
                raise damaged("the closing tag is missing")
            self.appended, data = data[start.end() :], data[: start.start()] + b"</VTKFile>"
        self.root = ElementTree.fromstring(decoded(data).strip())
        self.order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self.header = self._dtype(self.root.get("header_type", "UInt32"))

    def _dtype(self, name: str) -> np.dtype:
        return np.dtype(name.lower()).newbyteorder(">" if self.order == ">" else "<")

    def _sizes(self, stream: _Stream, count: int) -> list[int]:
        return np.frombuffer(stream.take(count * self.header.itemsize), self.header).tolist()

    def _bytes(self, stream: _Stream, most: int) -> bytes:
        compressor = self.root.get("compressor")
        if not compressor:
            return stream.take(*self._sizes(stream, 1))
        if compressor not in _UNPACKERS:
            raise InputError(f"it is packed by {compressor}. Save it with ZLib or no compression.")
        count, size, last = self._sizes(stream, 3)
        blocks, left = [], most
        for i, packed in enumerate(self._sizes(stream, count), 1):
            expected = last if i == count and last else size
            left -= expected
            block = _UNPACKERS[compressor](stream.take(packed), expected) if left >= 0 else b""
            if len(block) != expected:
                raise damaged("a compressed block has the wrong size")
            blocks.append(block)
        return b"".join(blocks)

    def _stream(self, node: ElementTree.Element, words: list[str]) -> _Stream:
        if node.get("format") == "appended":
            return _Stream(self.appended, int(node.attrib["offset"]), self.is_raw)
        return _Stream("".join(words).encode(), 0, False)

    def text(self, node: ElementTree.Element) -> str:
        """The first string of an array of strings."""
        words, is_ascii = (node.text or "").split(), node.get("format", "ascii") == "ascii"
        data = bytes(map(int, words)) if is_ascii else self._bytes(self._stream(node, words), 4096)
        return decoded(data.partition(b"\0")[0])

    def array(self, node: ElementTree.Element, rows: int) -> np.ndarray:
        """The array as (rows, components)."""
        name, form = node.get("Name", ""), node.get("format", "ascii")
        dtype, width = self._dtype(node.attrib["type"]), int(node.get("NumberOfComponents") or 1)
        size = rows * width * dtype.itemsize
        if not 0 <= size <= SIZE_LIMIT:
            raise InputError(
                f"the array '{name}' declares a size of over {SIZE_LIMIT >> 30} GB. Either "
                "the file is damaged, or you need to export less data."
            )
        words = " ".join([node.text or "", *(child.tail or "" for child in node)]).split()
        if form == "ascii":
            values = parsed(words, dtype, name)
        else:
            values = np.frombuffer(self._bytes(self._stream(node, words), size), dtype)
        # Some writers give the connectivity a column for each node.
        if values.size != rows * (1 if name == "connectivity" else width):
            raise damaged(f"'{name}' has {values.size:,} numbers in place of {rows * width:,}")
        return values.astype(values.dtype.newbyteorder("="), copy=False).reshape(rows, -1)


def _numbers(node: ElementTree.Element, key: str, default: str = "") -> np.ndarray:
    return parsed(node.get(key, default).split(), np.dtype(float), key)


def decode(path: Path) -> list[Dataset]:
    """The pieces that have cells. A parallel run may leave one empty."""
    decoder = _Decoder(path)
    grid = next((child for child in decoder.root if child.tag in _GRIDS), None)
    if grid is None:
        raise InputError(
            "this is not a grid of solids. Save it as a .vtu file (in ParaView: Merge Blocks, then "
            "Clean to Grid)."
        )
    pieces = [piece for piece in grid.findall("Piece") if int(piece.get("NumberOfCells", 1))]
    return [_piece(decoder, grid, piece) for piece in pieces]


def _piece(decoder: _Decoder, grid: ElementTree.Element, piece: ElementTree.Element) -> Dataset:
    info = grid.find(TIME_INFO)
    data = Dataset(analysis="" if info is None else decoder.text(info))
    if grid.tag == "UnstructuredGrid":
        counts = int(piece.attrib["NumberOfPoints"]), int(piece.attrib["NumberOfCells"])
        nodes = {node.get("Name"): node for node in piece.findall("Cells/DataArray")}
        types, ends = (decoder.array(nodes[key], counts[1]).ravel() for key in ("types", "offsets"))
        listed = decoder.array(nodes["connectivity"], int(ends[-1])).ravel()
        data.cells = {"types": types, "offsets": np.r_[0, ends.astype(int)], "connectivity": listed}
    else:
        first, last = _numbers(piece, "Extent").reshape(3, 2).T
        data.set_shape(last - first + 1)
        counts = int(np.prod(data.shape)), int(np.prod(last - first))
        if grid.tag == "ImageData":
            defaults = {"Origin": "0 0 0", "Spacing": "1 1 1", "Direction": "1 0 0 0 1 0 0 0 1"}
            data.set_image(first, *(_numbers(grid, *item) for item in defaults.items()))
        elif grid.tag == "RectilinearGrid":
            axes = zip(piece.findall("Coordinates/DataArray"), data.shape, strict=True)
            data.set_axes([decoder.array(*axis) for axis in axes])
    if data.points is None:
        data.points = decoder.array(piece.findall("Points/DataArray")[0], counts[0])
    for location, tag, count in zip(("node", "cell"), ("Point", "Cell"), counts, strict=True):
        for node in piece.findall(f"{tag}Data/DataArray"):
            key = location, node.get("Name", "unnamed")
            if key in data.arrays:
                raise InputError(f"several arrays are called '{key[1]}'. Export one step only.")
            if _NUMERIC.fullmatch(node.attrib["type"]):
                data.arrays[key] = decoder.array(node, count)
                labels = (node.get(f"ComponentName{i}") for i in range(9))
                data.labels[key] = list(filter(None, labels))
    return data
