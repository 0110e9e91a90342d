"""Optimisers on the unit box."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jax.typing import ArrayLike

SLACK = 1e-3  # by which a scaled constraint may be broken
_TOLERANCE, _ITERATIONS, _LIMITED_ITERATIONS = 1e-10, 200, 40
# Limits on a move, as shares of the box: the first, and that at which nothing is left to gain.
_ROUNDS, _FIRST_REACH, _LAST_REACH, _SHRINKING = 25, 0.25, 1e-5, 3
_SAFE_ENOUGH = 0.1  # of the worst constraint, in a search for any feasible design
_ACTIVE, _AT_BOUND = 0.01, 1e-4  # of a scaled constraint, and of the box
_UNEXPLAINED, _LEAST_SLOPE = 0.03, 1e-3  # of the objective's slope, at an optimum
_ITERATIONS_FOR_A_NORMAL = 50


class Scaled(NamedTuple):
    """A design as an optimiser sees it. Each of `constraints` must be 0 or more."""

    objective: float
    objective_slope: np.ndarray
    constraints: np.ndarray
    constraint_slopes: np.ndarray

    @property
    def violation(self) -> float:
        return float(max(-self.constraints.min(), 0))

    @property
    def is_feasible(self) -> bool:
        return self.violation <= SLACK

    @property
    def rank(self) -> tuple[float, float]:
        """Feasible designs come first, and among those the cheapest."""
        return max(self.violation, SLACK), self.objective


Designs: TypeAlias = Callable[[np.ndarray], Scaled]


def _sqp(
    at: Designs, start: np.ndarray, low: ArrayLike, high: ArrayLike, iterations: int = _ITERATIONS
) -> np.ndarray:
    from scipy.optimize import Bounds, minimize

    found = minimize(
        lambda z: at(z).objective,
        start,
        jac=lambda z: at(z).objective_slope,
        method="SLSQP",
        bounds=Bounds(low, high),
        constraints={
            "type": "ineq",
            "fun": lambda z: at(z).constraints,
            "jac": lambda z: at(z).constraint_slopes,
        },
        options={"ftol": _TOLERANCE, "maxiter": iterations},
    )
    return np.clip(found.x, low, high)


def cautious(at: Designs, start: np.ndarray) -> np.ndarray:
    """SQP; then, for as long as that has not settled, SQP within limits on each move."""
    z, reach = min(_sqp(at, start, 0.0, 1.0), start, key=lambda z: at(z).rank), _FIRST_REACH
    for _ in range(_ROUNDS):
        if reach < _LAST_REACH or (at(z).is_feasible and is_stationary(at(z), z)):
            break
        low, high = np.maximum(z - reach, 0), np.minimum(z + reach, 1)
        trial = _sqp(at, z, low, high, _LIMITED_ITERATIONS)
        if at(trial).rank < at(z).rank:
            z = trial
        else:
            reach /= _SHRINKING
    return z


def safest(at: Designs, starts: list[np.ndarray]) -> np.ndarray:
    """The design whose worst constraint is best, or the first found that meets them all."""
    size = len(starts[0])

    def lifted(y: np.ndarray) -> Scaled:
        """A further variable, `floor`, lies under every constraint and is to be raised."""
        z, (floor,) = np.split(y, [size])
        design = at(z)
        slopes = np.c_[design.constraint_slopes, -np.ones(len(design.constraints))]
        return Scaled(-floor, np.append(np.zeros(size), -1), design.constraints - floor, slopes)

    low, high = np.append(np.zeros(size), -np.inf), np.append(np.ones(size), _SAFE_ENOUGH)
    found = []
    for start in starts:
        found.append(_sqp(lifted, np.append(start, -at(start).violation), low, high)[:size])
        if at(found[-1]).is_feasible:
            break
    return min(found, key=lambda z: at(z).violation)


def is_stationary(design: Scaled, z: np.ndarray) -> bool:
    """Whether the active constraints and bounds account for the objective's slope."""
    from scipy.optimize import nnls

    eye, active = np.eye(len(z)), design.constraint_slopes[design.constraints < _ACTIVE]
    normals = np.vstack([active, eye[z < _AT_BOUND], -eye[z > 1 - _AT_BOUND], np.zeros(len(z))])
    iterations = _ITERATIONS_FOR_A_NORMAL * len(normals)
    _, unexplained = nnls(normals.T, design.objective_slope, maxiter=iterations)
    slope = max(float(np.linalg.norm(design.objective_slope)), _LEAST_SLOPE)
    return bool(unexplained < _UNEXPLAINED * slope)
