"""One run of subset simulation: down through levels of g until a tenth of the samples fail."""

import math
from dataclasses import dataclass

import numpy as np

from jaxrel.core.errors import AnalysisError
from jaxrel.core.summary import number
from jaxrel.engine.analysis import Analysis
from jaxrel.engine.evaluators.evaluator import least
from jaxrel_kernels.reliability.chains import Chains

STEPS = 10  # the length of a chain, and so one over the probability of a level
MAX_LEVELS = 40


@dataclass(frozen=True)
class Descent:
    """`parts` is what each first-level sample's descendants add to pf."""

    pf: float
    parts: np.ndarray
    undefined: float
    failures: np.ndarray
    levels: list[tuple[float, float]]
    samples: int


def size_for(analysis: Analysis) -> int:
    """Samples in a level."""
    model = analysis.model
    size = min(2**16, 2**21 / model.joint.dimension, max(4e8 / model.cost, 200), analysis.left / 8)
    return STEPS * 2 ** int(math.log2(max(size / STEPS, 8)))


def descend(analysis: Analysis, size: int, run: int) -> Descent:
    model, rng, chains = analysis.model, analysis.random(100 + run), size // STEPS

    def pay() -> None:
        if not analysis.affords(size):
            raise AnalysisError(
                "the budget ran out before subset simulation reached failure. Raise it."
            )
        analysis.evaluations += size

    pay()
    u = rng.standard_normal((size, model.joint.dimension))
    g, root = least(model.margins(u)), np.arange(size)
    share, stride, levels = 1.0, 0.6, list[tuple[float, float]]()
    while np.count_nonzero(g <= 0) < chains:
        # Strictly under the next value: that keeps the estimate unbiased, and copes with ties.
        level = np.nextafter(np.partition(g, chains)[chains], -np.inf)
        if not (g <= level).any():
            level = g.min()  # on a plateau, keep the plateau
        below = np.flatnonzero(g <= level)
        if len(below) == size or len(levels) == MAX_LEVELS:
            raise AnalysisError(
                "subset simulation never reached failure: g stayed above "
                f"{number(float(g.min()), 3)} down to a probability of {number(share / size, 1)}. "
                "The part may be unable to fail, or g is flat."
            )
        if level <= 0:
            break
        pay()
        share *= len(below) / size
        levels.append((float(level), share))
        seeds = np.resize(rng.permutation(below), chains)
        state = Chains(
            analysis.key(100 + run),
            np.uint64(len(levels) * size),
            level,
            np.float64(stride),
            np.tile(u[seeds], (STEPS, 1, 1)),
            np.tile(g[seeds], (STEPS, 1)),
            np.int64(0),
            np.int64(0),
        )
        state = model.iterate(state, None)
        u, g, root = state.u.reshape(size, -1), state.g.ravel(), np.tile(root[seeds], STEPS)
        # Each level is narrower than the last; aim for four steps in ten to be accepted.
        stride = min(0.9 * stride * math.exp(2 * (state.accepted / size - 0.4)), 1.0)
    failed = g <= 0
    parts = np.bincount(root[failed], minlength=size) * (share / size)
    pf, samples = share * float(failed.mean()), size * (len(levels) + 1)
    return Descent(
        pf, parts, share * float(np.isneginf(g).mean()), u[failed], [*levels, (0.0, pf)], samples
    )


def centres(descent: Descent, count: int = 15) -> list[np.ndarray]:
    """A few points that stand for the failures: the means of well-separated groups."""
    u = descent.failures[:: max(len(descent.failures) // 2000, 1)]
    count = min(count, max(len(u) // (10 * u.shape[1]), 1))
    gaps = [np.linalg.norm(u - u[np.linalg.norm(u, axis=1).argmin()], axis=1)]
    for _ in range(count - 1):
        gaps.append(np.linalg.norm(u - u[np.min(gaps, axis=0).argmax()], axis=1))
    group = np.argmin(gaps, axis=0)
    return [u[group == k].mean(axis=0) for k in np.unique(group)]
