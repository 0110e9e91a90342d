"""Neuber's rule and the Brown-Miller life, each by Newton's method in logarithms."""

import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrel_kernels import roots
from jaxrel_kernels.mechanics.haigh import reversed_amplitude

Material = Mapping[str, Any]
TINY = 1e-9  # MPa; a smaller stress counts as zero


def _two_powers(first: Any, p: Any, second: Any, q: Any) -> Array:
    """Solve `exp(first + p y) + exp(second + q y) = 1` for y, where p and q are above 0.

    The logarithm of the sum is convex and the start is above the root, so Newton's method always
    converges.
    """

    def excess(y: Array) -> Array:
        return jnp.exp(first + p * y) + jnp.exp(second + q * y) - 1

    def newton(y: Array) -> Array:
        a, b = jnp.exp(first + p * y), jnp.exp(second + q * y)
        return y - jnp.log(a + b) * (a + b) / (p * a + q * b)

    return roots.newton(excess, jnp.minimum(-first / p, -second / q), 6, newton)


def neuber(elastic: Array, c: Material) -> Array:
    """Return the local stress divided by the `elastic` stress, by Neuber's rule.

    The rule makes the product of stress and strain equal to its elastic value.
    """
    log, n = jnp.log(jnp.maximum(elastic, TINY)), c["n_prime"]
    plastic = (log - jnp.log(c["K_prime"])) / n + jnp.log(c["E"]) - log
    return jnp.exp(_two_powers(0.0, 2.0, plastic, 1 + 1 / n))


def compliances(stress: Array, c: Material) -> tuple[Array, Array]:
    """Return a and b in `strain = a tensor - b trace`, at a von Mises `stress` (cyclic curve)."""
    plastic = (jnp.maximum(stress, TINY) / c["K_prime"]) ** (1 / c["n_prime"] - 1) / c["K_prime"]
    return 1.3 / c["E"] + 1.5 * plastic, 0.3 / c["E"] + 0.5 * plastic


def _strength(mean: Array, c: Material) -> Array:
    return 1.65 * jnp.maximum(c["sf"] - mean, 1e-3 * c["sf"]) / c["E"]


def with_mean(demand: Array, mean: Array, c: Material) -> tuple[Array, Array]:
    """Return the demand and the mean for Morrow's rule. The FKM rule leaves it no mean."""
    if "mean_sensitivity" not in c:
        return demand, mean
    return reversed_amplitude(demand, 1.65 * mean / c["E"], c["mean_sensitivity"]), 0 * mean


def capacity(log_life: Array, mean: Array, c: Material) -> Array:
    """Return the amplitude of shear plus normal strain that gives this life."""
    y = log_life + math.log(2)
    return _strength(mean, c) * jnp.exp(c["b"] * y) + 1.75 * c["ef"] * jnp.exp(c["c"] * y)


def log_life(demand: Array, mean: Array, c: Material) -> Array:
    """Invert `capacity`: the Brown-Miller life, with a mean stress correction."""
    demand, mean = with_mean(demand, mean, c)
    log = jnp.log(jnp.maximum(demand, 1e-15))
    first, second = jnp.log(_strength(mean, c)) - log, jnp.log(1.75 * c["ef"]) - log
    return -_two_powers(first, -c["b"], second, -c["c"]) - math.log(2)
