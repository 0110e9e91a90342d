"""An augmented Lagrangian, which lets an optax optimiser handle constraints."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.engine.design.search import Designs
from jaxrel.runtime.runner import Runner
from jaxrel_kernels.arrays import AnyArray, namespace

if TYPE_CHECKING:
    import optax

T = TypeVar("T")
_ROUNDS, _STEPS = 24, 60
# Start this far inside the box: on a bound the sine is flat, so no step would leave it.
_OFF_BOUNDS = 0.02
# The first penalty is divided by the squared slope of the steepest constraint.
_FIRST_PENALTY, _PENALTY_GROWTH = 30, 1.15
_LEAST_SQUARED_SLOPE = 1e-6
_NEARLY_MET = 1e-3  # a share of a constraint's scale; the solver removes the remaining violation
# After this many rounds, each round takes shorter steps than the one before.
_FULL_ROUNDS, _DAMPING = 8, 0.9


class _Round(NamedTuple):
    multipliers: np.ndarray
    penalty: float
    damping: float
    scales: np.ndarray
    is_equality: np.ndarray

    def updated(self, constraints: AnyArray) -> AnyArray:
        estimates = self.multipliers - self.penalty * constraints / self.scales
        return namespace(estimates).where(self.is_equality | (estimates > 0), estimates, 0.0)


def _in_box(y: AnyArray) -> AnyArray:
    """Map any value into [0, 1] with a sine, so that the optimiser cannot leave the bounds."""
    return (1 + namespace(y).sin(y)) / 2


class AugmentedLagrangian(Generic[T]):
    """A constrained optimiser that is built on an optax optimiser.

    `values(z, settings)` is a JAX function that returns the scaled objective and the scaled
    constraints.
    """

    def __init__(
        self,
        optimizer: "optax.GradientTransformation",
        values: Callable[[AnyArray, T], tuple[AnyArray, AnyArray]],
        runner: Runner,
    ) -> None:
        import optax

        self._stepper = optax.with_extra_args_support(optimizer)
        self._values, self._runner = values, runner

    def _descent_kernel(self, y: Array, terms: _Round, settings: T) -> Array:
        def merit(y: Array) -> Array:
            objective, constraints = self._values(_in_box(y), settings)
            estimate = terms.updated(constraints)
            return jnp.sum(estimate**2) / (2 * terms.penalty) + objective

        def step(k: Array, state: tuple[Array, object]) -> tuple[Array, object]:
            y, inner = state
            value, slope = jax.value_and_grad(merit)(y)
            move, inner = self._stepper.update(
                slope, inner, y, value=value, grad=slope, value_fn=merit
            )
            # Shrink the steps within a round, because a fixed learning rate would not converge.
            return y + jnp.nan_to_num(move) * terms.damping * (1 - k / _STEPS), inner

        end, _ = lax.fori_loop(0, _STEPS, step, (y, self._stepper.init(y)))
        return end

    def __call__(self, at: Designs, start: np.ndarray, settings: T) -> np.ndarray:
        y, first = np.arcsin(2 * np.clip(start, _OFF_BOUNDS, 1 - _OFF_BOUNDS) - 1), at(start)
        steepest = ((first.constraint_slopes / first.scales[:, None]) ** 2).sum(axis=1).max()
        penalty = _FIRST_PENALTY / max(steepest, _LEAST_SQUARED_SLOPE)
        multipliers, seen = np.zeros(len(first.constraints)), []
        for k in range(_ROUNDS):
            damping = _DAMPING ** max(k - _FULL_ROUNDS, 0)
            terms = _Round(multipliers, penalty, damping, first.scales, first.is_equality)
            y = self._runner.call(self._descent_kernel, y, terms, settings)
            seen.append(np.asarray(_in_box(y)))
            multipliers = np.asarray(terms.updated(at(seen[-1]).constraints))
            penalty *= _PENALTY_GROWTH

        def rank(z: np.ndarray) -> tuple[float, float]:
            broken = (at(z).violations * at(z).tolerances / at(z).scales).max()
            return max(broken, _NEARLY_MET), at(z).objective

        return min(seen, key=rank)
