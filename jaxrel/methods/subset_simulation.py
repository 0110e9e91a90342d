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
    """Reach a rare failure through a chain of likelier events, with no use of gradients.

    Whole runs are repeated up to `samples`, or until `cov` is reached. Each failure mode keeps
    chains of its own. They can still pass by one that is hidden, which `check`, as in `form`, looks
    for.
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
        return finished(analysis, "subset", answer + plain.side_run(analysis))
