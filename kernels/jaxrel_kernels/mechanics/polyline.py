"""Straight lines between the rows of a table."""

import jax.numpy as jnp
import numpy as np
from jax import Array

_FEW = 24  # rows, up to which a sum of ramps is quicker than a search, because it vectorises


def polyline(x: Array, knots: np.ndarray, values: np.ndarray, extends: bool = False) -> Array:
    """As `interp`. If it `extends`, the first and last lines go on past the ends."""
    if len(knots) > _FEW:
        beyond = "extrapolate" if extends else None
        return jnp.interp(x, knots, values, beyond, beyond)
    slopes = (np.diff(values) / np.diff(knots)).tolist()
    if not extends:
        x = jnp.clip(x, knots[0], knots[-1])
    found = values[0] + slopes[0] * (x - knots[0])
    for knot, before, after in zip(knots[1:], slopes, slopes[1:], strict=False):
        found = found + (after - before) * jnp.maximum(x - knot, 0)
    return found
