"""Legacy .vtk files of versions 1 to 5.1, as text or binary."""

import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from jaxrel.core.errors import InputError
from jaxrel.core.files import decoded
from jaxrel.fe.formats.source import damaged, mapped
from jaxrel.fe.formats.vtk_data import Dataset, parsed

_GRIDS = ("UNSTRUCTURED_GRID", "STRUCTURED_POINTS", "RECTILINEAR_GRID", "STRUCTURED_GRID")
_SIGNED = {"char": "i1", "short": "i2", "int": "i4", "long": "i8"}
_TYPES = (
    {"float": "f4", "double": "f8", "vtkidtype": "i4", "signed_char": "i1"}
    | _SIGNED
    | {f"unsigned_{name}": f"u{code[1]}" for name, code in _SIGNED.items()}
    | {f"vtktype{u}int{8 * n}": f"{u or 'i'}{n}" for u in ("", "u") for n in (1, 2, 4, 8)}
)
_WIDTHS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6}
_WIDTHS |= dict.fromkeys(("SCALARS", "GLOBAL_IDS", "PEDIGREE_IDS", "EDGE_FLAGS"), 1)
_BLANKS = re.compile(rb"\s*")


class _Cursor:
    def __init__(self, path: Path) -> None:
        self.data, self.at = mapped(path), 0
        if not " ".join(self.words()).lower().startswith("# vtk"):
            raise InputError("it does not start with '# vtk DataFile'. Check that it is VTK.")
        form = self.words() if not self.next_is(b"ASCII", b"BINARY") else []
        form = self.words() or form  # the title may be blank
        self.is_text = form[0].upper() == "ASCII"

    def line(self) -> str:
        end = self.data.find(b"\n", self.at)
        end = len(self.data) if end < 0 else end
        line, self.at = self.data[self.at : min(end, self.at + 1000)], end + 1
        return decoded(line).strip()

    def _next_word(self) -> int:
        blanks = _BLANKS.match(self.data, min(self.at, len(self.data)))
        return blanks.end() if blanks else self.at

    def words(self) -> list[str]:
        """The words of the next line that is not blank, or none at the end."""
        self.at = self._next_word()
        return self.line().split()

    def next_is(self, *keywords: bytes) -> bool:
        start = self._next_word()
        return b"".join(self.data[start : start + 40].upper().split()[:1]) in keywords

    def numbers(self, name: str, count: int, kind: str) -> np.ndarray:
        if kind.lower() not in _TYPES:
            raise InputError(f"the array '{name}' is of the type '{kind}'. Export without it.")
        dtype = np.dtype(f">{_TYPES[kind.lower()]}")
        size = count * (1 if self.is_text else dtype.itemsize)
        if count < 0 or self.at + size > len(self.data):
            raise damaged(f"the array '{name}' runs past the end")
        if not self.is_text:
            self.at += size
            return np.frombuffer(self.data, dtype, count, self.at - size).astype(dtype.str[1:])
        parts = [parsed([], dtype, name)]
        while count:
            # Read a megabyte at a time, because a list of words takes ten times the memory.
            end = self.data.find(b"\n", self.at + min(8 * count, 2**20)) + 1 or len(self.data)
            words = self.data[self.at : end].split(None, count)
            if end <= self.at:
                raise damaged(f"the array '{name}' runs past the end")
            self.at = end - (len(words.pop()) if len(words) > count else 0)
            parts.append(parsed(words, dtype, name))
            count -= len(words)
        return np.concatenate(parts)

    def skip_strings(self, count: int) -> None:
        for _ in range(count):
            if self.at >= len(self.data):
                raise damaged("an array of text runs past the end")
            if self.is_text:
                self.line()
                continue
            # The first two bits say how many bytes give the length.
            size = 8 >> (self.data[self.at] >> 6)
            length = int.from_bytes(self.data[self.at : self.at + size]) % 2 ** (8 * size - 2)
            self.at += size + length

    def metadata(self, width: int) -> list[str]:
        """Step over what may follow an array, and return the names of its components."""
        labels: list[str] = []
        if self.next_is(b"METADATA"):
            self.words()
            while line := self.line():
                if line == "COMPONENT_NAMES":
                    labels = [unquote(self.line()) for _ in range(min(width, 1000))]
        return labels

    def array(self, name: str, rows: int, width: int, kind: str) -> tuple[np.ndarray, list[str]]:
        if kind.lower() in ("string", "utf8_string"):
            self.skip_strings(rows * width)
            return np.zeros((rows, 0)), self.metadata(width)
        return self.numbers(name, rows * width, kind).reshape(rows, width), self.metadata(width)


