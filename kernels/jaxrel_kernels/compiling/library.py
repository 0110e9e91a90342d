"""Recognises JAX's own functions in a traced program.

They choose between formulas for accuracy, and such a choice is no failure mode.
"""

import functools
from collections.abc import Sequence

import jax
import numpy as np
from jax.extend.core import JaxprEqn
from jax.scipy import special

_CALLS = {"hypot", "remainder", "floor_divide", "sinc", "nan_to_num", "interp", "norm", "gammasgn"}
# These leave no call, so they are known by their steps. Each comes with a step that it has.
_INLINED = {"erfc": special.ndtr, "polyval": special.ndtri}
_SHAPING = {"broadcast_in_dim", "convert_element_type"}


def _name(eqn: JaxprEqn) -> str:
    return str(eqn.params.get("name", eqn.primitive.name)).strip("_")


@functools.cache
def _steps(sign: str) -> list[str]:
    with jax.core.eval_context():
        eqns = jax.make_jaxpr(_INLINED[sign])(np.float32(0.5)).eqns
    return [name for name in map(_name, eqns) if name not in _SHAPING]


def equations_in(eqns: Sequence[JaxprEqn]) -> set[int]:
    """The `id` of each equation that is one of JAX's functions, or a step of one."""
    eqns = [eqn for eqn in eqns if _name(eqn) not in _SHAPING]
    names, inside = [*map(_name, eqns)], {id(eqn) for eqn in eqns if _name(eqn) in _CALLS}
    for steps in map(_steps, _INLINED.keys() & names):
        for start in range(len(names)):
            if names[start : start + len(steps)] == steps:
                inside.update(map(id, eqns[start : start + len(steps)]))
    return inside
