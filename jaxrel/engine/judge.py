"""The one place where estimates of a pf are weighed. It decides the answer, its interval and doubt.

Every sampler here is unbiased, but one that misses a failure region comes out low, with an error
that looks small. None comes out far too high with a small error. So a higher estimate counts
against a lower one, and a lower one seldom counts against a higher.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from scipy.special import gammaincinv

from jaxrel.core.figures import Estimate, Figures
from jaxrel.core.findings import Findings, note, warning
from jaxrel.core.summary import METHODS, number, percent
from jaxrel.engine.answer import Answer, headline
from jaxrel_kernels.random.tails import Z95

_STANDARD_ERRORS = 4  # chance alone puts two sound estimates this far apart once in 16,000 times
_BY_CHANCE = 3e-5  # likewise, on one side
# However rough, an unbiased estimate is seldom 20 times too high (Markov's inequality).
_MOST_UPWARD_COV = math.log(20) / _STANDARD_ERRORS
_BETWEEN_SAMPLERS = 0.05  # a smaller difference would not change a decision
_FOR_AN_APPROXIMATION = 0.2  # FORM is expected to be a little off
_UNSEEN = 0.03  # of pf, in places where a sampler hardly ever looks
_NO_FAILURE_FACTOR = 2  # by which an estimate may lie over the bound of a run that saw no failure
_CLEAR_COV = 0.025  # a second look with more error could hide a tenth of pf
_CONFIRMING_COV = 0.3  # an estimate with more error confirms nothing
# Effective failures, under which a stated error cannot be trusted.
_LEAST_COUNTED, LEAST_WEIGHTED = 10, 50


class Evidence(NamedTuple):
    """One estimate, with its diagnostics.

    Attributes:
        effective: The independent failures that it is worth. An approximation has none.
        unseen: The probability that another sampler found where this one hardly ever looks.
    """

    method: str
    estimate: Estimate
    effective: float = 0.0
    is_weighted: bool = False
    unseen: float = 0.0

    @property
    def pf(self) -> float:
        return self.estimate.pf

    @property
    def cov(self) -> float:
        return self.estimate.cov or 0.0

    @property
    def is_sampled(self) -> bool:
        return self.estimate.cov is not None

    @property
    def has_missed(self) -> bool:
        return self.unseen > _UNSEEN * self.pf

    @property
    def is_sound(self) -> bool:
        """Whether its error can be believed."""
        least = LEAST_WEIGHTED if self.is_weighted else _LEAST_COUNTED
        return self.effective >= least and not self.has_missed

    def __str__(self) -> str:
        return f"{METHODS[self.method]} gives {number(self.pf, 3)}"


class Verdict(NamedTuple):
    """The evidence that gives the headline; and that with its interval, the rest and the doubts."""

    chosen: Evidence
    answer: Answer


def exceeds(higher: Evidence, lower: Evidence, allowed: float = _BETWEEN_SAMPLERS) -> bool:
    """Whether one is over the other by more than their errors, and than a share `allowed`."""
    if not higher.pf > lower.pf:
        return False
    if higher.method == "monte-carlo" and not higher.is_weighted and not higher.is_sound:
        # One lucky failure in a short run proves little: Poisson's law says how little.
        least = higher.pf * gammaincinv(higher.effective, _BY_CHANCE) / higher.effective
        return bool(lower.pf < least)
    upward = min(higher.cov, _MOST_UPWARD_COV)
    if lower.pf == 0:
        bound = lower.estimate.ci95[1] if lower.is_sampled else 0.0
        return higher.pf > _NO_FAILURE_FACTOR * bound
    gap, allowed_gap = (
        math.log(higher.pf / lower.pf),
        math.log1p(allowed * min(1 / lower.pf - 1, 1)),
    )
    if higher.pf == 1 and higher.is_sampled:
        return 1 - lower.pf > _NO_FAILURE_FACTOR * (1 - higher.estimate.ci95[0])
    return gap > max(_STANDARD_ERRORS * math.hypot(upward, lower.cov), allowed_gap, 1e-12)


def best_of(evidence: Sequence[Evidence]) -> Evidence:
    """The most precise of the sampled estimates, a sound one if there is any."""
    return min((e for e in evidence if e.is_sampled), key=lambda e: (not e.is_sound, e.cov))


def wants_more(ours: Evidence, other: Evidence) -> bool:
    """Whether to sample further, where the other found its failures."""
    return not ours.is_sound or exceeds(other, ours)


def may_have_missed(mean: Evidence, look: Evidence) -> bool:
    """Whether a mean of probabilities may lack a rare, large part, by a weighted second look."""
    return look.cov > _CLEAR_COV or exceeds(look, mean, allowed=0)


def _covering(estimate: Estimate, others: Sequence[Evidence]) -> Estimate:
    """With an interval that holds theirs too."""
    if estimate.ci95 is None:
        return estimate
    ends = [estimate.ci95, *(other.estimate.ci95 or (other.pf, other.pf) for other in others)]
    low, high = min(low for low, _ in ends), max(high for _, high in ends)
    cov = math.log(high / low) / (2 * Z95) if low > 0 else math.inf
    return replace(estimate, cov=max(cov, estimate.cov), ci95=(low, high))


def _own_doubt(evidence: Evidence) -> Findings:
    if not evidence.is_sampled or evidence.is_sound:
        return Findings()
    if evidence.pf == 0:
        return warning("No sample failed, so pf is not 0 but unknown: use its upper bound.")
    if evidence.has_missed:
        return warning(
            f"Subset simulation found failures where the samples seldom go. They could add "
            f"{percent(evidence.unseen / evidence.pf)} to pf. Run the method subset as well."
        )
    if evidence.is_weighted:
        return warning(
            f"Only about {evidence.effective:.0f} samples carry the weight, so the error may be "
            "larger than stated. Ask for more samples."
        )
    if evidence.method == "subset":
        return warning(
            "The failures descend from only a few samples, so the error may be too small. Ask for "
            "more samples."
        )
    return warning(
        f"Only {evidence.effective:.0f} of the samples failed, so pf is rough: use its interval."
    )


def _answer(chosen: Evidence, rivals: Sequence[Evidence], every: Sequence[Evidence]) -> Answer:
    estimate = _covering(chosen.estimate, rivals) if rivals else chosen.estimate
    others = {e.method: e.estimate for e in every if e is not chosen and e.pf > 0}
    return headline(estimate) + Answer(Figures(estimates=others or None), _own_doubt(chosen))


def weighed(
    candidates: Sequence[Evidence], others: Sequence[Evidence], was_checked: bool
) -> Verdict:
    """For `auto`, which may take any of the `candidates`. The `others` only test its answer."""
    evidence = [*others, *candidates]
    best, sampled = best_of(candidates), [e for e in evidence if e.is_sampled]
    if higher := [other for other in sampled if exceeds(other, best)]:
        chosen = max(higher, key=lambda other: other.pf)
        doubt = warning(
            f"The methods disagree: {chosen}, but {best}. pf is the higher, and its interval "
            "covers both. Raise `samples` or `max_seconds` to settle it."
        )
        return Verdict(chosen, _answer(chosen, [best], evidence) + doubt)
    answer = _answer(best, [], evidence)
    for other in sampled:
        if other.is_sound and exceeds(best, other):
            answer += note(f"A check by {other}, which is less: it passed by a failure region.")
    if not was_checked:
        answer += warning(
            "No second sampling method could confirm this answer, so a failure region far from "
            "the ones found would be missing from it. Allow more model runs, or make sure that g "
            "keeps falling towards failure."
        )
    return Verdict(best, answer)


def _contradicts(check: Evidence, ours: Evidence) -> bool:
    allowed = _BETWEEN_SAMPLERS if ours.is_sampled else _FOR_AN_APPROXIMATION
    if exceeds(check, ours, allowed):
        return True
    can_tell = check.is_sound or check.pf == 0 or not ours.is_sampled
    return can_tell and exceeds(ours, check, allowed)


def checked(ours: Evidence, check: Evidence | None = None) -> Answer:
    """For a method that the user named. It keeps its own pf, and warns if a check differs."""
    if check is None:
        return _answer(ours, [], [])
    name = METHODS[ours.method]
    name = name[0].upper() + name[1:]
    if _contradicts(check, ours):
        return _answer(ours, [check], [check]) + warning(
            f"{name} is not to be trusted here: it gives {number(ours.pf, 3)}, but a check by "
            f"{check}. Use the method auto."
        )
    answer = _answer(ours, [], [check])
    if not ours.is_sampled and check.cov > _CONFIRMING_COV and check.is_weighted:
        answer += warning(
            f"{name} could not be confirmed: too few samples about its design points carry "
            "weight, as when the limit state is strongly curved. Use the method auto."
        )
    return answer
