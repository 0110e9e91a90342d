"""A family's own parameter, from its moments."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

_HALVINGS = 50


def inverse(rising: Callable[[Array], Array], value: Any, most: float) -> Array:
    """Where a function has this value, from 0 to `most`. Newton's step gives the derivative."""

    def halve(k: Array, t: Array) -> Array:
        step = (most / 4 * 0.5**k).astype(t.dtype)
        return lax.stop_gradient(jnp.where(rising(t) < value, t + step, t - step))

    t = lax.fori_loop(0, _HALVINGS, halve, jnp.full_like(value, most / 2))
    found, slope = jax.jvp(rising, (t,), (jnp.ones_like(t),))
    return t + (value - found) / slope
