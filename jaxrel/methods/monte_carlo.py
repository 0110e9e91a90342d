"""Plain Monte Carlo, with independent or stratified samples."""

from typing import Unpack

from jaxrel.core.checks import require
from jaxrel.core.errors import choose
from jaxrel.core.problem import Problem
from jaxrel.core.result import Result
from jaxrel.engine.analysis import Settings, analysing
from jaxrel.engine.autodiff import traced
from jaxrel.engine.sampling.driver import Goal
from jaxrel.engine.sampling.plain import conclude, run_plain, run_stratified


def monte_carlo(
    problem: Problem,
    *,
    samples: int | None = None,
    cov: float | None = None,
    sampler: str = "random",
    **settings: Unpack[Settings],
) -> Result:
    """Estimate pf, and the distribution of a life, from samples of the inputs.

    Memory does not grow with the number of samples. Ctrl-C returns the estimate so far.

    Args:
        problem: The model and its inputs.
        samples: Stop after this many.
        cov: Stop at this coefficient of variation of pf; 0.02 unless `samples` is given.
        sampler: `random`, `sobol` or `latin-hypercube`. The last two run whole replicates, so
            they may stop up to 3% short of `samples`.
    """
    goal = Goal.of(samples, cov)
    sampler = choose("sampler", sampler, ("random", "sobol", "latin-hypercube"))
    with analysing(problem, **settings) as analysis:
        if not analysis.joint.laws:
            return analysis.evaluated()
        if analysis.traced:
            require(sampler == "random", "inside jit, grad or vmap, the sampler is random.")
            return analysis.result("monte-carlo", **traced.sample(analysis, goal, False))
        if sampler == "random":
            run = run_plain(analysis, goal, main=True)
        else:
            run = run_stratified(analysis, goal, sampler == "sobol")
            goal = (
                Goal(goal.samples and run.totals.samples, goal.cov)
                if analysis.status == "ok"
                else goal
            )
        return analysis.result("monte-carlo", **conclude(analysis, goal, run))
