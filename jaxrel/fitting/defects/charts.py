"""Plots of a fitted population, and the uncertainty of the number of large defects."""

from collections.abc import Mapping
from itertools import product
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrel.core.exhibits import Axis, Chart, Exhibit, Series, Sheet, marked
from jaxrel.core.findings import Findings
from jaxrel.core.summary import number
from jaxrel.fitting.defects.tails import Candidate
from jaxrel.models.defects.charts import SIZE
from jaxrel.models.defects.population import FIT_ERRORS, SCORES, Population, population_of
from jaxrel.runtime.runner import Runner
from jaxrel.tables.keyed import Tables
from jaxrel_kernels.random.tails import Z95

_BEYOND = np.array([0.5, 0.75, 1, 1.5, 2, 3])  # times the largest size
_MOST_POINTS, _LINE = 1500, 80
_FEWEST_SHOWN = 1e-3  # defects in the measured volume


def _log_counts(errors: Array, sizes: Array, *, population: Population) -> Array:
    return jax.vmap(lambda own: population.log_count({FIT_ERRORS: own[None]}, sizes))(errors)


def _counts(table: Mapping[str, Any], sizes: np.ndarray) -> list[np.ndarray]:
    """The number of larger defects in the measured volume, and its 95% confidence limits."""
    population = population_of({**table, "volume": 1.0}, 0, Tables())
    directions = np.array([*product(range(-3, 4), repeat=SCORES)], float)
    lengths = np.linalg.norm(directions, axis=1, keepdims=True)
    errors = Z95 * directions / np.maximum(lengths, 1)
    counts = np.exp(Runner().call(_log_counts, errors, np.log(sizes), population=population))
    return [counts[lengths.argmin()], counts.min(axis=0), counts.max(axis=0)]


def doubt_table(table: Mapping[str, Any], largest: float) -> Findings:
    """Tabulate the uncertainty of pf, which is nearly proportional to the number of critical
    defects.
    """
    sizes = largest * _BEYOND
    sizes = sizes[sizes > table.get("threshold", 0)]
    count, low, high = _counts(table, sizes)
    columns = {
        "critical size (um)": sizes,
        "larger defects in the volume": count,
        "pf may be times": low / count,
        "up to times": high / count,
    }
    listed = [
        dict(zip(("size", "count", "low", "high"), map(float, row), strict=True))
        for row in zip(*columns.values(), strict=True)
    ]
    title = "How far the fit's own uncertainty moves pf (95%), by the part's critical size"
    return Findings(details={"pf_factors": listed}, exhibits=[Sheet("doubt", title, columns, True)])


def exceedances(sizes: np.ndarray, tables: Mapping[str, Mapping[str, Any]], used: str) -> Chart:
    falling, threshold = np.sort(sizes)[::-1], tables[used]["threshold"]
    ranks = np.unique(np.geomspace(1, len(sizes), _MOST_POINTS).astype(int))
    ranks = np.union1d(ranks, np.arange(1, min(len(sizes), 300) + 1))
    shown = falling[ranks - 1]
    layers = marked(shown, ranks - 0.5, shown <= threshold, ("fitted", "left out"), 0)
    line = np.linspace(max(threshold, 1e-3), 1.6 * falling[0], _LINE)
    for colour, (name, table) in enumerate(tables.items(), 1):
        count, low, high = _counts(table, line)
        layers.append(
            Series(line, count, name, "line" if name == used else "dashed", colour=colour)
        )
        if name == used:
            layers.append(Series(line, count, "its 95% range", "band", low, high, colour))
    larger = Axis("Larger defects in the scan", "log", (_FEWEST_SHOWN, 2.0 * len(sizes)))
    caption = f"The {used} tail is used, from {number(threshold)} \u00b5m."
    return Chart(
        "exceedances", "Defects larger than each size", Axis(SIZE), larger, layers, caption
    )


def thresholds(tried: list[Candidate], used: Candidate) -> list[Exhibit]:
    if len(tried) < 2:
        return []
    size, _, mean, error, misfit = map(np.array, zip(*tried, strict=True))
    axis = Axis("Threshold (\u00b5m)")
    excess = [
        Series(size, mean, "with its 95% range", "errors", mean - Z95 * error, mean + Z95 * error),
        Series([used.threshold], [used.mean_excess], "used", "points"),
    ]
    fits = [
        Series(size, misfit, "tried"),
        Series([used.threshold], [used.misfit], "used", "points"),
        Series(size[[0, -1]], [1, 1], "limit", "guide"),
    ]
    return [
        Chart(
            "threshold",
            "The choice of threshold",
            axis,
            Axis("Misfit of a Pareto tail", "log"),
            fits,
            "The Anderson-Darling statistic, divided by the value that 1 in 10 samples from a "
            "true tail exceed.",
        ),
        Chart(
            "mean_excess",
            "Mean excess over each threshold",
            axis,
            Axis("Mean excess (\u00b5m)"),
            excess,
            "The curve is level for an exponential tail, and rises linearly for a heavier tail.",
        ),
    ]


def gumbel_paper(sizes: np.ndarray, table: Mapping[str, Any]) -> Chart:
    rising, line = np.sort(sizes), np.linspace(max(sizes.min(), 1e-3), 1.5 * sizes.max(), _LINE)
    positions = (np.arange(len(sizes)) + 0.56) / (len(sizes) + 0.12)  # Gringorten's formula
    count, low, high = (-np.log(values) for values in _counts(table, line))
    shown = slice(None, None, -max(len(sizes) // _MOST_POINTS, 1))
    layers = [
        Series(rising[shown], -np.log(-np.log(positions[shown])), "measured", "points"),
        Series(line, count, "fitted", colour=1),
        Series(line, count, "its 95% range", "band", high, low, 1),
    ]
    return Chart("gumbel_paper", "On Gumbel paper", Axis(SIZE), Axis("-ln(-ln F)"), layers)
