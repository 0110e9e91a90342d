"""Helpers that read and rewrite jaxprs, and work on every supported version of JAX."""

from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.typing import ArrayLike

T = TypeVar("T")
AnyJaxpr: TypeAlias = Jaxpr | ClosedJaxpr
Rule: TypeAlias = Callable[[JaxprEqn, list[Array]], list[Array]]

JIT = {"jit", "pjit"}
CONTROL = {"cond", "while", "scan"}
# These primitives only wrap a jaxpr, and return its values unchanged.
CALLS = JIT | {"closed_call", "core_call", "custom_jvp_call", "custom_vjp_call"}
CALLS |= {"checkpoint", "remat2", "eval_jaxpr"}
CALLBACKS = {"pure_callback", "io_callback", "debug_callback", "debug_print"}


def opened(jaxpr: AnyJaxpr) -> tuple[Jaxpr, list[ArrayLike]]:
    """Return the jaxpr and its constants. Newer JAX has one class for open and closed ones."""
    return cast(Jaxpr, getattr(jaxpr, "jaxpr", jaxpr)), list(getattr(jaxpr, "consts", ()))


def without_constants(jaxpr: Jaxpr) -> Jaxpr:
    """Drop the values of the constants, which newer JAX keeps inside the jaxpr.

    Their variables stay first in `[*constvars, *invars]`, but may move from one list to the other.
    """
    return jaxpr.replace(constvars=jaxpr.constvars)


def is_jaxpr(value: object) -> bool:
    return isinstance(value, Jaxpr | ClosedJaxpr)


def inner(eqn: JaxprEqn) -> list[AnyJaxpr]:
    """Return the jaxprs inside an equation: the body of a call or a loop, or the branches."""
    found = []
    for value in eqn.params.values():
        found += [item for item in (value if type(value) is tuple else (value,)) if is_jaxpr(item)]
    return found


def called(eqn: JaxprEqn) -> AnyJaxpr:
    """Return the jaxpr that an equation in `CALLS` wraps."""
    return eqn.params.get("call_jaxpr") or eqn.params["jaxpr"]


def equations(jaxpr: AnyJaxpr) -> Iterator[JaxprEqn]:
    """Yield every equation, at any depth of nesting."""
    for eqn in opened(jaxpr)[0].eqns:
        yield eqn
        for body in inner(eqn):
            yield from equations(body)


def uses(jaxpr: AnyJaxpr, names: Container[str]) -> bool:
    """Whether any of these primitives occurs, at any depth."""
    return any(eqn.primitive.name in names for eqn in equations(jaxpr))


def shape_of(variable: Var | Literal) -> tuple[int, ...]:
    return getattr(variable.aval, "shape", ())


def dtype_of(variable: Var | Literal) -> jnp.dtype:
    return variable.aval.dtype  # type: ignore[attr-defined]


def is_float(variable: Var | Literal) -> bool:
    return hasattr(variable.aval, "dtype") and jnp.issubdtype(dtype_of(variable), jnp.floating)


def bind(
    eqn: JaxprEqn, arrays: Sequence[ArrayLike], params: Mapping[str, Any] | None = None
) -> list[Array]:
    """Apply an equation's primitive, with its own parameters unless others are given."""
    given = eqn.primitive.get_bind_params(dict(eqn.params if params is None else params))
    out = eqn.primitive.bind(*arrays, **given)
    return list(out) if eqn.primitive.multiple_results else [out]


def interpret(
    closed: AnyJaxpr,
    arguments: Sequence[T],
    apply: Callable[[JaxprEqn, list[T]], list[T]],
    literal: Callable[[Literal], T],
    constant: Callable[[ArrayLike], T],
) -> list[T]:
    """Call `apply` for each equation in turn. `literal` and `constant` wrap the fixed values."""
    jaxpr, consts = opened(closed)
    known = dict(zip(jaxpr.constvars, map(constant, consts), strict=True))
    known.update(zip(jaxpr.invars, arguments, strict=True))

    def read(variable: Var | Literal) -> T:
        return literal(variable) if isinstance(variable, Literal) else known[variable]

    for eqn in jaxpr.eqns:
        known.update(zip(eqn.outvars, apply(eqn, [read(v) for v in eqn.invars]), strict=True))
    return [read(variable) for variable in jaxpr.outvars]


class ScanSizes(NamedTuple):
    """The sizes of a scan's operand groups: constants, then the carry, then scanned arrays."""

    constants: int
    carry: int


