"""The one table reader: CSV, TSV and workbooks as people save them."""

import csv
import os
import re
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path

import numpy as np

from jaxrel.core.errors import InputError, at, suggestion
from jaxrel.core.files import read_text, require_file

SIZE_LIMIT = 256 * 2**20
CELL_LIMIT = 30_000_000
_HEAD = 200  # rows that settle the separator and the header
_EXACT = "\x01"  # in front of a workbook's own numbers, which no decimal mark applies to
_FORM = r"[-+]?(?:(?:\d+|[1-9]\d{0,2}(?:[G '\u2019]\d{3})+)(?:P\d*)?|P\d+)(?:[eEdD][-+]?\d+)?"
_NUMBER = {p: re.compile(_FORM.replace("G", g).replace("P", f"[{p}]")) for p, g in (".,", ",.")}
_MISSING = re.compile(r"(?i)|-+|\?|n\.?/?a\.?|[-+]?(nan|inf(inity)?)|null|none|#[A-Z/0]+[!?]|#N/A")
_UNIT = re.compile(r"(?i)[\[(].*[\])]|[-%]?|[kmg]?(pa|n)|[kp]si|[mcu\u00b5]?m\^?[23\u00b2\u00b3]?")
_SUMMARY = re.compile(r"(?i)((grand |sub)?totals?|summe?|mean|average|median|std\.?( ?dev)?):?")
_FAILED = r"fail(ed|ures?)?|fractured?|broken?|ruptured?|bruch|ausfall"
_RAN_OUT = (
    r"r(u|a)nouts?|(right)?censored|suspen(ded|sions?)|surviv(ed|or)|durchl(\u00e4|ae)ufer|intact"
    rf"|(no|not|un)({_FAILED})"
)
_STATUS = r"status|state|event|flag|censor(ing)?|cens|outcome|result|delta|column\d+"
_YES = {"1", "true", "yes", "y", "x", "wahr", "ja"}
_NO = {"0", "false", "no", "n", "falsch", "nein"}
_UNCLEAR = (
    "does not say whether the part failed. Write 'failed' or 'runout' in each row, or name a "
    "column of 1 and 0 `failed` or `runout`."
)

Row = tuple[int, list[str]]


def split_unit(name: str) -> tuple[str, str]:
    """'Stress [MPa]' as ('Stress', 'MPa'). The unit is '' where there is none."""
    match = re.fullmatch(r"(.+?)[\[(]([^\[\]()]*)[\])]", name)
    return (match[1].strip(), match[2].strip()) if match else (name, "")


def _bare(text: str) -> str:
    return re.sub(r"[\W_]", "", text.lower())


def _unmarked(cell: str) -> str:
    return cell.removeprefix(">").removesuffix("+").strip()


def _is_number(cell: str) -> bool:
    return cell[:1] == _EXACT or any(form.fullmatch(_unmarked(cell)) for form in _NUMBER.values())


def _is_name(cell: str) -> bool:
    return not (_MISSING.fullmatch(cell) or re.match(r"[-+.,<>~$\x01 ]*\d", cell))


