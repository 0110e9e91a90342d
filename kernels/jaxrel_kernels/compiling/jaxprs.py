"""Walking and rewriting jaxprs, alike on the oldest and the newest JAX that we support."""

from collections.abc import Callable, Container, Mapping, Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

CONTROL = {"cond", "while", "scan"}


def opened(jaxpr: Any) -> tuple[Any, list[Any]]:
    """The bare jaxpr and its constants. Newer JAX has one class for open and closed jaxprs."""
    return getattr(jaxpr, "jaxpr", jaxpr), list(getattr(jaxpr, "consts", ()))


def is_jaxpr(value: Any) -> bool:
    return isinstance(value, Jaxpr | ClosedJaxpr)


def inner(eqn: Any) -> list[Any]:
    return [j for j in jax.tree.leaves(list(eqn.params.values())) if is_jaxpr(j)]


def uses(jaxpr: Any, names: Container[str]) -> bool:
    """Whether any of these primitives occurs, at any depth."""
    return any(
        e.primitive.name in names or any(uses(j, names) for j in inner(e))
        for e in opened(jaxpr)[0].eqns
    )


def bind(eqn: Any, arrays: Sequence[Any], params: Mapping[str, Any]) -> list[Any]:
    out = eqn.primitive.bind(*arrays, **eqn.primitive.get_bind_params(params))
    return list(out) if eqn.primitive.multiple_results else [out]


def interpret(
    closed: Any,
    arguments: Sequence[Any],
    apply: Callable[..., list[Any]],
    constant: Callable[[Any, bool], Any],
) -> list[Any]:
    """`apply(eqn, inputs)` for each equation. `constant(value, is_literal)` wraps what is fixed."""
    jaxpr, consts = opened(closed)
    known = dict(zip(jaxpr.constvars, (constant(c, False) for c in consts), strict=True))
    known.update(zip(jaxpr.invars, arguments, strict=True))

    def read(v: Any) -> Any:
        return constant(v.val, True) if isinstance(v, Literal) else known[v]

    for eqn in jaxpr.eqns:
        known.update(zip(eqn.outvars, apply(eqn, [read(v) for v in eqn.invars]), strict=True))
    return [read(v) for v in jaxpr.outvars]


def with_bodies(params: Mapping[str, Any], run: Callable[..., list[Any]]) -> dict[str, Any]:
    """A loop's or a branch's parameters, with each body traced again as `run(body, *arrays)`."""

    def again(value: Any) -> Any:
        if is_jaxpr(value):
            avals = [v.aval for v in opened(value)[0].invars]
            shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals]
            return jax.make_jaxpr(lambda *arrays: run(value, *arrays))(*shapes)
        branches = isinstance(value, tuple) and value and all(map(is_jaxpr, value))
        return tuple(map(again, value)) if branches else value

    return {key: again(value) for key, value in params.items()}
