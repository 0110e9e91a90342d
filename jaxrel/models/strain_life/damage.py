"""The life of each point, from its stress tensors."""

import functools
import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.core.model import Inputs
from jaxrel.models.strain_life.loops import Loops
from jaxrel.models.strain_life.paths import path_of
from jaxrel_kernels.compiling.selection import larger, largest, smaller
from jaxrel_kernels.mechanics import local_strain, planes
from jaxrel_kernels.mechanics.principal import extremes, safe_sqrt

NO_STRESS = 1e-6  # MPa, up to which life is infinite
_TIE = 1e-3  # planes within this fraction of the largest shear count as tied


class Lives(NamedTuple):
    """For each point: the logarithm of its cycles, its local von Mises stresses, and its plane."""

    log_life: Array
    peak: Array
    amplitude: Array
    normal: Array


class _LocalCycles(NamedTuple):
    """The local cycles, as factors on each point's tensor. `shares` are fractions of all cycles."""

    swings: Array
    means: Array
    shares: Array | float
    peak: Array


def von_mises(t: Array) -> Array:
    """Components run along the first axis."""
    normal = (t[0] - t[1]) ** 2 + (t[1] - t[2]) ** 2 + (t[2] - t[0]) ** 2
    return safe_sqrt(normal / 2 + 3 * (t[3] ** 2 + t[4] ** 2 + t[5] ** 2))


def miners_sum(logs: Array, shares: Array | float) -> Array:
    """The log life under a mix of cycles, from the log life under each (cycles, points)."""
    shortest = lax.stop_gradient(logs.min(axis=0))  # scales the sum, so that nothing underflows
    return shortest - jnp.log((shares * jnp.exp(shortest - logs)).sum(axis=0))


