"""Estimating pf with a method that is chosen automatically."""

from typing import Unpack

from jaxrel.core.problem import Problem
from jaxrel.core.result import Result
from jaxrel.engine.analysis import analysing
from jaxrel.engine.autodiff import sampled
from jaxrel.engine.automatic import chosen_for
from jaxrel.engine.results import evaluated, finished
from jaxrel.engine.sampling.goal import Goal
from jaxrel.engine.settings import Settings
from jaxrel.methods.adaptive_surrogate import by_surrogate, is_for_surrogate


def estimate(
    problem: Problem,
    *,
    samples: int | None = None,
    cov: float | None = None,
    **settings: Unpack[Settings],
) -> Result:
    """Estimate the probability of failure (pf) with a method that is chosen automatically.

    Plain Monte Carlo is used if it can reach `cov` in a few seconds, or within `samples`. Otherwise
    importance sampling is used, and it is checked against subset simulation. An `External` model is
    analysed with `adaptive_surrogate`.

    The choice depends on counts of arithmetic operations, not on measured time. The same seed
    therefore gives the same result, unless `max_seconds` stops the run early.

    Args:
        problem: The `Problem`, which holds the model and its inputs.
        samples: The largest number of samples. If `cov` is also given, the run stops at whichever
            is reached first. With an adaptive surrogate, this limits the number of solver runs.
        cov: Stop when the coefficient of variation of the estimate of pf falls to this value. The
            default is 0.02, unless `samples` is given.
        **settings: The keywords that every method takes: `seed`, `max_evaluations`, `max_seconds`,
            `precision`, `device`, `threads` and `checkpoint`.

    Returns:
        A `Result` with `pf`, `beta`, `cov` and `ci95`. Its `method` names the method that was used.

    Examples:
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
        if analysis.is_traced and analysis.joint.discrete:
            return finished(analysis, "monte-carlo", sampled.plain(analysis, goal.samples))
        if analysis.is_traced:
            analysis = analysis.with_margin()
            answer = sampled.about_design_points(analysis, goal.samples, starts=None)
            return finished(analysis, "importance-sampling", answer)
        return finished(analysis, *chosen_for(analysis, goal))
