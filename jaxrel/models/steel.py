"""Strain-life constants, in MPa."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxrel.core.checks import require
from jaxrel.core.errors import choose

_MATERIALS = {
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


def preset(material: str | None) -> dict[str, float]:
    return _MATERIALS[choose("material", material, _MATERIALS)] if material else {}


def check(constants: Mapping[str, Any], names: Sequence[str]) -> None:
    for name in constants.keys() & names:
        side = "under" if name in ("b", "c") else "above"
        value = constants[name]
        require(
            value < 0 if side == "under" else value > 0, f"{name} must be {side} 0, not {value}."
        )
    require(constants.get("n_prime", 0) < 1, "n_prime must be under 1.")
