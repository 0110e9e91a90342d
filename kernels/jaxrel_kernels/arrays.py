"""One implementation for two kinds of array.

An algorithm that asks `namespace` for its functions runs at once on NumPy arrays, with nothing to
compile, and becomes part of a fused kernel when it is given JAX's.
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
    """`jax.numpy` if any of the values is JAX's, and otherwise `numpy`."""
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def special(*values: object) -> ModuleType:
    """Likewise `jax.scipy.special` or `scipy.special`."""
    return jax.scipy.special if namespace(*values) is jnp else scipy.special


def looped(is_going: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    """The state after as many steps as it takes."""
    if namespace(*jax.tree.leaves(state)) is jnp:
        return lax.while_loop(is_going, step, state)
    while is_going(state):
        state = step(state)
    return state


def repeated(count: int, step: Callable[[Any, T], T], state: T) -> T:
    """The state after `step(k, state)` for each k. Unlike `looped`, it has reverse derivatives."""
    if namespace(*jax.tree.leaves(state)) is jnp:
        return lax.fori_loop(0, count, step, state)
    for k in range(count):
        state = step(k, state)
    return state


def bitcast(array: AnyArray, dtype: DTypeLike) -> AnyArray:
    """The same bits, read as another type of the same width."""
    if isinstance(array, jax.Array):
        return lax.bitcast_convert_type(array, dtype)
    return array.view(np.dtype(dtype))


def with_row(array: AnyArray, index: AnyArray, row: AnyArray) -> AnyArray:
    """`array` with one row replaced. NumPy's is changed in place, so use only what is returned."""
    if namespace(array, index, row) is jnp:
        return jnp.asarray(array).at[index].set(row)
    changed = np.asarray(array)
    changed[index] = row
    return changed


def least_in_group(values: AnyArray, groups: AnyArray) -> AnyArray:
    """For each value, the least in its group. Groups are numbered from 0."""
    if namespace(values, groups) is jnp:
        return jnp.full_like(values, jnp.inf).at[groups].min(values)[groups]
    least = np.full(groups.max() + 1, np.inf)
    np.minimum.at(least, groups, values)
    return least[groups]
