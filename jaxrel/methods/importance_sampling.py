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
_STARTS = 65  # twice as many as FORM, since a failure region with no centre is rarely sampled
_SEARCH_SHARE = 0.5  # the fraction of the budget that the design point search may use


def importance_sampling(
    problem: Problem,
    *,
    samples: int | None = None,
    cov: float | None = None,
    starts: int | None = None,
    check: bool | None = None,
    **settings: Unpack[Settings],
) -> Result:
    """Estimate a small probability of failure (pf) by sampling around every design point.

    The sampling density is a mixture. It has a component at each design point, and a wide component
    for failure regions that the design points miss. If no design point is found, subset simulation
    supplies the centres. If the median inputs already fail, plain Monte Carlo samples are used.

    Args:
        problem: The `Problem`, which holds the model and its inputs.
        samples: The largest number of samples. If `cov` is also given, the run stops at whichever
            is reached first.
        cov: Stop when the coefficient of variation of the estimate of pf falls to this value. The
            default is 0.02, unless `samples` is given.
        starts: The number of starting points of the design point search, for each failure mode. The
            default is 65 for importance sampling and 33 for FORM, or fewer for an expensive model.
        check: Whether to check pf with a second method, and to warn if the two disagree. Importance
            sampling is checked by subset simulation. By default the check runs if it is quick.
        **settings: The keywords that every method takes: `seed`, `max_evaluations`, `max_seconds`,
            `precision`, `device`, `threads` and `checkpoint`.

    Returns:
        A `Result` with `pf`, `beta`, `cov`, `ci95` and the `design_points`.

    Examples:
        >>> import jaxrel as jr
        >>> inputs = {"R": jr.Normal(20, 3), "S": jr.Normal(5, 4)}
        >>> problem = jr.Problem(lambda R, S: R - S, inputs)
        >>> print(f"{jr.importance_sampling(problem).beta:.1f}")
        3.0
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
            answer = Answer() + note(
                "The median inputs fail, so plain Monte Carlo samples were used."
            )
            run = plain.run_plain(analysis, goal)
            answer += plain.concluded(analysis, goal, run) + judge.checked(plain.evidence(run))
            return finished(analysis, _NAME, answer)
        mixture = following.mixture_for(searching if not found.points else analysis, found)
        run = importance.run_mixture(analysis, goal, mixture)
        answer = importance.concluded(analysis, goal, run, mixture)
        answer += checks.by_subset(analysis, run, mixture, check)
        answer += report.reported(analysis, found)
        return finished(analysis, _NAME, plain.with_side_run(analysis, answer))
