"""Subset simulation (Au and Beck), repeated until its error is small enough."""

from dataclasses import asdict, dataclass
from typing import Any, Unpack

import numpy as np
from scipy.special import stdtrit

from jaxrel.core.errors import AnalysisError, InputError
from jaxrel.core.exhibits import Axis, Chart, Series
from jaxrel.core.problem import Problem
from jaxrel.core.result import Result
from jaxrel.methods import estimators, importance, levels, monte_carlo, sampling
from jaxrel.methods.analysis import Analysis, Settings, analysing
from jaxrel.methods.estimators import Totals
from jaxrel.methods.levels import Descent
from jaxrel.methods.sampling import Goal, Run
from jaxrel.runtime import stream

_LINEAGES = 10


@dataclass
class Runs:
    run: Run
    first: Descent
    undefined: float
    lineages: float


def repeat(analysis: Analysis, goal: Goal) -> Runs:
    """Samples that share a first-level ancestor are correlated, and the rest are not.

    So the scatter between whole lineages is an error that allows for the correlation both along
    the chains and between levels.
    """
    analysis.need_margin()
    if analysis.traced:
        raise InputError("subset simulation cannot run inside jit, grad or vmap. Use estimate.")
    size, most, run = levels.size_for(analysis), goal.most(analysis, 0.02), Run()
    while goal.samples and size > max(goal.samples / 8, 160):
        size //= 2
    first = last = levels.descend(analysis, size, 0)
    powers, undefined, samples, count = np.zeros(3), 0.0, 0, 0
    with stream.progress() as show:
        while True:
            scaled = last.parts / first.pf
            powers += [scaled.sum(), (scaled**2).sum(), (scaled**4).sum()]
            undefined = undefined + last.undefined
            samples = samples + last.samples
            count = count + 1
            spread = np.sqrt(max(powers[1] - powers[0] ** 2 / (count * size), 0))
            student = stdtrit(max(powers[1] ** 2 / powers[2], 2), 0.975)
            estimate = estimators.normal_error(
                first.pf * powers[0] / count, first.pf * spread / count, student
            )
            if samples == size:
                estimate = estimators.binomial(round(first.pf * size), size)
            run = run.then(Totals(samples), estimate)
            if goal.reached(estimate) or samples + last.samples > most:
                break
            show(
                max(samples / most, ((goal.cov or 0) / max(estimate.cov, 1e-9)) ** 2),
                "subset simulation",
            )
            try:
                last = levels.descend(analysis, size, count)
            except KeyboardInterrupt:
                analysis.status = "interrupted"
                break
            except AnalysisError:
                if analysis.affords(size):
                    raise
                analysis.status = "budget"
                break
    return Runs(run, first, undefined / count, float(powers[0] ** 2 / powers[1]))


def conclude(analysis: Analysis, goal: Goal, runs: Runs) -> dict[str, Any]:
    run = runs.run
    whole_runs = (
        Goal(run.totals.samples, goal.cov) if goal.samples and analysis.status == "ok" else goal
    )
    sampling.warn_if_short(analysis, whole_runs, run.totals.samples, run.estimate)
    sampling.warn_of_nan(analysis, runs.undefined, run.estimate.pf)
    if runs.lineages < _LINEAGES:
        analysis.warn(
            "The failures descend from only a few samples, so the error may be too small."
        )
    g, share = zip(*runs.first.levels, strict=True)
    layers = [Series(g, share, colour=0), Series(g, share, style="points", colour=0)]
    axes = Axis("Level of g"), Axis("Probability under the level", "log")
    analysis.found.exhibits += [
        *sampling.convergence(run),
        Chart("levels", "Levels", *axes, layers),
    ]
    fields = {"samples": run.totals.samples, "seed": analysis.seed, "non_finite": runs.undefined}
    return asdict(run.estimate) | fields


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
        return analysis.result("subset", **fields | monte_carlo.side_run(analysis))
