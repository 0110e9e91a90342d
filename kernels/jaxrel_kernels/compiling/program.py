"""A traced function as a value: equal when the computation is equal, and with a known cost."""

import hashlib
import math
from collections.abc import Callable, Iterator
from itertools import compress
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun

from jaxrel_kernels.compiling.jaxprs import inner, is_jaxpr, opened, uses
from jaxrel_kernels.compiling.selection import has_maxima, steadied

_COSTLY = {"exp", "log", "log1p", "expm1", "pow", "sin", "cos", "tan", "atan2", "erf", "erfc"}
_FREE = {"broadcast_in_dim", "reshape", "squeeze", "convert_element_type", "slice", "transpose"}
_LAPACK = {"cholesky", "lu", "triangular_solve", "eig", "eigh", "svd", "qr", "geqrf", "schur"}
_ASSUMED_ITERATIONS = 10


class _Digest(bytes):
    """Stands for a number that is written into a program."""


def _describe(value: Any) -> Iterator[Any]:
    if is_jaxpr(value):
        yield from _describe_jaxpr(*opened(value))
    elif isinstance(value, tuple | list):
        yield len(value)
        for item in value:
            yield from _describe(item)
    elif isinstance(value, np.ndarray | jax.Array | np.generic | float):
        array = np.asarray(value)
        yield array.shape, array.dtype.str
        yield _Digest(hashlib.sha256(array.tobytes()).digest())
    elif type(value).__name__ == "WrappedFun":
        return  # a derivative rule, made anew at each trace; the primal jaxpr stands for it
    else:
        try:
            hash(value)
            yield value
        except TypeError:
            yield repr(value)


def _describe_jaxpr(jaxpr: Any, consts: list[Any]) -> Iterator[Any]:
    numbers: dict[Any, int] = {}

    def variables(group: Any) -> Iterator[Any]:
        yield len(group)
        for v in group:
            yield v.aval.shape, str(v.aval.dtype)
            if isinstance(v, Literal):
                yield from _describe(np.asarray(v.val))
            else:
                yield numbers.setdefault(v, len(numbers))

    yield from _describe(consts)
    yield from variables([*jaxpr.constvars, *jaxpr.invars])
    for eqn in jaxpr.eqns:
        yield eqn.primitive.name
        yield from variables([*eqn.invars, *eqn.outvars])
        for name, value in sorted(eqn.params.items()):
            yield name
            if name != "out_trees":  # a closure of custom_vjp, also made anew at each trace
                yield from _describe(value)
    yield from variables(jaxpr.outvars)


def operations(jaxpr: Any) -> float:
    """A rough count of arithmetic operations. Unlike a timing, it is the same on every run."""
    total = 0.0
    for eqn in opened(jaxpr)[0].eqns:
        name = eqn.primitive.name
        bodies = inner(eqn)
        sizes = [math.prod(getattr(v.aval, "shape", ())) for v in (*eqn.outvars, *eqn.invars)]
        if bodies:
            repeats = _ASSUMED_ITERATIONS if name == "while" else eqn.params.get("length", 1)
            total += repeats * sum(operations(j) for j in bodies)
        elif name == "dot_general":
            total += math.sqrt(math.prod(sizes))
        elif name in ("lu", "cholesky"):
            total += sizes[0] ** 1.5
        elif name in ("gather", "dynamic_slice"):
            total += 4 * sizes[0]
        elif name not in _FREE:
            total += max(sizes, default=0) * (20 if name in _COSTLY else 1)
    return total


def steps(jaxpr: Any) -> int:
    """How many equations there are to compile, at any depth."""
    return 1 + sum(1 + sum(map(steps, inner(eqn))) for eqn in opened(jaxpr)[0].eqns)


def _width(jaxpr: Any, varying: list[Any]) -> int:
    """The most elements in any array that depends on the `varying` arguments."""
    live, widest = set(varying), 1
    for eqn in jaxpr.eqns:
        marks = [not isinstance(v, Literal) and v in live for v in eqn.invars]
        if not any(marks):
            continue
        live.update(eqn.outvars)
        widest = max([widest, *(math.prod(getattr(v.aval, "shape", ())) for v in eqn.outvars)])
        for body in (opened(j)[0] for j in inner(eqn)):
            direct = len(body.invars) == len(marks) and eqn.primitive.name not in ("scan", "while")
            entering = compress(body.invars, marks) if direct else body.invars
            widest = max(widest, _width(body, list(entering)))
    return widest


class Program:
    """A function traced now, with the arrays it closed over lifted out as arguments.

    JAX caches by a function's identity, so it would miss a changed global and recompile a fresh
    but identical closure. Comparing the computation itself gets both right.
    """

    def __init__(self, closed: Any, tree: Any) -> None:
        jaxpr, _ = opened(closed)
        self._jaxpr, self._tree = jaxpr, tree
        self._identity = (tree, *_describe_jaxpr(jaxpr, []))
        self._hash = hash(self._identity)
        self.operations, self.width = operations(jaxpr), _width(jaxpr, jaxpr.invars)
        self.calls_lapack = uses(jaxpr, _LAPACK)
        self.numbers = [part for part in self._identity if isinstance(part, _Digest)]

    @classmethod
    def trace(cls, function: Callable[..., Any], *args: Any) -> tuple["Program", list[Any], Any]:
        """The program, its constants and the shapes of its result."""
        closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*args)
        # Outside 64-bit mode a float64 array is traced as float32, but is handed back as it was.
        pairs = zip(closed.consts, opened(closed)[0].constvars, strict=True)
        consts = [c if isinstance(c, jax.Array) else np.asarray(c, v.aval.dtype) for c, v in pairs]
        return cls(closed, jax.tree.structure(shapes)), consts, shapes

    def __call__(self, consts: list[Any], *args: Any, steady: bool = False) -> Any:
        """`steady` is for a call that will be differentiated; see `selection`."""
        closed, leaves = ClosedJaxpr(self._jaxpr, consts), jax.tree.leaves(args)
        flat = (
            steadied(closed, *leaves)
            if steady and has_maxima(closed)
            else jaxpr_as_fun(closed)(*leaves)
        )
        return jax.tree.unflatten(self._tree, flat)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._identity == other._identity