def _marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell proves, by being a number with that mark only."""
    fits = ([p for p, form in _NUMBER.items() if form.fullmatch(_unmarked(c))] for c in cells)
    return {marks[0] for marks in fits if len(marks) == 1}


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Named columns. Without a header they are called 'column 1', 'column 2' and so on.

    `lines` is each row's line in the file. `warnings` says what was left out or assumed; it grows
    as columns are read, and is meant for the user.
    """

    path: Path
    names: tuple[str, ...]
    has_header: bool
    lines: np.ndarray
    _columns: list[str]  # one string for each, which takes a tenth of the memory of its cells
    _separator: str
    _decimal: str | None
    warnings: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.lines)

    def find(self, *aliases: str) -> str | None:
        """The column that the first fitting alias names, whatever its case, spacing or unit."""
        for alias in aliases:
            found = [name for name in self.names if name == alias] or [
                n for n in self.names if _bare(alias) in (_bare(n), _bare(split_unit(n)[0]))
            ]
            if len(found) > 1:
                raise InputError(f"{self.path}: several columns are '{alias}'. Rename all but one.")
            if found:
                return found[0]
        return None

    def _named(self, name: str) -> str:
        if (found := self.find(name)) is None:
            raise InputError(f"{self.path}: no column is '{name}'. {suggestion(name, self.names)}")
        return found

    def _text(self, name: str) -> str:
        return self._columns[self.names.index(self._named(name))]

    def _error(self, name: str, row: int | np.integer, problem: str) -> InputError:
        cell = self.texts(name)[row][:40]
        what = f"'{cell}'" if cell else "the empty cell"
        return InputError(f"{self.path}, line {self.lines[row]}, '{name}': {what} {problem}")

    def texts(self, name: str) -> list[str]:
        """A column's cells, trimmed."""
        return self._text(name).replace(_EXACT, "").split("\n")

    def is_numeric(self, name: str) -> bool:
        """Whether most of a column's filled cells are numbers."""
        cells = list(islice(filter(None, self._text(name).split("\n")), _HEAD))
        return 2 * sum(map(_is_number, cells)) > len(cells)

    def numbers(self, name: str, *, blank: bool = False, marked: bool = False) -> np.ndarray:
        """A column as finite floats. `blank` allows empty cells, as NaN; `marked` allows the
        run-out marks of '5000+' and '>5000', which `run_outs` then reports."""
        text = self._text(name)
        cells = text.split("\n")
        mark = self._mark(name, cells) if "." in text or "," in text else "."
        try:
            if text.encode().translate(None, b"0123456789eE+-\n" + mark.encode()):
                raise ValueError
            values = np.array(text.replace(",", ".").split("\n"), float)
        except ValueError:
            values = np.full(len(cells), np.nan)
            plain = str.maketrans({"d": "e", "D": "e"} | dict.fromkeys(".,' \u2019") | {mark: "."})
            for row, cell in enumerate(map(_unmarked, cells) if marked else cells):
                if cell[:1] == _EXACT:
                    values[row] = float(cell[1:])
                elif _NUMBER[mark].fullmatch(cell):
                    values[row] = float(cell.translate(plain))
                elif _is_number(cell) and cell != _unmarked(cell):
                    raise self._error(name, row, "marks a run-out. Give a plain number.") from None
                elif cells[row] or not blank:
                    kind = f" with the decimal mark '{mark}'" * _is_number(cell)
                    problem = f"is not a number{kind}. Correct it, or remove the row."
                    raise self._error(name, row, problem) from None
        if np.isinf(values).any():
            raise self._error(name, np.isinf(values).argmax(), "is too large. Correct it.")
        return values

    def _mark(self, name: str, cells: list[str]) -> str:
        """The decimal mark that the column proves, or else the rest of the table."""
        if self._decimal:
            return self._decimal
        rows = [i for i, c in enumerate(cells) if ("." in c or "," in c) and c[0] != _EXACT]
        if proof := next(filter(None, (_marks([cells[row]]) for row in rows)), None):
            return proof.pop()
        rows = [row for row in rows if _is_number(cells[row])]
        others = _marks(c for column in self._columns for c in column.split("\n", _HEAD)[:_HEAD])
        if len(others) == 1 or not rows:
            return max(others, default=".")
        # A writer that pads 1.2 to 1.200 would not leave 950 bare.
        grouped = any(map(str.isdecimal, cells)) and any(cells[r].endswith("0") for r in rows)
        commas = [row for row in rows if "," in cells[row]]
        remedy = 'may hold a decimal mark or a thousands mark. Set `decimal` to "." or ",".'
        doubt = self._error(name, (commas or rows)[0], remedy)
        if commas or self._separator == ";" or (grouped and self._separator != ","):
            raise doubt
        if self._separator != "," and (warning := f"{doubt} Taken as '.'.") not in self.warnings:
            self.warnings.append(warning)
        return "."

    def run_outs(self, name: str, flag: str | None = None) -> np.ndarray:
        """Which lives in column `name` ended without failure.

        They are marked as in '5000+', or by the column `flag`, by default any that says so.
        """
        marked = np.array([cell != _unmarked(cell) for cell in self.texts(name)])
        others = [self._named(flag)] if flag else [n for n in self.names if n != self._named(name)]
        said = {n: states for n in others if (states := self._states(n, bool(flag))) is not None}
        clear = {n: states for n, states in said.items() if states.min() >= 0}
        for other, states in said.items():
            if not clear and (flag or not marked.any() or (marked < (states == 1)).any()):
                raise self._error(other, states.argmin(), _UNCLEAR)
        result = marked if marked.any() or not clear else next(iter(clear.values())) == 1
        for other, states in clear.items():
            if (differs := result != states).any():
                raise self._error(other, differs.argmax(), "contradicts another run-out mark.")
        return result

    def _states(self, name: str, chosen: bool) -> np.ndarray | None:
        """1 for a run-out, 0 for a failure and -1 for neither; None if this is no such column."""
        cells = [re.sub(r"[.,]0+$", "", cell) for cell in self.texts(name)]
        words = {cell: cell if _is_number(cell) else _bare(cell) or cell for cell in set(cells)}
        used, title = set(words.values()), re.sub("^is|flag$", "", _bare(split_unit(name)[0]))
        state = {w: 0 for w in used if re.fullmatch(_FAILED, w)}
        state |= {w: 1 for w in used if re.fullmatch(f"{_RAN_OUT}|runout.*", w)}
        is_status = chosen or re.fullmatch(_STATUS, title or "flag")
        if re.fullmatch(f"{_FAILED}|{_RAN_OUT}", title) and (chosen or used & (_YES | _NO)):
            yes = int(not re.fullmatch(_FAILED, title))
            state |= dict.fromkeys(_YES, yes) | dict.fromkeys(_NO if used & _NO else [""], 1 - yes)
        elif is_status and used <= {"f", "s", "c", "r", "ro", ""}:
            state = {w: int(w != "f") for w in used if w}
        elif not (state or chosen or (is_status and used <= _YES | _NO | {"", "2", "-1"})):
            return None
        if set(state.values()) == {1}:
            state[""] = 0  # only the run-outs were labelled
        return np.array([state.get(words[cell], -1) for cell in cells])


