"""Decides whether two traced functions are the same computation, apart from their numbers.

To "lift" a number is to take it out of the code and pass it as an argument instead.
"""

import hashlib
from collections.abc import Hashable, Sequence

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from jaxrel_kernels.compiling import jaxprs
from jaxrel_kernels.compiling.jaxprs import AnyJaxpr, dtype_of, is_float, opened, shape_of

# A power with one of these exponents is a few multiplications, so its exponent stays in the code.
MULTIPLIED_OUT = range(-4, 9)
# A derivative rule usually calls its own function, so rules nest without end. Two levels are enough
# for curvatures.
_RULE_DEPTH = 2
_CUSTOM_RULES = {"custom_jvp_call", "custom_vjp_call"}
# Fast maths is a tenth faster if it knows that the argument of these operations is positive.
_NEED_A_SIGN, _PASS_A_SIGN_ON = {"pow", "log"}, {"mul", "div", "sqrt", "convert_element_type"}


def is_multiplied_out(exponent: Var | Literal) -> bool:
    if not isinstance(exponent, Literal) or np.ndim(exponent.val):
        return False
    return exponent.val in MULTIPLIED_OUT


def _is_liftable(eqn: JaxprEqn, position: int) -> bool:
    """Whether an operand is a quantity, and not an index or a count."""
    operand, name = eqn.invars[position], eqn.primitive.name
    if name == "pow" and position == 1 and is_multiplied_out(operand):
        return False
    if is_float(operand):
        return True
    if name == "convert_element_type":
        return is_float(eqn.outvars[0])
    if name in jaxprs.JIT:  # such as the 3 in `jnp.where(x > 0, 3, x)`
        body = opened(jaxprs.called(eqn))[0]
        variable = body.invars[position]
        users = [(e, k) for e in body.eqns for k, v in enumerate(e.invars) if v is variable]
        return bool(users) and all(_is_liftable(*user) for user in users)
    return False


def _positive_factors(jaxpr: Jaxpr) -> set[int]:
    """Return the `id` of each positive literal that is a factor in a power's base or a logarithm.

    Such a number seldom changes its sign, and only a change of sign causes a new compilation.
    """
    factors: set[int] = set()
    literals = []
    for eqn in reversed(jaxpr.eqns):
        operands = []
        if eqn.primitive.name in _NEED_A_SIGN:
            operands = eqn.invars[:1]
        elif eqn.primitive.name in _PASS_A_SIGN_ON and id(eqn.outvars[0]) in factors:
            operands = eqn.invars
        factors.update(map(id, operands))
        literals += [v for v in operands if isinstance(v, Literal) and not np.ndim(v.val)]
    return {id(literal) for literal in literals if np.isrealobj(literal.val) and literal.val > 0}


