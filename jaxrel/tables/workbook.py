"""The rows of a workbook's sheet."""

import functools
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from jaxrel.core.errors import InputError
from jaxrel.tables.cells import EXACT, HEAD, is_number
from jaxrel.tables.rows import CELL_LIMIT, SIZE_LIMIT, Row

_ERROR_CELL = re.compile(rb'<(?:\w+:)?c ([^>]*\bt="e"[^>]*)(?<!/)>(.*?)</(?:\w+:)?c>', re.S)


def _require_room(rows: int, columns: int) -> None:
    if rows * columns > CELL_LIMIT:
        raise InputError(
            f"a sheet reaches row {rows:,} and column {columns:,}, which is over "
            f"{CELL_LIMIT:,} cells. Delete any stray cell far from the table, or save the "
            "table as CSV."
        )


def _column_number(letters: bytes) -> int:
    return functools.reduce(lambda n, c: 26 * n + c - 64, letters, 0)


def _check_archive(archive: zipfile.ZipFile) -> None:
    """Check a workbook's size first, because the library fills every cell up to the last one."""
    if sum(member.file_size for member in archive.infolist()) > SIZE_LIMIT:
        raise InputError(f"it unpacks to over {SIZE_LIMIT >> 20} MB. Save it as CSV.")
    for name in archive.namelist():
        if re.fullmatch(r"xl/worksheets/\w+\.xml", name):
            rows, letters = 0, b""
            for cell in re.finditer(rb'<c r="([A-Z]+)(\d+)"[^>/]*><[vi]', archive.read(name)):
                rows, letters = int(cell[2]), max(letters, cell[1].rjust(3, b"@"))
            _require_room(rows, _column_number(letters))


def _sheet_xml(archive: zipfile.ZipFile, sheet: str) -> bytes:
    if "xl/_rels/workbook.xml.rels" not in archive.namelist():
        return b""
    book, links = (
        ElementTree.fromstring(archive.read(f"xl/{name}"))
        for name in ("workbook.xml", "_rels/workbook.xml.rels")
    )
    listed = next(e for e in book.iterfind(".//{*}sheet") if e.get("name") == sheet)
    link = next(value for key, value in listed.items() if key.endswith("}id"))
    target = next(e.attrib["Target"] for e in links if e.get("Id") == link)
    return archive.read(target[1:] if target.startswith("/") else f"xl/{target}")


def _with_errors(path: Path, sheet: str, rows: list[list[Any]]) -> list[list[Any]]:
    """Put back each cell such as #DIV/0!, which the library gives as empty."""
    if not zipfile.is_zipfile(path):
        return rows
    with zipfile.ZipFile(path) as archive:
        data = _sheet_xml(archive, sheet)
    for cell in _ERROR_CELL.finditer(data):
        if place := re.search(rb'\br="([A-Z]+)(\d+)"', cell[1]):
            shown = re.search(rb"v>(#[^<]*)<", cell[2])
            row, column = int(place[2]) - 1, _column_number(place[1]) - 1
            rows[row][column] = shown[1].decode() if shown else "#N/A"
    return rows


def sheet_rows(path: Path, sheet: str | int | None) -> Iterator[Row]:
    from python_calamine import CalamineWorkbook

    def text(cell: object) -> str:
        if type(cell) in (int, float):
            return EXACT + repr(cell).removesuffix(".0")
        return " ".join(str(cell).replace(EXACT, "").replace("\u2212", "-").split())

    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                _check_archive(archive)
        with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
            names = book.sheet_names
            wanted = [n for i, n in enumerate(names, 1) if sheet in (None, i, str(i))]
            wanted = [n for n in names if n.lower() == str(sheet).lower()] or wanted
            sheets = {}
            for name in wanted:
                found = book.get_sheet_by_name(name)
                _require_room(*(k + 1 for k in found.end or (0, 0)))
                sheets[name] = _with_errors(path, name, found.to_python(skip_empty_area=False))
    except (InputError, KeyboardInterrupt):
        raise
    except BaseException:  # a Rust panic in the library is not an Exception
        raise InputError(
            "the workbook is damaged or locked, or has a stray cell far from the table. Save "
            "it as CSV."
        ) from None
    filled = [n for n in wanted if any(is_number(text(c)) for r in sheets[n][:HEAD] for c in r)]
    if len(filled) > 1 or not wanted:
        problem = "several sheets hold numbers" if wanted else f"there is no sheet {sheet!r}"
        raise InputError(f"{problem}. Set `sheet` to one of: {', '.join(filled or names)}.")
    rows = enumerate(sheets[(filled or wanted)[0]], 1)
    return ((number, [*map(text, row)]) for number, row in rows if row.count("") < len(row))
