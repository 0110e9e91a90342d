"""The interface through which methods use a model.

Its default implementations work for any model that can return its outcomes.
"""

import abc
import copy
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from jaxrel.core.checks import is_traced
from jaxrel.core.outcome import Outcome
from jaxrel.engine.budget import Budget
from jaxrel.engine.evaluators import stages
from jaxrel.engine.evaluators.launches import Demand
from jaxrel.engine.evaluators.limit_state import Tangent
from jaxrel.engine.evaluators.outcomes import (
    AtMean,
    OutcomeNames,
    margins_of,
    named_outputs,
)
from jaxrel.engine.evaluators.sizes import Sizes
from jaxrel.engine.evaluators.stages import Drawn, Outcomes
from jaxrel.engine.samplers import Plain, Sampler
from jaxrel.probability.joint import Held, Joint
from jaxrel.runtime import stream
from jaxrel.runtime.runner import Runner
from jaxrel.runtime.stream import Batch, Job
from jaxrel_kernels.arrays import AnyArray
from jaxrel_kernels.random.generator import Key
from jaxrel_kernels.reliability import on_host
from jaxrel_kernels.reliability.branches import Branches
from jaxrel_kernels.reliability.chains import Chains, Level, Move
from jaxrel_kernels.reliability.nearest_point import Search
from jaxrel_kernels.reliability.sums import Sums

FINE_STEP = 1e-6  # the finite difference step for a function with full precision
# A second difference loses twice as many digits as a first difference, so its step is longer.
_CURVATURE_FACTOR, _CURVATURE_STEPS = 10, (0.01, 0.5)
_STAGES_IN_MEMORY = 16
_PLACING_GAIN = 4  # compiling speeds up the input transform this many times less than a model


@dataclass(frozen=True)
class Counter:
    """A function that runs batches of samples and adds them up, with its limits.

    Attributes:
        count: Takes up to one job for each of the `devices`, and returns the sums of each batch.
        jobs: Returns the jobs that remain.
        threads: The number of threads that may call it at the same time.
        good_for: The effort, in samples, above which a run should ask for a faster counter.
    """

    count: Callable[[list[Job]], list[list[Sums]]]
    jobs: Callable[[], Iterator[Job]]
    threads: int = 1
    devices: int = 1
    good_for: float = math.inf


