"""A short run of samples, as a check on another method's answer."""

from jaxrel.core.figures import Estimate, Figures
from jaxrel.core.findings import note
from jaxrel.engine import judge
from jaxrel.engine.analysis import Analysis
from jaxrel.engine.answer import Answer
from jaxrel.engine.design_points import search
from jaxrel.engine.design_points.points import SearchResult
from jaxrel.engine.sampling import importance, mixtures, plain
from jaxrel.engine.sampling.goal import Goal
from jaxrel.engine.streams import Stream

# Samples: the most that is cheap, or the least if the check was asked for although none is.
_THOROUGH, _BRIEF, _LEAST = 2**15, 2**12, 2**9
_LEAST_BUDGET = 100  # samples; fewer could contradict nothing


def spot_check(
    analysis: Analysis, found: SearchResult | None, ours: Estimate, name: str, wanted: bool | None
) -> Answer:
    """With `wanted` as None, the check is made only if it is cheap."""
    is_cheap = analysis.is_cheap(_BRIEF)
    can_afford = analysis.budget.affords(_LEAST_BUDGET)
    if wanted is None and not (is_cheap and can_afford):
        return Answer() + note(f"{name} was not checked by sampling. Set check to true for that.")
    if wanted is not None and not (wanted and can_afford):
        return Answer()
    centres = mixtures.centres_of(found or search.find(analysis))
    if analysis.is_cheap(_THOROUGH):
        goal = Goal(_THOROUGH)
    else:
        goal = Goal(_BRIEF if is_cheap else _LEAST)
    if centres:
        method = "importance-sampling"
        run = importance.run_mixture(analysis, goal, mixtures.over(centres), Stream.SPOT_CHECK)
    else:
        method, run = "monte-carlo", plain.run_plain(analysis, goal)
    findings = judge.checked(name, ours, run.estimate, about_design_points=bool(centres))
    return Answer(Figures(status=run.status, estimates={method: run.estimate}), findings)
