"""One run of subset simulation: down through levels of g until a tenth of the samples fail."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxrel.core.errors import AnalysisError
from jaxrel.core.summary import number
from jaxrel.engine.analysis import Analysis
from jaxrel.engine.evaluators.outcomes import least_margin
from jaxrel.engine.streams import Stream
from jaxrel_kernels.reliability import chains

STEPS = 10  # the length of a chain, and so one over the probability of a level
MAX_LEVELS = 40
USUAL_LEVELS = 8  # for a plan that is made before their number is known
# A level is bounded in samples, in samples times variables, and in operations.
_MOST_SAMPLES, _MOST_ELEMENTS, _MOST_COST = 2**16, 2**21, 4e8
_FEWEST_SAMPLES, _FEWEST_CHAINS = 200, 8
# The stride is steered towards accepting four steps in ten, and each level is narrower.
_FIRST_STRIDE, _ACCEPTANCE, _STEERING, _NARROWING = 0.6, 0.4, 2, 0.9
_MOST_GROUPS, _GROUPED = 15, 2000  # and the failures that are sorted into them
_FAILURES_FOR_A_VARIABLE = 10  # in a group, so that its mean is not mostly noise


class Level(NamedTuple):
    g: float
    probability: float


@dataclass(frozen=True)
class Descent:
    """One run.

    Attributes:
        parts: What each first-level sample's descendants add to pf.
        undefined: The probability of NaN.
        failures: The points of the last level that failed.
    """

    pf: float
    parts: np.ndarray
    undefined: float
    failures: np.ndarray
    levels: list[Level]
    samples: int


def size_for(analysis: Analysis) -> int:
    """Samples in a level."""
    size = min(
        _MOST_SAMPLES,
        _MOST_ELEMENTS / analysis.joint.dimension,
        max(_MOST_COST / analysis.evaluator.cost, _FEWEST_SAMPLES),
        analysis.budget.left / USUAL_LEVELS,
    )
    return STEPS * 2 ** int(math.log2(max(size / STEPS, _FEWEST_CHAINS)))


def _next_level(g: np.ndarray, count: int) -> float:
    # Strictly under the next value: that keeps the estimate unbiased, and copes with ties.
    level = np.nextafter(np.partition(g, count)[count], -np.inf)
    return float(level if (g <= level).any() else g.min())  # on a plateau, keep the plateau


def _pay(analysis: Analysis, samples: int) -> None:
    if not analysis.budget.affords(samples):
        raise AnalysisError(
            "the budget ran out before subset simulation reached failure. Raise it."
        )
    analysis.budget.spend(samples)


def descend(analysis: Analysis, size: int, run: int = 0, expected: float = 0) -> Descent:
    """Run number `run`, of a series that will take about `expected` samples in all."""
    evaluator, stream, count = analysis.evaluator, Stream.SUBSET + run, size // STEPS
    rng = analysis.numpy_generator(stream)
    _pay(analysis, size)
    u = rng.standard_normal((size, analysis.joint.dimension))
    g, ancestors = np.asarray(least_margin(evaluator.margins(u, expected))), np.arange(size)
    share, stride, levels = 1.0, _FIRST_STRIDE, list[Level]()
    while np.count_nonzero(g <= 0) < count:
        level = _next_level(g, count)
        below = np.flatnonzero(g <= level)
        if len(below) == size or len(levels) == MAX_LEVELS:
            raise AnalysisError(
                "subset simulation never reached failure: g stayed above "
                f"{number(float(g.min()), 3)} down to a probability of {number(share / size, 1)}. "
                "The part may be unable to fail, or g is flat."
            )
        if level <= 0:
            break
        _pay(analysis, size)
        share *= len(below) / size
        levels.append(Level(level, share))
        seeds, first = np.resize(rng.permutation(below), count), len(levels) * size
        start = chains.started(
            analysis.key(stream), first, level, stride, u[seeds], g[seeds], STEPS
        )
        walked = evaluator.walked(start, max(expected, first))
        u, g = np.reshape(walked.u, (size, -1)), np.ravel(walked.g)
        ancestors = np.tile(ancestors[seeds], STEPS)
        excess = int(walked.accepted) / size - _ACCEPTANCE
        stride = min(_NARROWING * stride * math.exp(_STEERING * excess), 1.0)
    failed = g <= 0
    pf = share * float(failed.mean())
    return Descent(
        pf=pf,
        parts=np.bincount(ancestors[failed], minlength=size) * (share / size),
        undefined=share * float(np.isneginf(g).mean()),
        failures=u[failed],
        levels=[*levels, Level(0.0, pf)],
        samples=size * (len(levels) + 1),
    )


def centres(descent: Descent) -> list[np.ndarray]:
    """A few points that stand for the failures: the means of well-separated groups."""
    u = descent.failures[:: max(len(descent.failures) // _GROUPED, 1)]
    count = min(_MOST_GROUPS, max(len(u) // (_FAILURES_FOR_A_VARIABLE * u.shape[1]), 1))
    gaps = [np.linalg.norm(u - u[np.linalg.norm(u, axis=1).argmin()], axis=1)]
    for _ in range(count - 1):
        gaps.append(np.linalg.norm(u - u[np.min(gaps, axis=0).argmax()], axis=1))
    group = np.argmin(gaps, axis=0)
    return [u[group == k].mean(axis=0) for k in np.unique(group)]


def scouted_centres(analysis: Analysis) -> list[np.ndarray]:
    """Centres for importance sampling where there is no design point, from one run."""
    return centres(descend(analysis, size_for(analysis)))
