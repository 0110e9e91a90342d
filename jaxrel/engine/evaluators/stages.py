"""Sampling in stages: NumPy draws the noise and counts, and the model runs on its own in between.

This serves a small job, since it compiles nothing or only the model; a costly model, which gains
nothing from a fused kernel; and a black box. `fused` does the same work in one kernel.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array

from jaxrel.core.model import Inputs
from jaxrel.core.outcome import Outcome
from jaxrel.engine.evaluators.flags import observed
from jaxrel.engine.evaluators.outcomes import OutcomeNames
from jaxrel.engine.samplers import Sampler
from jaxrel.probability.joint import Joint
from jaxrel.runtime.runner import Runner
from jaxrel.runtime.stream import Batch
from jaxrel_kernels.arrays import AnyArray
from jaxrel_kernels.random.generator import Key, Noise
from jaxrel_kernels.reliability import sums
from jaxrel_kernels.reliability.sums import Sums

# From samples of the random inputs to their outcomes, both stacked along the first axis.
Outcomes: TypeAlias = Callable[[Inputs], Outcome]


class Drawn(NamedTuple):
    """Samples of the random inputs, stacked along the first axis."""

    inputs: Inputs
    weight: AnyArray | None


def at_points(joint: Joint, points: Array, *, dtype: str) -> Inputs:
    """A kernel: the random inputs at each point of standard space."""
    return jax.vmap(joint.astype(dtype).random_at)(points.astype(dtype))


def _from_noise(fixed: tuple[Joint, Sampler], noise: list[Noise]) -> Drawn:
    joint, sampler = fixed

    def one(own: list[Noise]) -> Drawn:
        sample = sampler.sample(joint, own)
        return Drawn(joint.place(sample.blocks), sample.weight)

    return jax.vmap(one)(noise)


def drawing(
    joint: Joint, sampler: Sampler, key: Key, runner: Runner, size: int
) -> Callable[[Batch], Drawn]:
    """A function that gives the samples of a batch. It may be called on any thread."""

    def noise(batch: Batch) -> list[Noise]:
        index = np.arange(batch.start, batch.start + batch.size, dtype=np.uint64)
        return jax.tree.map(np.transpose, sampler.noise(joint, key, index, np.float64, False))

    # With no runs to count, this stays the same build, and so rounds alike, in every run.
    place = runner.by_rows(_from_noise, (joint, sampler), noise(Batch(0, 1)), size=size, runs=0)
    return lambda batch: place(noise(batch), threads=1)


def summed(
    draw: Callable[[Batch], Drawn],
    outcomes: Outcomes,
    names: OutcomeNames,
    batch: Batch,
    size: int,
    typical_life: float,
) -> Sums:
    """The sums over a batch, with `size` samples in memory at a time."""
    total, end = None, batch.start + batch.size
    for start in range(batch.start, end, size):
        drawn = draw(Batch(start, min(size, end - start)))
        seen = observed(outcomes(drawn.inputs), drawn.weight, names)
        total = sums.added(total, sums.summed(seen, typical_life))
    assert total is not None
    return total
