"""One run of subset simulation. It lowers the level of g until a tenth of the samples fail."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxrel.core.errors import AnalysisError
from jaxrel.core.summary import number
from jaxrel.engine.analysis import Analysis
from jaxrel.engine.streams import Stream
from jaxrel_kernels.reliability.branches import Branches
from jaxrel_kernels.reliability.chains import STEPS, Level, Move

MAX_LEVELS = 40
USUAL_LEVELS = 8  # assumed for planning, before the number of levels is known
# Limits on one level: its samples, its samples times variables, and its operations.
_MOST_SAMPLES, _MOST_ELEMENTS, _MOST_COST = 2**16, 2**21, 4e8
_FEWEST_SAMPLES, _FEWEST_CHAINS = 200, 8
# The step size is adjusted to accept four steps in ten, and is reduced at each new level.
_FIRST_STRIDE, _ACCEPTANCE, _STEERING, _NARROWING = 0.6, 0.4, 2, 0.9
_FOR_SCALES = 1024  # samples used to find the scale of each condition
_MOST_GROUPS, _GROUPED = 15, 2000  # the most groups, and the failures that are sorted into them
_FAILURES_FOR_A_VARIABLE = 10  # in each group, so that the group's mean is not mostly noise


class Threshold(NamedTuple):
    g: float
    probability: float


@dataclass(frozen=True)
class Descent:
    """The result of one run of subset simulation.

    Attributes:
        parts: For each sample of the first level, the amount that its descendants add to pf.
        undefined: The probability that the model gives NaN.
        failures: The points of the last level that failed.
    """

    pf: float
    parts: np.ndarray
    undefined: float
    failures: np.ndarray
    levels: list[Threshold]
    samples: int


def size_for(analysis: Analysis) -> int:
    """Return the number of samples in each level."""
    conditions = analysis.conditions()
    size = min(
        _MOST_SAMPLES,
        _MOST_ELEMENTS / conditions.logic.count,
        _MOST_ELEMENTS / analysis.joint.dimension,
        max(_MOST_COST / conditions.evaluator.cost, _FEWEST_SAMPLES),
        analysis.budget.left / USUAL_LEVELS,
    )
    return STEPS * 2 ** int(math.log2(max(size / STEPS, _FEWEST_CHAINS)))


def _pay(analysis: Analysis, samples: int) -> None:
    if not analysis.budget.affords(samples):
        raise AnalysisError(
            "the budget ran out before subset simulation reached failure. Raise "
            "`max_evaluations` or `max_seconds`."
        )
    analysis.budget.spend(samples)


def descend(analysis: Analysis, size: int, run: int = 0, expected: float = 0) -> Descent:
    """Make run number `run` of a series that will take about `expected` samples in total."""
    (evaluator, logic), stream, count = analysis.conditions(), Stream.SUBSET + run, size // STEPS
    rng = analysis.numpy_generator(stream)
    _pay(analysis, size)
    u = rng.standard_normal((size, analysis.joint.dimension))
    margins = evaluator.margins(u, expected)
    branches = Branches.of(logic.system, margins[:_FOR_SCALES], logic.is_guessed)
    level = Level.first(u, np.asarray(branches(margins)))
    share, stride, levels = 1.0, _FIRST_STRIDE, list[Threshold]()
    while int(level.failed) < count:
        limits, below = np.asarray(level.limits), int(level.below)
        if below == size or len(levels) == MAX_LEVELS:
            least = float(np.asarray(level.g).min())
            raise AnalysisError(
                "subset simulation never reached failure: g stayed above "
                f"{number(least, 3)} down to a probability of {number(share / size, 1)}. "
                "Either the part cannot fail, or g is flat (it does not change with the inputs)."
            )
        if limits.max() <= 0:
            break
        _pay(analysis, size)
        share *= below / size
        levels.append(Threshold(float(limits.min()), share))
        order, first = np.resize(rng.permutation(below), count), len(levels) * size
        move = Move(analysis.key(stream), np.uint64(first), np.float64(stride), order)
        level = evaluator.next_level(level, move, branches, max(expected, first))
        excess = int(level.accepted) / size - _ACCEPTANCE
        stride = min(_NARROWING * stride * math.exp(_STEERING * excess), 1.0)
    u, g, ancestors = map(np.asarray, (level.u, level.g, level.ancestors))
    failed = g.min(axis=1) <= 0
    pf = share * float(failed.mean())
    return Descent(
        pf=pf,
        parts=np.bincount(ancestors[failed], minlength=size) * (share / size),
        undefined=share * float(np.isneginf(g.min(axis=1)).mean()),
        failures=u[failed],
        levels=[*levels, Threshold(0.0, pf)],
        samples=size * (len(levels) + 1),
    )


def groups(failures: np.ndarray) -> list[np.ndarray]:
    """Sort a subsample of the failures into a few well-separated groups."""
    u = failures[:: max(len(failures) // _GROUPED, 1)]
    count = min(_MOST_GROUPS, max(len(u) // (_FAILURES_FOR_A_VARIABLE * u.shape[1]), 1))
    gaps = [np.linalg.norm(u - u[np.linalg.norm(u, axis=1).argmin()], axis=1)]
    for _ in range(count - 1):
        gaps.append(np.linalg.norm(u - u[np.min(gaps, axis=0).argmax()], axis=1))
    group = np.argmin(gaps, axis=0)
    return [u[group == k] for k in np.unique(group)]
