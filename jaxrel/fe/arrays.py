"""Check the arrays from which a user makes a stress field."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxrel.core.checks import is_traced
from jaxrel.core.errors import InputError
from jaxrel.fe import components as names

ONE_COLUMN = "The single stress value is taken as the principal stress of a uniaxial state."


def finite(name: str, given: Any, shape: tuple[int, ...] = (), whole: bool = False) -> np.ndarray:
    """Return a copy of `given`, checked to be finite. In `shape`, -1 means any length."""
    try:
        array = np.asarray(given)
    except (ValueError, TypeError):
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" or not array.size:
        raise InputError(f"{name} must be an array of real numbers, with rows of equal length.")
    if shape and (
        array.ndim != len(shape)
        or any(n not in (-1, m) for n, m in zip(shape, array.shape, strict=True))
    ):
        wanted = str(shape).replace("-1", "n")
        raise InputError(f"{name} must have the shape {wanted}, not {array.shape}.")
    array = array.astype(np.float64, copy=False) if array.dtype.kind == "f" else array
    bad = ~(np.abs(array) < 1e18 if whole else np.abs(array) < 1e30) | np.ma.getmask(given)
    if bad.any():
        row = np.argwhere(np.atleast_1d(bad))[0, 0]
        raise InputError(f"{name} must be finite, but row {row} (counted from 0) is not.")
    if whole and (array % 1).any():
        raise InputError(f"{name} must be whole numbers.")
    return array.astype(np.int64 if whole else np.float64)


def measure(name: str, given: ArrayLike, ids: np.ndarray) -> np.ndarray:
    array = finite(name, given)
    array = np.full(len(ids), array) if array.ndim == 0 else finite(name, array, ids.shape)
    if (array < 0).any():
        raise InputError(f"{name} must not be negative, as it is at id {ids[array < 0][0]}.")
    return array


def sets_of(sets: Mapping[str, ArrayLike] | None, ids: np.ndarray) -> dict[str, np.ndarray]:
    checked = {}
    for name, given in (sets or {}).items():
        checked[name] = np.unique(finite(f"the ids of set '{name}'", given, (-1,), whole=True))
        unknown = checked[name][~np.isin(checked[name], ids)]
        if len(unknown):
            raise InputError(
                f"set '{name}' holds the id {unknown[0]}, but no element or point has that id."
            )
    return checked


def stress_rows(
    stress: ArrayLike, components: str | Sequence[str] | None
) -> tuple[np.ndarray, tuple[str, ...]]:
    array = finite("stress", stress)
    if array.ndim < 2 or array.shape[1:] == (1,):
        return names.standard(array.reshape(-1, 1), ["xx"]), (ONE_COLUMN,)
    if array.ndim > 2 and array.shape[-2:] == (3, 3):
        array = array.reshape(-1, 9)
    order = _order(array.shape[-1], components)
    if array.shape[-1] != len(order):
        raise InputError(
            f"stress must have the shape (n,), (n, {len(order)}) or (n, 3, 3), not {array.shape}."
        )
    array = array.reshape(-1, len(order))
    if not names.is_symmetric(array, order):
        raise InputError("stress is not symmetric. Give the Cauchy stress.")
    return names.standard(array, order), (f"Components are taken as {' '.join(order)}.",)


def traced_rows(stress: Any, components: str | Sequence[str] | None) -> Any:
    """As `stress_rows`, for a traced stress whose shape is known to be right."""
    if not is_traced(stress):
        return None
    array = jnp.asarray(stress)
    if array.ndim < 2 or array.shape[1:] == (1,):
        return array.reshape(-1, 1) * np.eye(6)[0]
    width = 9 if array.ndim > 2 and array.shape[-2:] == (3, 3) else array.shape[-1]
    order = _order(width, components)
    return array.reshape(-1, width) @ names.standard(np.eye(width), order)


def _order(width: int, components: str | Sequence[str] | None) -> Sequence[str]:
    usual = names.FULL_ORDER if width == 9 else names.ORDER
    return usual if components is None else names.parse_order(components)
