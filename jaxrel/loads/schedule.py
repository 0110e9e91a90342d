"""Any duty as channels in time, and the rainflow cycles of any weighted sum of them."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxrel.core.model import Inputs
from jaxrel.loads.counting import Rainflow
from jaxrel.loads.periodic import closed_cycles
from jaxrel_kernels.arrays import namespace

_NOISE = 1e-8  # of the largest variance; less is the rounding of channels that move together
_LEAST_METRIC = 1e-4  # likewise, so that such rounding adds nothing to the length of a path
_POWERS = 0, 0, *[2] * 8  # of the squared radius, in each round of finding the shape of the path
_OUTERMOST, _CACHE = 4096, 2**20


class Gains(NamedTuple):
    """The factor on each unit case is `swing` times its channel, plus `offset`."""

    swing: Any
    offset: Any


class Channels(NamedTuple):
    """The inputs that scale the unit cases. `names` has each one's channel, if it has a name.

    Any residual stress is a further, last case. With `has_ratio`, the input `R` sets the trough.
    """

    names: tuple[str | None, ...]
    has_residual: bool
    has_ratio: bool = False

    def gains(self, x: Inputs) -> Gains:
        load, R = x["load"], x["R"] if self.has_ratio else -1.0
        each = [load * (x.get(name, 1.0) if name else 1.0) for name in self.names]
        swing = [gain * (1 - R) / 2 for gain in each] + [0.0] * self.has_residual
        offset = [gain * (1 + R) / 2 for gain in each]
        offset += [x.get("residual", 1.0)] * self.has_residual
        xp = namespace(*swing, *offset)
        return Gains(xp.asarray(swing), xp.asarray(offset))


class Pairs(NamedTuple):
    """Cycles of several signals. `rows` tells their signal, and `highs` and `lows` their times."""

    rows: np.ndarray
    highs: np.ndarray
    lows: np.ndarray
    amplitudes: np.ndarray
    means: np.ndarray
    counts: np.ndarray


class Block(NamedTuple):
    """A signal (times, channels) that repeats, and how often its closed cycles occur.

    Attributes:
        order: Where each time comes in the schedule, for the memory of a metal that yields.
        events: The event of each time.
    """

    signal: np.ndarray
    repeats: float
    order: np.ndarray
    events: np.ndarray

    @classmethod
    def of(cls, signal: np.ndarray, repeats: float, start: int = 0, event: int = 0) -> "Block":
        count = len(signal)
        return cls(signal, repeats, start + np.arange(count, dtype=float), np.full(count, event))


def blocks_of(signals: Sequence[np.ndarray], repeats: Sequence[float]) -> list[Block]:
    """All the events joined once, and then each event for its further repeats.

    Their closed cycles are exactly those of the whole schedule.
    """
    if len(signals) == 1:
        return [Block.of(signals[0], repeats[0])]
    once, again, start = [], [], 0
    for event, (signal, count) in enumerate(zip(signals, repeats, strict=True)):
        once.append(Block.of(signal, 1.0, start, event))
        if count > 1:
            again.append(Block.of(signal, count - 1, start + len(signal), event))
        start += 2 * len(signal)
    joined, _, order, events = zip(*once, strict=True)
    return [Block(np.vstack(joined), 1.0, np.hstack(order), np.hstack(events)), *again]


def _moments(block: Block, metric: np.ndarray, power: int) -> tuple[np.ndarray, float]:
    """The second moment of a path as a wire, and its mass, which grows with the radius."""
    here, ahead = block.signal, np.roll(block.signal, -1, axis=0)
    steps, middles = ahead - here, (ahead + here) / 2
    lengths = np.sqrt((steps @ metric * steps).sum(axis=1).clip(0)) + 1e-300
    middles -= lengths @ middles / lengths.sum()
    masses = (
        block.repeats * lengths * ((middles @ metric * middles).sum(1) + lengths**2 / 4) ** power
    )
    return (middles.T * masses) @ middles + (steps.T * masses) @ steps / 12, masses.sum()


@dataclass(frozen=True, eq=False)
class Schedule:
    """The channels of a duty. If their cycles are `counted` already, there is only one."""

    channels: Channels
    blocks: Sequence[Block]
    counted: Rainflow | None = None

    def _joined(self, name: str) -> np.ndarray:
        return np.concatenate([getattr(block, name) for block in self.blocks])

    @functools.cached_property
    def signal(self) -> np.ndarray:
        """The times of all blocks, with a column for each unit case."""
        return np.pad(self._joined("signal"), ((0, 0), (0, int(self.channels.has_residual))))

    @functools.cached_property
    def compact(self) -> np.ndarray:
        """The `signal`, in single precision if it would not fit a processor's cache otherwise."""
        return self.signal.astype(np.float32) if self.signal.nbytes > _CACHE else self.signal

    @functools.cached_property
    def order(self) -> np.ndarray:
        return self._joined("order")

    @functools.cached_property
    def events(self) -> np.ndarray:
        return self._joined("events")

    @functools.cached_property
    def spread(self) -> np.ndarray:
        """(unit cases, rank): the axes of an ellipsoid with the shape of the path of the loads.

        The path is taken as a wire, so that its sampling does not matter. Large cycles weigh most.
        """
        moment = np.eye(len(self.channels.names))
        for power in _POWERS if len(moment) > 1 else ():
            metric = np.linalg.inv(moment + _LEAST_METRIC * moment.trace() * np.eye(len(moment)))
            moments, masses = zip(*(_moments(b, metric, power) for b in self.blocks), strict=True)
            new = np.sum(moments, axis=0) / sum(masses)
            if power:  # without damping, the shape would swing from one axis to the other
                new += moment * (metric * new).sum() / (metric * moment).sum()
            moment = new / 2
        variances, axes = np.linalg.eigh(moment)
        kept = np.flatnonzero(variances > _NOISE * variances[-1])[::-1]
        spread = axes[:, kept] * np.sqrt(variances[kept])
        return np.pad(spread, ((0, int(self.channels.has_residual)), (0, 0)))

    @property
    def is_proportional(self) -> bool:
        return self.spread.shape[1] == 1

    @property
    def is_one_pattern(self) -> bool:
        """Whether the steady stress is of the moving pattern too, so that it turns no plane."""
        return len(self.spread) == 1

    @functools.cached_property
    def outermost(self) -> np.ndarray:
        """The loads at the times that lie furthest out, among which the peak stress comes."""
        loads = self.signal
        places = (loads - loads.mean(axis=0)) @ np.linalg.pinv(self.spread).T
        ends = np.unique([places.argmax(axis=0), places.argmin(axis=0)])
        if self.is_proportional:
            return loads[ends]
        return loads[np.union1d(ends, np.argsort(-(places**2).sum(axis=1))[:_OUTERMOST])]

    @functools.cached_property
    def _periods(self) -> list[np.ndarray]:
        """As `closed_cycles` takes them. Single precision is enough to choose the times."""
        padded = (np.pad(b.signal, ((0, 1), (0, 0)), constant_values=np.nan) for b in self.blocks)
        return [np.ascontiguousarray(signal.T, np.float32) for signal in padded]

    def pairs(self, weights: np.ndarray) -> Pairs:
        """The cycles of the sum of the channels, with each row of `weights`."""
        if self.counted:
            (_, starts, ends, counts, _), length = self.counted, len(self.signal)
            rows = np.repeat(np.arange(len(weights)), len(counts))
            first, last = (np.tile(k, len(weights)) + rows * length for k in (starts, ends))
            return _pairs(weights @ self.signal.T, first, last, np.tile(counts, len(weights)), 0)
        moving = weights[:, : len(self.channels.names)].astype(np.float32)
        found, start = [], 0
        for block, period in zip(self.blocks, self._periods, strict=True):
            first, last = closed_cycles(signals := moving @ period)
            found.append(_pairs(signals, first, last, np.full(len(first), block.repeats), start))
            start += len(block.signal)
        return Pairs(*map(np.concatenate, zip(*found, strict=True))) if found[1:] else found[0]


def _pairs(
    signals: np.ndarray, first: np.ndarray, last: np.ndarray, counts: np.ndarray, start: int
) -> Pairs:
    a, b, rows = signals.take(first), signals.take(last), first // signals.shape[1]
    highs, shift = np.where(a > b, first, last), start - rows * signals.shape[1]
    return Pairs(
        rows, highs + shift, first + last - highs + shift, abs(a - b) / 2, (a + b) / 2, counts
    )
