"""A pass over a jaxpr that swaps scalar libm calls for `vector_math`.

It also reuses logarithms that are already known: a lognormal input is an `exp`, so a power of it,
or of a product that holds it, needs no `log`. Whatever does not vary from sample to sample is
left to JAX.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from jaxrel_kernels.compiling import vector_math
from jaxrel_kernels.compiling.jaxprs import CONTROL, bind, interpret, with_bodies

_CALLS = {"jit", "pjit", "closed_call", "core_call", "custom_jvp_call", "custom_vjp_call"}
_CALLS |= {"checkpoint", "remat2"}
_DIRECT: dict[str, Callable[..., Array]] = {
    "log1p": vector_math.log1p,
    "expm1": vector_math.expm1,
    "sin": vector_math.sin,
    "cos": vector_math.cos,
    "tan": vector_math.tan,
    "atan": vector_math.atan,
    "atan2": vector_math.atan2,
}


class _Value(NamedTuple):
    array: Any
    varies: bool
    log: Any = None  # log(abs(array)), where that came for free
    negative: Any = None  # the sign bit, where that came for free: False or an array


def retuned(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function(fixed, *varying)` with fast maths. The result has no derivatives."""

    def run(fixed: Any, *varying: Any) -> Any:
        closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(fixed, *varying)
        values = [_Value(x, False) for x in jax.tree.leaves(fixed)]
        values += [_Value(x, True) for x in jax.tree.leaves(varying)]
        out = [value.array for value in _evaluate(closed, values)]
        return jax.tree.unflatten(jax.tree.structure(shapes), out)

    return run


def _constant(value: Any, literal: bool) -> _Value:
    return _Value(value, False, negative=False if literal and np.all(np.real(value) > 0) else None)


def _evaluate(closed: Any, arguments: Sequence[_Value]) -> list[_Value]:
    return interpret(closed, arguments, _apply, _constant)


def _body(closed: Any, *arrays: Any) -> list[Any]:
    return [value.array for value in _evaluate(closed, [_Value(array, True) for array in arrays])]


def _apply(eqn: Any, inputs: list[_Value]) -> list[_Value]:
    name, params = eqn.primitive.name, dict(eqn.params)
    varies = any(value.varies for value in inputs)
    if varies and name in _CALLS:
        return _evaluate(params.get("call_jaxpr") or params["jaxpr"], inputs)
    if varies and name in CONTROL:
        params = with_bodies(params, _body)
    elif varies and eqn.outvars and eqn.outvars[0].aval.dtype in (jnp.float32, jnp.float64):
        faster = _substitute(name, inputs, eqn)
        if faster is not None:
            return [faster]
    out = bind(eqn, [value.array for value in inputs], params)
    if eqn.primitive.multiple_results:
        return [_Value(array, varies) for array in out]
    return [_Value(out[0], varies, *_known_log(name, inputs, eqn))]


def _log_abs(value: _Value, dtype: Any) -> Array:
    if value.log is not None:
        return value.log
    array = jnp.asarray(value.array, dtype)
    return vector_math.log_abs(array) if value.varies else jnp.log(jnp.abs(array))


def _negative(value: _Value) -> Any:
    return jnp.signbit(value.array) if value.negative is None else value.negative


def _from_log(logarithm: Array, negative: Any = False) -> _Value:
    size = vector_math.exp(logarithm)
    array = size if negative is False else jnp.where(negative, -size, size)
    return _Value(array, True, vector_math.saturate(logarithm), negative)


def _substitute(name: str, inputs: list[_Value], eqn: Any) -> _Value | None:
    first, dtype = inputs[0], eqn.outvars[0].aval.dtype
    if name in _DIRECT:
        wide = jnp.broadcast_arrays(*(jnp.asarray(value.array, jnp.float64) for value in inputs))
        return _Value(_DIRECT[name](*wide).astype(dtype), True)
    if name == "exp":
        return _from_log(first.array)
    if name == "log":
        size, negative = _log_abs(first, dtype), _negative(first)
        if negative is not False:
            size = jnp.where(negative & (size > -jnp.inf), jnp.nan, size)
        return _Value(size, True)
    if name == "cbrt":
        return _from_log(_log_abs(first, dtype) / 3, _negative(first))
    if name == "pow":
        return _power(first, inputs[1], eqn.invars[1], dtype)
    return None


def _power(base: _Value, power: _Value, source: Any, dtype: Any) -> _Value:
    if isinstance(source, Literal) and np.ndim(source.val) == 0 and source.val in range(-4, 9):
        return _Value(lax.integer_pow(base.array, int(source.val)), True)
    exponent = jnp.asarray(power.array, dtype)
    log_base, negative = _log_abs(base, dtype), _negative(base)
    logarithm = vector_math.log_power(log_base, exponent)
    if negative is False:
        return _from_log(logarithm)
    whole = jnp.floor(exponent) == exponent
    odd = whole & (jnp.floor(exponent * 0.5) * 2 != exponent)
    undefined = negative & ~whole & (jnp.abs(log_base) < jnp.inf)
    return _from_log(jnp.where(undefined, jnp.nan, logarithm), negative & odd)


def _known_log(name: str, inputs: list[_Value], eqn: Any) -> tuple[Any, Any]:
    """The logarithm and the sign bit of an untouched operation's result, where they are free."""
    dtype = eqn.outvars[0].aval.dtype
    if dtype not in (jnp.float32, jnp.float64) or not inputs:
        return None, None
    first = inputs[0]
    if name == "broadcast_in_dim" and first.negative is False:
        return None, False
    if name == "convert_element_type" and eqn.invars[0].aval.dtype == dtype:
        return first.log, first.negative
    if name == "sqrt" and first.negative is False:
        return None if first.log is None else first.log * 0.5, False
    if name in ("mul", "div"):
        positive = all(value.negative is False for value in inputs)
        if any(v.varies for v in inputs) and all(v.log is not None for v in inputs if v.varies):
            left, right = (_log_abs(value, dtype) for value in inputs)
            size = vector_math.saturate(left + right if name == "mul" else left - right)
            return size, False if positive else _negative(first) ^ _negative(inputs[1])
        return None, False if positive else None
    return None, False if name == "abs" else None
