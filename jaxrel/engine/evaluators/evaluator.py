"""What methods ask of a model, with finite differences where it has no derivatives."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Protocol, Self, TypeVar, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.problem import Outcome
from jaxrel.engine.evaluators.limit_state import Layout, flags
from jaxrel.probability.joint import Joint
from jaxrel.runtime.runner import Runner
from jaxrel_kernels.random.generator import Key
from jaxrel_kernels.reliability.tally import Observed

Sums = dict[str, Any]
Counter = Callable[[list[tuple[int, int]]], list[Sums]]

FINE_STEP = 1e-6


class Sampler(Protocol):
    """A pytree that turns sample numbers into points, as blocks for `Joint.place`."""

    def noise(self, joint: Joint, key: Key, index: Array, dtype: Any, native: bool) -> Any:
        """Random numbers for many samples, which lie along the last axis."""

    def place(self, joint: Joint, noise: Any) -> tuple[list[Any], Array | None]:
        """The blocks and the weight of one sample."""


class Machine(Protocol):
    """A pytree that asks for g at some points, until none of its lanes is live.

    With `needs_gradients` it is told the margin of each lane's `mode` and its gradient. Without,
    it is told the least margin, in which NaN has become -inf.
    """

    needs_gradients: ClassVar[bool]

    def ask(self) -> tuple[Array, Array]: ...

    def tell(self, g: Array, gradient: Any) -> Self: ...


M = TypeVar("M", bound=Machine)


def least(margins: Any, xp: Any = np) -> Any:
    return xp.where(xp.isnan(margins), -xp.inf, margins).min(axis=-1)


def added(sums: Sums, more: Sums) -> Sums:
    new = {}
    for name, value in more.items():
        join = np.maximum if name == "largest" else np.add
        wide = value.astype(np.int64) if value.dtype.kind == "u" else value
        new[name] = join(sums[name], wide) if sums else wide
    return new


def observed(outcome: Outcome, weight: Array | None) -> Observed:
    seen = flags(outcome)
    if outcome.probability is not None:
        chance = jnp.where(seen[1], 1.0, outcome.probability)
        return Observed([chance > 0, *seen[1:]], None, chance)
    if weight is not None:
        # Weights are only good where the part fails, so that is where everything is counted.
        return Observed([flag & seen[0] for flag in seen], None, weight)
    return Observed(seen, None if outcome.life is None else jnp.where(seen[1], 0, outcome.life))


class Evaluator:
    """What methods ask of a model.

    Attributes:
        joint: The inputs, set up for sampling.
        cost: Rough operations for one sample. Plans rest on it, never on a timing.
        smallest: The least batch of samples worth running, and `largest` the greatest.
        step: The step of finite differences in standard space, or None for exact derivatives.
    """

    runner: Runner
    joint: Joint
    layout: Layout
    cost: float
    smallest: int
    largest: int
    threads: int
    devices: int = 1
    step: float | None
    cautions_at_mean: list[str]

    def at_mean(self) -> dict[str, Any]:
        raise NotImplementedError

    def counter(self, sampler: Sampler, key: Key, reference: float) -> Counter:
        """A function from batches, as (start, count) and at most one a device, to their sums."""
        raise NotImplementedError

    def margins(self, points: np.ndarray) -> np.ndarray:
        """(points, modes), for points of standard space."""
        raise NotImplementedError

    def holding(self, held: Any) -> Self:
        """This model with some inputs held, as `Joint.held` says."""
        other = copy.copy(self)
        other.joint = replace(self.joint, held=held)
        return other

    @property
    def linearising_cost(self) -> int:
        return 1 if self.step is None else self.joint.dimension + 1

    def linearised(self, points: np.ndarray, modes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The margin of each point's mode, and its gradient."""
        step, (count, size) = self.step or 0.0, points.shape
        stencil = points[:, None] + step * np.eye(size + 1, size, -1)
        values = self.margins(stencil.reshape(-1, size)).reshape(count, size + 1, -1)
        g = values[np.arange(count), :, modes]
        with np.errstate(invalid="ignore"):
            return g[:, 0], (g[:, 1:] - g[:, :1]) / step

    @property
    def hessian_cost(self) -> int:
        return 1 if self.step is None else self.joint.dimension * (self.joint.dimension + 1) + 1

    def hessian(self, u: np.ndarray, mode: int) -> np.ndarray:
        step = float(np.clip(10 * (self.step or 0), 1e-2, 0.5))
        eye, (i, j) = np.eye(len(u)), np.triu_indices(len(u), 1)
        moves = step * np.vstack([eye, eye[i] + eye[j]])
        g = self.margins(np.vstack([u, u + moves, u - moves]))[:, mode]
        with np.errstate(invalid="ignore"):
            along = (g[1:].reshape(2, -1).sum(axis=0) - 2 * g[0]) / step**2
            hessian = np.diag(along[: len(u)])
            hessian[i, j] = hessian[j, i] = (along[len(u) :] - along[i] - along[j]) / 2
        return hessian

    def iterate(self, machine: M, afford: Callable[[int], bool] | None) -> M:
        """Run `machine` to its end, or until `afford` refuses the total of its evaluations."""
        kind, spent = cast(Any, type(machine)), 0
        while True:
            points, live = self.runner.call(kind.ask, machine)
            each = self.linearising_cost if kind.needs_gradients else 1
            spent += int(live.sum()) * each
            if not live.any() or (afford and not afford(spent)):
                return machine
            g = np.zeros(len(live))
            gradient = np.zeros_like(points) if kind.needs_gradients else None
            if gradient is None:
                g[live] = least(self.margins(points[live]))
            else:
                g[live], gradient[live] = self.linearised(
                    points[live], cast(Any, machine).mode[live]
                )
            machine = self.runner.call(kind.tell, machine, g, gradient)
