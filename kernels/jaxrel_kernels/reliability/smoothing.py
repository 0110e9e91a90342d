"""A smooth step in place of the failure indicator, whose own derivative is zero.

It acts on the distance from the limit state, g over its slope. The kernel is of fourth order, so
a derivative of pf is biased by about (beta * width)**4 / 8 of itself: 0.3%.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr


def width(beta: Any, xp: Any = jnp) -> Any:
    return 0.4 / xp.clip(xp.abs(beta), 2.5, 40)


def kernel(z: Any, xp: Any = jnp) -> Any:
    return (3 - z * z) * xp.exp(-z * z / 2) / (2 * math.sqrt(2 * math.pi))


def step(z: Array) -> Array:
    """The integral of `kernel`."""
    return ndtr(z) + z * jnp.exp(-z * z / 2) / (2 * math.sqrt(2 * math.pi))
