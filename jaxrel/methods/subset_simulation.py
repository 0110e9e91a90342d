"""Subset simulation (Au and Beck), repeated until its error is small enough."""

from typing import Unpack

from jaxrel.core.checks import require
from jaxrel.core.problem import Problem
from jaxrel.core.result import Result
from jaxrel.engine import judge
from jaxrel.engine.analysis import analysing
from jaxrel.engine.results import evaluated, finished
from jaxrel.engine.sampling import checks, plain, subset
from jaxrel.engine.sampling.goal import Goal
from jaxrel.engine.settings import Settings


def subset_simulation(
    problem: Problem,
    *,
    samples: int | None = None,
    cov: float | None = None,
    check: bool | None = None,
    **settings: Unpack[Settings],
) -> Result:
    """Estimate a small probability of failure (pf) by subset simulation, without gradients.

    The method reaches a rare failure through a sequence of more probable events. Each failure mode
    has its own Markov chains. Complete runs are repeated until `samples` or `cov` is reached.

    Args:
        problem: The `Problem`, which holds the model and its inputs.
        samples: The largest number of samples. If `cov` is also given, the run stops at whichever
            is reached first.
        cov: Stop when the coefficient of variation of the estimate of pf falls to this value. The
            default is 0.02, unless `samples` is given.
        check: Whether to compare pf with a short run of importance sampling, as in `form`. The
            chains can miss a hidden failure mode, and this check looks for one.
        **settings: The keywords that every method takes, such as `seed` and `max_evaluations`. This
            method always computes in float64.

    Returns:
        A `Result` with `pf`, `beta`, `cov` and `ci95`.

    Examples:
        >>> import jaxrel as jr
        >>> inputs = {"R": jr.Normal(20, 3), "S": jr.Normal(5, 4)}
        >>> problem = jr.Problem(lambda R, S: R - S, inputs)
        >>> print(f"{jr.subset_simulation(problem, check=False).beta:.1f}")
        3.0
    """
    goal = Goal.of(samples, cov)
    settings["precision"] = "float64"
    with analysing(problem, **settings) as analysis:
        if not analysis.joint.distributions:
            return evaluated(analysis)
        analysis = analysis.with_margin()
        require(
            not analysis.is_traced,
            "subset simulation cannot run inside jit, grad or vmap. Use estimate.",
        )
        runs = subset.repeat(analysis, goal)
        answer = subset.concluded(analysis, goal, runs)
        has_chains = len(runs.first.levels) > 1
        if has_chains and answer.figures.status == "ok":
            answer += checks.by_importance(analysis, None, runs.evidence, check)
        else:
            answer += judge.checked(runs.evidence)
        return finished(analysis, "subset", plain.with_side_run(analysis, answer))
