"""Probabilities stored as both tails, so that neither loses digits by computing `1 - p`."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
Z95 = 1.959963984540054  # standard deviations to each end of a 95% interval


class Tails(NamedTuple):
    """Two tails with `below + above = 1`. `exact` says that both are free of rounding error."""

    below: Array
    above: Array
    exact: bool = False

    def flipped(self) -> "Tails":
        return Tails(self.above, self.below, self.exact)

    def log_above(self) -> Array:
        if self.exact:
            return jnp.log(self.above)
        # One logarithm works at both ends: the second term corrects the rounding error in `above`.
        lost = jnp.where(self.below < 0.5, (1 - self.above) - self.below, 0.0)
        return jnp.log(self.above) + lost / jnp.maximum(self.above, 0.25)

    def log_below(self) -> Array:
        return self.flipped().log_above()

    def normal(self) -> Array:
        lower = self.below < self.above
        size = ndtri(jnp.where(lower, self.below, self.above))
        return jnp.where(lower, size, -size)


def between(lower: Tails, upper: Tails) -> Array:
    """The probability between two points, computed from the tail that is more accurate."""
    return jnp.where(lower.below < 0.5, upper.below - lower.below, lower.above - upper.above)


def of_normal(u: Array) -> Tails:
    """Return the tails of a standard normal. u is limited so that no tail underflows."""
    reach = 37.0 if u.dtype == jnp.float64 else 12.9
    lower = u < 0
    small = 0.5 * lax.erfc(jnp.minimum(jnp.where(lower, -u, u), reach) * math.sqrt(0.5))
    return Tails(jnp.where(lower, small, 1 - small), jnp.where(lower, 1 - small, small))


@jax.jit
def normal_score(p: Array) -> Array:
    """Return `ndtri(p)`, kept finite at 0 and 1. `reliability.choices` recognises this name."""
    limits = jnp.finfo(p.dtype)
    return ndtri(jnp.clip(p, limits.tiny, 1 - limits.eps))


def of_hazard(hazard: Array) -> Tails:
    """Return the tails for which the upper tail is `exp(-hazard)`."""
    return Tails(-jnp.expm1(-hazard), jnp.exp(-hazard))


def normal_log_density(u: Array) -> Array:
    return -0.5 * u * u - LOG_ROOT_TWO_PI


def exactly_of_normal(u: Array) -> Tails:
    """Return the tails as `of_normal` does, but let them reach 0 and 1."""
    return Tails(0.5 * lax.erfc(-u * math.sqrt(0.5)), 0.5 * lax.erfc(u * math.sqrt(0.5)))
