"""What a jaxpr costs to run and to compile. Unlike a timing, a count is the same on every run."""

import math
from itertools import compress

from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from jaxrel_kernels.compiling.jaxprs import AnyJaxpr, equations, inner, opened, shape_of

# The sizes of batches follow from `operations`, and so does the sample at which a run stops.
# Changing how it counts would change what a stored seed gives.
_COSTLY = {"exp", "log", "log1p", "expm1", "pow", "sin", "cos", "tan", "atan2", "erf", "erfc"}
_COSTLY_OPERATIONS = 20
_FREE = {"broadcast_in_dim", "reshape", "squeeze", "convert_element_type", "slice", "transpose"}
_LOOKUP_OPERATIONS = 4
_ASSUMED_ITERATIONS = 10  # of a while loop


def _repeats(eqn: JaxprEqn) -> int:
    return _ASSUMED_ITERATIONS if eqn.primitive.name == "while" else eqn.params.get("length", 1)


def operations(jaxpr: AnyJaxpr) -> float:
    """A rough count of arithmetic operations."""
    total = 0.0
    for eqn in opened(jaxpr)[0].eqns:
        name, bodies = eqn.primitive.name, inner(eqn)
        sizes = [math.prod(shape_of(v)) for v in (*eqn.outvars, *eqn.invars)]
        if bodies:
            total += _repeats(eqn) * sum(map(operations, bodies))
        elif name == "dot_general":
            total += math.sqrt(math.prod(sizes))
        elif name in ("lu", "cholesky"):
            total += sizes[0] ** 1.5
        elif name in ("gather", "dynamic_slice"):
            total += _LOOKUP_OPERATIONS * sizes[0]
        elif name in _COSTLY:
            total += _COSTLY_OPERATIONS * max(sizes)
        elif name not in _FREE:
            total += max(sizes, default=0)
    return total


def steps(jaxpr: AnyJaxpr) -> int:
    """How many equations there are to compile."""
    return sum(1 for _ in equations(jaxpr))


def steps_run(jaxpr: AnyJaxpr) -> int:
    """How many equations an interpreter runs: those in a loop count each time round."""
    eqns = opened(jaxpr)[0].eqns
    return sum(1 + _repeats(eqn) * sum(map(steps_run, inner(eqn))) for eqn in eqns)


def width(jaxpr: Jaxpr, varying: list[Var]) -> int:
    """The most elements in any array that depends on the `varying` arguments."""
    live, widest = set(varying), 1
    for eqn in jaxpr.eqns:
        varies = [not isinstance(v, Literal) and v in live for v in eqn.invars]
        if not any(varies):
            continue
        live.update(eqn.outvars)
        widest = max([widest, *(math.prod(shape_of(v)) for v in eqn.outvars)])
        is_loop = eqn.primitive.name in ("scan", "while")
        for body in (opened(j)[0] for j in inner(eqn)):
            if len(body.invars) == len(varies) and not is_loop:
                widest = max(widest, width(body, list(compress(body.invars, varies))))
            else:
                widest = max(widest, width(body, list(body.invars)))
    return widest
