"""The maximum of a log-likelihood of a few numbers, and its profile-likelihood intervals."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrel_kernels.random.tails import Z95

Derivatives = Callable[[np.ndarray], Sequence[Any]]  # the value, the gradient and the Hessian
_DOUBLINGS = 6  # of the Wald half-width, before an end counts as unbounded


class Maximum(NamedTuple):
    """The `covariance` is huge along any direction in which the likelihood is flat."""

    at: np.ndarray
    covariance: np.ndarray
    value: float
    converged: bool


@np.errstate(over="ignore", invalid="ignore")
def maximise(derivatives: Derivatives, start: Any) -> Maximum:
    """Damped Newton steps. Unlike SciPy's, they back away from where the data are impossible."""
    at, damping, gain = np.array(start, float), 1e-3, np.inf
    (best, uphill, hessian), bends, axes = derivatives(at), np.zeros(len(at)), np.eye(len(at))
    for _ in range(400 if np.isfinite(best + hessian.sum()) else 0):
        bends, axes = np.linalg.eigh(-hessian)
        along = axes.T @ uphill
        gain = float(along**2 @ (1 / (np.abs(bends) + 1e-3)))
        if gain < 1e-12 or damping > 1e14:
            break
        move = axes @ (along / (np.abs(bends) + damping))
        trial = at + move / np.abs(move).max(initial=1)
        value, *others = derivatives(trial)
        if value >= best and np.isfinite(others[1]).all():
            at, best, (uphill, hessian), damping = trial, value, others, damping / 10
        elif gain < 1e-8:  # lost in rounding
            break
        else:
            damping = max(10 * damping, np.abs(bends).min(), 1e-6)
    covariance = (axes / np.maximum(bends, 1e-8)) @ axes.T
    return Maximum(at, covariance, float(np.nan_to_num(best, nan=-np.inf)), gain < 1e-2)


def profile(derivatives: Derivatives, best: Maximum, k: int) -> tuple[float, float]:
    """The 95% likelihood-ratio interval of the number `k`."""
    from scipy.optimize import brentq

    others, error = np.delete(np.eye(len(best.at)), k, axis=1), best.covariance[k, k] ** 0.5

    def excess(errors: float) -> float:
        def held(t: np.ndarray) -> tuple[Any, ...]:
            ridge = best.at + errors * best.covariance[k] / error
            value, gradient, hessian = derivatives(ridge + others @ t)
            with np.errstate(invalid="ignore"):
                return value, gradient @ others, others.T @ hessian @ others

        drop = best.value - maximise(held, np.zeros(others.shape[1])).value
        return float(np.sqrt(2 * np.clip(drop, 0, 100))) - Z95

    def end(side: int) -> float:
        inner = 0.0
        for outer in side * Z95 * 2.0 ** np.arange(_DOUBLINGS):
            if excess(outer) > 0:
                return float(best.at[k] + error * brentq(excess, inner, outer, xtol=1e-4))
            inner = outer
        return side * np.inf

    return end(-1), end(1)
