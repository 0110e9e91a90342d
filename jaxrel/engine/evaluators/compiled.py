"""A model that JAX has traced, and the kernels that run it."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.core.checks import is_traced
from jaxrel.engine.evaluators.evaluator import (
    FINE_STEP,
    Counter,
    Evaluator,
    M,
    Sampler,
    Sums,
    least,
    observed,
)
from jaxrel.engine.evaluators.limit_state import Layout, LimitState, named_outputs
from jaxrel.probability.joint import Joint
from jaxrel.runtime import devices
from jaxrel.runtime.runner import Runner
from jaxrel_kernels.random.generator import Key
from jaxrel_kernels.reliability import tally
from jaxrel_kernels.reliability.tally import Observed

_DRAW_COST = 60  # operations to draw one variable
_BATCH_COST = 1e9  # about a twentieth of a second on one core, which keeps Ctrl-C prompt
_HEAVY = 1e5  # operations, above which one sample at a time is as fast as many
_GPU_FACTOR = 256
_LIVE_BYTES = 512  # for each element of the widest array: room for many like it


def count_kernel(
    limit: LimitState,
    sampler: Sampler,
    key: Key,
    reference: Array,
    batch: Array,
    *,
    chunk: int,
    native: bool,
) -> Sums:
    """`batch` is the first sample and the count."""

    def one(fixed: tuple[LimitState, Sampler], noise: Any) -> Observed:
        blocks, weight = fixed[1].place(fixed[0].joint, noise)
        return observed(fixed[0].outcome(blocks), weight)

    def observe(index: Array) -> Observed:
        noise = sampler.noise(limit.joint, key, index, jnp.dtype(limit.dtype), native)
        return limit.over(one, native)((limit, sampler), noise)

    return tally.tally(observe, batch[0], batch[1], reference, chunk=chunk, native=native)


def in_chunks(function: Callable[..., Any], chunk: int, *arrays: Array) -> Any:
    """`function` of a chunk of rows at a time, which bounds the memory of a large model."""
    count = len(arrays[0])
    if count <= chunk:
        return function(*arrays)
    rows = jnp.minimum(jnp.arange(-(-count // chunk) * chunk), count - 1).reshape(-1, chunk)
    out = lax.map(lambda some: function(*(a[some] for a in arrays)), rows)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], out)


def _margins(limit: LimitState, points: Array, *, chunk: int, native: bool) -> Array:
    batched = limit.over(LimitState.margins, native)
    return in_chunks(lambda some: batched(limit, some.T).T, chunk, points)


def linearised(limit: LimitState, points: Array, modes: Array, *, chunk: int) -> Any:
    return in_chunks(jax.vmap(limit.linearised), chunk, points, modes)


def iterate_kernel(limit: LimitState, machine: M, *, chunk: int, native: bool) -> M:
    def step(state: Any) -> Any:
        points = state.ask()[0]
        if state.needs_gradients:
            return state.tell(*linearised(limit, points, state.mode, chunk=chunk))
        return state.tell(least(_margins(limit, points, chunk=chunk, native=native), jnp), None)

    return lax.while_loop(lambda state: state.ask()[1].any(), step, machine)


@functools.lru_cache(maxsize=256)
def _differentiable(tree: Any, shapes: tuple[Any, ...]) -> bool:
    limit = jax.tree.unflatten(tree, shapes)
    point = jax.ShapeDtypeStruct((limit.joint.dimension,), float)
    try:
        jax.eval_shape(lambda state, u: state.linearised(u, 0), limit, point)
    except (ValueError, TypeError, NotImplementedError):  # as from a callback
        return False
    return True


def _at_mean(limit: LimitState, joint: Joint) -> tuple[dict[str, Any], Any]:
    outcome = limit.at(joint.means(), steady=True)
    return named_outputs(outcome), outcome.cautions


def _power_of_two(limit: float, low: int, high: int) -> int:
    return int(np.clip(2 ** np.floor(np.log2(max(limit, 1))), low, high))


class Compiled(Evaluator):
    def __init__(
        self, limit: LimitState, layout: Layout, given: Joint, runner: Runner, step: float | None
    ) -> None:
        self.limit, self.layout, self.runner, self._given = limit, layout, runner, given
        self._step = step
        self.joint, self.devices = limit.joint, len(runner.devices)
        # On a GPU a second thread keeps the next batch queued while the last is added up.
        self.threads = 2 if runner.native or self.devices > 1 else runner.threads
        self.cost = limit.program.operations + _DRAW_COST * self.joint.dimension + 1
        # A CPU's chunk stays in its cache; a GPU's fills the card.
        width = max(limit.program.width, self.joint.dimension)
        if runner.native:
            self.chunk = _power_of_two(
                devices.memory(runner.device) / _LIVE_BYTES / width, 1, 2**22
            )
        else:
            self.chunk = _power_of_two(max(2**16 / width, min(16, 2**22 / width)), 1, 2**13)
        if limit.program.calls_lapack and not runner.native:
            # jaxlib's batched LAPACK waits on the pool that it runs in, so two at once can hang.
            if self.cost > _HEAVY:
                self.chunk = 1
            else:
                self.threads = self.devices = runner.threads = 1
        self.largest = _power_of_two(
            _BATCH_COST * (_GPU_FACTOR if runner.native else 1) / self.cost,
            self.chunk,
            min(self.chunk * (tally.MAX_CHUNKS + 1) // 2, 2**31),
        )
        least = 2**16 * (_GPU_FACTOR // 4 if runner.native else 1)
        self.smallest = min(
            _power_of_two(_BATCH_COST * least / 2**20 / self.cost, 16, least), self.largest
        )

    def at_mean(self) -> dict[str, Any]:
        outputs, cautions = self.runner.call(_at_mean, self.limit, self._given)
        self.cautions_at_mean = [k for k, held in cautions.items() if not is_traced(held) and held]
        return dict(outputs)

    @functools.cached_property
    def differentiable(self) -> bool:
        leaves, tree = jax.tree.flatten(self.limit)
        shapes = tuple(jax.ShapeDtypeStruct(np.shape(x), jax.dtypes.result_type(x)) for x in leaves)
        return _differentiable(tree, shapes)

    @property
    def step(self) -> float | None:  # type: ignore[override]
        return self._step or (None if self.differentiable else FINE_STEP)

    def holding(self, held: Any) -> Self:
        other = super().holding(held)
        other.limit = replace(self.limit, joint=other.joint)
        return other

    def _rows(self, kernel: Callable[..., Any], *arrays: np.ndarray, **static: Any) -> Any:
        size = min(self.chunk, self.smallest, 2048)
        return self.runner.rows(kernel, self.limit, *arrays, size=size, chunk=size, **static)

    def margins(self, points: np.ndarray) -> np.ndarray:
        return self._rows(_margins, points, runs=np.inf, native=self.runner.native)

    def linearised(self, points: np.ndarray, modes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (
            super().linearised(points, modes)
            if self.step
            else self._rows(linearised, points, modes)
        )

    def hessian(self, u: np.ndarray, mode: int) -> np.ndarray:
        if self.step:
            return super().hessian(u, mode)
        return self.runner.call(LimitState.hessian, self.limit, u, mode)

    def iterate(self, machine: M, afford: Callable[[int], bool] | None) -> M:
        if afford or (machine.needs_gradients and self.step):
            return super().iterate(machine, afford)
        static = {"chunk": self.chunk, "native": self.runner.native}
        runs = 1 if machine.needs_gradients else 8  # chains run once for each level
        return self.runner.call(iterate_kernel, self.limit, machine, runs=runs, **static)

    def counter(self, sampler: Sampler, key: Key, reference: float) -> Counter:
        fixed, places = (self.limit, sampler, key, reference), self.devices
        static = {"chunk": self.chunk, "native": self.runner.native}
        like = np.zeros((places, 2) if places > 1 else 2, np.uint64)
        run = self.runner.compile(count_kernel, *fixed, like, spread=places > 1, **static)

        def count(batches: list[tuple[int, int]]) -> list[Sums]:
            if places == 1:
                return [run(*fixed, np.array(batch, np.uint64)) for batch in batches]
            sums = run(*fixed, np.array([*batches, *[(0, 0)] * places][:places], np.uint64))
            return [{name: value[k] for name, value in sums.items()} for k in range(len(batches))]

        return count
