"""An S-N curve with a knee, on the plane's normal stress or on Mohr's equivalent stress."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.core.model import Inputs
from jaxrel.loads.load_cycles import Weighting
from jaxrel.materials import fkm
from jaxrel.part.life.law import NO_STRESS, SCATTER, Damage, OnPlanes, PlaneLaw
from jaxrel_kernels.compiling.selection import larger, largest
from jaxrel_kernels.mechanics.haigh import reversed_amplitude
from jaxrel_kernels.mechanics.margins import margin_of
from jaxrel_kernels.mechanics.principal import extremes

MINERS = {
    "haibach": "Under the knee the slope is 2 k - 1, as by Haibach",
    "elementary": "The slope continues under the knee",
    "original": "Cycles under the knee do no damage",
}
MEASURES = "amplitude", "range", "maximum"
# Without a material these are on the safe side. They are asked for where they matter.
UNKNOWN = {"shear_ratio": 0.577, "mean_sensitivity": 0.5}
_NO_KNEE = 1e9  # cycles, for a fitted line that has no limit


class Tested(NamedTuple):
    """What the stress of a fitted curve is, and the ratio of its tests."""

    stress: str
    R: float

    def reversed(self, stress: Any, sensitivity: Any) -> Any:
        amplitude = (
            stress * {"amplitude": 1, "range": 0.5, "maximum": (1 - self.R) / 2}[self.stress]
        )
        return reversed_amplitude(amplitude, amplitude * (1 + self.R) / (1 - self.R), sensitivity)


@jax.tree_util.register_static
@dataclass(frozen=True)
class SNCurve(PlaneLaw):
    """`is_variable` if the duty has cycles of more than one size."""

    alloy: fkm.Alloy | None
    miner: str
    tested: Tested | None
    is_variable: bool

    def constants(self, x: Inputs) -> dict[str, Any]:
        """The inputs, with whatever the material or a fit supplies."""
        alloy, c = self.alloy, UNKNOWN | {"damage_sum": 0.3}
        if alloy:
            c = {"knee": fkm.KNEE, "slope": fkm.SLOPE, "fatigue_amplitude": alloy.fW * x["Rm"]}
            c |= {"shear_ratio": alloy.shear_ratio, "damage_sum": alloy.damage_sum}
            c |= {"mean_sensitivity": alloy.sensitivity(x["Rm"])}
            c |= {} if "fatigue_amplitude" in x or self.tested else {"Rz": fkm.CAST_SKIN}
        c = c | ({} if self.is_variable else {"damage_sum": 1.0}) | dict(x)
        if self.tested:
            knee = 10 ** x["A"] / x["limit"] ** x["k"] if "limit" in x else x.get("knee", _NO_KNEE)
            stress = (10 ** x["A"] / knee) ** (1 / x["k"])
            amplitude = self.tested.reversed(stress, c["mean_sensitivity"])
            c |= {"knee": knee, "slope": x["k"], "fatigue_amplitude": amplitude}
        return c

    def factors(self, c: Inputs, gradients: Any) -> dict[str, Any]:
        """Those on the fatigue limit, by name."""
        if not (alloy := self.alloy):
            return {}
        found = {"support": alloy.support(c["Rm"], c.get("gradient", gradients))}
        found |= {"roughness": alloy.roughness(c["Rm"], c["Rz"])} if "Rz" in c else {}
        if "temperature" in c:
            found["temperature"] = alloy.temperature(c["temperature"])
        return found

    def lateral(self, x: Inputs) -> Any:
        return 1 / self.constants(x)["shear_ratio"] - 1

    def kinds(self, x: Inputs) -> tuple[float, ...]:
        return (0.0,) if x and self.lateral(x) <= 0 else (0.0, 1.0)

    def leans(self, x: Inputs) -> tuple[Any, float]:
        """A high steady stress across the load would hide the plane on which the load swings."""
        return self.constants(x)["mean_sensitivity"], 0.0

    def weighting(self, x: Inputs) -> Weighting:
        c, tolerance = self.constants(x), 1e-4 if self.miner == "original" else 0.004
        power, sensitivity = min(max(float(c["slope"]), 2), 20), float(c["mean_sensitivity"])
        return Weighting(power, min(max(sensitivity, 0), 0.9), tolerance)

    def damage(self, x: Inputs, on: OnPlanes) -> Damage:
        c, width = self.constants(x), on.width
        factors = self.factors(c, on.planes.gradients)
        limit = math.prod(factors.values(), start=c["fatigue_amplitude"] * c.get(SCATTER, 1.0))
        limit = jnp.maximum(limit, 1e-9) * jnp.ones_like(width)
        # Out of phase, a ductile metal is harmed on many planes at once.
        amplitudes = on.amplitudes * jnp.sqrt(1 + larger(self.lateral(x), 0.0) * width**2)[:, None]
        means = on.means(on.signal)
        stresses = reversed_amplitude(amplitudes, means, c["mean_sensitivity"])
        over, slope = jnp.log(jnp.maximum(stresses, NO_STRESS / 2) / limit[:, None]), c["slope"]
        logs = over * (
            jnp.where(over < 0, 2 * slope - 1, slope) if self.miner == "haibach" else slope
        )
        logs -= jnp.log(c["knee"] * c["damage_sum"])
        top = largest(over.T)
        local = {"amplitude": amplitudes[:, 0], "mean": means[:, 0], "limit": limit, "width": width}
        if self.miner == "original":
            return Damage(logs, -slope * top, local, over >= 0)
        return Damage(logs, -slope * (top + jnp.log(limit / NO_STRESS)), local)

    def static_stress(self, tensors: Array) -> Array:
        """By Coulomb and Mohr's criterion."""
        (high, low), ratio = extremes(tensors), self.alloy.in_compression if self.alloy else 1.0
        return larger(high, 0.0) + larger(-low, 0.0) / ratio

    def rupture(self, x: Inputs, stress: Array) -> Array | None:
        if "Rm" not in x:
            return None
        left = self.alloy.hot_strength(x["temperature"]) if self.alloy and "temperature" in x else 1
        return margin_of(left * x["Rm"], stress)
