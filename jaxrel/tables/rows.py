"""Split text into rows of cells."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from jaxrel.core.errors import InputError
from jaxrel.tables.cells import EXACT, HEAD, is_data, is_number, unmarked

SIZE_LIMIT = 256 * 2**20
CELL_LIMIT = 30_000_000
_PLAIN_SEPARATORS = ";\t|"
Row = tuple[int, list[str]]


def _sniffed(lines: list[str]) -> str | None:
    """A separator that is never part of a number. A row of middle length stands for ragged rows."""
    sniffer = csv.Sniffer()
    sniffer.preferred = list(_PLAIN_SEPARATORS)
    for sample in (lines, sorted(lines, key=len)[len(lines) // 2 :][:1]):
        with suppress(csv.Error):
            return sniffer.sniff(
                "\n".join(sample).replace("'", "")[:20_000], _PLAIN_SEPARATORS
            ).delimiter
    return None


def _separator(lines: list[str], decimal: str | None) -> str:
    """The separator: ' ' for any run of blanks, and '' for a single column."""
    lines = [re.sub(r'"[^"]*"', lambda m: "0" if is_number(m[0][1:-1]) else "a", x) for x in lines]
    lines = [re.sub(r",\t", ",", line) for line in lines if line.strip(" \t;,|")]
    data = [x for x in lines if is_data(w := re.split(r"[\s;|,]", x)) and any(map(is_number, w))]
    data = data[len(data) // 3 :] if len(data) > 2 else data[-1:]  # titles may hold numbers
    data = [line.strip() for line in data]
    if mark := _sniffed(data):
        return mark
    # A comma or a space may also stand inside a number, which no sniffer knows.
    spaced = [x for x in data if sum(map(is_number, x.split())) > 1 and ", " not in x]
    commas = sum("," in line for line in data)
    mark = "," if commas and 2 * len(spaced) <= len(data) else " "
    first = next((i for i, line in enumerate(lines) if is_number(line.strip())), 0)
    if not all(is_number(line) and line[-1] != "," for line in data):
        parted = commas if mark == "," else 2 * sum(" " in line for line in data) > len(data)
        return mark if parted else ""
    # Every line could be one number, as '17,88' and '120 000' can.
    data = [line.strip() for line in lines[first:] if is_number(line.strip())]
    mark = mark if " " in "".join(data) else ","
    widths = {unmarked(line).count(mark) for line in data}
    above = len(_split(lines[first - 1].strip("# "), mark)) - 1 if first else None
    if widths <= {0}:
        return next((m for m in ";\t" if first and m in lines[first - 1].strip()), "")
    if decimal == mark or (mark == " " and (len(widths) > 1 or " 0" in "".join(data))):
        return ""
    if widths == {above} or (mark == "," and above != 0 and (decimal or "." in "".join(data))):
        return mark
    if above == 0 or (mark == " " and above) or (above is None and len(widths) > 1):
        return ""
    remedy = "Add a header that names each column"
    if mark == ",":
        remedy += ", or set `decimal`"
    raise InputError(f"'{max(data, key=len)}' may be one number or several. {remedy}.")


def _split(line: str, separator: str) -> list[str]:
    if separator != " " or not re.search(r'["\[(]| \+', line):
        return line.split(separator.strip(" ") or None)
    cells = re.findall(r'"[^"]*"|\S+(?: [\[(][^\])]{0,40}[\])]| \+(?!\S))?', line)
    return [cell.strip('"') for cell in cells]


def text_rows(text: str, decimal: str | None) -> tuple[Iterator[Row], str]:
    lines = text.replace(EXACT, "").split("\n")
    if max(map(len, lines)) > 100_000:
        raise InputError("a line is over 100,000 characters long. Put each row on its own line.")
    if declared := re.fullmatch(r'"?sep=(.)"?\W*', lines[0]):
        separator, lines[0] = declared[1], ""
    else:
        separator = _separator(list(islice(filter(str.strip, lines), HEAD)), decimal)

    def rows() -> Iterator[Row]:
        ended = (f"{line}\n" for line in lines)
        reader = csv.reader(ended, delimiter=separator or "\0", skipinitialspace=True)
        number = 1
        try:
            for cells in reader:
                if reader.line_num > number or "\n" in "".join(cells[-1:]):
                    # A quoted cell may contain line breaks, but two ditto marks must not swallow
                    # rows.
                    inside = re.findall(r"\n(.*)", separator.join(c for c in cells if "\n" in c))
                    if not inside[-1] or any(map(is_number, _split(inside[0], separator or " "))):
                        raise csv.Error
                    cells = [cell.replace("\n", " ") for cell in cells]
                yield number, [*map(str.strip, cells)]
                number = reader.line_num + 1
        except csv.Error:
            raise InputError(f"line {number}: a quotation mark is not closed. Close it.") from None

    spaced = enumerate((_split(line, " ") for line in lines), 1)
    return spaced if separator == " " else rows(), separator
