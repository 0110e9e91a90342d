"""Ask about a spare column whose numbers suggest that it changes the meaning of the tests."""

import re
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from jaxrel.core.errors import InputError
from jaxrel.tables import Table
from jaxrel.tables.columns import Columns
from jaxrel.tables.headings import heading_of

_CHANCE = 1e-3  # that a column of no meaning seems to explain the lives
_DERIVED = 0.999  # the rank correlation of a column that only restates another


def numeric(table: Table, names: Iterable[str]) -> dict[str, np.ndarray]:
    """Those of the columns that are all numbers."""
    found = {}
    for name in names:
        with suppress(InputError):
            found[name] = table.copy().numbers(name)
    return found


def rank_correlation(x: np.ndarray, y: np.ndarray) -> float:
    from scipy.stats import spearmanr

    return float(spearmanr(x, y).statistic) if np.ptp(x) and np.ptp(y) else 0.0


def _explains(cells: list[str], values: np.ndarray | None, scatter: np.ndarray) -> bool:
    from scipy.stats import kruskal

    _, group, sizes = np.unique(cells, return_inverse=True, return_counts=True)
    groups = (scatter[group == k] for k in range(len(sizes)))
    is_grouped = 1 < len(sizes) <= min(len(cells) / 2, 50) and np.ptp(scatter)
    if is_grouped and kruskal(*groups).pvalue < _CHANCE:
        return True
    rho = 0.0 if values is None else abs(rank_correlation(values, scatter))
    return rho < _DERIVED and len(cells) > 5 and np.arctanh(rho) * (len(cells) - 3) ** 0.5 > 3.5


def ask_about_ratios(columns: Columns) -> None:
    for name in columns.unused():
        text = " ".join(set(columns.table.texts(name)))
        if len({*re.findall(r"\bR ?= ?([-+]?\d[\d.,]*)", text)}) > 1:
            columns.ask(
                f"'{name}' names several load ratios. Put them in a column R. To pool the tests "
                f'all the same, give --columns "ignore={name}".'
            )


def ask_about(
    columns: Columns, lives: np.ndarray, ran_out: np.ndarray, stress: np.ndarray | None = None
) -> None:
    """Each array has a value for each row of the table."""
    table, failed = columns.table, ~ran_out & (lives > 0)
    scatter = np.log(lives[failed])
    if stress is not None and len(np.unique(levels := np.log(np.abs(stress[failed]) + 1e-9))) > 1:
        scatter = scatter - np.polyval(np.polyfit(levels, scatter, 1), levels)
    values_of = numeric(table, spare := columns.spare())
    for name in spare:
        values, cells = values_of.get(name), np.array(table.texts(name))[failed].tolist()
        if values is not None and (
            not np.ptp(values) or abs(rank_correlation(values, lives)) > _DERIVED
        ):
            continue
        words, unit = heading_of(name)[:2]
        if values is not None and values.min() >= 0:
            is_whole = not (unit or (values % 1).any()) and "count" not in columns
            if (
                is_whole
                and ((values.min() <= 3 and values.max() > 1) or {"frequency", "weight"} & {*words})
                and len(set(np.diff(values))) > 1
            ):
                columns.doubt_spare(name, "may count the specimens of each row", "count")
                continue
            if stress is None and (values <= lives).all() and (values > lives / 2).any():
                columns.doubt_spare(name, "may be the age at which a part was first seen", "entry")
                continue
        if _explains(cells, None if values is None else values[failed], scatter):
            columns.ask(
                f"the lives depend on '{name}', which the fit does not use. Fit its rows apart, or "
                "choose it with --stress if it is the load. To pool the rows all the same, give "
                f'--columns "ignore={name}".'
            )
