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
_SHALLOWER = 1.3  # than a plane, from which the depth sets the width
_LEAST_FAILURES, _DEEPEST, _TINY = 10, 100, 1e-300


def depth(distances: AnyArray, weights: AnyArray) -> AnyArray:
    """How far the failures lie beyond the limit state, on average. Infinite if they are too few."""
    xp = namespace(distances, weights)
    has_failed = (distances <= 0) & (distances > -_DEEPEST)
    weights = xp.where(has_failed, weights, 0.0)
    weights = weights / xp.maximum(weights.max(axis=0), _TINY)
    total = weights.sum(axis=0)
    mean = -(weights * xp.where(has_failed, distances, 0.0)).sum(axis=0) / xp.maximum(total, _TINY)
    return xp.where(total**2 > _LEAST_FAILURES * (weights**2).sum(axis=0), mean, math.inf)


def width(beta: Scalar | AnyArray, depth: Scalar | AnyArray) -> AnyArray:
    """Beyond a plane the depth is about 1 / beta. It is less at a corner, or in a thin band."""
    xp = namespace(beta, depth)
    return _BETA_TIMES_WIDTH * xp.minimum(1 / xp.clip(xp.abs(beta), *_BETAS), _SHALLOWER * depth)


def kernel(z: AnyArray) -> AnyArray:
    return (3 - z * z) * namespace(z).exp(-z * z / 2) / (2 * math.sqrt(2 * math.pi))


def step(z: Array) -> Array:
    """The integral of `kernel`."""
    return ndtr(z) + z * jnp.exp(-z * z / 2) / (2 * math.sqrt(2 * math.pi))
