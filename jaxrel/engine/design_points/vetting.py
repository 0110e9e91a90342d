"""Whether a search's points can carry a method that rests on them alone."""

import numpy as np

from jaxrel.core.errors import AnalysisError
from jaxrel.core.figures import Figures
from jaxrel.core.findings import Findings, note, warning
from jaxrel.core.summary import number
from jaxrel.engine.analysis import Analysis
from jaxrel.engine.answer import Answer
from jaxrel.engine.design_points.points import Point, SearchResult
from jaxrel.engine.design_points.starts import start_count
from jaxrel.engine.evaluators.conditions import too_many_cut_sets
from jaxrel.engine.evaluators.jax_function import JaxFunction

OUT_OF_REACH = (
    "the search for failure passed beta = 36, where pf is under 1e-280, and met none. If that is "
    "unexpected, check the signs and units."
)
_REMEDY = "Use the method auto, or Monte Carlo."
_STILL_MATTERS = 1  # standard deviations beyond the nearest design point
_MOST_PROBED = 20  # inputs with no slope
_NO_EFFECT = 0.02  # of a whole standard deviation's step, as a share of the slope


def _require_points(found: SearchResult) -> None:
    if found.conditions.logic.cut_sets is None:
        raise AnalysisError(f"{too_many_cut_sets()} {_REMEDY}")
    if np.isnan(found.at_origin):
        raise AnalysisError("the model gives NaN at the median inputs. Check them and their units.")
    if found.is_cut_short and not found.points:
        raise AnalysisError("the budget ran out before a design point was found. Raise it.")
    if found.is_out_of_reach:
        raise AnalysisError(f"found no design point: {OUT_OF_REACH}")
    if found.nearest_loose < found.nearest:
        raise AnalysisError(
            f"found no design point: g changes sign at a distance of "
            f"{number(found.nearest_loose, 3)} or less, but the search could not settle there. "
            f"g may jump, or be noisy (then set `step`). {_REMEDY}"
        )
    always_fails = found.always_fails
    if always_fails or not found.points:
        raise AnalysisError(
            f"found no design point: the part seems to {'fail' if always_fails else 'hold'} "
            f"whatever its inputs, or g is flat. Check the signs and units. {_REMEDY}"
        )


def _lost_steps(analysis: Analysis, point: Point) -> Findings:
    """A slope of exactly 0 may be rounding in a deck or in a printout. A long step tells."""
    flat = np.flatnonzero(point.gradient == 0)[:_MOST_PROBED]
    if not len(flat) or not analysis.budget.affords(len(flat) + 1):
        return Findings()
    points = np.vstack([point.u, point.u + np.eye(len(point.u))[flat]])
    here, *moved = analysis.evaluator.margins(points)[:, point.condition]
    analysis.budget.spend(len(points))
    lost = flat[~(np.abs(np.array(moved) - here) < _NO_EFFECT * point.slope)]
    if not len(lost):
        return Findings()
    names = ", ".join(analysis.joint.names()[k] for k in lost)
    return warning(
        f"A small step in {names} changes nothing, but a large one does. If the step is lost "
        "to rounding, pf is too low: write more digits, or raise `step`."
    )


def _one_direction(analysis: Analysis, starts: int | None) -> Findings:
    if start_count(analysis.evaluator, starts, 1) > 1:
        return Findings()
    said = (
        "The search looked in one direction only, from the medians. Any other way to fail is left "
        "out, and pf is then too low. The method adaptive-surrogate looks all round."
    )
    return warning(said) if starts is None else note(said)


def vetted(analysis: Analysis, found: SearchResult, starts: int | None) -> Answer:
    """Warnings about the search. It raises unless the nearest failure seen is a design point."""
    _require_points(found)
    answer = Answer() + _one_direction(analysis, starts)
    if found.is_cut_short:
        early = warning("The budget ended the search early, so a design point may be missing.")
        answer += Answer(Figures(status="budget"), early)
    reached = {point.mode for point in found.points}
    names = analysis.evaluator.names
    missing = [name for mode, name in enumerate(names.modes) if mode not in reached]
    if missing and names.is_series:
        which = f"mode {missing[0]} has" if len(missing) == 1 else f"modes {number(missing)} have"
        answer += warning(
            f"The {which} no design point that could be found, and pf leaves that out. If such a "
            f"failure is possible, use the method auto."
        )
    if found.undefined < found.nearest + _STILL_MATTERS:
        answer += warning(
            f"The model gives NaN at a distance of {number(found.undefined, 3)}. Sampling counts "
            "that as failure; this method does not."
        )
    if not isinstance(analysis.evaluator, JaxFunction):
        answer += _lost_steps(analysis, found.points[0])
    return answer
