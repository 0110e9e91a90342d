"""One implementation for two kinds of array.

An algorithm that asks `namespace` for its functions runs at once on NumPy arrays, with nothing to
compile, and becomes part of a fused kernel when it is given JAX's.
"""

from types import ModuleType
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

AnyArray: TypeAlias = jax.Array | np.ndarray
Scalar: TypeAlias = jax.Array | np.floating | float


def namespace(*values: object) -> ModuleType:
    """`jax.numpy` if any of the values is JAX's, and otherwise `numpy`."""
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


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
    least = np.full_like(values, np.inf)
    np.minimum.at(least, groups, values)
    return least[groups]
