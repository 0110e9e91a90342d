"""Optimisers on the unit box."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jax.typing import ArrayLike

NEARLY = 1e4  # tolerances: a design that is so near to feasible may be `restored`
_RESCALINGS = 4
_TOLERANCE, _ITERATIONS, _LIMITED_ITERATIONS = 1e-10, 200, 40
# Limits on a move, as shares of the box: the first, and that at which nothing is left to gain.
_ROUNDS, _FIRST_REACH, _LAST_REACH, _SHRINKING = 25, 0.25, 1e-5, 3
_SAFE_ENOUGH = 0.1  # of the worst constraint, in a search for any feasible design
_ACTIVE, _AT_BOUND = 0.01, 1e-4  # of a scaled constraint, and of the box
_UNEXPLAINED, _LEAST_SLOPE = 0.03, 1e-3  # of the objective's slope, at an optimum
_ITERATIONS_FOR_A_NORMAL = 50


class Scaled(NamedTuple):
    """A design as an optimiser sees it. Each of `constraints` must be 0 or more, or else just 0.

    Attributes:
        scales: What a notable change of each constraint is, at this design.
        tolerances: By how much each may be broken, at this design.
    """

    objective: float
    objective_slope: np.ndarray
    constraints: np.ndarray
    constraint_slopes: np.ndarray
    is_equality: np.ndarray
    scales: np.ndarray
    tolerances: np.ndarray

    @property
    def violations(self) -> np.ndarray:
        """In tolerances."""
        broken = np.where(self.is_equality, np.abs(self.constraints), -self.constraints)
        return np.maximum(broken, 0) / self.tolerances

    @property
    def violation(self) -> float:
        return float(self.violations.max())

    @property
    def is_feasible(self) -> bool:
        return self.violation <= 1

    @property
    def rank(self) -> tuple[float, float]:
        """Feasible designs come first, and among those the cheapest."""
        return max(self.violation, 1), self.objective


Designs: TypeAlias = Callable[[np.ndarray], Scaled]


def _sqp(
    at: Designs, start: np.ndarray, low: ArrayLike, high: ArrayLike, iterations: int = _ITERATIONS
) -> np.ndarray:
    from scipy.optimize import Bounds, minimize

    # Scales are taken afresh at each start, since those of another design may be far off.
    first = at(start)

    def rows(kind: str, chosen: np.ndarray) -> dict[str, object]:
        return {
            "type": kind,
            "fun": lambda z: (at(z).constraints / first.scales)[chosen],
            "jac": lambda z: (at(z).constraint_slopes / first.scales[:, None])[chosen],
        }

    kinds = {"ineq": ~first.is_equality, "eq": first.is_equality}
    found = minimize(
        lambda z: at(z).objective,
        start,
        jac=lambda z: at(z).objective_slope,
        method="SLSQP",
        bounds=Bounds(low, high),
        constraints=[rows(kind, chosen) for kind, chosen in kinds.items() if chosen.any()],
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


def restored(at: Designs, z: np.ndarray) -> np.ndarray:
    """The nearest design that meets every constraint, if one is found."""
    for _ in range(_RESCALINGS):
        if at(z).is_feasible:
            break

        def moved(y: np.ndarray, z: np.ndarray = z) -> Scaled:
            return at(y)._replace(objective=float((y - z) @ (y - z) / 2), objective_slope=y - z)

        z = min(_sqp(moved, z, 0.0, 1.0, _LIMITED_ITERATIONS), z, key=lambda y: at(y).violation)
    return z


def _safest_from(at: Designs, start: np.ndarray) -> np.ndarray:
    size, scales, twice = len(start), at(start).scales, at(start).is_equality

    def lifted(y: np.ndarray) -> Scaled:
        """A further variable, `floor`, lies under every constraint and is to be raised."""
        z, (floor,) = np.split(y, [size])
        values, slopes = at(z).constraints / scales, at(z).constraint_slopes / scales[:, None]
        values, slopes = np.r_[values, -values[twice]], np.r_[slopes, -slopes[twice]]
        ones, down = np.ones(len(values)), np.append(np.zeros(size), -1)
        return Scaled(-floor, down, values - floor, np.c_[slopes, -ones], ones == 0, ones, ones)

    low, high = np.append(np.zeros(size), -np.inf), np.append(np.ones(size), _SAFE_ENOUGH)
    floor = min(lifted(np.append(start, 0)).constraints.min(), 0)
    return _sqp(lifted, np.append(start, floor), low, high)[:size]


def safest(at: Designs, starts: list[np.ndarray]) -> np.ndarray:
    """The design whose worst constraint is best, or the first found that meets them all."""
    found = []
    for z in starts:
        for _ in range(_RESCALINGS):
            before, z = z, _safest_from(at, z)
            if at(z).is_feasible or np.abs(z - before).max() < _LAST_REACH:
                break
        found.append(restored(at, z) if at(z).violation < NEARLY else z)
        if at(found[-1]).is_feasible:
            break
    return min(found, key=lambda z: at(z).violation)


def is_stationary(design: Scaled, z: np.ndarray) -> bool:
    """Whether the active constraints and bounds account for the objective's slope."""
    from scipy.optimize import nnls

    eye, slopes = np.eye(len(z)), design.constraint_slopes / design.scales[:, None]
    is_active = design.constraints < _ACTIVE * design.scales
    active = np.vstack([slopes[is_active], -slopes[design.is_equality]])
    normals = np.vstack([active, eye[z < _AT_BOUND], -eye[z > 1 - _AT_BOUND], np.zeros(len(z))])
    iterations = _ITERATIONS_FOR_A_NORMAL * len(normals)
    _, unexplained = nnls(normals.T, design.objective_slope, maxiter=iterations)
    slope = max(float(np.linalg.norm(design.objective_slope)), _LEAST_SLOPE)
    return bool(unexplained < _UNEXPLAINED * slope)
