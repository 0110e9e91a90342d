"""The tail of a scan's sizes, and the threshold above which it holds."""

from typing import Any, NamedTuple

import numpy as np

from jaxrel.core.checks import require
from jaxrel.fitting.families import Family
from jaxrel.fitting.goodness import anderson_darling
from jaxrel.fitting.likelihood import Fitted, Likelihood, beyond, chances, inside
from jaxrel.fitting.observations import Observations
from jaxrel.probability.distribution import Distribution
from jaxrel.probability.heavy_tails import ParetoTail

FEWEST_IN_TAIL = 10
# The fewest and most sizes above a threshold, and the number of thresholds to try.
_FEWEST_TRIED, _MOST_TRIED, _TRIED = 20, 1000, 24
# The Anderson-Darling statistic that 1 in 10 true Pareto tails exceed, as a function of the shape.
# Both parameters are fitted. The values come from simulation.
_SHAPES, _CRITICAL = (-0.4, 0.0, 0.6), (0.92, 0.78, 0.68)
_RARE = 1.8  # 1 in 100 true tails exceed this multiple of the critical value


class Candidate(NamedTuple):
    """A threshold and the Pareto tail above it. A `misfit` above 1 rejects that tail."""

    threshold: float
    above: int
    mean_excess: float
    mean_error: float
    misfit: float


def _tail(p: dict[str, Any], given: None) -> Distribution:
    if "shape" in p:
        return ParetoTail(location=0.0, **p)
    return Family("exponential")({"mean": p["scale"]})


def fitted(excesses: np.ndarray, has_shape: bool) -> Fitted:
    free = {"scale": beyond(0, excesses.mean())}
    free |= {"shape": inside(-0.9, 5, 0.01)} if has_shape else {}  # under -1 it has no maximum
    return Likelihood(_tail, Observations.of(excesses), free).maximum()


def candidate(sizes: np.ndarray, threshold: float) -> Candidate:
    excesses = np.sort(sizes[sizes > threshold]) - threshold
    found = fitted(excesses, has_shape=True)
    below, _, above = chances(_tail, found.parameters, found.likelihood.rows)
    statistic = anderson_darling(*np.log(np.maximum([below, above], [[1e-12], [1e-300]])))
    error = excesses.std(ddof=1) / np.sqrt(len(excesses))
    misfit = statistic / np.interp(found.parameters["shape"], _SHAPES, _CRITICAL)
    return Candidate(threshold, len(excesses), excesses.mean(), error, float(misfit))


def candidates(sizes: np.ndarray) -> list[Candidate]:
    """Return candidate thresholds in increasing order.

    The smaller half of a scan is never used, because it is mostly noise.
    """
    distinct, counts = np.unique(sizes, return_counts=True)
    above = len(sizes) - np.cumsum(counts)[:-1]
    require(
        len(sizes) >= 2 * FEWEST_IN_TAIL and (above >= FEWEST_IN_TAIL).any(),
        f"fitting a tail needs at least {2 * FEWEST_IN_TAIL} defects of various sizes. If "
        "each of these defects is the largest in a specimen, set data = largest.",
    )
    most = min(len(sizes) // 2, _MOST_TRIED)
    wanted = np.geomspace(most, min(_FEWEST_TRIED, most), _TRIED)
    usable = np.flatnonzero(above >= FEWEST_IN_TAIL)
    gaps = np.unique(usable[np.abs(above[usable] - wanted[:, None]).argmin(axis=1)])
    # Put each threshold between two sizes, because sizes from voxels repeat.
    return [candidate(sizes, float(f"{distinct[k : k + 2].mean():.6g}")) for k in gaps]


def chosen(tried: list[Candidate]) -> Candidate:
    """Return the lowest threshold that fits and has no clearly rejected threshold above it.

    If there is none, return the threshold that fits best.
    """
    for k, own in enumerate(tried):
        if own.misfit <= 1 and all(other.misfit <= _RARE for other in tried[k:]):
            return own
    return min(tried, key=lambda own: own.misfit)
