"""Growth laws: da/dN and its threshold, from the range of K and the load ratio."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.checks import require
from jaxrel.core.errors import InputError, choose
from jaxrel.core.model import Inputs
from jaxrel.materials.rate_tables import Curves, read_rates
from jaxrel.tables.keyed import Tables
from jaxrel.tables.roles import RATIO, Kind, Role
from jaxrel_kernels.mechanics.flaws import closure

_FLOOR = 1e-12  # keeps a rate positive under its threshold, so that its derivatives stay finite
NASGRO_INTRINSIC_SIZE = 38.1e-6  # m
LEAST_NEWMAN_R = -2
_THRESHOLD = Role("dKth", Kind.INTENSITY, "dkth threshold", "dk stress intensity factor range")


def _given_threshold(x: Inputs, R: Any) -> Any:
    return x.get("dKth")


@dataclass(frozen=True)
class GrowthLaw:
    """A growth law and its inputs.

    Attributes:
        rate: da/dN as a function of the inputs, dK, R and the size. The input `dKth` is the
            threshold at that R and size. The rate need not be 0 below it.
        threshold: The smallest dK that grows a long crack, or None, from the inputs and R.
        power: Whether the law is a power of dK, so that one equivalent range can replace a block.
        span: The range of dK over which the law is known.
        highest_R: The highest R at which a table of rates is known. Closure continues it.
        has_ratio: Whether the rate has its own term for R.
        follows_closure: Whether the input `R` is the ratio at which the constants were measured,
            and not that of every cycle.
        is_separable: Whether R scales the rate by about the same factor at any dK above the
            threshold.
        fades: Whether the rate falls smoothly to 0 at the threshold.
        own: The inputs of a user's function. The model gives them no meaning of its own.
        metres: The study's unit of length, in m.
    """

    rate: Callable[[Inputs, Array, Any, Array], Array]
    required: tuple[str, ...]
    optional: tuple[str, ...] = ("dKth",)
    threshold: Callable[[Inputs, Any], Any] = _given_threshold
    power: bool = False
    kinked: bool = False
    span: tuple[float, float] | None = None
    highest_R: float | None = None
    has_ratio: bool = False
    follows_closure: bool = False
    is_separable: bool = True
    fades: bool = False
    own: tuple[str, ...] = ()
    metres: float = 1.0

    def has_no_threshold(self, x: Inputs) -> bool:
        return self.threshold is _given_threshold and "dKth" not in x

    def has_one_threshold(self, x: Inputs) -> bool:
        """Whether there is a threshold, and it is the same at every R."""
        if self.threshold is _nasgro_threshold:
            return "Cth" not in x
        return self.threshold is _given_threshold and "dKth" in x

    def _opening(self, x: Inputs, R: Any) -> Any:
        """The share of a range at R that opens the crack, over that share in the tests."""
        return open_range(R) / open_range(x["R"]) if self.follows_closure and "R" in x else 1.0

    def threshold_at(self, x: Inputs, R: Any) -> Any:
        threshold = self.threshold(x, R)
        return threshold / self._opening(x, R) if self.has_one_threshold(x) else threshold

    def rate_at(self, x: Inputs, dK: Array, R: Any, a: Array) -> Array:
        """As `rate`, but moved by closure to any R that the law itself does not cover."""
        if self.highest_R is not None:
            opening = open_range(R) / open_range(jnp.minimum(R, self.highest_R))
        elif self.has_ratio or not self.follows_closure:
            return self.rate(x, dK, R, a)
        else:
            opening = self._opening(x, R)
        moved = {"dKth": x["dKth"] * opening} if "dKth" in x else {}
        return self.rate({**x, **moved}, dK * opening, R, a)

    def intrinsic_size(self, x: Inputs) -> Any:
        """El Haddad's length, below which the threshold falls. None if there is no size effect."""
        if "intrinsic_size" in x.keys() - self.own:
            return x["intrinsic_size"]
        is_nasgro = self.threshold is _nasgro_threshold and "Cth" in x
        return NASGRO_INTRINSIC_SIZE / self.metres if is_nasgro else None


def newman_closure(R: Any, constraint: Any, flow_ratio: Any) -> Array:
    """The opening stress divided by the peak stress. `flow_ratio` is peak stress / flow stress."""
    a0 = (0.825 - 0.34 * constraint + 0.05 * constraint**2) * jnp.cos(np.pi / 2 * flow_ratio) ** (
        1 / constraint
    )
    a1 = (0.415 - 0.071 * constraint) * flow_ratio
    a3 = 2 * a0 + a1 - 1
    cubic = a0 + R * (a1 + R * (1 - a0 - a1 - a3 + R * a3))
    return jnp.where(R >= 0, jnp.maximum(R, cubic), a0 + a1 * jnp.maximum(R, LEAST_NEWMAN_R))


def open_range(R: Any) -> Array:
    """The share of the range over which a long crack is open, with NASGRO's usual constants."""
    return _open_share({}, R) / (1 - R)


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


def _open_share(x: Inputs, R: Any) -> Array:
    """The fraction of the peak stress over which the crack is open, by Newman's function."""
    return 1 - newman_closure(R, x.get("constraint", 2.0), x.get("flow_ratio", 0.3))


