"""The counted cycles of a schedule, merged into a few that do the same damage.

A cycle keeps the loads of every channel at its two ends. So it holds for any stress, and for gains
near those at which it was counted, and its damage has a gradient with respect to both.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxrel.loads.counting import Rainflow
from jaxrel.loads.memory import Memory
from jaxrel.loads.merging import group_means, grouped, importance_of
from jaxrel.loads.schedule import Pairs, Schedule
from jaxrel_kernels.mechanics.haigh import reversed_amplitude

BRANCHES = 32  # at which Neuber's rule is solved
_NARROWEST, _DEEPEST = 0.5, 3.5  # bins widen from the first ln(largest / cycle), up to the second
_TRIALS = 128, 512, 2048  # numbers of groups; the first that is accurate enough is used
_PLASTIC = 0.45  # far past yield, the local stress is proportional to this power of the load
_BY_MEAN = 3.0  # about the least change of ln(damage) with mean / highest load
_TINY = 1e-30


class Weighting(NamedTuple):
    """How a law's damage roughly follows a cycle, so that merging keeps what matters.

    Attributes:
        power: Of the amplitude.
        sensitivity: To the mean, as in the Haigh diagram.
        tolerance: The relative error in life that groups may cause.
        has_memory: Whether the metal may yield, so that earlier cycles move the mean.
    """

    power: float
    sensitivity: float
    tolerance: float = 0.005
    has_memory: bool = False


class LoadCycles(NamedTuple):
    """For each of several signals, cycles as factors on the unit cases. The largest comes first.

    Attributes:
        halves: (signals, cycles, cases), half of each range. `means` has the same shape.
        counts: (signals, cycles), in one pass of the duty.
        ends: (signals, 2, cases), the loads at the highest and at the lowest point of the signal.
        branches: (signals, branches), loads on the cyclic curve. Like `mix`, they are fractions of
            the amplitude between the ends. There are none without memory.
        mix: (signals, cycles, branches). Its product with each branch's ratio of local to elastic
            stress gives the local mean of a cycle, from the middle of the ends.
    """

    halves: Any
    means: Any
    counts: Any
    ends: Any
    branches: Any
    mix: Any

    def rows(self, chosen: Any) -> "LoadCycles":
        return LoadCycles(*(column[chosen] for column in self))


def stacked(each: list[LoadCycles]) -> LoadCycles:
    """One batch, in which cycles that never occur fill up the shorter lists."""
    count = 1 << (max(own.counts.shape[1] for own in each) - 1).bit_length()
    branches = max(own.branches.shape[1] for own in each)

    def filled(own: LoadCycles) -> LoadCycles:
        cycles, more = ((0, 0), (0, count - own.counts.shape[1])), branches - own.mix.shape[2]
        halves, means = (np.pad(a, (*cycles, (0, 0)), "edge") for a in (own.halves, own.means))
        loads, mix = (
            np.pad(own.branches, ((0, 0), (0, more))),
            np.pad(own.mix, (*cycles, (0, more))),
        )
        return LoadCycles(halves, means, np.pad(own.counts, cycles), own.ends, loads, mix)

    return LoadCycles(*map(np.concatenate, zip(*map(filled, each), strict=True)))


def _ends(schedule: Schedule, weights: np.ndarray) -> np.ndarray:
    """The highest and the lowest level of a spectrum need not be one cycle."""
    along = np.atleast_2d(weights) @ schedule.outermost.T
    return schedule.outermost[np.stack([along.argmax(axis=1), along.argmin(axis=1)], axis=1)]


def _merged(
    signal: np.ndarray, pairs: Pairs, groups: np.ndarray, tilts: np.ndarray, count: int
) -> LoadCycles:
    """Means that are tilted by half the power of the damage keep it to second order."""
    from scipy.sparse import csr_array

    slots, shape = pairs.rows * count + groups, (pairs.rows.max() + 1, count)
    totals = np.bincount(slots, tilts := tilts * pairs.counts, shape[0] * count)
    order = np.argsort(slots.astype(np.min_scalar_type(len(totals))), kind="stable")
    starts = np.append(0, np.bincount(slots, minlength=len(totals)).cumsum())
    tilts, size = tilts.take(order).astype(signal.dtype), (len(totals), len(signal))
    both = pairs.highs.take(order), pairs.lows.take(order)
    high, low = (csr_array((tilts, times, starts), size) @ signal for times in both)
    # An empty group repeats the first, so that it adds no stress that the signal lacks.
    kept = np.where(totals > 0, np.arange(len(totals)), np.arange(len(totals)) // count * count)
    high, low = ((loads[kept] / totals[kept, None]).reshape(*shape, -1) for loads in (high, low))
    counts = np.bincount(slots, pairs.counts * (pairs.amplitudes > 0), len(totals)).reshape(shape)
    ends, none = np.stack([high[:, 0], low[:, 0]], axis=1), np.zeros((*shape, 0))
    return LoadCycles((high - low) / 2, (high + low) / 2, counts, ends, none[:, 0], none)


def binned(
    schedule: Schedule, weights: np.ndarray, offsets: np.ndarray, weighting: Weighting, count: int
) -> LoadCycles:
    """Count a signal for each row of `weights` and `offsets`, into `count` bins of damage."""
    pairs = schedule.pairs(weights)
    means = pairs.means + offsets.astype(pairs.means.dtype)[pairs.rows]
    sizes = reversed_amplitude(pairs.amplitudes, means, weighting.sensitivity).clip(_TINY)
    most = np.zeros((2, len(weights)), sizes.dtype)
    np.maximum.at(most[0], pairs.rows, sizes)
    np.maximum.at(most[1], pairs.rows, pairs.amplitudes)
    depths = np.minimum(np.log(most[0][pairs.rows] / sizes), 2 * _DEEPEST)
    bins = np.log1p(depths / _NARROWEST) * ((count - 2) / np.log1p(_DEEPEST / _NARROWEST))
    bins = np.minimum(bins.astype(int) + 1, count - 1)
    bins[pairs.amplitudes >= most[1][pairs.rows] * (1 - 1e-6)] = 0
    tilts = np.exp(depths.astype(float) * ((1 - weighting.power) / 2))
    cycles = _merged(schedule.compact, pairs, bins, tilts, count)
    return cycles._replace(ends=_ends(schedule, weights)) if schedule.counted else cycles


def _interpolation(branches: np.ndarray) -> tuple[np.ndarray, Iterator[np.ndarray]]:
    """A few nodes, and their weights for interpolating a smooth function at all the branches."""
    distinct = np.unique(branches)
    if len(distinct) <= BRANCHES:
        return distinct, (branches == node for node in distinct)
    place = np.sqrt(branches / distinct[-1]) * (BRANCHES - 1)
    first = np.clip(place.astype(int) - 1, 0, BRANCHES - 4)
    t = place - first
    a, b, c = t - 1, t - 2, t - 3
    cubic = -a * b * c / 6, t * b * c / 2, -t * a * c / 2, t * a * b / 6

    def weights(node: int) -> np.ndarray:
        return np.select([first == node - k for k in range(4)], cubic)

    return distinct[-1] * np.linspace(0, 1, BRANCHES) ** 2, map(weights, range(BRANCHES))


class Counted:
    """Every cycle of one signal, the largest first. `offset` is added to the signal."""

    def __init__(
        self, schedule: Schedule, weights: np.ndarray, offset: float, weighting: Weighting
    ) -> None:
        self.schedule, self.weights, self.weighting = schedule, weights, weighting
        pairs, self._offset = schedule.pairs(weights[None]), offset
        order = np.argsort(-pairs.amplitudes, kind="stable")
        self.pairs = Pairs(*(c[order[: max(np.count_nonzero(pairs.amplitudes), 1)]] for c in pairs))
        self._ends = schedule.signal[None, [self.pairs.highs[0], self.pairs.lows[0]]]
        if schedule.counted:
            self._ends = _ends(schedule, weights)
        self._memory = None
        if weighting.has_memory and len(self.pairs.counts) > 1:
            self._memory = self._remembered()

    def _remembered(self) -> Memory:
        """The path through the ends of the cycles, from -1 to 1."""
        times, places = np.unique([self.pairs.highs, self.pairs.lows], return_inverse=True)
        path = np.argsort(self.schedule.order[times], kind="stable")
        loads = self.schedule.signal[times[path]] @ self.weights
        starts, ends = np.argsort(path)[places].reshape(2, -1)
        loads = (loads - loads.min()) / (np.ptp(loads) / 2) - 1
        return Memory.of(Rainflow(loads, starts, ends, self.pairs.counts))

    def _groups(self, relative: np.ndarray) -> np.ndarray:
        """Group cycles with similar ranges and means, both with and without yielding."""
        pairs, (power, sensitivity, tolerance, _) = self.pairs, self.weighting
        importance = importance_of(relative, pairs.counts, power * np.array([0.55, 1, 1.7]))
        highest = (np.abs(pairs.means) + pairs.amplitudes).max() + _TINY
        typical = importance @ pairs.amplitudes + _TINY
        by_mean = max(_BY_MEAN / highest, power * sensitivity / typical)
        rows = [0.8 * power * np.log(relative), by_mean * pairs.means]
        if self._memory:
            yielding = np.maximum(self._memory.branches, 1e-12) ** (_PLASTIC - 1)
            rows.append(by_mean * pairs.amplitudes[0] * self._memory.means(yielding))
        for most in _TRIALS:
            groups = grouped(np.stack(rows), importance, most)
            errors = (row - group_means(groups, importance, row)[groups] for row in rows)
            if sum(importance @ error**2 for error in errors) / 2 <= tolerance:
                break
        return (groups - groups[0]) % (groups.max() + 1)

    def _in(self, groups: np.ndarray, tilts: np.ndarray) -> LoadCycles:
        cycles = _merged(self.schedule.signal, self.pairs, groups, tilts, groups.max() + 1)
        if not self._memory:
            return cycles._replace(ends=self._ends)
        nodes, weights = _interpolation(self._memory.branches)
        masses = tilts * self.pairs.counts
        mix = np.stack([group_means(groups, masses, self._memory.means(w)) for w in weights], 1)
        return cycles._replace(ends=self._ends, branches=nodes[None], mix=mix[None])

    @functools.cached_property
    def merged(self) -> LoadCycles:
        pairs, (power, sensitivity, *_) = self.pairs, self.weighting
        relative = pairs.amplitudes.astype(float).clip(_TINY)
        relative = np.maximum(relative / relative[0], 1e-9)
        if self.schedule.is_proportional:  # so that the cycles hold for either sign
            return self._in(self._groups(relative), relative ** ((power - 1) / 2))
        sizes = reversed_amplitude(pairs.amplitudes, pairs.means + self._offset, sensitivity)
        sizes = np.maximum(sizes.astype(float) / (sizes.max() + _TINY), 1e-9)
        return self._in(self._groups(relative), sizes ** ((power - 1) / 2))

    def each(self, size: int) -> Iterator[LoadCycles]:
        """The cycles as they are, `size` at a time."""
        pairs, signal = self.pairs, self.schedule.signal
        nodes, mix = np.zeros(0), np.zeros((0, len(pairs.counts)), np.float32)
        if self._memory:
            nodes, weights = _interpolation(self._memory.branches)
            mix = np.array([self._memory.means(w).astype(np.float32) for w in weights])
        for start in range(0, len(pairs.counts), size):
            some = slice(start, start + size)
            high, low = signal[None, pairs.highs[some]], signal[None, pairs.lows[some]]
            loads = (high - low) / 2, (high + low) / 2, pairs.counts[None, some]
            yield LoadCycles(*loads, self._ends, nodes[None], mix.T[None, some].astype(float))
