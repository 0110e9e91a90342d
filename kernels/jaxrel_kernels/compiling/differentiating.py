"""Runs a jaxpr so that it has correct derivatives where JAX would give NaN or an error."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import JaxprEqn

from jaxrel_kernels.compiling import selection
from jaxrel_kernels.compiling.jaxprs import bind, dtype_of, is_float, rewritten, shape_of

SELECTIONS = {"select_n", "max", "min", "reduce_max", "reduce_min", "clamp"}
# The derivatives of these operations contain their operands or their result, so they pass on NaN.
_NONLINEAR = {"mul", "div", "pow", "integer_pow", "square", "sqrt", "rsqrt", "cbrt", "abs"}
_NONLINEAR |= {"exp", "exp2", "expm1", "log", "log1p", "logistic", "erf", "erfc", "erf_inv"}
_NONLINEAR |= {"sin", "cos", "tan", "asin", "acos", "atan", "atan2", "lgamma", "digamma"}
_NONLINEAR |= {"sinh", "cosh", "tanh", "asinh", "acosh", "atanh"}
_ROOTS = {"sqrt", "cbrt", "pow"}

Function = Callable[..., list[Array]]
T = TypeVar("T")


class Differentiable:
    """A rule for `jaxprs.rewritten`. It changes no value, but corrects three derivatives.

    - A maximum is chosen by position: see `selection`.
    - A root of a zero that a selection has pinned, as in `sqrt(max(x, 0))`, has the derivative 0.
      JAX gives 0 times infinity.
    - With `reverse`, NaN in the unused branch of a `where` stays out of the gradient. Forward mode
      needs no such care.
    """

    def __init__(self, reverse: bool) -> None:
        self._reverse = reverse
        self._selected: dict[int, Array] = {}  # the values that came from a selection, by `id`

    def __call__(self, eqn: JaxprEqn, inputs: list[Array]) -> list[Array]:
        after_selection = any(id(value) in self._selected for value in inputs)
        outputs = self._outputs(eqn, inputs, after_selection)
        if after_selection or eqn.primitive.name in SELECTIONS:
            self._selected.update((id(value), value) for value in outputs)
        return outputs

    def _outputs(self, eqn: JaxprEqn, inputs: list[Array], after_selection: bool) -> list[Array]:
        name = eqn.primitive.name
        if len(eqn.outvars) != 1 or not is_float(eqn.outvars[0]):
            return bind(eqn, inputs)
        if name in ("max", "min", "reduce_max", "reduce_min"):
            return [_by_position(eqn, inputs).astype(dtype_of(eqn.outvars[0]))]
        (result,) = bind(eqn, inputs)
        if name in _ROOTS and after_selection:
            steep = inputs[0] == 0
            if name == "pow":
                steep &= inputs[1] < 1
            frozen = steep | ~jnp.isfinite(result)
            return [_frozen(frozen, _again(eqn, inputs, frozen))]
        if name in _NONLINEAR and self._reverse:
            return [_again(eqn, inputs, ~lax.is_finite(result))]
        return [result]


def differentiable(kernel: Callable[..., T]) -> Callable[..., T]:
    """Apply `Differentiable` to a kernel whose keywords are static."""

    @functools.wraps(kernel)
    def corrected(*arguments: object, **static: object) -> T:
        own = functools.partial(kernel, **static)
        closed, shapes = jax.make_jaxpr(own, return_shape=True)(*arguments)
        leaves = jax.tree.leaves(arguments)
        results = rewritten(closed, leaves, Differentiable(reverse=True), lambda own: own.val)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return corrected


def _by_position(eqn: JaxprEqn, inputs: list[Array]) -> Array:
    name = eqn.primitive.name
    if name in ("max", "min"):
        return (selection.larger if name == "max" else selection.smaller)(*inputs)
    axes = eqn.params["axes"]
    first = jnp.moveaxis(inputs[0], axes, range(len(axes)))
    rows = first.reshape(-1, *shape_of(eqn.outvars[0]))
    return (selection.largest if name == "reduce_max" else selection.smallest)(rows)


def _frozen(where: Array, value: Array) -> Array:
    """Return `value`, with its derivative set to zero at the places in `where`."""
    value = jnp.broadcast_to(value, where.shape)
    return lax.select(where, lax.stop_gradient(value), value)


def _again(eqn: JaxprEqn, inputs: list[Array], frozen: Array) -> Array:
    """Return an equation's result, with no derivative flowing back from the `frozen` places."""
    operands = [
        _frozen(frozen, value) if isinstance(value, jax.core.Tracer) and is_float(v) else value
        for value, v in zip(inputs, eqn.invars, strict=True)
    ]
    return bind(eqn, operands)[0]


def _batched_alike(function: Function) -> Function:
    """Make every output batched if any argument is, and none otherwise.

    JAX needs a function and its derivative to agree in this. Those of Equinox's loops do not.
    """
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, is_batched: list[bool], *arguments: Array) -> tuple[list[Array], list]:
        axes = [0 if each else None for each in is_batched]
        outputs = _batched_alike(jax.vmap(function, axes))(*arguments)
        return outputs, [True] * len(outputs)

    return wrapped


def in_both_modes(function: Function, jacobian: Callable[..., Callable[..., object]]) -> Function:
    """Give both forward and reverse derivatives to a function that has only one of them.

    `jacobian` is `jax.jacfwd` or `jax.jacrev`, whichever works. A while loop has only forward
    derivatives, and a `custom_vjp` has only reverse ones. A product with the Jacobian has both.
    """
    wrapped = jax.custom_jvp(_batched_alike(function))

    def rule(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[list[Array], list]:
        outputs = wrapped(*primals)
        moving = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        floats = [k for k, out in enumerate(outputs) if jnp.issubdtype(out.dtype, jnp.inexact)]

        def float_outputs(*arguments: Array) -> list[Array]:
            every = function(*arguments)
            return [every[k] for k in floats]

        def blocks(*arguments: Array) -> list[Array]:
            return jax.tree.leaves(jacobian(float_outputs, tuple(moving))(*arguments))

        # The Jacobian must be differentiable too, for curvatures.
        remaining = iter(in_both_modes(blocks, jacobian)(*primals))
        changes: list = [np.zeros(out.shape, jax.dtypes.float0) for out in outputs]
        for k in floats:
            terms = [jnp.tensordot(next(remaining), tangents[m], primals[m].ndim) for m in moving]
            changes[k] = functools.reduce(jnp.add, terms).astype(outputs[k].dtype)
        return outputs, changes

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
