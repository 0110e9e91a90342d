"""Families whose tails may decay only as a power law. Their mean or `std` may be infinite."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxrel.core.checks import Parameter, is_traced, require
from jaxrel.probability.distribution import Distribution
from jaxrel.probability.families import ShapeAndScale, weibull_spread
from jaxrel.probability.gamma_beta import tabulated
from jaxrel.probability.interpolated import unfold
from jaxrel_kernels.random import tails
from jaxrel_kernels.random.log_concave import Density
from jaxrel_kernels.random.tails import Tails
from jaxrel_kernels.roots import inverse

_SMALL = 1e-3  # below this, a short series replaces a ratio that would lose precision
_NO_GUMBEL = "a shape that is not near 0"  # this allows a faster formula
_LEAST_DF, _MOST_DF = 0.5, 1e7
_LARGEST_LOG = 50.0  # above this log-hazard, the probability rounds to 0 anyway


def _finite_if(condition: Any, value: Array) -> Array:
    return jnp.where(condition, value, jnp.inf)


class _PowerTail(ShapeAndScale):
    """A family for which `P[X > x]` decays as `x ** -shape`."""

    prefers_uniforms = True

    def lacks_variance(self) -> Any:
        return self.parameters.get("shape", np.inf) <= 2


class Frechet(_PowerTail):
    """The Frechet distribution of maxima: `P[X <= x] = exp(-((x - location) / scale) ** -shape)`.

    Give `shape` and `scale`, or give `mean` with `std` or `cov`.

    Args:
        shape: The exponent of the upper tail, above 0. The mean is finite only if `shape` is above
            1, and the standard deviation only if it is above 2.
        scale: The scale parameter, in the variable's unit. It must be above 0.
        location: The lower bound, in the variable's unit. The default is 0.
        mean: The mean of the variable, in the variable's unit. It must be above `location`.
        std: The standard deviation of the variable, in the variable's unit. It must be above 0.
        cov: The coefficient of variation, `std / abs(mean)`. Give it instead of `std`.
        count: Make a vector of this many independent variables, up to 10,000. By default the input
            is a single variable.

    Examples:
        >>> import jaxrel as jr
        >>> print(f"{jr.Frechet(shape=4, scale=100).cdf(200):.4f}")
        0.9394
    """

    def _by_moments(self, mean: Any, cov: Any) -> tuple[Any, Any]:
        t = inverse(lambda t: weibull_spread(-t), jnp.log1p(cov**2), 0.5)
        return 1 / t, mean * jnp.exp(-gammaln(1 - t))

    def at_tails(self, p: Tails) -> Array:
        shape, scale = self._own_parameters()
        return self._shift(jnp.exp(jnp.log(scale) - jnp.log(jnp.abs(p.log_below())) * (1 / shape)))

    def tails_at(self, x: Array) -> Tails:
        (shape, scale), (outside, excess) = self._own_parameters(), self._excess(x)
        log_hazard = jnp.where(outside, jnp.inf, shape * jnp.log(scale / excess))
        return tails.of_hazard(jnp.exp(jnp.minimum(log_hazard, _LARGEST_LOG))).flipped()

    def log_density(self, x: Array) -> Array:
        (shape, scale), (outside, excess) = self._own_parameters(), self._excess(x)
        log_hazard = shape * jnp.log(scale / excess)
        value = jnp.log(shape / excess) + log_hazard - jnp.exp(log_hazard)
        return jnp.where(outside, -jnp.inf, value)

    def _moments(self) -> tuple[Array, Array]:
        shape, scale = self._own_parameters()
        mean = _finite_if(shape > 1, scale * jnp.exp(gammaln(1 - 1 / shape)))
        std = _finite_if(shape > 2, mean * jnp.sqrt(jnp.expm1(weibull_spread(-1 / shape))))
        return self._shift(mean), std


class Pareto(_PowerTail):
    """The Pareto distribution: `P[X > x] = ((x - location) / scale) ** -shape`.

    The smallest possible value is `location + scale`. Give `shape` and `scale`, or give `mean` with
    `std` or `cov`.

    Args:
        shape: The exponent of the upper tail, above 0. The mean is finite only if `shape` is above
            1, and the standard deviation only if it is above 2.
        scale: The scale parameter, in the variable's unit. It must be above 0.
        location: A shift of the whole distribution, in the variable's unit. The default is 0.
        mean: The mean of the variable, in the variable's unit. It must be above `location`.
        std: The standard deviation of the variable, in the variable's unit. It must be above 0.
        cov: The coefficient of variation, `std / abs(mean)`. Give it instead of `std`.
        count: Make a vector of this many independent variables, up to 10,000. By default the input
            is a single variable.

    Examples:
        >>> import jaxrel as jr
        >>> print(f"{jr.Pareto(shape=3, scale=100).sf(200):.3f}")
        0.125
    """

    has_fixed_range = False  # `scale` moves its lower end

    def _by_moments(self, mean: Any, cov: Any) -> tuple[Any, Any]:
        shape = 1 + jnp.sqrt(1 + 1 / cov**2)
        return shape, mean * (1 - 1 / shape)

    def at_tails(self, p: Tails) -> Array:
        shape, scale = self._own_parameters()
        return self._shift(jnp.exp(jnp.log(scale) - p.log_above() * (1 / shape)))

    def tails_at(self, x: Array) -> Tails:
        shape, scale = self._own_parameters()
        return tails.of_hazard(shape * jnp.log(jnp.maximum((x - self._location) / scale, 1)))

    def log_density(self, x: Array) -> Array:
        shape, scale = self._own_parameters()
        ratio = (x - self._location) / scale
        value = jnp.log(shape / scale) - (shape + 1) * jnp.log(jnp.maximum(ratio, 1))
        return jnp.where(ratio < 1, -jnp.inf, value)

    def _moments(self) -> tuple[Array, Array]:
        shape, scale = self._own_parameters()
        mean = _finite_if(shape > 1, jnp.divide(scale * shape, shape - 1))
        return self._shift(mean), _finite_if(shape > 2, mean / jnp.sqrt(shape * (shape - 2)))


class GEV(Distribution):
    """The generalised extreme value (GEV) distribution.

    `P[X <= x] = exp(-(1 + shape * (x - location) / scale) ** (-1 / shape))`. All three parameters
    must be given.

    Args:
        location: The location parameter, in the variable's unit.
        scale: The scale parameter, in the variable's unit. It must be above 0.
        shape: The shape parameter, without unit. A positive value gives a heavy upper tail, 0 gives
            the Gumbel distribution, and a negative value gives an upper bound. SciPy's `genextreme`
            uses the opposite sign.
        count: Make a vector of this many independent variables, up to 10,000. By default the input
            is a single variable.

    Examples:
        >>> import jaxrel as jr
        >>> print(f"{jr.GEV(location=100, scale=20, shape=0.1).quantile(0.99):.1f}")
        216.8
    """

    prefers_uniforms = True
    positive = Distribution.positive - {"shape"}

    def __init__(
        self,
        *,
        location: Parameter = None,
        scale: Parameter = None,
        shape: Parameter = None,
        count: int | None = None,
    ) -> None:
        given = dict(location=location, scale=scale, shape=shape)
        self._store(count, given, "location scale shape")
        known = not is_traced(shape) and np.all(np.abs(self.parameters["shape"]) >= _SMALL)
        self._form = _NO_GUMBEL if known else None

    def _own_parameters(self) -> tuple[Any, Any, Any]:
        return self.parameters["location"], self.parameters["scale"], self.parameters["shape"]

    def lacks_variance(self) -> Any:
        return self.parameters["shape"] >= 0.5

    def at_tails(self, p: Tails) -> Array:
        location, scale, shape = self._own_parameters()
        reduced = -jnp.log(jnp.abs(p.log_below()))
        if self._form == _NO_GUMBEL:
            return location - scale / shape + scale / shape * jnp.exp(shape * reduced)
        t, is_small = shape * reduced, jnp.abs(shape) < _SMALL / 10
        series = scale * reduced * (1 + t * (1 / 2 + t * (1 / 6)))
        exact = (jnp.exp(t) - 1) * (scale / jnp.where(is_small, 1.0, shape))
        return location + jnp.where(is_small, series, exact)

    def _reduced(self, x: Array) -> tuple[Array, Array]:
        """Return whether x is outside the support, and the equivalent standard Gumbel value."""
        location, scale, shape = self._own_parameters()
        z = (x - location) / scale
        t = shape * z
        outside, is_small = t <= -1, jnp.abs(t) < _SMALL
        large = jnp.where(outside | is_small, 1.0, t)
        series = 1 - t * (1 / 2 - t * (1 / 3 - t / 4))
        return outside, z * jnp.where(is_small, series, jnp.log1p(large) / large)

    def tails_at(self, x: Array) -> Tails:
        outside, reduced = self._reduced(x)
        log_hazard = jnp.where(outside, jnp.where(reduced < 0, jnp.inf, -jnp.inf), -reduced)
        return tails.of_hazard(jnp.exp(jnp.minimum(log_hazard, _LARGEST_LOG))).flipped()

    def log_density(self, x: Array) -> Array:
        (_, scale, shape), (outside, reduced) = self._own_parameters(), self._reduced(x)
        value = -(1 + shape) * reduced - jnp.exp(-reduced) - jnp.log(scale)
        return jnp.where(outside, -jnp.inf, value)

    def _moments(self) -> tuple[Array, Array]:
        location, scale, shape = self._own_parameters()
        is_gumbel = jnp.abs(shape) < 1e-8
        k = jnp.where(is_gumbel, 0.1, shape)
        log_first = gammaln(1 - k)
        mean = jnp.where(is_gumbel, np.euler_gamma, jnp.expm1(log_first) / k)
        std = jnp.exp(log_first) * jnp.sqrt(jnp.expm1(weibull_spread(-k))) / jnp.abs(k)
        std = jnp.where(is_gumbel, math.pi / math.sqrt(6), std)
        return _finite_if(shape < 1, location + scale * mean), _finite_if(shape < 0.5, scale * std)


class ParetoTail(GEV):
    """The generalised Pareto distribution of the excesses over `location`, as fits need it."""

    def tails_at(self, x: Array) -> Tails:
        outside, reduced = self._reduced(x)
        return tails.of_hazard(jnp.where(outside, jnp.inf, jnp.maximum(reduced, 0)))

    def log_density(self, x: Array) -> Array:
        (_, scale, shape), (outside, reduced) = self._own_parameters(), self._reduced(x)
        return jnp.where(outside, -jnp.inf, -(1 + shape) * reduced - jnp.log(scale))


class Student(Distribution):
    """Student's t distribution, shifted and scaled: `X = location + scale * t`.

    Always give `df`. If `df` is above 2, you can give `mean` with `std` or `cov` instead of
    `location` and `scale`.

    Args:
        df: The number of degrees of freedom, from 0.5 to 1e7.
        location: The centre, in the variable's unit. The default is 0.
        scale: The scale parameter, in the variable's unit. The default is 1.
        mean: The mean of the variable, in the variable's unit.
        std: The standard deviation of the variable, in the variable's unit. It must be above 0.
        cov: The coefficient of variation, `std / abs(mean)`. Give it instead of `std`.
        count: Make a vector of this many independent variables, up to 10,000. By default the input
            is a single variable.

    Examples:
        >>> import jaxrel as jr
        >>> print(f"{jr.Student(df=5).quantile(0.975):.3f}")
        2.571
    """

    has_fixed_range = True

    def __init__(
        self,
        *,
        df: Parameter = None,
        location: Parameter = None,
        scale: Parameter = None,
        mean: Parameter = None,
        std: Parameter = None,
        cov: Parameter = None,
        count: int | None = None,
    ) -> None:
        given = dict(df=df, location=location, scale=scale, mean=mean, std=std, cov=cov)
        self._store(count, given, "df location? scale?", "df mean std", "df mean cov")
        freedom = self.parameters["df"]
        is_usual = (freedom >= _LEAST_DF) & (freedom <= _MOST_DF)
        require(is_usual, f"df must lie from {_LEAST_DF} to {_MOST_DF:g}.")
        if self._is_by_moments():
            require(
                freedom > 2,
                "with df of 2 or less there is no finite std. Give location and scale instead.",
            )

    def lacks_variance(self) -> Any:
        return self.parameters["df"] <= 2

    def _centre_and_width(self) -> tuple[Any, Any]:
        """X is `centre + width * sinh(y)`, and the density of y is `cosh(y) ** -df`."""
        p = self.parameters
        if self._is_by_moments():
            return p["mean"], self._given_moments()[1] * jnp.sqrt(p["df"] - 2)
        return p.get("location", 0.0), p.get("scale", 1.0) * jnp.sqrt(p["df"])

    def _density(self) -> Density:
        df = self.parameters["df"]

        def log(y: Array) -> Array:
            near = jnp.log1p(2 * jnp.sinh(jnp.clip(y, -2, 2) / 2) ** 2)
            return -df * jnp.where(jnp.abs(y) < 1, near, jnp.logaddexp(y, -y) - math.log(2))

        return Density(log, jnp.zeros_like(df))

    def at_normal(self, u: Array) -> Array:
        centre, width = self._centre_and_width()
        return centre + width * unfold("line", self._density().from_normal(u), 0.0, 1.0)

    def for_sampling(self) -> Distribution:
        centre, width = self._centre_and_width()
        return tabulated(self, self._density(), "line", (centre, centre + width))

    def _folded(self, x: Array) -> Array:
        centre, width = self._centre_and_width()
        return jnp.arcsinh((x - centre) / width)

    def tails_at(self, x: Array) -> Tails:
        return self._density().tails(self._folded(x))

    def log_density(self, x: Array) -> Array:
        density, (centre, width) = self._density(), self._centre_and_width()
        value = density.log(self._folded(x)) - density.log_total()
        return value - jnp.log(jnp.hypot(width, x - centre))

    def _moments(self) -> tuple[Array, Array]:
        (centre, width), df = self._centre_and_width(), self.parameters["df"]
        return jnp.where(df > 1, centre, jnp.nan), _finite_if(df > 2, width / jnp.sqrt(df - 2))
