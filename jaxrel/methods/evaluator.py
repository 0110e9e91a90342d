"""Running a model for a method: compiled where JAX can trace it, and in Python where not."""

from collections.abc import Callable
from typing import Any, ClassVar, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.problem import Outcome
from jaxrel.methods.limit_state import Layout, LimitState, flags, named_outputs
from jaxrel.probability.joint import Joint
from jaxrel.runtime.runner import Runner
from jaxrel_kernels import tally
from jaxrel_kernels.generator import Key
from jaxrel_kernels.tally import Observed

Sums = dict[str, Any]
Counter = Callable[[int, int], Sums]

DRAW_COST = 60  # operations to draw one variable
_BATCH_COST = 1e9  # about a twentieth of a second on one core, which keeps Ctrl-C prompt
_GPU_FACTOR = 256


class Sampler(Protocol):
    """A pytree that turns sample numbers into points, as blocks for `Joint.place`."""

    weighted: ClassVar[bool]

    def noise(self, joint: Joint, key: Key, index: Array, dtype: Any, native: bool) -> Any:
        """Random numbers for many samples, which lie along the last axis."""

    def place(self, noise: Any) -> tuple[list[Any], Array | None]:
        """The blocks and the weight of one sample."""


def observed(outcome: Outcome, weight: Array | None) -> Observed:
    seen = flags(outcome)
    if weight is not None:
        return Observed(seen, None, weight)
    return Observed(seen, None if outcome.life is None else jnp.where(seen[1], 0, outcome.life))


class Evaluator:
    """What methods ask of a model.

    Attributes:
        joint: The inputs, set up for sampling.
        cost: Rough operations for one sample. Plans rest on it, never on a timing.
        smallest: The least batch of samples worth running, and `largest` the greatest.
    """

    runner: Runner
    joint: Joint
    layout: Layout
    cost: float
    smallest: int
    largest: int
    threads: int

    def at_mean(self) -> dict[str, Any]:
        raise NotImplementedError

    def counter(self, sampler: Sampler, key: Key, reference: float) -> Counter:
        """A function from a range of samples, as start and count, to `tally`'s sums."""
        raise NotImplementedError


def count_kernel(
    limit: LimitState,
    sampler: Sampler,
    key: Key,
    start: Array,
    count: Array,
    reference: Array,
    *,
    chunk: int,
    native: bool,
) -> Sums:
    def one(fixed: tuple[LimitState, Sampler], noise: Any) -> Observed:
        blocks, weight = fixed[1].place(noise)
        return observed(fixed[0].outcome(blocks), weight)

    def observe(index: Array) -> Observed:
        noise = sampler.noise(limit.joint, key, index, jnp.dtype(limit.dtype), native)
        return limit.over(one, native)((limit, sampler), noise)

    return tally.tally(observe, start, count, reference, chunk=chunk, native=native)


def _at_mean(limit: LimitState, joint: Joint) -> dict[str, Any]:
    return named_outputs(limit.at(joint.means()))


def _power_of_two(limit: float, low: int, high: int) -> int:
    return int(np.clip(2 ** np.floor(np.log2(max(limit, 1))), low, high))


class Compiled(Evaluator):
    def __init__(self, limit: LimitState, layout: Layout, given: Joint, runner: Runner) -> None:
        self.limit, self.layout, self.runner, self._given = limit, layout, runner, given
        self.joint, self.threads = limit.joint, 1 if runner.native else runner.threads
        self.cost = limit.program.operations + DRAW_COST * self.joint.dimension + 1
        # A CPU's chunk stays in its cache; a GPU's fills the card.
        width = max(limit.program.width, self.joint.dimension)
        if runner.native:
            self.chunk = _power_of_two(2**26 / width, 1, 2**22)
        else:
            self.chunk = _power_of_two(max(2**16 / width, min(16, 2**22 / width)), 1, 2**13)
        self.largest = _power_of_two(
            _BATCH_COST * (_GPU_FACTOR if runner.native else 1) / self.cost,
            self.chunk,
            min(self.chunk * (tally.MAX_CHUNKS + 1) // 2, 2**31),
        )
        self.smallest = _power_of_two(_BATCH_COST / 16 / self.cost, 16, 2**16)

    def at_mean(self) -> dict[str, Any]:
        return dict(self.runner.call(_at_mean, self.limit, self._given))

    def counter(self, sampler: Sampler, key: Key, reference: float) -> Counter:
        def arguments(start: int, count: int) -> tuple[Any, ...]:
            return self.limit, sampler, key, np.uint64(start), np.uint64(count), reference

        static = {"chunk": self.chunk, "native": self.runner.native}
        run = self.runner.compile(count_kernel, *arguments(0, 0), **static)
        return lambda start, count: run(*arguments(start, count))
