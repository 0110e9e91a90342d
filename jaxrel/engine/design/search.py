"""Optimisers on the unit box. `values(z)` is the objective, then constraints that must be >= 0."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.runtime.runner import Runner

Linearised = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
SLACK = 1e-3
_ROUNDS = 25
_OUTER, _INNER = 24, 60


def violation(values: np.ndarray) -> float:
    return float(max(-values[1:].min(), 0))


def sqp(
    at: Linearised, start: np.ndarray, low: Any = 0.0, high: Any = 1.0, most: int = 200
) -> np.ndarray:
    from scipy.optimize import Bounds, minimize

    limits = {"type": "ineq", "fun": lambda z: at(z)[0][1:], "jac": lambda z: at(z)[1][1:]}
    found = minimize(
        lambda z: (at(z)[0][0], at(z)[1][0]),
        start,
        jac=True,
        method="SLSQP",
        bounds=Bounds(low, high),
        constraints=limits,
        options={"ftol": 1e-10, "maxiter": most},
    )
    return np.clip(found.x, low, high)


def cautious(at: Linearised, start: np.ndarray) -> np.ndarray:
    """SQP; then, for as long as that has not settled, SQP within limits on each move."""

    def rank(z: np.ndarray) -> tuple[float, float]:
        return max(violation(at(z)[0]), SLACK), at(z)[0][0]

    z, reach = min(sqp(at, start), start, key=rank), 0.25
    for _ in range(_ROUNDS):
        if reach < 1e-5 or (violation(at(z)[0]) <= SLACK and stationary(*at(z), z)):
            break
        trial = sqp(at, z, np.maximum(z - reach, 0), np.minimum(z + reach, 1), 40)
        z, reach = (trial, reach) if rank(trial) < rank(z) else (z, reach / 3)
    return z


def safest(at: Linearised, starts: list[np.ndarray]) -> np.ndarray:
    """The design whose worst constraint is best, or the first found that meets them all."""

    def lifted(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, slopes = at(y[:-1])
        rows = np.c_[slopes, -np.ones(len(values))]
        rows[0, :-1] = 0
        return np.append(0, values[1:]) - y[-1], rows

    found = []
    for start in starts:
        ends = np.append(0 * start, -np.inf), np.append(0 * start + 1, 0.1)
        found.append(sqp(lifted, np.append(start, min(at(start)[0][1:].min(), 0)), *ends)[:-1])
        if violation(at(found[-1])[0]) < SLACK:
            break
    return min(found, key=lambda z: violation(at(z)[0]))


def stationary(values: np.ndarray, slopes: np.ndarray, z: np.ndarray) -> bool:
    """Whether the active constraints and bounds account for the objective's slope."""
    from scipy.optimize import nnls

    eye = np.eye(len(z))
    normals = np.vstack([slopes[1:][values[1:] < 0.01], eye[z < 1e-4], -eye[z > 1 - 1e-4], 0 * z])
    return bool(
        nnls(normals.T, slopes[0], maxiter=50 * len(normals))[1]
        < 0.03 * np.maximum(np.linalg.norm(slopes[0]), 1e-3)
    )


class WithOptax:
    """An augmented Lagrangian. A sine keeps each variable in bounds, whatever the optimiser."""

    def __init__(
        self, optimizer: Any, values: Callable[[Array, Any], Array], runner: Runner
    ) -> None:
        import optax

        stepper, self._runner = optax.with_extra_args_support(optimizer), runner

        def descend(
            y: Array, multipliers: Array, penalty: Array, damping: Array, extra: Any
        ) -> Array:
            def merit(y: Array) -> Array:
                found = values((1 + jnp.sin(y)) / 2, extra)
                return found[0] + jnp.sum(
                    jnp.maximum(multipliers - penalty * found[1:], 0) ** 2
                ) / (2 * penalty)

            def step(state: Any, k: Array) -> tuple[Any, None]:
                y, inner = state
                value, slope = jax.value_and_grad(merit)(y)
                move, inner = stepper.update(
                    slope, inner, y, value=value, grad=slope, value_fn=merit
                )
                # Steps fade within a round, or a fixed learning rate would never settle.
                return (y + jnp.nan_to_num(move) * damping * (1 - k / _INNER), inner), None

            return lax.scan(step, (y, stepper.init(y)), jnp.arange(_INNER, dtype=float))[0][0]

        self._descend = descend

    def __call__(self, at: Linearised, start: np.ndarray, extra: Any) -> np.ndarray:
        y = np.arcsin(2 * np.clip(start, 0.02, 0.98) - 1)
        values, slopes = at(start)
        multipliers = 0 * values[1:]
        penalty = 30 / max((slopes[1:] ** 2).sum(axis=1).max(), 1e-6)
        seen = []
        for k in range(_OUTER):
            y = self._runner.call(
                self._descend, y, multipliers, penalty, np.float64(0.9 ** max(k - 8, 0)), extra
            )
            seen.append(((1 + np.sin(y)) / 2, at((1 + np.sin(y)) / 2)[0]))
            multipliers = np.maximum(multipliers - penalty * seen[-1][1][1:], 0)
            penalty *= 1.15
        return min(seen, key=lambda pair: (max(violation(pair[1]), SLACK), pair[1][0]))[0]