def _nasgro(x: Inputs, dK: Array, R: Any, a: Array) -> Array:
    peak = dK / (1 - R)
    opened = _paris(x, peak * _open_share(x, R), R, a)
    return opened * _left(x["dKth"] / dK) ** x["p"] / _left(peak / x["Kc"]) ** x["q"]


def _nasgro_threshold(x: Inputs, R: Any) -> Any:
    require(("dKth" in x) != ("DK1" in x), "the nasgro law needs either dKth or DK1.")
    if "Cth" not in x:
        require("dKth" in x, "DK1 needs Cth. Give Cth too.")
        return x["dKth"]
    # DK1 is the threshold as R tends to 1, and dKth is that at R = 0.
    at_zero = x["dKth"] if "dKth" in x else x["DK1"] / _open_share(x, 0.0) ** (1 + x["Cth"])
    # Below the lowest R of Newman's function only the peak counts, in both threshold and rate.
    held = jnp.maximum(R, LEAST_NEWMAN_R)
    opening = _open_share(x, held) / (_open_share(x, 0.0) * (1 - held))
    exponent = 1 + held * jnp.where(held < 0, x.get("Cth_negative", 0.1), x["Cth"])
    return at_zero / opening**exponent * (1 - R) / (1 - held)


def _astar(x: Inputs, dK: Array, R: Any, a: Array) -> Array:
    g, Kth = closure(R, x["m"]), x["dKth"] / (1 - x["m"] * R)
    driving = dK / (1 - R) * g
    return (
        x["C"] * (driving * _left(Kth / driving) / (x["Kc"] * _left(Kth / g / x["Kc"]))) ** x["n"]
    )


LAWS = {
    "paris": GrowthLaw(_paris, ("C", "m"), power=True),
    "walker": GrowthLaw(_walker, ("C", "m", "gamma"), power=True, has_ratio=True),
    "forman": GrowthLaw(_forman, ("C", "m", "Kc"), has_ratio=True),
    "klesnil-lukas": GrowthLaw(_klesnil_lukas, ("C", "m", "dKth"), (), fades=True),
    "nasgro": GrowthLaw(
        _nasgro,
        ("C", "m", "p", "q", "Kc"),
        ("dKth", "DK1", "constraint", "flow_ratio", "Cth", "Cth_negative"),
        _nasgro_threshold,
        has_ratio=True,
        fades=True,
    ),
    "astar": GrowthLaw(
        _astar,
        ("C", "n", "m", "Kth", "Kc"),
        (),
        lambda x, R: x["Kth"] * (1 - x["m"] * R),
        has_ratio=True,
        fades=True,
    ),
}
THRESHOLD_INPUTS = "dKth", "DK1", "Kth", "Cth", "Cth_negative"


def users_function(
    function: Callable[..., Any], own: tuple[str, ...]
) -> tuple[Callable[..., Any], tuple[str, ...], tuple[str, ...]]:
    """Wrap a user's function so that it is called with named inputs.

    Also returns its required and optional inputs, except the `own` arguments that the model
    supplies.
    """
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


def _table_law(given: Mapping[str, Any], tables: Tables) -> GrowthLaw:
    curves, highest_R = read_rates(given, tables), None
    if isinstance(curves, Curves):
        span, highest_R = curves.span, float(curves.ratios[-1])
    else:
        known, rates, _ = curves
        require(known[0] > 0, "dK must be above 0.")
        span = known[0], known[-1]

    def rate(x: Inputs, dK: Array, R: Any, a: Array) -> Array:
        if isinstance(curves, Curves):
            return x.get("rate_factor", 1.0) * curves.rate(dK, R)
        line = jnp.interp(jnp.log(dK), np.log(known), np.log(rates), "extrapolate", "extrapolate")
        return x.get("rate_factor", 1.0) * jnp.exp(line)

    optional = "dKth", "rate_factor"
    return GrowthLaw(
        rate, (), optional, kinked=True, span=span, highest_R=highest_R, is_separable=False
    )


def law_of(given: Any, tables: Tables) -> GrowthLaw:
    if callable(given):
        call, required, optional = users_function(given, ("dK", "R", "a"))
        return GrowthLaw(
            lambda x, dK, R, a: call(x, dK=dK, R=R, a=a),
            required,
            (*optional, "dKth"),
            has_ratio="R" in inspect.signature(given).parameters,
            is_separable=False,
            own=(*required, *optional),
        )
    if isinstance(given, Mapping):
        return _table_law(given, tables)
    return LAWS[choose("law", given, LAWS)]


def with_thresholds(law: GrowthLaw, table: Mapping[str, Any], tables: Tables) -> GrowthLaw:
    """The law with a table of dKth against R in place of its own threshold."""
    ratios, thresholds, _ = tables.curve(table, RATIO, _THRESHOLD, is_signed=True)
    require(ratios[-1] < 1, "R must be under 1.")
    replaced = {"dKth"} if law.own else set(THRESHOLD_INPUTS)

    def threshold(x: Inputs, R: Any) -> Array:
        beyond = open_range(jnp.minimum(R, ratios[-1])) / open_range(R)
        return x.get("threshold_factor", 1.0) * jnp.interp(R, ratios, thresholds) * beyond

    return replace(
        law,
        required=tuple(name for name in law.required if name not in replaced),
        optional=(*(name for name in law.optional if name not in replaced), "threshold_factor"),
        threshold=threshold,
    )
