"""Fatigue tests with the size of the defect that each specimen failed from."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxrel.core.checks import numbers, require
from jaxrel.core.errors import only
from jaxrel.tables import run_outs
from jaxrel.tables.defect_sizes import SizeColumns
from jaxrel.tables.keyed import Tables, table_of
from jaxrel.tables.roles import LIFE, RATIO, STRESS_WORDS, Kind, Role

_BESIDE = f"{STRESS_WORDS} applied nominal"
ROLES = (
    Role("stress_range", Kind.STRESS, "range schwingbreite", _BESIDE, False),
    Role("amplitude", Kind.STRESS, "amplitude amp spannungsamplitude", _BESIDE, False),
    Role("max", Kind.STRESS, "max maximum peak oberspannung", _BESIDE, False),
    RATIO.optional(),
    Role("stress", Kind.STRESS, STRESS_WORDS, _BESIDE, False),
)


class Specimens(NamedTuple):
    """Stress ranges in MPa, and sqrt(area) in micrometres."""

    ranges: np.ndarray
    sizes: np.ndarray
    ran_out: np.ndarray


def stress_ranges(columns: SizeColumns, R: float | None) -> np.ndarray:
    """The stress ranges from the `ROLES` columns. `R` is used if the table has only the maximum."""
    if "stress_range" in columns:
        return columns.numbers("stress_range")
    if "amplitude" in columns:
        return 2 * columns.numbers("amplitude")
    if "max" in columns:
        require(
            "R" in columns or R is not None,
            "a maximum stress needs R, to give the range. Add R as a column.",
        )
        ratio = columns.numbers("R") if "R" in columns else numbers("R", R)
        return columns.numbers("max") * (1 - ratio)
    require(
        "stress" in columns,
        f"{columns.table.path}: name a column range (peak to trough), amplitude or max.",
    )
    name = columns["stress"].name
    columns.ask(f"is '{name}' the range, the amplitude or the max? Add the word to its heading.")
    return columns.numbers("stress")


def specimens_of(given: Mapping[str, Any], tables: Tables) -> Specimens:
    if "file" not in given:
        only(given, "stress_range", "sqrt_area", "run_out")
        require({"stress_range", "sqrt_area"} <= given.keys(), "give stress_range and sqrt_area.")
        ranges, sizes = (np.atleast_1d(numbers(k, given[k])) for k in ("stress_range", "sqrt_area"))
        ran_out = np.atleast_1d(given.get("run_out", [False] * len(sizes)))
        require(ran_out.dtype == bool, "run_out must be a list of true and false.")
        require(
            ranges.shape == sizes.shape == ran_out.shape, "the lists must all have the same length."
        )
        return Specimens(ranges, sizes, ran_out)
    table = table_of(given, "unit")
    marks = dict.fromkeys(run_outs.status_columns(table, ""), "run-out marks")
    wanted = *ROLES, LIFE.optional()
    columns = SizeColumns(table, wanted, given.get("columns"), given.get("unit"), taken=marks)
    marked = columns["cycles" if "cycles" in columns else columns.measure].name
    found = Specimens(stress_ranges(columns, None), columns.sizes(), run_outs.found(table, marked))
    columns.leave_rest()
    tables.found += columns.findings(int(found.ran_out.sum()))
    return found
