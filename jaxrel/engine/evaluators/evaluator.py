"""What methods ask of a model, and how it is done for any model that can give its outcomes."""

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
from jaxrel.runtime.stream import Batch
from jaxrel_kernels.arrays import AnyArray
from jaxrel_kernels.random.generator import Key
from jaxrel_kernels.reliability import on_host
from jaxrel_kernels.reliability.branches import Branches
from jaxrel_kernels.reliability.chains import Chains
from jaxrel_kernels.reliability.nearest_point import Search
from jaxrel_kernels.reliability.sums import Sums

FINE_STEP = 1e-6  # of finite differences, for a function with all its digits
# A second difference loses twice the digits of a first, so it takes a longer step.
_CURVATURE_FACTOR, _CURVATURE_STEPS = 10, (0.01, 0.5)
_STAGES_IN_MEMORY = 16
_PLACING_GAIN = 4  # compiling gains this many times less on the inputs than it does on a model


@dataclass(frozen=True)
class Counter:
    """One way to add up samples.

    Attributes:
        count: From batches, at most one for each of `devices`, to their sums.
        threads: How many may call it at a time.
        good_for: The samples beyond which a run should ask for a faster way.
    """

    count: Callable[[list[Batch]], list[Sums]]
    threads: int = 1
    devices: int = 1
    good_for: float = math.inf


class Evaluator(abc.ABC):
    """A model, as the methods see it. Points are rows of standard space.

    Attributes:
        joint: The inputs, set up for sampling.
        names: Of the parts of the model's outcome.
        cost: Rough operations for one sample. Plans rest on it, never on a timing.
        threads: How many may run the model at a time.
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
        """Of finite differences, in standard deviations. None for exact derivatives."""

    @abc.abstractmethod
    def mean_outcome(self) -> Outcome:
        """At the mean inputs."""

    @abc.abstractmethod
    def outcomes(self, samples: float, threads: int) -> Outcomes:
        """The model, ready for about so many samples."""

    def at_mean(self) -> AtMean:
        outcome = self.mean_outcome()
        outputs = {
            k: v if is_traced(v) else np.asarray(v)[()] for k, v in named_outputs(outcome).items()
        }
        holding = [text for text, held in outcome.cautions.items() if not is_traced(held) and held]
        return AtMean(outputs, holding)

    def holding(self, held: dict[str, Held]) -> Self:
        """This model with some of its random inputs held at a value."""
        other = copy.copy(self)
        other.joint = replace(self.joint, held=held)
        return other

    def counter(self, sampler: Sampler, key: Key, typical_life: float, expected: float) -> Counter:
        """For a run of about `expected` samples."""
        return self._staged(sampler, key, typical_life, self.outcomes(expected, threads=1))

    def _staged(
        self, sampler: Sampler, key: Key, typical_life: float, outcomes: Outcomes
    ) -> Counter:
        size = self.sizes.stage
        draw = stages.drawing(self.joint, sampler, key, self.runner, size)
        summed = functools.partial(stages.summed, draw, outcomes, self.names)
        return Counter(lambda batches: [summed(batch, size, typical_life) for batch in batches])

    def plain_samples(self, key: Key, count: int, size: int) -> Iterator[tuple[Drawn, Outcome]]:
        """The first `count` samples of plain Monte Carlo and their outcomes, `size` at a time."""
        draw = stages.drawing(self.joint, Plain(), key, self.runner, self.sizes.stage)
        outcomes = self.outcomes(count, threads=1)

        def piece(start: int) -> tuple[Drawn, Outcome]:
            drawn = draw(Batch(start, min(size, count - start)))
            return drawn, outcomes(drawn.inputs)

        return stream.in_order(piece, zip(range(0, count, size)), self.threads)

    def outcomes_for(self, samples: int) -> Callable[[AnyArray], Outcome]:
        """The outcomes at points, made ready once for a series of calls with so many in all."""
        size, outcomes = self.sizes.stage, self.outcomes(samples, self.threads)
        like = np.zeros((1, self.joint.dimension))
        place = self.runner.by_rows(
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
        """(points, modes). The call may be one of a run of about `expected` samples."""
        return self._margins_for(len(points))(points)

    @property
    def linearising_cost(self) -> int:
        """The model runs that one gradient takes."""
        return 1 if self.step is None else self.joint.dimension + 1

    def linearised(self, points: AnyArray, modes: AnyArray, most: int | None = None) -> Tangent:
        """The margin of each point's mode, and its gradient.

        A series of calls gives the `most` points that any of them has, and so shares one kernel.
        """
        assert self.step
        # One run gives every mode, so a point that comes again at once is not run again.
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
        """Of the margin of each point's mode."""
        return np.array([self._hessian(u, mode) for u, mode in zip(points, modes, strict=True)])

    def _hessian(self, u: np.ndarray, mode: int) -> np.ndarray:
        """From second differences along each axis, and along the diagonal of each pair."""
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
        """The search at its end, or where it would outrun the `budget`. The caller pays."""
        needed = 0

        def linearised(points: np.ndarray, conditions: np.ndarray) -> Tangent | None:
            nonlocal needed
            needed += len(points) * self.linearising_cost
            if budget and not budget.affords(needed):
                return None
            return self.linearised(points, conditions, most=len(search.u))

        return on_host.to_the_end(search, linearised)

    def walked(self, chains: Chains, branches: Branches, expected: float) -> Chains:
        """The chains after all their steps, in a run of about `expected` samples."""
        margins = self._margins_for(chains.g.size)
        for noise in chains.noise(np.arange(chains.steps)):
            points = chains.proposals(noise)
            chains = chains.advanced(points, branches(margins(points)))
        return chains
