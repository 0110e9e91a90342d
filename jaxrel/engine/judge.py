"""The one place where estimates of a pf are weighed against each other."""

import math
from collections.abc import Mapping

from jaxrel.core.figures import Estimate
from jaxrel.core.findings import Findings, warning
from jaxrel.core.summary import METHODS, number

_STANDARD_ERRORS = 4  # chance alone puts two sound estimates this far apart once in 16,000 times
_ROUNDING = 1e-12
_BETWEEN_SAMPLERS = 0.1  # a smaller difference would not change a decision
_FOR_AN_APPROXIMATION = 0.2  # FORM is expected to be a little off
_ROUGH_COV = 0.2  # of a run with under 25 failures, whose standard error is itself uncertain
_ROUGH_FACTOR = 3  # by which another estimate may lie outside the interval of such a run
_UNSEEN_FACTOR = 2  # likewise, for a run in which no sample failed, or all did
_CONFIRMING_COV = 0.5  # an estimate with more error confirms nothing


def disagree(a: Estimate, b: Estimate, allowed: float = _BETWEEN_SAMPLERS) -> bool:
    """Whether two estimates differ by more than their errors, and by over a share `allowed`."""
    errors = [estimate.pf * estimate.cov for estimate in (a, b) if estimate.cov and estimate.pf]
    smaller = min(a.pf, b.pf, 1 - a.pf, 1 - b.pf)
    least = max(_STANDARD_ERRORS * math.hypot(*errors), allowed * smaller, _ROUNDING * a.pf)
    return abs(a.pf - b.pf) > least


def finds_more(ours: Estimate, theirs: Estimate) -> bool:
    """Whether another method has seen failures that ours missed."""
    return theirs.pf > ours.pf and disagree(ours, theirs)


def _contradicts(ours: Estimate, other: Estimate) -> bool:
    low, high = other.ci95
    if other.cov > _ROUGH_COV and low / _ROUGH_FACTOR < ours.pf < high * _ROUGH_FACTOR:
        return False
    return disagree(ours, other)


def compared(method: str, ours: Estimate, others: Mapping[str, Estimate]) -> Findings:
    """Warnings if other sampling methods contradict the answer, or if none confirms it."""
    sampled = {name: other for name, other in others.items() if other.cov is not None}
    warnings = []
    for name, other in sampled.items():
        if not _contradicts(ours, other):
            continue
        if other.pf > ours.pf:
            side = "more: the part may be less safe than pf says"
        else:
            side = "less, as it does when it passes by a failure region"
        warnings.append(
            f"The methods disagree. {METHODS[method].capitalize()} gives {number(ours.pf, 3)}, "
            f"and {METHODS[name]} {number(other.pf, 3)}, which is {side}."
        )
    if not any(other.cov < _CONFIRMING_COV for other in sampled.values()):
        warnings.append(
            "No second sampling method could confirm this answer, so a failure region far from "
            "the ones found would be missing from it."
        )
    return Findings(warnings)


def checked(name: str, ours: Estimate, check: Estimate, about_design_points: bool) -> Findings:
    """A warning if a short run of sampling contradicts the method called `name`."""
    if check.pf not in (0, 1):
        is_wrong = disagree(ours, check, _FOR_AN_APPROXIMATION)
    elif about_design_points:
        is_wrong = True  # about half of such samples should fail
    else:
        low, high = check.ci95
        is_wrong = not low / _UNSEEN_FACTOR <= ours.pf <= high * _UNSEEN_FACTOR
    if not is_wrong:
        return Findings()
    return warning(
        f"{name} is not to be trusted here: it gives {number(ours.pf, 3)}, but a check by "
        f"sampling gives {number(check.pf, 3)}. Use the method auto."
    )
