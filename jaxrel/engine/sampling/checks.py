"""Short runs of a second sampler, as a check on a method's answer."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from jaxrel.core.errors import AnalysisError
from jaxrel.core.figures import Figures
from jaxrel.core.findings import note
from jaxrel.core.summary import METHODS
from jaxrel.engine import judge
from jaxrel.engine.analysis import Analysis
from jaxrel.engine.answer import Answer
from jaxrel.engine.design_points import search
from jaxrel.engine.design_points.points import SearchResult
from jaxrel.engine.design_points.starts import THOROUGH_STARTS
from jaxrel.engine.judge import Evidence
from jaxrel.engine.samplers import Weighted
from jaxrel.engine.sampling import importance, levels, mixtures, plain, subset
from jaxrel.engine.sampling.goal import Goal
from jaxrel.engine.sampling.subset import Descents
from jaxrel.engine.sampling.totals import Run
from jaxrel.engine.streams import Stream

# Returns the result of `thorough_search`. The search runs only when this is called.
Searched: TypeAlias = Callable[[], tuple[Analysis, SearchResult]]
STAGE_SHARE = 0.4  # the share of the remaining budget for a plain run's time, a search or a check
# Numbers of samples. The largest one that is cheap is used. If neither of the first two is cheap
# but the user asked for a check, the last is used.
_THOROUGH, _BRIEF, _LEAST = 2**15, 2**12, 2**9
_LEAST_BUDGET = 100  # samples; fewer could not contradict any estimate
_SUBSET_COV, _SUBSET_LEVELS = 0.05, 60  # the target c.o.v. and the most levels, for a check
# Operations for the check, and the fewest samples in a level.
_SUBSET_WORK, _LEAST_LEVEL = 1e9, 2560
# The fewest samples; and the most operations per sample, unless a budget was given.
_LEAST_SUBSET, _SUBSET_COST = 1000, 1e8
_HEAVY = 0.02  # a single sample that would add more than this share of pf is unexpectedly heavy
_MOST_TESTED = 4096  # the most failures that are tested


def _is_wanted(analysis: Analysis, wanted: bool | None) -> bool:
    """Whether to run a check. Unless the user has decided, it is run only if it is cheap."""
    if not analysis.budget.affords(_LEAST_BUDGET) or analysis.budget.interrupted:
        return False
    return analysis.is_cheap(_BRIEF) if wanted is None else wanted


def _unchecked(ours: Evidence, wanted: bool | None) -> Answer:
    if wanted is not None:
        return judge.checked(ours)
    other = "a second method" if "sampling" in METHODS[ours.method] else "sampling"
    text = f"{METHODS[ours.method]} was not checked by {other}. To check it, set check to true."
    return judge.checked(ours) + note(text[0].upper() + text[1:])


def _about_design_points(analysis: Analysis, found: SearchResult) -> tuple[Evidence, Run]:
    goal = Goal(next((n for n in (_THOROUGH, _BRIEF) if analysis.is_cheap(n)), _LEAST))
    if not mixtures.guidance_of(found) or found.always_fails:
        run = plain.run_plain(analysis, goal)
        return plain.evidence(run), run
    run = importance.run_mixture(
        analysis, goal, mixtures.for_points(analysis, found), Stream.SPOT_CHECK
    )
    return importance.evidence(run), run


def by_importance(
    analysis: Analysis, found: SearchResult | None, ours: Evidence, wanted: bool | None
) -> Answer:
    """Check the estimate `ours` by sampling around the design points, and return the verdict."""
    if not _is_wanted(analysis, wanted):
        return _unchecked(ours, wanted)
    check, run = _about_design_points(analysis, found or thorough_search(analysis)[1])
    return Answer(Figures(status=run.status)) + judge.checked(ours, check)


def thorough_search(analysis: Analysis) -> tuple[Analysis, SearchResult]:
    """Return the analysis from `with_margin`, and its design points from many starts."""
    analysis = analysis.with_margin()
    return analysis, search.find(analysis.within(STAGE_SHARE), most=THOROUGH_STARTS)


def second_look(analysis: Analysis, searched: Searched) -> Evidence | None:
    """Return a second estimate, by importance sampling, for a model that returns a probability.

    The plain mean of such a model can miss rare samples with large values.
    """
    if not analysis.sampled.names.has_probability or not _is_wanted(analysis, None):
        return None
    analysis, found = searched()
    return _about_design_points(analysis, found)[0] if mixtures.guidance_of(found) else None


def try_subset(analysis: Analysis) -> Descents | None:
    """Run subset simulation briefly.

    Return None if it never reaches failure, or if the budget is too small for it.
    """
    cost = analysis.evaluator.cost
    if cost >= _SUBSET_COST and not analysis.budget.is_limited:
        return None
    if not analysis.budget.affords(_LEAST_SUBSET):
        return None
    size = levels.size_for(analysis)
    least = levels.USUAL_LEVELS * min(size, _LEAST_LEVEL)
    most = np.clip(_SUBSET_WORK / cost, least, _SUBSET_LEVELS * size)
    try:
        runs = subset.repeat(analysis, Goal(int(most), _SUBSET_COV))
    except AnalysisError:
        return None
    return replace(runs, status="ok") if runs.status == "budget" else runs


def beside(run: Run, mixture: Weighted, runs: Descents) -> tuple[Evidence, np.ndarray]:
    """Compare a run of importance sampling with the failures that subset simulation found.

    Returns the evidence of the run, and the failures in regions that the run seldom reaches. This
    is a more sensitive test than comparing the two estimates, because it does not need a precise
    second estimate.
    """
    failures = runs.first.failures
    failures = failures[:: max(len(failures) // _MOST_TESTED, 1)]
    with np.errstate(divide="ignore"):
        is_unseen = mixture.log_weights(failures) > np.log(_HEAVY * run.estimate.pf * run.samples)
    unseen = float(is_unseen.mean()) * runs.estimate.pf
    return importance.evidence(run)._replace(unseen=unseen), failures[is_unseen]


def by_subset(analysis: Analysis, run: Run, mixture: Weighted, wanted: bool | None) -> Answer:
    """Check a run of importance sampling by subset simulation, and return the verdict."""
    is_wanted = _is_wanted(analysis, wanted)
    if not is_wanted or not (runs := try_subset(analysis)):
        return _unchecked(importance.evidence(run), False if is_wanted else wanted)
    return judge.checked(beside(run, mixture, runs)[0], runs.evidence)
