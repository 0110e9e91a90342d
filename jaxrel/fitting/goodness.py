"""How well a fit describes its data, as a whole and in each tail.

The fitted distribution turns each value into a normal score. Once standardised, the scores of a
true fit are very nearly a standardised normal sample, whatever the family. So one simulated table
serves every fit.
"""

import functools
from collections.abc import Callable

import numpy as np
from scipy import special

from jaxrel.core.fit import Goodness
from jaxrel.fitting.observations import Observations

FEWEST = 6
_LEVELS = 0.012, 0.01, 0.01  # together, these reject about 3 true fits in 100
_TRIALS, _LARGEST_SIMULATED = 2000, 400
_MOST_IN_TAIL = 20
_GOLDEN = (5**0.5 - 1) / 2


def anderson_darling(log_below: np.ndarray, log_above: np.ndarray) -> np.ndarray:
    """The values rise along the last axis."""
    count = log_below.shape[-1]
    return -count - (log_below + log_above[..., ::-1]) @ (2 * np.arange(count) + 1) / count


def _misfits(scores: np.ndarray) -> np.ndarray:
    """For the whole sample, and how unlikely it is that each tail reaches so far out."""
    count = scores.shape[-1]
    z = np.sort(scores - scores.mean(-1, keepdims=True)) / (scores.std(-1, keepdims=True) + 1e-300)
    ranks = np.arange(1, min(count // 10 + 1, _MOST_IN_TAIL) + 1)
    ends = z[..., ranks - 1], -z[..., -ranks]
    tails = [-special.betainc(ranks, count + 1 - ranks, special.ndtr(e)).min(-1) for e in ends]
    return np.stack([anderson_darling(special.log_ndtr(z), special.log_ndtr(-z)), *tails], -1)


@functools.lru_cache(maxsize=256)
def _by_chance(count: int) -> np.ndarray:
    return _misfits(np.random.default_rng(0).normal(size=(_TRIALS, count)))


def of_scores(scores: np.ndarray) -> Goodness:
    if len(scores) < FEWEST:
        return Goodness()
    worse = (_by_chance(min(len(scores), _LARGEST_SIMULATED)) >= _misfits(scores)).sum(axis=0)
    p = (worse + 1) / (_TRIALS + 1)
    return Goodness(float(p[0]), float(p[1]), float(p[2]), bool((p < _LEVELS).any()))


def _unrounded(rows: Observations) -> Observations:
    """Equal values were rounded, so each stands for an interval."""
    is_exact = rows.low == rows.high
    values, row = np.unique(rows.low[is_exact], return_inverse=True)
    is_tied = np.bincount(row, rows.counts[is_exact]) > 1
    if len(values) < 2 or not is_tied.any():
        return rows
    gaps, half = np.r_[np.inf, np.diff(values), np.inf], np.zeros(len(is_exact))
    half[is_exact] = np.where(is_tied, np.minimum(gaps[1:], gaps[:-1]), gaps.min())[row] / 2
    return rows._replace(low=rows.low - half, high=rows.high + half)


def tested(rows: Observations, chances: Callable[[Observations], np.ndarray]) -> Goodness:
    """`chances` gives the probability under, inside and over the interval of each row."""
    each = chances(_unrounded(rows))
    order = np.argsort(each[0] + each[1] / 2, kind="stable")
    under, within, over = np.repeat(each[:, order], rows.counts[order].astype(int), axis=1)
    # Values that are not known exactly are spread evenly, so that they never reject a fit by luck.
    place = (0.5 + _GOLDEN * np.arange(len(under))) % 1
    below, above = under + place * within, over + (1 - place) * within
    size = special.ndtri(np.maximum(np.minimum(below, above), 1e-300))
    return of_scores(np.where(below < above, size, -size))
