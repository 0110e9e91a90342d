"""Maxima whose derivatives survive compilation.

JAX differentiates a maximum by testing which input equals it. XLA may compute one input twice, with
different rounding, and then none does: the derivative comes out short, or NaN. These choose by
position instead.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

_PAIRWISE = 4  # up to this many, comparisons in turn fuse better than a search for the position


def larger(a: ArrayLike, b: ArrayLike) -> Array:
    """As `maximum`, NaN included."""
    return jnp.where(jnp.greater_equal(a, b) | jnp.isnan(a), a, b)


def smaller(a: ArrayLike, b: ArrayLike) -> Array:
    return jnp.where(jnp.less_equal(a, b) | jnp.isnan(a), a, b)


def largest(x: ArrayLike) -> Array:
    """Along the first axis. A scalar is its own largest."""
    x = jnp.asarray(x)
    if x.ndim == 0:
        return x
    if len(x) > _PAIRWISE:
        return jnp.take_along_axis(x, jnp.argmax(x, axis=0)[None], axis=0)[0]
    return x[0] if len(x) == 1 else larger(x[0], largest(x[1:]))


def smallest(x: ArrayLike) -> Array:
    return -largest(jnp.negative(x))


# The same as calls of their own, by whose names `reliability.choices` knows them.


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
