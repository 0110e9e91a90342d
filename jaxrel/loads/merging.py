"""Merging many cycles into a few levels, with the finest levels where it matters most."""

import heapq
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrel.loads.counting import Cycles

_ALIKE = 1e-24  # a variance this small is rounding error
_AS_GIVEN, _MERGED = 500, 96  # levels
_POWERS, _KEPT_POWER = (2.0, 4.0, 8.0), 4.0  # of the range, which damage may follow


class LoadBlock(NamedTuple):
    """Load levels: their highest and lowest load factors, and their fractions of the cycles."""

    highs: Any
    lows: Any
    shares: Any

    @classmethod
    def of(cls, cycles: Cycles) -> "LoadBlock":
        ranges, means, counts = cycles
        return cls(means + ranges / 2, means - ranges / 2, counts / counts.sum())

    @property
    def ratio(self) -> float | None:
        """The R of every level, if they all have the same."""
        ratios = self.lows / np.maximum(self.highs, 1e-300)
        return float(ratios[0]) if np.ptp(ratios) < 1e-6 and self.highs.min() > 0 else None


class _Group(NamedTuple):
    """A group. The largest scatter sorts first. `lower` marks one half of its `members`."""

    minus_scatter: float
    number: int
    members: np.ndarray
    lower: np.ndarray


def _group(places: np.ndarray, importance: np.ndarray, members: np.ndarray, number: int) -> _Group:
    weights, offsets = importance[members], places[:, members]
    offsets -= (offsets @ weights / weights.sum())[:, None]
    scatters = offsets**2 @ weights
    lower = offsets[scatters.argmax()] < 0
    can_split = 0 < lower.sum() < len(lower) and scatters.max() > _ALIKE * weights.sum()
    return _Group(-scatters.max() if can_split else 0.0, number, members, lower)


def grouped(places: np.ndarray, importance: np.ndarray, most: int) -> np.ndarray:
    """The group of each column of `places`, numbered from 0.

    The group with the largest weighted scatter is cut at its mean, until there are `most`.
    """
    importance = np.maximum(importance, np.finfo(float).tiny)
    heap = [_group(places, importance, np.arange(len(importance)), 0)]
    while len(heap) < most and heap[0].minus_scatter < 0:
        _, number, members, lower = heap[0]
        heapq.heapreplace(heap, _group(places, importance, members[lower], number))
        heapq.heappush(heap, _group(places, importance, members[~lower], len(heap)))
    groups = np.empty(len(importance), int)
    for group in heap:
        groups[group.members] = group.number
    return groups


def group_means(groups: np.ndarray, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.bincount(groups, weights * values) / np.bincount(groups, weights)


def importance_of(relative: np.ndarray, counts: np.ndarray, powers: Sequence[float]) -> np.ndarray:
    """Each cycle's share of the damage, on average over laws with these powers of the range."""
    harms = (counts * relative**power for power in powers)
    return np.mean([harm / harm.sum() for harm in harms], axis=0) + np.finfo(float).tiny


def _merged(cycles: Cycles) -> Cycles:
    """The extreme cycles stay as they are, since they decide a threshold and rupture."""
    ranges, means, counts = cycles
    relative = ranges / ranges.max()
    places = np.stack([np.log(relative), means / np.maximum(ranges, np.abs(means))])
    groups = grouped(places, importance_of(relative, counts, _POWERS), _MERGED)
    extremes = [ranges.argmax(), (means + ranges / 2).argmax(), (means - ranges / 2).argmin()]
    groups[extremes] = groups.max() + 1 + np.arange(3)
    groups = np.unique(groups, return_inverse=True)[1]
    harms = np.maximum(counts * relative**_KEPT_POWER, np.finfo(float).tiny)
    totals = np.bincount(groups, counts)
    merged = ranges.max() * (np.bincount(groups, harms) / totals) ** (1 / _KEPT_POWER)
    return Cycles(merged, group_means(groups, harms, means), totals)


def block_of(cycles: Cycles) -> LoadBlock:
    return LoadBlock.of(_merged(cycles) if len(cycles.counts) > _AS_GIVEN else cycles)
