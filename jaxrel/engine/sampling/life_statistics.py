"""From the kernel's sums and histogram to a life's statistics and plots."""

import math

import numpy as np
from scipy.special import betaincinv

from jaxrel.core.exhibits import Axis, Chart, Exhibit, Series, Sheet
from jaxrel.core.life import Histogram, Life
from jaxrel.core.summary import number, percent
from jaxrel.engine.sampling.estimators import Totals
from jaxrel_kernels.reliability import tally

_LEVELS = (1e-6, 1e-5, 1e-4, 0.001, 0.01, 0.05, 0.1, 0.5, 0.9, 0.95, 0.99, 0.999)


def _histogram(counts: np.ndarray, shortest: float, longest: float) -> Histogram:
    zero, inner, infinite = int(counts[0]), counts[1:-1], int(counts[-1])
    used = np.flatnonzero(inner)
    if not len(used):
        return Histogram(np.array([0.0, 1.0]), np.zeros(1, int), zero, infinite)
    edges = tally.bin_edges()[used[0] : used[-1] + 2].copy()
    edges[[0, -1]] = shortest, longest
    return Histogram(edges, inner[used[0] : used[-1] + 1], zero, infinite)


def _interval(histogram: Histogram, p: float) -> tuple[float, float]:
    """From the order statistics. An end that no sample bounds is 0 or infinite."""
    n = histogram.total
    low, high = betaincinv(p * n, (1 - p) * n + 1, 0.025), betaincinv(p * n + 1, (1 - p) * n, 0.975)
    return (
        histogram.quantile(low) if (1 - p) ** n < 0.025 else 0.0,
        histogram.quantile(high) if p**n < 0.025 else math.inf,
    )


def life_of(totals: Totals, reference: float) -> Life:
    shortest, longest = (float(x) for x in totals.sums["largest"] * [-1, 1])
    histogram = _histogram(totals.sums["histogram"], shortest, longest)
    n, finite = totals.samples, int(histogram.counts.sum())
    with np.errstate(all="ignore"):
        mean, square, log_mean, log_square = totals.sums["moments"] / np.float64(finite)
        spread = np.array([square - mean**2, log_square - log_mean**2])
        std, log_std = np.sqrt(np.maximum(spread, 0) * finite / np.float64(finite - 1))
    # The rarest levels appear only once some samples lie beyond them.
    levels = {f"{p:g}": p for p in _LEVELS if p >= 0.001 or p * n >= 10}
    return Life(
        quantiles={key: histogram.quantile(p) for key, p in levels.items()},
        quantiles_ci95={key: _interval(histogram, p) for key, p in levels.items()},
        mean=float(reference * (1 + mean)),
        std=float(reference * std),
        log10_mean=float(math.log10(reference) + log_mean / math.log(10)),
        log10_std=float(log_std / math.log(10)),
        shortest=shortest if finite else math.nan,
        longest=longest if finite else math.nan,
        share_zero=histogram.zero / n,
        share_infinite=histogram.infinite / n,
        samples=n,
        histogram=histogram,
    )


def range_warnings(life: Life) -> list[str]:
    low, high = tally.bin_edges()[[0, -1]]
    if any(0 < q < low or high < q < math.inf for q in life.quantiles.values()):
        return [
            f"Many lives lie outside {number(low, 2)} to {number(high, 2)} cycles, where "
            "quantiles are not resolved. Check the units."
        ]
    return []


def life_exhibits(life: Life) -> list[Exhibit]:
    low, high = zip(*life.quantiles_ci95.values(), strict=True)
    columns = {"share failed": list(life.quantiles), "cycles": list(life.quantiles.values())}
    sheet = Sheet("life_quantiles", "Life quantiles", {**columns, "low": low, "high": high})
    if not life.shortest < life.longest:
        return [sheet]
    n, cycles = life.samples, Axis("Life (cycles)", "log")
    finite = 1 - life.share_zero - life.share_infinite
    first, last = (life.quantile(life.share_zero + finite * p) for p in (1e-4, 1 - 1e-4))
    edges = np.geomspace(first, last, int(np.clip(2 * n ** (1 / 3), 6, 80)) + 1)
    shares = np.diff(life.cdf(edges))
    density = Series(np.repeat(edges, 2)[1:-1], np.repeat(shares / np.diff(np.log10(edges)), 2))
    x = np.geomspace(life.shortest, life.longest, 202)[1:-1]
    p = life.cdf(x)
    lower, upper = betaincinv(p * n, n - p * n + 1, 0.025), betaincinv(p * n + 1, n - p * n, 0.975)
    paper = [
        Series(x, p, "95% interval", "band", lower, upper, 0),
        Series(x, p, "samples", colour=0),
    ]
    never = f" {percent(life.share_infinite)} of parts never fail." * (life.share_infinite > 0)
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
