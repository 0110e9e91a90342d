"""Roots of elementwise functions. Their derivatives are implicit, whatever steps found them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

Function = Callable[[Array], Array]


def _over_slope(linear: Function, change: Array) -> Array:
    """A root on a flat stretch does not move."""
    slope = linear(jnp.ones_like(change))
    return jnp.where(slope == 0, 0.0, change / jnp.where(slope == 0, 1.0, slope))


def root(function: Function, start: Array, solve: Function) -> Array:
    return lax.custom_root(function, start, lambda _, x: solve(x), _over_slope)


def newton_step(function: Function, x: Array) -> Array:
    value, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
    return x - _over_slope(lambda _: slope, value)


def newton(function: Function, start: Array, steps: int, step: Function | None = None) -> Array:
    """A fixed number of steps, so that a kernel has no branch. `step` replaces Newton's own."""
    move = step or (lambda x: newton_step(function, x))
    return root(function, start, lambda x: lax.fori_loop(0, steps, lambda _, y: move(y), x))


def halved(rising: Function, middle: Array, reach: Any, halvings: int) -> Array:
    """Bisect the range of `reach` on either side of `middle`. The result has no derivative."""

    def halve(k: Array, x: Array) -> Array:
        step = (reach * 0.5 ** (k + 1)).astype(x.dtype)
        return jnp.where(rising(x) < 0, x + step, x - step)

    return lax.stop_gradient(lax.fori_loop(0, halvings, halve, middle))


def bisected(rising: Function, middle: Array, reach: Any, halvings: int = 53) -> Array:
    return root(rising, middle, lambda x: halved(rising, x, reach, halvings))


def inverse(rising: Function, value: Any, most: float) -> Array:
    """Where `rising` equals `value`, between 0 and `most`, to the last digit of a small result."""

    def excess(x: Array) -> Array:
        return rising(x) - value

    return newton(excess, halved(excess, jnp.full_like(value, most / 2), most / 2, 50), 1)
