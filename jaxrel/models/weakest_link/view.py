"""Evaluating a part at its mean inputs: other loads, other lives, and each region's share."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.model import Inputs
from jaxrel.models.weakest_link.load_search import Evaluated, LoadSearch
from jaxrel.models.weakest_link.loading import CHUNK
from jaxrel.models.weakest_link.part import Part, Population
from jaxrel_kernels.mechanics import spectrum

_TABLE = 32 * spectrum.PANELS + 1


def _evaluated(fixed: tuple[Part, Inputs], rows: Inputs) -> tuple[Array, Array]:
    part, x = fixed

    def one(row: Inputs) -> tuple[Array, Array]:
        margin = part.rupture({**x, **row})
        return part.hazards({**x, **row}), jnp.asarray(jnp.inf if margin is None else margin)

    return jax.vmap(one)(rows)


def _log_table(population: Population, x: Inputs, peaks: Array) -> Array:
    levels = peaks[:, None] * spectrum.levels(_TABLE)
    rows = [
        population.side_hazard(x, k, levels[k]) if k in population.sides else 0 * levels[k]
        for k in (0, 1)
    ]
    return jnp.log(jnp.maximum(jnp.stack(rows), 1e-305))


def _local(fixed: tuple[Population, Inputs], tensors: Array) -> dict[str, Array]:
    population, x = fixed
    states, c = population.states(x, tensors), population.constants(x)
    out = {
        "risk_density": population.point_hazard(x, tensors),
        "peak_stress": functools.reduce(jnp.maximum, [state[0] for state in states]),
    }
    if not population.law.weibull:
        roots = [population.law.root(c, *state, x["cycles"]) for state in states]
        out["tolerable_flaw"] = c["aM"] * functools.reduce(jnp.minimum, roots) ** 2
    return out


@dataclass(frozen=True)
class View(LoadSearch):
    part: Part

    def varied(self, rows: Inputs) -> Evaluated:
        fixed = self.part, self.x
        found = self.runner.rows(_evaluated, fixed, rows, size=self.batch, fast_math=True)
        return Evaluated(*map(np.asarray, found))

    def local(self, k: int, tensors: np.ndarray) -> dict[str, np.ndarray]:
        """The local results of population k for each tensor."""
        fixed = self.part.populations[k], self.x
        found = self.runner.rows(_local, fixed, tensors, size=CHUNK // 16)
        return {name: np.asarray(values) for name, values in found.items()}

    def point_hazards(self, k: int, check: bool = False) -> Iterator[np.ndarray]:
        """Yield the hazard of each point of population k, in pieces.

        `check` uses a lower-order rule.
        """
        region, loading = self.regions[k], self.regions[k].loading
        if loading.residual:
            for tensors, weights, _ in region.points(loading.channels, np, check):
                yield weights * self.local(k, tensors)["risk_density"]
            return
        stresses, weights = region.stresses, region.weights
        if check:
            stresses, weights, _ = region.measured(check=True)
        if not len(weights):
            return
        logs = self.runner.call(_log_table, self.part.populations[k], self.x, region.peaks)
        pieces = self.runner.pieces(spectrum.looked_up, (region.peaks, logs), stresses, size=CHUNK)
        for start, densities in zip(range(0, len(weights), CHUNK), pieces, strict=True):
            own = weights[start : start + CHUNK]
            yield own * np.asarray(densities)[: len(own)]
