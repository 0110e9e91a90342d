"""A traced function as a value. Equal computations compare equal, and the cost is known."""

import enum
import functools
import hashlib
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun
from jax.tree_util import PyTreeDef

from jaxrel_kernels.arrays import AnyArray
from jaxrel_kernels.compiling import cost, differentiating, jaxprs, reductions
from jaxrel_kernels.compiling.fingerprint import Fingerprint
from jaxrel_kernels.compiling.numpy_rules import ELEMENTWISE, WITH_PARAMETERS

T = TypeVar("T")
# Code with only these primitives is known to be differentiable. That saves a trial, which would
# cost a second trace of a large model.
_DIFFERENTIABLE = {*ELEMENTWISE, *WITH_PARAMETERS, *jaxprs.JIT, *jaxprs.CONTROL} - {"nextafter"}
_EXTREMES = {"named_largest": reductions.checked_max, "named_smallest": reductions.checked_min}
_LAPACK = {"cholesky", "lu", "triangular_solve", "eig", "eigh", "svd", "qr", "geqrf", "schur"}


class Derivatives(enum.Enum):
    """How a call will be differentiated. Reverse mode needs more care, which costs a little."""

    NONE = enum.auto()
    FORWARD = enum.auto()
    REVERSE = enum.auto()


class Code:
    """A computation, without its numbers.

    JAX caches by the identity of a function. It would therefore miss a changed global variable, and
    it would recompile a new but identical closure. Comparing the computation itself handles both
    cases correctly.

    Attributes:
        arguments: The variables of the function's arguments, which follow those of its constants.
        numbers: The numbers of the call that was traced. They are not part of the comparison.
    """

    def __init__(self, jaxpr: Jaxpr, tree: PyTreeDef, traced: list[bool], lifting: bool) -> None:
        self.jaxpr, self.arguments = jaxprs.without_constants(jaxpr), list(jaxpr.invars)
        self.tree, self.traced_constants = tree, traced
        found = Fingerprint(self.jaxpr, lifting)
        self.numbers, self.places = np.array(found.numbers, float), found.places
        self.positive, self.digests = found.positive, found.digests
        self._identity = tree, tuple(traced), found.structure
        self._hash = hash(self._identity)

    @functools.cached_property
    def operations(self) -> float:
        """The rough number of operations in one call."""
        return cost.operations(self.jaxpr)

    @functools.cached_property
    def steps(self) -> int:
        """The number of equations to compile."""
        return cost.steps(self.jaxpr)

    @functools.cached_property
    def width(self) -> int:
        """The size of the largest array that depends on the arguments."""
        return cost.width(self.jaxpr, self.arguments)

    @functools.cached_property
    def primitives(self) -> set[str]:
        return {eqn.primitive.name for eqn in jaxprs.equations(self.jaxpr)}

    @functools.cached_property
    def digest(self) -> str:
        """The computation as a hash that is the same in every process."""
        text = re.sub(r"0x[0-9a-f]+", "", repr(self._identity))
        return hashlib.sha256(text.encode()).hexdigest()

    @property
    def calls_lapack(self) -> bool:
        return bool(self.primitives & _LAPACK)

    @property
    def calls_python(self) -> bool:
        return bool(self.primitives & jaxprs.CALLBACKS)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Code) and self._identity == other._identity)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Program(Generic[T]):
    """A function as a pytree. Its numbers are the leaves, so changing one needs no compilation.

    Attributes:
        constants: The arrays that the function closed over.
        numbers: The scalars that were written in the function, or that it closed over.
    """

    constants: list[AnyArray]
    numbers: AnyArray
    code: Code = field(metadata={"static": True})

    @classmethod
    def trace(
        cls, function: Callable[..., T], *shapes: object, lifting: bool = True
    ) -> tuple["Program[T]", T]:
        """Trace a function, and return the program and the shapes of its result.

        If `lifting` is false, the scalars stay in the code instead of becoming leaves.
        """
        # A new lambda, so that JAX does not answer from its own cache.
        closed, result = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*shapes)
        jaxpr, consts = jaxprs.opened(closed)
        constants = [_as_traced(*pair) for pair in zip(consts, jaxpr.constvars, strict=True)]
        traced = [isinstance(constant, jax.core.Tracer) for constant in constants]
        code = Code(jaxpr, jax.tree.structure(result), traced, lifting)
        return cls(constants, code.numbers, _first_equal(code)), result

    def __call__(self, *arguments: object, derivatives: Derivatives = Derivatives.NONE) -> T:
        leaves = [*self.constants, *jax.tree.leaves(arguments)]
        if derivatives is Derivatives.NONE:
            flat = _run(self.code, derivatives, self.numbers, *leaves)
        else:
            # Constants that had known values during tracing are not being differentiated.
            for k, is_traced in enumerate(self.code.traced_constants):
                leaves[k] = leaves[k] if is_traced else lax.stop_gradient(leaves[k])
            function = _differentiable(self.code, derivatives)
            flat = function(lax.stop_gradient(self.numbers), *leaves)
        return jax.tree.unflatten(self.code.tree, flat)

    def has_numbers_of(self, other: "Program[T]") -> bool:
        """Whether two traces of one function contain the same numbers."""

        def contents(program: Program[T]) -> list[bytes]:
            arrays = [a for a in jax.tree.leaves(program) if isinstance(a, np.ndarray)]
            return [*program.code.digests, *(array.tobytes() for array in arrays)]

        return contents(self) == contents(other)


