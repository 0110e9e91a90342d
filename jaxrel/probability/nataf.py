"""The Nataf model: finds the normal correlations that give the requested physical correlations."""

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.checks import is_traced
from jaxrel.core.errors import InputError
from jaxrel.probability.distribution import GRID, GRID_WEIGHTS, Distribution, coordinate_names
from jaxrel.probability.pearson import Pearson
from jaxrel.runtime.precision import concrete
from jaxrel.runtime.runner import Runner
from jaxrel_kernels import roots
from jaxrel_kernels.arrays import AnyArray, namespace

_TERMS = 64

_PAIRS_AT_A_TIME = 4096
_LEAST_EIGENVALUE = 1e-12


class _Pairs(NamedTuple):
    """For each pair of variables, the Pearson correlation as a function of the normal correlation.

    Attributes:
        series: The coefficients of the function's power series, starting at the first power
            (Mehler's formula).
        least: The Pearson correlation when the normal correlation is -1.
        greatest: The Pearson correlation when the normal correlation is 1.
        wanted: The Pearson correlation that the user gave.
    """

    series: AnyArray
    least: AnyArray
    greatest: AnyArray
    wanted: AnyArray


@functools.cache
def _hermite() -> np.ndarray:
    """Orthonormal Hermite polynomials of degree 1 to _TERMS on the grid, times its weights."""
    rows = [np.ones_like(GRID), GRID]
    for k in range(1, _TERMS):
        rows.append((GRID * rows[k] - math.sqrt(k) * rows[k - 1]) / math.sqrt(k + 1))
    return np.array(rows[1:]) * GRID_WEIGHTS


def _standardised(distribution: Distribution) -> Array:
    """The values on the grid, scaled to mean 0 and variance 1. The shape is (variables, grid)."""
    count = distribution.count or 1
    x = distribution.for_sampling().at_normal(jnp.broadcast_to(GRID[:, None], (len(GRID), count)))
    x = x - GRID_WEIGHTS @ x
    return (x / jnp.sqrt(GRID_WEIGHTS @ x**2)).T


def _pairs(distributions: Mapping[str, Distribution], pearson: Pearson, runner: Runner) -> _Pairs:
    rows = [runner.call(_standardised, distributions[name]) for name in pearson.inputs]
    shapes = namespace(*rows, pearson.first).concatenate(rows)
    coefficients, weighted = shapes @ _hermite().T, shapes * GRID_WEIGHTS
    return _Pairs(
        coefficients[pearson.first] * coefficients[pearson.second],
        (weighted @ shapes[:, ::-1].T)[pearson.first, pearson.second],
        (weighted @ shapes.T)[pearson.first, pearson.second],
        pearson.values,
    )


def _normal_correlations(_: None, pairs: _Pairs) -> Array:
    # The truncation error of the series is known at -1 and 1. Two extra terms correct it there.
    up = pairs.greatest - pairs.series.sum(axis=1)
    down = pairs.least - pairs.series @ (-1.0) ** np.arange(1, _TERMS + 1)
    series = jnp.vstack([-pairs.wanted, pairs.series.T, (up - down) / 2, (up + down) / 2])

    def excess(rho: Array) -> Array:
        return jnp.polyval(series[::-1], rho, unroll=1)

    return roots.bisected(excess, jnp.zeros(len(up)), 1.0)


def _require_possible(pairs: _Pairs, pearson: Pearson, names: list[str]) -> None:
    for k in np.flatnonzero(~((pairs.least < pairs.wanted) & (pairs.wanted < pairs.greatest))):
        raise InputError(
            f"the correlation of {names[pearson.first[k]]} and {names[pearson.second[k]]} cannot "
            f"be {pairs.wanted[k]:g}: their distributions allow only {pairs.least[k]:.4g} to "
            f"{pairs.greatest[k]:.4g}."
        )


def _require_definite(matrix: np.ndarray, names: list[str]) -> None:
    def is_definite(kept: list[int]) -> bool:
        try:
            np.linalg.cholesky(matrix[np.ix_(kept, kept)] - _LEAST_EIGENVALUE * np.eye(len(kept)))
        except np.linalg.LinAlgError:
            return False
        return True

    culprits = list(range(len(names)))
    if is_definite(culprits):
        return
    for k in range(len(names)):
        others = [i for i in culprits if i != k]
        if not is_definite(others):
            culprits = others
    raise InputError(
        f"the correlations among {', '.join(names[i] for i in culprits)} contradict one another: "
        "their matrix is not positive definite. Make the correlations weaker, or give values for "
        "the pairs that were left at 0."
    )


def factor(distributions: Mapping[str, Distribution], pearson: Pearson) -> AnyArray:
    """The Cholesky factor of the normal correlation of the variables of `pearson.inputs`."""
    involved = {name: distributions[name] for name in pearson.inputs}
    names, runner = coordinate_names(involved), Runner().host
    if is_traced(involved, pearson):
        rho = runner.call(_normal_correlations, None, _pairs(involved, pearson, runner))
        upper = jnp.zeros((len(names), len(names))).at[pearson.first, pearson.second].set(rho)
        return jnp.linalg.cholesky(jnp.eye(len(names)) + upper + upper.T)
    with concrete():
        pairs = _pairs(involved, pearson, runner)
        _require_possible(pairs, pearson, names)
        size = min(len(pearson.values), _PAIRS_AT_A_TIME)
        rho = runner.rows(_normal_correlations, None, pairs, size=size)
    matrix = np.eye(len(names))
    matrix[pearson.first, pearson.second] = matrix[pearson.second, pearson.first] = rho
    _require_definite(matrix, names)
    return np.linalg.cholesky(matrix)
