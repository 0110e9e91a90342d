"""The independent check of a final design."""

import numpy as np
from scipy.special import ndtr

from jaxrel.core.figures import DesignMode, Figures
from jaxrel.core.findings import Findings, warning
from jaxrel.core.summary import number, percent
from jaxrel.engine.analysis import Analysis
from jaxrel.engine.answer import Answer
from jaxrel.engine.design_points import search
from jaxrel.engine.design_points.points import SearchResult
from jaxrel.engine.sampling import estimators, importance, mixtures, plain, remarks
from jaxrel.engine.sampling.goal import Goal
from jaxrel.engine.sampling.totals import Totals
from jaxrel.engine.streams import Stream

_COST, _FEWEST, _MOST = 2e10, 2000, 2**18  # operations, which take about a second; and samples
_FARTHEST = 25  # standard deviations; beyond, the squares of the weights underflow
# By how much pf may exceed its target. A sampled constraint has an error of its own.
_ALLOWED_BY_FORM, _ALLOWED_BY_SAMPLING = 1.02, 1.03


def _sampled(analysis: Analysis, found: SearchResult, mode: int) -> tuple[Totals, Findings]:
    goal = Goal(int(np.clip(_COST / analysis.evaluator.cost, _FEWEST, _MOST)))
    places = [point.place for point in found.points] + found.loose
    own = [place for place in places if place.mode == mode]
    if found.at_origin[mode] > 0 and any(place.distance < _FARTHEST for place in own):
        mixture = mixtures.over([place.u for place in own])
        totals = importance.run_mixture(analysis, goal, mixture, Stream.DESIGN_CHECK).totals
        return totals, importance.doubts(analysis, totals)
    totals = plain.run_plain(analysis, goal).totals
    undefined = remarks.undefined(analysis, totals.counts.undefined / totals.samples)
    return totals, undefined + plain.cautions(totals)


def verified(analysis: Analysis, betas: np.ndarray, targets: np.ndarray, by_form: bool) -> Answer:
    """Each mode's pf from samples that the optimiser never saw."""
    found, modes, findings = search.find(analysis), {}, Findings()
    for mode, name in enumerate(analysis.evaluator.names.modes):
        totals, doubts = _sampled(analysis, found, mode)
        findings += doubts
        estimates = estimators.by_flag(totals)
        sampled, target = estimates.modes.get(name, estimates.failed), float(ndtr(-targets[mode]))
        low, _ = sampled.ci95
        if low > (_ALLOWED_BY_FORM if by_form else _ALLOWED_BY_SAMPLING) * target:
            remedy = 'Use constraint = "sampling".' if by_form else "Ask for more samples."
            findings += warning(
                f"The design misses its target for {name}: sampling gives pf "
                f"{number(sampled.pf, 3)}, {percent(sampled.pf / target - 1)} over "
                f"{number(target, 3)}. {remedy}"
            )
        modes[name] = DesignMode(
            beta=float(betas[mode]),
            target_pf=target,
            pf_sampled=sampled.pf,
            cov=sampled.cov,
            ci95=sampled.ci95,
        )
    return Answer(Figures(modes=modes), findings)
