"""ASTAR's diagrams: load against life, the volume effect, heterogeneity and endurance maps."""

import math
from typing import Any

import numpy as np
from scipy.special import betainccinv, betaln

from jaxrel.core.exhibits import Axis, Chart, Exhibit, Series, Surface
from jaxrel.core.summary import number, percent
from jaxrel.models.weakest_link.law import Flaws
from jaxrel.part import curves
from jaxrel.part.curves import LIVES
from jaxrel.part.hazard.assessment import HazardAssessment
from jaxrel_kernels.mechanics.flaws import closure

_EFFECTIVE_VOLUME = (
    "The effective volume is the volume that would have the same pf if all of it were at the peak "
    "stress. The heterogeneity factor H* is its fraction of the part's volume."
)


def _cycle(load: Any, R: float) -> list[tuple[Any, float]]:
    """The peak factor and the ratio on both sides, for loads of one sign."""
    ends = np.copysign(1, np.ravel(load)[0]) * np.array([[1, R], [-1, -R]])
    return [
        (np.abs(load) * max(e.max(), 0), e.min() / e.max() if e.max() > 0 else 0.0) for e in ends
    ]


def has_weibull_form(view: HazardAssessment, flaws: Flaws) -> bool:
    duty = view.loading.duty
    is_plain = duty.is_constant and not (duty.motion.has_mean or flaws.law.weibull)
    return len(view.regions) == 1 and is_plain and not flaws.law.sizes


def heterogeneity(
    view: HazardAssessment, flaws: Flaws, loads: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """H*, and pf by the Weibull form that holds near the threshold."""
    region, used = view.regions[0], view.sums.cycling.sides
    c, spectrum = flaws.constants(view.x), region.spectrum(used)
    k, cycle = c["beta"] + 1, _cycle(loads, view.x["R"])
    # A ratio of the closures moves the threshold from the input R to each side's own.
    at_R = float(flaws.law.threshold(c, view.x["R"]) * closure(view.x["R"], c["m"]))
    sides = [(s, cycle[s][0] * closure(cycle[s][1], c["m"]) / at_R) for s in used]
    top = np.maximum(np.max([scale * region.peaks[s] for s, scale in sides], axis=0) - 1, 0)
    powers = [
        spectrum.volumes[s]
        @ (np.maximum(np.outer(spectrum.levels[s], scale) - 1, 0) / np.maximum(top, 1e-300)) ** k
        for s, scale in sides
    ]
    volume = np.max(powers, axis=0).clip(0).sum(axis=0)
    with np.errstate(divide="ignore", over="ignore"):
        hazard = np.exp(
            np.log(volume / c["V0"] / k) + k * np.log(2 * top) - betaln(c["alpha"] + 1, k)
        )
    return volume / region.weights.sum(), -np.expm1(-hazard)


def _gigacycle(labels: list[str], loads: np.ndarray) -> Chart:
    giga = slice(12, -1)  # from 1e7 cycles
    falls = [
        Series(LIVES[giga], 100 * (row[giga] / row[12] - 1), label)
        for label, row in zip(labels, loads, strict=True)
    ]
    drop = percent(1 - loads[-1, -1] / loads[-1, 12])
    fall = f"From 1e7 cycles to infinite life, the load for {labels[-1]} falls by {drop}."
    axes = Axis("Cycles", "log"), Axis("Change in strength from 1e7 cycles (%)")
    return Chart("gigacycle", "Gigacycle extrapolation", *axes, falls, fall)


def _endurance(view: HazardAssessment, flaws: Flaws, target: float) -> Chart:
    c = flaws.constants(view.x)
    alpha = np.linspace(0, max(10, 2 * c["alpha"]), 60)
    beta = np.linspace(0, max(40, 2 * c["beta"]), 60)
    ratio = betainccinv(alpha + 1, beta[:, None] + 1, target) ** -0.5
    layers: list[Series | Surface] = [
        Surface(alpha, beta, ratio, "endurance limit / Sth", "contours"),
        Series([c["alpha"]], [c["beta"]], "this material", "points"),
    ]
    caption = f"For one volume V0 and a probability of {number(target)}."
    return Chart("endurance_map", "Endurance map", Axis("alpha"), Axis("beta"), layers, caption)


def charts(view: HazardAssessment, flaws: Flaws, target: float) -> list[Exhibit]:
    x, hazard, out = view.x, -math.log1p(-target), list[Exhibit]()
    if not flaws.law.weibull:
        labels, allowed = curves.loads_by_life(view, target, LIVES)
        chart, sheet = curves.load_life(view, labels, LIVES, allowed)
        out = [chart, _gigacycle(labels, allowed), sheet]
    columns = curves.risk_by_load(view, target)
    loads, layers = columns["load"], [Series(columns["load"], columns["pf"], "exact")]
    more: list[Exhibit] = []
    if has_weibull_form(view, flaws):
        star, columns["Weibull pf"] = heterogeneity(view, flaws, loads)
        columns |= {"H*": star, "effective volume": star * view.regions[0].weights.sum()}
        layers.append(Series(loads, columns["Weibull pf"], "Weibull approximation", "dashed"))
        for name, key, label in (
            ("heterogeneity", "H*", "H*"),
            ("effective_volume", "effective volume", "Effective volume (mm\u00b3)"),
        ):
            title = name.replace("_", " ").capitalize()
            more.append(
                Chart(
                    name,
                    title,
                    Axis(curves.LOAD),
                    Axis(label, "log"),
                    [Series(loads, columns[key])],
                    _EFFECTIVE_VOLUME,
                )
            )
        more.append(_endurance(view, flaws, target))
    sizes = np.geomspace(1e-2, 1e2, 16)
    effect = Series(sizes, view.load_for(hazard / sizes, x["cycles"]))
    caption = f"For pf {number(target)}, with the same stresses in a larger or smaller part."
    return [
        *curves.risk_load(view, columns, layers, target),
        *out,
        Chart(
            "volume_effect",
            "Volume effect",
            Axis("Volume over this part's", "log"),
            Axis("Allowable load"),
            [effect],
            caption,
        ),
        *more,
    ]
