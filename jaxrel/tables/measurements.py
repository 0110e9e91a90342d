"""One column of measured values."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrel.core.checks import require
from jaxrel.core.findings import Findings
from jaxrel.tables import roles, run_outs, units
from jaxrel.tables.columns import Columns, ignored_in
from jaxrel.tables.headings import heading_of
from jaxrel.tables.matching import ASIDES, is_called, listed
from jaxrel.tables.reading import read_table
from jaxrel.tables.roles import Kind, Role
from jaxrel.tables.table import Table
from jaxrel.tables.units import UnitSystem

VALUE = Role("value", Kind.ANY, "")


def only_column(table: Table, besides: list[str], how: str) -> str:
    """Return the only column left over. A quantity with an arbitrary name has no other sign."""
    left = [n for n in table.names if n not in besides and not any(is_called(n, r) for r in ASIDES)]
    # A mostly unreadable column is still a candidate, so that another is not silently used.
    rivals = [name for name in left if table.has_numbers(name)] or left
    if not rivals and len(table.names) == 1:
        return table.names[0]
    require(len(rivals) == 1, f"choose a column with {how}: {listed(rivals or table.names)}.")
    return rivals[0]


def role_of(name: str, system: UnitSystem | None = None) -> Role:
    """Lives are converted to cycles. Any other quantity keeps its unit, without a `system`."""
    heading = heading_of(name)
    for kind in (Kind.STRESS, Kind.LENGTH, Kind.INTENSITY):
        unit = units.normal(heading.unit) if units.is_dimensional(heading.unit) else ""
        if system and unit and units.factor(unit, kind.unit(system)):
            return Role("value", kind, "")
    return Role("value", Kind.CYCLES, "") if roles.LIFE.is_named_by(heading) else VALUE


def read(
    file: str | os.PathLike[str],
    by_hand: Mapping[str, Any],
    sheet: str | int | None,
    decimal: str | None,
    most: int,
) -> tuple[np.ndarray, str, Findings]:
    """Return the values, the unit that the table states for them, and what was read."""
    table = read_table(file, sheet=sheet, decimal=decimal, most=most)
    counted = [name for name in table.names if is_called(name, roles.COUNT)]
    besides = [*counted, *ignored_in(table, by_hand.get("ignore", ()))]
    name = str(by_hand.get("value") or only_column(table, besides, "`column`"))
    columns = Columns(table, [role_of(name), roles.COUNT.optional()], {**by_hand, "value": name})
    values = columns.numbers("value")
    require(
        not run_outs.found(table, columns["value"].name).any(),
        f"{table.path}: run-outs are not measurements. Use `jaxrel fit`, which takes run-outs "
        "into account.",
    )
    if "count" in columns:
        counts = columns.counts("count")
        is_usable = ((counts >= 0) & (counts % 1 == 0)).all() and counts.sum() <= most
        require(is_usable, f"{table.path}: counts must be whole numbers, up to {most:,} in all.")
        values = np.repeat(values, counts.astype(int))
    unit = columns.unit_of("value") if columns["value"].role is VALUE else ""
    return values, unit, columns.findings()
