"""The univariate response surface at the design point (Rahman and Wei)."""

import math
from typing import Unpack

from scipy.special import ndtr

from jaxrel.core.checks import require
from jaxrel.core.errors import AnalysisError
from jaxrel.core.figures import Estimate, Figures
from jaxrel.core.findings import Findings, note, warning
from jaxrel.core.problem import Problem
from jaxrel.core.result import Result
from jaxrel.core.summary import number, percent
from jaxrel.engine import cut_surface
from jaxrel.engine.analysis import Analysis, analysing
from jaxrel.engine.answer import Answer, sampled
from jaxrel.engine.cut_surface import CHECKS, CutSurface
from jaxrel.engine.design_points import report, search
from jaxrel.engine.design_points.points import SearchResult
from jaxrel.engine.design_points.vetting import vetted
from jaxrel.engine.results import evaluated, finished
from jaxrel.engine.sampling import importance, mixtures, plain
from jaxrel.engine.sampling.goal import Goal
from jaxrel.engine.settings import Settings
from jaxrel.methods.form import form
from jaxrel.methods.importance_sampling import importance_sampling
from jaxrel.methods.monte_carlo import monte_carlo
from jaxrel.methods.sorm import sorm
from jaxrel.probability.families import Normal

_DEFAULT_COV = 0.005  # samples of the surface cost next to nothing
_ALLOWED_ERROR, _ALLOWED_RIVALS = 0.1, 0.02  # as shares of pf
_PLAIN_DRAWS = 2e7  # variables in all, which take a fraction of a second


def _doubts(found: SearchResult, error: float) -> Findings:
    findings, (point, *rivals) = Findings(), found.points
    if not error < _ALLOWED_ERROR:
        findings += warning(
            f"At {CHECKS} further points the true model differs from the surface by about "
            f"{percent(error)} of pf. The inputs interact: use the method auto."
        )
    rest = sum(ndtr(-rival.beta) for rival in rivals) / ndtr(-point.beta)
    if point.is_corner or rest > _ALLOWED_RIVALS:
        what = "is a corner" if point.is_corner else f"has rivals worth {percent(rest)} of its pf"
        findings += warning(
            f"The surface covers one design point, which {what}. Use the method auto."
        )
    return findings


def _on_surface(
    analysis: Analysis, surface: CutSurface, samples: int | None, cov: float | None
) -> Answer:
    """pf by importance sampling, with what each method gives as the `estimates`."""
    size, runner, findings = analysis.joint.dimension, analysis.runner, Findings()
    stand_in = Problem(surface, {"v": Normal(0.0, 1.0, count=size)})
    where = Settings(seed=analysis.seed, device=runner.device_name, threads=runner.threads)
    main = importance_sampling(stand_in, samples=samples, cov=cov, **where)
    plain_samples = samples or math.ceil(_PLAIN_DRAWS / size)
    results = [main, monte_carlo(stand_in, samples=plain_samples, cov=cov, **where)]
    for method in (form, sorm):
        try:
            results.append(method(stand_in, check=False, **where))
        except AnalysisError as failure:
            findings += warning(f"On the surface, {method.__name__.upper()} {failure}")
    runner.add_compiling(sum(result.seconds.compile for result in results))
    each = {r.method: Estimate(pf=r.pf, beta=r.beta, cov=r.cov, ci95=r.ci95) for r in results}
    assert main.samples is not None
    answer = sampled(each[main.method], main.samples, analysis.seed, main.non_finite)
    return answer + Answer(Figures(estimates=each), findings + Findings(main.warnings))


def _direct(analysis: Analysis, found: SearchResult, samples: int, answer: Answer) -> Answer:
    goal, centres = Goal.of(samples, None), mixtures.centres_of(found)
    if centres:
        run = importance.run_mixture(analysis, goal, mixtures.over(centres))
    else:
        run = plain.run_plain(analysis, goal)
    estimates = {**(answer.figures.estimates or {}), "direct": run.estimate}
    return Answer(Figures(status=run.status, estimates=estimates), run.findings)


def response_surface(
    problem: Problem,
    *,
    points: int = 7,
    samples: int | None = None,
    cov: float | None = None,
    starts: int | None = None,
    direct: int | None = None,
    **settings: Unpack[Settings],
) -> Result:
    """Replace a costly model by one polynomial along each axis through its design point.

    The surface costs `(points - 1) N + 1` runs for N inputs, and 8 more to check it. `pf` is by
    importance sampling on it; Monte Carlo, FORM and SORM on it stand in `estimates`.

    Args:
        problem: The model and its inputs.
        points: 3, 5, 7 or 9 along each axis, one standard deviation apart.
        samples: As in `monte_carlo`, on the surface.
        cov: As in `monte_carlo`, but 0.005 by default.
        starts: As in `form`.
        direct: Also run this many samples of the true model, as `estimates["direct"]`.
    """
    require(points in (3, 5, 7, 9), f"points must be 3, 5, 7 or 9, not {points}.")
    settings["precision"] = "float64"
    if cov is None and samples is None:
        cov = _DEFAULT_COV
    with analysing(problem, **settings) as analysis:
        if not analysis.joint.distributions:
            return evaluated(analysis)
        require(not analysis.is_traced, "a response surface cannot run inside jit, grad or vmap.")
        analysis = analysis.with_margin()
        found = search.find(analysis, starts)
        answer, point, searched = vetted(analysis, found), found.points[0], analysis.budget.spent
        surface = cut_surface.built(analysis, point, int(points))
        cost = analysis.budget.spent - searched
        error = cut_surface.error_of(analysis, point, surface)
        answer += _doubts(found, error)
        answer += _on_surface(analysis, surface, samples, cov)
        answer += Findings(
            details={"surface": {"points": points, "evaluations": cost, "error": error}},
            exhibits=[cut_surface.chart(surface)],
        )
        answer += note(
            f"The true model ran {searched:,} times for the design point, {cost} for the surface "
            f"and {CHECKS} to check it. The interval leaves out the surface's own error, which "
            f"the check puts at about {number(100 * error, 2)}% of pf."
        )
        if direct:
            answer += _direct(analysis, found, direct, answer)
        return finished(analysis, "response-surface", answer + report.reported(analysis, found))
