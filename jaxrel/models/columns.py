"""Columns of numbers in a model's keys: typed out, or in a file."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrel.core.checks import numbers, require
from jaxrel.core.errors import InputError, only
from jaxrel.tables import Table, read_table

MAX_VALUES = 10**7
_OTHER_NAMES = {"rate": ("da/dN", "dadN"), "dKth": ("threshold",), "pod": ("cdf",)}


def table_of(given: Mapping[str, Any], *more: str) -> Table:
    only(given, "file", "sheet", "decimal", *more)
    require("file" in given, "give the table as `file`.")
    return read_table(
        given["file"], sheet=given.get("sheet"), decimal=given.get("decimal"), most=MAX_VALUES
    )


def curve(
    given: Mapping[str, Any],
    x: str,
    y: str,
    warnings: list[str],
    is_signed: bool = False,
    allows_zero: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """Two columns, with `x` rising. In a file they are found by name, or are its only two.

    `x` may be negative only if it `is_signed`, and `y` may be 0 only if it `allows_zero`.
    """
    if "file" in given:
        table = table_of(given)
        names = [table.find(x), table.find(y, *_OTHER_NAMES.get(y, ()))]
        if None in names and len(table.names) != 2:
            raise InputError(f"{table.path}: name its columns {x} and {y}.")
        spare = [name for name in table.names if name not in names]
        first, second = (table.numbers(name or spare.pop(0)) for name in names)
        warnings += table.warnings
    else:
        only(given, x, y)
        require(len(given) == 2, f"give {x} and {y} as lists, or a `file`.")
        first, second = numbers(x, given[x]), numbers(y, given[y])
    same = np.ndim(first) == 1 and np.shape(first) == np.shape(second) and 2 <= len(first) <= 10_000
    require(same, f"{x} and {y} must be lists of one length, 2 to 10,000.")
    require(first[1:] > first[:-1], f"{x} must rise. Sort the rows, and merge any that repeat.")
    require(is_signed or first[0] >= 0, f"{x} must be 0 or more.")
    require(second >= 0 if allows_zero else second > 0, f"{y} must be above 0.")
    return first, second
