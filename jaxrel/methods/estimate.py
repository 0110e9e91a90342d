"""Choosing a method, and checking one against another."""

import math
from contextlib import suppress
from typing import Any, Unpack

from scipy.special import ndtr

from jaxrel.core.errors import AnalysisError
from jaxrel.core.problem import Problem
from jaxrel.core.result import Estimate, Result
from jaxrel.core.summary import METHODS, number
from jaxrel.engine.analysis import Analysis, Settings, analysing
from jaxrel.engine.autodiff import traced
from jaxrel.engine.design_points import point_report, search
from jaxrel.engine.sampling import estimators, importance, levels, plain, subset
from jaxrel.engine.sampling.driver import DEFAULT_COV, Goal, Run

_PLAIN_WORK = 5e10  # operations: a few seconds
_LEAST_PLAIN = 2000
_CHECK_COV = 0.05
_ALLOWED = 0.1


def _try_plain(analysis: Analysis, goal: Goal) -> tuple[Run | None, bool]:
    """A plain run, given up as soon as it shows that it would take too long."""
    model, cov = analysis.sampled, goal.cov or DEFAULT_COV
    most = min(goal.samples or _PLAIN_WORK / model.cost, analysis.left)
    if most < _LEAST_PLAIN and not goal.samples:
        return None, False

    def hopeless(run: Run) -> bool:
        estimate, done = run.estimate, run.totals.samples
        if estimate.cov < 0.3 and (not model.layout.probability or done > 1000):
            return done * (estimate.cov / cov) ** 2 > most
        high = estimate.ci95[1]
        return done > most / 50 if model.layout.probability else (1 - high) / high > most * cov**2

    with analysis.share(1, seconds=0.4):
        run = plain.run_plain(analysis, Goal(int(most), goal.cov), hopeless, main=True)
    if analysis.status == "budget" and not analysis.out_of_time:
        analysis.status = "ok"
    done = goal.reached(run.estimate) if goal.cov else run.totals.samples == goal.samples
    return run, done or analysis.status != "ok" or not analysis.affords(most / 2)


def _subset(analysis: Analysis, goal: Goal, part: float) -> subset.Runs | None:
    """None if it never reaches failure, or the budget cannot carry it."""
    runs = None
    with suppress(AnalysisError), analysis.share(part):
        if analysis.affords(1000) and (analysis.has_budget or analysis.model.cost < 1e8):
            runs = subset.repeat(analysis, goal)
    analysis.status = "ok" if analysis.status == "budget" else analysis.status
    return runs


def _compare(analysis: Analysis, method: str, ours: Estimate, others: dict[str, Estimate]) -> None:
    sampled = {name: e for name, e in others.items() if e.cov is not None}
    for name, other in sampled.items():
        # A plain run with few failures is judged by its interval.
        apart = estimators.disagree(ours, other, _ALLOWED)
        if apart and not other.ci95[0] / 3 < ours.pf < other.ci95[1] * (
            3 if other.cov > 0.2 else 0
        ):
            side = (
                "more: the part may be less safe than pf says"
                if other.pf > ours.pf
                else "less, as it does when it passes by a failure region"
            )
            analysis.warn(
                f"The methods disagree. {METHODS[method].capitalize()} gives {number(ours.pf, 3)}, "
                f"and {METHODS[name]} {number(other.pf, 3)}, which is {side}."
            )
    if not any(other.cov < 0.5 for other in sampled.values()):
        analysis.warn(
            "No second sampling method could confirm this answer, so a failure region far from "
            "the ones found would be missing from it."
        )


def _rare(analysis: Analysis, goal: Goal, pilot: Run | None) -> Result:
    with analysis.share(0.4):
        found = search.find(analysis, None, 129)
    centres, others = importance.centres_of(found), dict[str, Estimate]()
    if pilot and pilot.estimate.pf > 0 and "weights" not in pilot.totals.sums:
        others["monte-carlo"] = pilot.estimate
    if found.is_telling:
        beta = found.points[0].beta
        others["form"] = Estimate(pf=float(ndtr(-beta)), beta=beta)
    fields: dict[str, Any] = point_report.report(analysis, found)
    check = Goal(levels.size_for(analysis) * 60, max(_CHECK_COV, goal.cov or 0))
    runs = _subset(analysis, check, 0.4) if centres else _subset(analysis, goal, 1)
    why = "Plain Monte Carlo would need too many samples"
    if not centres and runs:
        _compare(analysis, "subset", runs.run.estimate, others)
        analysis.found.notes.append(f"{why}, and no design point could guide the sampling.")
        fields |= subset.conclude(analysis, goal, runs) | plain.side_run(analysis)
        return analysis.result("subset", estimates=others or None, **fields)
    if not centres:
        if analysis.affords(1):
            most = goal.samples or max(int(_PLAIN_WORK / 5 / analysis.sampled.cost), 30)
            pilot = plain.run_plain(analysis, Goal(most, goal.cov))
        if pilot is None:
            raise AnalysisError("the budget ran out before any estimate was made. Raise it.")
        analysis.found.notes.append("Neither FORM nor subset simulation found a way to fail.")
        if found.out_of_reach and pilot.estimate.pf == 0:
            analysis.found.notes.append(f"pf is likely far under its bound: {search.OUT_OF_REACH}")
            goal = Goal(pilot.totals.samples, None)
        return analysis.result("monte-carlo", **plain.conclude(analysis, goal, pilot))

    mixture = importance.adapted(analysis, importance.mixture_over(centres))
    run = importance.run_mixture(analysis, goal, mixture)
    if runs:
        theirs = others["subset"] = runs.run.estimate
        missed = theirs.pf > run.estimate.pf and estimators.disagree(run.estimate, theirs, _ALLOWED)
        short = run.estimate.cov > 2 * (goal.cov or math.inf)
        if (missed or short) and analysis.status == "ok" and analysis.affords(run.totals.samples):
            analysis.found.notes.append("Subset simulation showed where else to sample.")
            mixture = importance.mixture_over(
                [*centres[:32], *levels.centres(runs.first)], even=True
            )
            mixture = importance.adapted(analysis, mixture)
            run = importance.run_mixture(analysis, goal, mixture, 3)
        if theirs.cov < run.estimate.cov / 2 and not goal.reached(run.estimate):
            others["importance-sampling"] = run.estimate
            _compare(analysis, "subset", others.pop("subset"), others)
            analysis.found.notes.append(f"{why}, and importance sampling converged too slowly.")
            fields |= subset.conclude(analysis, Goal(None, goal.cov or DEFAULT_COV), runs)
            return analysis.result("subset", estimates=others, **fields | plain.side_run(analysis))
    fields |= importance.conclude(analysis, goal, mixture, run)
    _compare(analysis, "importance-sampling", run.estimate, others)
    analysis.found.notes.append(f"{why}, so pf is by importance sampling about the design points.")
    fields |= plain.side_run(analysis)
    return analysis.result("importance-sampling", estimates=others or None, **fields)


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
        if not analysis.joint.laws:
            return analysis.evaluated()
        if analysis.traced:
            return analysis.result("importance-sampling", **traced.sample(analysis, goal, True))
        layout = analysis.model.layout
        if layout.modes or layout.probability:
            run, done = _try_plain(analysis, goal)
        else:
            run, done = plain.run_plain(analysis, goal, main=True), True
        if run and done:
            if goal.reached(run.estimate):
                analysis.found.notes.append(
                    "Plain Monte Carlo was enough, and it assumes nothing about g."
                )
            return analysis.result("monte-carlo", **plain.conclude(analysis, goal, run))
        return _rare(analysis, goal, run)
