"""Arrays of a stress field that JAX is tracing, and the plain arrays that stand in for them.

Refinement, hot regions and the mesh check choose points by their values, so they run on plain
arrays. The chosen points are then evaluated on the traced ones.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.core.checks import is_traced


class Traced(NamedTuple):
    """The traced arrays of a field. Each is None where the plain array holds.

    Attributes:
        is_current: The plain arrays have the traced values, as they do under `grad` alone.
        has_reference: They are at least those of a similar part. Otherwise they mean nothing.
    """

    values: Any = None
    points: Any = None
    volumes: Any = None
    areas: Any = None
    is_current: bool = True
    has_reference: bool = True


def value_of(array: Any) -> Any:
    """The value without its derivatives. It is still traced under `jit` and `vmap`."""
    value = jax.lax.stop_gradient(jnp.asarray(array)) if is_traced(array) else array
    return np.asarray(value) if isinstance(value, jax.Array) and not is_traced(value) else value


def stand_in(array: Any) -> Any:
    value = value_of(array)
    return np.ones(value.shape) if is_traced(value) else value


def traced_of(**arrays: Any) -> Traced | None:
    if not is_traced(arrays):
        return None
    is_known = not is_traced([*map(value_of, arrays.values())])
    traced = {name: jnp.asarray(array) for name, array in arrays.items() if is_traced(array)}
    return Traced(**traced, is_current=is_known, has_reference=is_known)
