"""One defect under one stress: its critical size, its life, and the probability of missing it.

A stress is a pair on one plane: the stress under a unit load, and the mean stress. Under
events it is a `Reference.summary`. A size is the logarithm of sqrt(area) in micrometres.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.model import Inputs
from jaxrel.loads.merging import LoadBlock
from jaxrel.loads.motion import Motion
from jaxrel.models.defects.strength import Strength
from jaxrel.models.inspections import Detection
from jaxrel.part.event_loading import SUMMARY, Reference
from jaxrel_kernels.compiling.fences import kept
from jaxrel_kernels.compiling.selection import larger, largest, smaller, smallest
from jaxrel_kernels.mechanics.defect_life import GAUSS, Defect, Growth, Limits

Y_INSIDE, Y_SURFACE = 0.5, 0.65  # Murakami's values
METRES = 1e-6  # metres in a micrometre
LEAST_SIZE, MOST_SIZE = math.log(1e-3), math.log(1e7)
LEAST_LOG_COUNT = -700.0
_BREAKS_THROUGH = 0.8  # a defect's radius divided by the depth of its centre
_LEAST_STRESS = 1e-6  # MPa; treated as no stress
_GROWTH_CELLS, _CROWDING = 32, 2.5  # cells are densest near the threshold, where the rate bends
_INSPECTED_CELLS, _LEAST_INSPECTED_CELLS = 16, 3  # in all, and between two inspections
_REACH = 4.0  # ln(largest size that an inspection finds / critical size)
_FIRST_LAYER, _SKIN, _LAYER_GROWTH = 0.004, 50.0, 0.125  # mm, mm, and a share of a layer's depth

LogCount = Callable[[Array], Array]


def turn_at(depth: Any) -> Any:
    """The size at which a defect at this depth, in mm, becomes a surface defect."""
    return np.log(_BREAKS_THROUGH * math.sqrt(math.pi) * 1000 * np.maximum(depth, 1e-9))


class Cycle(NamedTuple):
    """The local stress of each level, in MPa, and its share of the cycles."""

    peak: Array
    range: Array
    R: Array
    is_open: Array
    shares: Any


@dataclass(frozen=True, eq=False)
class Mechanics:
    """The fracture mechanics of a defect.

    If `grows` is false, the law gives only the threshold. `fineness` multiplies every cell count.
    """

    strength: Strength
    grows: bool
    block: LoadBlock | None
    motion: Motion
    inspections: np.ndarray
    detection: Detection | None
    fineness: float
    reference: Reference | None = None  # under events

    @property
    def levels(self) -> int:
        if self.reference:
            return self.reference.table.cycles.counts.shape[1]
        return len(self.block.shares) if self.block else 1

    @functools.cached_property
    def finer(self) -> "Mechanics":
        return replace(self, fineness=2 * self.fineness)

    @functools.cached_property
    def depths(self) -> np.ndarray:
        """The edges of the skin's layers, in mm."""
        first, ratio = _FIRST_LAYER / self.fineness, 1 + _LAYER_GROWTH / self.fineness
        count = math.ceil(math.log(_SKIN / first, ratio))
        return np.append(0, np.geomspace(first, _SKIN, count + 1))

    def _ends(self, x: Inputs, stress: Array) -> LoadBlock:
        if self.reference:
            return self.reference.levels(x, stress[SUMMARY:])
        highs, lows, shares = self.block or (np.ones(1), x["R"] * np.ones(1), 1.0)
        steady = x.get("residual", 1.0) if self.motion.has_residual else x["load"]
        residual = steady * stress[1] if len(stress) > 1 else 0.0
        first, second = (x["load"] * stress[0] * ends + residual for ends in (highs, lows))
        return LoadBlock(first, second, shares)

    def cycle(self, x: Inputs, stress: Array) -> Cycle:
        first, second, shares = self._ends(x, stress)
        peak = larger(larger(first, second), _LEAST_STRESS)
        # A crack is closed in compression, so compression counts only as far as in the constants.
        most = peak * (1 - smaller(x["R"], -1.0))
        span = larger(smaller(larger(first - second, second - first), most), _LEAST_STRESS / 2)
        return Cycle(peak, span, 1 - span / peak, (peak > _LEAST_STRESS).any(), shares)

    def _span(self, x: Inputs, cycle: Cycle, Y: Any, is_surface: bool) -> tuple[Array, Array]:
        """The smallest size that grows, and the size at which the part breaks."""
        breaks: Any = MOST_SIZE
        if "Kc" in x:
            root = jnp.clip(x["Kc"], 1e-9, 1e9) / (Y * largest(cycle.peak))
            breaks = jnp.clip(jnp.log(root**2 / (math.pi * METRES)), LEAST_SIZE, MOST_SIZE)
        least: Any = LEAST_SIZE
        if (threshold := self.strength.threshold(x, cycle.R)) is not None:
            limit = self.strength.limit(x, cycle.R, is_surface)
            room = cycle.range**-2 - (0.0 if limit is None else limit**-2)
            size = smallest((threshold / Y) ** 2 * room) / (math.pi * METRES)
            least = jnp.log(larger(size, math.exp(LEAST_SIZE)))
        least = smaller(least, breaks)
        if "final_size" in x:
            breaks = smaller(breaks, jnp.log(jnp.maximum(x["final_size"], 1e-9)))
        return least, larger(breaks, least)

    def _growth(self, x: Inputs, cycle: Cycle, Y: Any, is_surface: bool) -> Growth:
        least, breaks = self._span(x, cycle, Y, is_surface)
        law = self.strength.law
        steps = np.linspace(0, 1, (1 if law.power else round(_GROWTH_CELLS * self.fineness)) + 1)
        steps = steps**_CROWDING
        nodes = steps[:-1] + np.outer(GAUSS, np.diff(steps))
        size = METRES * jnp.exp(least + (breaks - least) * nodes)[..., None]
        inputs = dict(x)
        if (threshold := self.strength.threshold(x, cycle.R)) is not None:
            limit = self.strength.limit(x, cycle.R, is_surface)
            intrinsic = 0.0 if limit is None else (threshold / (Y * limit)) ** 2 / math.pi
            inputs["dKth"] = threshold * jnp.sqrt(size / (size + intrinsic))
        area_over_radius = math.sqrt(math.pi / 2 if is_surface else math.pi)
        dK = Y * cycle.range * jnp.sqrt(math.pi * size)
        rates = law.rate_at(inputs, dK, cycle.R, size / area_over_radius)
        rate = area_over_radius * (rates * cycle.shares).sum(axis=-1)
        return Growth.of(least + (breaks - least) * steps, -jnp.log(rate / size[..., 0] + 1e-100))

    def limits(self, x: Inputs, cycle: Cycle) -> Limits:
        return Limits(*(self._span(x, cycle, *kind)[0] for kind in _kinds(x)))

    def defect(self, x: Inputs, cycle: Cycle) -> Defect | Limits:
        if not self.grows:
            return self.limits(x, cycle)
        return Defect(*(self._growth(x, cycle, *kind) for kind in _kinds(x)))

    def log_failing(
        self, x: Inputs, defect: Defect | Limits, count: LogCount, turn: Array, least: Any = None
    ) -> Array:
        """ln(number of defects per mm3 that fail within `cycles`).

        `least` excludes smaller defects.
        """

        def critical(cycles: Array) -> Array:
            size = defect.size(cycles, turn)
            return size if least is None else larger(size, least)

        if not self.detection:
            return count(kept(critical(x["cycles"])))
        # Between two of these sizes, a defect meets the same inspections before it fails.
        bounds = jax.vmap(critical)(smaller(np.append(self.inspections, np.inf), x["cycles"]))
        # Without growth, every defect reaches an inspection of the new part.
        if isinstance(defect, Limits):
            bounds = jnp.append(jnp.full(len(self.inspections), bounds[-1] + _REACH), bounds[-1])
        return _log_missed(self, defect, count, turn, kept(bounds))


