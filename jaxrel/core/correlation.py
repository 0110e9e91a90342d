"""The ways in which a user may give correlations: by pairs of names, as a matrix, or as a table."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from jax.typing import ArrayLike

from jaxrel.core.checks import is_traced, numbers, require
from jaxrel.core.errors import InputError
from jaxrel_kernels.arrays import AnyArray

Correlation: TypeAlias = dict[tuple[str, str], ArrayLike] | AnyArray
_ROUNDING = 1e-9  # tolerance on the symmetry and the unit diagonal of a computed matrix
_FORMS = (
    "give each correlation for a pair of names: {('R', 'F'): 0.3} in Python, or R.F = 0.3 in a "
    "study file. You can also give a square matrix or a DataFrame."
)


def read(given: Any) -> Correlation:
    """Return Pearson coefficients by pair of names, or a matrix if no names were given."""
    if given is None or (isinstance(given, list | tuple) and not given):
        return {}
    if isinstance(given, Mapping):
        return _pairs(given)
    if hasattr(given, "columns") and hasattr(given, "to_numpy"):
        return _from_table(given.to_numpy(), list(given.columns), getattr(given, "index", ()))
    if isinstance(given, list | tuple) or hasattr(given, "shape"):
        return _matrix(given)
    raise InputError(_FORMS)


def _pairs(given: Mapping[Any, Any]) -> dict[tuple[str, str], ArrayLike]:
    pairs = {}
    for key, value in given.items():
        if isinstance(value, Mapping):
            pairs.update({(key, other): rho for other, rho in value.items()})
        elif isinstance(key, tuple) and len(key) == 2:
            pairs[key] = value
        else:
            raise InputError(_FORMS)
    return pairs


def _matrix(given: object) -> AnyArray:
    matrix = numbers("the correlation matrix", given)
    require(np.ndim(matrix) == 2 and matrix.shape[0] == matrix.shape[1], _FORMS)
    if is_traced(matrix):
        return matrix
    for k in np.flatnonzero(np.abs(np.diag(matrix) - 1) > _ROUNDING):
        raise InputError(
            f"the correlation matrix has {matrix[k, k]:g} on its diagonal, in row {k + 1}. The "
            "diagonal must be 1. If the matrix holds covariances, divide each by the two standard "
            "deviations."
        )
    for i, j in np.argwhere(np.abs(matrix - matrix.T) > _ROUNDING):
        raise InputError(
            f"the correlation matrix has {matrix[i, j]:g} in row {i + 1}, column {j + 1}, but "
            f"{matrix[j, i]:g} in row {j + 1}, column {i + 1}. Make it symmetric."
        )
    return matrix


def _from_table(values: np.ndarray, columns: list[Any], index: Sequence[Any]) -> Correlation:
    """Read a DataFrame. Named columns and named rows may be in any order."""
    if not any(isinstance(label, str) for label in columns):
        return _matrix(values)
    rows = list(index)
    if any(isinstance(label, str) for label in rows):
        require(
            len(rows) == len(columns) and set(rows) == set(columns),
            "the correlation table must have the same names on its rows as on its columns.",
        )
        values = values[[rows.index(name) for name in columns]]
    require(
        len(set(columns)) == len(columns),
        "the correlation table names an input twice. Remove the duplicate.",
    )
    matrix = _matrix(values)
    return {(columns[i], columns[j]): matrix[i, j] for i, j in np.argwhere(np.triu(matrix, 1))}
