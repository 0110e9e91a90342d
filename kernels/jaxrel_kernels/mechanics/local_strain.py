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


def log_life(demand: Array, mean: Array, amplitude: Array, c: Material, rule: str) -> Array:
    """Return the Brown-Miller life for an amplitude of shear plus normal strain, the `demand`.

    The `rule` for the `mean` stress is `morrow`, `fkm` or `swt`. Only the last needs the stress
    `amplitude`.
    """
    strength, b, exponent = c["sf"], c["b"], c["c"]
    if rule == "morrow":
        strength = jnp.maximum(strength - mean, 1e-3 * strength)
    elif rule == "fkm":
        demand = reversed_amplitude(demand, 1.65 * mean / c["E"], c["mean_sensitivity"])
    else:
        demand, b, exponent = demand * (amplitude + mean) / strength, 2 * b, b + exponent
    log = jnp.log(jnp.maximum(demand, 1e-15))
    first, second = jnp.log(1.65 * strength / c["E"]) - log, jnp.log(1.75 * c["ef"]) - log
    return -_two_powers(first, -b, second, -exponent) - math.log(2)
