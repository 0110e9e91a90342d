"""A table's columns as text and as numbers."""

import re
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path

import numpy as np

from jaxrel.core.errors import InputError, suggestion
from jaxrel.tables.cells import (
    EXACT,
    HEAD,
    NUMBER,
    bare,
    is_number,
    proved_marks,
    split_unit,
    unmarked,
)
from jaxrel.tables.units import is_familiar

_WITH_UNIT = re.compile(r"(?m)^([-+]?[\d.,]+(?:[eE][-+]?\d+)?) ?((?![eEdD][-+]?\d)[^\W\d].*|%)$")
# A cell with a point or a comma, except one like 1.234, where either meaning is possible.
_TELLING = re.compile(r"(?m)^(?![-+]?[1-9]\d{0,2}[.,]\d{3}$|\x01)[^.,\n]*[.,].*")
_FIRST_CELLS = 4000  # cells, or characters, that are enough to judge a column


def _number_and_unit(cell: str) -> tuple[str, str]:
    found = _WITH_UNIT.fullmatch(cell)
    return (found[1], found[2]) if found and is_familiar(found[2]) else (cell, "")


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
    # One string per column, which takes a tenth of the memory of separate cells.
    _columns: list[str]
    _separator: str
    _decimal: str | None
    warnings: list[str] = field(default_factory=list)
    title: str = ""  # the rows above the header

    def __len__(self) -> int:
        return len(self.lines)

    def copy(self) -> "Table":
        """The same table with no warnings of its own, for a look at a column that is not used."""
        return replace(self, warnings=[])

    def find(self, *aliases: str) -> str | None:
        """Return the column named by the first matching alias, ignoring case, spacing and unit."""
        for alias in aliases:
            found = [name for name in self.names if name == alias] or [
                n for n in self.names if bare(alias) in (bare(n), bare(split_unit(n)[0]))
            ]
            if len(found) > 1:
                raise InputError(
                    f"{self.path}: several columns are named '{alias}'. Rename all but one."
                )
            if found:
                return found[0]
        return None

    def named(self, name: str) -> str:
        if (found := self.find(name)) is None:
            raise InputError(f"{self.path}: no column is '{name}'. {suggestion(name, self.names)}")
        return found

    def _text(self, name: str) -> str:
        return self._columns[self.names.index(self.named(name))]

    def place(self, row: int | np.integer) -> str:
        return f"line {self.lines[row]}"

    def error(self, name: str, row: int | np.integer, problem: str) -> InputError:
        cell = self.texts(name)[row][:40]
        what = f"'{cell}'" if cell else "the empty cell"
        return InputError(f"{self.path}, {self.place(row)}, '{name}': {what} {problem}")

    def texts(self, name: str) -> list[str]:
        """A column's cells, trimmed."""
        return self._text(name).replace(EXACT, "").split("\n")

    def is_numeric(self, name: str) -> bool:
        """Whether most of a column's filled cells are numbers."""
        cells = [cell[0] for cell in islice(re.finditer(r".+", self._text(name)), HEAD)]
        return 2 * sum(is_number(_number_and_unit(cell)[0]) for cell in cells) > len(cells)

    def has_numbers(self, name: str) -> bool:
        """Whether any cell starts like a number, or marks a missing number."""
        return bool(re.search(r"(?im)^([\x01>]?[-+]?[.,]?\d[^:\n]*|nan|#n/a)$", self._text(name)))

    def units_in_cells(self, name: str) -> tuple["Table", list[str]]:
        """Return the table without this column's units, and each cell's unit ([''] if none)."""
        text = self._text(name)
        first = _WITH_UNIT.search(text[:_FIRST_CELLS])
        if not (first and is_familiar(first[2])):
            return self, [""]
        parts = [_number_and_unit(cell) for cell in text.split("\n")]
        columns = list(self._columns)
        columns[self.names.index(self.named(name))] = "\n".join(number for number, _ in parts)
        return replace(self, _columns=columns), [unit for _, unit in parts]

    def numbers(self, name: str, *, blank: bool = False, marked: bool = False) -> np.ndarray:
        """Return a column as finite floats.

        `blank` allows empty cells, which become NaN. `marked` allows the run-out marks of '5000+'
        and '>5000', which `run_outs.found` reports.
        """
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
            for row, cell in enumerate(map(unmarked, cells) if marked else cells):
                if cell[:1] == EXACT:
                    values[row] = float(cell[1:])
                elif NUMBER[mark].fullmatch(cell):
                    values[row] = float(cell.translate(plain))
                elif is_number(cell) and cell != unmarked(cell):
                    raise self.error(name, row, "marks a run-out. Give a plain number.") from None
                elif cells[row] or not blank:
                    kind = f" with the decimal mark '{mark}'" if is_number(cell) else ""
                    problem = f"is not a number{kind}. Correct it, or remove the row."
                    if re.fullmatch(r"[\d.,]+ ?[-\u2013] ?[\d.,]+", cell):
                        problem = "is a range. Give one number, such as its middle."
                    raise self.error(name, row, problem) from None
        if np.isinf(values).any():
            raise self.error(name, np.isinf(values).argmax(), "is too large. Correct it.")
        return values

    def _mark(self, name: str, cells: list[str]) -> str:
        """Return the decimal mark, as proved by this column or else by the other columns."""
        if self._decimal:
            return self._decimal
        telling = (cell[0] for cell in _TELLING.finditer(self._text(name)))
        if proof := next(filter(None, (proved_marks([cell]) for cell in telling)), None):
            return proof.pop()
        marked = (i for i, c in enumerate(cells) if ("." in c or "," in c) and c[0] != EXACT)
        rows = list(islice((row for row in marked if is_number(cells[row])), _FIRST_CELLS))
        others = proved_marks(
            c for column in self._columns for c in column.split("\n", HEAD)[:HEAD]
        )
        if len(others) == 1 or not rows:
            return max(others, default=".")
        # A program that writes 1.2 as 1.200 would not write 950 without decimals.
        grouped = any(map(str.isdecimal, cells)) and any(cells[r].endswith("0") for r in rows)
        commas = [row for row, cell in enumerate(cells) if "," in cell and is_number(cell)]
        remedy = 'may hold a decimal mark or a thousands mark. Set `decimal` to "." or ",".'
        doubt = self.error(name, (commas or rows)[0], remedy)
        if commas or self._separator == ";" or (grouped and self._separator != ","):
            raise doubt
        warning = f"{doubt} Taken as '.'.".replace(str(self.path), self.path.name)
        if self._separator != "," and warning not in self.warnings:
            self.warnings.append(warning)
        return "."
