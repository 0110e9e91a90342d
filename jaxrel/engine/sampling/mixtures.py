"""Choosing where importance sampling draws its samples."""

import math

import numpy as np
from scipy.special import log_ndtr

from jaxrel.engine.analysis import Analysis
from jaxrel.engine.design_points.points import SearchResult
from jaxrel.engine.evaluators.outcomes import least_margin
from jaxrel.engine.samplers import Mixture
from jaxrel.engine.streams import Stream

_MOST_CENTRES = 63  # with the wide component, a multiple of four
_NEGLIGIBLE = 16  # in the logarithm of pf: a centre this far under the best is left out
_PILOT, _PILOT_ELEMENTS = 2**13, 2**21  # samples, and samples times variables
_PILOT_ROUNDS, _FITTING_STEPS = 3, 5
_PILOTS_AFFORDED = 4  # a pilot is run only where several would be cheap
_LEAST_FAILURES = 20  # in a pilot; fewer say nothing about where failures lie
_LEAST_WEIGHT = 1e-100  # the square of a smaller weight would be lost
_REAL_GAIN = 0.7  # a refit must cut the variance to this share, or it may be fitting noise
_LEAST_SHARES = 0.02  # of the samples, spread evenly, so that no centre starves
_TINY = 1e-300


def centres_of(found: SearchResult) -> list[np.ndarray]:
    """Where to sample. No centre helps if the origin itself fails."""
    if not found.is_origin_safe:
        return []
    return [point.u for point in found.points] + [failure.u for failure in found.loose]


def over(centres: list[np.ndarray], even: bool = False) -> Mixture:
    """Shares follow the roots of first-order probabilities, which may mislead, or are `even`."""
    points = np.array(sorted(centres, key=np.linalg.norm)[:_MOST_CENTRES])
    if even:
        return Mixture.about(points, np.ones(len(points)))
    log_pf = log_ndtr(-np.linalg.norm(points, axis=1))
    kept = log_pf > log_pf.max() - _NEGLIGIBLE
    return Mixture.about(points[kept], np.exp((log_pf[kept] - log_pf.max()) / 2))


def _refitted(mixture: Mixture, u: np.ndarray, weights: np.ndarray) -> Mixture:
    """Weighted expectation-maximisation, with a new centre on the heaviest failure."""
    centres = np.vstack([mixture.narrow_centres()[: _MOST_CENTRES - 1], u[weights.argmax()]])
    fitted = Mixture.about(centres, np.ones(len(centres)))
    for _ in range(_FITTING_STEPS):
        ratios = fitted.ratios(u)
        mass = (ratios / ratios.sum(axis=1, keepdims=True) * weights[:, None])[:, : len(centres)]
        total = mass.sum(axis=0) + _TINY
        # A mean of few points is noise in every direction, so it moves a centre only in part.
        count = total**2 / ((mass**2).sum(axis=0) + _TINY)
        trust = (count / (count + u.shape[1]))[:, None]
        moved = centres + trust * (mass.T @ u / total[:, None] - centres)
        fitted = Mixture.about(moved, total / total.sum() + _LEAST_SHARES / len(centres))
    return fitted


def adapted(analysis: Analysis, mixture: Mixture) -> Mixture:
    """Refit to half of a pilot run, for as long as that lowers the variance on the other half."""
    count = min(_PILOT, _PILOT_ELEMENTS // analysis.joint.dimension)
    rng = analysis.numpy_generator(Stream.IMPORTANCE)
    for _ in range(_PILOT_ROUNDS):
        if not analysis.is_cheap(_PILOTS_AFFORDED * count):
            break
        u, weights = mixture.draw(rng, count)
        failed = least_margin(analysis.evaluator.margins(u)) <= 0
        analysis.budget.spend(count)
        u, weights = u[failed], weights[failed]
        if len(u) < _LEAST_FAILURES or not weights.max() > _LEAST_WEIGHT:
            break
        fitted = _refitted(mixture, u[::2], weights[::2])
        old_weights, rescaling = weights[1::2], math.exp(fitted.log_scale - mixture.log_scale)
        new_weights = rescaling / fitted.ratios(u[1::2]).sum(axis=1)
        if not old_weights @ new_weights < _REAL_GAIN * old_weights @ old_weights:
            break
        mixture = fitted
    return mixture
