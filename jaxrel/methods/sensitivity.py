"""What drives a sampled pf: the Gamma index, and derivatives for each parameter."""

import math
from typing import Any, Unpack

import numpy as np

from jaxrel.core.checks import require
from jaxrel.core.exhibits import Axis, Chart, Series, Sheet
from jaxrel.core.problem import Problem
from jaxrel.core.result import DerivativeError, Result
from jaxrel.engine.analysis import Analysis, Settings, analysing
from jaxrel.engine.autodiff import derivatives
from jaxrel.engine.design_points import search
from jaxrel.engine.sampling import estimators, importance, levels
from jaxrel.engine.sampling.driver import Goal
from jaxrel.engine.sampling.samplers import Mixture
from jaxrel.probability.joint import Joint
from jaxrel_kernels.reliability import smoothing

_GROUPS = 32


def _gamma(analysis: Analysis, mixture: Mixture, samples: int) -> dict[str, float]:
    """Every run uses the same samples, so an input without effect gets exactly 0."""
    model, means = analysis.sampled, analysis.runner.call(Joint.means, analysis.joint)
    names, pf = list(analysis.joint.laws), []
    for chosen in (None, *names):
        analysis.sampled = model.holding({n: (np.float64(n == chosen), means[n]) for n in names})
        pf.append(importance.run_mixture(analysis, Goal(samples, None), mixture).estimate.pf)
    analysis.sampled = model
    squares = (np.array(pf[1:]) / pf[0] - 1) ** 2
    gamma = dict(zip(names, (squares / (squares.sum() or 1)).tolist(), strict=True))
    order = np.argsort(-squares)[:20]
    bars = Series([names[k] for k in order], [gamma[names[k]] for k in order], style="bars")
    columns = {"input": names, "Gamma": list(gamma.values()), "pf with it at its mean": pf[1:]}
    analysis.found.exhibits += [
        Chart("gamma", "Sensitivity of pf", Axis("Gamma index"), Axis(""), [bars]),
        Sheet("gamma", "Gamma indices", columns, shown=True),
    ]
    return gamma


def _derivatives(analysis: Analysis, mixture: Mixture, beta: float, count: int) -> dict[str, Any]:
    model, modes = analysis.model, len(analysis.model.layout.modes)
    u, weights = mixture.draw(analysis.random(5), count)
    weights = weights * math.exp(mixture.log_scale) / count
    g, gradients = map(
        np.array, zip(*(model.linearised(u, np.full(count, k)) for k in range(modes)), strict=True)
    )
    analysis.evaluations += count * modes * model.linearising_cost
    with np.errstate(all="ignore"):
        slopes = np.linalg.norm(gradients, axis=-1)
        distances = np.where(np.isnan(g), -np.inf, g / slopes)
    distances = np.where(np.isnan(distances), np.where(g > 0, np.inf, -np.inf), distances)
    mode, width = distances.argmin(axis=0), smoothing.width(beta, np)
    pick = mode, np.arange(count)
    distance, near = distances[pick], np.abs(distances[pick]) < 12 * width
    near &= np.isfinite(slopes[pick])
    distance, gradient = np.where(near, distance, 0), np.where(near[:, None], gradients[pick], 0)
    group = np.arange(count) % _GROUPS == np.arange(_GROUPS)[:, None]
    scale = near * weights / np.where(near, slopes[pick], 1)
    narrow, wide = (-scale * smoothing.kernel(distance / h, np) / h for h in (width, 2 * width))
    rows = np.vstack([_GROUPS * group * narrow, wide])
    # Points far from the limit state carry no weight, but must not bring in NaN.
    spare = np.where(near, np.arange(count), near.argmax())
    sums = derivatives.of_margins(analysis, u[spare], mode[spare], gradient, rows)

    # Shifting u changes pf by E[u 1(failed)] exactly, which tests the smoothing where g may jump.
    exact = (_GROUPS * group * weights * (distances.min(axis=0) <= 0)) @ u
    gap = exact - rows[:-1] @ gradient
    allowed = 5 * gap.std(axis=0, ddof=1) / math.sqrt(_GROUPS) + 0.03 * np.linalg.norm(
        exact.mean(axis=0)
    )
    if (np.abs(gap.mean(axis=0)) > allowed).any() or np.count_nonzero(near) < 100:
        analysis.warn(
            "The derivatives of pf fail their check: g may jump, or turn NaN, at the limit state. "
            "Use a sweep instead."
        )
    values = {name: v[:-1].mean(axis=0) for name, v in sums.items()}
    std = {name: v[:-1].std(axis=0, ddof=1) / math.sqrt(_GROUPS) for name, v in sums.items()}
    # The bias goes as the fourth power of the width, so twice the width shows fifteen times it.
    bias = {name: (v[-1] - values[name]) / 15 for name, v in sums.items()}
    columns = {"derivative": values, "standard error": std, "bias": bias}
    analysis.found.exhibits.append(derivatives.sheet(analysis, "Derivatives of pf", columns, True))
    errors = {name: DerivativeError(std[name], bias[name]) for name in sums}
    return {"derivatives": values, "derivative_errors": errors}


def sensitivity(
    problem: Problem,
    *,
    samples: int | None = None,
    cov: float | None = None,
    starts: int | None = None,
    **settings: Unpack[Settings],
) -> Result:
    """pf by importance sampling, with `gamma`, `derivatives` and `derivative_errors`.

    `Gamma_i = (pf - pf_i)**2 / sum_j (pf - pf_j)**2`, where `pf_i` holds input i at its mean.
    `samples` and `cov` are as in `monte_carlo`, and `starts` as in `form`. Each input costs as
    many samples again.
    """
    goal = Goal.of(samples, cov)
    with analysing(problem, **settings) as analysis:
        require(bool(analysis.joint.laws), "sensitivities need a random input.")
        require(not analysis.traced, "inside jit, grad or vmap, differentiate `estimate` instead.")
        analysis.need_margin()
        model, size = analysis.model, analysis.joint.dimension
        with analysis.share(1 / (len(analysis.joint.laws) + 4)):
            found = search.find(analysis, starts)
            centres = importance.centres_of(found)
            if not centres:
                centres = levels.centres(levels.descend(analysis, levels.size_for(analysis), 0))
            mixture = importance.adapted(analysis, importance.mixture_over(centres))
            run = importance.run_mixture(analysis, goal, mixture)
            fields = importance.conclude(analysis, goal, mixture, run)
        fields["gamma"] = _gamma(analysis, mixture, run.totals.samples)
        each = model.linearising_cost * len(model.layout.modes)
        count = min(2 * run.totals.samples / each**0.5, 2**22 / size, 2**18, analysis.left / each)
        if count >= 4 * _GROUPS and estimators.effective(run.totals) > 1:
            fields |= _derivatives(analysis, mixture, fields["beta"], 2 ** int(math.log2(count)))
        else:
            analysis.warn("There are too few samples for the derivatives of pf.")
        return analysis.result("importance-sampling", **fields)
