"""The univariate response surface at the design point (Rahman and Wei)."""

import math
from typing import Unpack

import numpy as np
from jax import Array

from jaxrel.core.checks import require
from jaxrel.core.errors import AnalysisError
from jaxrel.core.figures import Estimate, Figures
from jaxrel.core.findings import Findings, note, warning
from jaxrel.core.model import Model, ModelFunction, Returned
from jaxrel.core.problem import Problem
from jaxrel.core.result import Result
from jaxrel.core.summary import number, percent
from jaxrel.engine import cut_surface, judge
from jaxrel.engine.analysis import Analysis, analysing, require_continuous
from jaxrel.engine.answer import Answer, sampled
from jaxrel.engine.cut_surface import CHECKS, Placed
from jaxrel.engine.design_points import report, search
from jaxrel.engine.design_points.points import SearchResult
from jaxrel.engine.design_points.vetting import vetted
from jaxrel.engine.judge import Evidence
from jaxrel.engine.results import evaluated, finished
from jaxrel.engine.sampling import importance, mixtures, plain
from jaxrel.engine.sampling.goal import Goal
from jaxrel.engine.settings import Settings
from jaxrel.methods.form import form
from jaxrel.methods.importance_sampling import importance_sampling
from jaxrel.methods.monte_carlo import monte_carlo
from jaxrel.methods.sorm import sorm
from jaxrel.probability.families import Normal
from jaxrel_kernels.reliability.logic import conditions_of

_DEFAULT_COV = 0.005  # samples of the surface are very cheap
_ALLOWED_ERROR, _ALLOWED_RIVALS = 0.1, 0.02  # as fractions of pf
_CHEAP_DIRECT = 2**14
_PLAIN_DRAWS = 2e7  # random numbers in total, which take a fraction of a second


class _StandIn(Model):
    """The response surfaces as a model in standard normal space.

    Their branches only join each polynomial to its tails, so they hide no failure modes.
    """

    may_hide_modes = False

    def __init__(self, function: ModelFunction) -> None:
        self._function = function

    def __call__(self, v: Array) -> Returned:
        return self._function(v)


def _doubts(found: SearchResult, error: float) -> Findings:
    findings, (point, *rivals) = Findings(), found.points
    if not error < _ALLOWED_ERROR:
        findings += warning(
            f"At {CHECKS} check points, the true model differs from the surface by about "
            f"{percent(error)} of pf. The inputs interact, which the surface cannot represent. Use "
            "the method auto."
        )
    if not found.conditions.logic.is_series:  # each mode has a surface of its own
        rivals = [rival for rival in rivals if rival.cut_set == point.cut_set]
    rest = sum(math.exp(rival.log_pf - point.log_pf) for rival in rivals)
    is_corner = point.is_corner and found.conditions.logic.is_series
    if is_corner or rest > _ALLOWED_RIVALS:
        what = (
            "is a corner of the limit state"
            if is_corner
            else f"has rivals (other design points) worth {percent(rest)} of its pf"
        )
        findings += warning(
            f"The surface covers only one design point, which {what}. Use the method auto."
        )
    return findings


def _surfaces(analysis: Analysis, found: SearchResult, points: int) -> list[Placed]:
    """Build the response surfaces.

    A series system gets one surface, for the mode of the nearest design point. In any other system
    each mode gets a surface, at the nearest cut set that contains the mode.
    """
    logic, nearest = found.conditions.logic, found.points[0]
    if logic.is_series and not logic.is_guessed:
        return [cut_surface.built(analysis, nearest.mode, nearest.u, nearest.gradient, points)]
    assert logic.cut_sets
    surfaces = []
    for mode in [nearest.mode] if logic.is_series else range(len(logic.by_mode)):
        own = list(conditions_of(logic.by_mode[mode]))
        has_mode = np.isin(logic.cut_sets.conditions, own).sum(axis=1) > 0
        point = next((point for point in found.points if has_mode[point.cut_set]), nearest)
        _, (gradient,) = analysis.evaluator.linearised(point.u[None], np.array([mode]))
        analysis.budget.spend(analysis.evaluator.linearising_cost)
        if logic.is_series or not 0 < np.linalg.norm(gradient) < math.inf:
            gradient = point.gradient
        surfaces.append(cut_surface.built(analysis, mode, point.u, np.asarray(gradient), points))
    return surfaces


def _stand_in(analysis: Analysis, surfaces: list[Placed]) -> Problem:
    inputs = {"v": Normal(0.0, 1.0, count=analysis.joint.dimension)}
    names = analysis.evaluator.names
    if names.is_series:
        return Problem(_StandIn(lambda v: surfaces[0].surface(v)), inputs)
    model = _StandIn(lambda v: {names.modes[placed.mode]: placed(v) for placed in surfaces})
    return Problem(model, inputs, system=analysis.subject.problem.system)


