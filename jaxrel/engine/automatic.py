"""Choosing a method, and checking one against another."""

import functools
from dataclasses import replace

from jaxrel.core.errors import AnalysisError
from jaxrel.core.findings import note
from jaxrel.engine import judge, rare_event, strata
from jaxrel.engine.analysis import Analysis
from jaxrel.engine.answer import Answer
from jaxrel.engine.design_points import report, vetting
from jaxrel.engine.design_points.points import SearchResult
from jaxrel.engine.rare_event import Chosen
from jaxrel.engine.sampling import checks, plain
from jaxrel.engine.sampling.driver import TELLING_COV
from jaxrel.engine.sampling.goal import DEFAULT_COV, Goal
from jaxrel.engine.sampling.totals import Run

_PLAIN_WORK, _LAST_RESORT_WORK = 5e10, 1e10  # operations: a few seconds, and under one second
_LEAST_PLAIN, _LEAST_RESORT = 2000, 30  # samples
# The error of a mean of probabilities is reliable only after this many samples. The mean may use
# this fraction of the plain run to converge.
_LEAST_AVERAGED, _AVERAGING_SHARE = 1000, 1 / 50


def _is_hopeless(most: float, cov: float, run: Run) -> bool:
    """Whether a plain Monte Carlo run has shown that it cannot reach `cov` in `most` samples."""
    estimate, is_mean = run.estimate, run.totals.names.has_probability
    if estimate.cov < TELLING_COV and (not is_mean or run.samples > _LEAST_AVERAGED):
        return run.samples * (estimate.cov / cov) ** 2 > most
    if is_mean:
        return run.samples > _AVERAGING_SHARE * most
    _, high = estimate.ci95
    return (1 - high) / high > most * cov**2


def _try_plain(analysis: Analysis, goal: Goal) -> tuple[Run | None, bool]:
    """Run plain Monte Carlo, and stop early if it cannot reach the goal.

    Returns the run, and whether it is final, so that no other method needs to be tried.
    """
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
    """Fall back on plain Monte Carlo, which at least gives an upper bound on pf."""
    if has_budget := analysis.budget.affords(1):
        most = goal.samples or max(int(_LAST_RESORT_WORK / analysis.sampled.cost), _LEAST_RESORT)
        pilot = plain.run_plain(analysis, Goal(most, goal.cov))
    if pilot is None:
        raise AnalysisError(
            "the budget ran out before any estimate was made. Raise max_evaluations or max_seconds."
        )
    why = "Neither FORM nor subset simulation found a failure region."
    if not has_budget:
        why = "The budget ran out before FORM or subset simulation had finished."
    answer = Answer() + note(why)
    if found.is_out_of_reach and pilot.estimate.pf == 0:
        answer += note(f"pf is probably far below its upper bound: {vetting.OUT_OF_REACH}")
        goal = Goal(pilot.samples)
    return answer + plain.concluded(analysis, goal, pilot) + judge.checked(plain.evidence(pilot))


def _rare(analysis: Analysis, found: SearchResult, goal: Goal, pilot: Run | None) -> Chosen:
    chosen = rare_event.estimated(analysis, goal, found, [plain.evidence(pilot)] if pilot else [])
    if chosen is None:
        return Chosen("monte-carlo", _last_resort(analysis, goal, found, pilot))
    answer = plain.with_side_run(analysis, report.reported(analysis, found) + chosen.answer)
    return Chosen(chosen.method, Answer() + pilot.findings + answer if pilot else answer)


def _plain_verdict(
    analysis: Analysis, goal: Goal, run: Run, searched: checks.Searched
) -> Answer | None:
    """The checked result of a plain run, or None if the check shows that it missed part of pf."""
    answer, names = plain.concluded(analysis, goal, run), analysis.sampled.names
    if not names.can_fail:
        return answer
    ours, check = plain.evidence(run), checks.second_look(analysis, searched)
    if check and judge.may_have_missed(ours, check) and analysis.budget.affords(_LEAST_PLAIN):
        return None
    answer += judge.checked(ours, check)
    if goal.is_reached(run.estimate):
        answer += note(
            "Plain Monte Carlo was enough. It makes no assumption about the limit state."
        )
    return answer


def chosen_for(analysis: Analysis, goal: Goal) -> Chosen:
    if analysis.sampled.names.can_fail:
        run, is_final = _try_plain(analysis, goal)
    else:
        run, is_final = plain.run_plain(analysis, goal, checkpointed=True), True
    searched = functools.cache(functools.partial(checks.thorough_search, analysis))
    if run and is_final and (verdict := _plain_verdict(analysis, goal, run, searched)):
        return Chosen("monte-carlo", verdict)
    if parts := strata.split(analysis):
        return strata.joined(parts, functools.partial(chosen_for, goal=goal))
    with_margin, found = searched()
    chosen = _rare(with_margin, found, goal, run)
    return Chosen(chosen.method, Answer() + with_margin.findings + chosen.answer)
