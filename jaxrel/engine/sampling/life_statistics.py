"""Computes the statistics and plots of a sampled life from its sums and its histogram."""

import functools
import math

import numpy as np
from scipy.special import betaincinv

from jaxrel.core.exhibits import Axis, Chart, Exhibit, Series, Sheet
from jaxrel.core.figures import Figures
from jaxrel.core.findings import Findings, warning
from jaxrel.core.life import Histogram, Life
from jaxrel.core.summary import number, percent
from jaxrel.engine.answer import Answer
from jaxrel.engine.sampling.estimators import HIGH_END, LOW_END
from jaxrel_kernels.reliability.sums import LifeSums, bin_edges

_LEVELS = (0.001, 0.01, 0.05, 0.1, 0.5, 0.9, 0.95, 0.99, 0.999)
# A rare quantile is given only if this many samples lie beyond it.
_RARE_LEVELS, _BEYOND = (1e-6, 1e-5, 1e-4), 10
_UNDRAWN = 1e-4  # this share of the lives at each end is not drawn, to keep the axis short
_FEWEST_BARS, _MOST_BARS = 6, 80
_CURVE_POINTS = 200


def _histogram(sums: LifeSums) -> Histogram:
    zero, infinite, used = int(sums.zero), int(sums.infinite), np.flatnonzero(sums.histogram)
    if not len(used):
        return Histogram(np.array([0.0, 1.0]), np.zeros(1, int), zero, infinite)
    first, last = used[[0, -1]]
    inner = bin_edges()[first + 1 : last + 1]
    edges = np.hstack([sums.shortest, inner, sums.longest])
    return Histogram(edges, np.asarray(sums.histogram[first : last + 1]), zero, infinite)


def _band(p: np.ndarray | float, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the 95% interval of a share `p` that was counted in `n` samples."""
    return betaincinv(p * n, (1 - p) * n + 1, LOW_END), betaincinv(p * n + 1, (1 - p) * n, HIGH_END)


def _interval(histogram: Histogram, p: float) -> tuple[float, float]:
    """Return the 95% interval of a quantile, from the order statistics.

    An end that no sample bounds is 0 or infinite.
    """
    n = histogram.total
    low, high = map(float, _band(p, n))
    return (
        histogram.quantile(low) if (1 - p) ** n < LOW_END else 0.0,
        histogram.quantile(high) if p**n < LOW_END else math.inf,
    )


def _mean_and_std(total: float, squares: float, count: int) -> tuple[float, float]:
    with np.errstate(all="ignore"):
        mean, square = np.array([total, squares]) / np.float64(count)
        variance = np.maximum(square - mean**2, 0) * count / np.float64(count - 1)
        return float(mean), float(np.sqrt(variance))


def _life(sums: LifeSums, typical: float) -> Life:
    histogram = _histogram(sums)
    n, finite = histogram.total, int(histogram.counts.sum())
    excess, std = _mean_and_std(float(sums.excess), float(sums.excess_squared), finite)
    log_mean, log_std = _mean_and_std(float(sums.log), float(sums.log_squared), finite)
    rare = [p for p in _RARE_LEVELS if p * n >= _BEYOND]
    levels = {f"{p:g}": p for p in (*rare, *_LEVELS)}
    return Life(
        quantiles={key: histogram.quantile(p) for key, p in levels.items()},
        quantiles_ci95={key: _interval(histogram, p) for key, p in levels.items()},
        mean=typical * (1 + excess),
        std=typical * std,
        log10_mean=math.log10(typical) + log_mean / math.log(10),
        log10_std=log_std / math.log(10),
        shortest=float(sums.shortest) if finite else math.nan,
        longest=float(sums.longest) if finite else math.nan,
        share_zero=histogram.zero / n,
        share_infinite=histogram.infinite / n,
        samples=n,
        histogram=histogram,
    )


def _exhibits(life: Life, unit: str) -> list[Exhibit]:
    low, high = zip(*life.quantiles_ci95.values(), strict=True)
    columns = {"share failed": list(life.quantiles), unit: list(life.quantiles.values())}
    sheet = Sheet("life_quantiles", "Life quantiles", {**columns, "low": low, "high": high})
    if not life.shortest < life.longest:
        return [sheet]
    n, cycles = life.samples, Axis(f"Life ({unit})", "log")
    finite = 1 - life.share_zero - life.share_infinite
    first, last = (life.quantile(life.share_zero + finite * p) for p in (_UNDRAWN, 1 - _UNDRAWN))
    bars = int(np.clip(2 * n ** (1 / 3), _FEWEST_BARS, _MOST_BARS))  # Rice's rule
    edges = np.geomspace(first, last, bars + 1)
    shares = np.diff(life.cdf(edges))
    density = Series(np.repeat(edges, 2)[1:-1], np.repeat(shares / np.diff(np.log10(edges)), 2))
    x = np.geomspace(life.shortest, life.longest, _CURVE_POINTS + 2)[1:-1]
    p = life.cdf(x)
    paper = [
        Series(x, p, "95% interval", "band", *_band(p, n), colour=0),
        Series(x, p, "samples", colour=0),
    ]
    never = f" {percent(life.share_infinite)} of parts never fail." if life.share_infinite else ""
    return [
        Chart("life", "Distribution of life", cycles, Axis("Density per decade"), [density], never),
        Chart(
            "life_paper",
            "Life on lognormal paper",
            cycles,
            Axis("Probability of failure", "normal"),
            paper,
            f"A lognormal life would be a straight line.{never}",
        ),
        sheet,
        Sheet("life_histogram", "Life", {"from": edges[:-1], "to": edges[1:], "share": shares}),
    ]


def answer(sums: LifeSums, typical_life: float, unit: str) -> Answer:
    life, (low, high) = _life(sums, typical_life), bin_edges()[[0, -1]]
    findings = Findings(exhibits=[functools.partial(_exhibits, life, unit)])
    if any(0 < q < low or high < q < math.inf for q in life.quantiles.values()):
        findings += warning(
            f"Many lives lie outside the range from {number(low, 2)} to {number(high, 2)} {unit}. "
            "Quantiles outside that range are not resolved. Check the units of the inputs."
        )
    return Answer(Figures(life=life), findings)
