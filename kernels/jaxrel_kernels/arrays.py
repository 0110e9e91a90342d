"""Helpers for code that runs on both NumPy and JAX arrays.

An algorithm gets its array functions from `namespace`. With NumPy arrays it runs at once, with no
compilation. With JAX arrays it becomes part of a fused kernel.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jax.typing import DTypeLike

T = TypeVar("T")
AnyArray: TypeAlias = jax.Array | np.ndarray
Scalar: TypeAlias = jax.Array | np.floating | float


def namespace(*values: object) -> ModuleType:
    """Return `jax.numpy` if any of the values is a JAX array, and otherwise `numpy`."""
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def special(*values: object) -> ModuleType:
    """Return `jax.scipy.special` if any value is a JAX array, and otherwise `scipy.special`."""
    return jax.scipy.special if namespace(*values) is jnp else scipy.special


def looped(is_going: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    """Apply `step` to the state for as long as `is_going` is true, and return the final state."""
    if namespace(*jax.tree.leaves(state)) is jnp:
        return lax.while_loop(is_going, step, state)
    while is_going(state):
        state = step(state)
    return state


def repeated(count: int, step: Callable[[Any, T], T], state: T) -> T:
    """Apply `step(k, state)` for each k. Unlike `looped`, this has reverse mode derivatives."""
    if namespace(*jax.tree.leaves(state)) is jnp:
        return lax.fori_loop(0, count, step, state)
    for k in range(count):
        state = step(k, state)
    return state


def bitcast(array: AnyArray, dtype: DTypeLike) -> AnyArray:
    """Reinterpret the bits of an array as another type of the same width."""
    if isinstance(array, jax.Array):
        return lax.bitcast_convert_type(array, dtype)
    return array.view(np.dtype(dtype))


def with_row(array: AnyArray, index: AnyArray, row: AnyArray) -> AnyArray:
    """Return `array` with one row replaced.

    A NumPy array is changed in place, so use only the returned array.
    """
    if namespace(array, index, row) is jnp:
        return jnp.asarray(array).at[index].set(row)
    changed = np.asarray(array)
    changed[index] = row
    return changed


def sums_by_group(values: AnyArray, groups: AnyArray, count: int) -> AnyArray:
    """Return the sum of the values in each of `count` groups, which should be few.

    A scatter would be less work, but a GPU adds its terms in a different order in every run.
    """
    xp = namespace(values, groups)
    return xp.where(groups == xp.arange(count)[:, None], values, 0.0).sum(axis=1)


def least_in_group(values: AnyArray, groups: AnyArray) -> AnyArray:
    """Return, for each value, the smallest value in its group. Groups are numbered from 0."""
    if namespace(values, groups) is jnp:
        return jnp.full_like(values, jnp.inf).at[groups].min(values)[groups]
    least = np.full(groups.max() + 1, np.inf)
    np.minimum.at(least, groups, values)
    return least[groups]
