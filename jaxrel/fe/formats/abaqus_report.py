"""The field output report of Abaqus/CAE in its annotated form (.rpt), as a table of points."""

import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from jaxrel.core.errors import InputError
from jaxrel.core.files import read_text
from jaxrel.fe.formats import table
from jaxrel.fe.formats.source import Source, damaged
from jaxrel.tables.reading import table_of_rows
from jaxrel.tables.rows import SIZE_LIMIT, Row

_SOURCE = re.compile(r"\s*(ODB|Step|Frame): *(.*?)\s*")
_PLACE = re.compile(r"\s*Field Output reported at (.*?)(?: for (?:part|region): *(.*?))?\s*")
_ROW = re.compile(r"\s*\d+\s+[-+.\d]")
_LABELS = ["Element Label", "IntPt"]


def _rows(lines: list[str]) -> Iterator[Row]:
    """Yield a header, and then every row with its step, frame and instance in front."""
    origin, header = {"ODB": "", "Step": "", "Frame": "", "Instance": ""}, None
    names: list[str] = []
    numbered, wraps, is_header = enumerate(lines, 1), 0, False
    for number, line in numbered:
        if _ROW.match(line) and names:
            # A row that is wider than the page goes on in further lines, as the header does.
            rest = islice((more for _, more in numbered if more.strip()), wraps)
            cells, is_header = " ".join([line, *rest]).split(), False
            own = [*origin, *_LABELS[: len(cells) - len(names)], *names]
            if header is None:
                header = own
                yield 0, header
            if own != header or len(own) != len(origin) + len(cells):
                raise InputError(
                    f"line {number} has different columns from the first row. Report S and "
                    "IVOL together, as a single table, in a new file."
                )
            yield number, [*origin.values(), *cells]
        elif named := _SOURCE.fullmatch(line):
            origin[named[1]] = named[2]
        elif place := _PLACE.fullmatch(line):
            origin["Instance"], names = (place[2] or "").split(".")[0], []
        elif "@Loc" in line:
            above = re.split(r"\s{2,}|\s(?=[A-Z]+\.)", lines[number - 2].strip())
            names, wraps = (names, wraps + 1) if is_header and names else ([], 0)
            names, is_header = [*names, *above[-line.count("@Loc") :]], True
    if header is None:
        raise InputError(
            "it is not a field output report. In Abaqus/CAE, use Report, Field Output, with S and "
            "IVOL at the integration points."
        )


def read(path: Path) -> Source:
    text = read_text(path, SIZE_LIMIT)
    if re.match(r"\s*[-+.]?\d", text.rpartition("\n")[2]):
        raise damaged("the last line is incomplete")
    return table.source_of(table_of_rows(path, _rows(text.splitlines()), ",", "."))
