"""The life of a growing crack."""

from typing import Any

import jax.numpy as jnp

from jaxrel.core.checks import require
from jaxrel.core.errors import choose
from jaxrel.core.model import Model
from jaxrel.core.problem import Outcome
from jaxrel_kernels import paris


class CrackGrowth(Model):
    """Cycles for a crack to grow from `a0` to `af`. Failure is life <= `cycles`."""

    def __init__(self, law: str = "paris", geometry: str = "constant") -> None:
        self._law = choose("law", law, ["paris"])
        self._geometry = choose("geometry", geometry, ["constant"])

    def _names(self) -> tuple[list[str], list[str]]:
        return ["C", "m", "a0", "af", "stress_range"], ["Y", "cycles"]

    def _check(self, means: dict[str, Any], joint: Any) -> None:
        for name, value in joint.fixed.items():
            require(value > 0, f"{name} must be above 0, not {value}.")

    def __call__(self, /, **x: Any) -> Outcome:
        life = paris.life(x["C"], x["m"], x["a0"], x["af"], x.get("Y", 1.0) * x["stress_range"])
        margin = jnp.log(life / x["cycles"]) if "cycles" in x else None
        return Outcome(margin, life=life)
