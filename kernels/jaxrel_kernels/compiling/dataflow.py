"""A traced function as a graph of values, which can be read backwards from its results."""

import enum
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jaxrel_kernels.compiling import interpreter, jaxprs, library, peaks
from jaxrel_kernels.compiling.jaxprs import AnyJaxpr, dtype_of, shape_of
from jaxrel_kernels.compiling.program import Program


class Dependence(enum.IntEnum):
    CONSTANT = 0  # written in the function
    PARAMETER = 1  # a fixed input, or a value that the caller traces
    RANDOM = 2


class Known(NamedTuple):
    """Describes a named jitted function: the primitive that it acts like, and its own code."""

    operation: str
    function: Callable[..., Any]
    params: Mapping[str, Any] = {}


@dataclass(eq=False)
class Value:
    """One array in the traced function.

    Attributes:
        operation: The name of the primitive that computes it. Empty for an argument or a constant.
        on_device: Takes the arrays of `inputs`, and returns the list of the operation's results.
        on_host: The same function, in NumPy.
        output: The position of this value in that list of results.
        is_library: Whether the value is a step inside one of JAX's own functions.
    """

    number: int
    shape: tuple[int, ...]
    dtype: np.dtype
    kind: Dependence
    operation: str = ""
    inputs: Sequence["Value"] = ()
    params: Mapping[str, Any] = field(default_factory=dict)
    on_device: Callable[..., list] = list
    on_host: Callable[..., list] = list
    output: int = 0
    is_library: bool = False

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def is_random(self) -> bool:
        return self.kind is Dependence.RANDOM


class Arrays:
    """Maps each value to its array. An array is computed when it is first requested."""

    def __init__(self, given: Mapping[Value, Any], on_host: bool) -> None:
        self._known, self._on_host = dict(given), on_host
        self._results: dict[Callable[..., list], list] = {}

    def __getitem__(self, value: Value) -> Any:
        missing, waiting = set[Value](), [value]
        while waiting:  # a long formula would be too deep for recursion
            if (next_value := waiting.pop()) not in self._known and next_value not in missing:
                missing.add(next_value)
                waiting += next_value.inputs
        for each in sorted(missing, key=lambda v: v.number):
            self._known[each] = self._computed(each)
        return self._known[value]

    def _computed(self, value: Value) -> Any:
        operands = [self._known[operand] for operand in value.inputs]
        if value.on_device not in self._results:
            if self._on_host:
                with jax.core.eval_context(), np.errstate(all="ignore"):
                    self._results[value.on_device] = value.on_host(*operands)
            else:
                self._results[value.on_device] = value.on_device(*operands)
        return self._results[value.on_device][value.output]


