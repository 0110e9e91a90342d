"""Maxima whose derivatives survive compilation.

JAX differentiates a maximum by testing which input equals it. XLA may compute one input twice, with
different rounding, and then none does: the derivative comes out short, or NaN. These choose by
position instead.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrel_kernels.compiling.jaxprs import CONTROL, bind, inner, interpret, uses, with_bodies


def larger(a: Any, b: Any) -> Array:
    """As `maximum`, NaN included."""
    return jnp.where((a >= b) | jnp.isnan(a), a, b)


def smaller(a: Any, b: Any) -> Array:
    return jnp.where((a <= b) | jnp.isnan(a), a, b)


def largest(x: Any) -> Array:
    """Along the first axis. A scalar is its own largest."""
    x = jnp.asarray(x)
    if x.ndim == 0:
        return x
    if len(x) > 4:
        return jnp.take_along_axis(x, jnp.argmax(x, axis=0)[None], axis=0)[0]
    return x[0] if len(x) == 1 else larger(x[0], largest(x[1:]))


def smallest(x: Any) -> Array:
    return -largest(-x)


def _reduced(choose: Any, x: Array, axes: Sequence[int], **_: Any) -> Array:
    first = jnp.moveaxis(x, axes, range(len(axes)))
    return choose(first.reshape(-1, *first.shape[len(axes) :]))


_STEADY: dict[str, Any] = {
    "max": larger,
    "min": smaller,
    "reduce_max": functools.partial(_reduced, largest),
    "reduce_min": functools.partial(_reduced, smallest),
}


def has_maxima(jaxpr: Any) -> bool:
    return uses(jaxpr, _STEADY)


def steadied(closed: Any, *arguments: Any) -> list[Any]:
    """Run a jaxpr with these in place of JAX's own maxima and minima."""

    def apply(eqn: Any, inputs: list[Any]) -> list[Any]:
        name, params = eqn.primitive.name, dict(eqn.params)
        if name in _STEADY and jnp.issubdtype(eqn.outvars[0].aval.dtype, jnp.floating):
            return [_STEADY[name](*inputs, **params).astype(eqn.outvars[0].aval.dtype)]
        if name in ("jit", "pjit") and has_maxima(params["jaxpr"]):
            return steadied(params["jaxpr"], *inputs)
        if name in CONTROL and any(map(has_maxima, inner(eqn))):
            params = with_bodies(params, steadied)
        return bind(eqn, inputs, params)

    return interpret(closed, arguments, apply, lambda value, _: value)
