"""The cycles of normal stress that a duty gives a point, on each plane that may be the worst."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.model import Inputs
from jaxrel.loads.merging import LoadBlock
from jaxrel.loads.motion import Motion
from jaxrel.part.event_loading import Reference
from jaxrel_kernels.compiling.selection import larger, largest

T = TypeVar("T")
_LEAST_LOAD = 0.01  # of a cycle's other end; with less, rounding hides the load's share on a plane


class StressCycles(NamedTuple):
    """The normal stress on one plane of many points, in MPa. It has a level for each kind of cycle.

    Attributes:
        highest: Shape (points,). The highest stress, or 0 if there is no tension.
        levels: Shape (levels, points or 1). Each level's peak, as a fraction of `highest`.
        R: With the shape of `levels`. Each level's trough over its peak.
        shares: Shape (levels,). Each level's fraction of all the cycles. With `events`, it is the
            number of its cycles in one schedule, and a law's `cycles` are schedules.
        amplitude: Shape (levels, points). Half of each level's range, also in compression.
    """

    highest: Any
    levels: Any
    R: Any
    shares: Any
    amplitude: Any

    @property
    def peak(self) -> Array:
        return self.highest * self.levels


def _between(first: Array, second: Array, shares: Any, scale: Any = 1.0) -> StressCycles:
    """Cycles between two stresses (levels, points or 1), which `scale` multiplies."""
    peak, trough = jnp.maximum(first, second), jnp.minimum(first, second)
    R = jnp.where(peak > 0, trough / jnp.where(peak > 0, peak, 1.0), 0.0)
    highest = jnp.maximum(largest(peak), 0)
    levels = np.ones((1, 1)) if len(peak) == 1 else larger(peak, 0.0) / larger(highest, 1e-30)
    return StressCycles(highest * scale, levels, R, shares, (peak - trough) * scale / 2)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Cycling:
    """A duty inside a kernel. `sides` are 0 for tension, and 1 for compression if that reverses.

    `in_compression` is for a law that may take damage from cycles with no tension.
    """

    block: LoadBlock | None
    motion: Motion = field(metadata={"static": True})
    sides: tuple[int, ...] = field(metadata={"static": True})
    in_compression: bool = field(default=False, metadata={"static": True})

    def _loads(self, x: Inputs) -> LoadBlock:
        highs, lows, shares = self.block or (np.ones(1), x["R"] * np.ones(1), np.ones(1))
        return LoadBlock(x["load"] * highs[:, None], x["load"] * lows[:, None], shares)

    def amplitude(self, x: Inputs) -> Array:
        """The largest amplitude of the load."""
        highs, lows, _ = self._loads(x)
        return largest(jnp.abs(highs - lows)[:, 0]) / 2

    def stress_amplitude(self, x: Inputs, tensors: Array) -> Array:
        return self.amplitude(x) * largest(self.motion.swing(tensors))

    def on_side(self, x: Inputs, side: int, stress: Array) -> StressCycles:
        """Where a unit load gives this tension, or on side 1 this compression."""
        highs, lows, shares = self._loads(x)
        sign = -1 if side else 1
        return _between(sign * highs, sign * lows, shares, stress)

    def _with_residual(self, x: Inputs, tensors: Array) -> list[StressCycles]:
        (highs, lows, shares), motion, cycles = self._loads(x), self.motion, []
        ends = highs[0, 0], lows[0, 0]
        if self.block:
            ends = x["load"] * self.block.highs.max(), x["load"] * self.block.lows.min()
        for here, there in [ends] if motion.is_symmetric else [ends, ends[::-1]]:
            least = jnp.where(here * there < 0, -_LEAST_LOAD, _LEAST_LOAD) * there + 1e-30
            here = jnp.where(jnp.abs(here) > jnp.abs(least), here, least)
            span = jnp.where(here == there, 1.0, here - there)
            # A high residual stress across the load would hide the plane on which the load swings.
            for plane in (motion.on_peak_plane, motion.on_load_plane):
                peak, applied = plane(tensors, here, x.get("residual", 1.0))
                slope = jnp.maximum(applied * (1 - there / here), 0) / span
                first, second = (peak + slope * (loads - here) for loads in (highs, lows))
                cycles.append(_between(first, second, shares))
        if not self.in_compression:
            return cycles
        size = jnp.maximum(jnp.abs(ends[0]), jnp.abs(ends[1])) + 1e-30
        for load in (size, -size):
            peak, applied = motion.on_load_plane(tensors, load, x.get("residual", 1.0))
            first, second = (peak + applied * (loads / load - 1) for loads in (highs, lows))
            cycles.append(_between(first, second, shares))
        return cycles

    def _at(self, x: Inputs, tensors: Array) -> list[StressCycles]:
        if self.motion.has_residual:
            return self._with_residual(x, tensors)
        if self.motion.kind == "steps":
            planes = x["load"] * self.motion.on_planes(tensors, None).transpose(1, 2, 0)[:, :, None]
            return [_between(mean + half, mean - half, np.ones(1)) for half, mean in planes]
        sides = self.motion.sides(tensors)
        return [self.on_side(x, k, sides[:, k]) for k in self.sides]

    def each(self, x: Inputs, tensors: Array, function: Callable[[StressCycles], T]) -> list[T]:
        """A `function` with a value for each point, on each plane that may be the worst."""
        planes = self._at(x, tensors)
        if not self.motion.has_mean:
            return [*map(function, planes)]
        # One copy of the law for all the planes compiles several times sooner.
        stacked = jax.tree.map(lambda *own: jnp.stack(own), *planes)
        shared = {"shares": planes[0].shares}
        shared |= {"levels": planes[0].levels} if len(planes[0].R) == 1 else {}
        values = jax.vmap(lambda stress: function(stress._replace(**shared)))(stacked)
        return [jax.tree.map(operator.itemgetter(k), values) for k in range(len(planes))]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class EventCycling(Cycling):
    """Under events, each point has its own shares: its cycles in one schedule.

    The `tensors` are those of `EventLoading.for_cycles`, whose last plane has the largest range.
    """

    reference: Reference = field(kw_only=True)

    def stress_amplitude(self, x: Inputs, tensors: Array) -> Array:
        highs, lows, _ = self.reference.levels(x, tensors[:, -1])
        return largest(jnp.abs(highs - lows)[:, 0]) / 2

    def each(self, x: Inputs, tensors: Array, function: Callable[[StressCycles], T]) -> list[T]:
        def one(levels: LoadBlock) -> T:
            stress = _between(levels.highs[:, None], levels.lows[:, None], levels.shares)
            return jax.tree.map(lambda values: values[0], function(stress))

        values = jax.vmap(jax.vmap(one))(self.reference.levels(x, tensors.swapaxes(0, 1)))
        return [jax.tree.map(operator.itemgetter(k), values) for k in range(tensors.shape[1])]
