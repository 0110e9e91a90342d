"""The table and the plot of a sweep."""

import itertools
import math
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from jaxrel.core.exhibits import Axis, Chart, Exhibit, Series, Sheet
from jaxrel.core.summary import number

Row: TypeAlias = dict[str, Any]  # one point of the sweep, with the same keys as in result.json
_WIDE = 30  # an axis is logarithmic if its largest value is over this many times its smallest
_LABELS = {"pf": "Probability of failure", "median_life": "Median life"}
_RIVAL = "pf by "


def _flat(row: Row) -> dict[str, float]:
    cells: dict[str, float] = {key: row[key] for key in ("pf", "beta", "median_life") if key in row}
    if not cells:
        outputs = row.get("at_mean", {}).items()
        cells = {f"{name} at the means": value for name, value in outputs if not np.ndim(value)}
    if "ci95" in row:
        cells["low"], cells["high"] = row["ci95"]
    if row.get("method") == "response-surface":
        rivals = row.get("estimates", {}).items()
        cells |= {_RIVAL + name: pf for name, pf in rivals if name != "importance-sampling"}
    return row["inputs"] | cells


def _axis(label: str, values: np.ndarray, may_drop_zero: bool) -> Axis:
    positive = values[values > 0]
    is_wide = len(positive) > 0 and positive.max() > _WIDE * positive.min()
    fits = not (values < 0).any() and (may_drop_zero or values.all())
    return Axis(label, "log" if is_wide and fits else "linear")


def exhibits(rows: list[Row], along: str, length: int) -> list[Exhibit]:
    """Return the plot and the table.

    Each group of `length` rows is one curve against the input `along`.
    """
    flat = [_flat(row) for row in rows]
    columns = {key: [row.get(key) for row in flat] for key in dict.fromkeys(itertools.chain(*flat))}
    sheet = Sheet("sweep", "Sweep", columns, shown=True)
    answers = columns.keys() - {key for row in rows for key in row["inputs"]}
    shown = next((key for key in ("pf", "median_life", *columns) if key in answers), None)
    if shown is None:
        return [sheet]

    def column(key: str) -> np.ndarray:
        return np.array(columns.get(key, [math.nan] * len(rows)), float)

    x, y, low, high = map(column, (along, shown, "low", "high"))
    layers = []
    for colour, start in enumerate(range(0, len(rows), length)):
        part = slice(start, start + length)
        label = number({key: value for key, value in rows[start]["inputs"].items() if key != along})
        line = Series(x[part], y[part], label, colour=colour)
        if "low" in columns:
            marks = replace(line, label="", style="errors", low=low[part], high=high[part])
        else:
            marks = replace(line, label="", style="points")
        layers += [line, marks]
    rivals = [key for key in columns if key.startswith(_RIVAL)]
    if length == len(rows) and rivals:
        layers[0] = replace(layers[0], label="pf")
        for colour, key in enumerate(rivals, 1):
            rival = Series(x, column(key), key.removeprefix("pf "), "dashed", colour=colour)
            layers.append(replace(rival, style="points") if key.endswith("direct") else rival)
    axes = (
        _axis(along, x, may_drop_zero=False),
        _axis(_LABELS.get(shown, shown), y, may_drop_zero=True),
    )
    return [Chart("sweep", f"Sweep of {along}", *axes, layers), sheet]
