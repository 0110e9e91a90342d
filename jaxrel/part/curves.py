"""Risk against load, and load against life."""

import math

import numpy as np

from jaxrel.core.exhibits import Axis, Chart, Exhibit, Series, Sheet
from jaxrel.core.summary import percent
from jaxrel.part.assessment import Assessment

LOAD = "Load (factor on the file's stress)"
LIVES = np.append(np.geomspace(1e3, 1e10, 22), np.inf)
_POINTS = 64


def loads_by_life(
    view: Assessment, target: float, lives: np.ndarray, is_rough: bool = False
) -> tuple[list[str], np.ndarray]:
    """A label and a row of loads for each of several pf. The last is the target."""
    levels = list(dict.fromkeys([0.9, 0.5, 0.1, target]))
    loads = view.load_for(-np.log1p(-np.array(levels))[:, None], lives, is_rough)
    return [f"pf {percent(p)}" for p in levels], loads


def load_life(
    view: Assessment, labels: list[str], lives: np.ndarray, loads: np.ndarray
) -> tuple[Chart, Sheet]:
    """Plot load against life.

    The last of the `lives` is infinite, and appears only in the table.
    """
    rows = dict(zip(labels, loads, strict=True))
    layers = [Series(lives[:-1], row[:-1], label) for label, row in rows.items()]
    cycles = min(view.x["cycles"], lives[-2])
    layers.append(Series([cycles], [view.x["load"]], "this part", "points"))
    title = "Load against life"
    return (
        Chart("load_life", title, Axis("Cycles", "log"), Axis(LOAD), layers),
        Sheet("load_life", title, {"cycles": lives, **rows}),
    )


def risk_by_load(view: Assessment, target: float) -> dict[str, np.ndarray]:
    """pf against load, from far below the target to nearly certain failure."""
    load, cycles = view.x["load"], view.x["cycles"]
    ends = view.load_for(np.array([-1e-7 * math.log1p(-target), 5.0]), cycles, is_rough=True)
    ends = np.where(np.isnan(ends), [1e-3 * load, 2 * load], ends)
    loads = np.linspace(ends[0], ends[1], _POINTS)
    return {"load": loads, "pf": -np.expm1(-view.evaluated(loads, cycles).whole)}


def risk_load(
    columns: dict[str, np.ndarray], layers: list[Series], target: float
) -> tuple[Chart, Sheet]:
    guide = Series(columns["load"], np.full(_POINTS, target), "target", "guide")
    title, risk = "Risk against load", Axis("Probability of failure", "log")
    return (
        Chart("pf_load", title, Axis(LOAD), risk, [*layers, guide]),
        Sheet("pf_load", title, columns),
    )


def charts(view: Assessment, target: float, lives: np.ndarray | None) -> list[Exhibit]:
    """Risk against load and, if the law has `lives`, load against life."""
    columns = risk_by_load(view, target)
    layers = [Series(columns["load"], columns["pf"], "pf")]
    exhibits: list[Exhibit] = [*risk_load(columns, layers, target)]
    if lives is not None:
        labels, loads = loads_by_life(view, target, lives, is_rough=True)
        exhibits += load_life(view, labels, lives, loads)
    return exhibits
