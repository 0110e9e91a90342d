"""Estimates of the FKM guideline for cast metals, from the tensile strength Rm in MPa."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxrel.core.errors import choose
from jaxrel_kernels.arrays import namespace

KNEE, SLOPE = 1e6, 5.0  # of the S-N curve of a part that is not welded
CAST_SKIN = 200.0  # Rz, in micrometres
LIKELY_RZ = 0.2, 2000, "micrometres"


class Alloy(NamedTuple):
    """An alloy group, with the guideline's symbols.

    Attributes:
        in_compression: The static strength in compression over that in tension.
        heat: The temperature in degrees Celsius from which the strengths fall, how fast the fatigue
            limit and Rm fall, and the highest temperature that the guideline covers.
        is_iron: The limit of cast iron falls with the square of the temperature.
        is_nonlinear: Grey iron is not linear elastic, so in bending its real stress is lower.
    """

    fW: float
    aM: float
    bM: float
    aR: float
    Rm_min: float
    aG: float
    bG: float
    shear_ratio: float
    in_compression: float
    heat: tuple[float, float, float, float]
    is_iron: bool = False
    is_nonlinear: bool = False

    @property
    def damage_sum(self) -> float:
        return 1.0 if self.is_iron else 0.3

    def sensitivity(self, Rm: Any) -> Any:
        return self.aM * Rm / 1000 + self.bM

    def roughness(self, Rm: Any, Rz: Any) -> Any:
        """The factor on the fatigue limit. It is at most 1, even if polished."""
        xp = namespace(Rm, Rz)
        strength = xp.log10(xp.maximum(2 * Rm / self.Rm_min, 1))
        return 1 - self.aR * xp.log10(xp.maximum(Rz, 1)) * strength

    def _heating(self, celsius: Any) -> Any:
        start = self.heat[0]
        loss = (celsius / 1000) ** 2 if self.is_iron else (celsius - start) / 1000
        return loss * (celsius > start)

    def temperature(self, celsius: Any) -> Any:
        """The factor on the fatigue limit."""
        return 1 - self.heat[1] * self._heating(celsius)

    def hot_strength(self, celsius: Any) -> Any:
        """The factor on Rm under a short load, so without creep."""
        return 1 - self.heat[2] * self._heating(celsius)

    def support(self, Rm: Any, gradient: Any) -> Any:
        """Stieler's factor for a relative stress `gradient`, in 1/mm."""
        G = jnp.clip(gradient, 1e-12, 100)
        rise = jnp.minimum(jnp.minimum(10**0.5 * G, jnp.sqrt(G)), jnp.sqrt(jnp.sqrt(G)))
        factor = 1 + rise * 10 ** -(self.aG + Rm / self.bG)
        if not self.is_nonlinear:
            return factor
        # By grade: GJL-100 and 150, 200 and 250, 300 and 350. It fades where nothing bends.
        grade = jnp.where(Rm < 175, 0.075, jnp.where(Rm < 275, 0.05, 0.025))
        return factor * (1 + grade * jnp.minimum(G / 0.02, 1))


_HOT_STEEL, _HOT_ALUMINIUM = (100, 1.2, 1.5, 500), (50, 1.2, 4.5, 200)
_HOT_SG, _HOT_GREY = (100, 1.6, 2.4, 500), (100, 1.0, 2.4, 500)
ALLOYS = {
    "cast-steel": Alloy(0.34, 0.35, 0.05, 0.20, 400, 0.25, 2000, 0.577, 1.0, _HOT_STEEL),
    "sg-iron": Alloy(0.34, 0.35, 0.08, 0.16, 400, 0.05, 3200, 0.65, 1.3, _HOT_SG, True),
    "grey-iron": Alloy(0.34, 0.0, 0.50, 0.06, 100, -0.05, 3200, 1.0, 2.5, _HOT_GREY, True, True),
    "cast-aluminium": Alloy(0.30, 1.00, 0.20, 0.20, 133, -0.05, 3200, 0.75, 1.5, _HOT_ALUMINIUM),
}


def alloy_of(material: str | None) -> Alloy | None:
    return ALLOYS[choose("material", material, ALLOYS)] if material else None
