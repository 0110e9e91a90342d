"""Growth laws: da/dN from the range of K and the load ratio."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.checks import require
from jaxrel.core.errors import InputError, choose
from jaxrel.core.model import Inputs
from jaxrel.models.columns import curve
from jaxrel_kernels.mechanics.flaws import closure

_FLOOR = 1e-12  # keeps a rate positive under its threshold, so that its derivatives stay finite


def _given_threshold(x: Inputs, R: Any) -> Any:
    return x.get("dKth")


@dataclass(frozen=True)
class GrowthLaw:
    """`rate(x, dK, R, a)` need not stop at `threshold(x, R)`, the least dK that grows a crack.

    Attributes:
        power: The law is a power of dK that an equivalent range can stand in for.
        span: The range of dK over which it is known.
    """

    rate: Callable[[Inputs, Array, Any, Array], Array]
    required: tuple[str, ...]
    optional: tuple[str, ...] = ("dKth",)
    threshold: Callable[[Inputs, Any], Any] = _given_threshold
    power: bool = False
    kinked: bool = False
    span: tuple[float, float] | None = None


def newman_closure(R: Any, constraint: Any, flow_ratio: Any) -> Array:
    """The opening stress over the peak. `flow_ratio` is the peak stress over the flow stress."""
    a0 = (0.825 - 0.34 * constraint + 0.05 * constraint**2) * jnp.cos(np.pi / 2 * flow_ratio) ** (
        1 / constraint
    )
    a1 = (0.415 - 0.071 * constraint) * flow_ratio
    a3 = 2 * a0 + a1 - 1
    cubic = a0 + R * (a1 + R * (1 - a0 - a1 - a3 + R * a3))
    return jnp.where(R >= 0, jnp.maximum(R, cubic), a0 + a1 * jnp.maximum(R, -2))


def _left(share: Array) -> Array:
    return jnp.maximum(1 - share, _FLOOR)


def _paris(x: Inputs, dK: Array, R: Any, a: Array) -> Array:
    return x["C"] * dK ** x["m"]


def _walker(x: Inputs, dK: Array, R: Any, a: Array) -> Array:
    return _paris(x, dK * (1 - R) ** (x["gamma"] - 1), R, a)


def _forman(x: Inputs, dK: Array, R: Any, a: Array) -> Array:
    limit = (1 - R) * x["Kc"]
    return _paris(x, dK, R, a) / (limit * _left(dK / limit))


def _klesnil_lukas(x: Inputs, dK: Array, R: Any, a: Array) -> Array:
    return _paris(x, dK, R, a) * _left((x["dKth"] / dK) ** x["m"])


def _nasgro(x: Inputs, dK: Array, R: Any, a: Array) -> Array:
    peak = dK / (1 - R)
    opened = peak * (1 - newman_closure(R, x.get("constraint", 2.0), x.get("flow_ratio", 0.3)))
    return (
        _paris(x, opened, R, a) * _left(x["dKth"] / dK) ** x["p"] / _left(peak / x["Kc"]) ** x["q"]
    )


def _astar(x: Inputs, dK: Array, R: Any, a: Array) -> Array:
    g = closure(R, x["m"])
    driving = dK / (1 - R) * g
    return (
        x["C"]
        * (driving * _left(x["Kth"] / driving) / (x["Kc"] * _left(x["Kth"] / g / x["Kc"])))
        ** x["n"]
    )


LAWS = {
    "paris": GrowthLaw(_paris, ("C", "m"), power=True),
    "walker": GrowthLaw(_walker, ("C", "m", "gamma"), power=True),
    "forman": GrowthLaw(_forman, ("C", "m", "Kc")),
    "klesnil-lukas": GrowthLaw(_klesnil_lukas, ("C", "m", "dKth"), ()),
    "nasgro": GrowthLaw(_nasgro, ("C", "m", "p", "q", "dKth", "Kc"), ("constraint", "flow_ratio")),
    "astar": GrowthLaw(
        _astar, ("C", "n", "m", "Kth", "Kc"), (), lambda x, R: x["Kth"] * (1 - x["m"] * R)
    ),
}


def users_function(
    function: Callable[..., Any], own: tuple[str, ...]
) -> tuple[Callable[..., Any], tuple[str, ...], tuple[str, ...]]:
    """A caller by names, and the required and optional inputs besides the `own` that we supply."""
    parameters = inspect.signature(function).parameters
    require(own[0] in parameters, f"the function needs an argument called {own[0]}.")

    def call(x: Inputs, **supplied: Any) -> Any:
        try:
            return function(**{k: v for k, v in {**x, **supplied}.items() if k in parameters})
        except Exception as error:
            raise InputError(
                f"JAX cannot run {getattr(function, '__name__', 'the function')} "
                f"({type(error).__name__}: {str(error).partition(chr(10))[0][:120]}). Use "
                "jax.numpy in place of numpy or math, and jnp.where in place of if."
            ) from error

    others = [p for name, p in parameters.items() if name not in own]
    required = tuple(p.name for p in others if p.default is p.empty)
    return call, required, tuple(p.name for p in others if p.name not in required)


def law_of(given: Any, warnings: list[str]) -> GrowthLaw:
    if callable(given):
        call, required, optional = users_function(given, ("dK", "R", "a"))
        return GrowthLaw(
            lambda x, dK, R, a: call(x, dK=dK, R=R, a=a), required, (*optional, "dKth")
        )
    if not isinstance(given, Mapping):
        return LAWS[choose("law", given, LAWS)]
    known, rates = curve(given, "dK", "rate", warnings)
    require(known[0] > 0, "dK must be above 0.")

    def rate(x: Inputs, dK: Array, R: Any, a: Array) -> Array:
        line = jnp.interp(jnp.log(dK), np.log(known), np.log(rates), "extrapolate", "extrapolate")
        return x.get("rate_factor", 1.0) * jnp.exp(line)

    return GrowthLaw(rate, (), ("dKth", "rate_factor"), kinked=True, span=(known[0], known[-1]))
