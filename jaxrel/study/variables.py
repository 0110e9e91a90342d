"""The [variables] table as numbers and distributions."""

from collections.abc import Mapping
from typing import Any

from jaxrel.core.checks import numbers
from jaxrel.core.errors import InputError, at, choose
from jaxrel.probability.distribution import Distribution
from jaxrel.probability.families import Exponential, Gumbel, LogNormal, Normal, Uniform, Weibull
from jaxrel.probability.gamma_beta import Beta, Gamma
from jaxrel.probability.tabulated import Tabulated
from jaxrel.probability.truncated import Truncated
from jaxrel.study import schema
from jaxrel.study.design_table import of_design

_FAMILIES: dict[str, Any] = {
    family.__name__.lower(): family
    for family in (Normal, LogNormal, Uniform, Weibull, Gumbel, Exponential, Gamma, Beta, Tabulated)
}


def _value(given: Any, design: Mapping[str, Any]) -> Any:
    """A number, which may be spelled `inf` or be a formula of the design variables."""
    if not isinstance(given, str):
        return given
    if given.lower() in ("inf", "+inf", "-inf"):
        return float(given)
    return of_design(given, design)(**design) if design else given


def distribution(table: Mapping[str, Any], design: Mapping[str, Any]) -> Distribution:
    named = [value for key, value in table.items() if key.lower() == "dist"]
    if not named:
        raise InputError('name the distribution, as in { dist = "normal", mean = 1, std = 0.1 }.')
    family = _FAMILIES[choose("distribution", named[0], _FAMILIES)]
    given = schema.known_keys(table, [*schema.arguments_of(family), "dist", "truncate"])
    bounds, _ = given.pop("truncate", None), given.pop("dist")
    whole = schema.call(family, {key: _value(value, design) for key, value in given.items()})
    if bounds is None:
        return whole
    with at("truncate"):
        if not isinstance(bounds, Mapping):
            raise InputError("give a table, as in truncate = { low = 0 }.")
        bounds = schema.known_keys(bounds, ("low", "high"))
        return Truncated(whole, **{key: _value(value, design) for key, value in bounds.items()})


def inputs(table: Mapping[str, Any], design: Mapping[str, Any]) -> dict[str, Any]:
    out = {}
    for name, given in table.items():
        with at(f"variables.{name}"):
            if isinstance(given, Mapping):
                out[name] = distribution(given, design)
            else:
                out[name] = numbers("it", _value(given, design), infinite=True)
    return out
