"""A part as arrays: for each population of flaws, how its hazard adds up."""

import functools
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.core.model import Inputs
from jaxrel.models.fe_inputs import margin_of
from jaxrel.models.weakest_link.law import FlawLaw, merged
from jaxrel_kernels.compiling.selection import larger, largest, smaller
from jaxrel_kernels.mechanics import principal

_NUDGE = 1e-3


def _static() -> Any:
    return field(metadata={"static": True})


def cycle(x: Inputs, side: int) -> tuple[Array, Array]:
    """The peak factor on one side's stress (0 tensile, 1 compressive), and its ratio."""
    first = -x["load"] if side else x["load"]
    peak, trough = jnp.maximum(first, first * x["R"]), jnp.minimum(first, first * x["R"])
    return jnp.maximum(peak, 0), jnp.where(peak > 0, trough / jnp.where(peak > 0, peak, 1.0), 0.0)


def sides_of(tensors: Array, rotating: bool) -> Array:
    """(points, 2): the largest tension and compression under a unit load."""
    if rotating:
        high = principal.extremes(principal.rotating(tensors[..., :6], tensors[..., 6:12]))[0]
        return jnp.stack([high, high], axis=-1)
    high, low = principal.extremes(tensors[..., :6])
    return jnp.stack([jnp.maximum(high, 0), jnp.maximum(-low, 0)], axis=-1)


def with_residual(
    tensors: Array, factor: Any, residual: Any, rotating: bool
) -> tuple[Array, Array]:
    """The peak stress under `factor`, and the part of it that is not residual."""
    constant, applied = residual * tensors[..., -6:], factor * tensors[..., :6]
    if rotating:
        applied = principal.rotating(applied, factor * tensors[..., 6:12], constant)
    # Along the principal direction a tensor's component is the principal value's derivative.
    peak, less = (principal.extremes(constant + f * applied)[0] for f in (1, 1 - _NUDGE))
    return peak, (peak - less) / _NUDGE


def _on_plane_of_load(
    tensors: Array, factor: Any, residual: Any, rotating: bool
) -> tuple[Array, Array]:
    """As `with_residual`, but across the load's own principal plane."""
    constant, applied = residual * tensors[..., -6:], factor * tensors[..., :6]
    if rotating:
        applied = principal.rotating(applied, factor * tensors[..., 6:12])
    moving, more = (principal.extremes(applied + f * constant)[0] for f in (0, _NUDGE))
    return moving + (more - moving) / _NUDGE, moving


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Population:
    """Flaws of one kind. `own` holds its constants, and `named` says which are inputs."""

    law: FlawLaw
    defaults: dict[str, Any]
    own: dict[str, Any]
    named: tuple[tuple[str, str], ...] = _static()
    known: tuple[str, ...] = _static()
    rotating: bool = _static()
    sides: tuple[int, ...] = _static()

    def constants(self, x: Inputs) -> dict[str, Any]:
        given = {name: x[name] for name in self.known if name in x}
        return merged(self.defaults, given, self.own | {key: x[name] for key, name in self.named})

    def side_hazard(self, x: Inputs, side: int, stress: Array) -> Array:
        """The hazard at `stress` times the load."""
        factor, R = cycle(x, side)
        return self.law.hazard(self.constants(x), factor * stress, R, R, x["cycles"])

    def states(self, x: Inputs, tensors: Array) -> list[tuple[Array, Any, Any]]:
        """At each end of the cycle: the peak stress, the load's ratio and the local one."""
        has_residual = tensors.shape[-1] > (12 if self.rotating else 6)
        if not has_residual:
            sides = sides_of(tensors, self.rotating)
            return [(f * sides[..., k], R, R) for k in self.sides for f, R in [cycle(x, k)]]
        out = []
        ends = (x["load"], x["load"] * x["R"])
        for here, there in [ends] if self.rotating else [ends, ends[::-1]]:
            usable = jnp.abs(here) > 1e-6 * jnp.abs(there)
            here = jnp.where(usable, here, 1e-6 * there + 1e-30)
            R = jnp.where(there / here < -1e-5, jnp.where(usable, there / here, x["R"]), x["R"])
            arguments = tensors, here, x.get("residual", 1.0), self.rotating
            # A high residual stress across the load would hide the plane on which the load swings.
            for peak, moving in (with_residual(*arguments), _on_plane_of_load(*arguments)):
                swing = jnp.maximum(moving * (1 - there / here), 0)
                out.append((jnp.maximum(peak, 0), R, 1 - swing / jnp.maximum(peak, 1e-9)))
        return out

    def point_hazard(self, x: Inputs, tensors: Array) -> Array:
        c = self.constants(x)
        each = [self.law.hazard(c, *state, x["cycles"]) for state in self.states(x, tensors)]
        return functools.reduce(larger, each)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Spectrum:
    """For each side, stress `levels`, (classes, levels) `volumes`, and the highest stress."""

    levels: tuple[Any, Any]
    volumes: tuple[Any, Any]
    peaks: Any

    def total(self, population: Population, x: Inputs) -> Array:
        each = [
            self.volumes[k] @ population.side_hazard(x, k, self.levels[k]) for k in population.sides
        ]
        return jnp.maximum(larger(each[0], each[-1]), 0).sum()

    def states(self, population: Population, x: Inputs) -> list[tuple[Array, Any, Any]]:
        """As `Population.states`, for the highest stress of each side."""
        return [(f * self.peaks[k], R, R) for k in population.sides for f, R in [cycle(x, k)]]

    def unit_peak(self, population: Population) -> Array:
        """The largest tension or compression under a unit load."""
        return largest(jnp.asarray(self.peaks))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tensors:
    """Points with full tensors: for the load, for a second rotating case, and for any residual
    stress.
    """

    tensors: Any
    weights: Any

    def total(self, population: Population, x: Inputs) -> Array:
        return self.weights @ population.point_hazard(x, self.tensors)

    def states(self, population: Population, x: Inputs) -> list[tuple[Array, Any, Any]]:
        return population.states(x, self.tensors)

    def unit_peak(self, population: Population) -> Array:
        return largest(sides_of(self.tensors, population.rotating).ravel())


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Part:
    populations: list[Population]
    sums: list[Spectrum | Tensors]

    def hazards(self, x: Inputs) -> Array:
        """`-ln(1 - pf)` of each population."""
        return jnp.stack([s.total(p, x) for p, s in zip(self.populations, self.sums, strict=True)])

    def rupture(self, x: Inputs) -> Array | None:
        """The margin against the static strengths that are known.

        Metal that yields in every cycle fails in a few of them, whatever its flaws.
        """
        margins = []
        for population, stresses in zip(self.populations, self.sums, strict=True):
            c = population.constants(x)
            if "Rm" in c:
                peaks = (largest(peak) for peak, *_ in stresses.states(population, x))
                margins += [margin_of(c["Rm"], peak) for peak in peaks]
            if "yield_strength" in c:
                amplitude = abs(x["load"]) * (1 - x["R"]) / 2 * stresses.unit_peak(population)
                margins.append(margin_of(c["yield_strength"], amplitude))
        return functools.reduce(smaller, margins) if margins else None
