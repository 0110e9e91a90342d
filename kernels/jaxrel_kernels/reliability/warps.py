"""Removes a function that keeps the sign of a margin, such as `tanh(g)` or `g**3`.

Such a function, called a warp here, changes no probability. However, it can leave a search with no
slope to follow.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxrel_kernels.compiling import jaxprs
from jaxrel_kernels.compiling.dataflow import Arrays, Dependence, Value
from jaxrel_kernels.compiling.numpy_rules import ELEMENTWISE

POINTWISE = {*ELEMENTWISE, "integer_pow", "convert_element_type", "round"}
COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne"}
_LINEAR = {"add", "sub", "neg", "convert_element_type", "copy"}
_MOST_STEPS, _MOST_ELEMENTS = 40, 5000
_SIZES = np.geomspace(1e-30, 1e30, 601)
_GRID = np.r_[-_SIZES[::-1], 0.0, _SIZES]
_LOST_IN_ROUNDING = 1e-14  # a smaller g can be lost to rounding, as in `exp(g) - 1`
# A relative fall of `_WOBBLE` is ignored; for g under `_ROUGH`, rounding alone can exceed it.
_WOBBLE, _ROUGH = 1e-9, 1e-6


class Unwarped(NamedTuple):
    """A value that has the same sign as `inner` times `sign`."""

    inner: Value
    sign: int
    is_linear: bool


def _is_pointwise(value: Value) -> bool:
    if value.operation != "custom_jvp_call":  # such a call may be pointwise, like `softplus`
        return value.operation in POINTWISE
    body = value.params["call_jaxpr"]
    names = {eqn.primitive.name for eqn in jaxprs.equations(body)}
    return names <= POINTWISE | jaxprs.CALLS and len(jaxprs.opened(body)[0].outvars) == 1


def _sole_sources(value: Value, typical: Arrays) -> Iterator[tuple[Value, list[Value]]]:
    """Yield each earlier value that alone determines this one, with the steps between the two."""
    front, steps = {value}, list[Value]()
    while len(steps) < _MOST_STEPS:
        last = max(front, key=lambda v: v.number)
        fixed = [operand for operand in last.inputs if not operand.is_random]
        if not _is_pointwise(last) or last.shape != value.shape:
            return
        # A parameter that is 0 now, such as c in `g - c`, still has a derivative.
        if any(operand.kind is not Dependence.CONSTANT for operand in fixed):
            return
        # A comparison with a nonzero number could select a band too thin for the grid to detect.
        is_test = last.operation in COMPARISONS and not last.is_library
        if is_test and any(np.any(typical[operand]) for operand in fixed):
            return
        steps.insert(0, last)
        front = (front - {last}) | {operand for operand in last.inputs if operand.is_random}
        if len(front) == 1:
            (source,) = front
            if source.shape == value.shape and source.dtype.kind == "f":
                yield source, steps


def _applied(source: Value, steps: list[Value], typical: Arrays, grid: np.ndarray) -> np.ndarray:
    arrays = {source: grid.reshape(-1, *[1] * len(source.shape)) + np.zeros(source.shape)}
    with np.errstate(all="ignore"):
        for step in steps:
            operands = [arrays[v] if v.is_random else typical[v] for v in step.inputs]
            (arrays[step],) = step.on_host(*operands)
    return np.reshape(arrays[steps[-1]], (len(grid), -1))


def _keeps_the_sign(results: np.ndarray) -> bool:
    """Whether a function's results on the grid are increasing, and cross zero at zero."""
    below = results[(_GRID < -_LOST_IN_ROUNDING) | (_GRID == 0)]
    above = results[_GRID > _LOST_IN_ROUNDING]
    with np.errstate(invalid="ignore"):
        falls = np.diff(results, axis=0) < -_WOBBLE * np.abs(results[1:])
    is_wrong = (below > 0).any() or (above <= 0).any() or falls[np.abs(_GRID[1:]) > _ROUGH].any()
    return not is_wrong and bool((above[0] > 0).all())


def _is_linear(step: Value) -> bool:
    if step.operation == "mul":
        return not all(operand.is_random for operand in step.inputs)
    if step.operation == "div":
        return not step.inputs[1].is_random
    return step.operation in _LINEAR


def unwarped(value: Value, typical: Arrays) -> Unwarped | None:
    """Return the nearest earlier value with the same or the opposite sign as this one, if any."""
    if value.size > _MOST_ELEMENTS or value.dtype.kind != "f":
        return None
    for source, steps in _sole_sources(value, typical):
        before, at_zero, after = _applied(source, steps, typical, np.array([-1e-300, 0, 1e-300]))
        if at_zero.any() and not (np.sign(before) * np.sign(after) < 0).all():
            continue
        for sign in (1, -1):
            if _keeps_the_sign(_applied(source, steps, typical, sign * _GRID)):
                return Unwarped(source, sign, all(map(_is_linear, steps)))
    return None
