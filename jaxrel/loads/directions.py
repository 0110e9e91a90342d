"""A schedule's cycles, tabulated against the direction in which a stress weighs its channels.

The cycles at a point depend only on that direction, and on a size. So a few hundred countings serve
every point and plane of a part.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.loads.load_cycles import LoadCycles, Weighting, binned
from jaxrel.loads.schedule import Channels, Schedule
from jaxrel.runtime import stream
from jaxrel_kernels.compiling.selection import place_of_largest
from jaxrel_kernels.mechanics.principal import safe_sqrt

_MOST, _CLOSE = 256, 0.045  # directions of each sign, and the angle within which they are enough
_BINS, _PROPORTIONAL_BINS = 24, 64
_USUAL = Weighting(5.0, 0.3)  # between the growth of a crack and its initiation
_POINTS_AT_ONCE = 400_000  # of all the signals that are counted together, to stay in the cache
_LEAST_COSINE = 0.5


def count_binned(
    schedule: Schedule,
    weights: np.ndarray,
    offsets: np.ndarray,
    weighting: Weighting,
    bins: int,
    threads: int,
) -> LoadCycles:
    """`binned`, for any number of signals."""
    size = math.ceil(_POINTS_AT_ONCE / max(len(block.signal) for block in schedule.blocks))
    rows = (slice(start, start + size) for start in range(0, len(weights), size))
    jobs = [(schedule, weights[some], offsets[some], weighting, bins) for some in rows]
    found = stream.in_order(binned, jobs, min(threads, len(jobs)))
    return LoadCycles(*map(np.concatenate, zip(*found, strict=True)))


def _spread_out(units: np.ndarray, importance: np.ndarray) -> list[int]:
    """Each pick is the row that lies furthest from the earlier ones, for its importance."""
    picks, nearest = list[int](), np.zeros(len(units))
    while len(picks) < _MOST:
        gaps = importance * np.sqrt((1 - nearest**2).clip(0))
        if picks and gaps.max() < _CLOSE:
            break
        picks.append(int(gaps.argmax()))
        nearest = np.maximum(nearest, np.abs(units @ units[picks[-1]]))
    return picks


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Directions:
    """The table. Opposite directions follow each other, and the first ones lie far apart.

    Attributes:
        spread: As in `Schedule`. The length of `weights @ spread` is about their amplitude.
        units: The directions, as such vectors of length 1.
        amplitudes: For each, the loads of one cycle that stands for all. `means` goes with it.
        bend: Cycles fall short in a direction beside their own, by its cosine to this power. It is
            about 1 for random loads, and 0 where one cycle does all the damage.
    """

    channels: Channels = field(metadata={"static": True})
    spread: Any
    units: Any
    cycles: LoadCycles
    amplitudes: Any
    means: Any
    bend: Any

    @classmethod
    def of(
        cls, schedule: Schedule, weights: np.ndarray, importance: np.ndarray, threads: int
    ) -> "Directions":
        """Tabulate enough of the `weights` to cover the others. `importance` is at most 1."""
        lengths = np.linalg.norm(weights @ schedule.spread, axis=1, keepdims=True)
        weights = weights / lengths
        weights = weights[_spread_out(weights @ schedule.spread, importance)]
        weights = np.stack([weights, -weights], axis=1).reshape(-1, weights.shape[1])
        bins = _PROPORTIONAL_BINS if schedule.is_proportional else _BINS
        cycles = count_binned(schedule, weights, np.zeros(len(weights)), _USUAL, bins, threads)
        used = cycles.counts.any(axis=0)
        by_cycle = "halves", "means", "counts", "mix"
        cycles = cycles._replace(**{name: getattr(cycles, name)[:, used] for name in by_cycle})

        sizes = np.einsum("klc,kc->kl", cycles.halves, weights).clip(1e-12)
        harms = cycles.counts * sizes**_USUAL.power
        totals = harms.sum(axis=1, keepdims=True)
        typical = (harms * sizes).sum(axis=1, keepdims=True) / totals
        size = (totals / np.median(totals / typical**_USUAL.power)) ** (1 / _USUAL.power)
        amplitudes = size * np.einsum("kl,klc->kc", harms / totals / sizes, cycles.halves)
        means = np.einsum("kl,klc->kc", harms / totals, cycles.means)

        units = weights @ schedule.spread
        cosines = units @ units.T - 2 * np.eye(len(units))
        cosine, beside = cosines.max(axis=1), amplitudes[cosines.argmax(axis=1)]
        is_near = cosine > _LEAST_COSINE
        short = np.log(size[is_near, 0] / (beside * weights).sum(axis=1)[is_near].clip(1e-12))
        bend = np.clip(short.sum() / (1e-12 - np.log(cosine[is_near]).sum()), 0, 1)
        spread = schedule.spread * np.median(size)
        return cls(schedule.channels, spread, units, cycles, amplitudes, means, bend)

    def nearest(self, weights: Array) -> Array:
        """The row of the table for each of the `weights`, which have the gains in them."""
        along = lax.stop_gradient(weights @ self.spread)
        along /= jnp.sqrt((along * along).sum(axis=-1, keepdims=True)) + 1e-30
        units, along = jnp.asarray(self.units, jnp.float32), along.astype(jnp.float32)
        scores: Any = sum((along[..., k, None] * units[:, k] for k in range(units.shape[1])), 1.0)
        return place_of_largest(scores)

    def stretch(self, weights: Array, rows: Array) -> Array:
        """The factor that makes up for the angle between the weights and their row."""
        along = weights @ self.spread
        cosine = (along * jnp.asarray(self.units)[rows]).sum(axis=-1)
        cosine /= safe_sqrt((along * along).sum(axis=-1)) + 1e-30
        return jnp.maximum(cosine, _LEAST_COSINE) ** -self.bend

    def looked_up(self, weights: Array) -> LoadCycles:
        rows = self.nearest(weights)
        cycles = jax.tree.map(jnp.asarray, self.cycles).rows(rows)
        if self.spread.shape[1] == 1:
            return cycles
        return cycles._replace(halves=cycles.halves * self.stretch(weights, rows)[..., None, None])
