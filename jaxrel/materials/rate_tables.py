"""Measured growth rates: one curve, or one for each R."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.core.checks import numbers, require
from jaxrel.core.errors import InputError, at, only
from jaxrel.tables import Table
from jaxrel.tables.columns import Columns
from jaxrel.tables.headings import heading_of
from jaxrel.tables.keyed import Curve, Tables, table_of
from jaxrel.tables.matching import Column, is_called, listed
from jaxrel.tables.roles import RATIO, Kind, Role

MAX_CURVES, MAX_ROWS = 50, 1000
_RATIO_IN_NAME = re.compile(
    r"(?<![A-Za-z])[Rr] ?[=:_]? ?([-+\u2212]?(?:\d*[.,]\d+|\d+))(?![\d.,/])"
)
_DK = Role("dK", Kind.INTENSITY, "dk sif intensity", "stress factor range delta")
_RATE = Role("rate", Kind.LENGTH, "rate dadn", "crack growth propagation fatigue")


@dataclass(frozen=True, eq=False)
class Curves:
    """`log_dK[i, j]` gives the rate `exp(log_rates[j])` at the load ratio `ratios[i]`."""

    ratios: np.ndarray
    log_rates: np.ndarray
    log_dK: np.ndarray
    span: tuple[float, float]

    def rate(self, dK: Array, R: Any) -> Array:
        """The rate at dK and R. Between curves, log dK is linear in log(1 - R), as in Walker's law.

        Interpolating the rates at a fixed dK would pull a curve down to its neighbour's threshold.
        """
        count, (target, R) = len(self.ratios), jnp.broadcast_arrays(jnp.log(dK), R)
        table, log_rates = (jnp.asarray(v, target.dtype) for v in (self.log_dK, self.log_rates))
        place = sum(
            jnp.clip(jnp.log((1 - low) / (1 - R)) / float(np.log((1 - low) / (1 - high))), 0, 1)
            for low, high in zip(self.ratios.tolist(), self.ratios[1:].tolist(), strict=False)
        )
        row = jnp.minimum(place, count - 2).astype(jnp.int32)

        def knot(column: Array) -> Array:
            return table[row, column] + (place - row) * (
                table[row + 1, column] - table[row, column]
            )

        def narrowed(column: Array, stride: Array) -> tuple[Array, None]:
            trial = jnp.minimum(column + stride, last)
            return jnp.where(knot(trial) <= target, trial, column), None

        # A loop, since XLA would repeat each unrolled step in all the later ones.
        last = len(log_rates) - 2
        strides = 2 ** np.arange(last.bit_length(), dtype=np.int32)[::-1]
        column = lax.scan(narrowed, jnp.zeros_like(row), jnp.asarray(strides))[0]
        share = (target - knot(column)) / (knot(column + 1) - knot(column))
        return jnp.exp(log_rates[column] + share * (log_rates[column + 1] - log_rates[column]))


def _ratio_in(name: str) -> float | None:
    found = _RATIO_IN_NAME.search(name)
    return float(found[1].replace(",", ".").replace("\u2212", "-")) if found else None


def _for_ratio(name: str, role: Role) -> Column:
    heading = heading_of(_RATIO_IN_NAME.sub(" x ", name))  # x is a placeholder word with no meaning
    unknown = role.unknown_words(heading)
    doubt = f"{listed(unknown)} in its heading is not understood" if unknown else ""
    return Column(name, heading, role, doubt)


def _from_rows(table: Table, given: Mapping[str, Any], tables: Tables) -> Curves | None:
    """Read a table with one row for each point and an R column. None if there is only one R."""
    if not any(is_called(name, RATIO) and len(set(table.texts(name))) > 1 for name in table.names):
        return None
    columns = tables.columns(table, given, RATIO, _DK, _RATE)
    R, dK, rates = map(columns.numbers, ("R", "dK", "rate"))
    tables.close(columns)
    with at(table.path):
        return _curves(np.unique(R), *([own[r == R] for r in np.unique(R)] for own in (dK, rates)))


def _from_file(table: Table, given: Mapping[str, Any], tables: Tables) -> Curves | None:
    """Read one curve for each R. None if the file has only one curve."""
    named = {name: R for name in table.names if (R := _ratio_in(name)) is not None}
    if len(named) < 2:
        return _from_rows(table, given, tables)
    wanted, taken = (_DK.optional(), _RATE.optional()), dict.fromkeys(named, "")
    columns = Columns(table, wanted, given.get("columns"), tables.system, taken=taken)
    if ("dK" in columns) == ("rate" in columns):
        raise InputError(
            f"{table.path}: besides the columns for each R, give exactly one other column, "
            "named dK or da/dN. The table has "
            f"{listed([name for name in table.names if name not in named]) or 'none'}."
        )
    own, other = (_DK, _RATE) if "dK" in columns else (_RATE, _DK)
    several = [columns.add(_for_ratio(name, other)) for name in named]
    shared, each = columns.numbers(own.name), [columns.numbers(c, blank=True) for c in several]
    tables.close(columns)
    with at(table.path):
        return _curves(list(named.values()), *((shared, each) if own is _DK else (each, shared)))


def _from_lists(given: Mapping[str, Any]) -> tuple[Any, Any, Any]:
    only(given, "R", "dK", "rate")
    require(len(given) == 3, "give R, dK and rate as lists, or a `file`.")

    def read(name: str) -> Any:
        value = given[name]
        is_nested = np.iterable(value) and all(np.ndim(row) == 1 for row in value)
        return [numbers(name, row) for row in value] if is_nested else numbers(name, value)

    return numbers("R", given["R"]), read("dK"), read("rate")


def _logarithms(dK: np.ndarray, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    require(np.ndim(dK) == 1 and np.shape(dK) == np.shape(rates), "give one rate for each dK.")
    is_given = ~np.isnan(dK + rates)
    dK, rates = dK[is_given], rates[is_given]
    require(2 <= len(dK) <= MAX_ROWS, f"a curve takes 2 to {MAX_ROWS:,} rows.")
    require((dK > 0) & (rates > 0), "dK and the rate must be above 0. Leave other cells empty.")
    require(
        (np.diff(dK) > 0) & (np.diff(rates) > 0),
        "dK and the rate must both rise from row to row. Sort the rows, and smooth any scatter.",
    )
    return np.log(dK), np.log(rates)


def _curves(ratios: Any, dK: Any, rates: Any) -> Curves:
    from scipy.interpolate import make_interp_spline

    count = np.size(ratios)
    require(
        np.ndim(ratios) == 1 and 2 <= count <= MAX_CURVES, f"give 2 to {MAX_CURVES} values of R."
    )
    require(
        len(set(ratios)) == count and max(ratios) < 1, "each R must be under 1, and given once."
    )
    dK, rates = (v if isinstance(v, list) else [v] * count for v in (dK, rates))
    require(len(dK) == len(rates) == count, "give one curve for each R.")
    curves = []
    for k in np.argsort(ratios):
        with at(f"R = {ratios[k]:g}"):
            curves.append(_logarithms(dK[k], rates[k]))
    # Resampling at the rates of all the curves leaves each curve unchanged.
    log_rates = np.unique(np.concatenate([rates for _, rates in curves]).round(9))
    log_dK = np.array([make_interp_spline(rates, dK, k=1)(log_rates) for dK, rates in curves])
    span = min(dK[0] for dK, _ in curves), max(dK[-1] for dK, _ in curves)
    return Curves(np.sort(ratios), log_rates, log_dK, (np.exp(span[0]), np.exp(span[1])))


def read_rates(given: Mapping[str, Any], tables: Tables) -> Curves | Curve:
    """Read one curve for each R, or a single curve for all R."""
    table = table_of(given) if "file" in given else None
    if table is None and "R" in given:
        return _curves(*_from_lists(given))
    several = None if table is None else _from_file(table, given, tables)
    return several or tables.curve(given, _DK, _RATE, table=table)
