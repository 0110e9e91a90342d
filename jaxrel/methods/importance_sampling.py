"""Importance sampling from a mixture over the design points."""

from typing import Unpack

from jaxrel.core.problem import Problem
from jaxrel.core.result import Result
from jaxrel.engine.analysis import Settings, analysing
from jaxrel.engine.autodiff import traced
from jaxrel.engine.design_points import point_report, search
from jaxrel.engine.sampling import levels, plain
from jaxrel.engine.sampling.driver import Goal
from jaxrel.engine.sampling.importance import (
    adapted,
    centres_of,
    conclude,
    mixture_over,
    run_mixture,
)


def importance_sampling(
    problem: Problem,
    *,
    samples: int | None = None,
    cov: float | None = None,
    starts: int | None = None,
    **settings: Unpack[Settings],
) -> Result:
    """Sample about every design point, with a wide component for what they miss.

    `samples` and `cov` are as in `monte_carlo`, and `starts` as in `form`. With no design point,
    the centres come from subset simulation. Where the origin fails, the samples are plain.
    """
    goal = Goal.of(samples, cov)
    with analysing(problem, **settings) as analysis:
        if not analysis.joint.laws:
            return analysis.evaluated()
        if analysis.traced:
            return analysis.result(
                "importance-sampling", **traced.sample(analysis, goal, True, starts)
            )
        with analysis.share(0.5):
            found = search.find(analysis, starts, 65)
            centres = centres_of(found)
            if not centres and (found.at_origin > 0).all():
                centres = levels.centres(levels.descend(analysis, levels.size_for(analysis), 0))
        if not centres:
            analysis.found.notes.append("The median inputs fail, so the samples are plain ones.")
            fields = plain.conclude(analysis, goal, plain.run_plain(analysis, goal))
            return analysis.result("importance-sampling", **fields)
        mixture = adapted(analysis, mixture_over(centres))
        fields = conclude(analysis, goal, mixture, run_mixture(analysis, goal, mixture))
        fields |= point_report.report(analysis, found) | plain.side_run(analysis)
        return analysis.result("importance-sampling", **fields)