def _cells(cursor: _Cursor, count: int, size: int) -> dict[str, np.ndarray]:
    if cursor.next_is(b"OFFSETS"):
        return {
            name: cursor.array(name, rows, 1, cursor.words()[1])[0].ravel()
            for name, rows in (("offsets", count), ("connectivity", size))
        }
    # Before version 5, each cell is stored as its node count followed by its nodes.
    listed = cursor.numbers("CELLS", size, "int").astype(np.int64)
    starts, view = [0], listed.data
    while starts[-1] < size and view[starts[-1]] >= 0:
        starts.append(starts[-1] + view[starts[-1]] + 1)
    if (len(starts), starts[-1]) != (count + 1, size):
        raise damaged("the cells do not list as many nodes as they announce")
    return {
        "offsets": starts - np.arange(count + 1),
        "connectivity": np.delete(listed, starts[:-1]),
    }


def _attributes(cursor: _Cursor, words: list[str], where: str, rows: int, data: Dataset) -> None:
    def keep(name: str, count: int, width: int, kind: str) -> None:
        key, found = (where, unquote(name)), cursor.array(name, count, width, kind)
        if where and key in data.arrays:
            raise InputError(f"several arrays are called '{key[1]}'. Export one step only.")
        if where:
            data.arrays[key], data.labels[key] = found

    keyword, colour = words[0].upper(), "float" if cursor.is_text else "unsigned_char"
    if keyword == "FIELD":
        for _ in range(int(words[2])):
            if (line := cursor.words()) != ["NULL_ARRAY"]:
                keep(line[0], int(line[2]), int(line[1]), line[3])
    elif keyword in _WIDTHS:
        if keyword == "SCALARS" and cursor.next_is(b"LOOKUP_TABLE"):
            cursor.words()
        keep(words[1], rows, int(words[3]) if words[3:] else _WIDTHS[keyword], words[2])
    elif keyword == "TEXTURE_COORDINATES":
        cursor.array(words[1], rows, int(words[2]), words[3])
    elif keyword in ("COLOR_SCALARS", "LOOKUP_TABLE"):
        cursor.array(words[1], rows if keyword[0] == "C" else 4, int(words[2]), colour)
    else:
        raise damaged(f"found {words[0][:30]!r} where a keyword was expected")


def decode(path: Path) -> Dataset:
    cursor, data = _Cursor(path), Dataset()
    grid = "".join(cursor.words()[1:]).upper()
    if grid not in _GRIDS:
        raise InputError(f"it is not a grid of solids ({', '.join(_GRIDS)}). Export the volume.")
    if cursor.is_text and not cursor.data[-1:].isspace():
        data.warnings.append(
            "The last line has no line ending. Check that the file is not cut short."
        )
    image = {"ORIGIN": np.zeros(3), "SPACING": np.ones(3), "DIRECTION": np.eye(3).ravel()}
    first, axes, where, rows = np.zeros(3), {}, "", 0
    while words := cursor.words():
        keyword = words[0].upper().replace("ASPECT_RATIO", "SPACING")
        if keyword in image:
            image[keyword] = parsed(words[1:], np.dtype(float), keyword).reshape(
                len(image[keyword])
            )
        elif keyword == "DIMENSIONS":
            data.set_shape(parsed(words[1:], np.dtype(int), keyword))
        elif keyword == "EXTENT":
            first, last = parsed(words[1:], np.dtype(int), keyword).reshape(3, 2).T
            data.set_shape(last - first + 1)
        elif keyword[1:] == "_COORDINATES":
            axes[keyword[0]] = cursor.array(keyword, int(words[1]), 1, words[2])[0]
        elif keyword == "POINTS":
            data.points = cursor.array(keyword, int(words[1]), 3, words[2])[0]
        elif keyword == "CELLS":
            data.cells |= _cells(cursor, int(words[1]), int(words[2]))
        elif keyword == "CELL_TYPES":
            data.cells["types"] = cursor.numbers(keyword, int(words[1]), "int")
        elif keyword in ("POINT_DATA", "CELL_DATA"):
            where, rows = "node" if keyword[0] == "P" else "cell", int(words[1])
        else:
            _attributes(cursor, words, where, rows, data)
    if grid == "STRUCTURED_POINTS":
        data.set_image(first, *image.values())
    elif grid == "RECTILINEAR_GRID":
        data.set_axes([axes[name] for name in sorted(axes)])
    return data
