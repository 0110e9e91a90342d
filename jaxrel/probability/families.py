"""The distribution families whose quantiles have a closed form.

A family takes its own parameters, or `mean` with `std` or `cov`. These moments always refer to the
variable itself.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxrel.core.checks import Parameter, require
from jaxrel.probability.distribution import Distribution
from jaxrel_kernels import roots
from jaxrel_kernels.random import tails
from jaxrel_kernels.random.tails import Tails

BY_MOMENTS = ("mean std", "mean cov")
SHIFTED_BY_MOMENTS = ("mean std location?", "mean cov location?")


class Shifted(Distribution):
    """A family whose values lie above `location`, which is 0 by default."""

    def _store(self, count: int | None, given: dict[str, Any], *forms: str) -> None:
        super()._store(count, given, *forms)
        if "mean" in self.parameters:
            floor = "its location" if "location" in self.parameters else "0"
            message = f"the mean of a {type(self).__name__} must be above {floor}."
            require(self.parameters["mean"] > self._location, message)

    def is_valid(self) -> Any:
        return super().is_valid() & (self.parameters.get("mean", jnp.inf) > self._location)

    @property
    def has_fixed_range(self) -> bool:
        return "location" not in self.parameters

    @property
    def _location(self) -> Any:
        return self.parameters.get("location", 0.0)

    def _shift(self, x: Array) -> Array:
        # Adding a zero would hide from the fast-maths pass that x is a known exponential.
        return x + self._location if "location" in self.parameters else x

    def _excess(self, x: Array) -> tuple[Array, Array]:
        """Return whether x is outside the support, and `x - location` (or 1 if it is outside)."""
        outside = x <= self._location
        return outside, jnp.where(outside, 1.0, x - self._location)

    def _excess_moments(self) -> tuple[Any, Any]:
        """The mean and the coefficient of variation of `X - location`."""
        mean, std = self._given_moments()
        return mean - self._location, std / (mean - self._location)


class ShapeAndScale(Shifted):
    def __init__(
        self,
        *,
        shape: Parameter = None,
        scale: Parameter = None,
        location: Parameter = None,
        mean: Parameter = None,
        std: Parameter = None,
        cov: Parameter = None,
        count: int | None = None,
    ) -> None:
        given = dict(shape=shape, scale=scale, mean=mean, std=std, cov=cov, location=location)
        self._store(count, given, "shape scale location?", *SHIFTED_BY_MOMENTS)

    def _by_moments(self, mean: Any, cov: Any) -> tuple[Any, Any]:
        """The shape and the scale, from the moments of `X - location`."""
        raise NotImplementedError

    def _own_parameters(self) -> tuple[Any, Any]:
        if "shape" in self.parameters:
            return self.parameters["shape"], self.parameters["scale"]
        return self._by_moments(*self._excess_moments())

    def for_sampling(self) -> Distribution:
        shape, scale = self._own_parameters()
        shift = {"location": self._location} if "location" in self.parameters else {}
        return self.unchecked(self.count, shape=shape, scale=scale, **shift)


class Normal(Distribution):
    """The normal (Gaussian) distribution.

    Give `mean` with either `std` or `cov`.

    Args:
        mean: The mean of the variable, in the variable's unit.
        std: The standard deviation of the variable, in the variable's unit. It must be above 0.
        cov: The coefficient of variation, `std / abs(mean)`. Give it instead of `std`.
        count: Make a vector of this many independent variables, up to 10,000. By default the input
            is a single variable.

    Examples:
        >>> import jaxrel as jr
        >>> print(f"{jr.Normal(300, cov=0.1).quantile(0.05):.1f}")
        250.7
    """

    has_fixed_range = True

    def __init__(
        self,
        mean: Parameter = None,
        std: Parameter = None,
        *,
        cov: Parameter = None,
        count: int | None = None,
    ) -> None:
        self._store(count, {"mean": mean, "std": std, "cov": cov}, *BY_MOMENTS)

    def at_normal(self, u: Array) -> Array:
        mean, std = self._given_moments()
        return mean + std * u

    def normal_at(self, x: Array) -> Array:
        mean, std = self._given_moments()
        return (x - mean) / std

    def log_density(self, x: Array) -> Array:
        return tails.normal_log_density(self.normal_at(x)) - jnp.log(self._given_moments()[1])


class LogNormal(Shifted):
    """The lognormal distribution: `ln(X - location)` is normal.

    Give `mean` with `std` or `cov`, or give `mu` and `sigma`. You can also give `median` with
    `cov`, `std` or `sigma`.

    Args:
        mean: The mean of the variable itself (not of its logarithm), in the variable's unit.
        std: The standard deviation of the variable itself, in the variable's unit.
        cov: The coefficient of variation, `std / abs(mean)`. Give it instead of `std`.
        mu: The mean of `ln(X - location)`, where ln is the natural logarithm.
        sigma: The standard deviation of `ln(X - location)`.
        location: The lower bound, in the variable's unit. The default is 0. It cannot be combined
            with `median`.
        median: The median of the variable, in the variable's unit.
        count: Make a vector of this many independent variables, up to 10,000. By default the input
            is a single variable.

    Examples:
        >>> import jaxrel as jr
        >>> print(f"{jr.LogNormal(mean=300, std=30).quantile(0.5):.2f}")
        298.51
    """

    def __init__(
        self,
        *,
        mean: Parameter = None,
        std: Parameter = None,
        cov: Parameter = None,
        mu: Parameter = None,
        sigma: Parameter = None,
        location: Parameter = None,
        median: Parameter = None,
        count: int | None = None,
    ) -> None:
        given = dict(mean=mean, std=std, cov=cov, mu=mu, sigma=sigma, location=location)
        by_median = (f"median {spread}" for spread in ("cov", "std", "sigma"))
        forms = *SHIFTED_BY_MOMENTS, "mu sigma location?", *by_median
        self._store(count, {"median": median, **given}, *forms)

    def _sigma_beside_median(self) -> Any:
        p = self.parameters
        if "sigma" in p:
            return p["sigma"]
        if "cov" in p:
            return jnp.sqrt(jnp.log1p(p["cov"] ** 2))
        square = (p["std"] / p["median"]) ** 2
        return jnp.sqrt(jnp.log1p(square / (0.5 + jnp.sqrt(0.25 + square))))

    def _own_parameters(self) -> tuple[Any, Any]:
        if "mu" in self.parameters:
            return self.parameters["mu"], self.parameters["sigma"]
        if "median" in self.parameters:
            return jnp.log(self.parameters["median"]), self._sigma_beside_median()
        mean, cov = self._excess_moments()
        variance = jnp.log1p(cov**2)
        return jnp.log(mean) - variance / 2, jnp.sqrt(variance)

    def at_normal(self, u: Array) -> Array:
        mu, sigma = self._own_parameters()
        return self._shift(jnp.exp(mu + sigma * u))

    def normal_at(self, x: Array) -> Array:
        (mu, sigma), (outside, excess) = self._own_parameters(), self._excess(x)
        return jnp.where(outside, -jnp.inf, (jnp.log(excess) - mu) / sigma)

    def log_density(self, x: Array) -> Array:
        (mu, sigma), (outside, excess) = self._own_parameters(), self._excess(x)
        value = tails.normal_log_density((jnp.log(excess) - mu) / sigma) - jnp.log(sigma * excess)
        return jnp.where(outside, -jnp.inf, value)

    def _moments(self) -> tuple[Array, Array]:
        mu, sigma = self._own_parameters()
        mean = jnp.exp(mu + sigma**2 / 2)
        return self._shift(mean), mean * jnp.sqrt(jnp.expm1(sigma**2))


class Uniform(Distribution):
    """The uniform distribution: all values from `low` to `high` are equally probable.

    Give `low` and `high`, or give `mean` with `std` or `cov`.

    Args:
        low: The lower bound, in the variable's unit.
        high: The upper bound, in the variable's unit.
        mean: The mean of the variable, in the variable's unit.
        std: The standard deviation of the variable, in the variable's unit. It must be above 0.
        cov: The coefficient of variation, `std / abs(mean)`. Give it instead of `std`.
        count: Make a vector of this many independent variables, up to 10,000. By default the input
            is a single variable.

    Examples:
        >>> import jaxrel as jr
        >>> print(f"{jr.Uniform(low=10, high=20).cdf(12):.2f}")
        0.20
    """

    prefers_uniforms = True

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
        low, high = self._own_parameters()
        require(low < high, f"low ({low}) must be under high ({high}).")

    def _own_parameters(self) -> tuple[Any, Any]:
        if "low" in self.parameters:
            return self.parameters["low"], self.parameters["high"]
        mean, std = self._given_moments()
        return mean - math.sqrt(3) * std, mean + math.sqrt(3) * std

    def at_tails(self, p: Tails) -> Array:
        low, high = self._own_parameters()
        return jnp.where(p.below < 0.5, low + (high - low) * p.below, high - (high - low) * p.above)

    def tails_at(self, x: Array) -> Tails:
        low, high = self._own_parameters()
        below, above = (jnp.clip(part / (high - low), 0, 1) for part in (x - low, high - x))
        return Tails(below, above)

    def log_density(self, x: Array) -> Array:
        low, high = self._own_parameters()
        return jnp.where((x < low) | (x > high), -jnp.inf, -jnp.log(high - low))

    def _moments(self) -> tuple[Array, Array]:
        low, high = self._own_parameters()
        return (low + high) / 2, (high - low) / math.sqrt(12)


def weibull_spread(inverse_shape: Array) -> Array:
    """Return `ln(1 + cov**2)`. A series is used for a small cov, where the log-gammas cancel."""
    t = inverse_shape
    series = t * t * (math.pi**2 / 6 + t * (-2.4041138063191885 + t * 3.788131317988984))
    series -= t**5 * (6.22156653086022 - t * 10.512544973839308)
    return jnp.where(jnp.abs(t) < 3e-3, series, gammaln(1 + 2 * t) - 2 * gammaln(1 + t))


class Weibull(ShapeAndScale):
    """The Weibull distribution: `P[X > x] = exp(-((x - location) / scale) ** shape)`.

    Give `shape` and `scale`, or give `mean` with `std` or `cov`.

    Args:
        shape: The shape parameter (Weibull modulus), without unit. It must be above 0.
        scale: The scale parameter, in the variable's unit. It must be above 0.
        location: The lower bound, in the variable's unit. The default is 0.
        mean: The mean of the variable, in the variable's unit. It must be above `location`.
        std: The standard deviation of the variable, in the variable's unit. It must be above 0.
        cov: The coefficient of variation, `std / abs(mean)`. Give it instead of `std`.
        count: Make a vector of this many independent variables, up to 10,000. By default the input
            is a single variable.

    Examples:
        >>> import jaxrel as jr
        >>> print(f"{jr.Weibull(shape=10, scale=300).cdf(300):.3f}")
        0.632
    """

    prefers_uniforms = True

    def _by_moments(self, mean: Any, cov: Any) -> tuple[Any, Any]:
        target = jnp.log1p(cov**2)
        t = roots.newton(lambda t: weibull_spread(t) - target, jnp.sqrt(6 * target) / math.pi, 8)
        return 1 / t, mean * jnp.exp(-gammaln(1 + t))

    def at_tails(self, p: Tails) -> Array:
        shape, scale = self._own_parameters()
        return self._shift(jnp.exp(jnp.log(scale) + jnp.log(jnp.abs(p.log_above())) * (1 / shape)))

    def tails_at(self, x: Array) -> Tails:
        (shape, scale), (outside, excess) = self._own_parameters(), self._excess(x)
        return tails.of_hazard(jnp.where(outside, 0.0, (excess / scale) ** shape))

    def log_density(self, x: Array) -> Array:
        (shape, scale), (outside, excess) = self._own_parameters(), self._excess(x)
        log_hazard = shape * jnp.log(excess / scale)
        value = jnp.log(shape / excess) + log_hazard - jnp.exp(log_hazard)
        return jnp.where(outside, -jnp.inf, value)

    def _moments(self) -> tuple[Array, Array]:
        shape, scale = self._own_parameters()
        mean = scale * jnp.exp(gammaln(1 + 1 / shape))
        return self._shift(mean), mean * jnp.sqrt(jnp.expm1(weibull_spread(1 / shape)))


class Gumbel(Distribution):
    """The Gumbel distribution of maxima: `P[X <= x] = exp(-exp(-(x - location) / scale))`.

    Give `location` and `scale`, or give `mean` with `std` or `cov`.

    Args:
        location: The most probable value, in the variable's unit.
        scale: The scale parameter, in the variable's unit. It must be above 0.
        mean: The mean of the variable, in the variable's unit.
        std: The standard deviation of the variable, in the variable's unit. It must be above 0.
        cov: The coefficient of variation, `std / abs(mean)`. Give it instead of `std`.
        count: Make a vector of this many independent variables, up to 10,000. By default the input
            is a single variable.

    Examples:
        >>> import jaxrel as jr
        >>> print(f"{jr.Gumbel(location=100, scale=20).quantile(0.99):.1f}")
        192.0
    """

    has_fixed_range = True
    prefers_uniforms = True

    def __init__(
        self,
        *,
        location: Parameter = None,
        scale: Parameter = None,
        mean: Parameter = None,
        std: Parameter = None,
        cov: Parameter = None,
        count: int | None = None,
    ) -> None:
        given = dict(location=location, scale=scale, mean=mean, std=std, cov=cov)
        self._store(count, given, "location scale", *BY_MOMENTS)

    def location_and_scale(self) -> tuple[Any, Any]:
        if "scale" in self.parameters:
            return self.parameters["location"], self.parameters["scale"]
        mean, std = self._given_moments()
        scale = std * (math.sqrt(6) / math.pi)
        return mean - np.euler_gamma * scale, scale

    def at_tails(self, p: Tails) -> Array:
        location, scale = self.location_and_scale()
        return location - scale * jnp.log(jnp.abs(p.log_below()))

    def tails_at(self, x: Array) -> Tails:
        location, scale = self.location_and_scale()
        return tails.of_hazard(jnp.exp(jnp.minimum((location - x) / scale, 50))).flipped()

    def log_density(self, x: Array) -> Array:
        location, scale = self.location_and_scale()
        z = (location - x) / scale
        return z - jnp.exp(z) - jnp.log(scale)

    def _moments(self) -> tuple[Array, Array]:
        location, scale = self.location_and_scale()
        return location + np.euler_gamma * scale, scale * (math.pi / math.sqrt(6))


class GumbelMin(Gumbel):
    """The Gumbel distribution of minima: `P[X > x] = exp(-exp((x - location) / scale))`.

    Give `location` and `scale`, or give `mean` with `std` or `cov`.

    Args:
        location: The most probable value, in the variable's unit.
        scale: The scale parameter, in the variable's unit. It must be above 0.
        mean: The mean of the variable, in the variable's unit.
        std: The standard deviation of the variable, in the variable's unit. It must be above 0.
        cov: The coefficient of variation, `std / abs(mean)`. Give it instead of `std`.
        count: Make a vector of this many independent variables, up to 10,000. By default the input
            is a single variable.

    Examples:
        >>> import jaxrel as jr
        >>> print(f"{jr.GumbelMin(location=300, scale=20).quantile(0.01):.1f}")
        208.0
    """

    def _mirror(self) -> Gumbel:
        p = {k: -v if k in ("mean", "location") else v for k, v in self.parameters.items()}
        return Gumbel.unchecked(self.count, **p)

    def at_tails(self, p: Tails) -> Array:
        return -self._mirror().at_tails(p.flipped())

    def tails_at(self, x: Array) -> Tails:
        return self._mirror().tails_at(-x).flipped()

    def log_density(self, x: Array) -> Array:
        return self._mirror().log_density(-x)

    def _moments(self) -> tuple[Array, Array]:
        mean, std = self._mirror().mean_and_std()
        return -mean, std


class Exponential(Shifted):
    """The exponential distribution: `P[X > x] = exp(-rate * (x - location))`.

    Give either `rate` or `mean`.

    Args:
        rate: The rate parameter, in the inverse of the variable's unit. It must be above 0.
        mean: The mean of the variable, in the variable's unit. It equals `location + 1 / rate`.
        location: The lower bound, in the variable's unit. The default is 0.
        count: Make a vector of this many independent variables, up to 10,000. By default the input
            is a single variable.

    Examples:
        >>> import jaxrel as jr
        >>> print(f"{jr.Exponential(mean=50).sf(100):.4f}")
        0.1353
    """

    prefers_uniforms = True

    def __init__(
        self,
        *,
        rate: Parameter = None,
        mean: Parameter = None,
        location: Parameter = None,
        count: int | None = None,
    ) -> None:
        given = dict(rate=rate, mean=mean, location=location)
        self._store(count, given, "rate location?", "mean location?")

    def _scale(self) -> Any:
        p = self.parameters
        return 1 / p["rate"] if "rate" in p else p["mean"] - self._location

    def at_tails(self, p: Tails) -> Array:
        return self._shift(-self._scale() * p.log_above())

    def tails_at(self, x: Array) -> Tails:
        return tails.of_hazard(jnp.maximum(x - self._location, 0) / self._scale())

    def log_density(self, x: Array) -> Array:
        value = (self._location - x) / self._scale() - jnp.log(self._scale())
        return jnp.where(x < self._location, -jnp.inf, value)

    def _moments(self) -> tuple[Array, Array]:
        return self._shift(self._scale()), self._scale()
