"""The hazard of each population, as a sum over arrays that stand for all its points."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.core.model import Inputs
from jaxrel.part.hazard.cycles import Cycling, StressCycles
from jaxrel_kernels.compiling.selection import larger, largest, smaller
from jaxrel_kernels.mechanics.margins import margin_of


class HazardLaw(Protocol):
    """The physics of one population. It is a pytree."""

    def constants(self, x: Inputs) -> Mapping[str, Any]:
        """If they include `Rm` or `yield_strength`, the part also fails at those."""

    def density(self, x: Inputs, stress: StressCycles) -> Array:
        """The hazard of a unit of volume, or of area on a surface."""

    def limits(self, x: Inputs, stress: StressCycles) -> dict[str, Array]:
        """Further values to map, of which the least counts."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Spectrum:
    """For each side, stress `levels`, (classes, levels) `volumes`, and the highest stress."""

    levels: tuple[Any, Any]
    volumes: tuple[Any, Any]
    peaks: Any

    def total(self, law: HazardLaw, cycling: Cycling, x: Inputs) -> Array:
        each = [
            self.volumes[k] @ law.density(x, cycling.on_side(x, k, self.levels[k]))
            for k in cycling.sides
        ]
        return jnp.maximum(larger(each[0], each[-1]), 0).sum()

    def highest(self, cycling: Cycling, x: Inputs) -> list[Array]:
        return [cycling.on_side(x, k, self.peaks[k]).highest[0] for k in cycling.sides]

    def amplitude(self, cycling: Cycling, x: Inputs) -> Array:
        return cycling.amplitude(x) * largest(jnp.asarray(self.peaks))


def point_hazards(law: HazardLaw, cycling: Cycling, x: Inputs, tensors: Array) -> Array:
    return functools.reduce(larger, cycling.each(x, tensors, functools.partial(law.density, x)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tensors:
    """Points with their full tensors."""

    tensors: Any
    weights: Any

    def total(self, law: HazardLaw, cycling: Cycling, x: Inputs) -> Array:
        return self.weights @ point_hazards(law, cycling, x, self.tensors)

    def highest(self, cycling: Cycling, x: Inputs) -> list[Array]:
        return [*map(largest, cycling.each(x, self.tensors, lambda stress: stress.highest))]

    def amplitude(self, cycling: Cycling, x: Inputs) -> Array:
        return cycling.stress_amplitude(x, self.tensors)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sums:
    """A law and its points for each population."""

    laws: Sequence[HazardLaw]
    points: Sequence[Spectrum | Tensors]
    cycling: Cycling

    def hazards(self, x: Inputs) -> Array:
        """`-ln(1 - pf)` of each population."""
        pairs = zip(self.laws, self.points, strict=True)
        return jnp.stack([points.total(law, self.cycling, x) for law, points in pairs])

    def rupture(self, x: Inputs) -> Array | None:
        """The margin against the static strengths that are known.

        Metal that yields in every cycle fails in a few of them, whatever its flaws.
        """
        margins, cycling = [], self.cycling
        for law, points in zip(self.laws, self.points, strict=True):
            c = law.constants(x)
            if "Rm" in c:
                margins += [margin_of(c["Rm"], peak) for peak in points.highest(cycling, x)]
            if "yield_strength" in c:
                margins.append(margin_of(c["yield_strength"], points.amplitude(cycling, x)))
        return functools.reduce(smaller, margins) if margins else None
