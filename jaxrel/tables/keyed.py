"""Columns of numbers in a model's keys, given as lists or in a file."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxrel.core.checks import numbers, require
from jaxrel.core.errors import only
from jaxrel.core.findings import Findings
from jaxrel.tables import Table, read_table
from jaxrel.tables.columns import Columns
from jaxrel.tables.matching import Column
from jaxrel.tables.roles import Role
from jaxrel.tables.units import UnitSystem

MAX_VALUES, _MOST_ROWS = 10**7, 10_000
_WHOLE_SIZES = "2a 2c 2a/w 2c/w"
# A column heading may give the crack size divided by one of these inputs.
_OVER = {"width": "a/w 2a/w c/w 2c/w", "thickness": "a/t", "diameter": "a/d"}


class Curve(NamedTuple):
    """A curve with rising `x`.

    If `x` is a ratio of lengths, `over` names the input that divides it.
    """

    x: np.ndarray
    y: np.ndarray
    over: str | None = None


def crack_sizes(
    columns: Columns, column: Column, *, blank: bool = False
) -> tuple[np.ndarray, str | None]:
    """The crack sizes, halved if the heading says 2a, and the input that they are divided by."""
    typed, words = columns.numbers(column, blank=blank), set(column.heading.words)
    sizes = typed / 2 if words & {*_WHOLE_SIZES.split()} else typed
    over = next((name for name, said in _OVER.items() if words & {*said.split()}), None)
    halved = "" if np.array_equal(sizes, typed, equal_nan=True) else ", halved"
    times = f", times the {over}" if over else ""
    columns.tell(column.name, f"{columns.use_of(column)}{halved}{times}")
    return sizes, over


def table_of(given: Mapping[str, Any], *more: str) -> Table:
    only(given, "file", "columns", "sheet", "decimal", *more)
    require("file" in given, "give the table as `file`.")
    return read_table(
        given["file"], sheet=given.get("sheet"), decimal=given.get("decimal"), most=MAX_VALUES
    )


@dataclass
class Tables:
    """Reads a model's tables, and converts them to its unit `system` if it has one.

    Attributes:
        found: The notes and warnings on how the tables were read.
        other_loads: The headings of forces or strains that stand where stresses belong.
        has_units: Whether a table stated a length, a stress or a stress intensity with its unit.
    """

    system: UnitSystem | None = None
    found: Findings = field(default_factory=Findings)
    other_loads: list[str] = field(default_factory=list)
    has_units: bool = False

    def columns(self, table: Table, given: Mapping[str, Any], *wanted: Role) -> Columns:
        return Columns(table, wanted, given.get("columns"), self.system)

    def close(self, columns: Columns, is_load: bool = False) -> None:
        """Take note of a table whose columns have been read."""
        self.found += columns.findings()
        for name in () if is_load else columns.other_loads:
            columns.ask(f"'{name}' is no stress. Convert it to one.")
        self.other_loads += columns.other_loads
        self.has_units |= columns.has_dimensions()

    def _from_file(self, table: Table, given: Mapping[str, Any], x: Role, y: Role) -> Curve:
        columns = self.columns(table, given, x, y)
        first, over = crack_sizes(columns, columns[x.name])
        curve = Curve(first, columns.numbers(y.name), over)
        self.close(columns)
        is_falling = (np.diff(first) < 0).all()
        return Curve(first[::-1], curve.y[::-1], over) if is_falling else curve

    def curve(
        self,
        given: Mapping[str, Any],
        x: Role,
        y: Role,
        *,
        table: Table | None = None,
        is_signed: bool = False,
        allows_zero: bool = False,
    ) -> Curve:
        """Read a curve. `is_signed` allows a negative `x`, and `allows_zero` allows a `y` of 0."""
        both = f"{x.name} and {y.name}"
        if "file" in given:
            first, second, over = self._from_file(table or table_of(given), given, x, y)
        else:
            only(given, x.name, y.name)
            require(len(given) == 2, f"give {both} as lists, or a `file`.")
            first, second, over = *(numbers(r.name, given[r.name]) for r in (x, y)), None
        fits = np.ndim(first) == 1 and np.shape(first) == np.shape(second)
        require(
            fits and 2 <= len(first) <= _MOST_ROWS,
            f"{both} must be lists of the same length, with 2 to {_MOST_ROWS:,} values.",
        )
        rises = first[1:] > first[:-1]
        require(
            rises, f"{x.name} must rise from row to row. Sort the rows, and merge any that repeat."
        )
        require(is_signed or first[0] >= 0, f"{x.name} must be 0 or more.")
        if allows_zero:
            require(second >= 0, f"{y.name} must be 0 or more.")
        else:
            require(second > 0, f"{y.name} must be above 0.")
        return Curve(first, second, over)
