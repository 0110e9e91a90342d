"""The rare states of a discrete input, which no search and no sampler is sure to visit.

The input is split into its usual and its rare states. Each part is analysed by itself, and pf is
their sum by total probability.
"""

import math
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxrel.core.figures import Figures
from jaxrel.core.findings import Findings, note, warning
from jaxrel.core.summary import number, percent
from jaxrel.engine.analysis import Analysis
from jaxrel.engine.answer import Answer, headline
from jaxrel.engine.rare_event import Chosen
from jaxrel.engine.sampling import estimators
from jaxrel.probability.discrete import Discrete

_RARE = 2e-3  # of the likeliest state's probability. Subset simulation's first level sees others
_NEGLIGIBLE = 0.005  # of pf
_KEY = "rare_states"


class Split(NamedTuple):
    """The analyses given the `usual` and the `rare` states of an input, and the chance of those."""

    name: str
    usual: Analysis
    rare: Analysis
    chance: float


def _rare_states(analysis: Analysis) -> dict[str, np.ndarray]:
    found = {}
    for name, distribution in analysis.joint.distributions.items():
        if isinstance(distribution, Discrete):
            chances = distribution.parameters["probabilities"]
            found[name] = (chances > 0) & (chances < _RARE * chances.max())
    return {name: is_rare for name, is_rare in found.items() if is_rare.any()}


def _given(analysis: Analysis, name: str, is_kept: np.ndarray) -> Analysis:
    joint = analysis.joint
    values, chances = joint.distributions[name].parameters.values()
    kept = Discrete(values, chances * is_kept / (chances @ is_kept))
    distributions = OrderedDict({**joint.distributions, name: kept})
    return analysis.changed(joint=replace(joint, distributions=distributions))


def split(analysis: Analysis) -> Split | None:
    for name, is_rare in _rare_states(analysis).items():
        distribution = analysis.joint.distributions[name]
        if distribution.count is None and name not in analysis.joint.correlated:
            usual, rare = (_given(analysis, name, kept) for kept in (~is_rare, is_rare))
            chance = float(distribution.parameters["probabilities"] @ is_rare)
            return Split(name, usual.within(0.5), rare, chance)
    return None


def joined(parts: Split, estimate: Callable[[Analysis], Chosen]) -> Chosen:
    """The answer has the design points of the part that adds the most to pf."""
    each = [(1 - parts.chance, estimate(parts.usual))]
    if parts.chance > _NEGLIGIBLE * each[0][1].answer.figures.pf:
        each.append((parts.chance, estimate(parts.rare)))
    figures = [chosen.answer.figures for _, chosen in each]
    adds = [weight * own.pf for (weight, _), own in zip(each, figures, strict=True)]
    pf, (_, main) = sum(adds), each[int(np.argmax(adds))]
    # A part in which nothing failed has only an upper bound.
    unseen = [0 if own.pf else w * own.ci95[1] for (w, _), own in zip(each, figures, strict=True)]
    total = estimators.with_error(
        pf, math.hypot(*(a * f.cov for a, f in zip(adds, figures, strict=True) if a))
    )
    total = replace(total, ci95=(total.ci95[0], min((total.ci95[1] if pf else 0) + sum(unseen), 1)))
    findings = main.answer.findings
    for (_, chosen), add, bound in zip(each, adds, unseen, strict=True):
        if add + bound > _NEGLIGIBLE * pf:
            findings += Findings(chosen.answer.findings.warnings)
    share = sum(adds[1:]) / pf if pf else 0.0
    findings += note(
        f"The rare states of {parts.name}, of probability {number(parts.chance, 3)}, were analysed "
        f"apart. They give {percent(share)} of pf."
    )
    undefined = sum(w * (own.non_finite or 0) for (w, _), own in zip(each, figures, strict=True))
    samples = sum(own.samples or 0 for own in figures)
    whole = replace(
        main.answer.figures,
        estimates=None,
        modes=None,
        effective_samples=None,
        status=next((own.status for own in figures if own.status != "ok"), "ok"),
        samples=samples,
        non_finite=undefined,
        life=figures[0].life,
        events=figures[0].events,
    )
    answer = Answer(whole, findings + Findings(details={_KEY: {parts.name: share}}))
    return Chosen(main.method, answer + headline(total))


def doubts(analysis: Analysis, figures: Figures, findings: Findings) -> Findings:
    """Warn of rare states that the method may have missed. It finds those at either end."""
    found = Findings()
    if figures.method not in ("importance-sampling", "subset") or figures.pf is None:
        return found
    for name, is_rare in _rare_states(analysis).items():
        distribution = analysis.joint.distributions[name]
        chance = distribution.parameters["probabilities"][1:-1] @ is_rare[1:-1]
        is_split = _KEY in findings.details and not (
            distribution.count or name in analysis.joint.correlated
        )
        if chance * (distribution.count or 1) > _NEGLIGIBLE * figures.pf and not is_split:
            found += warning(
                f"The rare states of {name} may not have been sampled, and could add up to "
                f"{number(chance * (distribution.count or 1), 2)} to pf. The method auto visits "
                "them, if the input is one variable and is not correlated."
            )
    return found
