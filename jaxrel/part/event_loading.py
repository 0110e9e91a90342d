"""A part under a schedule of events, for a law that needs the cycles of every point.

A point takes the plane that is likely the worst, and its cycles from the table of `Directions`.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.core.checks import is_traced
from jaxrel.core.model import Inputs
from jaxrel.loads.directions import Directions
from jaxrel.loads.merging import LoadBlock
from jaxrel.loads.schedule import Gains
from jaxrel.materials.growth_laws import open_range
from jaxrel.part.loading import Loading
from jaxrel.part.orientation import likely_axes, signal_of
from jaxrel_kernels.arrays import namespace
from jaxrel_kernels.compiling.selection import larger
from jaxrel_kernels.mechanics.principal import extremes, safe_sqrt

SUMMARY = 5  # columns of `summary` before the weights
_PATTERNS, _PIECE, _SENSITIVITY = 4, 2048, 0.3
# So that a point keeps a size where it is closed, or nearly steady, at the reference load.
_LEAST_PEAK, _LEAST_AMPLITUDE = 0.3, 0.1
_BY_OPENING = 10  # the power of the range over which a crack is open, between growth and threshold
# A plane may be the worst for the peak, or for a cycle's amplitude plus a share of its mean. With
# closure a crack feels most of the mean.
Criterion = tuple[Literal["peak", "usual", "largest"], float]
CRITERIA: tuple[Criterion, ...] = (
    ("usual", _SENSITIVITY),
    ("peak", 1.0),
    ("usual", 0.0),
    ("usual", 0.7),
    ("largest", 0.6),
    ("largest", 0.0),
)


class Reference(NamedTuple):
    """The table, and the gains at which planes are chosen."""

    table: Directions
    gains: Gains

    def states(self, criterion: Criterion) -> Any:
        (table, (swing, offset)), (kind, lean) = self, criterion
        halves, means = {
            "peak": (table.cycles.ends[:, 0], 0.0),
            "usual": (table.amplitudes, table.means),
            "largest": (table.cycles.halves[:, 0], table.cycles.means[:, 0]),
        }[kind]
        return swing * (halves + lean * means) + lean * offset

    def _levels(self, gains: Gains, load: Any, weights: Array) -> LoadBlock:
        swing, offset = gains
        cycles, moving = self.table.looked_up(weights * swing), load * weights * swing
        half, mean = ((loads * moving[..., None, :]).sum(-1) for loads in cycles[:2])
        mean += (weights * offset).sum(axis=-1, keepdims=True)
        return LoadBlock(mean + half, mean - half, cycles.counts)

    def levels(self, x: Inputs, weights: Array) -> LoadBlock:
        """The stresses of the cycles, (..., levels), and how often each comes in one schedule."""
        # Without the load, samples that differ only in it share the search of the table.
        return self._levels(self.table.channels.gains({**x, "load": 1.0}), x["load"], weights)

    def most_opened(self, weights: Array) -> Array:
        """The `summary` of the plane of each point on which a crack opens most."""
        first, second, counts = self._levels(self.gains, 1.0, lax.stop_gradient(weights))
        span = jnp.abs(first - second)
        peak = larger(larger(first, second), 1e-3 * span) + 1e-20  # a closed point keeps a plane
        R = larger(1 - span / peak, -1.0).clip(max=0.99)
        opened = peak * (1 - R) * open_range(R)
        opened /= opened.max(axis=(1, 2), keepdims=True)
        worst = (counts * opened**_BY_OPENING).sum(axis=-1).argmax(axis=1)
        return self.summary(weights[jnp.arange(len(worst)), worst])

    def summary(self, weights: Array) -> Array:
        """For each plane: a size, four stresses that tell the shape of its cycles, its weights."""
        table, (swing, offset) = self
        rows = table.nearest(moving := weights * swing)
        states = table.amplitudes, table.means, *table.cycles.ends.swapaxes(0, 1)
        amplitude, mean, high, low = ((jnp.asarray(s)[rows] * moving).sum(-1) for s in states)
        amplitude *= table.stretch(moving, rows)
        steady = (weights * offset).sum(axis=-1)
        peak = high + steady
        squares = larger(amplitude, _LEAST_AMPLITUDE * peak), larger(peak, _LEAST_PEAK * amplitude)
        columns = [safe_sqrt(squares[0] * squares[1]), amplitude, (high - low) / 2, peak]
        return jnp.concatenate([jnp.stack([*columns, mean + steady], axis=-1), weights], axis=-1)


def _weights(fixed: tuple[Reference, Array], tensors: Array) -> Array:
    ((table, gains), states), tensors = fixed, tensors.reshape(len(tensors), -1, 6)
    axes = likely_axes(table, gains.swing, states, tensors, 0.0)
    return (tensors * signal_of(axes, 0.0)).sum(axis=-1)


def _smooth(reference: Reference, tensors: Array) -> Array:
    (table, (swing, offset)), tensors = reference, tensors.reshape(len(tensors), -1, 6)
    modes = jnp.einsum("ncs,cr->nrs", tensors, swing[:, None] * table.spread)
    size = safe_sqrt((modes**2 * np.array([1, 1, 1, 2, 2, 2])).sum(axis=(1, 2)))
    mean = jnp.einsum("ncs,c->ns", tensors, swing * table.means.mean(axis=0) + offset)
    return jnp.stack([size, size + 2 * _SENSITIVITY * jnp.maximum(extremes(mean)[0], 0)], axis=1)


@dataclass(frozen=True, eq=False)
class EventLoading(Loading):
    @property
    def at_reference(self) -> Reference:
        return Reference(self.directions, self.gains)

    @functools.cached_property
    def patterns(self) -> np.ndarray:
        states = self.gains.swing * self.directions.amplitudes[: 2 * _PATTERNS : 2]
        return states @ self.tensors.reshape(len(self.tensors), -1, 6)

    @property
    def references(self) -> None:
        return None

    def _rows(self, kernel: Any, fixed: object, rows: Any) -> Any:
        if is_traced(rows):
            return kernel(fixed, rows)
        options = {"size": _PIECE, "fast_math": True, **self.for_threads}
        return np.asarray(self.runner.host.rows(kernel, fixed, rows, **options))

    def for_cycles(self, tensors: Any, criteria: Sequence[Criterion] = CRITERIA) -> Any:
        """(points, criteria, cases): the normal stress of each unit case on the worst planes."""
        at = self.at_reference
        each = [self._rows(_weights, (at, at.states(own)), tensors) for own in criteria]
        return namespace(*each).stack(each, axis=1)

    def summaries(self, tensors: Any, criteria: Sequence[Criterion] = CRITERIA) -> Any:
        return self._rows(Reference.summary, self.at_reference, self.for_cycles(tensors, criteria))

    def most_opened(self, tensors: Any) -> Any:
        return self._rows(Reference.most_opened, self.at_reference, self.for_cycles(tensors))

    def measure(self, tensors: np.ndarray) -> np.ndarray:
        """The peak, and the size of the cycles."""
        return self.summaries(tensors, CRITERIA[:3])[..., [3, 0]].max(axis=1).clip(0)

    def resolved(self, tensors: np.ndarray) -> np.ndarray:
        """The size of the stress, since the worst plane is costly, and moves in small jumps."""
        return self._rows(_smooth, self.at_reference, tensors)
