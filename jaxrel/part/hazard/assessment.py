"""Evaluating a hazard law at the mean inputs: other loads, other lives, and each point's share."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.model import Inputs
from jaxrel.part.assessment import Evaluated
from jaxrel.part.event_loading import CRITERIA
from jaxrel.part.hazard.cycles import Cycling, StressCycles
from jaxrel.part.hazard.region import MANY, ReducedQuadrature
from jaxrel.part.hazard.sums import HazardLaw, Sums
from jaxrel.part.loading import CHUNK
from jaxrel.part.volume import VolumeAssessment
from jaxrel_kernels.mechanics import spectrum

_TABLE = 32 * spectrum.PANELS + 1
Fixed = tuple[HazardLaw, Cycling, Inputs]


def _evaluated(fixed: tuple[Sums, Inputs], rows: Inputs) -> tuple[Array, Array]:
    sums, x = fixed

    def one(row: Inputs) -> tuple[Array, Array]:
        margin = sums.rupture({**x, **row})
        return sums.hazards({**x, **row}), jnp.asarray(jnp.inf if margin is None else margin)

    return jax.vmap(one)(rows)


def _log_table(fixed: Fixed, peaks: Array) -> Array:
    (law, cycling, x), levels = fixed, peaks[:, None] * spectrum.levels(_TABLE)
    rows = [
        law.density(x, cycling.on_side(x, k, levels[k])) if k in cycling.sides else 0 * levels[k]
        for k in (0, 1)
    ]
    return jnp.log(jnp.maximum(jnp.stack(rows), 1e-305))


def _local(fixed: Fixed, tensors: Array) -> tuple[dict[str, Array], dict[str, Array]]:
    law, cycling, x = fixed

    def on_plane(stress: StressCycles) -> tuple[dict[str, Array], dict[str, Array]]:
        highest = {"risk_density": law.density(x, stress), "peak_stress": stress.highest}
        return highest, law.limits(x, stress)

    def worst(choice: Any, planes: Sequence[dict[str, Array]]) -> dict[str, Array]:
        return jax.tree.map(lambda *each: functools.reduce(choice, each), *planes)

    highest, limits = zip(*cycling.each(x, tensors, on_plane), strict=True)
    return worst(jnp.maximum, highest), worst(jnp.minimum, limits)


@dataclass(frozen=True, kw_only=True)
class HazardAssessment(VolumeAssessment):
    regions: Sequence[ReducedQuadrature]
    sums: Sums

    @property
    def batch(self) -> int:
        return 4 if self.loading.duty.events and not self.runner.on_gpu else super().batch

    @property
    def affordable(self) -> int:
        if self.loading.duty.events:
            return 128
        return 256 if self.loading.motion.has_mean else super().affordable

    def varied(self, rows: Inputs) -> Evaluated:
        fixed = self.sums, self.x
        hazards = self.runner.rows(_evaluated, fixed, rows, size=self.batch, fast_math=True)
        return Evaluated(*map(np.asarray, hazards))

    def _fixed(self, k: int) -> Fixed:
        return self.sums.laws[k], self.sums.cycling, self.x

    def local(self, k: int, tensors: np.ndarray) -> tuple[Inputs, Inputs]:
        """For each tensor in population k: values whose highest counts, and the law's limits."""
        return self._on(k, self.loading.for_cycles(tensors))

    def _on(self, k: int, cycles: np.ndarray) -> tuple[Inputs, Inputs]:
        size = CHUNK // (256 if self.loading.duty.events else 16)
        return self.runner.rows(_local, self._fixed(k), cycles, size=size)

    def gain_on_planes(self, k: int, tensors: np.ndarray, weights: np.ndarray) -> np.ndarray:
        each = self._on(k, weights.reshape(-1, len(CRITERIA), weights.shape[-1]))[0]["risk_density"]
        return each.reshape(len(tensors), -1).max(1) / self.local(k, tensors)[0]["risk_density"]

    @property
    def peak_stress(self) -> float:
        if not self.loading.tensors.any():
            return 0.0
        if self.loading.duty.events:
            tops = (region.whole()[0][region.stresses.argmax(axis=0)] for region in self.regions)
            return float(max(self.local(*top)[0]["peak_stress"].max() for top in enumerate(tops)))
        if self.loading.motion.has_mean:
            pieces = (
                (k, t) for k, region in enumerate(self.regions) for t, _, _ in region.points()
            )
            return float(max(self.local(*piece)[0]["peak_stress"].max() for piece in pieces))
        return super().peak_stress

    def point_hazards(self, k: int, check: bool = False) -> Iterator[np.ndarray]:
        """Yield the hazard of each point of population k, in pieces.

        `check` uses a lower-order rule.
        """
        region = self.regions[k]
        if self.loading.duty.events:
            (tensors, weights), (picked, factors) = region.whole(), region.selection(MANY)
            hazards = weights[picked] * factors * self.local(k, tensors[picked])[0]["risk_density"]
            yield np.bincount(picked, hazards, len(weights))
            return
        if self.loading.motion.has_mean:
            for tensors, weights, _ in region.points(check=check):
                yield weights * self.local(k, tensors)[0]["risk_density"]
            return
        stresses, weights = region.stresses, region.weights
        if check:
            stresses, weights, _ = region.measured(check=True)
        if not len(weights):
            return
        logs = self.runner.call(_log_table, self._fixed(k), region.peaks)
        pieces = self.runner.pieces(spectrum.looked_up, (region.peaks, logs), stresses, size=CHUNK)
        for start, densities in zip(range(0, len(weights), CHUNK), pieces, strict=True):
            piece = weights[start : start + CHUNK]
            yield piece * np.asarray(densities)[: len(piece)]
