"""Read a file as a table: find its header and its rows of data."""

import os
import re
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

import numpy as np

from jaxrel.core.errors import InputError, at
from jaxrel.core.files import read_text, require_file
from jaxrel.tables.cells import HEAD, is_data, is_name, is_number, split_unit
from jaxrel.tables.rows import CELL_LIMIT, SIZE_LIMIT, Row, text_rows
from jaxrel.tables.table import Table
from jaxrel.tables.units import is_familiar
from jaxrel.tables.workbook import sheet_rows

_UNIT = re.compile(r"(?i)[\[(].*[\])]|[-%]?|[kmg]?(pa|n)|[kp]si|[mcu\u00b5]?m\^?[23\u00b2\u00b3]?")
# Cells and rows at a time; this few do not trigger the garbage collector.
_CHUNK, _LEAST_ROWS = 300, 50
_COUNTS = "cycles", "kilocycles", "kcycles", "reversals"
_SUMMARY = re.compile(
    r"(?i)((grand |sub)?totals?|summe?|gesamt|mean|average|avg|mittel(wert)?|median|max(imum)?"
    r"|min(imum)?|st(d|andard)?\.? ?dev(iation)?|std|standardabweichung)\.?( [a-z]+)?:?"
)


def _is_unit(cell: str) -> bool:
    is_multiple = re.fullmatch(r"(?i)[x\u00d7*] ?1[\d^e+]+( cycles)?|10\^\d( cycles)?", cell)
    return (
        bool(_UNIT.fullmatch(cell) or is_multiple) or is_familiar(cell) or cell.lower() in _COUNTS
    )


def _is_heading(text: str) -> bool:
    return is_name(text) and len(split_unit(text.lstrip("# "))[0].split()) <= 3