class Graph:
    """The values of a program in order, with its calls and two-way branches inlined.

    Attributes:
        typical: The arrays at the `examples`. A number that the caller traces is replaced by 1.
    """

    def __init__(
        self,
        program: Program,
        kinds: Sequence[Dependence],
        examples: Sequence[Any],
        known: Mapping[str, Known],
    ) -> None:
        self.values: list[Value] = []
        self._library: set[int] = set()
        self._known = known
        self._program, self._constants = program, dict[Value, Any]()
        pairs = zip(program.code.arguments, kinds, strict=True)
        self._arguments = [self._new(shape_of(v), dtype_of(v), kind) for v, kind in pairs]
        closed = jaxprs.ClosedJaxpr(program.code.jaxpr, program.constants)
        self.results = self._read(closed, self._arguments)
        self.typical = self.at(examples)

    def at(self, examples: Sequence[Any]) -> Arrays:
        """Return the arrays at these arguments, computed in NumPy."""
        given = self._constants | dict(zip(self._arguments, examples, strict=True))
        return Arrays({v: _typical(v, array) for v, array in given.items()}, on_host=True)

    def arrays(self, arguments: Sequence[jax.Array]) -> Arrays:
        """Return the arrays for one call of the function, computed in JAX."""
        given = dict(zip(self._arguments, arguments, strict=True))
        return Arrays(self._constants | given, on_host=False)

    def _new(self, shape: tuple[int, ...], dtype: np.dtype, kind: Dependence, **more: Any) -> Value:
        self.values.append(Value(len(self.values), shape, dtype, kind, **more))
        return self.values[-1]

    def _constant(self, array: Any) -> Value:
        kind = Dependence.PARAMETER if isinstance(array, jax.core.Tracer) else Dependence.CONSTANT
        value = self._new(np.shape(array), array.dtype, kind)
        self._constants[value] = array
        return value

    def _number(self, literal: Literal) -> Any:
        # The code may come from an earlier trace that had other numbers.
        place = self._program.code.places.get(id(literal))
        number = literal.val if place is None else self._program.numbers[place]
        return np.asarray(number, dtype_of(literal))[()]

    def _literal(self, literal: Literal) -> Value:
        return self._constant(self._number(literal))

    def _read(self, closed: AnyJaxpr, arguments: Sequence[Value]) -> list[Value]:
        self._library |= library.equations_in(jaxprs.opened(closed)[0].eqns)
        return jaxprs.interpret(closed, arguments, self._apply, self._literal, self._constant)

    def _apply(self, eqn: JaxprEqn, inputs: list[Value]) -> list[Value]:
        name, is_library = eqn.primitive.name, id(eqn) in self._library
        kind = max((value.kind for value in inputs), default=Dependence.CONSTANT)
        params: Mapping[str, Any] = eqn.params
        operation = name

        def on_device(*arrays: Any) -> list:
            return jaxprs.bind(eqn, arrays)

        interpreted = functools.cache(lambda: interpreter.function_of(eqn))

        def on_host(*arrays: Any) -> list:
            results = interpreted()(*arrays)
            return list(results) if eqn.primitive.multiple_results else [results]  # type: ignore[call-overload]

        if name in jaxprs.JIT and params["name"] in self._known:
            operation, function, params = self._known[params["name"]]
            on_device = functools.partial(_listed, function)
        elif name in jaxprs.JIT and not is_library:
            return self._read(jaxprs.called(eqn), inputs)
        elif name == "cond" and jaxprs.is_enterable(eqn) and len(params["branches"]) == 2:
            return list(self._both_branches(params["branches"], *inputs))
        elif jaxprs.is_enterable(eqn):
            on_device = functools.partial(self._loop, eqn)
        more: dict[str, Any] = {"operation": operation, "inputs": inputs, "params": params}
        more |= {"on_device": on_device, "on_host": on_host, "is_library": is_library}
        results = [
            self._new(shape_of(v), getattr(v.aval, "dtype", None), kind, output=k, **more)  # type: ignore[arg-type]
            for k, v in enumerate(eqn.outvars)
        ]
        for peak in peaks.peaks_in(eqn) if name == "scan" else []:
            results[peak.carry] = self._from_history(eqn, inputs, peak, results[peak.carry])
        return results

    def _run(
        self, body: AnyJaxpr, *operands: jax.Array, rule: jaxprs.Rule = jaxprs.bind
    ) -> list[jax.Array]:
        """Run a nested jaxpr, with this program's numbers in place of its literals."""
        return jaxprs.rewritten(body, operands, rule, self._number)

    def _loop(self, eqn: JaxprEqn, *arrays: jax.Array) -> list:
        if eqn.primitive.name in jaxprs.JIT:
            return self._run(jaxprs.called(eqn), *arrays)
        return jaxprs.rebuilt(eqn, list(arrays), self._run)

    def _from_history(
        self, scan: JaxprEqn, inputs: list[Value], peak: peaks.Peak, old: Value
    ) -> Value:
        """Rewrite a peak that a loop tracks as a maximum over the history, outside the loop."""

        def with_x(body: AnyJaxpr, *operands: jax.Array) -> list[jax.Array]:
            seen = []

            def rule(eqn: JaxprEqn, arrays: list[jax.Array]) -> list[jax.Array]:
                if eqn is peak.step:
                    seen.append(arrays[peak.operand])
                return jaxprs.bind(eqn, arrays)

            return self._run(body, *operands, rule=rule) + seen

        def every_x(*arrays: Any) -> list:
            return jaxprs.rebuilt(scan, list(arrays), with_x)[-1:]

        shape = scan.params["length"], *old.shape
        more = {"operation": "scan", "inputs": inputs, "on_device": every_x, "on_host": every_x}
        both = (
            inputs[jaxprs.scan_sizes(scan).constants + peak.carry],
            self._new(shape, old.dtype, old.kind, **more),
        )
        shapes = (jax.ShapeDtypeStruct(value.shape, value.dtype) for value in both)
        return self._read(jax.make_jaxpr(lambda *a: peak.of(*a))(*shapes), both)[0]

    def _both_branches(
        self, branches: Sequence[AnyJaxpr], index: Value, *operands: Value
    ) -> Iterator[Value]:
        for pair in zip(*(self._read(branch, operands) for branch in branches), strict=True):
            yield self._new(
                pair[0].shape,
                pair[0].dtype,
                max(value.kind for value in (index, *pair)),
                operation="select_n",
                inputs=[index, *pair],
                on_device=lambda which, no, yes: [jnp.where(which, yes, no)],
                on_host=lambda which, no, yes: [np.where(which, yes, no)],
            )


def _listed(function: Callable[..., Any], *arrays: Any) -> list:
    return [function(*arrays)]


def _typical(value: Value, array: Any) -> Any:
    if isinstance(array, jax.core.Tracer):
        return np.ones(value.shape, value.dtype)
    if jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended):
        return array
    return np.broadcast_to(np.asarray(array, value.dtype), value.shape)
