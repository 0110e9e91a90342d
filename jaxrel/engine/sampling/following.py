"""Extends importance sampling to the regions where subset simulation found failures."""

from dataclasses import replace

import numpy as np

from jaxrel.engine.analysis import Analysis
from jaxrel.engine.design_points.points import Place, SearchResult
from jaxrel.engine.samplers import Weighted
from jaxrel.engine.sampling import levels, mixtures
from jaxrel.engine.sampling.mixtures import Centre, Guidance
from jaxrel_kernels.reliability import branches, logic

_FOR_SCALES = 256  # plain samples, used to find the scale of each condition


def _places(analysis: Analysis, points: np.ndarray) -> list[Place]:
    """Pair each point with the condition that decides its failure."""
    evaluator, own = analysis.searchable()
    if own.count == 1:
        return [Place(0, u) for u in points]
    plain = np.random.default_rng(0).standard_normal((_FOR_SCALES, points.shape[1]))
    margins = evaluator.margins(np.vstack([points, plain]))[:, : own.count]
    analysis.budget.spend(len(margins))
    scaled = margins[: len(points)] / branches.spreads(margins[len(points) :])
    deciding = logic.deciding(own.system, scaled)
    return [Place(int(condition), u) for condition, u in zip(deciding, points, strict=True)]


def towards(
    analysis: Analysis, guidance: Guidance, failures: np.ndarray
) -> tuple[Weighted, Guidance]:
    """Return a mixture with an extra centre on each group of failures, and its guidance.

    Each new centre is treated as being as likely as the best centre that was already known.
    """
    groups = sorted(levels.groups(failures), key=len, reverse=True)
    known = [centre.log_pf for centre in guidance.centres] + [t.log_pf for t in guidance.tilts]
    means = [Centre.at(group.mean(axis=0)) for group in groups]
    log_pf = max(known or [centre.log_pf for centre in means])
    centres = [*guidance.centres, *(centre._replace(log_pf=log_pf) for centre in means)]
    places = _places(analysis, np.array([group[0] for group in groups]))
    return mixtures.adapted(analysis, replace(guidance, centres=centres), places)


def mixture_for(analysis: Analysis, found: SearchResult) -> Weighted:
    """Return a mixture around the design points.

    If there is no design point, the mixture is placed on the failures of one run of subset
    simulation.
    """
    if mixtures.guidance_of(found):
        return mixtures.for_points(analysis, found)
    failures = levels.descend(analysis, levels.size_for(analysis)).failures
    return towards(analysis, Guidance([]), failures)[0]
