"""Evaluating a part with defects at one set of inputs, for the findings and plots."""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxrel.core.model import Inputs
from jaxrel.models.defects.mechanics import Cycle, Mechanics
from jaxrel.models.defects.scan import Scan, judged
from jaxrel.models.defects.sound_metal import sound_metal
from jaxrel.models.defects.volumes import Physics, Share, Volumes, hazards
from jaxrel.part.assessment import Evaluated
from jaxrel.part.event_loading import Reference
from jaxrel.part.skin import Skin
from jaxrel.part.volume import VolumeAssessment
from jaxrel_kernels.compiling.selection import smaller

_WORK = 2**22  # values in one piece of a kernel
_STEEPNESS = 10  # for a scan, the risk is taken as (size / critical size) to this power
_NO_HAZARD = 1e-100  # scales that risk, as it is no probability


def rows_at_once(mechanics: Mechanics, width: int = 0) -> int:
    """The rows for one kernel call. `width` is about the number of defect counts in a row."""
    levels = mechanics.levels
    inspected = 16 * len(mechanics.inspections) if width else 0
    each = (8 if mechanics.strength.law.power else 128) * levels + 32 * width * (1 + inspected)
    return int(np.clip(2 ** int(np.log2(_WORK / each)), 4, 4096))


def _cycles(x: Inputs, stresses: Array, *, mechanics: Mechanics) -> Cycle:
    return jax.vmap(lambda stress: mechanics.cycle(x, stress))(stresses)


def _sound_margin(mechanics: Mechanics, x: Inputs, extremes: Array) -> Array:
    sound = sound_metal(mechanics, x, extremes)
    return sound.margin if sound else jnp.asarray(jnp.inf)


def _of_populations(
    fixed: tuple[list[Volumes], Array, Inputs], rows: Inputs, *, physics: Physics
) -> tuple[Array, Array]:
    volumes, extremes, x = fixed

    def one(row: Inputs) -> tuple[Array, Array]:
        inputs = {**x, **row}
        return hazards(physics, volumes, inputs), _sound_margin(physics.mechanics, inputs, extremes)

    return jax.vmap(one)(rows)


def _table(x: Inputs, states: Array, *, physics: Physics, k: int, layers: int) -> Array:
    return jax.vmap(lambda stress: physics.densities(k, layers, x, stress))(states)


def _of_scan(
    fixed: tuple[tuple[Array, ...], Array, Inputs], rows: Inputs, *, mechanics: Mechanics
) -> tuple[Array, Array]:
    arrays, extremes, x = fixed

    def one(row: Inputs) -> tuple[Array, Array]:
        inputs = {**x, **row}
        margin = (judged(inputs, *arrays, mechanics=mechanics)["critical"] - arrays[-1]).min()
        margins = margin, _sound_margin(mechanics, inputs, extremes)
        return jnp.exp(-_STEEPNESS * margin)[None] * _NO_HAZARD, smaller(*margins)

    return jax.vmap(one)(rows)


@dataclass(frozen=True)
class DefectAssessment(VolumeAssessment):
    """`extremes` are the stresses that can be the worst. The inputs in `random` may be varied."""

    mechanics: Mechanics
    extremes: np.ndarray
    random: tuple[str, ...]
    beyond = "fatigue or rupture of sound metal"
    fine = 5e-4

    @property
    def batch(self) -> int:
        return super().batch if self.runner.on_gpu else 1  # one load already fills a CPU's call

    @property
    def peak_stress(self) -> float:
        if not self.loading.motion.has_mean:
            return super().peak_stress
        return float(self.cycles.peak.max().round(5))

    @property
    def cycles(self) -> Cycle:
        """Those of the `extremes`."""
        return self.runner.call(_cycles, self.x, self.extremes, mechanics=self.mechanics)

    @property
    def affordable(self) -> int:
        return 128 if self.mechanics.block or self.mechanics.detection else 256

    def _whole(self, rows: Inputs) -> Inputs:
        """The rows with every input that any search varies, so that one kernel serves them all."""
        count = len(next(iter(rows.values())))
        return {name: np.full(count, self.x[name]) for name in self.random} | dict(rows)

    def judged(self, stresses: np.ndarray, turns: np.ndarray, sizes: ArrayLike = 0.0) -> Inputs:
        """As `scan.judged`, for any number of points."""
        arrays = stresses, *np.broadcast_arrays(turns, sizes, stresses[:, 0, 0])[:2]
        size = rows_at_once(self.mechanics)
        return self.runner.rows(judged, self.x, *arrays, size=size, mechanics=self.mechanics)


@dataclass(frozen=True)
class ScanAssessment(DefectAssessment):
    """A view of a scanned part. Its hazard only tells the mesh check how steep the risk is."""

    scan: Scan
    beyond = "a scanned defect, or sound metal"
    fine = 2e-5

    def varied(self, rows: Inputs) -> Evaluated:
        fixed, options = (self.scan.arrays, self.extremes, self.x), {"mechanics": self.mechanics}
        hazard, margin = self.runner.rows(
            _of_scan, fixed, self._whole(rows), size=self.batch, **options
        )
        return Evaluated(np.repeat(hazard, len(self.regions), axis=1), np.asarray(margin))


@dataclass(frozen=True)
class PopulationAssessment(DefectAssessment):
    physics: Physics
    shares: list[Share]
    skin: Skin

    def varied(self, rows: Inputs) -> Evaluated:
        fixed, rows = (
            ([share.volumes for share in self.shares], self.extremes, self.x),
            self._whole(rows),
        )
        both = self.runner.rows(_of_populations, fixed, rows, size=self.batch, physics=self.physics)
        return Evaluated(*map(np.asarray, both))

    def _densities(self, k: int, states: np.ndarray) -> np.ndarray:
        layers = self.skin.layers
        options = {"physics": self.physics, "layers": layers, "k": k}
        size = min(rows_at_once(self.mechanics, layers), 256)
        return np.asarray(self.runner.rows(_table, self.x, states, size=size, **options))

    @functools.cached_property
    def tables(self) -> list[np.ndarray]:
        """For each population, `Physics.densities` at every state of its levels."""
        return [self._densities(k, share.levels.states) for k, share in enumerate(self.shares)]

    def at_surface(self, k: int) -> np.ndarray:
        """The hazard of each point of region k, if it lay at the surface."""
        share, table = self.shares[k], self.tables[k]
        each = share.levels.looked_up(table + table[:, -1:], share.stresses, np.array(0))
        return share.region.weights * each

    def gain_on_planes(self, k: int, tensors: np.ndarray, weights: np.ndarray) -> np.ndarray:
        assert self.mechanics.reference is not None
        every = self.runner.call(Reference.summary, self.mechanics.reference, weights)
        stresses = np.concatenate([self.shares[k].planes.of(tensors), every], axis=1)
        table = self._densities(k, stresses.reshape(-1, stresses.shape[-1]))
        each = (table[:, 0] + table[:, -1]).reshape(len(tensors), -1).clip(1e-300)
        return each.max(axis=1) / each[:, 0]
