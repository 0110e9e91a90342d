"""Strain-life constants, in MPa."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxrel.core.checks import require
from jaxrel.core.errors import choose

MATERIALS = {
    "a216-wcb": {
        "E": 198_000.0,
        "K_prime": 1558.0,
        "n_prime": 0.295,
        "sf": 1015.0,
        "b": -0.136,
        "ef": 0.195,
        "c": -0.435,
        "UTS": 620.0,
    }
}
CONSTANTS = ("E", "K_prime", "n_prime", "sf", "b", "ef", "c")
LIKELY = {"E": (1e4, 5e5, "MPa"), "ef": (1e-4, 10, "as a fraction")}
LIKELY |= {"b": (-0.5, -0.01, "as an exponent"), "c": (-2, -0.1, "as an exponent")}
LIKELY |= dict.fromkeys(("K_prime", "sf", "UTS", "Rm"), (30, 1e4, "MPa"))


ESTIMATES = {
    "cast-steel": "the FKM method of W\u00e4chter and Esderts, which is for Rm from 500 to 1,150",
    "cast-aluminium": "scaling the published constants of A356-T6 with Rm",
}


def estimated(material: str, Rm: Any) -> dict[str, Any]:
    """The constants of one of the `ESTIMATES`, from the tensile strength."""
    if material == "cast-steel":
        sf, ef = 1.732 * Rm**0.982, 0.847 * Rm**-0.181
        c = {"E": 206e3, "K_prime": sf / ef**0.176, "n_prime": 0.176, "sf": sf, "b": -0.102}
        return c | {"ef": ef, "c": -0.58}
    c = {"E": 72e3, "K_prime": 1.37 * Rm, "n_prime": 0.05, "sf": 1.79 * Rm, "b": -0.119}
    return c | {"ef": 0.0166, "c": -0.544}


def preset(material: str | None) -> dict[str, float]:
    return MATERIALS[choose("material", material, MATERIALS)] if material else {}


def check(constants: Mapping[str, Any], names: Sequence[str]) -> None:
    for name in constants.keys() & names:
        side = "under" if name in ("b", "c") else "above"
        value = constants[name]
        require(
            value < 0 if side == "under" else value > 0, f"{name} must be {side} 0, not {value}."
        )
    require(constants.get("n_prime", 0) < 1, "n_prime must be under 1.")


def unit_of(name: str) -> str | None:
    return "MPa" if name in ("E", "K_prime", "sf", "UTS", "Rm", "stress") else None
