"""Evaluating a part with defects at one set of inputs, for the findings and plots."""

import abc
import functools
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxrel.core.model import Inputs
from jaxrel.models.defects import part
from jaxrel.models.defects.mechanics import Mechanics
from jaxrel.models.defects.part import Physics, Share, Volumes
from jaxrel.models.defects.scan import Scan, judged
from jaxrel.models.defects.skin import Skin
from jaxrel.models.weakest_link.load_search import LoadSearch

_WORK = 2**22  # values in one piece of a kernel
_STEEPNESS = 10  # for a scan, the risk is taken as (size / critical size) to this power


def rows_at_once(mechanics: Mechanics, width: int = 0) -> int:
    """The rows for one kernel call. `width` is about the number of defect counts in a row."""
    levels = len(mechanics.block.shares) if mechanics.block else 1
    inspected = 16 * len(mechanics.inspections) if width else 0
    each = (8 if mechanics.strength.law.power else 128) * levels + 32 * width * (1 + inspected)
    return int(np.clip(2 ** int(np.log2(_WORK / each)), 4, 4096))


def _hazards(fixed: tuple[list[Volumes], Inputs], varied: Inputs, *, physics: Physics) -> Array:
    volumes, x = fixed
    return jax.vmap(lambda row: part.hazards(physics, volumes, {**x, **row})[0])(varied)


def _table(x: Inputs, states: Array, *, physics: Physics, k: int, layers: int) -> Array:
    return jax.vmap(lambda stress: physics.densities(k, layers, x, stress)[0])(states)


def _nearness(
    fixed: tuple[tuple[Array, ...], Inputs], varied: Inputs, *, mechanics: Mechanics
) -> Array:
    arrays, x = fixed

    def one(row: Inputs) -> Array:
        critical = judged({**x, **row}, *arrays, mechanics=mechanics)["critical"]
        return jnp.exp(_STEEPNESS * (arrays[-1] - critical).max())[None]

    return jax.vmap(one)(varied)


@dataclass(frozen=True)
class View(LoadSearch):
    mechanics: Mechanics
    fine = 5e-4

    @property
    def batch(self) -> int:
        return super().batch if self.runner.on_gpu else 1  # one load already fills a CPU's call

    def ends(self, load: float) -> tuple[float, float]:
        if block := self.mechanics.block:
            return load * block.highs.max(), load * block.lows.min()
        return super().ends(load)

    @abc.abstractmethod
    def varied(self, rows: Inputs) -> np.ndarray:
        """The hazards for rows of inputs that replace those in `x`."""

    def hazards(self, loads: ArrayLike, cycles: ArrayLike) -> np.ndarray:
        loads, cycles = np.broadcast_arrays(np.asarray(loads, float), np.asarray(cycles, float))
        found = self.varied({"load": loads.ravel(), "cycles": cycles.ravel()})
        return np.reshape(found, (*loads.shape, -1))

    def changed(self, **inputs: Any) -> Self:
        return replace(self, x={**self.x, **inputs})

    def judged(self, stresses: np.ndarray, turns: np.ndarray, sizes: ArrayLike = 0.0) -> Inputs:
        """As `scan.judged`, for any number of points."""
        arrays = stresses, *np.broadcast_arrays(turns, sizes, stresses[:, 0, 0])[:2]
        size = rows_at_once(self.mechanics)
        return self.runner.rows(judged, self.x, *arrays, size=size, mechanics=self.mechanics)


@dataclass(frozen=True)
class ScanView(View):
    """A view of a scanned part. Its hazard is 1 when the worst defect has the critical size."""

    scan: Scan

    def varied(self, rows: Inputs) -> np.ndarray:
        fixed = self.scan.arrays, self.x
        found = self.runner.rows(_nearness, fixed, rows, size=self.batch, mechanics=self.mechanics)
        return np.repeat(found / len(self.regions), len(self.regions), axis=1)


@dataclass(frozen=True)
class PopulationView(View):
    physics: Physics
    shares: list[Share]
    skin: Skin

    def varied(self, rows: Inputs) -> np.ndarray:
        fixed = [share.volumes for share in self.shares], self.x
        return np.asarray(
            self.runner.rows(_hazards, fixed, rows, size=self.batch, physics=self.physics)
        )

    @functools.cached_property
    def tables(self) -> list[np.ndarray]:
        """For each population, `Physics.densities` at every state of its levels."""
        layers = self.skin.layers
        options = {"physics": self.physics, "layers": layers}
        size = min(rows_at_once(self.mechanics, layers), 256)
        return [
            np.asarray(self.runner.rows(_table, self.x, s.levels.states, size=size, k=k, **options))
            for k, s in enumerate(self.shares)
        ]


def extreme_stresses(view: View) -> np.ndarray:
    """A few stresses that include the one with the largest range."""
    if isinstance(view, PopulationView) and view.regions[0].loading.residual:
        return np.concatenate([share.volumes.states for share in view.shares])[:, None]
    if isinstance(view, ScanView) and view.regions[0].loading.residual:
        return view.scan.stresses
    peaks = np.max([region.peaks for region in view.regions], axis=0)
    return (peaks * [1, -1])[:, None, None]
