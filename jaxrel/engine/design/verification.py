"""The independent check of a final design."""

import numpy as np
from scipy.special import ndtr

from jaxrel.core.result import DesignMode
from jaxrel.core.summary import number, percent
from jaxrel.engine.analysis import Analysis
from jaxrel.engine.design_points import search
from jaxrel.engine.sampling import driver, estimators, importance, plain
from jaxrel.engine.sampling.driver import Goal


def verified(
    analysis: Analysis, betas: np.ndarray, targets: np.ndarray, by_form: bool
) -> dict[str, DesignMode]:
    """Each mode's pf from samples that the optimiser never saw."""
    found, layout, modes = search.find(analysis), analysis.model.layout, {}
    goal = Goal(int(np.clip(2e10 / analysis.model.cost, 2000, 2**18)), None)
    for k, name in enumerate(layout.modes):
        own = [p.u for p in found.points if p.mode == k] + [
            u for mode, u in found.loose if mode == k
        ]
        flag = 2 + k if layout.counted_modes else 0
        if own and found.at_origin[k] > 0 and min(map(np.linalg.norm, own)) < 25:
            mixture = importance.mixture_over(own)
            totals = importance.run_mixture(analysis, goal, mixture, 9).totals
            sampled = importance.by_flag(analysis, mixture, totals)[flag]
        else:
            totals = plain.run_plain(analysis, goal).totals
            sampled = estimators.binomial(totals.sums["counts"][flag], totals.samples)
            driver.warn_of_nan(analysis, totals.sums["counts"][1] / totals.samples, 0)
            plain.warn_of_cautions(analysis, totals)
        target = float(ndtr(-targets[k]))
        if sampled.ci95[0] > (1.02 if by_form else 1.03) * target:
            remedy = 'Use constraint = "sampling".' if by_form else "Ask for more samples."
            analysis.warn(
                f"The design misses its target for {name}: sampling gives pf "
                f"{number(sampled.pf, 3)}, {percent(sampled.pf / target - 1)} over "
                f"{number(target, 3)}. {remedy}"
            )
        modes[name] = DesignMode(
            beta=float(betas[k]),
            target_pf=target,
            pf_sampled=sampled.pf,
            cov=sampled.cov,
            ci95=sampled.ci95,
        )
    return modes
