"""Checks on numbers from users. Values that JAX is tracing are not known, and cannot raise."""

import graphlib
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxrel.core.errors import InputError

Parameter: TypeAlias = ArrayLike | Sequence[float] | None  # of a distribution
_conditions: ContextVar[list[jax.Array] | None] = ContextVar("conditions", default=None)


def is_traced(*trees: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_integer(value: object) -> bool:
    """Whether `value` has an integer type, or is a list of integers. `2.0` does not count."""
    return not is_traced(value) and np.asarray(value).dtype.kind in "iu"


def numbers(name: str, value: object, *, infinite: bool = False) -> Any:
    """Convert `value` to float64. Reject text and NaN, and infinity unless it is allowed."""
    if is_traced(value):
        return jax.numpy.asarray(value) * 1.0
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" and type(value) is not int:
        raise InputError(f"{name} must be a number, not {value!r}.")
    array = array.astype(np.float64)
    if np.isnan(array).any() or (not infinite and np.isinf(array).any()):
        raise InputError(f"{name} must be {'a number' if infinite else 'finite'}, not {value}.")
    return array[()]


def require(condition: ArrayLike, message: str) -> None:
    if condition is True:
        return
    if not is_traced(condition):
        if not np.all(condition):
            raise InputError(message)
    elif (conditions := _conditions.get()) is not None:
        conditions.append(jax.numpy.all(condition))


@contextmanager
def requirements() -> Iterator[list[jax.Array]]:
    """Collect the traced conditions of every `require` in a block."""
    conditions: list[jax.Array] = []
    token = _conditions.set(conditions)
    try:
        yield conditions
    finally:
        _conditions.reset(token)


def whole(name: str, value: Any, low: int, high: int) -> int:
    """Convert `value` to an int from `low` to `high`. A float such as `1e8` is accepted."""
    number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
    if not (number and low <= value <= high and value == math.floor(value)):
        top = f"{high:,}" if high < 10**9 else f"{high:.3g}"
        raise InputError(f"{name} must be a whole number from {low} to {top}, not {value!r}.")
    return int(value)


def in_order(needs: Mapping[str, Iterable[str]]) -> list[str]:
    """Sort the names so that each comes after the names that it depends on."""
    try:
        return [name for name in graphlib.TopologicalSorter(needs).static_order() if name in needs]
    except graphlib.CycleError as error:
        circle = " needs ".join(reversed(error.args[1]))
        raise InputError(
            f"{circle}. These definitions depend on each other in a circle. Remove one dependency."
        ) from None


def fraction(name: str, value: object) -> float:
    """Convert `value` to a float that lies strictly between 0 and 1."""
    number = numbers(name, value)
    if np.ndim(number) or not 0 < number < 1:
        raise InputError(f"{name} must lie between 0 and 1 (2% is 0.02), not {value}.")
    return float(number)
