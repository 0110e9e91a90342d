"""Maxima and minima whose derivatives stay correct after compilation.

JAX differentiates a maximum by testing which input equals it. XLA may compute one input twice, with
different rounding, and then no input is equal. The derivative is then too small, or NaN. These
functions choose the input by its position instead.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

_PAIRWISE = 4  # up to this many values, pairwise comparisons fuse better than an argmax


def larger(a: ArrayLike, b: ArrayLike) -> Array:
    """Return the larger value. As with `maximum`, the result is NaN if either value is."""
    return jnp.where(jnp.greater_equal(a, b) | jnp.isnan(a), a, b)


def smaller(a: ArrayLike, b: ArrayLike) -> Array:
    return jnp.where(jnp.less_equal(a, b) | jnp.isnan(a), a, b)


def largest(x: ArrayLike) -> Array:
    """Return the largest value along the first axis. A scalar is returned unchanged."""
    x = jnp.asarray(x)
    if x.ndim == 0:
        return x
    if len(x) > _PAIRWISE:
        return jnp.take_along_axis(x, jnp.argmax(x, axis=0)[None], axis=0)[0]
    return x[0] if len(x) == 1 else larger(x[0], largest(x[1:]))


def smallest(x: ArrayLike) -> Array:
    return -largest(jnp.negative(x))


def place_of_largest(scores: Array) -> Array:
    """Return `argmax` along the last axis, for float32 scores of 0 or more that need few digits.

    The last bits of each score are replaced by its place. A plain maximum, which unlike `argmax`
    vectorises, then finds it.
    """
    mask = 2 ** (scores.shape[-1] - 1).bit_length() - 1
    bits = lax.bitcast_convert_type(scores, jnp.int32)
    places = lax.broadcasted_iota(jnp.int32, bits.shape, bits.ndim - 1)
    return jnp.minimum(mask - (((bits | mask) - places).max(axis=-1) & mask), scores.shape[-1] - 1)


# The same functions as named jit calls, so that `reliability.choices` can recognise them.


@jax.jit
def named_larger(a: ArrayLike, b: ArrayLike) -> Array:
    return larger(a, b)


@jax.jit
def named_smaller(a: ArrayLike, b: ArrayLike) -> Array:
    return smaller(a, b)


@jax.jit
def named_largest(x: ArrayLike) -> Array:
    return largest(x)


@jax.jit
def named_smallest(x: ArrayLike) -> Array:
    return smallest(x)
