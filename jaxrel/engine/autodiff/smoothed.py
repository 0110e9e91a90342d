"""The derivatives of a sampled pf by every parameter, with their errors and a check."""

import math
from typing import NamedTuple

import numpy as np

from jaxrel.core.figures import DerivativeError, Figures
from jaxrel.core.findings import Findings, warning
from jaxrel.engine.analysis import Analysis
from jaxrel.engine.answer import Answer
from jaxrel.engine.autodiff import derivatives
from jaxrel.engine.autodiff.derivatives import OnSurface
from jaxrel.engine.samplers import Mixture
from jaxrel.engine.sampling import estimators
from jaxrel.engine.sampling.totals import Run
from jaxrel.engine.streams import Stream
from jaxrel_kernels.reliability import smoothing

_GROUPS, _LEAST_IN_A_GROUP = 32, 4  # the scatter between groups gives the standard error
_MOST_SAMPLES, _MOST_ELEMENTS = 2**18, 2**22  # the second counts samples times variables
# The bias goes as the fourth power of the width, so twice the width shows fifteen times it.
_BIAS_SHOWN = 2**4 - 1
_STANDARD_ERRORS, _ALLOWED, _LEAST_NEAR = 5, 0.03, 100  # of the check


class _Nearest(NamedTuple):
    """For each sample, the mode that is nearest failure.

    Attributes:
        distance: Its margin over its slope. NaN in the margin counts as failure.
    """

    mode: np.ndarray
    distance: np.ndarray
    slope: np.ndarray
    gradient: np.ndarray


def _nearest(analysis: Analysis, u: np.ndarray) -> _Nearest:
    evaluator, count = analysis.evaluator, len(u)
    each = [evaluator.linearised(u, np.full(count, k)) for k in range(len(evaluator.names.modes))]
    analysis.budget.spend(count * len(each) * evaluator.linearising_cost)
    g, gradients = np.array([t.g for t in each]), np.array([t.gradient for t in each])
    with np.errstate(all="ignore"):
        slopes = np.linalg.norm(gradients, axis=-1)
        distances = np.where(np.isnan(g / slopes), np.where(g > 0, np.inf, -np.inf), g / slopes)
    mode = distances.argmin(axis=0)
    return _Nearest(mode, *(a[mode, np.arange(count)] for a in (distances, slopes, gradients)))


def _standard_error(groups: np.ndarray) -> np.ndarray:
    return groups.std(axis=0, ddof=1) / math.sqrt(_GROUPS)


def _sample_count(analysis: Analysis, run: Run) -> int:
    """A power of two, or 0 if there can be too few."""
    each = analysis.evaluator.linearising_cost * len(analysis.evaluator.names.modes)
    most = min(
        _MOST_ELEMENTS / analysis.joint.dimension, _MOST_SAMPLES, analysis.budget.left / each
    )
    count = min(2 * run.samples / math.sqrt(each), most)
    if count < _GROUPS * _LEAST_IN_A_GROUP or estimators.effective_samples(run.totals) <= 1:
        return 0
    return 2 ** int(math.log2(count))


def of_pf(analysis: Analysis, mixture: Mixture, run: Run) -> Answer:
    count = _sample_count(analysis, run)
    if not count:
        return Answer() + warning("There are too few samples for the derivatives of pf.")
    u, weights = mixture.draw(analysis.numpy_generator(Stream.DERIVATIVES), count)
    weights = weights * math.exp(mixture.log_scale) / count
    nearest, width = _nearest(analysis, u), smoothing.width(run.estimate.beta)
    is_near = (np.abs(nearest.distance) < smoothing.REACH * width) & np.isfinite(nearest.slope)
    distance = np.where(is_near, nearest.distance, 0)
    gradient = np.where(is_near[:, None], nearest.gradient, 0)
    scale = np.where(is_near, weights, 0) / np.where(is_near, nearest.slope, 1)
    narrow, wide = (-scale * smoothing.kernel(distance / h) / h for h in (width, 2 * width))
    in_group = np.where(np.arange(count) % _GROUPS == np.arange(_GROUPS)[:, None], _GROUPS, 0)
    # Points far from the limit state carry no weight, but must not bring in NaN.
    usable = np.where(is_near, np.arange(count), is_near.argmax())
    points = OnSurface(u[usable], nearest.mode[usable], gradient)
    sums = derivatives.of_margins(analysis, points, np.vstack([in_group * narrow, wide]))
    values, errors = {}, {}
    for name, rows in sums.items():
        groups, (widely,) = np.split(rows, [_GROUPS])
        values[name] = groups.mean(axis=0)
        errors[name] = DerivativeError(
            _standard_error(groups), (widely - values[name]) / _BIAS_SHOWN
        )
    columns = {
        "derivative": values,
        "standard error": {name: error.std for name, error in errors.items()},
        "bias": {name: error.bias for name, error in errors.items()},
    }
    findings = Findings(
        exhibits=[derivatives.sheet(analysis, "Derivatives of pf", columns, shown=True)]
    )

    # Shifting u changes pf by E[u 1(failed)] exactly, which tests the smoothing where g may jump.
    exact = (in_group * np.where(nearest.distance <= 0, weights, 0)) @ u
    gap = exact - (in_group * narrow) @ gradient
    allowed = _STANDARD_ERRORS * _standard_error(gap) + _ALLOWED * np.linalg.norm(
        exact.mean(axis=0)
    )
    if (np.abs(gap.mean(axis=0)) > allowed).any() or np.count_nonzero(is_near) < _LEAST_NEAR:
        findings += warning(
            "The derivatives of pf fail their check: g may jump, or turn NaN, at the limit state. "
            "Use a sweep instead."
        )
    return Answer(Figures(derivatives=values, derivative_errors=errors), findings)
