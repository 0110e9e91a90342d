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
LIKELY |= dict.fromkeys(("K_prime", "sf", "UTS"), (30, 1e4, "MPa"))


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
    return "MPa" if name in ("E", "K_prime", "sf", "UTS", "stress") else None