class Evaluator(abc.ABC):
    """A model, as the methods use it. Each point is a row of coordinates in standard normal space.

    Attributes:
        joint: The joint distribution of the inputs, prepared for sampling.
        names: The names of the parts of the model's outcome.
        cost: A rough count of the operations for one sample. All planning uses this count, and
            never a measured time.
        threads: The number of threads that may run the model at the same time.
    """

    runner: Runner
    joint: Joint
    names: OutcomeNames
    cost: float
    sizes: Sizes
    threads: int = 1
    precision: str = "float64"

    @property
    @abc.abstractmethod
    def step(self) -> float | None:
        """The finite difference step in standard deviations, or None for exact derivatives."""

    @abc.abstractmethod
    def mean_outcome(self) -> Outcome:
        """Return the outcome of the model at the mean inputs."""

    @abc.abstractmethod
    def outcomes(self, samples: float, threads: int) -> Outcomes:
        """Return the model as a function that is prepared for about this many samples."""

    def at_mean(self) -> AtMean:
        outcome = self.mean_outcome()
        outputs = {
            k: v if is_traced(v) else np.asarray(v)[()] for k, v in named_outputs(outcome).items()
        }
        holding = [text for text, held in outcome.cautions.items() if not is_traced(held) and held]
        return AtMean(outputs, holding)

    def holding(self, held: dict[str, Held]) -> Self:
        """Return a copy of the evaluator with some random inputs held at fixed values."""
        other = copy.copy(self)
        other.joint = replace(self.joint, held=held)
        return other

    def counter(self, sampler: Sampler, key: Key, typical_life: float, demand: Demand) -> Counter:
        """Return a counter that suits the length of a run."""
        outcomes = self.outcomes(demand.effort, threads=1)
        return Counter(self._staged(sampler, key, typical_life, outcomes), demand.one_by_one)

    def _staged(
        self, sampler: Sampler, key: Key, typical_life: float, outcomes: Outcomes
    ) -> Callable[[list[Job]], list[list[Sums]]]:
        size = self.sizes.stage
        draw = stages.drawing(self.joint, sampler, key, self.runner, size)
        summed = functools.partial(stages.summed, draw, outcomes, self.names)
        return lambda jobs: [[summed(batch, size, typical_life) for batch in job] for job in jobs]

    def plain_samples(self, key: Key, count: int, size: int) -> Iterator[tuple[Drawn, Outcome]]:
        """Yield the first `count` Monte Carlo samples and their outcomes, `size` at a time."""
        draw = stages.drawing(self.joint, Plain(), key, self.runner, self.sizes.stage)
        outcomes = self.outcomes(count, threads=1)

        def piece(start: int) -> tuple[Drawn, Outcome]:
            drawn = draw(Batch(start, min(size, count - start)))
            return drawn, outcomes(drawn.inputs)

        return stream.in_order(piece, zip(range(0, count, size)), self.threads)

    def outcomes_for(self, samples: int) -> Callable[[AnyArray], Outcome]:
        """Return a function from points to outcomes, prepared for `samples` points in total."""
        size, outcomes = self.sizes.stage, self.outcomes(samples, self.threads)
        like = np.zeros((1, self.joint.dimension))
        place = self.runner.host.by_rows(
            stages.at_points,
            self.joint,
            like,
            size=size,
            runs=samples / size / _PLACING_GAIN,
            dtype=self.precision,
        )
        return lambda points: outcomes(place(points))

    def _margins_for(self, samples: int) -> Callable[[AnyArray], np.ndarray]:
        outcomes, block = self.outcomes_for(samples), _STAGES_IN_MEMORY * self.sizes.stage

        def margins(points: AnyArray) -> np.ndarray:
            blocks = (points[start : start + block] for start in range(0, len(points), block))
            return np.concatenate([margins_of(outcomes(b)) for b in blocks], dtype=float)

        return margins

    def margins(self, points: AnyArray, expected: float = 0) -> np.ndarray:
        """Return the margins, with shape (points, modes).

        If this call is part of a longer run, `expected` is the approximate number of samples in
        that run.
        """
        return self._margins_for(len(points))(points)

    @property
    def linearising_cost(self) -> int:
        """The number of model runs that one gradient needs."""
        return 1 if self.step is None else self.joint.dimension + 1

    def linearised(self, points: AnyArray, modes: AnyArray, most: int | None = None) -> Tangent:
        """Return the margin of each point's mode, and its gradient.

        In a series of calls, pass the largest number of points in any call as `most`. All the calls
        then use the same kernel.
        """
        assert self.step
        # One run gives every mode, so a point that repeats the previous one is not run again.
        is_new = np.r_[True, (points[1:] != points[:-1]).any(axis=1)]
        count, size = points[is_new].shape
        stencil = points[is_new, None] + self.step * np.eye(size + 1, size, -1)
        values = self.margins(stencil.reshape(-1, size)).reshape(count, size + 1, -1)
        g = values[np.cumsum(is_new) - 1, :, modes]
        here, moved = g[:, :1], g[:, 1:]
        with np.errstate(invalid="ignore"):
            return Tangent(here.ravel(), (moved - here) / self.step)

    @property
    def hessian_cost(self) -> int:
        size = self.joint.dimension
        return 1 if self.step is None else size * (size + 1) + 1

    def hessians(self, points: np.ndarray, modes: np.ndarray) -> np.ndarray:
        """Return the Hessian of the margin of each point's mode."""
        return np.array([self._hessian(u, mode) for u, mode in zip(points, modes, strict=True)])

    def _hessian(self, u: np.ndarray, mode: int) -> np.ndarray:
        """Return the Hessian from second differences along each axis and each pair's diagonal."""
        assert self.step
        step = float(np.clip(_CURVATURE_FACTOR * self.step, *_CURVATURE_STEPS))
        eye, (i, j) = np.eye(len(u)), np.triu_indices(len(u), 1)
        moves = step * np.vstack([eye, eye[i] + eye[j]])
        g = self.margins(np.vstack([u, u + moves, u - moves]))[:, mode]
        here, ahead, behind = np.split(g, [1, 1 + len(moves)])
        with np.errstate(invalid="ignore"):
            on_axes, on_diagonals = np.split((ahead + behind - 2 * here) / step**2, [len(u)])
            hessian = np.diag(on_axes)
            hessian[i, j] = hessian[j, i] = (on_diagonals - on_axes[i] - on_axes[j]) / 2
        return hessian

    def searched(self, search: Search, budget: Budget | None) -> Search:
        """Run the search until it ends, or until the next step would exceed the `budget`.

        The caller must charge the runs to the budget.
        """
        needed = 0

        def linearised(points: np.ndarray, conditions: np.ndarray) -> Tangent | None:
            nonlocal needed
            needed += len(points) * self.linearising_cost
            if budget and not budget.affords(needed):
                return None
            return self.linearised(points, conditions, most=len(search.u))

        return on_host.to_the_end(search, linearised)

    def next_level(self, level: Level, move: Move, branches: Branches, expected: float) -> Level:
        """Take one step of subset simulation, in a run of about `expected` samples."""
        return level.next(move, lambda chains: self.walked(chains, branches, expected))

    def walked(self, chains: Chains, branches: Branches, expected: float) -> Chains:
        """Return the Markov chains after all their steps, in a run of about `expected` samples."""
        margins = self._margins_for(chains.g.size)
        for noise in chains.noise(np.arange(chains.steps)):
            points = chains.proposals(noise)
            chains = chains.advanced(points, branches(margins(points)))
        return chains