def _half_and_top(x: Inputs) -> tuple[Array, Array]:
    """The load's amplitude, and whichever end of its cycle is further from 0."""
    half, centre = jnp.abs(x["load"] * (1 - x["R"])) / 2, x["load"] * (1 + x["R"]) / 2
    return half, centre + jnp.where(centre < 0, -half, half)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Damage:
    """The damage calculation.

    `loops` are the hysteresis loops of a load history, if there is one. Any residual stress is
    the last of each point's tensors.
    """

    loops: Loops | None
    neuber: bool = field(metadata={"static": True})
    max_shear: bool = field(metadata={"static": True})
    has_residual: bool = field(default=False, metadata={"static": True})

    @property
    def radius_factor(self) -> float:
        """The shear plus normal strain on the critical plane, per radius of Mohr's circle."""
        return 2 if self.max_shear else math.sqrt(5)

    def relief(self, stress: Array, x: Inputs) -> Array:
        """The local stress divided by the stress in the file."""
        return local_strain.neuber(stress, x) if self.neuber else jnp.ones_like(stress)

    def loaded(self, x: Inputs, tensors: Array) -> Array:
        """The steps of the cycle, from `tensors` (points, steps, 6) under a unit load."""
        if not self.has_residual:
            return x["load"] * tensors
        steps = tensors[:, :-1]
        if steps.shape[1] == 1:
            steps = jnp.concatenate([steps, x["R"] * steps], axis=1)
        return x["load"] * steps + x.get("residual", 1.0) * tensors[:, -1:]

    def lives(self, x: Inputs, tensors: Array) -> Lives:
        """`tensors` is (points, steps, 6), under a unit load."""
        if self.has_residual:
            plain = replace(self, has_residual=False)
            return plain.lives({**x, "load": 1.0}, self.loaded(x, tensors))
        t = jnp.transpose(tensors, (1, 2, 0))
        if len(t) == 1:
            return self._proportional(x, t[0])
        if len(t) == 2:
            return self._sequence(x, x["load"] * t)
        # A path takes the shorter of its own life and that of the ellipse round it.
        path, count = path_of(jnp.moveaxis(t, 0, 1)), t.shape[2]
        both = jnp.concatenate([t, path.ends[np.arange(len(t)) % 2]], axis=2)
        each = self._sequence(x, x["load"] * both)
        own = Lives(*(values[:count] for values in each))
        shorter = smaller(own.log_life, each.log_life[count:])
        return own._replace(log_life=shorter - jnp.log(path.turns))

    def swings(self, x: Inputs, size: Array, ranges: Array) -> Array:
        """Local amplitudes (cycles, points), as factors on tensors of von Mises stress `size`."""
        half = jnp.reshape(jnp.abs(x["load"] * ranges) / 2, (-1, 1))
        return half * self.relief(half * size, x)

    def mean_terms(self, x: Inputs) -> tuple[Array, Array]:
        """Weights and loads for which the local means are `weights @ relief(loads * size)`."""
        if self.loops is not None:
            return x["load"] * self.loops.mix, jnp.abs(x["load"]) * self.loops.branches
        half, top = _half_and_top(x)
        weights = jnp.stack([top, jnp.where(top < 0, half, -half)])
        return weights[None], jnp.abs(weights)

    def _local_cycles(self, x: Inputs, size: Array) -> _LocalCycles:
        if self.loops is not None:
            branches = jnp.abs(x["load"]) * self.loops.branches[:, None]
            reliefs = self.relief(branches * size, x)
            means = x["load"] * jnp.matmul(self.loops.mix, reliefs, precision="highest")
            swings, shares = self.swings(x, size, self.loops.ranges), self.loops.shares[:, None]
            return _LocalCycles(swings, means, shares, branches[-1] * reliefs[-1])
        _, top = _half_and_top(x)
        swing, peak = self.swings(x, size, 1 - x["R"]), top * self.relief(jnp.abs(top) * size, x)
        return _LocalCycles(swing, peak - jnp.where(top < 0, -swing, swing), 1.0, jnp.abs(peak))

    def each_cycle(self, x: Inputs, t: Array, swings: Array, means: Array) -> tuple[Array, Array]:
        """The log life of each cycle of the tensors t, and its normal strain for a unit swing.

        Mohr's circle gives both planes in closed form.
        """
        high, low = extremes(t.T)
        a, b = local_strain.compliances(swings * von_mises(t), x)
        middle = a * (high + low) / 2 - b * (t[0] + t[1] + t[2])
        radius = a * (high - low) / 2 * self.radius_factor
        demand = swings * (radius + jnp.abs(middle))
        return local_strain.log_life(demand, means * (high + low), x), middle

    def _proportional(self, x: Inputs, t: Array) -> Lives:
        """The lives under proportional loading: one tensor times a varying factor."""
        size = von_mises(t)
        swings, means, shares, peak = self._local_cycles(x, size)
        logs, middle = self.each_cycle(x, t, swings, means)
        life = miners_sum(logs, shares)
        most, least = planes.axes(lax.stop_gradient(t))
        tilt = 0 if self.max_shear else jnp.sign(middle.sum(axis=0) + 1e-30) * math.atan(0.5) / 2
        normal = most * jnp.cos(math.pi / 4 - tilt) + least * jnp.sin(math.pi / 4 - tilt)
        return Lives(life, peak * size, swings.max(axis=0) * size, normal.T)

    def _sequence(self, x: Inputs, t: Array) -> Lives:
        """The lives for one cycle of steps (steps, 6, points), centred on their longest chord."""
        i, j = np.triu_indices(len(t), 1)
        by_step = jnp.moveaxis(t, 0, 1)
        centre = (
            planes.take(by_step[:, i] + by_step[:, j], von_mises(by_step[:, i] - by_step[:, j])) / 2
        )
        size = largest(von_mises(by_step - centre[:, None]))
        top = planes.take(by_step, von_mises(by_step))
        relief, top_relief = planes.stored(self.relief(jnp.stack([size, von_mises(top)]), x))
        moving = relief * (t - centre)
        stresses = moving + top_relief * top - relief * (top - centre)
        a, b = map(planes.stored, local_strain.compliances(relief * size, x))
        strains = (
            a * moving - b * moving[:, :3].sum(axis=1, keepdims=True) * (np.arange(6) < 3)[:, None]
        )

        def loading(n: Array, strains: Array, stresses: Array) -> tuple[Array, Array, Array]:
            normal = [planes.component(s, n, n) for s in stresses]
            mean = functools.reduce(larger, normal) + functools.reduce(smaller, normal)
            return *planes.amplitudes(strains, n), mean

        # The plane is at a maximum, so its own derivative does not contribute.
        held, c = lax.stop_gradient(((strains, stresses), dict(x)))
        options = planes.shear_candidates(held[0])
        shear, normal, mean = loading(options, *held)
        demand = jnp.where(shear >= (1 - _TIE) * shear.max(axis=0), shear + normal, -1)
        rough = local_strain.log_life(demand.max(axis=0), planes.take(mean, demand), c)
        demand, mean = local_strain.with_mean(demand, mean, c)
        n = planes.take(options, demand / local_strain.capacity(rough, mean, c))
        shear, normal, mean = loading(n, strains, stresses)
        if not self.max_shear:
            other = planes.most_damaging(held[0])
            better = jnp.add(*planes.amplitudes(strains, other))
            n = jnp.where(better > shear + normal, other, n)
            shear = larger(shear, better - normal)
        life = local_strain.log_life(shear + normal, mean, x)
        return Lives(life, top_relief * von_mises(top), relief * size, n.T)
