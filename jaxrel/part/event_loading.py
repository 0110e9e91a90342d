"""A part under a schedule of events, for a law that needs the cycles of every point.

A point takes the plane that is likely the worst, and its cycles from the table of `Directions`.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.checks import is_traced
from jaxrel.core.model import Inputs
from jaxrel.loads.directions import Directions
from jaxrel.loads.merging import LoadBlock
from jaxrel.loads.schedule import Gains
from jaxrel.part.loading import Loading
from jaxrel.part.orientation import likely_axes, signal_of
from jaxrel_kernels.arrays import namespace
from jaxrel_kernels.compiling.selection import larger
from jaxrel_kernels.mechanics.principal import extremes, safe_sqrt

SUMMARY = 5  # columns of `summary` before the weights
_PATTERNS, _PIECE, _SENSITIVITY = 4, 2048, 0.3
# So that a point keeps a size where it is closed, or nearly steady, at the reference load.
_LEAST_PEAK, _LEAST_AMPLITUDE = 0.3, 0.1
# The usual cycle with its mean, the peak, the usual cycle alone, and the largest cycle.
Criterion = Literal["damage", "peak", "range", "largest"]
CRITERIA: tuple[Criterion, ...] = "damage", "peak", "range", "largest"


class Reference(NamedTuple):
    """The table, and the gains at which planes are chosen."""

    table: Directions
    gains: Gains

    def states(self, criterion: Criterion) -> Any:
        table, (swing, offset) = self
        if criterion == "peak":
            return swing * table.cycles.ends[:, 0] + offset
        if criterion == "largest":
            return swing * table.cycles.halves[:, 0]
        lean = _SENSITIVITY * (criterion == "damage")
        return swing * (table.amplitudes + lean * table.means) + lean * offset

    def levels(self, x: Inputs, weights: Array) -> LoadBlock:
        """The stresses of the cycles, (..., levels), and how often each comes in one schedule."""
        # Without the load, samples that differ only in it share the search of the table.
        swing, offset = self.table.channels.gains({**x, "load": 1.0})
        cycles, moving = self.table.looked_up(weights * swing), x["load"] * weights * swing
        half, mean = ((loads * moving[..., None, :]).sum(-1) for loads in cycles[:2])
        mean += (weights * offset).sum(axis=-1, keepdims=True)
        return LoadBlock(mean + half, mean - half, cycles.counts)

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


def worst_of(summaries: Any) -> Any:
    """The summary of each point's worst plane, as by Smith, Watson and Topper."""
    xp, amplitude, peak = namespace(summaries), summaries[..., 1], summaries[..., 3]
    peak = xp.maximum(peak, 1e-6 * amplitude)
    worst = (xp.minimum(amplitude, peak) * peak).argmax(axis=1)  # below R = -1 the crack is shut
    return summaries[xp.arange(len(worst)), worst]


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

    def summaries(self, tensors: Any) -> Any:
        weights = self.for_cycles(tensors, CRITERIA[:3])
        return self._rows(Reference.summary, self.at_reference, weights)

    def measure(self, tensors: np.ndarray) -> np.ndarray:
        """The peak, and the size of the cycles."""
        return self.summaries(tensors)[..., [3, 0]].max(axis=1).clip(0)

    def resolved(self, tensors: np.ndarray) -> np.ndarray:
        """The size of the stress, since the worst plane is costly, and moves in small jumps."""
        return self._rows(_smooth, self.at_reference, tensors)
