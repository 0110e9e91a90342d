"""Plain Monte Carlo, with independent or stratified samples."""

from dataclasses import replace
from typing import Unpack

from jaxrel.core.checks import require
from jaxrel.core.errors import choose
from jaxrel.core.problem import Problem
from jaxrel.core.result import Result
from jaxrel.engine import judge
from jaxrel.engine.analysis import analysing
from jaxrel.engine.autodiff import sampled
from jaxrel.engine.results import evaluated, finished
from jaxrel.engine.sampling import checks, plain
from jaxrel.engine.sampling.goal import Goal
from jaxrel.engine.settings import Settings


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
        if not analysis.joint.distributions:
            return evaluated(analysis)
        if analysis.is_traced:
            require(sampler == "random", "inside jit, grad or vmap, the sampler is random.")
            return finished(analysis, "monte-carlo", sampled.plain(analysis, goal.samples))
        if sampler == "random":
            run = plain.run_plain(analysis, goal, checkpointed=True)
        else:
            run = plain.run_stratified(analysis, goal, sobol=sampler == "sobol")
            if goal.samples and run.status == "ok":
                goal = replace(goal, samples=run.samples)  # only whole replicates are run
        answer, names = plain.concluded(analysis, goal, run), analysis.sampled.names
        if names.can_fail:
            check = checks.second_look(analysis, lambda: checks.thorough_search(analysis))
            answer += judge.checked(plain.evidence(run), check)
        return finished(analysis, "monte-carlo", answer)
