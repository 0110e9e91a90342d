"""The threshold and the defect-free fatigue limit, at any stress ratio."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrel.core.checks import require
from jaxrel.core.errors import at
from jaxrel.core.model import Inputs
from jaxrel.materials.fkm import Alloy, alloy_of
from jaxrel.materials.growth_laws import GrowthLaw
from jaxrel.tables.keyed import Curve, Tables
from jaxrel.tables.roles import RATIO, STRESS_WORDS, Kind, Role
from jaxrel_kernels.mechanics.haigh import reversed_amplitude

_LIMIT = Role(
    "fatigue_range", Kind.STRESS, "range", f"{STRESS_WORDS} fatigue limit endurance strength"
)
_NO_LIMIT = 1e12  # MPa, in place of infinity, whose derivatives are NaN
_FLAT_FROM = 0.5  # above this R, the FKM guideline keeps the amplitude constant


def haigh(sensitivity: Any, R: Any) -> Array:
    """The FKM guideline's fatigue limit at R, divided by the limit at R = -1."""
    held = jnp.clip(R, -1, _FLAT_FROM)
    return 1 / reversed_amplitude(1.0, (1 + held) / (1 - held), sensitivity)


@dataclass(frozen=True)
class Strength:
    """Thresholds and limits, as ranges in MPa sqrt(m) and MPa. `limits` is the limit against R."""

    law: GrowthLaw
    alloy: Alloy | None
    limits: Curve | None

    def sensitivity(self, x: Inputs) -> Any:
        """The mean stress sensitivity, or None if it is not known."""
        if "mean_sensitivity" in x or not self.alloy:
            return x.get("mean_sensitivity")
        return self.alloy.sensitivity(x["Rm"])

    def _moved(self, x: Inputs, R: Array, known: Any) -> Any:
        """The factor that converts a limit from a `known` ratio to another R."""
        sensitivity = self.sensitivity(x)
        return 1.0 if sensitivity is None else haigh(sensitivity, R) / haigh(sensitivity, known)

    def threshold(self, x: Inputs, R: Array) -> Array | None:
        """The threshold of a long crack."""
        if self.law.has_no_threshold(x):
            return None
        return jnp.maximum(self.law.threshold_at(x, R), 0) * jnp.ones_like(R)

    def has_limit(self, x: Inputs) -> bool:
        return bool("fatigue_range" in x or self.alloy or self.limits)

    def limit(self, x: Inputs, R: Array, is_surface: bool) -> Array | None:
        """The fatigue limit of defect-free metal."""
        if self.limits:
            limit = jnp.interp(R, self.limits.x, self.limits.y)
            limit *= self._moved(x, R, jnp.minimum(R, self.limits.x[-1]))
        elif "fatigue_range" in x:
            limit = (
                jnp.minimum(x["fatigue_range"], _NO_LIMIT)
                * self._moved(x, R, x["R"])
                * jnp.ones_like(R)
            )
        elif self.alloy:
            limit = 2 * self.alloy.fW * x["Rm"] * haigh(self.sensitivity(x), R)
        else:
            return None
        return jnp.maximum(limit * (self.roughness(x) if is_surface else 1.0), 1e-9)

    def roughness(self, x: Inputs) -> Any:
        """The factor on the fatigue limit at a surface."""
        return self.alloy.roughness(x["Rm"], x["Rz"]) if self.alloy and "Rz" in x else 1.0


def strength_of(
    law: GrowthLaw, material: str | None, limits: Mapping[str, Any] | None, tables: Tables
) -> Strength:
    curve = None
    if limits is not None:
        with at("fatigue_limit"):
            curve = tables.curve(limits, RATIO, _LIMIT, is_signed=True)
            require(curve.x[-1] < 1, "R must be under 1.")
    return Strength(law, alloy_of(material), curve)
