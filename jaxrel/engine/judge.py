"""Compares the estimates of pf, and decides the answer, its interval and its warnings.

Every sampler here is unbiased. However, a sampler that misses a failure region gives a pf that is
too low, with an error that looks small. No sampler gives a pf that is far too high with a small
error. A higher estimate is therefore evidence against a lower one, but a lower estimate is seldom
evidence against a higher one.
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

_STANDARD_ERRORS = 4  # two valid estimates differ by this much by chance once in 16,000 times
_BY_CHANCE = 3e-5  # the one-sided probability of such a difference
# Even a rough unbiased estimate is seldom 20 times too high (Markov's inequality).
_MOST_UPWARD_COV = math.log(20) / _STANDARD_ERRORS
_BETWEEN_SAMPLERS = 0.05  # a smaller relative difference would not change a decision
_FOR_AN_APPROXIMATION = 0.2  # larger, because FORM is expected to have some error
_UNSEEN = 0.03  # the share of pf that may lie in regions that a sampler seldom reaches
# An estimate may be this many times the upper bound of a run that saw no failure.
_NO_FAILURE_FACTOR = 2
_CLEAR_COV = 0.025  # a check with a larger c.o.v. could fail to notice a tenth of pf
_CONFIRMING_COV = 0.3  # an estimate with a larger c.o.v. cannot confirm another
# With fewer effective failures than these (counted, weighted), the stated error is unreliable.
_LEAST_COUNTED, LEAST_WEIGHTED = 10, 50


class Evidence(NamedTuple):
    """One estimate of pf, with its diagnostics.

    Attributes:
        effective: The equivalent number of independent failures. It is 0 for an approximation such
            as FORM.
        unseen: The probability that another sampler found in regions that this one seldom reaches.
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
        """Whether the stated error of the estimate is reliable."""
        least = LEAST_WEIGHTED if self.is_weighted else _LEAST_COUNTED
        return self.effective >= least and not self.has_missed

    def __str__(self) -> str:
        return f"{METHODS[self.method]} gives {number(self.pf, 3)}"


class Verdict(NamedTuple):
    """The estimate that is reported, and an answer with its interval, rivals and warnings."""

    chosen: Evidence
    answer: Answer


def exceeds(higher: Evidence, lower: Evidence, allowed: float = _BETWEEN_SAMPLERS) -> bool:
    """Whether `higher` is significantly above `lower`.

    The difference must exceed both their combined errors and the relative difference `allowed`.
    """
    if not higher.pf > lower.pf:
        return False
    if higher.method == "monte-carlo" and not higher.is_weighted and not higher.is_sound:
        # A few failures in a short run may be chance, so use the Poisson lower bound.
        least = higher.pf * gammaincinv(higher.effective, _BY_CHANCE) / higher.effective
        return bool(lower.pf < least)
    upward = min(higher.cov, _MOST_UPWARD_COV)
    if lower.pf == 0:
        bound = lower.estimate.ci95[1] if lower.is_sampled else 0.0
        return higher.pf > _NO_FAILURE_FACTOR * bound
    gap = math.log(higher.pf / lower.pf)
    allowed_gap = math.log1p(allowed * min(1 / lower.pf - 1, 1))
    if higher.pf == 1 and higher.is_sampled:
        return 1 - lower.pf > _NO_FAILURE_FACTOR * (1 - higher.estimate.ci95[0])
    return gap > max(_STANDARD_ERRORS * math.hypot(upward, lower.cov), allowed_gap, 1e-12)


def best_of(evidence: Sequence[Evidence]) -> Evidence:
    """Return the most precise sampled estimate, preferring those whose error is reliable."""
    return min((e for e in evidence if e.is_sampled), key=lambda e: (not e.is_sound, e.cov))


def wants_more(ours: Evidence, other: Evidence) -> bool:
    """Whether more samples are needed in the regions where `other` found its failures."""
    return not ours.is_sound or exceeds(other, ours)


def may_have_missed(mean: Evidence, look: Evidence) -> bool:
    """Whether a mean of probabilities may have missed rare samples with large values.

    `look` is a second estimate, by importance sampling.
    """
    return look.cov > _CLEAR_COV or exceeds(look, mean, allowed=0)


