"""A smooth step to replace the failure indicator, whose derivative is zero.

The step is a function of the distance from the limit state, which is g divided by its slope. The
kernel is of fourth order, so a derivative of pf has a relative bias of about (beta * width)**4 / 8,
which is 0.3%.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from jaxrel_kernels.arrays import AnyArray, Scalar, namespace

REACH = 12  # widths, beyond which the kernel is under 1e-29
_BETA_TIMES_WIDTH = 0.4
# At a lower beta, the curvature of the limit state would outweigh that of the density.
_BETAS = 2.5, 40
# If the failures are this many times shallower than beyond a plane, their depth sets the width.
_SHALLOWER = 1.3
_USUAL_CLEARANCE = 0.5  # about a design point on a plane, it is 0.53
_GROUPS, _LEAST_SAFE = 16, 100
_LEAST_FAILURES, _DEEPEST, _TINY = 10, 100, 1e-300


def depth(distances: AnyArray, weights: AnyArray) -> AnyArray:
    """Return the mean distance of the failures beyond the limit state, or inf if too few fail."""
    xp = namespace(distances, weights)
    has_failed = (distances <= 0) & (distances > -_DEEPEST)
    weights = xp.where(has_failed, weights, 0.0)
    weights = weights / xp.maximum(weights.max(axis=0), _TINY)
    total = weights.sum(axis=0)
    mean = -(weights * xp.where(has_failed, distances, 0.0)).sum(axis=0) / xp.maximum(total, _TINY)
    return xp.where(total**2 > _LEAST_FAILURES * (weights**2).sum(axis=0), mean, math.inf)


def clearance(distances: AnyArray, conditions: AnyArray, count: int) -> AnyArray:
    """Return the usual distance of a safe sample from the limit state, or inf if few are safe.

    It is a geometric mean, for that one of the `count` conditions where it is least.
    """
    xp = namespace(distances)
    is_safe = (distances > 0) & (distances < _DEEPEST)
    logs = xp.log(xp.where(is_safe, distances, 1.0))[..., None]
    is_own = is_safe[..., None] & (
        conditions[..., None] % _GROUPS == np.arange(min(count, _GROUPS))
    )
    samples = is_own.sum(axis=0)
    means = xp.exp(xp.where(is_own, logs, 0.0).sum(axis=0) / xp.maximum(samples, 1))
    return xp.where(samples > _LEAST_SAFE, means, math.inf).min(axis=-1)


def width(
    beta: Scalar | AnyArray, depth: Scalar | AnyArray, clearance: Scalar | AnyArray
) -> AnyArray:
    """Return the smoothing width.

    Beyond a plane, the depth of the failures is about 1 / beta. At a corner or in a thin band it is
    less, and the width is reduced to match. Near the bound of an input, or in a heavy tail, g is so
    curved that g over its slope stays small however far a sample is, on one side or the other. The
    width must then be small beside that.
    """
    xp = namespace(beta, depth)
    usual = xp.minimum(1 / xp.clip(xp.abs(beta), *_BETAS), _SHALLOWER * depth)
    return _BETA_TIMES_WIDTH * usual * xp.minimum(clearance / _USUAL_CLEARANCE, 1)


def kernel(z: AnyArray) -> AnyArray:
    return (3 - z * z) * namespace(z).exp(-z * z / 2) / (2 * math.sqrt(2 * math.pi))


def step(z: Array) -> Array:
    """The integral of `kernel`."""
    return ndtr(z) + z * jnp.exp(-z * z / 2) / (2 * math.sqrt(2 * math.pi))
