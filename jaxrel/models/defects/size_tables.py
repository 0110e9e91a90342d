"""Curves against the size of a defect: how many are larger, and how many are found."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrel.core.checks import numbers, require
from jaxrel.core.errors import only
from jaxrel.models.inspections import CHANCE, LogTable, require_chances
from jaxrel.tables.defect_sizes import SizeColumns, as_sqrt_area, micrometres_in
from jaxrel.tables.keyed import Tables, table_of
from jaxrel.tables.roles import CUMULATIVE, Kind, Role

_EXCEEDANCES = Role(
    "exceedances", Kind.ANY, f"{CUMULATIVE} count number n", "defects anomalies larger lb kg mm3 m3"
)
_MOST_ROWS = 10_000


def _typed(given: Mapping[str, Any], name: str) -> tuple[np.ndarray, np.ndarray]:
    only(given, "sqrt_area", "area", name, "unit")
    measures = [key for key in ("sqrt_area", "area") if key in given]
    require(
        len(measures) == 1 and name in given,
        f"give sqrt_area (or area) and {name} as lists, or a `file`.",
    )
    sizes = numbers(measures[0], given[measures[0]])
    require(sizes > 0, f"{measures[0]} must be above 0.")
    unit = micrometres_in(given.get("unit", "um"))
    return as_sqrt_area(measures[0], sizes) * unit, numbers(name, given[name])


def _curve(given: Mapping[str, Any], role: Role, tables: Tables) -> tuple[np.ndarray, np.ndarray]:
    if "file" in given:
        table = table_of(given, "unit")
        columns = SizeColumns(table, [role], given.get("columns"), given.get("unit"))
        sizes = columns.sizes()
        # "Per million pounds" in a heading is the population's `volume`, not a scale factor.
        name, is_count = columns[role.name].name, role is _EXCEEDANCES
        values = table.numbers(name) if is_count else columns.numbers(role.name)
        tables.close(columns)
    else:
        sizes, values = _typed(given, role.name)
    require(
        np.ndim(sizes) == 1
        and np.shape(sizes) == np.shape(values)
        and 2 <= len(sizes) <= _MOST_ROWS,
        f"the sizes and {role.name} must be lists of the same length, with 2 to "
        f"{_MOST_ROWS:,} values.",
    )
    order = np.argsort(sizes)
    require(np.diff(sizes[order], prepend=0) > 0, "each size must be above 0, and given once.")
    return sizes[order], values[order]


def exceedances(given: Mapping[str, Any], tables: Tables) -> tuple[np.ndarray, np.ndarray]:
    sizes, counts = _curve(given, _EXCEEDANCES, tables)
    require(counts > 0, "exceedances must be above 0. Leave out the rows with none.")
    require(
        (np.diff(counts) <= 0).all() and counts[-1] < counts[-2],
        "exceedances count the defects that are larger than each size. They must never rise with "
        "size, and the last must be lower than the one before it.",
    )
    return sizes, counts


def detection_table(given: Mapping[str, Any], tables: Tables) -> LogTable:
    if "cdf" in given:  # the form in which a study writes a tabulated distribution
        given = {"sqrt_area": given["values"], "pod": given["cdf"]}
    sizes, chances = _curve(given, CHANCE, tables)
    require(chances >= 0, "a probability of detection must be 0 or more.")
    require_chances(chances)
    return LogTable(np.log(sizes), chances)
