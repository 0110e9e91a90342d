"""Variable loads as counted cycles: a block spectrum, or a history by rainflow."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrel.core.checks import numbers, require
from jaxrel.core.errors import InputError, at, choose, only
from jaxrel.models import columns
from jaxrel.models.columns import MAX_VALUES
from jaxrel.tables import Table, split_unit

_SIZES, _LEVELS = ("range", "amplitude", "max"), ("R", "mean", "min")
_COUNTED = np.dtype([("count", float), ("start", np.int32), ("end", np.int32)])
RESIDUES = {
    "repeat": "The history repeats as a block, so its residue closes into whole cycles.",
    "half": "The history is counted once, with its residue as half cycles (ASTM E1049).",
}


class Cycles(NamedTuple):
    """Peak-to-trough ranges, their means, and how often each occurs in one block."""

    ranges: np.ndarray
    means: np.ndarray
    counts: np.ndarray


class Rainflow(NamedTuple):
    """A history's `reversals`, and the two of them between which each counted cycle runs."""

    reversals: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    counts: np.ndarray

    def cycles(self) -> Cycles:
        first, last = self.reversals[self.starts], self.reversals[self.ends]
        return Cycles(np.abs(last - first), (first + last) / 2, self.counts)


def _reversals(history: Any, residue: str) -> np.ndarray:
    x = numbers("the history", history)
    require(
        np.ndim(x) == 1 and 2 <= len(x) <= MAX_VALUES,
        f"a history is a list of 2 to {MAX_VALUES:,} loads.",
    )
    require(np.ptp(x) > 0, "the history never changes, so it has no cycles.")
    if choose("residue", residue, RESIDUES) == "repeat":
        x = np.append(np.roll(x, -x.argmax()), x.max())
    x = x[np.append(True, np.diff(x) != 0)]
    return x[np.r_[True, np.diff(np.sign(np.diff(x))) != 0, True]]


def rainflow_of(history: Any, residue: str) -> Rainflow:
    import rainflow

    x = _reversals(history, residue)
    if len(x) == 2:
        return Rainflow(x, np.array([0]), np.array([1]), np.array([0.5]))
    # Streamed, since a list of ten million Python numbers would take gigabytes.
    found = np.fromiter((cycle[2:] for cycle in rainflow.extract_cycles(x.data)), _COUNTED)
    return Rainflow(x, found["start"], found["end"], found["count"].copy())


def count_cycles(history: Any, residue: str = "repeat") -> Cycles:
    """Rainflow counting, by ASTM E1049.

    With `residue="repeat"` the history is one block of many, and every cycle is whole. With `half`
    it runs once, and what does not close counts as half cycles.

    >>> import jaxrel as jr
    >>> ranges, means, counts = jr.count_cycles([0, 100, -60, 80, -100, 40, 0])
    >>> int(counts @ ranges**3)
    10808000
    """
    return rainflow_of(history, residue).cycles()


def _unconverted(table: Table, names: Iterable[str | None]) -> list[str]:
    """Columns that name a unit other than MPa."""
    odd = [n for n in names if n and not re.fullmatch(r"(?i)|-|mpa|n/mm\S*", split_unit(n)[1])]
    if not odd:
        return []
    return [
        f"{table.path}: the values of {' and '.join(odd)} are used as they stand. Check that the "
        "constants and `load` suit that unit."
    ]


def read_history(
    given: Sequence[float] | Mapping[str, Any], warnings: list[str], on_units: list[str]
) -> Any:
    if not isinstance(given, Mapping):
        return given
    table = columns.table_of(given, "column")
    names = [name for name in table.names if table.is_numeric(name)]
    names = [name for name in names if name != table.find("time", "t")] or names
    if "column" not in given and len(names) != 1:
        raise InputError(f"{table.path}: say which `column` is the load: {', '.join(names)}.")
    name = str(given.get("column") or names[0])
    values = table.numbers(name)
    on_units += _unconverted(table, [table.find(name)])
    warnings += table.warnings
    return values


def _level(row: Mapping[str, Any], lines: Any = None) -> tuple[Any, Any, Any]:
    only(row, *_SIZES, *_LEVELS, "cycles")
    sizes, levels = [k for k in _SIZES if k in row], [k for k in _LEVELS if k in row]
    if len(sizes) != 1 or len(levels) > 1 or "cycles" not in row:
        raise InputError(
            "each level takes `cycles`; one of range (peak to trough), amplitude (half that) or "
            "max; and at most one of R, mean or min."
        )
    size, level = numbers(sizes[0], row[sizes[0]]), levels[0] if levels else "R"
    value, counts = numbers(level, row.get(level, 0.0)), numbers("cycles", row["cycles"])
    require(level != "R" or np.all(value < 1), "R must be under 1.")
    if sizes == ["max"]:
        span = {"R": size * (1 - value), "mean": 2 * (size - value), "min": size - value}[level]
    else:
        span = size * (2 if sizes == ["amplitude"] else 1)
    usable = (span > 0) & (counts > 0)
    place = "" if lines is None else f"line {lines[np.argmin(usable)]}: "
    require(usable, f"{place}every level needs a range and cycles above 0.")
    if level == "R":
        return span, span * (1 + value) / (1 - value) / 2, counts
    if level == "min":
        return span, value + span / 2, counts
    return span, value, counts


def read_spectrum(
    given: Sequence[Mapping[str, Any]] | Mapping[str, Any], warnings: list[str]
) -> Cycles:
    if not isinstance(given, Mapping):
        require(len(given) > 0, "the spectrum has no levels.")
        return Cycles(*np.array([_level(row) for row in given]).T)
    table = columns.table_of(given)
    names = {key: table.find(key, f"stress {key}", f"{key} stress") for key in (*_SIZES, *_LEVELS)}
    names["cycles"] = table.find("cycles", "count", "n")
    names["R"] = names["R"] or table.find("stress ratio", "load ratio", "ratio")
    if spare := [n for n in table.names if n not in names.values() and table.is_numeric(n)]:
        warnings.append(
            f"{table.path}: {', '.join(spare)} is not used. Name it R, mean or min if it should be."
        )
    with at(table.path):
        level = _level({k: table.numbers(name) for k, name in names.items() if name}, table.lines)
    warnings += table.warnings + _unconverted(table, [names[k] for k in (*_SIZES, "mean", "min")])
    return Cycles(*np.broadcast_arrays(*level))
