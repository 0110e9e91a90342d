"""CalculiX .frd results: text with long or short ids, and binary."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from jaxrel.core.errors import InputError
from jaxrel.core.files import decoded
from jaxrel.fe.components import order_of
from jaxrel.fe.formats import frd_text, source
from jaxrel.fe.formats.source import Piece, Source, Step, Stored, damaged, mapped
from jaxrel.fe.mesh import Mesh, build_mesh, positions, sets_by_label

_TYPES = {
    1: ("hex8", 8),
    2: ("wedge6", 6),
    3: ("tet4", 4),
    4: ("hex20", 20),
    5: ("wedge15", 15),
    6: ("tet10", 10),
    7: ("3-node shell", 3),
    8: ("6-node shell", 6),
    9: ("4-node shell", 4),
    10: ("8-node shell", 8),
    11: ("2-node beam", 2),
    12: ("3-node beam", 3),
}
_EXPANDED = "Shells, beams and plane elements that CalculiX expanded into solids count as solids."
_BLOCK_END = re.compile(rb"\n -3")

Nodal = tuple[np.ndarray, np.ndarray]
Elements = tuple[np.ndarray, np.ndarray, np.ndarray]


class _Cursor:
    """Walks through the file's records, stepping over the blocks of data.

    A block's `form` is 0 for text with short ids, 1 for long ids, 2 for binary with single
    precision and 3 for double.
    """

    def __init__(self, path: Path) -> None:
        self.data, self.at = mapped(path), 0

    def line(self) -> str:
        """The next line that is not blank."""
        while self.at < len(self.data):
            end = self.data.find(b"\n", self.at)
            end = len(self.data) if end < 0 else end
            line, self.at = self.data[self.at : min(end, self.at + 200)], end + 1
            if line.strip():
                return line.decode("latin-1").rstrip()  # columns are counted in bytes
        raise damaged("the closing line 9999 is missing")

    def _text_block(self) -> slice:
        end = _BLOCK_END.search(self.data, self.at - 1)
        if end is None:
            raise damaged("a block of data has no closing line")
        block = slice(self.at, end.start() + 1)
        self.at = block.stop
        self.line()
        return block

    def nodal(self, count: int | None, form: int, values: int) -> Callable[[], Nodal]:
        """Skip a block of nodal data, and return a function that parses it."""
        if form < 2:
            block = self._text_block()

            def parse() -> Nodal:
                ids, numbers = frd_text.nodal(self.data[block], 10 if form else 5, values)
                _check_count(count, len(ids), "nodes")
                return ids, numbers

            return parse
        record = np.dtype([("id", "<i4"), ("values", "<f4" if form == 2 else "<f8", (values,))])
        start, self.at = self.at, self.at + (count or 0) * record.itemsize
        if self.at > len(self.data):
            raise damaged("a block of binary data runs past the end")
        rows = np.frombuffer(self.data, record, count or 0, start)
        return lambda: (rows["id"].astype(np.int64), rows["values"].astype(np.float64))

    def elements(self, count: int | None, form: int) -> Elements:
        """There may be more than `count`: a layered shell counts once, but has a brick a layer."""
        if form < 2:
            found = frd_text.connectivity(self.data[self._text_block()], 10 if form else 5)
            _check_count(count, min(len(found[0]), count or 0), "elements")
            return found
        words = np.frombuffer(self.data, "<i4", (len(self.data) - self.at) // 4, self.at)
        runs, start, left, reach = [], 0, count or 0, 16
        while left > 0 or (start + 4 < len(words) and words[start + 1] in _TYPES):
            # Records differ in length by type, so take a run of one type at a time.
            if start + 4 > len(words):
                raise damaged("the elements run past the end")
            size = 4 + _type(words[start + 1])[1]
            ahead = min(reach, (len(words) - start) // size)
            if not ahead:
                raise damaged("the elements run past the end")
            run = words[start : start + ahead * size].reshape(ahead, size)
            run = run[: np.argmax(run[:, 1] != run[0, 1]) or ahead]
            runs.append((run[:, [0, 1, 3]], np.full(len(run), size - 4), run[:, 4:].ravel()))
            start, left, reach = start + run.size, left - len(run), 8 * len(run)
        if not runs:
            raise damaged("the block of elements is empty")
        self.at += 4 * start
        table, sizes, nodes = map(np.concatenate, zip(*runs, strict=True))
        return table, sizes, nodes


def _type(code: int) -> tuple[str, int]:
    if code not in _TYPES:
        raise damaged(f"an element has the unknown type {code}")
    return _TYPES[code]


def _check_count(announced: int | None, found: int, what: str) -> None:
    if announced not in (None, found):
        raise damaged(f"a block announces {announced:,} {what} but holds {found:,}")


def _integer(line: str, start: int, stop: int) -> int | None:
    text = line[start:stop].strip()
    if text and not text.isdecimal():
        raise damaged(f"the line '{' '.join(line.split())}' has '{text}' in place of a count")
    return int(text) if text else None


def _count_and_form(line: str) -> tuple[int | None, int]:
    return _integer(line, 24, 36), _integer(line, 73, 75) or 0


def _mesh(nodes: list[Nodal], blocks: list[Elements], materials: dict[str, str]) -> Mesh:
    if not nodes or not blocks:
        raise InputError("the file holds no mesh. Check that the solver ran to its end.")
    cells = []
    table, sizes, listed = map(np.concatenate, zip(*blocks, strict=True))
    starts = np.cumsum(sizes) - sizes
    for code in np.unique(table[:, 1]):
        kind, size = _type(code)
        rows = np.flatnonzero(table[:, 1] == code)
        if (wrong := rows[sizes[rows] != size]).size:
            raise damaged(f"element {table[wrong[0], 0]} does not have {size} nodes")
        order = source.VERTICALS_FIRST.get(kind, range(size))
        cells.append((kind, listed[starts[rows, None] + order], table[rows, 0]))
    sets = {
        materials.get(number) or f"material {number}": ids
        for number, ids in sets_by_label("", table[:, 2], table[:, 0]).items()
    }
    ids, points = map(np.concatenate, zip(*nodes, strict=True))
    return build_mesh(points, ids, cells, sets)


def _stored(
    parse: Callable[[], Nodal], order: tuple[str, ...] | None, warnings: list[str]
) -> Stored:
    ids, values = parse()
    # A node that is listed twice in its set is written twice.
    if (repeated := (twin := positions(ids, ids)) != np.arange(len(ids))).any():
        kept = ~repeated | (values != values[twin]).any(axis=1)
        ids, values = ids[kept], values[kept]
    return Stored("node", [Piece(ids, values[:, None])], order, warnings=warnings)


def _result(
    cursor: _Cursor,
    header: str,
    fields: dict[str, list[Step]],
    warnings: list[str],
    is_mode: bool,
    case: str,
) -> None:
    """Add one block of results to `fields`. The blocks of one increment share `warnings`."""
    title = cursor.line()
    described = [cursor.line() for _ in range(_integer(title, 13, 18) or 0)]
    if not title.startswith(" -4") or not all(line.startswith(" -5") for line in described):
        raise damaged("a block of results lacks the names of its components")
    # A 1 in this column marks a component that the viewer is to compute.
    names = [line[5:13] for line in described if _integer(line, 33, 38) != 1]
    parse = cursor.nodal(*_count_and_form(header), len(names))
    order = order_of(names)
    name = title[5:13].strip()
    if name == "STRESS" and not order:
        raise damaged("the stress does not have its six components")
    if (order and len(names) == 6) or len(names) == 1:
        is_mode |= _integer(header, 56, 58) in (2, 4)
        if is_mode or name == "STRESSI":
            warnings[:] = [source.MODE_SHAPE if is_mode else source.HARMONIC]
        time = re.sub(r"(\.\d*[1-9])0+$|\.0+$", r"\1", header[12:24].strip())
        label = f"{'mode at' if is_mode else 'time'} {time}"
        load = partial(_stored, parse, order, warnings)
        fields.setdefault(name, []).append(Step(label, load, case))


def read(path: Path) -> Source:
    cursor = _Cursor(path)
    nodes, blocks, materials = [], [], {}
    fields: dict[str, list[Step]] = {}
    increments: dict[str, list[str]] = {}
    is_mode, case = False, ""
    while (line := cursor.line()).strip() != "9999":
        key = line[:6].strip()
        if key == "2C":
            nodes.append(cursor.nodal(*_count_and_form(line), 3)())
        elif key == "3C":
            blocks.append(cursor.elements(*_count_and_form(line)))
        elif key == "100C":
            _result(cursor, line, fields, increments.setdefault(line[6:24], []), is_mode, case)
            is_mode = False
        elif line.startswith("    1PSTEP"):
            case = line.split()[-1]
        elif line.startswith("    1PMODE"):
            is_mode = True
        elif line.startswith("    1UMAT"):
            materials[line[9:14].strip()] = decoded(line[14:].encode("latin-1")).strip()
        elif key not in ("1C", "1U", "1P"):
            raise damaged(f"the line {line[:30]!r} is not a .frd record")
    if cursor.data[cursor.at : cursor.at + 4096].strip(b" \t\r\n\x1a"):
        raise InputError("more data follow the closing line 9999. Give one job's file.")
    mesh = _mesh(nodes, blocks, materials)
    return Source(
        "CalculiX .frd",
        mesh,
        fields,
        "STRESS",
        notes=[] if all(block.kind.startswith("tet") for block in mesh.blocks) else [_EXPANDED],
    )
