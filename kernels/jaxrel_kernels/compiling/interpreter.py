"""Runs a jaxpr in NumPy, with no compilation.

This is several times slower than XLA's code, but it starts at once, so a small job ends sooner.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var
from jax.interpreters.partial_eval import dce_jaxpr
from numpy import ndarray

from jaxrel_kernels.compiling import jaxprs
from jaxrel_kernels.compiling.jaxprs import AnyJaxpr, dtype_of, opened, shape_of
from jaxrel_kernels.compiling.numpy_rules import ELEMENTWISE, WITH_PARAMETERS

Function = Callable[..., list[ndarray]]
# While loops are left out. Their length is unknown, so it is safer to compile them.
_KNOWN = {*ELEMENTWISE, *WITH_PARAMETERS, *jaxprs.CALLS, "scan", "cond"}
_COMPOSITE = "call_hi_primitive"
# In lower precisions NumPy and XLA round differently enough to change a count of failures.
_TYPES = {np.dtype(code) for code in ("f8", "c16", "?", "i4", "i8", "u4", "u8")}


@functools.lru_cache(maxsize=256)  # an equation is tested before it is run
def _expanded(eqn: JaxprEqn) -> AnyJaxpr:
    """The plain steps of a composite primitive, as `searchsorted` is in newer JAX."""
    shapes = [jax.ShapeDtypeStruct(shape_of(v), dtype_of(v)) for v in eqn.invars]
    traced: Any = jax.jit(lambda *operands: jaxprs.bind(eqn, [*operands])).trace(*shapes)
    return traced.lojax.jaxpr


def has_rule(eqn: JaxprEqn) -> bool:
    """Whether NumPy supports the primitive of an equation, and the types of its results."""
    if eqn.primitive.name == _COMPOSITE:
        return can_interpret(_expanded(eqn))
    types = (getattr(variable.aval, "dtype", None) for variable in eqn.outvars)
    return eqn.primitive.name in _KNOWN and all(dtype in _TYPES for dtype in types)


def can_interpret(jaxpr: AnyJaxpr) -> bool:
    return all(map(has_rule, jaxprs.equations(jaxpr)))


def must_interpret(jaxpr: AnyJaxpr) -> bool:
    """Whether Python computes some values. XLA would call it on a thread without 64-bit mode.

    A callback in a branch, among primitives that NumPy lacks, is another library's error check.
    """

    def always_calls(body: AnyJaxpr) -> bool:
        eqns = (eqn for eqn in opened(body)[0].eqns if eqn.primitive.name != "cond")
        return any(
            eqn.primitive.name in jaxprs.CALLBACKS or any(map(always_calls, jaxprs.inner(eqn)))
            for eqn in eqns
        )

    is_known = (
        has_rule(e) or e.primitive.name in jaxprs.CALLBACKS for e in jaxprs.equations(jaxpr)
    )
    return always_calls(jaxpr) or (jaxprs.uses(jaxpr, jaxprs.CALLBACKS) and all(is_known))


def interpreted(closed: AnyJaxpr) -> Function:
    """Turn a jaxpr into a function of NumPy arrays. JAX runs any primitive that NumPy lacks."""
    jaxpr, consts = opened(closed)
    needed, _ = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)
    function = _Steps(needed, consts)

    def run(*arguments: ndarray) -> list[ndarray]:
        with np.errstate(all="ignore"):
            return function(*arguments)

    return run


class _Step(NamedTuple):
    """One equation. The integers are registers, and `freed` lists those that are not read again."""

    function: Callable[..., object]
    inputs: list[int]
    outputs: list[int]
    returns_list: bool
    freed: list[int]


class _Steps:
    def __init__(self, jaxpr: jaxprs.Jaxpr, consts: Sequence[object]) -> None:
        self._start: list[object] = [None] * len(jaxpr.invars)
        self._registers: dict[Var, int] = {v: k for k, v in enumerate(jaxpr.invars)}
        for variable, value in zip(jaxpr.constvars, consts, strict=True):
            self._start[self._register(variable)] = _array(value, variable)
        self._steps = [
            _Step(
                function_of(eqn),
                [self._register(v) for v in eqn.invars],
                [self._register(v) for v in eqn.outvars],
                eqn.primitive.multiple_results,
                [],
            )
            for eqn in jaxpr.eqns
        ]
        self._results = [self._register(v) for v in jaxpr.outvars]
        # Free memory early, so that it is reused while it is still in the cache.
        read_later = set(self._results)
        for step in reversed(self._steps):
            step.freed.extend({*step.inputs, *step.outputs} - read_later)
            read_later.update(step.inputs)

    def _register(self, variable: Var | Literal) -> int:
        if isinstance(variable, Literal):
            self._start.append(_array(variable.val, variable))
            return len(self._start) - 1
        if variable not in self._registers:
            self._registers[variable] = len(self._start)
            self._start.append(None)
        return self._registers[variable]

    def __call__(self, *arguments: ndarray) -> list[ndarray]:
        values: list = self._start.copy()
        values[: len(arguments)] = arguments
        for function, inputs, outputs, returns_list, freed in self._steps:
            result = function(*[values[k] for k in inputs])
            if returns_list:
                for k, value in zip(outputs, result, strict=True):  # type: ignore[call-overload]
                    values[k] = value
            else:
                values[outputs[0]] = result
            for k in freed:
                values[k] = None
        return [values[k] for k in self._results]


def _array(value: object, variable: Var | Literal) -> object:
    if jax.dtypes.issubdtype(dtype_of(variable), jax.dtypes.extended):  # a random key
        return value
    return np.asarray(value, dtype_of(variable))


def _body(closed: AnyJaxpr) -> Function:
    return _Steps(*opened(closed))


def function_of(eqn: JaxprEqn) -> Callable[..., object]:
    """Return one equation as a function of NumPy arrays."""
    name = eqn.primitive.name
    if name in ELEMENTWISE:
        return ELEMENTWISE[name]
    if name in ("pure_callback", "io_callback"):
        return functools.partial(_callback, eqn)
    if name in WITH_PARAMETERS:
        return functools.partial(WITH_PARAMETERS[name], **eqn.params)
    if name in jaxprs.CALLS:
        return _body(jaxprs.called(eqn))
    if name == _COMPOSITE:
        return _body(_expanded(eqn))
    if name in jaxprs.CONTROL:
        return {"scan": _scan, "while": _while, "cond": _cond}[name](eqn)
    return functools.partial(_by_jax, eqn)


def _by_jax(eqn: JaxprEqn, *operands: ndarray) -> object:
    found = jaxprs.bind(eqn, [jax.numpy.asarray(operand) for operand in operands])
    results = [_array(*pair) for pair in zip(found, eqn.outvars, strict=True)]
    return results if eqn.primitive.multiple_results else results[0]


def _callback(eqn: JaxprEqn, *operands: ndarray) -> list[ndarray]:
    """Call the user's function on this thread, where JAX's 64-bit mode is set correctly."""
    results = eqn.params["callback"](*map(np.array, operands))
    arrays = [np.asarray(r, dtype_of(v)) for r, v in zip(results, eqn.outvars, strict=True)]
    for array, variable in zip(arrays, eqn.outvars, strict=True):
        if array.shape != shape_of(variable):
            raise ValueError(
                f"a callback returned an array of shape {array.shape}, but the shape "
                f"{shape_of(variable)} was expected. If the callback takes one sample at a time, "
                'set vmap_method="sequential".'
            )
    return arrays


def _scan(eqn: JaxprEqn) -> Function:
    body, sizes = _body(eqn.params["jaxpr"]), jaxprs.scan_sizes(eqn)
    order = range(eqn.params["length"])[:: -1 if eqn.params["reverse"] else 1]

    def scan(*operands: ndarray) -> list[ndarray]:
        constants, rest = operands[: sizes.constants], operands[sizes.constants :]
        carry, walked = list(rest[: sizes.carry]), rest[sizes.carry :]
        stacks = [np.empty(shape_of(v), dtype_of(v)) for v in eqn.outvars[sizes.carry :]]
        for k in order:
            results = body(*constants, *carry, *[array[k] for array in walked])
            carry = results[: sizes.carry]
            for stack, row in zip(stacks, results[sizes.carry :], strict=True):
                stack[k] = row
        return [*carry, *stacks]

    return scan


def _while(eqn: JaxprEqn) -> Function:
    params = eqn.params
    condition, body = _body(params["cond_jaxpr"]), _body(params["body_jaxpr"])
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def loop(*operands: ndarray) -> list[ndarray]:
        carry = list(operands[second:])
        while (going := condition(*operands[:first], *carry)[0]).any():
            new = body(*operands[first:second], *carry)
            # Under `vmap`, each lane has its own loop condition. Finished lanes keep their values.
            carry = [
                np.where(np.expand_dims(going, tuple(range(going.ndim, old.ndim))), value, old)
                for value, old in zip(new, carry, strict=True)
            ]
        return carry

    return loop


def _cond(eqn: JaxprEqn) -> Function:
    branches = [_body(branch) for branch in eqn.params["branches"]]
    return lambda index, *operands: branches[min(max(int(index), 0), len(branches) - 1)](*operands)
