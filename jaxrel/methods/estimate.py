"""Choosing a method, and checking one against another."""

import functools
import math
from dataclasses import replace
from typing import NamedTuple, Unpack

import numpy as np
from scipy.special import ndtr

from jaxrel.core.errors import AnalysisError
from jaxrel.core.figures import Estimate, Figures
from jaxrel.core.findings import note
from jaxrel.core.problem import Problem
from jaxrel.core.result import Result
from jaxrel.engine import judge
from jaxrel.engine.analysis import Analysis, analysing
from jaxrel.engine.answer import Answer
from jaxrel.engine.autodiff import sampled
from jaxrel.engine.design_points import report, search, vetting
from jaxrel.engine.design_points.points import SearchResult
from jaxrel.engine.results import evaluated, finished
from jaxrel.engine.sampling import importance, levels, mixtures, plain, subset
from jaxrel.engine.sampling.driver import TELLING_COV
from jaxrel.engine.sampling.goal import DEFAULT_COV, Goal
from jaxrel.engine.sampling.subset import Descents
from jaxrel.engine.sampling.totals import Run
from jaxrel.engine.settings import Settings
from jaxrel.engine.streams import Stream

_PLAIN_WORK, _LAST_RESORT_WORK = 5e10, 1e10  # operations: a few seconds, and under one
_LEAST_PLAIN, _LEAST_RESORT = 2000, 30  # samples
# A mean of probabilities shows its error only after so many samples, and is given a share of the
# plain run to settle.
_LEAST_AVERAGED, _AVERAGING_SHARE = 1000, 1 / 50
_STAGE_SHARE = 0.4  # of the budget that is left: for the plain run's time, the search, the check
_STARTS = 129  # four times FORM's, since nothing but the check would find a missed region
_CHECK_COV, _CHECK_LEVELS = 0.05, 60  # for subset simulation as a check: its goal and its limit
_LEAST_SUBSET, _SUBSET_COST = 1000, 1e8  # samples; and operations for one, unless there is a budget
_FAR_WORSE = 2  # one c.o.v. over another
_KEPT_CENTRES = 32  # of the design points, beside those from subset simulation
_WHY = "Plain Monte Carlo would need too many samples"


class _Chosen(NamedTuple):
    method: str
    answer: Answer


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
    trying = analysis.within(1, of_time=_STAGE_SHARE)
    run = plain.run_plain(trying, Goal(int(most), goal.cov), is_hopeless, checkpointed=True)
    if run.status == "budget" and not budget.out_of_time:
        run = replace(run, status="ok")
    is_done = goal.is_reached(run.estimate) if goal.cov else run.samples == goal.samples
    return run, is_done or run.status != "ok" or not budget.affords(most / 2)


def _try_subset(analysis: Analysis, goal: Goal) -> Descents | None:
    """None if it never reaches failure, or the budget cannot carry it."""
    is_too_slow = analysis.evaluator.cost >= _SUBSET_COST and not analysis.budget.is_limited
    if is_too_slow or not analysis.budget.affords(_LEAST_SUBSET):
        return None
    try:
        runs = subset.repeat(analysis, goal)
    except AnalysisError:
        return None
    return replace(runs, status="ok") if runs.status == "budget" else runs


def _weighed(method: str, ours: Estimate, others: dict[str, Estimate], why: str) -> Answer:
    return Answer(
        Figures(estimates=others or None), judge.compared(method, ours, others) + note(why)
    )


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
    return answer + plain.concluded(analysis, goal, pilot)