def _header(head: list[Row]) -> tuple[list[str], int]:
    """Return the column names, if there are any, and the index of the first row of data."""
    rows = [cells for _, cells in head]
    found = [[i for i, c in enumerate(row) if is_number(c)] for row in rows]
    body = [at for at, row in zip(found, rows, strict=True) if at and is_data(row)]
    body = body[len(body) // 3 :] or [at for at in found if at]
    if not body:
        raise InputError("it holds no numbers. Give a table with a row for each value.")
    numeric = set(np.flatnonzero(2 * np.bincount([*chain(*body)]) >= len(body)).tolist() or body[0])
    start = next((i for i, at in enumerate(found) if numeric <= {*at} and is_data(rows[i])), 0)
    for i in reversed(range(start or len(rows))):
        row = rows[i][rows[i][0] == "#" and len(rows[i]) > len(rows[start]) :]
        # A comment may have its own separator.
        if row[0][:1] == "#" and len(row) != len(rows[start]):
            parts = re.split(r"\s*[,;]\s*", " ".join(row))
            if len(parts) == len(rows[start]) > 1 and all(map(_is_heading, parts)):
                row = parts
        cells = [row[k] if k < len(row) else "" for k in numeric]
        above = rows[i - 1] if i and not found[i - 1] else []
        are_units = any(cells) and all(map(_is_unit, cells))
        is_titled = above[:1] and above[0][:1] == "#" and not all(map(_UNIT.fullmatch, cells))
        # A column name below a title, not a unit.
        is_lone_count = len(cells) == 1 and cells[0].lower() in _COUNTS
        if are_units and not (is_titled or is_lone_count) and sum(map(bool, above)) >= len(numeric):
            units = [u.strip("[]()") for u in row] + [""] * len(above)
            return [f"{n} [{u}]" if u else n for n, u in zip(above, units, strict=False)], i + 1
        is_names = 2 * sum(map(is_name, cells)) >= len(cells) and not any(map(is_number, cells))
        plain = any(r[0][:1] != "#" and len(r) == len(row) for r in rows[:i])
        is_comment = rows[i][0][:1] == "#" and (plain or len(row) != len(rows[start]))
        is_value = len(row) == 1 and plain and any(map(is_number, row[0].split()))  # 'about 50'
        if is_names and not is_comment and not is_value:
            return [row[0].lstrip("# ") or row[0], *row[1:]], i + 1
    for number, row in head[:start]:
        if any(is_name(row[k]) for k in numeric if k < len(row)) and len(row) == len(rows[start]):
            raise InputError(f"line {number} is part names, part numbers. Name every column.")
    return [], next((i for i in range(start) if any(not is_name(c) for c in rows[i])), start)


def table_of_rows(path: Path, rows: Iterator[Row], separator: str, decimal: str | None) -> Table:
    rows = (row for row in rows if "".join(row[1]).strip("-=_:`"))
    head = list(islice(rows, HEAD))
    names, start = _header(head)
    width = len(names) or max(len(row) for _, row in head[start:] if is_data(row))
    body = (row for row in chain(head[start:], rows) if row[1] != names)
    lines, parts, warnings = [], [], []
    above = head[start - 2][1] if start > 1 else ["#"]
    if is_data(above) and sum(map(bool, above)) >= width and "[" not in "".join(names):
        warnings.append(
            f"{path.name}: line {head[start - 1][0]} is taken as the header, not as data."
        )
    titles = (
        row for _, row in head[:start] if any(c.strip("#[]() ") not in " ".join(names) for c in row)
    )
    title = " ".join(chain(*titles))
    while chunk := list(islice(body, max(_CHUNK // width, _LEAST_ROWS))):
        kept = []
        for number, row in chunk:
            if not is_data(row):
                if len(row) == width > 1 and any(map(is_number, row[1:])):
                    warnings[8:] = [f"{path.name}: line {number} starts with #, so it is left out."]
                continue
            is_note = width > 1 and not any(row[1:]) and " " in row[0] and is_name(row[0])
            if is_note or _SUMMARY.fullmatch(row[0] or next(filter(None, row))):
                warnings[8:] = [
                    f"{path.name}: line {number} is left out: it looks like a note or a total."
                ]
                continue
            if len(row) != width and (any(row[width:]) or separator == " "):
                raise InputError(
                    f"line {number} has {len(row)} cells, for {width} columns. Check its "
                    "separators, and put quotes around any cell that contains a separator."
                )
            kept.append(row if len(row) == width else (row + [""] * width)[:width])
            lines.append(number)
        if len(lines) * width > CELL_LIMIT:
            raise InputError(f"it has over {CELL_LIMIT:,} cells. Remove columns or rows.")
        if kept:
            parts.append([*map("\n".join, zip(*kept, strict=True))])
    if not lines:
        raise InputError("it holds no rows of data. Give a table with a row for each value.")
    columns = zip(names or [""] * width, map("\n".join, zip(*parts, strict=True)), strict=True)
    filled = [(" ".join(name.split()), text) for name, text in columns if name or text.strip()]
    labels = tuple(name or f"column {i}" for i, (name, _) in enumerate(filled, 1))
    texts = [text for _, text in filled]
    numbered = np.array(lines)
    return Table(path, labels, bool(names), numbered, texts, separator, decimal, warnings, title)


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    decimal: str | None = None,
    most: int = CELL_LIMIT,
) -> Table:
    """Read a text table or a workbook.

    `sheet` is a name, or a number from 1. `decimal` is '.' or ','. A text file with more than
    `most` lines is refused before it is parsed.
    """
    path = Path(path)
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}.')
    require_file(path, SIZE_LIMIT)
    with path.open("rb") as file:
        is_workbook = file.read(4) in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
    text = "" if is_workbook else read_text(path, SIZE_LIMIT)
    with at(path):
        if is_workbook:
            return table_of_rows(path, sheet_rows(path, sheet), "", decimal)
        if text.count("\n") > most + 1:
            raise InputError(f"it has over {most:,} lines. Shorten it.")
        if sheet is not None:
            raise InputError("this is text, not a workbook. Remove `sheet`.")
        return table_of_rows(path, *text_rows(text, decimal), decimal)
