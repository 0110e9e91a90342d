"""Sampling in three stages, for a model that runs apart from the kernels that feed and count it."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrel.core.problem import Outcome
from jaxrel.engine.evaluators.evaluator import Counter, Evaluator, Sampler, Sums, added, observed
from jaxrel.probability.joint import Joint
from jaxrel_kernels.random.generator import Key
from jaxrel_kernels.reliability import tally

# From samples of the random inputs to their outcomes, both stacked along the first axis.
Run = Callable[[dict[str, np.ndarray]], Outcome]


def _drawn(joint: Joint, sampler: Sampler, key: Key, start: Array, *, size: int) -> tuple[Any, Any]:
    def one(noise: Any) -> tuple[Any, Any]:
        blocks, weight = sampler.place(joint, noise)
        values = joint.place(blocks)
        return {name: values[name] for name in joint.laws}, weight

    index = start + np.arange(size, dtype=np.uint64)
    return jax.vmap(one, -1)(sampler.noise(joint, key, index, np.dtype(float), False))


def _placed(joint: Joint, points: Array) -> Any:
    return dict(jax.vmap(joint.random_at)(points))


def _counted(outcomes: Outcome, weight: Any, count: Array, reference: Array) -> Sums:
    seen, size = observed(outcomes, weight), len(jax.tree.leaves(outcomes)[0])
    return tally.tally(lambda _: seen, count * 0, count, reference, chunk=size, native=False)


def margins(model: Evaluator, run: Run, size: int, points: np.ndarray) -> np.ndarray:
    """As `Evaluator.margins`, with `size` points at a time."""
    rows = []
    for start in range(0, len(points), size):
        some = points[start : start + size]
        outcome = run(model.runner.rows(_placed, model.joint, some, size=256, runs=1))
        table = np.column_stack(list(outcome.margin.values())).astype(float)
        if outcome.life is not None:
            table[np.isnan(outcome.life)] = np.nan
        rows.append(table)
    return np.concatenate(rows)


def counter(
    model: Evaluator, run: Run, size: int, sampler: Sampler, key: Key, reference: float
) -> Counter:
    """As `Evaluator.counter`, with `size` samples at a time."""
    call = model.runner.call

    def piece(start: int, count: int) -> Sums:
        random, weight = call(_drawn, model.joint, sampler, key, np.uint64(start), size=size)
        outcomes = run({name: column[:count] for name, column in random.items()})
        padded = jax.tree.map(lambda column: np.pad(column, (0, size - count)), outcomes)
        return call(_counted, padded, weight, np.uint64(count), reference)

    def batch(start: int, count: int) -> Sums:
        sums: Sums = {}
        for done in range(0, count, size):
            sums = added(sums, piece(start + done, min(size, count - done)))
        return sums

    return lambda batches: [batch(*each) for each in batches]