def _covering(estimate: Estimate, others: Sequence[Evidence]) -> Estimate:
    """Return the estimate with its interval widened to include the intervals of the others."""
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
        return warning(
            "No sample failed. This does not mean that pf is 0: its value is unknown. Use the "
            "upper bound of its 95% interval."
        )
    if evidence.has_missed:
        return warning(
            "Subset simulation found failures in a region that importance sampling seldom "
            f"reaches. Those failures could add {percent(evidence.unseen / evidence.pf)} to pf. "
            "Run the method subset as well, and compare the results."
        )
    if evidence.is_weighted:
        return warning(
            f"Only about {evidence.effective:.0f} samples carry nearly all the weight of the "
            "estimate, so the error may be larger than stated. Raise `samples`."
        )
    if evidence.method == "subset":
        return warning(
            "The failures that subset simulation found all descend from only a few of its first "
            "samples, so the error may be larger than stated. Raise `samples`."
        )
    return warning(
        f"Only {evidence.effective:.0f} of the samples failed, so pf is a rough estimate. Use its "
        "95% interval."
    )


def _answer(chosen: Evidence, rivals: Sequence[Evidence], every: Sequence[Evidence]) -> Answer:
    estimate = _covering(chosen.estimate, rivals) if rivals else chosen.estimate
    others = {e.method: e.estimate for e in every if e is not chosen and e.pf > 0}
    return headline(estimate) + Answer(Figures(estimates=others or None), _own_doubt(chosen))


def weighed(
    candidates: Sequence[Evidence], others: Sequence[Evidence], was_checked: bool
) -> Verdict:
    """Choose the answer for the method `auto`.

    Any of the `candidates` may be chosen. The `others` serve as tests of that choice.
    """
    evidence = [*others, *candidates]
    best, sampled = best_of(candidates), [e for e in evidence if e.is_sampled]
    if higher := [other for other in sampled if exceeds(other, best)]:
        chosen = max(higher, key=lambda other: other.pf)
        doubt = warning(
            f"The methods disagree: {chosen}, but {best}. The reported pf is the higher value, "
            "and its interval covers both. Raise `samples` or `max_seconds` to find out which is "
            "right."
        )
        return Verdict(chosen, _answer(chosen, [best], evidence) + doubt)
    answer = _answer(best, [], evidence)
    for other in sampled:
        if other.is_sound and exceeds(best, other):
            answer += note(
                f"A check by {other}. That value is lower because the check missed a failure "
                "region."
            )
    if not was_checked:
        answer += warning(
            "No second sampling method could confirm this answer. If there is another failure "
            "region far from those that were found, pf does not include it. Allow more model "
            "runs, or make sure that g keeps decreasing towards failure."
        )
    return Verdict(best, answer)


def _contradicts(check: Evidence, ours: Evidence) -> bool:
    allowed = _BETWEEN_SAMPLERS if ours.is_sampled else _FOR_AN_APPROXIMATION
    if exceeds(check, ours, allowed):
        return True
    can_tell = check.is_sound or check.pf == 0 or not ours.is_sampled
    return can_tell and exceeds(ours, check, allowed)


def checked(ours: Evidence, check: Evidence | None = None) -> Answer:
    """Return the answer for a method that the user chose.

    The method keeps its own pf, and a warning is added if the check disagrees with it.
    """
    if check is None:
        return _answer(ours, [], [])
    name = METHODS[ours.method]
    name = name[0].upper() + name[1:]
    if _contradicts(check, ours):
        rival = Answer(Figures(contradicted_by=check.method if check.pf > 0 else None))
        return (
            _answer(ours, [check], [check])
            + rival
            + warning(
                f"{name} is not to be trusted here: it gives {number(ours.pf, 3)}, but a check by "
                f"{check}. Use the method auto."
            )
        )
    answer = _answer(ours, [], [check])
    if not ours.is_sampled and check.cov > _CONFIRMING_COV and check.is_weighted:
        answer += warning(
            f"{name} could not be confirmed by sampling, because too few of the samples around "
            "its design points carry weight. This can happen when the limit state is strongly "
            "curved. Use the method auto."
        )
    return answer