def _on_surface(
    analysis: Analysis, stand_in: Problem, samples: int | None, cov: float | None
) -> Answer:
    """Estimate pf on the surface by importance sampling. `estimates` holds each method's result."""
    size, findings = analysis.joint.dimension, Findings()
    main = importance_sampling(
        stand_in, samples=samples, cov=cov, check=False, **analysis.inherited
    )
    plain_samples = samples or math.ceil(_PLAIN_DRAWS / size)
    results = [main, monte_carlo(stand_in, samples=plain_samples, cov=cov, **analysis.inherited)]
    for method in (form, sorm):
        try:
            results.append(method(stand_in, check=False, **analysis.inherited))
        except AnalysisError as failure:
            findings += warning(f"On the surface, {method.__name__.upper()} {failure}")
    analysis.runner.add_compiling(sum(result.seconds.compile for result in results))
    each = {r.method: Estimate(pf=r.pf, beta=r.beta, cov=r.cov, ci95=r.ci95) for r in results}
    assert main.samples is not None
    answer = sampled(each[main.method], main.samples, analysis.seed, main.non_finite)
    return answer + Answer(
        Figures(estimates=each, modes=main.modes), findings + Findings(main.warnings)
    )


def _direct(analysis: Analysis, found: SearchResult, samples: int, answer: Answer) -> Answer:
    goal, guidance, figures = Goal.of(samples, None), mixtures.guidance_of(found), answer.figures
    if guidance and found.is_origin_safe:
        run = importance.run_mixture(analysis, goal, mixtures.for_points(analysis, found))
        check = importance.evidence(run)
    else:
        run = plain.run_plain(analysis, goal)
        check = plain.evidence(run)
    ours = Evidence("response-surface", Estimate(pf=figures.pf, beta=figures.beta))
    verdict = judge.checked(ours, check._replace(method="direct"))
    estimates = {**(figures.estimates or {}), "direct": run.estimate}
    own = Figures(
        status=run.status, estimates=estimates, contradicted_by=verdict.figures.contradicted_by
    )
    return Answer(own, run.findings + verdict.findings)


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
    """Estimate the probability of failure (pf) of an expensive model on a response surface.

    The method finds the design point, and fits one polynomial along each axis through that point.
    For N random inputs the surface costs `(points - 1) N + 1` model runs, and 8 more runs check it.

    Args:
        problem: The `Problem`, which holds the model and its inputs.
        points: The number of points along each axis of the response surface: 3, 5, 7 or 9. The
            points are one standard deviation apart.
        samples: The largest number of samples of the surface.
        cov: Stop sampling the surface when the coefficient of variation of pf falls to this value.
            The default is 0.005, unless `samples` is given.
        starts: The number of starting points of the design point search, for each failure mode, as
            in `form`.
        direct: Also run this many samples of the true model, to check the response surface. Their
            result is `estimates["direct"]`. By default they are run if that takes under a second.
        **settings: The keywords that every method takes, such as `seed` and `max_evaluations`. This
            method always computes in float64.

    Returns:
        A `Result` whose `pf` comes from importance sampling on the surface. Its `estimates` hold
            the results of Monte Carlo, FORM and SORM on the surface.

    Examples:
        >>> import jaxrel as jr
        >>> inputs = {"R": jr.Normal(20, 3), "S": jr.Normal(5, 4)}
        >>> problem = jr.Problem(lambda R, S: R - S, inputs)
        >>> print(f"{jr.response_surface(problem, points=3, samples=10**5).beta:.1f}")
        3.0
    """
    require(points in (3, 5, 7, 9), f"points must be 3, 5, 7 or 9, not {points}.")
    settings["precision"] = "float64"
    if cov is None and samples is None:
        cov = _DEFAULT_COV
    with analysing(problem, **settings) as analysis:
        if not analysis.joint.distributions:
            return evaluated(analysis)
        require(not analysis.is_traced, "a response surface cannot run inside jit, grad or vmap.")
        require_continuous(analysis, "a response surface")
        analysis = analysis.with_margin()
        found = search.find(analysis, starts)
        answer, searched = vetted(analysis, found, starts), analysis.budget.spent
        surfaces = _surfaces(analysis, found, int(points))
        cost = analysis.budget.spent - searched
        error = max(cut_surface.error_of(analysis, placed) for placed in surfaces)
        answer += _on_surface(analysis, _stand_in(analysis, surfaces), samples, cov)
        answer += Findings(
            details={"surface": {"points": points, "evaluations": cost, "error": error}},
            exhibits=[cut_surface.chart(surfaces[0].surface)],
        )
        answer += note(
            f"The true model ran {searched:,} times to find the design point, {cost} times to "
            f"build the surface and {CHECKS * len(surfaces)} times to check it. The interval does "
            "not include the error of the surface, which the check estimates at about "
            f"{number(100 * error, 2)}% of pf."
        )
        if direct is None and analysis.is_cheap(_CHEAP_DIRECT):
            direct = _CHEAP_DIRECT
        if direct:
            answer += _direct(analysis, found, direct, answer)
        # The errors at the check points may cancel, so samples of the true model know better.
        if not (direct and (answer.figures.estimates or {})["direct"].cov < _ALLOWED_ERROR):
            answer += _doubts(found, error)
        return finished(analysis, "response-surface", answer + report.reported(analysis, found))
