"""The gamma and beta distributions. Single points use quadrature, and sampling uses a table."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.checks import Parameter, require
from jaxrel.probability.distribution import Distribution
from jaxrel.probability.families import ShapeAndScale
from jaxrel.probability.interpolated import Interpolated, unfold
from jaxrel_kernels.random.log_concave import Density
from jaxrel_kernels.random.tails import Tails

_TABLE = np.linspace(-20, 20, 641)
_SHAPES = (0.02, 1e7)  # the range over which the quadrature keeps seven digits or more


def _require_shape(name: str, value: Any) -> None:
    low, high = _SHAPES
    message = (
        f"{name} is {value}, outside the supported range of {low} to {high:g}. Use another family "
        "for such a spread."
    )
    require((value >= low) & (value <= high), message)


def tabulated(
    distribution: Distribution, density: Density, support: str, ends: Any
) -> Distribution:
    if jnp.ndim(density.mode):
        return distribution  # each element would need a table of its own
    pieces = density.quantile_table(jnp.asarray(_TABLE))
    grid = {"first": _TABLE[0], "step": _TABLE[1] - _TABLE[0]}
    return Interpolated.unchecked(
        distribution.count, support, pieces=pieces, low=ends[0], high=ends[1], **grid
    )


def _outside(inner: Tails, under: Array, over: Array) -> Tails:
    below = jnp.where(under, 0.0, jnp.where(over, 1.0, inner.below))
    return Tails(below, jnp.where(under, 1.0, jnp.where(over, 0.0, inner.above)))


class Gamma(ShapeAndScale):
    """The gamma distribution.

    The density is proportional to `t ** (shape - 1) * exp(-t)`, where `t = (x - location) / scale`.
    Give `shape` and `scale`, or give `mean` with `std` or `cov`.

    Args:
        shape: The shape parameter, without unit. It must be from 0.02 to 1e7.
        scale: The scale parameter, in the variable's unit. It must be above 0.
        location: The lower bound, in the variable's unit. The default is 0.
        mean: The mean of the variable, in the variable's unit. It must be above `location`.
        std: The standard deviation of the variable, in the variable's unit. It must be above 0.
        cov: The coefficient of variation, `std / abs(mean)`. Give it instead of `std`.
        count: Make a vector of this many independent variables, up to 10,000. By default the input
            is a single variable.

    Examples:
        >>> import jaxrel as jr
        >>> load = jr.Gamma(shape=4, scale=10)
        >>> print(f"{load.mean:.1f} {load.std:.1f}")
        40.0 20.0
    """

    def _store(self, count: int | None, given: dict[str, Any], *forms: str) -> None:
        super()._store(count, given, *forms)
        _require_shape("the gamma's shape", self._own_parameters()[0])

    def _by_moments(self, mean: Any, cov: Any) -> tuple[Any, Any]:
        return 1 / cov**2, mean * cov**2

    def _density(self) -> Density:
        """The density of `ln(t / shape)`, which has its peak at 0."""
        shape = self._own_parameters()[0]

        def log(y: Array) -> Array:
            y = jnp.minimum(y, 60)  # an overflow here would turn derivatives to NaN
            return shape * (y - jnp.expm1(y))

        return Density(log, jnp.zeros_like(shape))

    def _mean_excess(self) -> Any:
        shape, scale = self._own_parameters()
        return shape * scale

    def at_normal(self, u: Array) -> Array:
        return self._shift(self._mean_excess() * jnp.exp(self._density().from_normal(u)))

    def for_sampling(self) -> Distribution:
        ends = self._location, self._location + self._mean_excess()
        return tabulated(self, self._density(), "above", ends)

    def tails_at(self, x: Array) -> Tails:
        outside, excess = self._excess(x)
        y = jnp.minimum(jnp.log(excess / self._mean_excess()), 20)
        return _outside(self._density().tails(y), outside, y >= 20)

    def log_density(self, x: Array) -> Array:
        (outside, excess), density = self._excess(x), self._density()
        value = density.log(jnp.log(excess / self._mean_excess())) - density.log_total()
        return jnp.where(outside, -jnp.inf, value - jnp.log(excess))

    def _moments(self) -> tuple[Array, Array]:
        shape, scale = self._own_parameters()
        return self._shift(shape * scale), jnp.sqrt(shape) * scale


class Beta(Distribution):
    """The beta distribution, for a variable that lies between two bounds.

    The density is proportional to `(x - low) ** (alpha - 1) * (high - x) ** (beta - 1)`. Give
    `alpha` and `beta`, or give `mean` with `std` or `cov`.

    Args:
        alpha: The first shape parameter, without unit. It must be from 0.02 to 1e7.
        beta: The second shape parameter, without unit. It must be from 0.02 to 1e7.
        low: The lower bound, in the variable's unit. The default is 0.
        high: The upper bound, in the variable's unit. The default is 1.
        mean: The mean of the variable, in the variable's unit.
        std: The standard deviation of the variable, in the variable's unit. It must be above 0.
        cov: The coefficient of variation, `std / abs(mean)`. Give it instead of `std`.
        count: Make a vector of this many independent variables, up to 10,000. By default the input
            is a single variable.

    Examples:
        >>> import jaxrel as jr
        >>> print(f"{jr.Beta(alpha=2, beta=3, low=0, high=10).mean:.1f}")
        4.0
    """

    def __init__(
        self,
        alpha: Parameter = None,
        beta: Parameter = None,
        low: Parameter = None,
        high: Parameter = None,
        *,
        mean: Parameter = None,
        std: Parameter = None,
        cov: Parameter = None,
        count: int | None = None,
    ) -> None:
        given = dict(alpha=alpha, beta=beta, mean=mean, std=std, cov=cov, low=low, high=high)
        forms = (f"{pair} low? high?" for pair in ("alpha beta", "mean std", "mean cov"))
        self._store(count, given, *forms)
        low, high = self._ends()
        require(low < high, f"low ({low}) must be under high ({high}).")
        if self._is_by_moments():
            mean, std = self._given_moments()
            message = (
                f"no beta distribution from {low} to {high} has mean {mean} and std {std}. Set low "
                "and high."
            )
            require(std**2 < (mean - low) * (high - mean), message)
        for name, value in zip(("alpha", "beta"), self._own_parameters(), strict=True):
            _require_shape(name, value)

    def is_valid(self) -> Any:
        (a, b), (low, high) = self._own_parameters(), self._ends()
        return super().is_valid() & (a > 0) & (b > 0) & (low < high)

    def _ends(self) -> tuple[Any, Any]:
        return self.parameters.get("low", 0.0), self.parameters.get("high", 1.0)

    def _own_parameters(self) -> tuple[Any, Any]:
        if "alpha" in self.parameters:
            return self.parameters["alpha"], self.parameters["beta"]
        (mean, std), (low, high) = self._given_moments(), self._ends()
        total = ((mean - low) * (high - mean) / std**2 - 1) / (high - low)
        return total * (mean - low), total * (high - mean)

    def _density(self) -> Density:
        """The density of the logit, `ln((x - low) / (high - x))`."""
        a, b = self._own_parameters()
        return Density(
            lambda y: -a * jnp.logaddexp(0.0, -y) - b * jnp.logaddexp(0.0, y), jnp.log(a / b)
        )

    def at_normal(self, u: Array) -> Array:
        return unfold("between", self._density().from_normal(u), *self._ends())

    def for_sampling(self) -> Distribution:
        return tabulated(self, self._density(), "between", self._ends())

    def _sides(self, x: Array) -> tuple[Array, Array, Array]:
        low, high = self._ends()
        outside = (x <= low) | (x >= high)
        return outside, jnp.where(outside, 1.0, x - low), jnp.where(outside, 1.0, high - x)

    def tails_at(self, x: Array) -> Tails:
        (_, left, right), (low, high) = self._sides(x), self._ends()
        return _outside(self._density().tails(jnp.log(left / right)), x <= low, x >= high)

    def log_density(self, x: Array) -> Array:
        (outside, left, right), density = self._sides(x), self._density()
        value = density.log(jnp.log(left / right)) - density.log_total()
        return jnp.where(outside, -jnp.inf, value + jnp.log(1 / left + 1 / right))

    def _moments(self) -> tuple[Array, Array]:
        (a, b), (low, high) = self._own_parameters(), self._ends()
        spread = jnp.sqrt(a * b / (a + b + 1)) / (a + b)
        return low + (high - low) * a / (a + b), (high - low) * spread
