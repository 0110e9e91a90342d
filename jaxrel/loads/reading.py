"""A load history or a spectrum, from a list or a file."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxrel.core.checks import numbers, require
from jaxrel.core.errors import InputError, at, only
from jaxrel.loads import files, history_checks
from jaxrel.loads.channels import LoadFile
from jaxrel.loads.counting import Cycles
from jaxrel.tables import Table, roles, units
from jaxrel.tables.columns import Columns, ignored_in
from jaxrel.tables.headings import heading_of
from jaxrel.tables.keyed import Tables, table_of
from jaxrel.tables.matching import is_called, listed
from jaxrel.tables.roles import Kind, Role

_SIZES, _LEVELS = ("range", "amplitude", "max"), ("R", "mean", "min")
# A redundant column may differ from the others by this fraction of the highest stress.
_ROUNDING = 0.02


def _stress(name: str, keys: str) -> Role:
    return Role(name, Kind.STRESS, keys, f"{roles.STRESS_WORDS} applied nominal", False)


_SPECTRUM = (
    _stress("range", "range ranges schwingbreite"),
    _stress("amplitude", "amplitude amplitudes amp alternating spannungsamplitude"),
    _stress("max", "max maximum peak upper oberspannung"),
    roles.RATIO.optional(),
    _stress("mean", "mean means mittelspannung"),
    _stress("min", "min minimum valley trough lower unterspannung"),
    Role(
        "cycles",
        Kind.CYCLES,
        "cycles cycle count counts n ni occurrences occurrence repetitions repeats h\u00e4ufigkeit "
        f"{roles.GERMAN_CYCLES} {roles.REVERSALS} {roles.CUMULATIVE}",
        "number no num block",
    ),
)
_LOAD_WORDS = (
    f"{roles.STRESS_WORDS} force moment torque pressure signal factor",
    "history nominal applied",
)
INDEX = Role("", Kind.ANY, "sample index idx point step", "no nr number")


def history_table(given: Mapping[str, Any]) -> Table:
    if format := files.format_of(path := Path(given.get("file", ""))):
        only(given, "file", "columns", "column", "factor")
        return files.open_load_file(path, format)
    return table_of(given, "column", "factor")


def _ask_which(columns: Columns) -> None:
    """Ask if another column may as well be the load, as 'Force Y' beside 'Force X'."""
    load = columns["load"]
    rivals = [
        name
        for name in columns.spare()
        if load.role.is_named_by(heading := heading_of(name))
        or heading.unit == load.heading.unit != ""
    ]
    if rivals and not columns.is_chosen("load"):
        columns.ask(
            f"{listed([load.name, *rivals])} could each be the load. Choose one beside `file`, as "
            f'in column = "{load.name}".'
        )
    if isinstance(columns.table, LoadFile) or rivals:
        columns.leave_rest()


def read_history(
    given: Sequence[float] | Mapping[str, Any], tables: Tables, kind: Kind = Kind.STRESS
) -> Any:
    """Read a load history. `kind` is `ANY` if the values are only factors."""
    if not isinstance(given, Mapping):
        return given
    table = history_table(given)
    by_hand = given.get("columns", {})
    if "column" in given:
        by_hand = {**by_hand, "load": given["column"]}
    elif isinstance(table, LoadFile) and len(table.names) == 1:
        by_hand = {"load": table.names[0], **by_hand}
    times = [name for name in table.names if is_called(name, roles.TIME)]
    taken = dict.fromkeys(times if len(table.names) > 1 else (), "time")
    columns = Columns(
        table, [Role("load", kind, *_LOAD_WORDS)], by_hand, tables.system, taken=taken
    )
    values, unit = columns.numbers("load"), columns.unit_of("load")
    clocks = {*taken, *(name for name in columns.unused() if is_called(name, INDEX))}
    clocks -= {*ignored_in(table, by_hand.get("ignore", ()))}
    history_checks.ask_about(columns, values, sorted(clocks), "load")
    _ask_which(columns)
    values = history_checks.in_time_order(values, columns, sorted(clocks))
    in_mpa = units.factor(units.normal(unit), "MPa") if kind is Kind.ANY and unit else None
    if in_mpa and not columns.is_pressure("load"):
        values, changed = values * in_mpa, "converted to MPa, " * (in_mpa != 1)
        use = f"load in {unit}, {changed}as a factor on the stress for 1 MPa"
        columns.tell(columns["load"].name, use)
    elif kind is Kind.ANY and unit not in ("", "-"):
        columns.other_loads.append(columns["load"].name)
    return values * _closed(columns, given, tables, "load")


def _closed(columns: Columns, given: Mapping[str, Any], tables: Tables, role: str) -> Any:
    """Take note of the table, and return its `factor`, which turns any other load into a stress."""
    factor = numbers("factor", given.get("factor", 1.0))
    require(np.ndim(factor) == 0 and factor != 0, "factor must be one number, and not 0.")
    if "factor" in given:
        columns.other_loads.clear()
    if abs(factor) != 1:
        columns.doubt_factor(role)
    tables.close(columns, is_load=True)
    return factor


def _require_agreement(
    row: Mapping[str, Any], span: Any, mean: Any, used: Sequence[str], lines: Any
) -> None:
    high, low = mean + span / 2, mean - span / 2
    implied = {"range": span, "amplitude": span / 2, "max": high, "mean": mean, "min": low}
    for key in row.keys() - {*used, "cycles"}:
        gap = row[key] * high - low if key == "R" else row[key] - implied[key]
        agrees = np.abs(gap) <= _ROUNDING * np.maximum(np.abs(high), np.abs(low))
        place = "" if lines is None else f"line {lines[np.argmin(agrees)]}: "
        require(agrees, f"{place}{key} does not agree with {' and '.join(used)}. Remove one.")


def _level(given: Mapping[str, Any], lines: Any = None) -> tuple[Any, Any, Any]:
    """The range, the mean and the count. Any further keys must agree with them."""
    only(given, *_SIZES, *_LEVELS, "cycles")
    row = {key: numbers(key, value) for key, value in given.items()}
    size = next((key for key in _SIZES if key in row), None)
    level = next((key for key in ("mean", "min", "max", "R") if key in row and key != size), "R")
    if not size or "cycles" not in row:
        raise InputError(
            "each level takes `cycles`; one of range (peak to trough), amplitude (half that) or "
            "max; and at most one of R, mean or min."
        )
    value, counts = row.get(level, 0.0), row["cycles"]
    require(level != "R" or np.all(value < 1), "R must be under 1.")
    if size == "max":
        top = row[size]
        span = {"R": top * (1 - value), "mean": 2 * (top - value), "min": top - value}[level]
    else:
        span = row[size] * (2 if size == "amplitude" else 1)
    usable = (counts == 0) | ((span > 0) & (counts > 0))
    place = "" if lines is None else f"line {lines[np.argmin(usable)]}: "
    require(usable, f"{place}every level needs a range and cycles above 0.")
    if level == "R":
        mean = span * (1 + value) / (1 - value) / 2
    else:
        mean = value + span / 2 * {"min": 1, "mean": 0, "max": -1}[level]
    _require_agreement(row, span, mean, [key for key in (size, level) if key in row], lines)
    return span, mean, counts


def _filled(ranges: Any, means: Any, counts: Any) -> Cycles:
    """The cycles, without the empty bins."""
    require((counts > 0).any(), "the spectrum has no cycles.")
    return Cycles(*(column[counts > 0] for column in np.broadcast_arrays(ranges, means, counts)))


def read_spectrum(given: Sequence[Mapping[str, Any]] | Mapping[str, Any], tables: Tables) -> Cycles:
    if not isinstance(given, Mapping):
        require(len(given) > 0, "the spectrum has no levels.")
        return _filled(*np.array([_level(row) for row in given]).T)
    table = table_of(given, "factor")
    columns = tables.columns(table, given, *_SPECTRUM)
    row = {key: columns.numbers(key) for key in (*_SIZES, *_LEVELS) if key in columns}
    row["cycles"] = columns.counts("cycles")
    with at(table.path):
        require(
            not row.keys().isdisjoint(_SIZES),
            "name a column range (peak to trough), amplitude or max, or choose it, as in "
            'columns = { range = "NAME" }.',
        )
        cycles = _filled(*_level(row, table.lines))
    factor = _closed(columns, given, tables, next(iter(row)))
    return Cycles(cycles.ranges * abs(factor), cycles.means * factor, cycles.counts)
