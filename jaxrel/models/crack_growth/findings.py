"""What a crack-growth result shows besides its life: size against cycles, and risk."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxrel.core.exhibits import Axis, Chart, Exhibit, Series, Sheet
from jaxrel.core.findings import Findings, note, warning
from jaxrel.core.life import Life
from jaxrel.core.model import ModelContext, ModelFunction
from jaxrel.core.outcome import Outcome
from jaxrel.core.result import Result
from jaxrel.core.summary import number, percent
from jaxrel.models.crack_growth import intervals
from jaxrel.models.crack_growth.plan import Plan
from jaxrel.models.inspections import MISSES, Detection

_PATHS = 2048  # samples whose sizes are kept
_INSPECTED = 2**18  # samples for the risk with inspections
_POINTS, _RISK_POINTS, _BINS = 200, 300, 60  # points or bins of a curve
# The axes end at these quantiles of the life and the final size, so that outliers do not set them.
_LAST_GROWTH, _LAST_RISK, _TOP_SIZE = 0.97, 0.99, 0.9
_BROKEN = 10  # a failed part is given a size of this many times the top of the axis
_ROUNDING, _MARGIN = 1.001, 1.05
_FEW = 10  # no estimate is given from fewer failures than this


class _Histories(NamedTuple):
    """Sampled cracks.

    Attributes:
        missed: The chance that every inspection misses the crack.
        cycles: (paths, steps), for the first few samples.
        sizes: (paths, steps, tips), likewise.
    """

    life: np.ndarray
    missed: np.ndarray
    cycles: np.ndarray
    sizes: np.ndarray


def _histories(pieces: Iterator[Outcome]) -> _Histories:
    lives, missed, cycles, sizes = [], [], list[np.ndarray](), []
    for piece in pieces:
        lives.append(np.nan_to_num(piece.life, posinf=np.inf))
        missed.append(np.nan_to_num(piece.details.get("missed", np.ones(len(piece.life))), nan=1))
        if sum(map(len, cycles)) < _PATHS:
            cycles.append(piece.details["cycles"])
            with np.errstate(over="ignore"):
                sizes.append(np.exp(piece.details["log_sizes"]))
    return _Histories(*map(np.concatenate, (lives, missed, cycles, sizes)))


def _sizes_at(
    cycles: np.ndarray, life: float, path: np.ndarray, sizes: np.ndarray, broken: float
) -> np.ndarray:
    if 0 < life < np.inf:
        return np.interp(cycles / life, path / path[-1], sizes, right=broken)
    return np.full(len(cycles), sizes[0] if life > 0 else broken)


def _growth_chart(histories: _Histories, is_random: bool) -> list[Exhibit]:
    life = histories.life[: len(histories.cycles)]
    grows = np.isfinite(life) & (life > 0)
    if not grows.any():
        return []
    cycles = np.linspace(0, np.quantile(life[grows], _LAST_GROWTH), _POINTS)
    tops = np.quantile(histories.sizes[grows, -1], _TOP_SIZE, axis=0)
    layers, columns = [], {"cycles": cycles}
    for tip, name in enumerate(("depth a", "surface size c") if len(tops) > 1 else ("size a",)):
        paths = zip(life, histories.cycles, histories.sizes[..., tip], strict=True)
        each = [_sizes_at(cycles, *path, broken=_BROKEN * tops[tip]) for path in paths]
        low, middle, high = np.quantile(each, [0.05, 0.5, 0.95], axis=0, method="nearest")
        low, high = np.minimum(low, tops[tip]), np.minimum(high, tops[tip])
        middle = np.where(middle <= _ROUNDING * tops[tip], middle, np.nan)
        if is_random:
            layers.append(Series(cycles, middle, f"{name}, 5% to 95%", "band", low, high, tip))
        layers.append(Series(cycles, middle, f"{name}, median" if is_random else name, colour=tip))
        columns |= {f"{name} 5%": low, name: middle, f"{name} 95%": high}
    arrested = np.isinf(life).mean()
    caption = f"{percent(arrested)} of cracks arrest." if arrested else ""
    axes = Axis("Cycles"), Axis("Crack size (in the unit of a0)", "log")
    return [
        Chart("crack_growth", "Crack growth", *axes, layers, caption),
        Sheet("crack_growth", "Crack growth", columns),
    ]


def _risk_chart(histories: _Histories, times: np.ndarray, sampled: Life | None) -> list[Exhibit]:
    """Plot pf against cycles.

    Without inspections, it uses the larger sample of the analysis itself.
    """
    life, order = histories.life, np.argsort(histories.life)
    usable = life[np.isfinite(life) & (life > 0)]
    if not len(usable):
        return []
    first = usable.min()
    if sampled:
        first = min(first, sampled.quantile(sampled.share_zero + _FEW / sampled.samples))
    cycles = np.geomspace(first / _MARGIN, np.quantile(usable, _LAST_RISK) * _MARGIN, _RISK_POINTS)
    failed, samples = np.searchsorted(life[order], cycles, "right"), len(life)
    columns = {"cycles": cycles, "pf": failed / samples}
    if len(times):
        inspected = np.append(0, np.cumsum(histories.missed[order]))[failed] / samples
        columns["pf with inspections"] = inspected
        inside = times[(times >= cycles[0]) & (times <= cycles[-1])]
        layers = [
            Series(cycles, columns["pf"], "without inspections"),
            Series(cycles, inspected, "with inspections"),
            Series(inside, np.interp(inside, cycles, inspected), "inspections", "points"),
        ]
    else:
        if sampled:
            columns["pf"], samples = sampled.cdf(cycles), sampled.samples
        layers = [Series(cycles, columns["pf"])]
    axes = Axis("Cycles", "log"), Axis("Probability of failure", "log")
    return [
        Chart("risk", "Risk against cycles", *axes, layers, f"From {samples:,} samples."),
        Sheet("risk", "Risk against cycles", columns),
    ]


def _bin_edges(times: np.ndarray, service: float) -> np.ndarray:
    """Bin edges that include the inspection times, where the risk drops, unless
    there are too many.
    """
    stops = np.unique([0, *times[times < service], service])
    if len(stops) > _BINS:
        return np.linspace(0, service, _BINS + 1)
    parts = _BINS // (len(stops) - 1)
    return np.interp(np.arange(parts * (len(stops) - 1) + 1) / parts, range(len(stops)), stops)


def _risk_per_cycle(
    life: np.ndarray, curves: dict[str, np.ndarray], times: np.ndarray, service: float
) -> list[Exhibit]:
    """Plot the risk per cycle. Each of the `curves` gives the probability weight of each life."""
    edges, layers = _bin_edges(times, service), []
    columns = {"from cycles": edges[:-1], "to cycles": edges[1:]}
    for name, weights in curves.items():
        failing, squares = (np.histogram(life, edges, weights=w)[0] for w in (weights, weights**2))
        surviving = np.maximum(1 - (np.cumsum(failing) - failing), failing)
        is_known = (failing > 0) & (failing**2 >= _FEW / 2 * squares)
        columns[name] = np.full(len(failing), np.nan)
        np.divide(failing, surviving * np.diff(edges), out=columns[name], where=is_known)
        if is_known.any():
            layers.append(Series(np.repeat(edges, 2)[1:-1], np.repeat(columns[name], 2), name))
    axes = Axis("Cycles", limits=(0, service)), Axis("Probability of failure in one cycle", "log")
    caption = (
        "The probability is for a part that has not yet failed. Steps with too few samples are "
        "left out."
    )
    chart = [Chart("risk_per_cycle", "Risk per cycle", *axes, layers, caption)] if layers else []
    return [*chart, Sheet("risk_per_cycle", "Risk per cycle", columns)]


def _planned_risk(histories: _Histories, times: np.ndarray, service: float) -> list[Exhibit]:
    life = histories.life
    if not np.isfinite(service):
        service = (
            np.quantile(life[np.isfinite(life)], _LAST_GROWTH) if np.isfinite(life).any() else 0
        )
    weights = np.full(len(life), 1 / len(life))
    curves = {"without inspections": weights, "with inspections": weights * histories.missed}
    return _risk_per_cycle(life, curves, times, service) if service > 0 else []


def _for_limit(
    context: ModelContext, function: ModelFunction | None, detection: Detection, limit: float
) -> Findings:
    cracks, plan, found = intervals.longest_interval(context, function, detection, limit)
    curves = {"without inspections": cracks.weights}
    if len(plan.times):
        curves[f"inspected every {number(plan.times[0], 3)} cycles"] = plan.risks
    arguments = cracks.life, curves, plan.times, float(context.fixed["cycles"])
    return found + Findings(exhibits=[functools.partial(_risk_per_cycle, *arguments)])


def _without_inspections(life: np.ndarray, cycles: float) -> Findings:
    count, pf = int((life <= cycles).sum()), None
    row = "too rare to estimate here: remove the inspections and run again"
    if count >= _FEW:
        pf = count / len(life)
        row = f"pf {number(pf, 3)}, c.o.v. {percent(count**-0.5)}"
    return Findings(rows={"Without inspections": row}, details={"pf_without_inspections": pf})


def explain(
    context: ModelContext,
    result: Result,
    function: ModelFunction | None,
    plan: Plan,
) -> Findings:
    """`function` returns outcomes with a growth history, if the model's usual ones have none."""
    times, detection, limit = plan

    @functools.cache
    def histories() -> _Histories:
        return _histories(context.sample(_INSPECTED if len(times) else _PATHS, function))

    def charts() -> list[Exhibit]:
        if not context.distributions:
            return _growth_chart(histories(), is_random=False)
        found = _growth_chart(histories(), is_random=True)
        found += _risk_chart(histories(), times, result.life)
        if len(times) and not limit:
            found += _planned_risk(histories(), times, context.means.get("cycles", np.inf))
        return found

    found = Findings(exhibits=[charts])
    if result.at_mean["life"] == 0:
        found += warning(
            "At the mean inputs, the crack starts beyond its end (the final size or the "
            "toughness). Check a0, af and Kc."
        )
    if detection:
        without = "The life is" if len(times) else "pf and the life are"
        fate = "A crack that is found does not fail, and no new one follows it."
        if "a0_repaired" in context.means:
            fate = (
                "A crack that is found gives way to one of size a0_repaired, in the same metal. "
                "The plots show only the first crack."
            )
        found += note(f"{MISSES[detection.misses]} {fate} {without} without inspections.")
    if len(times) and "cycles" in context.fixed:
        found += _without_inspections(histories().life, context.fixed["cycles"])
    if detection and limit:
        found += _for_limit(context, function, detection, limit)
    return found
