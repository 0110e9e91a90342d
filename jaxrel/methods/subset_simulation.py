"""Subset simulation (Au and Beck), repeated until its error is small enough."""

from typing import Unpack

from jaxrel.core.problem import Problem
from jaxrel.core.result import Result
from jaxrel.engine.analysis import Settings, analysing
from jaxrel.engine.sampling import importance, plain
from jaxrel.engine.sampling.driver import Goal
from jaxrel.engine.sampling.subset import conclude, repeat


def subset_simulation(
    problem: Problem,
    *,
    samples: int | None = None,
    cov: float | None = None,
    check: bool | None = None,
    **settings: Unpack[Settings],
) -> Result:
    """Reach a rare failure through a chain of likelier events, with no use of gradients.

    Whole runs are repeated up to `samples`, or until `cov` is reached. The chains follow the
    slope of g and can pass by a steep mode, which `check`, as in `form`, looks for.
    """
    goal = Goal.of(samples, cov)
    settings["precision"] = "float64"
    with analysing(problem, **settings) as analysis:
        if not analysis.joint.laws:
            return analysis.evaluated()
        runs = repeat(analysis, goal)
        fields = conclude(analysis, goal, runs)
        if analysis.status == "ok" and len(runs.first.levels) > 1:
            name, ours = "Subset simulation", runs.run.estimate
            fields["estimates"] = importance.spot_check(analysis, None, ours, name, check)
        return analysis.result("subset", **fields | plain.side_run(analysis))