def _about(
    analysis: Analysis, goal: Goal, centres: list[np.ndarray], others: dict[str, Estimate]
) -> _Chosen:
    """Importance sampling, with subset simulation as its check and its stand-in."""
    check_goal = Goal(_CHECK_LEVELS * levels.size_for(analysis), max(_CHECK_COV, goal.cov or 0))
    check = _try_subset(analysis.within(_STAGE_SHARE), check_goal)
    run = importance.run_mixture(analysis, goal, mixtures.adapted(analysis, mixtures.over(centres)))
    answer = Answer()
    if check:
        has_missed = judge.finds_more(run.estimate, check.estimate)
        is_slow = run.estimate.cov > _FAR_WORSE * (goal.cov or math.inf)
        may_go_on = run.status == "ok" and not analysis.budget.interrupted
        if (has_missed or is_slow) and may_go_on and analysis.budget.affords(run.samples):
            answer += run.findings + note("Subset simulation showed where else to sample.")
            wider = mixtures.over(
                [*centres[:_KEPT_CENTRES], *levels.centres(check.first)], even=True
            )
            mixture = mixtures.adapted(analysis, wider)
            run = importance.run_mixture(analysis, goal, mixture, Stream.SECOND_IMPORTANCE)
        if _FAR_WORSE * check.estimate.cov < run.estimate.cov and not goal.is_reached(run.estimate):
            why = f"{_WHY}, and importance sampling converged too slowly."
            answer += _weighed(
                "subset", check.estimate, others | {"importance-sampling": run.estimate}, why
            )
            own_goal, check = Goal(cov=goal.cov or DEFAULT_COV), replace(check, status=run.status)
            return _Chosen("subset", answer + subset.concluded(analysis, own_goal, check))
        others = others | {"subset": check.estimate}
    answer += importance.concluded(analysis, goal, run)
    why = f"{_WHY}, so pf is by importance sampling about the design points."
    return _Chosen(
        "importance-sampling", answer + _weighed("importance-sampling", run.estimate, others, why)
    )


def _rare(analysis: Analysis, goal: Goal, pilot: Run | None) -> _Chosen:
    found = search.find(analysis.within(_STAGE_SHARE), most=_STARTS)
    centres, others = mixtures.centres_of(found), dict[str, Estimate]()
    if pilot and pilot.estimate.pf > 0 and not pilot.totals.is_weighted:
        others["monte-carlo"] = pilot.estimate
    if found.is_telling:
        beta = found.points[0].beta
        others["form"] = Estimate(pf=float(ndtr(-beta)), beta=beta)
    if centres:
        method, answer = _about(analysis, goal, centres, others)
    elif runs := _try_subset(analysis, goal):
        why = f"{_WHY}, and no design point could guide the sampling."
        answer = _weighed("subset", runs.estimate, others, why)
        method, answer = "subset", answer + subset.concluded(analysis, goal, runs)
    else:
        return _Chosen("monte-carlo", _last_resort(analysis, goal, found, pilot))
    answer = report.reported(analysis, found) + answer + plain.side_run(analysis)
    return _Chosen(method, Answer() + pilot.findings + answer if pilot else answer)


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

    >>> import jaxrel as jr
    >>> result = jr.estimate(jr.Problem(lambda x: 6 - x, {"x": jr.Normal(0, 1)}))
    >>> print(result.method, f"{result.pf:.0e}")
    importance-sampling 1e-09
    """
    goal = Goal.of(samples, cov)
    with analysing(problem, **settings) as analysis:
        if not analysis.joint.distributions:
            return evaluated(analysis)
        if analysis.is_traced:
            analysis = analysis.with_margin()
            answer = sampled.about_design_points(analysis, goal.samples, starts=None)
            return finished(analysis, "importance-sampling", answer)
        if analysis.sampled.names.can_fail:
            run, is_final = _try_plain(analysis, goal)
        else:
            run, is_final = plain.run_plain(analysis, goal, checkpointed=True), True
        if run and is_final:
            answer = plain.concluded(analysis, goal, run)
            if goal.is_reached(run.estimate):
                answer += note("Plain Monte Carlo was enough, and it assumes nothing about g.")
            return finished(analysis, "monte-carlo", answer)
        analysis = analysis.with_margin()
        return finished(analysis, *_rare(analysis, goal, run))