def _separator(lines: list[str], decimal: str | None) -> str:
    """The separator: ' ' for any run of blanks, and '' for a single column."""
    lines = [re.sub(r'"[^"]*"', lambda m: "0" if _is_number(m[0][1:-1]) else "a", x) for x in lines]
    lines = [re.sub(r",\t", ",", line) for line in lines if line.strip(" \t;,|")]
    data = [x for x in lines if _is_data(w := re.split(r"[\s;|,]", x)) and any(map(_is_number, w))]
    data = data[len(data) // 3 :] if len(data) > 2 else data[-1:]  # titles may hold numbers
    for mark in ";\t|":
        if 2 * sum(mark in line.strip() for line in data) > len(data):
            return mark
    data = [line.strip() for line in data]
    spaced = [x for x in data if sum(map(_is_number, x.split())) > 1 and ", " not in x]
    commas = sum("," in line for line in data)
    mark = "," if commas and 2 * len(spaced) <= len(data) else " "
    first = next((i for i, line in enumerate(lines) if _is_number(line.strip())), 0)
    if not all(_is_number(line) and line[-1] != "," for line in data):
        parted = commas if mark == "," else 2 * sum(" " in line for line in data) > len(data)
        return mark if parted else ""
    # Every line could be one number, as '17,88' and '120 000' can.
    data = [line.strip() for line in lines[first:] if _is_number(line.strip())]
    mark = mark if " " in "".join(data) else ","
    widths = {_unmarked(line).count(mark) for line in data}
    above = len(_split(lines[first - 1].strip("# "), mark)) - 1 if first else None
    if widths <= {0}:
        return next((m for m in ";\t" if first and m in lines[first - 1].strip()), "")
    if decimal == mark or (mark == " " and (len(widths) > 1 or " 0" in "".join(data))):
        return ""
    if widths == {above} or (mark == "," and above != 0 and (decimal or "." in "".join(data))):
        return mark
    if above == 0 or (mark == " " and above) or (above is None and len(widths) > 1):
        return ""
    remedy = "Add a header that names each column" + ", or set `decimal`" * (mark == ",")
    raise InputError(f"'{max(data, key=len)}' may be one number or several. {remedy}.")


def _split(line: str, separator: str) -> list[str]:
    if separator != " " or not re.search(r'["\[(]| \+', line):
        return line.split(separator.strip(" ") or None)
    cells = re.findall(r'"[^"]*"|\S+(?: [\[(][^\])]{0,40}[\])]| \+(?!\S))?', line)
    return [cell.strip('"') for cell in cells]


def _text_rows(text: str, decimal: str | None) -> tuple[Iterator[Row], str]:
    lines = text.replace(_EXACT, "").split("\n")
    if max(map(len, lines)) > 100_000:
        raise InputError("a line is over 100,000 characters long. Put each row on its own line.")
    if declared := re.fullmatch(r'"?sep=(.)"?\W*', lines[0]):
        separator, lines[0] = declared[1], ""
    else:
        separator = _separator(list(islice(filter(str.strip, lines), _HEAD)), decimal)

    def rows() -> Iterator[Row]:
        ended = (f"{line}\n" for line in lines)
        reader = csv.reader(ended, delimiter=separator or "\0", skipinitialspace=True)
        number = 1
        try:
            for cells in reader:
                if reader.line_num > number or "\n" in "".join(cells[-1:]):
                    # A cell may hold line ends, but not the rows between two ditto marks.
                    inside = re.findall(r"\n(.*)", separator.join(c for c in cells if "\n" in c))
                    if not inside[-1] or any(map(_is_number, _split(inside[0], separator or " "))):
                        raise csv.Error
                    cells = [cell.replace("\n", " ") for cell in cells]
                yield number, [*map(str.strip, cells)]
                number = reader.line_num + 1
        except csv.Error:
            raise InputError(f"line {number}: a quotation mark is not closed. Close it.") from None

    spaced = enumerate((_split(line, " ") for line in lines), 1)
    return spaced if separator == " " else rows(), separator


def _sheet_rows(path: Path, sheet: str | int | None) -> Iterator[Row]:
    from python_calamine import CalamineWorkbook

    def text(cell: object) -> str:
        if type(cell) in (int, float):
            return _EXACT + repr(cell).removesuffix(".0")
        return " ".join(str(cell).replace(_EXACT, "").replace("\u2212", "-").split())

    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                if sum(member.file_size for member in archive.infolist()) > SIZE_LIMIT:
                    raise InputError(f"it unpacks to over {SIZE_LIMIT >> 20} MB. Save it as CSV.")
        with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
            names = book.sheet_names
            wanted = [n for i, n in enumerate(names, 1) if sheet in (None, i, str(i))]
            wanted = [n for n in names if n.lower() == str(sheet).lower()] or wanted
            sheets = {n: book.get_sheet_by_name(n).to_python(skip_empty_area=False) for n in wanted}
    except (InputError, KeyboardInterrupt):
        raise
    except BaseException:  # a panic in the library is no Exception
        raise InputError("the workbook is damaged, locked or too large. Save it as CSV.") from None
    filled = [n for n in wanted if any(_is_number(text(c)) for r in sheets[n][:_HEAD] for c in r)]
    if len(filled) > 1 or not wanted:
        problem = "several sheets hold numbers" if wanted else f"there is no sheet {sheet!r}"
        raise InputError(f"{problem}. Set `sheet` to one of: {', '.join(filled or names)}.")
    return enumerate(([*map(text, row)] for row in sheets[(filled or wanted)[0]]), 1)


def _header(head: list[Row]) -> tuple[list[str], int]:
    """The names, if there are any, and the index of the first row of data."""
    rows = [cells for _, cells in head]
    found = [[i for i, c in enumerate(row) if _is_number(c)] for row in rows]
    body = [at for at, row in zip(found, rows, strict=True) if at and _is_data(row)]
    body = body[len(body) // 3 :] or [at for at in found if at]
    if not body:
        raise InputError("it holds no numbers. Give a table with a row for each value.")
    numeric = set(np.flatnonzero(2 * np.bincount([*chain(*body)]) >= len(body)).tolist() or body[0])
    start = next((i for i, at in enumerate(found) if numeric <= {*at} and _is_data(rows[i])), 0)
    for i in reversed(range(start or len(rows))):
        row = rows[i][rows[i][0] == "#" and len(rows[i]) > len(rows[start]) :]
        cells = [row[k] if k < len(row) else "" for k in numeric]
        above = rows[i - 1] if i and not found[i - 1] else []
        are_units = any(cells) and all(map(_UNIT.fullmatch, cells))
        if are_units and sum(map(bool, above)) >= len(numeric):
            units = [u.strip("[]()") for u in row] + [""] * len(above)
            return [f"{n} [{u}]" if u else n for n, u in zip(above, units, strict=False)], i + 1
        is_names = 2 * sum(map(_is_name, cells)) >= len(cells) and not any(map(_is_number, cells))
        plain = any(r[0][:1] != "#" and len(r) == len(row) for r in rows[:i])
        is_comment = rows[i][0][:1] == "#" and (plain or len(row) != len(rows[start]))
        is_value = len(row) == 1 and plain and any(map(_is_number, row[0].split()))  # 'about 50'
        if is_names and not is_comment and not is_value:
            return [row[0].lstrip("# ") or row[0], *row[1:]], i + 1
    for number, row in head[:start]:
        if any(_is_name(row[k]) for k in numeric if k < len(row)) and len(row) == len(rows[start]):
            raise InputError(f"line {number} is part names, part numbers. Name every column.")
    return [], next((i for i in range(start) if any(not _is_name(c) for c in rows[i])), start)


def _is_data(row: list[str]) -> bool:
    """False for a comment, but not for a specimen called '#3' or a spreadsheet's '#N/A'."""
    return row[0][:1] != "#" or bool(_MISSING.fullmatch(row[0]) or re.match(r"#\S*\d$", row[0]))


def _table(path: Path, rows: Iterator[Row], separator: str, decimal: str | None) -> Table:
    rows = (row for row in rows if "".join(row[1]).strip("-=_:`"))
    head = list(islice(rows, _HEAD))
    names, start = _header(head)
    width = len(names) or max(len(row) for _, row in head[start:] if _is_data(row))
    body = (row for row in chain(head[start:], rows) if _is_data(row[1]) and row[1] != names)
    lines, parts, warnings = [], [], []
    if start > 1 and sum(map(bool, head[start - 2][1])) >= width and "[" not in "".join(names):
        warnings.append(f"{path}: line {head[start - 1][0]} is taken as the header, not as data.")
    while chunk := list(islice(body, 1 + 50_000 // width)):
        kept = []
        for number, row in chunk:
            is_note = width > 1 and not any(row[1:]) and " " in row[0] and _is_name(row[0])
            if is_note or _SUMMARY.fullmatch(row[0] or next(filter(None, row))):
                warnings[8:] = [f"{path}: line {number} is left out, as a note or a total."]
                continue
            if len(row) != width and (any(row[width:]) or separator == " "):
                raise InputError(
                    f"line {number} has {len(row)} cells, for {width} columns. Check its "
                    "separators, and put quotes around a cell that holds one."
                )
            kept.append(row if len(row) == width else (row + [""] * width)[:width])
            lines.append(number)
        if len(lines) * width > CELL_LIMIT:
            raise InputError(f"it has over {CELL_LIMIT:,} cells. Remove columns or rows.")
        parts += [[*map("\n".join, zip(*kept, strict=True))]] * bool(kept)
    if not lines:
        raise InputError("it holds no rows of data. Give a table with a row for each value.")
    columns = zip(names or [""] * width, map("\n".join, zip(*parts, strict=True)), strict=True)
    filled = [(" ".join(name.split()), text) for name, text in columns if name or text.strip()]
    labels = tuple(name or f"column {i}" for i, (name, _) in enumerate(filled, 1))
    texts = [text for _, text in filled]
    return Table(path, labels, bool(names), np.array(lines), texts, separator, decimal, warnings)


def read_table(
    path: str | os.PathLike[str], *, sheet: str | int | None = None, decimal: str | None = None
) -> Table:
    """A text table or a workbook. `sheet` is a name, or counts from 1; `decimal` is '.' or ','."""
    path = Path(path)
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}.')
    require_file(path, SIZE_LIMIT)
    with path.open("rb") as file:
        is_workbook = file.read(4) in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
    text = "" if is_workbook else read_text(path, SIZE_LIMIT)
    with at(path):
        if is_workbook:
            return _table(path, _sheet_rows(path, sheet), "", decimal)
        if sheet is not None:
            raise InputError("this is text, not a workbook. Remove `sheet`.")
        return _table(path, *_text_rows(text, decimal), decimal)