def _kinds(x: Inputs) -> tuple[tuple[Any, bool], ...]:
    return (x.get("Y_inside", Y_INSIDE), False), (x.get("Y_surface", Y_SURFACE), True)


def _log_missed(
    mechanics: Mechanics, defect: Defect | Limits, count: LogCount, turn: Array, bounds: Array
) -> Array:
    """ln(number of defects per mm3 that are missed and fail).

    `bounds` are the sizes that fail by each inspection, and then by the end of the life.
    """
    times, detection = mechanics.inspections, mechanics.detection
    assert detection is not None
    cells = math.ceil(
        mechanics.fineness * max(_INSPECTED_CELLS / len(times), _LEAST_INSPECTED_CELLS)
    )
    # Most defects are among the smallest that fail.
    edges = (
        bounds[1:, None] + (bounds[:-1] - bounds[1:])[:, None] * np.linspace(0, 1, cells + 1) ** 2
    )
    logs = kept(count(edges))
    most = logs[-1, 0]
    counts, falls = jnp.exp(logs - most), logs[:, :-1] - logs[:, 1:]
    # This approximates the centroid of a falling exponential in each cell.
    centres = edges[:, :-1] + jnp.diff(edges) / (2 + falls * (1 + falls) / (3 + falls))

    def missed(size: Array, is_in_time: Array) -> Array:
        if isinstance(defect, Limits):
            return detection.missed_by_all(jnp.exp(size), is_in_time)
        left = larger(kept(defect.life(size, turn)) - times, 0.0)
        sizes = kept(larger(jax.vmap(defect.size, (0, None))(left, turn), size))
        return detection.missed_by_all(jnp.exp(sizes), is_in_time)

    chances = jax.vmap(jax.vmap(missed, (0, None)))(kept(centres), jnp.tri(len(times), dtype=bool))
    share = counts[0, -1] - kept(jnp.diff(counts) * chances).sum()
    return most + jnp.log(larger(share, 1e-150))
