"""Risk against load, and load against life."""

import math

import numpy as np

from jaxrel.core.exhibits import Axis, Chart, Exhibit, Series, Sheet
from jaxrel.core.summary import percent
from jaxrel.part.assessment import Assessment

LOAD = "Load (factor on the file's stress)"
LIVES = np.append(np.geomspace(1e3, 1e10, 22), np.inf)
_POINTS = 64
_PAST_A_JUMP = 1.05  # a rough search stops short of a leap to certain failure
_LEAST_PF = 1e-15


def _load_axis(view: Assessment) -> Axis:
    return Axis("Severity (factor on every channel)" if view.loading.duty.events else LOAD)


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
    title, unit = "Load against life", view.loading.duty.life_unit
    return (
        Chart("load_life", title, Axis(unit.capitalize(), "log"), _load_axis(view), layers),
        Sheet("load_life", title, {unit: lives, **rows}),
    )


def risk_by_load(view: Assessment, target: float) -> dict[str, np.ndarray]:
    """pf against load, from far below the target to nearly certain failure."""
    load, cycles = view.x["load"], view.x["cycles"]
    ends = view.load_for(np.array([-1e-7 * math.log1p(-target), 5.0]), cycles, is_rough=True)
    ends = np.where(np.isnan(ends), [1e-3 * load, 2 * load], ends)
    if ends[0] / ends[1] > 0.95:  # pf jumps, as where the sound metal fails first
        ends = ends * [0.7, 1]
    loads = np.linspace(ends[0], ends[1] * _PAST_A_JUMP, _POINTS)
    return {"load": loads, "pf": -np.expm1(-view.evaluated(loads, cycles).whole)}


def risk_load(
    view: Assessment, columns: dict[str, np.ndarray], layers: list[Series], target: float
) -> tuple[Chart, Sheet]:
    guide = Series(columns["load"], np.full(_POINTS, target), "target", "guide")
    title, risk = "Risk against load", Axis("Probability of failure", "log")
    return (
        Chart("pf_load", title, _load_axis(view), risk, [*layers, guide]),
        Sheet("pf_load", title, columns),
    )


def _schedules(view: Assessment) -> np.ndarray:
    required = view.x["cycles"] if view.x["cycles"] < np.inf else 1e3
    return np.append(required * np.geomspace(1e-2, 1e3, 11), np.inf)


def _risk_life(view: Assessment, schedules: np.ndarray) -> list[Exhibit]:
    unit, one = [*view.loading.duty.lives.items()][-1]
    lives, pf = one * schedules, -np.expm1(-view.evaluated(view.x["load"], schedules).whole)
    title, risk = "Risk against life", Axis("Probability of failure", "log")
    line, caption = (
        Series(lives[pf > _LEAST_PF], pf[pf > _LEAST_PF]),
        "Any random inputs are at their means.",
    )
    chart = Chart("pf_life", title, Axis(f"Life ({unit})", "log"), risk, [line], caption)
    return [chart, Sheet("pf_life", title, {unit: lives, "pf": pf})] if len(line.x) else []


def charts(view: Assessment, target: float, lives: np.ndarray | None) -> list[Exhibit]:
    """Risk against load and, if the law has `lives`, load against life."""
    columns = risk_by_load(view, target)
    layers = [Series(columns["load"], columns["pf"], "pf")]
    exhibits: list[Exhibit] = [*risk_load(view, columns, layers, target)]
    if lives is not None:
        if view.loading.duty.events:
            lives = _schedules(view)
            exhibits += _risk_life(view, lives[:-1])
        labels, loads = loads_by_life(view, target, lives, is_rough=True)
        exhibits += load_life(view, labels, lives, loads)
    return exhibits
