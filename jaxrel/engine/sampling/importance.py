"""Sampling about the design points."""

import functools
import math
from dataclasses import asdict
from typing import Any

import numpy as np
from scipy.special import log_ndtr

from jaxrel.core.errors import AnalysisError
from jaxrel.core.result import Estimate
from jaxrel.core.summary import number, percent
from jaxrel.engine.analysis import Analysis
from jaxrel.engine.design_points import search
from jaxrel.engine.design_points.search import Found
from jaxrel.engine.evaluators.evaluator import least
from jaxrel.engine.sampling import driver, estimators, plain
from jaxrel.engine.sampling.driver import Goal, Plan, Run
from jaxrel.engine.sampling.estimators import Totals
from jaxrel.engine.sampling.samplers import Mixture
from jaxrel.runtime import stream

_PILOT = 2**13
_CHECK = 2**15
_ALLOWED = 0.2
_MOST_CENTRES = 63


def mixture_over(centres: list[np.ndarray], even: bool = False) -> Mixture:
    """Shares follow first-order probabilities, flattened in case those mislead."""
    points = np.array(sorted(centres, key=np.linalg.norm)[:_MOST_CENTRES])
    log = log_ndtr(-np.linalg.norm(points, axis=1)) * (not even)
    kept = log > log.max() - 16
    return Mixture.about(points[kept], np.exp((log[kept] - log.max()) / 2))


def centres_of(found: Found) -> list[np.ndarray]:
    """Where to sample. None helps if the origin itself fails."""
    if not (found.at_origin > 0).all():
        return []
    return [point.u for point in found.points] + [u for _, u in found.loose]


def _refitted(mixture: Mixture, u: np.ndarray, weights: np.ndarray) -> Mixture:
    """Weighted expectation-maximisation, with a new centre on the heaviest failure."""
    used = (mixture.shares > 0) & (mixture.spreads == 1)
    centres = np.vstack([mixture.centres[used][: _MOST_CENTRES - 1], u[weights.argmax()]])
    fitted = Mixture.about(centres, np.ones(len(centres)))
    for _ in range(5):
        ratios = fitted.ratios(u)
        mass = (ratios / ratios.sum(axis=1, keepdims=True) * weights[:, None])[:, : len(centres)]
        total = mass.sum(axis=0) + 1e-300
        # A mean of few points is noise in every direction, so it moves a centre only in part.
        count = total**2 / ((mass**2).sum(axis=0) + 1e-300)
        trust = (count / (count + u.shape[1]))[:, None]
        moved = centres + trust * (mass.T @ u / total[:, None] - centres)
        fitted = Mixture.about(moved, total / total.sum() + 0.02 / len(centres))
    return fitted


def adapted(analysis: Analysis, mixture: Mixture) -> Mixture:
    """Refit to half of a pilot run, for as long as that lowers the variance on the other half."""
    count, rng = min(_PILOT, 2**21 // analysis.joint.dimension), analysis.random(1)
    for _ in range(3):
        if not analysis.is_cheap(4 * count):
            break
        u, weights = mixture.draw(rng, count)
        failed = least(analysis.model.margins(u)) <= 0
        analysis.evaluations += count
        u, weights = u[failed], weights[failed]
        if len(u) < 20 or not weights.max() > 1e-100:
            break
        fitted = _refitted(mixture, u[::2], weights[::2])
        new = math.exp(fitted.log_scale - mixture.log_scale) / fitted.ratios(u[1::2]).sum(axis=1)
        if not weights[1::2] @ new < 0.7 * weights[1::2] @ weights[1::2]:
            break
        mixture = fitted
    return mixture


def run_mixture(analysis: Analysis, goal: Goal, mixture: Mixture, key: int = 1) -> Run:
    model, scale = analysis.sampled, math.exp(mixture.log_scale)

    def enough(run: Run) -> bool:
        even = estimators.effective(run.totals) >= driver.EVEN
        return run.totals.samples >= first and goal.reached(run.estimate) and even

    def judge(totals: Totals) -> Estimate:
        return estimators.weighted(totals, 0, scale)

    most = goal.most(analysis, 0.05)
    first = min(model.smallest, max(most // 16, 1))
    batches = functools.partial(stream.batches, most, first, model.largest)
    name = f"importance {key}" if key in (1, 3) and model.joint.held is None else None
    return driver.accumulate(analysis, goal, Plan(mixture, key, batches, judge, enough, name))


def by_flag(analysis: Analysis, mixture: Mixture, totals: Totals) -> list[Estimate]:
    """The probability of each flag, with a warning if doubtful samples add to pf."""
    scale = math.exp(mixture.log_scale)
    parts = [estimators.weighted(totals, k, scale) for k in range(len(totals.sums["weights"]))]
    driver.warn_of_nan(analysis, parts[1].pf, parts[0].pf)
    for caution, part in zip(analysis.sampled.layout.cautions[::-1], parts[::-1], strict=False):
        if part.pf > 1e-4 * parts[0].pf:
            analysis.warn(f"In {percent(part.pf / parts[0].pf)} of failures, {caution}")
    return parts


def conclude(analysis: Analysis, goal: Goal, mixture: Mixture, run: Run) -> dict[str, Any]:
    layout, totals = analysis.sampled.layout, run.totals
    if not run.estimate.pf > 0:
        raise AnalysisError(
            f"none of {totals.samples:,} samples about the design points failed. Ask for more, or "
            "use subset simulation."
        )
    parts = by_flag(analysis, mixture, totals)
    driver.warn_if_short(analysis, goal, totals.samples, run.estimate)
    driver.warn_if_uneven(analysis, totals)
    analysis.found.exhibits += driver.convergence(run)
    return asdict(run.estimate) | {
        "samples": totals.samples,
        "seed": analysis.seed,
        "non_finite": parts[1].pf,
        "effective_samples": estimators.effective(totals),
        "modes": dict(zip(layout.counted_modes, parts[2:], strict=False)) or None,
    }


def spot_check(
    analysis: Analysis, found: Found | None, ours: Estimate, name: str, wanted: bool | None
) -> dict[str, Estimate] | None:
    """Compare another method's answer with a short run, and warn if they are far apart."""
    cheap = analysis.is_cheap(_CHECK // 8)
    if not (cheap if wanted is None else wanted) or not analysis.affords(100):
        if wanted is None:
            analysis.found.notes.append(
                f"{name} was not checked by sampling. Set check to true for that."
            )
        return None
    centres = centres_of(found or search.find(analysis))
    goal = Goal(_CHECK if analysis.is_cheap(_CHECK) else _CHECK // (8 if cheap else 64), None)
    if centres:
        method, run = "importance-sampling", run_mixture(analysis, goal, mixture_over(centres), 2)
    else:
        method, run = "monte-carlo", plain.run_plain(analysis, goal)
    theirs = run.estimate
    if theirs.pf in (0, 1):
        low, high = theirs.ci95
        wrong = bool(centres) or not low / 2 <= ours.pf <= 2 * high
    else:
        wrong = estimators.disagree(ours, theirs, _ALLOWED)
    if wrong:
        analysis.warn(
            f"{name} is not to be trusted here: it gives {number(ours.pf, 3)}, but a check by "
            f"sampling gives {number(theirs.pf, 3)}. Use the method auto."
        )
    return {method: theirs}
