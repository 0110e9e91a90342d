"""The principal axes of tensors, and their components on a plane.

The six components of a tensor, and the three of a normal, lie along the first axis. All operations
are written out by component, so that they fuse into one loop.
"""

import math
from itertools import combinations
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxrel_kernels.arrays import namespace
from jaxrel_kernels.mechanics.principal import extremes


def stored(x: Array) -> Array:
    """Stop XLA from fusing long sums into a concatenation or reduction, which does not vectorise.

    On a CPU, XLA removes barriers. It does not fuse across a branch, even one that is never taken,
    so a branch is used there. On a GPU, a branch would wait for the host, so a barrier is used.
    """

    def branch(x: Array) -> Array:
        return lax.cond(x.ravel()[0] < -jnp.inf, jnp.negative, lambda same: same, x)

    return lax.platform_dependent(x, cpu=branch, default=lax.optimization_barrier)


def _cross(a: Array, b: Array) -> Array:
    return jnp.stack([a[k - 2] * b[k - 1] - a[k - 1] * b[k - 2] for k in range(3)])


def _dot(a: Array, b: Array) -> Array:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def _unit(a: Array) -> Array:
    return a * lax.rsqrt(_dot(a, a))


def tangents(n: Array) -> tuple[Array, Array]:
    """Return two unit vectors in the plane with normal n (Duff and others, 2017)."""
    sign = jnp.where(n[2] < 0, -1, 1).astype(n.dtype)
    a = -1 / (sign + n[2])
    b = n[0] * n[1] * a
    return jnp.stack([1 + sign * n[0] ** 2 * a, sign * b, -sign * n[0]]), jnp.stack(
        [b, sign + n[1] ** 2 * a, -n[1]]
    )


def _times(t: Array, v: Array) -> list[Array]:
    return [
        t[i] * v[0] + t[j] * v[1] + t[k] * v[2] for i, j, k in ((0, 3, 5), (3, 1, 4), (5, 4, 2))
    ]


def component(t: Array, a: Array, b: Array) -> Array:
    image = _times(t, a)
    return image[0] * b[0] + image[1] * b[1] + image[2] * b[2]


def across(a: Any, b: Any) -> Any:
    """Return the weights of a tensor's components in `a @ tensor @ b`, all along the last axis."""
    (x, y, z), (u, v, w) = ([vector[..., k] for k in range(3)] for vector in (a, b))
    weights = [x * u, y * v, z * w, x * v + y * u, y * w + z * v, x * w + z * u]
    return namespace(a, b).stack(weights, axis=-1)


def axes(t: Array) -> tuple[Array, Array]:
    """Return the directions of the largest and smallest principal values, even if two are equal."""
    t = t / jnp.maximum(jnp.abs(t).max(axis=0), 1e-30)
    high, low = extremes(jnp.moveaxis(t, 0, -1))
    # The value that stands further from the middle one has a well-defined direction.
    upper = high + low > 2 * (t[0] + t[1] + t[2]) / 3
    value = stored(jnp.where(upper, high, low))
    rows = [
        jnp.stack(r)
        for r in (
            [t[0] - value, t[3], t[5]],
            [t[3], t[1] - value, t[4]],
            [t[5], t[4], t[2] - value],
        )
    ]
    lone = jnp.stack([0 * value + 1e-15, 0 * value, 0 * value])
    for a, b in combinations(rows, 2):
        lone = jnp.where(_dot(_cross(a, b), _cross(a, b)) > _dot(lone, lone), _cross(a, b), lone)
    lone = stored(_unit(stored(lone)))
    a, b = tangents(lone)
    angle = jnp.arctan2(2 * component(t, a, b), component(t, a, a) - component(t, b, b)) / 2
    angle += jnp.where(upper, math.pi / 2, 0)
    cosine, sine = stored(jnp.cos(angle)), stored(jnp.sin(angle))
    other = a * cosine + b * sine
    return jnp.where(upper, lone, other), jnp.where(upper, other, lone)
