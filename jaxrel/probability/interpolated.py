"""A distribution held as a table of its quantiles against the standard normal."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.probability.distribution import Distribution
from jaxrel_kernels import roots
from jaxrel_kernels.random import tails
from jaxrel_kernels.random.log_concave import interpolate


def unfold(support: str, y: Array, low: Any, high: Any) -> Array:
    """Map y from the real line onto a support. If that is unbounded, `high - low` is a scale."""
    width = high - low
    if support == "above":
        return low + width * jnp.exp(y)
    if support == "below":
        return high - width * jnp.exp(-y)
    if support == "between":
        odds = jnp.exp(jnp.where(y < 0, y, -y))
        part = width * odds / (1 + odds)
        return jnp.where(y < 0, low + part, high - part)
    # Not expm1, which jax 0.10 miscompiles here under a caller's jit (see `runtime.compiler`).
    return low + width * (jnp.exp(y) - jnp.exp(-y)) / 2


class Interpolated(Distribution):
    """A quantile function that is `unfold` applied to a piecewise polynomial in u.

    The `pieces` start at u = `first`, and each is `step` wide.
    """

    is_table = True

    def at_normal(self, u: Array) -> Array:
        p = self.parameters
        y = interpolate(p["pieces"], (u - p["first"]) * (1 / p["step"]))
        return unfold(self._form, y, p["low"], p["high"])

    def normal_at(self, x: Array) -> Array:
        return roots.bisected(lambda u: self.at_normal(u) - x, jnp.zeros_like(x), 40.0, 58)

    def log_density(self, x: Array) -> Array:
        u = self.normal_at(x)
        _, slope = jax.jvp(self.at_normal, (u,), (jnp.ones_like(u),))
        value = tails.normal_log_density(u) - jnp.log(slope)
        return jnp.where(jnp.abs(u) < 39, value, -jnp.inf)

    def rebuilt(self, changes: dict[str, Any]) -> Distribution:
        return self

    def __repr__(self) -> str:
        return "a SciPy distribution"
