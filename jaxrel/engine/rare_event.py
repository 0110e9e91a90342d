"""How the method `auto` estimates a small pf.

It runs importance sampling and subset simulation, because each can find failures that the other
misses.
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from jaxrel.core.errors import AnalysisError
from jaxrel.core.figures import Estimate
from jaxrel.core.findings import Findings, note
from jaxrel.engine import judge
from jaxrel.engine.analysis import Analysis
from jaxrel.engine.answer import Answer
from jaxrel.engine.design_points.points import SearchResult
from jaxrel.engine.judge import Evidence
from jaxrel.engine.samplers import Weighted
from jaxrel.engine.sampling import checks, following, importance, mixtures, subset
from jaxrel.engine.sampling.goal import DEFAULT_COV, Goal
from jaxrel.engine.sampling.subset import Descents
from jaxrel.engine.sampling.totals import Run

_LEAST_WORTH = 2**20  # importance sampling is always allowed at least this many samples
_FAR_WORSE = 2  # a c.o.v. that is this many times its target is far too large
# If subset simulation does not reach this c.o.v. with the usual effort, it gets much more effort.
_NEEDED_COV, _LONG_PATIENCE = 0.05, 0.3
_WHY = "Plain Monte Carlo would need too many samples"


class Chosen(NamedTuple):
    method: str
    answer: Answer


class _Weighted(NamedTuple):
    run: Run
    mixture: Weighted
    evidence: Evidence


def _may_go_on(analysis: Analysis, status: str, samples: int) -> bool:
    return status == "ok" and not analysis.budget.interrupted and analysis.budget.affords(samples)


def _is_progress(new: Evidence, old: Evidence) -> bool:
    return new.is_sound or judge.exceeds(new, old) or judge.best_of([old, new]) is new


def _by_importance(
    analysis: Analysis, goal: Goal, found: SearchResult, check: Descents | None
) -> tuple[_Weighted | None, Findings]:
    """Sample around the design points, and then around any missed failures that the check found."""
    guidance = mixtures.with_far_regions(analysis, mixtures.guidance_of(found))
    findings, worth = Findings(), math.inf
    if guidance:
        mixture, guidance = mixtures.adapted(analysis, guidance, mixtures.curved_places(found))
    elif check:
        mixture, guidance = following.towards(analysis, guidance, check.first.failures)
    else:
        return None, findings
    if check and goal.cov:
        worth = max(check.samples * (check.estimate.cov / goal.cov) ** 2, _LEAST_WORTH)
    best = None
    for stream in importance.STREAMS:
        dearer = 1 + mixture.density.cost / analysis.evaluator.cost
        run = importance.run_mixture(analysis, goal, mixture, stream, worth=worth / dearer)
        if not check:
            return _Weighted(run, mixture, importance.evidence(run)), findings
        evidence, unseen = checks.beside(run, mixture, check)
        latest = _Weighted(run, mixture, evidence)
        if best and not _is_progress(evidence, best.evidence):
            break
        best = latest
        is_slow = evidence.cov > _FAR_WORSE * (goal.cov or math.inf)
        if not (is_slow or judge.wants_more(evidence, check.evidence)):
            break
        if stream is importance.STREAMS[-1] or not _may_go_on(analysis, run.status, run.samples):
            break
        findings = run.findings + note(
            "Subset simulation found further places to sample, and importance sampling was "
            "repeated with them."
        )
        failures = unseen if evidence.has_missed else check.first.failures
        mixture, guidance = following.towards(analysis, guidance, failures)
    return best, findings


def _needs_subset(goal: Goal, weighted: _Weighted | None, check: Descents) -> bool:
    if weighted is None or judge.wants_more(weighted.evidence, check.evidence):
        return True
    return goal.cov is not None and weighted.evidence.cov > max(_FAR_WORSE * goal.cov, _NEEDED_COV)


def _by_subset(analysis: Analysis, goal: Goal, runs: Descents) -> Descents:
    with suppress(AnalysisError):  # if a later run fails, the earlier runs still count
        runs = subset.repeat(analysis, goal, runs)
        if goal.cov and not goal.samples and runs.status == "ok":
            needed = Goal(cov=max(goal.cov, _NEEDED_COV))
            runs = subset.repeat(analysis, needed, runs, _LONG_PATIENCE)
    return runs


def _by_nearest_point(found: SearchResult) -> list[Evidence]:
    if not found.is_telling:
        return []
    point = found.points[0]
    return [Evidence("form", Estimate(pf=math.exp(point.log_pf), beta=point.beta))]


def estimated(
    analysis: Analysis, goal: Goal, found: SearchResult, earlier: list[Evidence]
) -> Chosen | None:
    """Estimate a small pf, or return None if neither sampler finds a failure.

    The analysis must come from `with_margin`.
    """
    check = checks.try_subset(analysis.within(checks.STAGE_SHARE))
    weighted, findings = _by_importance(analysis, goal, found, check)
    status = weighted.run.status if weighted else "ok"
    if (
        check
        and _may_go_on(analysis, status, check.samples)
        and _needs_subset(goal, weighted, check)
    ):
        check = _by_subset(analysis, goal, check)
        if weighted:
            evidence, _ = checks.beside(weighted.run, weighted.mixture, check)
            weighted = weighted._replace(evidence=evidence)
    candidates = [each.evidence for each in (weighted, check) if each and each.evidence.pf > 0]
    if not candidates:
        return None
    others = [each for each in earlier if each.pf > 0] + _by_nearest_point(found)
    chosen, verdict = judge.weighed(candidates, others, was_checked=check is not None)
    if weighted and weighted.evidence.pf > 0 and chosen.method != "subset":
        answer = importance.concluded(analysis, goal, weighted.run, weighted.mixture)
        why = "so pf was estimated by importance sampling around the design points"
    else:
        assert check
        own_goal = Goal(cov=goal.cov or DEFAULT_COV, is_default=goal.is_default)
        answer = subset.concluded(
            analysis, own_goal, check if status == "ok" else replace(check, status=status)
        )
        why = "and importance sampling converged too slowly"
    return Chosen(chosen.method, Answer() + findings + answer + note(f"{_WHY}, {why}.") + verdict)
