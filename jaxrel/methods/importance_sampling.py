"""Importance sampling from a mixture over the design points."""

from typing import Unpack

from jaxrel.core.findings import note
from jaxrel.core.problem import Problem
from jaxrel.core.result import Result
from jaxrel.engine import judge
from jaxrel.engine.analysis import analysing
from jaxrel.engine.answer import Answer
from jaxrel.engine.autodiff import sampled
from jaxrel.engine.design_points import report, search
from jaxrel.engine.results import evaluated, finished
from jaxrel.engine.sampling import checks, following, importance, plain
from jaxrel.engine.sampling.goal import Goal
from jaxrel.engine.settings import Settings

_NAME = "importance-sampling"
_STARTS = 65  # twice FORM's, since a region with no centre is seldom sampled
_SEARCH_SHARE = 0.5  # of a budget


def importance_sampling(
    problem: Problem,
    *,
    samples: int | None = None,
    cov: float | None = None,
    starts: int | None = None,
    check: bool | None = None,
    **settings: Unpack[Settings],
) -> Result:
    """Sample about every design point, with a wide component for what they miss.

    `samples` and `cov` are as in `monte_carlo`, and `starts` as in `form`. With no design point,
    the centres come from subset simulation. Where the origin fails, the samples are plain.
    `check` is as in `form`, but the check is by subset simulation.
    """
    goal = Goal.of(samples, cov)
    with analysing(problem, **settings) as analysis:
        if not analysis.joint.distributions:
            return evaluated(analysis)
        analysis = analysis.with_margin()
        if analysis.is_traced:
            answer = sampled.about_design_points(analysis, goal.samples, starts)
            return finished(analysis, _NAME, answer)
        searching = analysis.within(_SEARCH_SHARE)
        found = search.find(searching, starts, _STARTS)
        if not found.is_origin_safe:
            answer = Answer() + note("The median inputs fail, so the samples are plain ones.")
            run = plain.run_plain(analysis, goal)
            answer += plain.concluded(analysis, goal, run) + judge.checked(plain.evidence(run))
            return finished(analysis, _NAME, answer)
        mixture = following.mixture_for(searching if not found.points else analysis, found)
        run = importance.run_mixture(analysis, goal, mixture)
        answer = importance.concluded(analysis, goal, run, mixture)
        answer += checks.by_subset(analysis, run, mixture, check)
        answer += report.reported(analysis, found)
        return finished(analysis, _NAME, answer + plain.side_run(analysis))
