"""Maximum likelihood for a few parameters, with their covariance."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxrel_kernels.random.tails import Z95


@dataclass(frozen=True)
class Maximum:
    """`std` is huge along any direction in which the likelihood is flat."""

    at: np.ndarray
    covariance: np.ndarray
    log_likelihood: float
    converged: bool

    @property
    def std(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))

    @property
    def bounds(self) -> np.ndarray:
        """(parameters, 2): Wald's 95% intervals."""
        return self.at[:, None] + Z95 * np.outer(self.std, [-1, 1])


def _differences(function: Callable[..., Any], at: np.ndarray, step: float) -> np.ndarray:
    return np.array([function(at + h) - function(at - h) for h in step * np.eye(len(at))]) / (
        2 * step
    )


def maximise(
    log_likelihood: Callable[[np.ndarray], Any],
    start: Any,
    gradient: Callable[[np.ndarray], Any] | None = None,
) -> Maximum:
    """Newton's method with damping. The parameters should be free of bounds, and of order 1."""

    def slope(at: np.ndarray) -> np.ndarray:
        return gradient(at) if gradient else _differences(log_likelihood, at, 1e-5)

    at, damping = np.array(start, float), 1e-3
    with np.errstate(all="ignore"):
        best, gain = float(log_likelihood(at)), np.inf
        values, vectors = np.zeros(len(at)), np.eye(len(at))
        for _ in range(300):
            uphill, bend = slope(at), -_differences(slope, at, 1e-5 if gradient else 1e-4)
            if not np.isfinite(bend + uphill).all():
                break
            values, vectors = np.linalg.eigh((bend + bend.T) / 2)
            along = vectors.T @ uphill
            gain = float(along**2 @ (1 / (np.abs(values) + 1e-3)))
            while damping < 1e14:
                move = vectors @ (along / (np.abs(values) + damping))
                trial = at + move / max(np.abs(move).max(), 1)
                if (value := float(log_likelihood(trial))) >= best:
                    at, best, damping = trial, value, damping / 10
                    break
                damping = max(10 * damping, 1e-6)
            if gain < 1e-10 or damping >= 1e14:
                break
    covariance = (vectors / np.maximum(values, 1e-8)) @ vectors.T
    return Maximum(at, covariance, best, bool(gain < 1e-2 and np.isfinite(best)))
