"""Principal stresses in closed form. A tensor is xx, yy, zz, xy, yz, xz along its last axis."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel_kernels.compiling.vector_math import polynomial

# cos(arccos(r) / 3) as a polynomial in s = sqrt((1 + r) / 2). Unlike the arccosine it vectorises,
# and it has a derivative at r = 1, which is plain uniaxial tension.
_AT = np.polynomial.chebyshev.chebpts1(18)
_ROOT = np.polynomial.chebyshev.cheb2poly(
    np.polynomial.chebyshev.chebfit(_AT, np.cos(2 / 3 * np.arccos((_AT + 1) / 2)), 17)
).tolist()
_ANGLES = 16
_STEP = 2 * math.pi / _ANGLES


def safe_sqrt(x: Array) -> Array:
    """`sqrt` with a derivative of 0 at 0."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1.0)), 0.0)


def von_mises(t: Array) -> Array:
    normal = sum((t[..., k] - t[..., (k + 1) % 3]) ** 2 for k in range(3))
    return safe_sqrt(normal / 2 + 3 * (t[..., 3] ** 2 + t[..., 4] ** 2 + t[..., 5] ** 2))


def extremes(tensor: Array) -> tuple[Array, Array]:
    """Return the largest and the smallest principal value."""
    xx, yy, zz, xy, yz, xz = (tensor[..., k] for k in range(6))
    mean = (xx + yy + zz) * (1 / 3)
    a, b, c = xx - mean, yy - mean, zz - mean
    radius = safe_sqrt((a * a + b * b + c * c) * (1 / 6) + (xy * xy + yz * yz + xz * xz) * (1 / 3))
    inverse = 1 / jnp.where(radius > 0, radius, 1.0)
    a, b, c, xy, yz, xz = (v * inverse for v in (a, b, c, xy, yz, xz))
    r = (a * b * c - a * yz * yz - b * xz * xz - c * xy * xy) / 2 + xy * yz * xz
    high, low = (polynomial(2 * safe_sqrt((1 + s * r) / 2) - 1, _ROOT) for s in (1, -1))
    return mean + 2 * radius * high, mean - 2 * radius * low


def rotating(first: Array, second: Array, constant: Any = 0.0) -> Array:
    """Return the tensor `first cos t + second sin t` at the angle t of its peak.

    The peak is that of the largest principal value of this tensor plus `constant`.
    """

    def at(t: Array) -> Array:
        return first * jnp.cos(t)[..., None] + second * jnp.sin(t)[..., None]

    def peak(t: Array) -> Array:
        return extremes(at(t) + constant)[0]

    def summit(before: Array, here: Array, after: Array) -> tuple[Array, Array]:
        """Fit a parabola to three values. Return its peak's offset (within a step) and height."""
        bend = 2 * here - before - after
        shift = jnp.clip((after - before) / (2 * jnp.maximum(bend, 1e-30)), -1, 1)
        return shift, here + shift * (after - before - bend * shift) / 2

    def scan(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        best, highest, before, here = state
        t = (k * _STEP).astype(first.dtype)
        after = peak(t + _STEP)
        shift, value = summit(before, here, after)
        best = jnp.where((value > highest) & (k >= 0), t + shift * _STEP, best)
        return lax.stop_gradient(
            (best, jnp.where(k >= 0, jnp.maximum(value, highest), highest), here, after)
        )

    def refine(k: Array, t: Array) -> Array:
        step = (_STEP * 0.2 ** (k + 1)).astype(first.dtype)
        around = t + step * jnp.array([-1, 0, 1], t.dtype).reshape(3, *[1] * t.ndim)
        return lax.stop_gradient(t + step * summit(*peak(around))[0])

    zero = jnp.zeros(first.shape[:-1], first.dtype)
    rough = lax.fori_loop(-2, _ANGLES, scan, (zero, zero - jnp.inf, zero, zero))[0]
    # At a maximum, the derivative of the angle has no effect on the result.
    return at(lax.fori_loop(0, 2, refine, rough))
