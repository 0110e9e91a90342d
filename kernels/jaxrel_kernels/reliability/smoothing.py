"""A smooth step in place of the failure indicator, whose own derivative is zero.

It acts on the distance from the limit state, g over its slope. The kernel is of fourth order, so
a derivative of pf is biased by about (beta * width)**4 / 8 of itself: 0.3%.
"""

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from jaxrel_kernels.arrays import AnyArray, Scalar, namespace

REACH = 12  # widths, beyond which the kernel is under 1e-29
_BETA_TIMES_WIDTH = 0.4
_BETAS = 2.5, 40  # under the first, the bend of the limit state would outweigh that of the density


def width(beta: Scalar) -> Array:
    xp = namespace(beta)
    return _BETA_TIMES_WIDTH / xp.clip(xp.abs(beta), *_BETAS)


def kernel(z: AnyArray) -> AnyArray:
    return (3 - z * z) * namespace(z).exp(-z * z / 2) / (2 * math.sqrt(2 * math.pi))


def step(z: Array) -> Array:
    """The integral of `kernel`."""
    return ndtr(z) + z * jnp.exp(-z * z / 2) / (2 * math.sqrt(2 * math.pi))
