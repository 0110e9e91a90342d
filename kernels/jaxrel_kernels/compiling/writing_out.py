"""A pass that unrolls the short arrays and loops of one sample into scalars, for a GPU.

XLA ends a fused kernel at a loop, a matrix product or a reduction, and stores every sample in
memory there. When only scalars are left, each thread keeps its whole sample in registers.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxrel_kernels.compiling import cost, jaxprs
from jaxrel_kernels.compiling.jaxprs import AnyJaxpr, dtype_of, shape_of
from jaxrel_kernels.compiling.numpy_rules import ELEMENTWISE, WITH_PARAMETERS
from jaxrel_kernels.compiling.operands import with_one_table
from jaxrel_kernels.compiling.reductions import PAIRS

T = TypeVar("T")
# The limit for one sample. XLA would split a longer kernel, and the parts would spill registers.
MOST_OPERATIONS = 7000
_MOST_ELEMENTS = 256  # in any one array of a sample
_ONE_BY_ONE = {*ELEMENTWISE, "integer_pow", "round", "convert_element_type", "bitcast_convert_type"}
_ONE_BY_ONE |= {"shift_left", "shift_right_logical", "shift_right_arithmetic"}
_MOVES = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "concatenate"}
_MOVES |= {"stack", "unstack", "split"}


@dataclass(frozen=True)
class _Scalars:
    """An array that varies between samples, stored as its elements in C order."""

    items: list[Array]
    shape: tuple[int, ...]

    def at(self, places: np.ndarray) -> "_Scalars":
        return _Scalars([self.items[k] for k in np.ravel(places)], np.shape(places))

    def places(self) -> np.ndarray:
        return np.arange(len(self.items)).reshape(self.shape)


_Value: TypeAlias = _Scalars | Array  # a plain array is the same for every sample


def _split(value: _Value) -> _Scalars:
    if isinstance(value, _Scalars):
        return value
    if not np.ndim(value):
        return _Scalars([value], ())
    flat = jnp.ravel(value)
    items = [lax.index_in_dim(flat, k, keepdims=False) for k in range(len(flat))]
    return _Scalars(items, np.shape(value))


def _whole(value: _Value) -> Array:
    if not isinstance(value, _Scalars):
        return value
    return jnp.stack(value.items).reshape(value.shape) if value.shape else value.items[0]


def _one_by_one(eqn: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
    shape = shape_of(eqn.outvars[0])
    spread = [each.at(np.broadcast_to(each.places(), shape)).items for each in map(_split, inputs)]
    return [_Scalars([jaxprs.bind(eqn, own)[0] for own in zip(*spread, strict=True)], shape)]


def _moved(eqn: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
    """Rearrange the elements, by applying the operation to their indices in NumPy."""
    items: list[Array] = []
    places = []
    for each in map(_split, inputs):
        places.append(each.places() + len(items))
        items += each.items
    moved: Any = WITH_PARAMETERS[eqn.primitive.name](*places, **eqn.params)
    every = _Scalars(items, (len(items),))
    return [every.at(own) for own in (moved if eqn.primitive.multiple_results else [moved])]


def _grouped(value: _Scalars, axes: Sequence[int]) -> list[list[Array]]:
    """Return the elements along `axes`, for each position along the other axes."""
    places = np.moveaxis(value.places(), axes, range(-len(axes), 0))
    count = math.prod(value.shape[axis] for axis in axes)
    return [value.at(row).items for row in places.reshape(-1, count)]


def _reduced(eqn: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
    pair, groups = PAIRS[eqn.primitive.name], _grouped(_split(inputs[0]), eqn.params["axes"])
    return [_Scalars([functools.reduce(pair, own) for own in groups], shape_of(eqn.outvars[0]))]


def _product(eqn: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
    summed_axes, _ = eqn.params["dimension_numbers"]
    left, right = (_grouped(_split(x), axes) for x, axes in zip(inputs, summed_axes, strict=True))
    sums = [functools.reduce(jnp.add, map(jnp.multiply, a, b)) for a in left for b in right]
    (result,) = eqn.outvars
    return [_Scalars([total.astype(dtype_of(result)) for total in sums], shape_of(result))]


def _cut_axes(eqn: JaxprEqn) -> list[int]:
    sizes = zip(shape_of(eqn.invars[0]), eqn.params["slice_sizes"], strict=True)
    return [axis for axis, (whole, part) in enumerate(sizes) if part < whole]


def _looked_up(eqn: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
    """Rewrite a slice with a varying start as a selection among all the possible slices."""
    (axis,), table = _cut_axes(eqn), _split(inputs[0])
    start, size = _whole(inputs[1 + axis]), eqn.params["slice_sizes"][axis]
    options = [
        table.at(table.places().take(range(k, k + size), axis)).items
        for k in range(table.shape[axis] - size + 1)
    ]
    chosen = options[0]
    for k, option in enumerate(options[1:], 1):
        is_reached = start >= k
        chosen = [lax.select(is_reached, *pair) for pair in zip(option, chosen, strict=True)]
    return [_Scalars(chosen, shape_of(eqn.outvars[0]))]


def _unrolled(eqn: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
    sizes, params = jaxprs.scan_sizes(eqn), eqn.params
    end = sizes.constants + sizes.carry
    constants = inputs[: sizes.constants]
    carry = inputs[sizes.constants : end]
    arrays = inputs[end:]
    order = range(params["length"])[:: -1 if params["reverse"] else 1]
    rows = {}
    for k in order:
        row = [x.at(x.places()[k]) if isinstance(x, _Scalars) else x[k] for x in arrays]
        results = _evaluate(params["jaxpr"], [*constants, *carry, *row])
        carry, rows[k] = results[: sizes.carry], results[sizes.carry :]
    stacked = [
        _Scalars([item for k in sorted(rows) for item in _split(rows[k][n]).items], shape_of(out))
        for n, out in enumerate(eqn.outvars[sizes.carry :])
    ]
    return [*carry, *stacked]


def _rule(eqn: JaxprEqn) -> Callable[[JaxprEqn, list[_Value]], list[_Value]] | None:
    name = eqn.primitive.name
    if name in _ONE_BY_ONE and shape_of(eqn.outvars[0]) == np.broadcast_shapes(
        *map(shape_of, eqn.invars)
    ):
        return _one_by_one
    if name in _MOVES:
        return _moved
    if name == "dynamic_slice" and len(_cut_axes(eqn)) == 1:
        return _looked_up
    if name in PAIRS:
        return _reduced
    if name == "dot_general" and not any(eqn.params["dimension_numbers"][1]):
        return _product
    return _unrolled if name == "scan" else None


def _apply(eqn: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
    if not any(isinstance(value, _Scalars) for value in inputs):
        return [*jaxprs.bind(eqn, inputs)]  # type: ignore[arg-type]
    if eqn.primitive.name in jaxprs.CALLS:
        return _evaluate(jaxprs.called(eqn), inputs)
    sizes = [math.prod(shape_of(variable)) for variable in (*eqn.invars, *eqn.outvars)]
    if (rule := _rule(eqn)) and min(sizes) > 0 and max(sizes) <= _MOST_ELEMENTS:
        return rule(eqn, inputs)
    results = jaxprs.bind(eqn, [_whole(value) for value in inputs])
    return [_split(result) if result.size else result for result in results]


def _evaluate(closed: AnyJaxpr, arguments: Sequence[_Value]) -> list[_Value]:
    return jaxprs.interpret(closed, arguments, _apply, lambda literal: literal.val, jnp.asarray)


def written_out(function: Callable[..., T]) -> Callable[..., T]:
    """Unroll `function(fixed, sample)` for one sample. A large function is left unchanged."""

    def run(fixed: object, sample: object) -> T:
        closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(fixed, sample)
        jaxpr, known, varying = jaxprs.opened(closed)[0], *map(jax.tree.leaves, (fixed, sample))
        width = cost.width(jaxpr, list(jaxpr.invars[len(known) :]))
        if cost.operations(closed) > MOST_OPERATIONS or width > _MOST_ELEMENTS:
            return function(fixed, sample)

        def in_scalars(*arrays: Array) -> list[Array]:
            own = map(_split, arrays[len(known) :])
            return [_whole(x) for x in _evaluate(closed, [*arrays[: len(known)], *own])]

        results = with_one_table(jax.make_jaxpr(in_scalars)(*known, *varying), known, varying)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return run
