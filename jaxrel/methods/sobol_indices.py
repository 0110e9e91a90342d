"""The fraction of the variance of a margin, a life or an output that each input causes."""

from typing import Unpack

import numpy as np

from jaxrel.core.checks import require, whole
from jaxrel.core.errors import AnalysisError, choose
from jaxrel.core.exhibits import Axis, Chart, Series, Sheet
from jaxrel.core.figures import Figures, SobolIndices
from jaxrel.core.findings import Findings, note, warning
from jaxrel.core.model import ExternalModel
from jaxrel.core.problem import Problem
from jaxrel.core.result import Result
from jaxrel.core.summary import number, percent
from jaxrel.engine import variance
from jaxrel.engine.analysis import Analysis, start
from jaxrel.engine.answer import Answer
from jaxrel.engine.results import finished
from jaxrel.engine.settings import Settings
from jaxrel.engine.surrogate import learning, report
from jaxrel.engine.surrogate.runs import Runs
from jaxrel.engine.variance import LEAST_GROUPS, LOG_LIFE, MARGIN
from jaxrel.runtime.precision import float64
from jaxrel_kernels.compiling.program import Derivatives
from jaxrel_kernels.random.tails import Z95
from jaxrel_kernels.reliability.variance_shares import Shares

MOST_INPUTS = 200
_LIMIT = 10**9  # samples; the means of every group of them stay in memory
_WORK, _FEWEST, _MOST = 2e10, 2**10, 2**20  # operations; fewest and most samples
_SURROGATE_TOLERANCE, _ROUGH_SURROGATE = 0.02, 0.1  # of the quantity's standard deviation
_ROUGH = 0.03  # a standard error of an index above this gives a warning
_MOST_BARS = 20


def _require_independent(analysis: Analysis) -> None:
    joint = analysis.joint
    require(not analysis.is_traced, "Sobol' indices cannot be computed inside jit, grad or vmap.")
    require(
        0 < len(joint.distributions) <= MOST_INPUTS, f"give from 1 to {MOST_INPUTS} random inputs."
    )
    tied = [
        k for k, own in joint.distributions.items() if set(own.parents) & {*joint.distributions}
    ]
    tied += joint.correlated
    require(
        not tied,
        f"{', '.join(tied)}: Sobol' indices need independent inputs, because the variance that "
        "correlated inputs share cannot be assigned to any one of them. Use form, whose "
        "importance factors allow for correlation.",
    )


def _quantity(analysis: Analysis, of: str | None) -> str:
    names, named = analysis.evaluator.names, analysis.at_mean().outputs
    known = [name for name, value in named.items() if np.size(value) == 1]
    known += [LOG_LIFE] if names.has_life else []
    known += [MARGIN] if names.modes else []
    if of is not None:
        return choose("quantity", of, known)
    if names.modes:
        return names.modes[0] if len(names.modes) == 1 and names.modes[0] in known else MARGIN
    require(
        bool(known),
        "the model gives no single number to analyse. Return a margin, a life or a scalar output.",
    )
    return LOG_LIFE if names.has_life else known[0]


def _samples(analysis: Analysis, samples: int | None) -> int:
    each = len(analysis.joint.distributions) + 2
    if samples is None:
        samples = int(np.clip(_WORK / (each * analysis.evaluator.cost), _FEWEST, _MOST))
    affordable = min(whole("samples", samples, LEAST_GROUPS, _LIMIT), analysis.budget.left / each)
    require(
        affordable >= LEAST_GROUPS,
        f"this method needs at least {LEAST_GROUPS * each} evaluations. Raise max_evaluations.",
    )
    return int(affordable)


def _on_surrogate(analysis: Analysis, of: str) -> tuple[Analysis, float, Findings]:
    """Train a surrogate of the solver.

    Returns an analysis of the surrogate, its uncertainty divided by the standard deviation of the
    quantity, and the findings.
    """
    solver, most = analysis.subject.model, learning.most_runs(analysis)
    assert isinstance(solver, ExternalModel)
    points, wide = learning.wide_sample(analysis)
    runs = Runs.of(analysis, wide, f"variance of {of}", [of])
    findings = learning.begin(analysis, runs, learning.within(points, wide, 0.01), most)
    doubt = learning.learn_everywhere(analysis, runs, most, of, _SURROGATE_TOLERANCE)
    analysis.budget.spend(len(runs.x))
    if runs.failed.any():
        raise AnalysisError(
            f"{runs.failed.sum()} runs failed, so the variance of {of} is undefined. Truncate the "
            "inputs to a range in which the solver works."
        )
    said = (
        f"After {len(runs.x)} runs, the uncertainty of the surrogate is {percent(doubt)} of the "
        f"standard deviation of {of}."
    )
    if doubt > _ROUGH_SURROGATE:
        findings += warning(
            f"{said} This may be noise in the solver's output. If it is not, raise max_evaluations."
        )
    else:
        findings += note(f"{said} The errors of the indices include this uncertainty.")
    stand_in = start(runs.problem(analysis), Derivatives.NONE, False, **analysis.inherited)
    return stand_in, doubt, findings + report.of_runs(analysis, runs)


