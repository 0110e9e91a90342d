"""Repeated runs of subset simulation."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy.special import stdtrit

from jaxrel.core.errors import AnalysisError, InputError
from jaxrel.core.exhibits import Axis, Chart, Series
from jaxrel.engine.analysis import Analysis
from jaxrel.engine.sampling import driver, estimators, levels
from jaxrel.engine.sampling.driver import Goal, Run
from jaxrel.engine.sampling.estimators import Totals
from jaxrel.engine.sampling.levels import Descent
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
    driver.warn_if_short(analysis, whole_runs, run.totals.samples, run.estimate)
    driver.warn_of_nan(analysis, runs.undefined, run.estimate.pf)
    if runs.lineages < _LINEAGES:
        analysis.warn(
            "The failures descend from only a few samples, so the error may be too small."
        )
    g, share = zip(*runs.first.levels, strict=True)
    layers = [Series(g, share, colour=0), Series(g, share, style="points", colour=0)]
    axes = Axis("Level of g"), Axis("Probability under the level", "log")
    analysis.found.exhibits += [
        *driver.convergence(run),
        Chart("levels", "Levels", *axes, layers),
    ]
    fields = {"samples": run.totals.samples, "seed": analysis.seed, "non_finite": runs.undefined}
    return asdict(run.estimate) | fields
