"""Distribution families for a value that is known only to lie between two bounds."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrel.core.checks import Parameter, require
from jaxrel.probability.distribution import Distribution
from jaxrel.probability.families import BY_MOMENTS
from jaxrel_kernels.random.tails import Tails
from jaxrel_kernels.roots import inverse

_TINY = 1e-37  # within float32's range
_WIDEST = 300.0  # half of ln(high / low)


class Triangular(Distribution):
    """The triangular distribution.

    The density rises linearly from `low` to `mode`, and falls linearly to `high`. Give these three
    values, or give `mean` with `std` or `cov` for a symmetric triangle.

    Args:
        low: The lower bound, in the variable's unit.
        mode: The most probable value, from `low` to `high`.
        high: The upper bound, in the variable's unit.
        mean: The mean of the variable, in the variable's unit.
        std: The standard deviation of the variable, in the variable's unit. It must be above 0.
        cov: The coefficient of variation, `std / abs(mean)`. Give it instead of `std`.
        count: Make a vector of this many independent variables, up to 10,000. By default the input
            is a single variable.

    Examples:
        >>> import jaxrel as jr
        >>> print(f"{jr.Triangular(low=1, mode=2, high=6).mean:.2f}")
        3.00
    """

    prefers_uniforms = True

    def __init__(
        self,
        low: Parameter = None,
        mode: Parameter = None,
        high: Parameter = None,
        *,
        mean: Parameter = None,
        std: Parameter = None,
        cov: Parameter = None,
        count: int | None = None,
    ) -> None:
        given = dict(low=low, mode=mode, high=high, mean=mean, std=std, cov=cov)
        self._store(count, given, "low mode high", *BY_MOMENTS)
        if not self._is_by_moments():
            message = f"low ({low}) must be under high ({high}), with mode ({mode}) between them."
            require(self.is_valid(), message)

    def is_valid(self) -> Any:
        low, mode, high = self._own_parameters()
        return (low <= mode) & (mode <= high) & (low < high)

    def _own_parameters(self) -> tuple[Any, Any, Any]:
        if "mode" in self.parameters:
            return self.parameters["low"], self.parameters["mode"], self.parameters["high"]
        mean, std = self._given_moments()
        return mean - math.sqrt(6) * std, mean, mean + math.sqrt(6) * std

    def at_tails(self, p: Tails) -> Array:
        low, mode, high = self._own_parameters()
        left, right, width = mode - low, high - mode, high - low
        if p.exact:  # plain samples never come close enough to a bound to need the code below
            is_left = p.below * width < left
            reach = jnp.sqrt(
                jnp.where(is_left, p.below * (left * width), p.above * (right * width))
            )
            return jnp.where(is_left, low + reach, high - reach)
        is_left = jnp.where(left < right, p.below * width < left, p.above * width >= right)
        part = jnp.where(is_left, p.below * left, p.above * right)
        reach = jnp.sqrt(width * part)
        # The distance from the opposite bound, in a form that stays accurate near that bound.
        rest = jnp.where(is_left, right + p.above * left, left + p.below * right)
        back = width * rest / (width + reach)
        from_low, from_high = jnp.where(is_left, reach, back), jnp.where(is_left, back, reach)
        return jnp.where(from_low < from_high, low + from_low, high - from_high)

    def tails_at(self, x: Array) -> Tails:
        low, mode, high = self._own_parameters()

        def area(rising: Array, rise: Any, falling: Array, fall: Any) -> Array:
            up, down = jnp.clip(rising, 0, rise), jnp.clip(falling, 0, fall)
            rise, fall = jnp.maximum(rise, _TINY), jnp.maximum(fall, _TINY)
            return (up**2 / rise + down * (2 - down / fall)) / (high - low)

        left, right = mode - low, high - mode
        return Tails(area(x - low, left, x - mode, right), area(high - x, right, mode - x, left))

    def log_density(self, x: Array) -> Array:
        low, mode, high = self._own_parameters()
        near, side = (jnp.where(x < mode, v - low, high - v) for v in (x, mode))
        height = jnp.where(x == mode, 1.0, jnp.maximum(near, 0) / jnp.maximum(side, _TINY))
        return jnp.log(2 * height / (high - low))

    def _moments(self) -> tuple[Array, Array]:
        low, mode, high = self._own_parameters()
        squares = (mode - low) ** 2 + (high - mode) ** 2 + (high - low) ** 2
        return (low + mode + high) / 3, jnp.sqrt(squares) / 6


def _squared_cov(half: Array) -> Array:
    """The squared coefficient of variation of a log-uniform, from half of ln(high / low)."""
    return jnp.where(half < 1e-2, half**2 / 3 - half**4 / 45, half / jnp.tanh(half) - 1)


class LogUniform(Distribution):
    """The log-uniform distribution: the logarithm of the variable is uniform.

    Each decade between `low` and `high` is equally probable. Give `low` and `high`, or give `mean`
    with `std` or `cov`.

    Args:
        low: The lower bound, in the variable's unit. It must be above 0.
        high: The upper bound, in the variable's unit.
        mean: The mean of the variable, in the variable's unit. It must be above 0.
        std: The standard deviation of the variable, in the variable's unit. It must be above 0.
        cov: The coefficient of variation, `std / abs(mean)`. Give it instead of `std`. It must be
            under 17.
        count: Make a vector of this many independent variables, up to 10,000. By default the input
            is a single variable.

    Examples:
        >>> import jaxrel as jr
        >>> print(f"{jr.LogUniform(low=1, high=100).quantile(0.5):.2f}")
        10.00
    """

    prefers_uniforms = True
    positive = Distribution.positive | {"low", "mean"}

    def __init__(
        self,
        low: Parameter = None,
        high: Parameter = None,
        *,
        mean: Parameter = None,
        std: Parameter = None,
        cov: Parameter = None,
        count: int | None = None,
    ) -> None:
        given = dict(low=low, high=high, mean=mean, std=std, cov=cov)
        self._store(count, given, "low high", *BY_MOMENTS)
        p = self.parameters
        if "low" in p:
            require(p["low"] < p["high"], f"low ({low}) must be under high ({high}).")
        else:
            mean, std = self._given_moments()
            require((std / mean) ** 2 < _WIDEST - 1, "a loguniform's cov must be under 17.")

    def _own_parameters(self) -> tuple[Any, Any]:
        if "low" in self.parameters:
            return self.parameters["low"], self.parameters["high"]
        mean, std = self._given_moments()
        span = 2 * inverse(_squared_cov, (std / mean) ** 2, _WIDEST)
        return mean * span / jnp.expm1(span), -mean * span / jnp.expm1(-span)

    def for_sampling(self) -> Distribution:
        low, high = self._own_parameters()
        return LogUniform.unchecked(self.count, low=low, high=high)

    def at_tails(self, p: Tails) -> Array:
        low, high = self._own_parameters()
        is_low, span = p.below < 0.5, jnp.log(high / low)
        if p.exact:
            return jnp.exp(jnp.log(low) + span * p.below)
        return jnp.where(is_low, low, high) * jnp.exp(span * jnp.where(is_low, p.below, -p.above))

    def tails_at(self, x: Array) -> Tails:
        low, high = self._own_parameters()
        x, span = jnp.clip(x, low, high), jnp.log(high / low)
        return Tails(jnp.log(x / low) / span, jnp.log(high / x) / span)

    def log_density(self, x: Array) -> Array:
        low, high = self._own_parameters()
        inside = jnp.clip(x, low, high)
        return jnp.where(inside == x, -jnp.log(inside * jnp.log(high / low)), -jnp.inf)

    def _moments(self) -> tuple[Array, Array]:
        low, high = self._own_parameters()
        span = jnp.log(high / low)
        return (high - low) / span, (high - low) / span * jnp.sqrt(_squared_cov(span / 2))
