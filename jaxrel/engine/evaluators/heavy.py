"""A costly model on a CPU. It gains nothing by fusing with each sampler, so it compiles once."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import jax.numpy as jnp
import numpy as np

from jaxrel.core.problem import Outcome
from jaxrel.engine.evaluators import stages
from jaxrel.engine.evaluators.compiled import Compiled, in_chunks
from jaxrel.engine.evaluators.evaluator import Counter, Evaluator, M, Sampler
from jaxrel.engine.evaluators.limit_state import LimitState
from jaxrel.probability.joint import Joint
from jaxrel.runtime.runner import Runner
from jaxrel_kernels.random.generator import Key

_OPERATIONS = 5e4  # for one sample, above which the stages cost a few percent at most
_WIDEST = 100  # random inputs
_STAGE = 1024
_CALL = 16  # samples at least: a call itself costs a third of a blow-hole solve


def suits(limit: LimitState, runner: Runner) -> bool:
    costly = limit.program.operations > _OPERATIONS and limit.joint.dimension <= _WIDEST
    return costly and not runner.native and len(runner.devices) == 1


def _outcomes(
    fixed: tuple[LimitState, Any], *columns: Any, names: tuple[str, ...], chunk: int
) -> Outcome:
    def one(fixed: tuple[LimitState, Any], *values: Any) -> Outcome:
        outcome = fixed[0].at(fixed[1] | dict(zip(names, values, strict=True)))
        return replace(outcome, outputs={})

    def some(*parts: Any) -> Outcome:
        return fixed[0].over(one, False)(fixed, *(jnp.moveaxis(part, 0, -1) for part in parts))

    return in_chunks(some, chunk, *columns)


class Heavy(Compiled):
    def _run(self, threads: int) -> stages.Run:
        # Without the distributions, so that a sampler or a held input makes no new kernel.
        fixed = replace(self.limit, joint=cast(Joint, None)), dict(self.joint.fixed)
        chunk = min(self.chunk, self.smallest)
        options: Any = dict(size=max(chunk, _CALL), chunk=chunk, runs=np.inf, threads=threads)
        return lambda random: self.runner.rows(
            _outcomes, fixed, *random.values(), names=tuple(random), **options
        )

    def margins(self, points: np.ndarray) -> np.ndarray:
        return stages.margins(self, self._run(self.threads), 16 * _STAGE, points)

    def iterate(self, machine: M, afford: Callable[[int], bool] | None) -> M:
        if machine.needs_gradients:
            return super().iterate(machine, afford)
        return Evaluator.iterate(self, machine, afford)

    def counter(self, sampler: Sampler, key: Key, reference: float) -> Counter:
        size = max(self.chunk, min(self.largest, _STAGE))
        return stages.counter(self, self._run(1), size, sampler, key, reference)
