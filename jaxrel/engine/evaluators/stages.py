"""Sampling in stages: NumPy draws the random numbers, the model runs, and NumPy counts.

This is used in three cases. A small job then compiles nothing, or only the model. A costly model
gains nothing from a fused kernel. A black box cannot be fused. The module `fused` does the same
work in one kernel.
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

# A function from samples of the random inputs to outcomes, both stacked along the first axis.
Outcomes: TypeAlias = Callable[[Inputs], Outcome]


class Drawn(NamedTuple):
    """Samples of the random inputs, stacked along the first axis."""

    inputs: Inputs
    weight: AnyArray | None


def at_points(joint: Joint, points: Array, *, dtype: str) -> Inputs:
    """A kernel that returns the random inputs at each point in standard normal space."""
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
    """Return a function that draws the samples of a batch. Any thread may call that function."""

    def noise(batch: Batch) -> list[Noise]:
        index = np.arange(batch.start, batch.start + batch.size, dtype=np.uint64)
        return jax.tree.map(np.transpose, sampler.noise(joint, key, index, np.float64, False))

    # With runs=0, every run uses the same build of this kernel, and so has the same rounding.
    like = noise(Batch(0, 1))
    place = runner.host.by_rows(_from_noise, (joint, sampler), like, size=size, runs=0)
    return lambda batch: place(noise(batch), threads=1)


def summed(
    draw: Callable[[Batch], Drawn],
    outcomes: Outcomes,
    names: OutcomeNames,
    batch: Batch,
    size: int,
    typical_life: float,
) -> Sums:
    """Return the sums over a batch, with only `size` samples in memory at a time."""
    total, end = None, batch.start + batch.size
    for start in range(batch.start, end, size):
        drawn = draw(Batch(start, min(size, end - start)))
        seen = observed(outcomes(drawn.inputs), drawn.weight, names)
        total = sums.added(total, sums.summed(seen, typical_life))
    assert total is not None
    return total
