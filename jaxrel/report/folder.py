"""The output folder: result.json, tables, plots and the report."""

import csv
import io
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxrel.core.exhibits import Attachment, Chart, Scene, Sheet
from jaxrel.core.files import replacing, write_text
from jaxrel.core.result import Presented, exhibits_of
from jaxrel.report.destination import REPORT, RESULT, Destination, to_json, versions


def _cell(value: Any) -> Any:
    """Escape text that starts like a formula, because a spreadsheet would execute it."""
    formula = isinstance(value, str) and re.match(r"\s*[-=+@]|[\t\r]", value)
    return f"'{value}" if formula else value


def to_csv(sheet: Sheet) -> str:
    text = io.StringIO()
    rows = [sheet.columns, *zip(*sheet.columns.values(), strict=True)]
    csv.writer(text).writerows([_cell(value) for value in row] for row in rows)
    # The byte order mark tells a spreadsheet the encoding. Plain ASCII needs none.
    return ("" if text.getvalue().isascii() else "\ufeff") + text.getvalue()


def write_exhibits(result: Presented, folder: Path) -> dict[str, bytes]:
    """Write each table, plot and attachment, and return the plots' pictures."""
    from jaxrel.report.plots import png

    pictures = {}
    for exhibit in exhibits_of(result):
        if isinstance(exhibit, Sheet):
            write_text(folder / f"{exhibit.name}.csv", to_csv(exhibit))
        elif isinstance(exhibit, Attachment):
            exhibit.write(folder / exhibit.name)
        elif isinstance(exhibit, Chart | Scene):
            pictures[exhibit.name] = png(exhibit)
            with replacing(folder / f"{exhibit.name}.png") as scratch:
                scratch.write_bytes(pictures[exhibit.name])
    return pictures


def write(result: Presented, out: Destination, title: str, record: Mapping[str, Any]) -> None:
    """Write all output files. `record` holds what is needed to repeat the run."""
    from jaxrel.report.page import page

    saved = {**result.to_dict(), "title": title, **record, "versions": versions()}
    with out.replaced() as folder:
        # Write the numbers first, so that they are kept even if a plot fails.
        write_text(folder / RESULT, to_json(saved) + "\n")
        write_text(folder / REPORT, page(result, saved, write_exhibits(result, folder)))
        out.write_index(folder, saved)
