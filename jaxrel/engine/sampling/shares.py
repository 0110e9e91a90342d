"""The pf of each mode and its share of the failures, for samplers that target failure."""

import math
from dataclasses import replace

import numpy as np

from jaxrel.core.figures import Estimate, Figures
from jaxrel.engine.analysis import Analysis
from jaxrel.engine.answer import Answer
from jaxrel.engine.design_points import search
from jaxrel.engine.evaluators.flags import Flags
from jaxrel.engine.samplers import Weighted
from jaxrel.engine.sampling import estimators, mixtures
from jaxrel.engine.sampling.mixtures import Centre, Guidance
from jaxrel.engine.streams import Stream

# The second limits samples times variables, and samples times modes.
_SAMPLES, _ELEMENTS = 2**14, 2**22


def _sample_count(analysis: Analysis) -> int:
    """Return the number of samples to use, or 0 if they would not be cheap."""
    width = max(analysis.joint.dimension, len(analysis.evaluator.names.modes))
    count = min(_SAMPLES, _ELEMENTS // width)
    return count if analysis.is_cheap(count) else 0


def _weighted(analysis: Analysis, mixture: Weighted, count: int) -> list[Estimate]:
    u = mixture.draw(analysis.numpy_generator(Stream.MODES), count)
    failed = ~(analysis.evaluator.margins(u) > 0)
    analysis.budget.spend(count)
    terms = np.where(failed, np.exp(mixture.log_weights(u))[:, None], 0.0)
    pairs = zip(terms.mean(axis=0), terms.std(axis=0) / math.sqrt(count), strict=True)
    return [estimators.with_error(pf, std) for pf, std in pairs]


def own_probabilities(analysis: Analysis) -> list[Estimate]:
    """Estimate the pf of each mode, with equally many samples for each.

    The list is empty if that would not be cheap.
    """
    count = _sample_count(analysis)
    if not count:
        return []
    series = analysis.as_series()
    found, centres = search.find(series), [Centre(np.zeros(analysis.joint.dimension), 0.0)]
    for mode in range(len(series.evaluator.names.modes)):
        own = mixtures.guidance_of(found.of_mode(mode)).centres
        best = max((centre.log_pf for centre in own), default=0.0)
        centres += [centre._replace(log_pf=centre.log_pf - best) for centre in own]
    return _weighted(series, mixtures.over(Guidance(centres)), count)


def _named(analysis: Analysis, each: list[Estimate], shares: np.ndarray) -> Answer:
    rows = zip(analysis.evaluator.names.modes, each, shares.tolist(), strict=False)
    return Answer(Figures(modes={k: replace(e, share=min(s, 1.0)) for k, e, s in rows} or None))


def of_modes(
    analysis: Analysis, system: Estimate, failures: np.ndarray, weights: np.ndarray | None = None
) -> Answer:
    """Return the pf and share of each mode, from some points at which the part fails."""
    names, count = analysis.evaluator.names, min(_sample_count(analysis), len(failures))
    if len(names.modes) < 2 or not count:
        return Answer()
    rows = np.linspace(0, len(failures) - 1, count).astype(int)
    failed = ~(analysis.evaluator.margins(failures[rows]) > 0)
    analysis.budget.spend(count)
    shares = np.average(failed, axis=0, weights=None if weights is None else weights[rows])
    if not names.is_series:
        return _named(analysis, own_probabilities(analysis), shares)
    # Failures with a common ancestor are correlated, so scale the errors from the system's error.
    errors = system.pf * system.cov * np.sqrt(shares)
    each = [estimators.with_error(*pair) for pair in zip(system.pf * shares, errors, strict=True)]
    return _named(analysis, each, shares)


def of_weighted(analysis: Analysis, parts: Flags[Estimate], mixture: Weighted) -> Answer:
    """Return the pf and share of each mode, from a run of importance sampling.

    In that run, a mode was counted only where the system also failed.
    """
    names, pf = analysis.evaluator.names, parts.failed.pf
    if len(names.modes) < 2:
        return Answer()
    if parts.modes:
        each = list(parts.modes.values())
        shares = np.array([estimate.pf / pf for estimate in each])
        return _named(analysis, each if names.is_series else own_probabilities(analysis), shares)
    if not (count := _sample_count(analysis)):
        return Answer()
    if names.is_series:
        each = _weighted(analysis, mixture, count)
        return _named(analysis, each, np.array([estimate.pf / pf for estimate in each]))
    u = mixture.draw(analysis.numpy_generator(Stream.MODES), count)
    u = u[analysis.fails(u)]
    logs = mixture.log_weights(u)
    return of_modes(analysis, parts.failed, u, np.exp(logs - logs.max(initial=-np.inf)))
