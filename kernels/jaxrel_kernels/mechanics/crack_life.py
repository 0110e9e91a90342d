"""Computes the cycles to grow a crack, by integrating over its size.

Just above a threshold, the integrand is nearly singular at the start. The distance over which the
growth rate doubles measures how close the singularity is. The integration points are spaced
logarithmically on the scale of that distance.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel_kernels import roots
from jaxrel_kernels.compiling.selection import smaller, smallest

Scalar = Callable[[Array], Array]


def first_root(function: Scalar, low: Array, high: Array) -> Array:
    """Return the first point at which `function` rises through 0, or else an end of the range.

    The result has the derivative of the true root.
    """

    def scan(k: Array, t: Array) -> Array:
        trial = high - (high - low) * (k / 16).astype(t.dtype)
        return lax.stop_gradient(jnp.where(function(trial) >= 0, trial, t))

    first = lax.fori_loop(0, 17, scan, lax.stop_gradient(high + 0 * function(low)))
    reach, before = (high - low) / 32, lax.stop_gradient(function(first))
    t = roots.newton(function, roots.halved(function, first - reach, reach, 16), 1)
    is_inside = (before >= 0) & (first > low + reach)
    return jnp.where(
        is_inside, jnp.clip(t, first - 2 * reach, first), jnp.where(before >= 0, low, high)
    )


def doubling_distance(speed: Scalar, t: Array) -> Array:
    """Return the distance that t can move before the speed doubles."""
    value, slope = jax.jvp(lambda s: jnp.log(speed(s)), (t,), (jnp.ones_like(t),))
    return lax.stop_gradient(1 / jnp.clip(jnp.nan_to_num(slope + 0 * value), 0.2, 1e12))


class Integral(NamedTuple):
    cycles: Array
    error: Array | None  # the size of the highest Legendre terms, relative to the integral
    least: Array  # the smallest driving force during the growth


def integrate(
    growth: Callable[[Array], tuple[Array, Array]],
    start: Array,
    end: Array,
    nodes: int,
    graded: bool,
) -> Integral:
    """Integrate the cycles from `start` to `end`, in t, the logarithm of the crack size.

    `growth(t)` returns `dt/dN` and the driving force.
    """
    x, weights = np.polynomial.legendre.leggauss(nodes)
    checks = np.polynomial.legendre.legvander(x, nodes - 1)[:, -2:]
    x, weights, span = (x + 1) / 2, weights / 2, end - start
    if graded:
        reach = doubling_distance(lambda t: growth(t)[0], start)
        span = jnp.log1p(span / reach)
        # Cluster the points at the far end too, because the rate can diverge at Kc.
        x, weights = x * (1.5 - x * x / 2), weights * 1.5 * (1 - x * x)

    def add(sums: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], Any]:
        move, stretch = row[0] * span, jnp.ones((), start.dtype)
        if graded:
            move = reach * jnp.expm1(move)
            stretch = reach + move
        speed, force = growth(start + move)
        return (
            sums[0] + row[1] * stretch / speed,
            smaller(sums[1], force),
        ), stretch / speed if graded else None

    speed, force = growth(start)
    rows = jnp.asarray(np.c_[x, weights], start.dtype)
    (total, least), terms = lax.scan(
        add, (jnp.zeros_like(speed * span), force + 0 * span), rows, unroll=1 if graded else 2
    )
    error = None
    if graded:
        error = jnp.abs(terms @ (weights[:, None] * checks).astype(total.dtype)).sum() / total
    return Integral(total * span, error, least)


class Path(NamedTuple):
    """The growth of a crack: log sizes (steps, tips), cycles, and the smallest driving force."""

    t: Array
    cycles: Array
    least: Array


def distance_left(gaps: Scalar, t: Array, heading: Array, done: Array) -> Array:
    """Estimate the distance until the first gap closes.

    After an overshoot the distance is negative, but it never leads back past the start.
    """
    gap, closing = jax.jvp(gaps, (t,), (-heading,))
    return jnp.clip(smallest(gap / jnp.maximum(closing, 1e-3)), -done / 2, 30)


def march(
    growth: Callable[[Array], tuple[Array, Array]], gaps: Scalar, start: Array, steps: int
) -> Path:
    """Grow several crack tips together until one of `gaps(t)` closes.

    The integration variable is the sum of the log sizes, so either tip may stand still. Each
    Runge-Kutta step covers its share of the estimated remaining distance, so the last step lands on
    the end.
    """

    def slopes(t: Array) -> Array:
        speeds = growth(t)[0]
        return jnp.append(speeds, 1) / speeds.sum()

    heading = slopes(start)[:-1]
    reach = doubling_distance(
        lambda s: growth(start + s * heading)[0].sum(), jnp.zeros_like(start[0])
    )

    def step(y: Array, left: Array) -> tuple[Array, tuple[Array, Array]]:
        first = slopes(y[:-1])
        done = (y[:-1] - start).sum()
        distance, near = distance_left(gaps, y[:-1], first[:-1], done), reach + done
        h = near * jnp.expm1(jnp.log1p(distance / near) / left)

        def stage(sums: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], None]:
            k = slopes((y + row[0] * h * sums[0])[:-1])
            return (k, sums[1] + row[1] * k), None

        tableau = jnp.array([[0.5, 2], [0.5, 2], [1, 1]], y.dtype)
        y = y + h / 6 * lax.scan(stage, (first, first), tableau)[0][1]
        return y, (y, growth(y[:-1])[1])

    initial = jnp.append(start, 0) + 0 * slopes(start)
    left = jnp.maximum(jnp.arange(steps - 1, -1, -1), 1).astype(start.dtype)
    states, forces = lax.scan(step, initial, left)[1]
    states = jnp.vstack([initial, states])
    return Path(states[:, :-1], states[:, -1], smaller(smallest(forces), growth(start)[1]))