@functools.lru_cache(maxsize=64)
def _first_equal(code: Code) -> Code:
    """Return the first equal `Code` that was seen, whose costs are already computed."""
    return code


def _as_traced(constant: Any, variable: Var) -> AnyArray:
    """Cast a constant to the type that it was traced with, which depends on JAX's 64-bit mode."""
    is_key = jax.dtypes.issubdtype(jaxprs.dtype_of(variable), jax.dtypes.prng_key)
    if isinstance(constant, jax.core.Tracer) or is_key:
        return constant
    return np.asarray(constant, jaxprs.dtype_of(variable))


def _run(code: Code, derivatives: Derivatives, numbers: AnyArray, *leaves: Any) -> list[Array]:
    count = len(code.traced_constants)
    closed, arguments = ClosedJaxpr(code.jaxpr, leaves[:count]), leaves[count:]
    selects = bool(code.primitives & differentiating.SELECTIONS)
    rule: jaxprs.Rule = jaxprs.bind
    # Only a derivative needs the position of the largest value, which is slow to find.
    extremes = _EXTREMES if derivatives is Derivatives.NONE and "argmax" in code.primitives else {}
    if derivatives is not Derivatives.NONE and selects:
        rule = differentiating.Differentiable(reverse=derivatives is Derivatives.REVERSE)
    elif not code.places and not code.calls_python and not extremes:
        return jaxpr_as_fun(closed)(*arguments)

    def apply(eqn: JaxprEqn, inputs: list[Array]) -> list[Array]:
        if eqn.primitive.name == "pure_callback" and eqn.params["vmap_method"] is None:
            # The user wrote the callback for one sample, but jaxrel runs it on many.
            return jaxprs.bind(eqn, inputs, {**eqn.params, "vmap_method": "sequential"})
        if eqn.params.get("name") in extremes:
            return [extremes[eqn.params["name"]](inputs[0])]
        return rule(eqn, inputs)

    def literal(variable: Literal) -> Array:
        if id(variable) not in code.places:
            return variable.val
        number = lax.index_in_dim(jnp.asarray(numbers), code.places[id(variable)], keepdims=False)
        number = number.astype(jaxprs.dtype_of(variable))
        return lax.abs(number) if id(variable) in code.positive else number  # a hint to `retune`

    return jaxprs.rewritten(closed, arguments, apply, literal, whole=extremes)


def _differentiable(code: Code, derivatives: Derivatives) -> differentiating.Function:
    """Return the code as a function of its numbers and leaves, differentiable in this mode."""
    may_need_forward = derivatives is Derivatives.REVERSE and "while" in code.primitives
    if may_need_forward and not _allows(code, Derivatives.REVERSE):
        forward = functools.partial(_run, code, Derivatives.FORWARD)
        return differentiating.in_both_modes(lambda *a: forward(*a), jax.jacfwd)
    if "custom_vjp_call" in code.primitives and not _allows(code, Derivatives.FORWARD):
        reverse = functools.partial(_run, code, Derivatives.REVERSE)
        return differentiating.in_both_modes(lambda *a: reverse(*a), jax.jacrev)
    return functools.partial(_run, code, derivatives)


def is_differentiable(code: Code) -> bool:
    """Whether JAX can differentiate the code in at least one mode. It cannot for a callback."""
    if code.primitives <= _DIFFERENTIABLE:
        return True
    return _allows(code, Derivatives.FORWARD) or _allows(code, Derivatives.REVERSE)


@functools.lru_cache(maxsize=256)
def _allows(code: Code, derivatives: Derivatives) -> bool:
    """Whether JAX can differentiate the code with respect to its arguments in this mode."""
    variables = [*code.jaxpr.constvars, *code.jaxpr.invars]
    shapes = [jax.ShapeDtypeStruct(jaxprs.shape_of(v), jaxprs.dtype_of(v)) for v in variables]
    count = len(code.traced_constants)

    def derivative(*leaves: Array) -> object:
        def function(*arguments: Array) -> list[Array]:
            outputs = _run(code, Derivatives.NONE, code.numbers, *leaves[:count], *arguments)
            pairs = zip(outputs, code.jaxpr.outvars, strict=True)
            return [jnp.asarray(out) for out, variable in pairs if jaxprs.is_float(variable)]

        if derivatives is Derivatives.FORWARD:
            return jax.jvp(function, leaves[count:], leaves[count:])
        values, pull_back = jax.vjp(function, *leaves[count:])
        return pull_back(values)

    try:
        traced = jax.make_jaxpr(derivative)(*shapes)
    except (ValueError, TypeError, NotImplementedError):
        return False
    # JAX emits `custom_lin` for a `custom_vjp` in forward mode, and fails only when it is run.
    return not jaxprs.uses(traced, {"custom_lin"})