def scan_sizes(eqn: JaxprEqn) -> ScanSizes:
    """Work out the sizes from the shapes, because JAX has renamed the parameters that hold them."""
    body = opened(eqn.params["jaxpr"])[0]

    def unstacked(outer: Sequence[Var | Literal], inside: Sequence[Var | Literal]) -> int:
        pairs = zip(outer, inside, strict=True)
        return sum(len(shape_of(a)) == len(shape_of(b)) for a, b in pairs)

    carry = unstacked(eqn.outvars, body.outvars)
    return ScanSizes(unstacked(eqn.invars, body.invars) - carry, carry)


def is_enterable(eqn: JaxprEqn) -> bool:
    """Whether `rewritten` goes inside the equation. A choice by platform must stay unchanged."""
    return eqn.primitive.name in JIT | CONTROL and not eqn.params.get("branches_platforms")


def _in_type_of(variable: Var, array: Array) -> Array:
    """Cast an array to the type of a variable.

    JAX remembers a NumPy array's type from its first trace, even after 64-bit mode has changed.
    """
    if is_float(variable) and jax.typeof(array).dtype != dtype_of(variable):
        return lax.convert_element_type(array, dtype_of(variable))
    return array


def rewritten(
    closed: AnyJaxpr,
    arguments: Sequence[Array],
    rule: Rule,
    literal: Callable[[Literal], Array],
    whole: Container[str] = (),
) -> list[Array]:
    """Run a jaxpr under JAX, applying `rule` to each equation, even in calls, loops and branches.

    Calls to the functions that are named in `whole` are passed to `rule` without being entered.
    """

    def run(body: AnyJaxpr, *arrays: Array) -> list[Array]:
        typed = [_in_type_of(*pair) for pair in zip(opened(body)[0].invars, arrays, strict=True)]
        return interpret(body, typed, apply, literal, jnp.asarray)

    def apply(eqn: JaxprEqn, inputs: list[Array]) -> list[Array]:
        if not is_enterable(eqn) or eqn.params.get("name") in whole:
            return rule(eqn, inputs)
        if eqn.primitive.name in JIT:
            return run(called(eqn), *inputs)
        return rebuilt(eqn, inputs, run)

    return run(closed, *arguments)


def rebuilt(eqn: JaxprEqn, inputs: list[Array], run: Callable[..., list[Array]]) -> list[Array]:
    """Run a loop or a branch, with each of its bodies run as `run(body, *arrays)`."""
    return {"scan": _scan, "while": _while, "cond": _cond}[eqn.primitive.name](eqn, inputs, run)


def _scan(eqn: JaxprEqn, inputs: list[Array], run: Callable[..., list[Array]]) -> list[Array]:
    sizes, params = scan_sizes(eqn), eqn.params
    constants, rest = inputs[: sizes.constants], inputs[sizes.constants :]

    def step(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
        out = run(params["jaxpr"], *constants, *carry, *row)
        return out[: sizes.carry], out[sizes.carry :]

    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    carry, stacked = lax.scan(step, rest[: sizes.carry], rest[sizes.carry :], **options)
    return [*carry, *stacked]


def _while(eqn: JaxprEqn, inputs: list[Array], run: Callable[..., list[Array]]) -> list[Array]:
    params = eqn.params
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def going(carry: list[Array]) -> Array:
        return jnp.asarray(run(params["cond_jaxpr"], *inputs[:first], *carry)[0])

    def step(carry: list[Array]) -> list[Array]:
        new = run(params["body_jaxpr"], *inputs[first:second], *carry)
        if not shape_of(opened(params["cond_jaxpr"])[0].outvars[0]):
            return new
        # Under `vmap`, each lane has its own loop condition. Finished lanes keep their values.
        lanes = going(carry)
        return [
            jnp.where(jnp.expand_dims(lanes, tuple(range(lanes.ndim, old.ndim))), value, old)
            for value, old in zip(new, carry, strict=True)
        ]

    return lax.while_loop(lambda carry: going(carry).any(), step, inputs[second:])


def _cond(eqn: JaxprEqn, inputs: list[Array], run: Callable[..., list[Array]]) -> list[Array]:
    branches = [lambda *arrays, body=body: run(body, *arrays) for body in eqn.params["branches"]]
    return lax.switch(inputs[0], branches, *inputs[1:])


def with_bodies(eqn: JaxprEqn, run: Callable[..., list[Array]]) -> dict[str, Any]:
    """Return a loop's or branch's parameters, with each body retraced as `run(body, *arrays)`."""

    def again(body: AnyJaxpr) -> ClosedJaxpr:
        avals: list[Any] = [v.aval for v in opened(body)[0].invars]
        shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals]
        return jax.make_jaxpr(lambda *arrays: run(body, *arrays))(*shapes)

    params = dict(eqn.params)
    for name, value in eqn.params.items():
        if name == "branches":
            params[name] = tuple(map(again, value))
        elif is_jaxpr(value):
            params[name] = again(value)
    return params