def _answer(names: list[str], of: str, shares: Shares) -> Answer:
    (first, total), (first_error, total_error) = shares.indices, shares.errors
    rows = {"first": first, "first_error": first_error, "total": total, "total_error": total_error}
    columns = {key: dict(zip(names, row.tolist(), strict=True)) for key, row in rows.items()}
    indices = SobolIndices(of=of, mean=shares.mean, variance=shares.variance, **columns)
    ranked = sorted(names, key=indices.total.__getitem__, reverse=True)
    table = {"input": ranked} | {
        k: [round(own[n], 4) for n in ranked] for k, own in columns.items()
    }
    findings = Findings(exhibits=[Sheet("sobol", f"Shares of the variance of {of}", table, True)])
    shown, axis = ranked[:_MOST_BARS], Axis(f"Share of the variance of {of} (%)")
    caption = "The black lines are 95% intervals."
    for key, title in (("total", "with its interactions"), ("first", "by itself")):
        share, error = (
            100 * np.array([columns[k][n] for n in shown]) for k in (key, f"{key}_error")
        )
        bars = Series(shown, share, style="bars", low=share - Z95 * error, high=share + Z95 * error)
        findings.exhibits.append(
            Chart(f"sobol_{key}", f"Each input {title}", axis, Axis(""), [bars], caption)
        )
    if shares.errors.max() > _ROUGH:
        findings += warning(
            "The indices are rough, with standard errors of up to "
            f"{number(float(shares.errors.max()), 2)}. Use more samples. If that does not help, a "
            f"few extreme values dominate the variance of {of}."
        )
    return Answer(Figures(sobol=indices), findings)


def sobol_indices(
    problem: Problem,
    *,
    of: str | None = None,
    samples: int | None = None,
    **settings: Unpack[Settings],
) -> Result:
    """Estimate the fraction of the variance of a model output that each input causes.

    The method gives first-order and total Sobol' indices, with their standard errors. The inputs
    must be independent. A vector input counts as one input. An `External` model is sampled through
    a surrogate, with up to `max_evaluations` runs of the solver.

    Args:
        problem: The `Problem`, which holds the model and its inputs.
        of: The quantity whose variance is analysed: the name of a failure mode, `margin` (the
            margin of the whole part), `life`, `log10_life`, `pf` or a named output. The default is
            the margin. If there is no margin, the default is the logarithm of the life.
        samples: The number of samples, at most 1e9. Each sample costs two model evaluations, plus
            one for each random input. The default is about a million, or fewer for an expensive
            model.
        **settings: The keywords that every method takes, such as `seed` and `max_evaluations`. This
            method always computes in float64.

    Returns:
        A `Result` whose `sobol` has the dicts `first`, `total`, `first_error` and `total_error`,
            each by input name.

    Examples:
        >>> import jaxrel as jr
        >>> inputs = {"R": jr.Normal(20, 3), "S": jr.Normal(5, 4)}
        >>> problem = jr.Problem(lambda R, S: R - S, inputs)
        >>> print(f"{jr.sobol_indices(problem).sobol.first['S']:.2f}")
        0.64
    """
    settings["precision"] = "float64"
    with float64():
        analysis = start(problem, Derivatives.NONE, False, **settings)
        _require_independent(analysis)
        name, sampled, doubt, findings = _quantity(analysis, of), analysis, 0.0, Findings()
        if isinstance(analysis.subject.model, ExternalModel):
            sampled, doubt, findings = _on_surrogate(analysis, name)
        shares, used = variance.sampled_shares(sampled, name, _samples(sampled, samples))
        names = list(analysis.joint.distributions)
        sampled.budget.spend(used * (len(names) + 2))
        # A surrogate error changes an index most if it is correlated with that input's effect.
        spread = np.sqrt(np.clip(shares.indices * (1 - shares.indices), 0, 1))
        shares = shares._replace(errors=np.hypot(shares.errors, doubt * (spread + doubt)))
        answer = _answer(names, name, shares) + Answer(Figures(samples=used, seed=analysis.seed))
        return finished(analysis, "sobol-indices", answer + findings)
