"""Nataf's model: the correlation of normals that gives the physical variables theirs."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.core.checks import is_traced, numbers, require
from jaxrel.core.errors import InputError, suggestion
from jaxrel.probability.distribution import GRID, GRID_WEIGHTS, Distribution

_TERMS = 64


@functools.cache
def _hermite() -> np.ndarray:
    """Orthonormal Hermite polynomials of degree 1 to _TERMS on the grid, times its weights."""
    rows = [np.ones_like(GRID), GRID]
    for k in range(1, _TERMS):
        rows.append((GRID * rows[k] - math.sqrt(k) * rows[k - 1]) / math.sqrt(k + 1))
    return np.array(rows[1:]) * GRID_WEIGHTS


@jax.jit
def _standardised(law: Distribution) -> Array:
    x = law._for_sampling()._from_normal(jnp.asarray(GRID))
    x = x - GRID_WEIGHTS @ x
    return x / jnp.sqrt(GRID_WEIGHTS @ x**2)


@jax.jit
def _solve(a: Array, b: Array, pearson: Array) -> tuple[Array, Array, Array]:
    """The normal correlation, and the least and the greatest Pearson correlation there can be."""
    # Mehler's formula makes the Pearson correlation a power series in the normal one. What the
    # series leaves out at -1 and 1 is known directly, and goes into two more terms.
    series = (_hermite() @ a) * (_hermite() @ b)
    least, greatest = GRID_WEIGHTS @ (a * b[::-1]), GRID_WEIGHTS @ (a * b)
    up, down = greatest - series.sum(), least - series @ (-1.0) ** np.arange(1, _TERMS + 1)
    series = jnp.concatenate([jnp.zeros(1), series, jnp.stack([up - down, up + down]) / 2])

    def excess(rho: Array) -> Array:
        return jnp.polyval(series[::-1], rho, unroll=1) - pearson

    def halve(k: Array, rho: Array) -> Array:
        return lax.stop_gradient(rho - jnp.sign(excess(rho)) * 0.5 ** (k + 1))

    rho = lax.fori_loop(0, 44, halve, 0.0)
    return rho - excess(rho) / jax.grad(excess)(rho), least, greatest


def _checked_pairs(
    laws: Mapping[str, Distribution], fixed: Mapping[str, Any], pairs: Mapping[Any, Any]
) -> dict[tuple[str, str], Any]:
    order, checked = list(laws), dict[tuple[str, str], Any]()
    for pair, value in pairs.items():
        place = f"the correlation of {pair[0]} and {pair[1]}"
        for name in pair:
            if name in fixed:
                raise InputError(f"{place}: {name} is a fixed number. Remove the correlation.")
            if name not in laws:
                raise InputError(f"{place}: there is no input {name}. {suggestion(name, laws)}")
            require(laws[name].count is None, f"{place}: {name} is a vector. Name each element.")
        require(pair[0] != pair[1], f"{place}: name two different inputs.")
        rho = numbers(place, value)
        require(np.ndim(rho) == 0, f"{place} must be one number.")
        require(abs(rho) < 1, f"{place} is {rho}, but must lie strictly between -1 and 1.")
        first, second = sorted(pair, key=order.index)
        if (first, second) in checked:
            require(
                checked[first, second] == rho, f"{place} is given twice, differently. Keep one."
            )
        checked[first, second] = rho
    return checked


def _require_definite(matrix: np.ndarray, names: list[str]) -> None:
    def definite(kept: list[int]) -> bool:
        return bool(np.linalg.eigvalsh(matrix[np.ix_(kept, kept)])[0] > 1e-12)

    culprits = list(range(len(names)))
    if definite(culprits):
        return
    for k in range(len(names)):
        others = [i for i in culprits if i != k]
        culprits = culprits if definite(others) else others
    raise InputError(
        f"the correlations among {', '.join(names[i] for i in culprits)} contradict one another: "
        "their matrix is not positive definite. Weaken them, or give the pairs left at 0."
    )


def factor(
    laws: Mapping[str, Distribution], fixed: Mapping[str, Any], pairs: Mapping[Any, Any]
) -> tuple[tuple[str, ...], Any]:
    """The correlated inputs, and the Cholesky factor of their normal correlation."""
    checked = _checked_pairs(laws, fixed, pairs)
    names = [name for name in laws if any(name in pair for pair in checked)]
    shapes = {name: _standardised(laws[name]) for name in names}
    entries: list[list[Any]] = np.eye(len(names)).tolist()
    for (first, second), pearson in checked.items():
        rho, least, greatest = _solve(shapes[first], shapes[second], pearson)
        if not is_traced(rho) and not float(least) < pearson < float(greatest):
            raise InputError(
                f"the correlation of {first} and {second} cannot be {pearson:g}: their "
                f"distributions allow only {float(least):.4g} to {float(greatest):.4g}."
            )
        i, j = names.index(first), names.index(second)
        entries[i][j] = entries[j][i] = rho
    if is_traced(entries):
        return tuple(names), jnp.linalg.cholesky(jnp.array(entries))
    matrix = np.array(entries, dtype=float)
    _require_definite(matrix, names)
    return tuple(names), np.linalg.cholesky(matrix)
