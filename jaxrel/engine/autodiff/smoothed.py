"""The derivatives of a sampled pf with respect to every parameter, with errors and a check."""

import math
from typing import NamedTuple

import numpy as np

from jaxrel.core.figures import DerivativeError, Figures
from jaxrel.core.findings import Findings, warning
from jaxrel.core.summary import number
from jaxrel.engine.analysis import Analysis
from jaxrel.engine.answer import Answer
from jaxrel.engine.autodiff import derivatives, jumps, scores
from jaxrel.engine.autodiff.derivatives import OnSurface
from jaxrel.engine.samplers import Weighted
from jaxrel.engine.sampling import estimators
from jaxrel.engine.sampling.totals import Run
from jaxrel.engine.streams import Stream
from jaxrel_kernels.reliability import branches, logic, smoothing

_GROUPS, _LEAST_IN_A_GROUP = 32, 4  # the scatter between groups gives the standard error
_MOST_SAMPLES, _MOST_ELEMENTS = 2**18, 2**22  # the second limits samples times variables
# The bias grows as the width to the fourth power, so doubling the width adds 15 times the bias.
_BIAS_SHOWN = 2**4 - 1
_FOR_SCALES = 1024  # samples used to find the scale of each condition
_STANDARD_ERRORS, _ALLOWED, _LEAST_NEAR = 5, 0.03, 100  # tolerances of the check on the smoothing


class _Nearest(NamedTuple):
    """For each sample, the condition that decides whether it fails.

    Attributes:
        distance: The margin of that condition divided by its slope. A NaN margin counts as failure.
        failed: Whether the sample fails, according to the model's own margin.
    """

    condition: np.ndarray
    distance: np.ndarray
    slope: np.ndarray
    gradient: np.ndarray
    failed: np.ndarray


def _nearest(analysis: Analysis, u: np.ndarray) -> _Nearest:
    (evaluator, own), count = analysis.conditions(), len(u)
    margins, conditions = evaluator.margins(u), np.zeros(count, int)
    if own.count > 1:
        scaled = margins[:, : own.count] / branches.spreads(margins[:_FOR_SCALES, : own.count])
        conditions = np.asarray(logic.deciding(own.system, scaled))
    g, gradient = map(np.asarray, evaluator.linearised(u, conditions))
    analysis.budget.spend(count * evaluator.linearising_cost)
    with np.errstate(all="ignore"):
        slope = np.linalg.norm(gradient, axis=-1)
        distance = np.where(np.isnan(g / slope), np.where(g > 0, np.inf, -np.inf), g / slope)
    failed = np.asarray(own.fails(evaluator.names, margins))
    return _Nearest(conditions, distance, slope, gradient, failed)


def _standard_error(groups: np.ndarray) -> np.ndarray:
    return groups.std(axis=0, ddof=1) / math.sqrt(_GROUPS)


def _sample_count(analysis: Analysis, run: Run) -> int:
    """Return the number of samples to use: a power of two, or 0 if too few are possible."""
    each = analysis.evaluator.linearising_cost
    width = max(analysis.joint.dimension, analysis.conditions().logic.count)
    most = min(_MOST_ELEMENTS / width, _MOST_SAMPLES, analysis.budget.left / each)
    count = min(2 * run.samples / math.sqrt(each), most)
    if count < _GROUPS * _LEAST_IN_A_GROUP or estimators.effective_samples(run.totals) <= 1:
        return 0
    return 2 ** int(math.log2(count))


def of_pf(analysis: Analysis, mixture: Weighted, run: Run) -> Answer:
    count = _sample_count(analysis, run)
    if not count:
        return Answer() + warning(
            "There are too few samples to estimate the derivatives of pf. Raise `samples`, or "
            "the budget if you set one."
        )
    u = mixture.draw(analysis.numpy_generator(Stream.DERIVATIVES), count)
    weights, nearest = np.exp(mixture.log_weights(u)) / count, _nearest(analysis, u)
    sides = (
        smoothing.depth(nearest.distance, weights),
        smoothing.clearance(nearest.distance, nearest.condition, analysis.conditions().logic.count),
    )
    width = smoothing.width(run.estimate.beta, *sides)
    is_near = (np.abs(nearest.distance) < smoothing.REACH * width) & np.isfinite(nearest.slope)
    distance = np.where(is_near, nearest.distance, 0)
    gradient = np.where(is_near[:, None], nearest.gradient, 0)
    scale = np.where(is_near, weights, 0) / np.where(is_near, nearest.slope, 1)
    narrow, wide = (-scale * smoothing.kernel(distance / h) / h for h in (width, 2 * width))
    in_group = np.where(np.arange(count) % _GROUPS == np.arange(_GROUPS)[:, None], _GROUPS, 0)
    # Points far from the limit state have no weight, but they must not introduce NaN.
    usable = np.where(is_near, np.arange(count), is_near.argmax())
    points = OnSurface(u[usable], nearest.condition[usable], gradient)
    inside = analysis.inside(analysis.conditions())
    sums = derivatives.of_margins(inside, points, np.vstack([in_group * narrow, wide]))
    values, errors = {}, {}
    for name, rows in sums.items():
        groups, (widely,) = np.split(rows, [_GROUPS])
        values[name] = groups.mean(axis=0)
        errors[name] = DerivativeError(
            _standard_error(groups), (widely - values[name]) / _BIAS_SHOWN
        )

    # Shifting u changes pf by exactly E[u 1(failed)]. This checks the smoothing where g may jump.
    failed, joint = in_group * np.where(nearest.failed, weights, 0), analysis.joint
    exact = failed @ u
    gap = (exact - (in_group * narrow) @ gradient) * scores.is_continuous(joint)
    allowed = _STANDARD_ERRORS * _standard_error(gap) + _ALLOWED * np.linalg.norm(
        exact.mean(axis=0)
    )
    is_off = (np.abs(gap.mean(axis=0)) > allowed).any() or np.count_nonzero(is_near) < _LEAST_NEAR
    jumping = {*jumps.names_that_jump(analysis.conditions()), *joint.discrete}
    unsmooth = [name for name in values if is_off or name.partition(".")[0] in jumping]
    values |= {name: values[name] * np.nan for name in unsmooth}
    if unsmooth or joint.discrete:
        scored = analysis.runner.host.call(scores.weighted_sums, joint.random_part(), u, failed)
        for name, each in scored.items():
            if name in unsmooth or name not in values:
                groups = np.asarray(each)
                values[name] = groups.mean(axis=0)
                errors[name] = DerivativeError(_standard_error(groups), 0 * values[name])
    columns = {
        "derivative": values,
        "standard error": {name: error.std for name, error in errors.items()},
        "bias": {name: error.bias for name, error in errors.items()},
    }
    findings = Findings(
        exhibits=[derivatives.sheet(analysis, "Derivatives of pf", columns, shown=True)]
    )
    if missing := [name for name in unsmooth if np.isnan(values[name]).any()]:
        findings += warning(
            f"There is no derivative for {number(missing)}. At the limit state, g may jump or "
            "become NaN. Use a sweep instead to see how pf changes."
        )
    return Answer(Figures(derivatives=values, derivative_errors=errors), findings)
