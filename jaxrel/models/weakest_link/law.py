"""The material: its constants, and the hazard of a unit of volume or area under one stress."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.checks import require
from jaxrel.core.errors import InputError, choose
from jaxrel.core.model import Inputs
from jaxrel.core.summary import number
from jaxrel.part.hazard.cycles import StressCycles
from jaxrel_kernels.compiling.selection import larger, largest
from jaxrel_kernels.mechanics import flaws

MATERIALS = {
    "sg-iron": {
        "alpha": 2.3,
        "beta": 18.0,
        "aM": 0.4,
        "V0": 340.0,
        "C_over_aM": 5.9e-5,
        "Kth_over_Kc": 0.33,
        "m": 0.59,
        "n": 2.0,
        "Sth": 105.0,
        "Y": 2.0,
        "Rm": 490.0,
        "yield_strength": 360.0,
    }
}
CONSTANTS = {
    "threshold-paris": [*MATERIALS["sg-iron"], "C", "Kth", "Kc"],
    "weibull": ["modulus", "scale", "threshold", "V0", "Rm"],
}
# A preset's Sth is for the R of its tests, and is converted to other R. A user's Sth is not.
R_OF_STH, _PRESET_R = "R of Sth", 0.1
STRENGTHS = "Rm", "yield_strength"  # against the peak stress, and against the amplitude
_RIVALS = (("C", "C_over_aM"), ("Kth", "Sth"), ("Kc", "Kth_over_Kc"))
Constants = Mapping[str, Any]


def preset(material: str) -> dict[str, float]:
    return MATERIALS[choose("material", material, MATERIALS)] | {R_OF_STH: _PRESET_R}


def merged(*layers: Constants) -> dict[str, Any]:
    """Merge layers of constants. A later layer also overrides another form of the same constant."""
    out: dict[str, Any] = {}
    for layer in layers:
        for pair in _RIVALS:
            if set(pair) <= set(layer):
                raise InputError(f"give {pair[0]} or {pair[1]}, not both.")
            out = {k: v for k, v in out.items() if k not in pair or not set(pair) & set(layer)}
        if {"Sth", "Kth"} & layer.keys():
            out.pop(R_OF_STH, None)
        out |= layer
    return out


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FlawLaw:
    """The failure law.

    `sizes` is a distribution of flaw sizes that replaces the beta distribution.
    """

    sizes: Any
    weibull: bool = field(metadata={"static": True})

    def require_all(self, c: Constants) -> None:
        needs = ["modulus", "scale", "V0"]
        if not self.weibull:
            needs = ["aM", "V0", "m", "n"]
            if self.sizes is None:
                needs += ["alpha", "beta"]
            needs += [short for direct, short in _RIVALS if direct not in c]
            if "Kth" in c:
                needs.append("Y")
            if "Kc" in c:
                needs.append("Kth")
        if missing := [name for name in needs if name not in c]:
            remedy = "" if self.weibull else ', or set material = "sg-iron"'
            raise InputError(f"the model needs {', '.join(missing)}. Give a number{remedy}.")

    def check(self, c: Constants, R: Any) -> None:
        for name in c.keys() - {"alpha", "beta", "m", "threshold"}:
            is_allowed = (c[name] > 0) & ((c[name] < np.inf) | (name in STRENGTHS))
            require(is_allowed, f"{name} must be above 0, not {c[name]}.")
        for name in c.keys() & {"alpha", "beta"}:
            require(
                (c[name] > -1) & (c[name] <= flaws.MAX_EXPONENT),
                f"{name} must be above -1 and at most {flaws.MAX_EXPONENT}, not {c[name]}.",
            )
        if self.weibull:
            require(c.get("threshold", 0) >= 0, "threshold must be 0 or more.")
            return
        toughness, m = self.toughness(c), c["m"]
        require((m >= 0) & (m < 1) & (toughness < 1), "m and Kth/Kc must lie between 0 and 1.")
        highest = (1 - toughness) / (1 - m * toughness)
        require(
            highest > R,
            f"R is {number(R)}, but this law needs it under {number(highest, 3)} (g > Kth/Kc).",
        )

    @staticmethod
    def toughness(c: Constants) -> Any:
        return c["Kth"] / c["Kc"] if "Kc" in c else c["Kth_over_Kc"]

    def threshold(self, c: Constants, R: Any) -> Any:
        """The stress below which even a flaw of size aM does not grow."""
        if self.weibull:
            return c.get("threshold", 0.0)
        if R_OF_STH in c:
            return c["Sth"] * flaws.closure(c[R_OF_STH], c["m"]) / flaws.closure(R, c["m"])
        return (
            c["Sth"]
            if "Sth" in c
            else c["Kth"] / (c["Y"] * flaws.closure(R, c["m"]) * c["aM"] ** 0.5)
        )

    def root(self, c: Constants, stress: StressCycles, R: Any, cycles: Any) -> Array:
        """`sqrt(a / aM)` of the critical flaw. `R` is the ratio for which `Sth` holds."""
        g = jnp.maximum(flaws.closure(stress.R, c["m"]), 1e-6)
        first = larger(largest(g * stress.levels), 1e-9)
        ratio = stress.highest / self.threshold(c, R) * (first / flaws.closure(R, c["m"]))
        ratio, rate = jnp.maximum(ratio, 1e-9), c["C"] / c["aM"] if "C" in c else c["C_over_aM"]
        growth = {"rate": rate, "toughness": self.toughness(c), "n": c["n"]}
        if len(g) == 1:
            return flaws.critical_root(ratio, cycles * stress.shares[0], g=g[0], **growth)
        levels = g * stress.levels / first
        return flaws.critical_root_of_levels(ratio, cycles, levels, stress.shares, g=g, **growth)

    def hazard(self, c: Constants, stress: StressCycles, R: Any, cycles: Any) -> Array:
        """`-ln(1 - P0) / V0`."""
        if self.weibull:
            excess = (stress.highest - self.threshold(c, R)) / c["scale"]
            return (
                jnp.where(excess > 0, jnp.where(excess > 0, excess, 1.0) ** c["modulus"], 0.0)
                / c["V0"]
            )
        root = self.root(c, stress, R, cycles)
        if self.sizes is None:
            value = flaws.beta_hazard(root, c["alpha"], c["beta"])
        else:
            tails = self.sizes.tails_at(c["aM"] * root**2)
            value = -tails._replace(below=jnp.maximum(tails.below, 1e-30)).log_below()
        value = jnp.where(stress.highest > 0, value, 0.0)
        return jnp.where(jnp.isnan(root), jnp.nan, value) / c["V0"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Flaws:
    """Flaws of one kind, as a `HazardLaw`.

    Attributes:
        fixed: The constants that override both the `defaults` and the inputs.
        named: Pairs of a constant and the input that gives it.
        known: The constants that an input of the same name gives.
    """

    law: FlawLaw
    defaults: dict[str, Any]
    fixed: dict[str, Any]
    named: tuple[tuple[str, str], ...] = field(metadata={"static": True})
    known: tuple[str, ...] = field(metadata={"static": True})

    def constants(self, x: Inputs) -> dict[str, Any]:
        given = {name: x[name] for name in self.known if name in x}
        return merged(self.defaults, given, self.fixed | {key: x[name] for key, name in self.named})

    def density(self, x: Inputs, stress: StressCycles) -> Array:
        self.law.require_all(c := self.constants(x))
        return self.law.hazard(c, stress, x["R"], x["cycles"])

    def limits(self, x: Inputs, stress: StressCycles) -> dict[str, Array]:
        if self.law.weibull:
            return {}
        c = self.constants(x)
        return {"tolerable_flaw": c["aM"] * self.law.root(c, stress, x["R"], x["cycles"]) ** 2}
