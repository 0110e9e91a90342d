"""Checks the final design with independent samples."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from jaxrel.core.checks import require
from jaxrel.core.figures import DesignMode, Estimate, Figures
from jaxrel.core.findings import Findings, warning
from jaxrel.core.summary import number, percent
from jaxrel.engine.analysis import Analysis
from jaxrel.engine.answer import Answer
from jaxrel.engine.design_points import search
from jaxrel.engine.design_points.points import SearchResult
from jaxrel.engine.sampling import estimators, importance, mixtures, plain, remarks, shares
from jaxrel.engine.sampling.goal import Goal
from jaxrel.engine.streams import Stream

# Operations (about a second), then the fewest and most samples.
_COST, _FEWEST, _MOST = 2e10, 2000, 2**18
# An imprecise pf gets a warning, unless it is `_FAR_UNDER` times under its target.
_ROUGH_COV, _FAR_UNDER = 0.3, 10
_FARTHEST = 25  # standard deviations; farther out, the squares of the weights underflow
_ALLOWED = 1.03  # the factor by which pf may exceed its target
_BY_CHANCE = 0.01  # that a design which meets its target is said to miss it


def _sampled(analysis: Analysis, found: SearchResult, mode: int) -> tuple[Estimate, Findings]:
    goal = Goal(int(np.clip(_COST / analysis.evaluator.cost, _FEWEST, _MOST)))
    own, names = found.of_mode(mode), analysis.evaluator.names
    is_near = min(own.nearest, own.nearest_loose) < _FARTHEST
    if is_near and all(point.beta > 0 for point in own.points):
        # With several modes, skip the pilot run: it would move samples to the other modes too.
        is_alone = len(found.conditions.logic.targets) == 1
        mixture = (
            mixtures.for_points(analysis, own)
            if is_alone
            else mixtures.over(mixtures.guidance_of(own))
        )
        totals = importance.run_mixture(analysis, goal, mixture, Stream.DESIGN_CHECK).totals
        findings = importance.doubts(analysis, totals)
    else:
        totals = plain.run_plain(analysis, goal).totals
        findings = remarks.undefined(analysis, totals.counts.undefined / totals.samples)
        findings += plain.cautions(totals)
    estimates = estimators.by_flag(totals)
    return estimates.modes[
        names.modes[mode]
    ] if names.is_series and estimates.modes else estimates.failed, findings


def _each_sampled(analysis: Analysis, count: int) -> tuple[list[Estimate], Findings]:
    if count > 1 and not analysis.evaluator.names.counted_modes:
        each = shares.own_probabilities(analysis)
        require(
            bool(each),
            "there are too many failure modes to check the design by sampling. Combine some "
            "modes into one by taking the min of their margins.",
        )
        return each, Findings()
    found = search.find(analysis)
    pairs = [_sampled(analysis, found, mode) for mode in range(count)]
    return [estimate for estimate, _ in pairs], sum((own for _, own in pairs), Findings())


class Verified(NamedTuple):
    """`shortfalls` are the amounts of beta by which each mode clearly misses its target, or 0."""

    answer: Answer
    shortfalls: np.ndarray
    misses: list[str]


def verified(
    analysis: Analysis, names: Sequence[str], betas: np.ndarray, targets: np.ndarray
) -> Verified:
    """Estimate the pf of each mode, or of the system, from new, independent samples."""
    (each, findings), modes = _each_sampled(analysis, len(names)), {}
    shortfalls, misses = np.zeros(len(names)), []
    # Among many modes, one is likely to be high by chance.
    errors = -ndtri(_BY_CHANCE / len(names))
    for mode, (name, sampled) in enumerate(zip(names, each, strict=True)):
        target = float(ndtr(-targets[mode]))
        if sampled.pf > target / _FAR_UNDER and sampled.cov > _ROUGH_COV:
            findings += warning(
                f"Sampling could not confirm the pf of {name}, because the coefficient of "
                f"variation (c.o.v.) of the estimate is {percent(sampled.cov)}. Analyse this "
                "design with the method auto."
            )
        if sampled.pf * np.exp(-errors * sampled.cov) > _ALLOWED * target:
            shortfalls[mode] = targets[mode] - max(sampled.beta, -_FARTHEST)
            misses.append(
                f"The design misses its target for {name}: sampling gives pf "
                f"{number(sampled.pf, 3)}, which is {percent(sampled.pf / target - 1)} above the "
                f"target of {number(target, 3)}."
            )
        modes[name] = DesignMode(
            beta=float(betas[mode]),
            target_pf=target,
            pf_sampled=sampled.pf,
            cov=sampled.cov,
            ci95=sampled.ci95,
        )
    return Verified(Answer(Figures(modes=modes), findings), shortfalls, misses)
