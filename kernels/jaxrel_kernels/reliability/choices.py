"""Finds where a traced function chooses between formulas, and counts the possible formulas.

A "choice" is an operation such as `min`, `max`, `abs` or `where`. A "move" only rearranges the
elements of an array. A "test" is a truth value. See `unfolding` for how the choices are used.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxrel_kernels.compiling import selection
from jaxrel_kernels.compiling.dataflow import Arrays, Graph, Known, Value
from jaxrel_kernels.random.tails import normal_score
from jaxrel_kernels.reliability.rescalings import Rescalings
from jaxrel_kernels.reliability.warps import POINTWISE

MOST_CONDITIONS = 5000
_MOST_PIECES = 1000  # the most formulas, each of which is traced separately
# The most pieces from choices that multiply, such as those in the terms of a sum.
_MOST_COMBINED = 64
_MOST_TERMS = 8  # the most terms in a sum along an axis
_BESIDE_A_POLE = 1e-30
_MOST_ELEMENTS, _DEEPEST = 10**5, 60

KNOWN_CALLS = {
    "named_larger": Known("max", selection.named_larger),
    "named_smaller": Known("min", selection.named_smaller),
    "named_largest": Known("reduce_max", selection.largest, {"axes": (0,)}),
    "named_smallest": Known("reduce_min", selection.smallest, {"axes": (0,)}),
    "normal_score": Known("rising", normal_score),
}
MOVES = {"reshape", "broadcast_in_dim", "squeeze", "slice", "transpose", "rev", "copy", "tile"}
MOVES |= {"concatenate", "stack", "unstack", "split", "gather", "dynamic_slice"}
EXTREMES = {"min", "max", "reduce_min", "reduce_max"}
RANKS = {*EXTREMES, "abs", "sort"}
TESTS = {"lt", "le", "gt", "ge"}
_RISING = {"exp", "exp2", "expm1", "log", "log1p", "sqrt", "cbrt", "tanh", "sinh", "asinh", "atan"}
_RISING |= {"atanh", "asin", "erf", "erf_inv", "logistic", "sign", "floor", "ceil", "round"}
_RISING |= {"convert_element_type", "add", "max", "min", "clamp", "reduce_sum", "rising"}
_FALLING = {"neg", "rsqrt", "erfc", "acos"}


class Unfolding(NamedTuple):
    """The size of the result if a value were unfolded.

    Attributes:
        conditions: The number of conditions for each element.
        opened: The positions of the operands whose own choices are unfolded too.
    """

    conditions: np.ndarray
    pieces: int
    depth: int
    opened: tuple[int, ...] = ()

    @property
    def is_within_limits(self) -> bool:
        is_small = self.conditions.max() <= MOST_CONDITIONS and self.pieces <= _MOST_PIECES
        return is_small and self.depth <= _DEEPEST


def moved_operands(value: Value) -> Sequence[Value]:
    """Return the operands whose elements a move rearranges. The other operands are indices."""
    return value.inputs if value.operation in ("concatenate", "stack") else value.inputs[:1]


def moved(value: Value, arrays: Sequence[np.ndarray], typical: Arrays) -> np.ndarray:
    """Apply a move to other arrays, in place of its own operands."""
    indices = [typical[operand] for operand in value.inputs[len(arrays) :]]
    return np.asarray(value.on_host(*arrays, *indices)[value.output])


def condition_in(value: Value, typical: Arrays) -> Value | None:
    """Return the truth value behind a number that is 0 or 1, as from a comparison in a formula."""
    while value.dtype.kind != "b":
        random = [operand for operand in value.inputs if operand.is_random]
        fixed = [typical[operand] for operand in value.inputs if not operand.is_random]
        is_times_one = value.operation == "mul" and len(fixed) == 1 and np.all(fixed[0] == 1)
        if value.operation == "convert_element_type" or is_times_one:
            value = random[0]
        elif guarded := nan_guarded(value, typical):
            value = guarded
        else:
            return None
    return value


def nan_guarded(value: Value, typical: Arrays) -> Value | None:
    """Return x if the value is `where(test, x, nan)`, and otherwise None."""
    if value.operation != "select_n" or len(value.inputs) != 3:
        return None
    for guard, other in (value.inputs[1:], value.inputs[:0:-1]):
        if not guard.is_random and other.is_random and np.isnan(typical[guard]).all():
            return other
    return None


def slope_signs(value: Value, typical: Arrays) -> Callable[[int], np.ndarray | int]:
    """Return a function that gives the sign of the slope for the operand at a position.

    The sign is 1 where the value rises with the operand, -1 where it falls, and otherwise 0.
    """
    name = value.operation

    def sign(k: int) -> np.ndarray:
        return np.nan_to_num(np.sign(typical[value.inputs[k]]))

    def of(k: int) -> np.ndarray | int:
        if name in _RISING or (name == "select_n" and k > 0):
            return 1
        if name in _FALLING or (name == "sub" and k == 1):
            return -1
        if name == "mul" or (name == "div" and k == 0):
            return sign(1 - k)
        if name == "div":
            return -sign(0)
        if name == "integer_pow":
            power = value.params["y"]
            return np.sign(power) * (1 if power % 2 else sign(0))
        if name == "pow" and k == 1:
            return np.nan_to_num(np.sign(typical[value.inputs[0]] - 1))
        if name == "pow":
            return sign(1)
        if name in ("square", "abs"):
            return sign(0)
        return 1 if name == "sub" else 0

    return of


def half_line(value: Value, k: int, typical: Arrays) -> tuple[np.ndarray | int, float] | None:
    """Return the side of 0 on which a function is monotonic in an operand, and that side's end.

    The result is None unless the function is monotonic on one side only.
    """
    name, power = value.operation, value.params.get("y", 1)
    if name == "sqrt" or (name == "pow" and k == 0):
        return 1, 0.0
    if name in ("log", "rsqrt"):
        return 1, _BESIDE_A_POLE
    if name == "square" or (name == "integer_pow" and power > 0 and power % 2 == 0):
        return np.sign(typical[value.inputs[k]]), 0.0
    if (name == "div" and k == 1) or (name == "integer_pow" and power < 0):
        return np.sign(typical[value.inputs[k]]), _BESIDE_A_POLE
    return None


class Choices:
    """Holds an `Unfolding` for each value that contains a choice, or is a test that can unfold."""

    def __init__(self, graph: Graph, rescalings: Rescalings) -> None:
        self._typical, self.unfoldings = graph.typical, dict[Value, Unfolding]()
        self.ranked: set[Value] = set()  # values with a minimum or a maximum among their choices
        plain: set[Value] = set()  # functions of one input, all of whose switches were seen to flip
        for value in graph.values:
            if not value.is_random or value.is_library or not 0 < value.size <= _MOST_ELEMENTS:
                continue
            found = self._of_test(value) if value.dtype == bool else self._of_number(value)
            if not found or not found.is_within_limits:
                continue
            test = self.test_of(value)
            inner = [v for v in value.inputs if v in self.unfoldings and v.dtype != bool]
            is_seen = rescalings.is_seen_to_flip(test) if test else bool(inner)
            if is_seen and value.dtype != bool and plain.issuperset(inner):
                if rescalings.is_smooth_and_monotonic(value):
                    continue
                plain.add(value)
            self.unfoldings[value] = found
            if value.operation in RANKS or self.ranked.intersection(inner):
                self.ranked.add(value)

    def _or_whole(self, value: Value) -> Unfolding:
        return self.unfoldings.get(value) or Unfolding(np.ones(value.shape), 1, 0)

    def _added(self, value: Value, operands: Sequence[Value]) -> Unfolding:
        each = [self._or_whole(operand) for operand in operands]
        # A chain of minima is unfolded in one step, however long it is.
        depths = [
            part.depth + (0 if operand.operation == value.operation else 1)
            for part, operand in zip(each, operands, strict=True)
        ]
        conditions = sum(part.conditions for part in each) + np.zeros(value.shape)
        return Unfolding(conditions, sum(part.pieces for part in each), max(depths))

    def _reduced(self, value: Value) -> Unfolding:
        own = self._or_whole(value.inputs[0])
        return Unfolding(own.conditions.sum(axis=value.params["axes"]), own.pieces, own.depth + 1)

    def _moved(self, value: Value) -> Unfolding | None:
        operands = moved_operands(value)
        has_fixed_places = not any(index.is_random for index in value.inputs[len(operands) :])
        if not has_fixed_places or not any(operand in self.unfoldings for operand in operands):
            return None
        each = [self._or_whole(operand) for operand in operands]
        conditions = moved(value, [part.conditions for part in each], self._typical)
        depth = max(part.depth for part in each) + 1
        return Unfolding(np.nan_to_num(conditions), sum(part.pieces for part in each), depth)

    def _combined(self, value: Value) -> Unfolding:
        """Unfold a function of operands with choices, opening as many as the limits allow."""
        conditions, pieces, depth, opened = np.ones(value.shape), 1, 0, list[int]()
        first = 1 if value.operation == "select_n" else 0
        operands = list(enumerate(value.inputs))[first:]
        for k, operand in sorted(operands, key=lambda pair: self._or_whole(pair[1]).depth):
            own = self.unfoldings.get(operand)
            if own is None or operand.dtype == bool:
                continue
            fits = (conditions * own.conditions).max() <= MOST_CONDITIONS
            if not opened or (fits and pieces * own.pieces <= _MOST_COMBINED):
                conditions, pieces = conditions * own.conditions, pieces * own.pieces
                depth, opened = depth + own.depth, [*opened, k]
        return Unfolding(conditions, pieces, depth + 1, tuple(opened))

    def _summed(self, value: Value) -> Unfolding | None:
        own, terms = self.unfoldings.get(value.inputs[0]), value.inputs[0].size // value.size
        if own is None or terms > _MOST_TERMS or math.pow(own.pieces, terms) > 4 * _MOST_COMBINED:
            return None
        conditions = own.conditions.prod(axis=value.params["axes"])
        return Unfolding(conditions, own.pieces**terms, (own.depth + 1) * terms)

    def test_of(self, value: Value) -> Value | None:
        """Return the test on which a value switches, if that test can be unfolded."""
        is_where = value.operation == "select_n" and len(value.inputs) == 3
        is_indicator = value.operation == "convert_element_type" and value.inputs[0].dtype == bool
        if not (is_where or is_indicator) or not value.inputs[0].is_random:
            return None
        test = condition_in(value.inputs[0], self._typical)
        return test if test in self.unfoldings and not nan_guarded(value, self._typical) else None

    def _of_number(self, value: Value) -> Unfolding | None:
        name = value.operation
        if name in ("min", "max"):
            return self._added(value, value.inputs)
        if name == "abs":
            return self._added(value, [value.inputs[0]] * 2)
        if name in EXTREMES:
            return self._reduced(value)
        if name == "sort" and len(value.inputs) == 1:
            own, axis = self._or_whole(value.inputs[0]), value.params["dimension"]
            conditions = own.conditions.sum(axis=axis, keepdims=True) + np.zeros(value.shape)
            return Unfolding(conditions, own.pieces, own.depth + 1)
        if name in MOVES:
            return self._moved(value)
        if name == "reduce_sum":
            return self._summed(value)
        if test := self.test_of(value):
            found = self._added(value, [test, test, *value.inputs[1:]])
            return found if name == "select_n" else found._replace(pieces=found.pieces + 2)
        if name in POINTWISE or name == "rising":
            found = self._combined(value)
            return found if found.opened else None
        return None

    def _of_test(self, value: Value) -> Unfolding | None:
        name = value.operation
        if name in TESTS and value.inputs[0].dtype.kind == "f":
            return self._combined(value)
        if name == "ne" and not value.inputs[1].is_random:
            test = condition_in(value.inputs[0], self._typical)
            is_plain = test in self.unfoldings and not np.any(self._typical[value.inputs[1]])
            return self._added(value, [test]) if test and is_plain else None
        operands = moved_operands(value) if name in MOVES else value.inputs
        if not all(operand in self.unfoldings for operand in operands):
            return None
        if name in MOVES:
            return self._moved(value)
        if name in ("reduce_and", "reduce_or"):
            return self._reduced(value)
        return self._added(value, operands) if name in ("and", "or", "not") else None
