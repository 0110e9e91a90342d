"""Choosing a method, and checking one against another."""

import functools
from dataclasses import replace
from typing import Unpack

from jaxrel.core.errors import AnalysisError
from jaxrel.core.findings import note
from jaxrel.core.problem import Problem
from jaxrel.core.result import Result
from jaxrel.engine import judge, rare_event
from jaxrel.engine.analysis import Analysis, analysing
from jaxrel.engine.answer import Answer
from jaxrel.engine.autodiff import sampled
from jaxrel.engine.design_points import report, vetting
from jaxrel.engine.design_points.points import SearchResult
from jaxrel.engine.rare_event import Chosen
from jaxrel.engine.results import evaluated, finished
from jaxrel.engine.sampling import checks, plain
from jaxrel.engine.sampling.driver import TELLING_COV
from jaxrel.engine.sampling.goal import DEFAULT_COV, Goal
from jaxrel.engine.sampling.totals import Run
from jaxrel.engine.settings import Settings
from jaxrel.methods.adaptive_surrogate import by_surrogate, is_for_surrogate

_PLAIN_WORK, _LAST_RESORT_WORK = 5e10, 1e10  # operations: a few seconds, and under one
_LEAST_PLAIN, _LEAST_RESORT = 2000, 30  # samples
# A mean of probabilities shows its error only after so many samples, and is given a share of the
# plain run to settle.
_LEAST_AVERAGED, _AVERAGING_SHARE = 1000, 1 / 50


def _is_hopeless(most: float, cov: float, run: Run) -> bool:
    """Whether a plain run has shown that it cannot reach `cov` in `most` samples."""
    estimate, is_mean = run.estimate, run.totals.names.has_probability
    if estimate.cov < TELLING_COV and (not is_mean or run.samples > _LEAST_AVERAGED):
        return run.samples * (estimate.cov / cov) ** 2 > most
    if is_mean:
        return run.samples > _AVERAGING_SHARE * most
    _, high = estimate.ci95
    return (1 - high) / high > most * cov**2


def _try_plain(analysis: Analysis, goal: Goal) -> tuple[Run | None, bool]:
    """A plain run, given up as soon as it looks hopeless; and whether it is the last word."""
    budget = analysis.budget
    most = min(goal.samples or _PLAIN_WORK / analysis.sampled.cost, budget.left)
    if most < _LEAST_PLAIN and not goal.samples:
        return None, False
    is_hopeless = functools.partial(_is_hopeless, most, goal.cov or DEFAULT_COV)
    trying = analysis.within(1, of_time=checks.STAGE_SHARE)
    run = plain.run_plain(trying, Goal(int(most), goal.cov), is_hopeless, checkpointed=True)
    if run.status == "budget" and not budget.out_of_time:
        run = replace(run, status="ok")
    is_done = goal.is_reached(run.estimate) if goal.cov else run.samples == goal.samples
    return run, is_done or run.status != "ok" or not budget.affords(most / 2)


def _last_resort(analysis: Analysis, goal: Goal, found: SearchResult, pilot: Run | None) -> Answer:
    """Plain samples after all, which at least bound pf."""
    if analysis.budget.affords(1):
        most = goal.samples or max(int(_LAST_RESORT_WORK / analysis.sampled.cost), _LEAST_RESORT)
        pilot = plain.run_plain(analysis, Goal(most, goal.cov))
    if pilot is None:
        raise AnalysisError("the budget ran out before any estimate was made. Raise it.")
    answer = Answer() + note("Neither FORM nor subset simulation found a way to fail.")
    if found.is_out_of_reach and pilot.estimate.pf == 0:
        answer += note(f"pf is likely far under its bound: {vetting.OUT_OF_REACH}")
        goal = Goal(pilot.samples)
    return answer + plain.concluded(analysis, goal, pilot) + judge.checked(plain.evidence(pilot))


def _rare(analysis: Analysis, found: SearchResult, goal: Goal, pilot: Run | None) -> Chosen:
    chosen = rare_event.estimated(analysis, goal, found, [plain.evidence(pilot)] if pilot else [])
    if chosen is None:
        return Chosen("monte-carlo", _last_resort(analysis, goal, found, pilot))
    answer = report.reported(analysis, found) + chosen.answer + plain.side_run(analysis)
    return Chosen(chosen.method, Answer() + pilot.findings + answer if pilot else answer)


def _plain_verdict(
    analysis: Analysis, goal: Goal, run: Run, searched: checks.Searched
) -> Answer | None:
    """None if a second look shows that the run has missed a part of pf."""
    answer, names = plain.concluded(analysis, goal, run), analysis.sampled.names
    if not names.can_fail:
        return answer
    ours, check = plain.evidence(run), checks.second_look(analysis, searched)
    if check and judge.may_have_missed(ours, check) and analysis.budget.affords(_LEAST_PLAIN):
        return None
    answer += judge.checked(ours, check)
    if goal.is_reached(run.estimate):
        answer += note("Plain Monte Carlo was enough, and it assumes nothing about g.")
    return answer


def estimate(
    problem: Problem,
    *,
    samples: int | None = None,
    cov: float | None = None,
    **settings: Unpack[Settings],
) -> Result:
    """The probability of failure, by a method chosen for the problem.

    Plain Monte Carlo is used where it reaches `cov`, 0.02 by default, in a few seconds or within
    `samples`. Otherwise importance sampling is checked against subset simulation. The choice rests
    on counts of operations, so a seed repeats its answer unless `max_seconds` cuts the run short.
    An `External` model gets `adaptive_surrogate`, and `samples` then limits its runs.

    >>> import jaxrel as jr
    >>> result = jr.estimate(jr.Problem(lambda x: 6 - x, {"x": jr.Normal(0, 1)}))
    >>> print(result.method, f"{result.pf:.0e}")
    importance-sampling 1e-09
    """
    goal = Goal.of(samples, cov)
    with analysing(problem, **settings) as analysis:
        if not analysis.joint.distributions:
            return evaluated(analysis)
        if is_for_surrogate(analysis):
            return by_surrogate(analysis, runs=goal.samples, cov=cov)
        if analysis.is_traced:
            analysis = analysis.with_margin()
            answer = sampled.about_design_points(analysis, goal.samples, starts=None)
            return finished(analysis, "importance-sampling", answer)
        if analysis.sampled.names.can_fail:
            run, is_final = _try_plain(analysis, goal)
        else:
            run, is_final = plain.run_plain(analysis, goal, checkpointed=True), True
        searched = functools.cache(functools.partial(checks.thorough_search, analysis))
        if run and is_final and (verdict := _plain_verdict(analysis, goal, run, searched)):
            return finished(analysis, "monte-carlo", verdict)
        analysis, found = searched()
        return finished(analysis, *_rare(analysis, found, goal, run))