class Fingerprint:
    """A computation, described as nested tuples, and the numbers that were lifted out of it.

    Attributes:
        structure: Equal for two computations that differ only in `numbers`.
        numbers: The lifted values.
        places: Maps the `id` of each lifted literal to its index in `numbers`.
        positive: The `id` of each lifted literal whose sign is part of `structure`.
        digests: The bytes or hashes of the values that were not lifted.
    """

    def __init__(self, jaxpr: Jaxpr, lifting: bool) -> None:
        self.numbers: list[float] = []
        self.places: dict[int, int] = {}
        self.positive: set[int] = set()
        self.digests: list[bytes] = []
        # JAX shares one jaxpr among calls. Keeping a reference to each stops its `id` being reused.
        self._described: dict[tuple[int, bool, int], tuple[AnyJaxpr, Hashable]] = {}
        self.structure = self._jaxpr(jaxpr, lifting, _RULE_DEPTH)

    def _jaxpr(self, closed: AnyJaxpr, lifting: bool, depth: int) -> Hashable:
        key = id(closed), lifting, depth
        if key not in self._described:
            self._described[key] = closed, self._new_jaxpr(closed, lifting, depth)
        return self._described[key][1]

    def _new_jaxpr(self, closed: AnyJaxpr, lifting: bool, depth: int) -> Hashable:
        jaxpr, consts = opened(closed)
        arguments = [*jaxpr.constvars, *jaxpr.invars]
        names = {variable: k for k, variable in enumerate(arguments)}
        earlier: dict[Hashable, JaxprEqn] = {}
        described: list[Hashable] = [_types(arguments), self._value(consts, False, depth)]
        if lifting:
            self.positive |= _positive_factors(jaxpr)
        for eqn in jaxpr.eqns:
            operation = self._operation(eqn, lifting and jaxprs.is_enterable(eqn), depth)
            # Repeated equations share their numbers, so that XLA computes them only once.
            values = tuple(_bytes(v) if isinstance(v, Literal) else names[v] for v in eqn.invars)
            first = earlier.setdefault((operation, values), eqn)
            for position, operand in enumerate(eqn.invars):
                if lifting and isinstance(operand, Literal) and _is_liftable(eqn, position):
                    self._lift(operand, first.invars[position])
            described.append((operation, self._operands(eqn.invars, names, lifting)))
            for variable, twin in zip(eqn.outvars, first.outvars, strict=True):
                names[variable] = names.get(twin, len(names))
        for result in jaxpr.outvars:
            if lifting and isinstance(result, Literal) and is_float(result):
                self._lift(result, result)
        return (*described, self._operands(jaxpr.outvars, names, lifting))

    def _lift(self, literal: Literal, twin: Var | Literal) -> None:
        if id(literal) in self.places or np.ndim(literal.val):
            return
        self.places[id(literal)] = self.places.get(id(twin), len(self.numbers))
        if self.places[id(literal)] == len(self.numbers):
            self.numbers.append(float(np.asarray(literal.val, dtype_of(literal))))

    def _operands(
        self, operands: Sequence[Var | Literal], names: dict[Var, int], lifting: bool
    ) -> Hashable:
        def one(operand: Var | Literal) -> Hashable:
            if not isinstance(operand, Literal):
                return names[operand]
            if lifting and id(operand) in self.places:
                is_positive = id(operand) in self.positive
                return "number", self.places[id(operand)], str(dtype_of(operand)), is_positive
            self.digests.append(_bytes(operand))
            return str(dtype_of(operand)), self.digests[-1]

        return tuple(map(one, operands))

    def _operation(self, eqn: JaxprEqn, lifting: bool, depth: int) -> Hashable:
        """Describe an equation, without its operands."""
        name = eqn.primitive.name
        if name in _CUSTOM_RULES:
            # The parameters are closures that differ in each trace, so compare what they compute.
            body = self._jaxpr(jaxprs.called(eqn), False, depth)
            return name, body, self._derivative(eqn, depth - 1) if depth else None
        params = sorted(eqn.params.items())
        described = tuple((key, self._value(value, lifting, depth)) for key, value in params)
        return name, described, _types(eqn.outvars)

    def _derivative(self, eqn: JaxprEqn, depth: int) -> Hashable:
        floats = [k for k, operand in enumerate(eqn.invars) if is_float(operand)]

        def derivative(*operands: jax.Array) -> object:
            def function(*moving: jax.Array) -> list[jax.Array]:
                given = dict(enumerate(operands)) | dict(zip(floats, moving, strict=True))
                pairs = zip(jaxprs.bind(eqn, list(given.values())), eqn.outvars, strict=True)
                return [value for value, variable in pairs if is_float(variable)]

            moving = tuple(operands[k] for k in floats)
            if eqn.primitive.name == "custom_jvp_call":
                return jax.jvp(function, moving, moving)
            values, pull_back = jax.vjp(function, *moving)
            return pull_back(values)

        shapes = [jax.ShapeDtypeStruct(shape_of(v), dtype_of(v)) for v in eqn.invars]
        try:
            traced = jax.make_jaxpr(derivative)(*shapes)
        except Exception as error:  # a broken rule must not stop a method that never uses it
            return type(error).__name__
        return self._jaxpr(traced, False, depth)

    def _value(self, value: object, lifting: bool, depth: int) -> Hashable:
        if jaxprs.is_jaxpr(value):
            return self._jaxpr(value, lifting, depth)  # type: ignore[arg-type]
        if isinstance(value, tuple | list):
            return tuple(self._value(item, lifting, depth) for item in value)
        if isinstance(value, jax.core.Tracer):
            return object()  # a tracer has no value yet, so it equals nothing else
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        if hasattr(value, "__array__") and not isinstance(value, type):
            array = np.asarray(value)
            self.digests.append(hashlib.sha256(array.tobytes()).digest())
            return array.shape, array.dtype.str, self.digests[-1]
        if isinstance(value, float):
            return repr(value)  # NaN does not equal itself
        try:
            hash(value)
        except TypeError:
            return repr(value)
        return value


def _bytes(literal: Literal) -> bytes:
    array = np.asarray(literal.val, dtype_of(literal))
    return array.dtype.char.encode() + array.tobytes()


def _types(variables: Sequence[Var]) -> Hashable:
    return tuple((shape_of(v), getattr(v.aval, "dtype", None)) for v in variables)
