"""Finds every design point of a system: first for each condition, then for each cut set."""

from dataclasses import replace

import numpy as np

from jaxrel.engine.analysis import Analysis
from jaxrel.engine.design_points import corners, surfaces
from jaxrel.engine.design_points.points import Place, Point, SearchResult
from jaxrel.engine.design_points.stages import SAME, SLACK
from jaxrel.engine.design_points.starts import USUAL_STARTS
from jaxrel.engine.design_points.surfaces import Surfaces
from jaxrel.engine.evaluators.conditions import Conditions, CutSets
from jaxrel_kernels.reliability import logic

_TIED = 1e-4  # distances that differ by less than this many standard deviations are equal
_RANKED_COORDINATES = 16


def _of_cut_sets(
    analysis: Analysis, found: SearchResult, single: Surfaces, cut_sets: CutSets, starts: int | None
) -> SearchResult:
    alone, joined = np.flatnonzero(cut_sets.is_single), np.flatnonzero(~cut_sets.is_single)
    numbers = {int(cut_sets.conditions[k, 0]): int(k) for k in alone}
    points = [replace(p, cut_set=k) for c, k in numbers.items() for p in single.points.get(c, [])]
    loose = [Place(numbers[own], u) for own, u in single.loose if own in numbers]
    ran_off, is_cut_short = single.ran_off[list(numbers)].all(), single.is_cut_short
    if len(joined):
        more = corners.find(analysis, single, cut_sets.conditions[joined], starts)
        points += [replace(point, cut_set=int(joined[point.cut_set])) for point in more.points]
        loose += [Place(int(joined[own]), u) for own, u in more.loose]
        ran_off, is_cut_short = ran_off and more.ran_off.all(), is_cut_short or more.is_cut_short
    at_origin = _holding(cut_sets, single.at_origin[None] <= 0)[0]
    return replace(
        found,
        points=[replace(point, mode=int(cut_sets.mode[point.cut_set])) for point in points],
        loose=loose,
        # A condition from one side of a switch may be NaN on the other side, which is harmless.
        undefined=float(single.undefined[list(numbers)].min(initial=np.inf)),
        always_fails=bool(set(np.flatnonzero(at_origin)) - {point.cut_set for point in points}),
        is_cut_short=is_cut_short,
        is_out_of_reach=bool(found.is_origin_safe and not points and not loose and ran_off),
    )


def _holding(cut_sets: CutSets, holds: np.ndarray) -> np.ndarray:
    """Return whether each cut set holds at some points, given whether each condition holds."""
    return (holds[:, cut_sets.conditions] | (cut_sets.conditions < 0)).all(axis=-1)


def _just_inside(point: Point) -> np.ndarray:
    if point.region is None:
        return point.u + SLACK * point.normal
    region = point.region.polyhedron
    middle = region.walk(np.full(len(region.tilt), 0.5))
    return np.asarray(point.u + (middle - region.basis @ point.u) @ region.basis)


def _checked(
    analysis: Analysis, found: SearchResult, single: Surfaces, cut_sets: CutSets
) -> SearchResult:
    """Check the points against the model's own margin, and mark those that are covered.

    A condition that was extracted from the model may fail where the model itself does not.
    """
    points, count = found.points, found.conditions.logic.count
    places = [point.u for point in points] + [_just_inside(point) for point in points]
    margins = analysis.evaluator.margins(np.array(places + [place.u for place in found.loose]))
    analysis.budget.spend(len(margins))
    at_points, inside, at_loose = np.split(margins, [len(points), 2 * len(points)])
    own = np.array([point.cut_set for point in points], int)
    should_fail = _holding(cut_sets, inside[:, :count] <= 0)[np.arange(len(own)), own]
    is_real = ~(should_fail & (inside[:, count] > 0))

    betas, least = np.array([point.beta for point in points]), np.full(len(cut_sets.mode), np.inf)
    np.minimum.at(least, own[is_real], betas[is_real])
    is_earlier = np.arange(len(least)) < own[:, None]
    is_nearer = (least < betas[:, None] - _TIED) | (is_earlier & (least < betas[:, None] + _TIED))
    is_rival = (cut_sets.mode == cut_sets.mode[own, None]) & (np.arange(len(least)) != own[:, None])
    touched = _holding(cut_sets, at_points[:, :count] <= _TIED * single.planes().slopes)
    is_covered = (touched & is_nearer & is_rival).any(axis=1)
    kept = [replace(points[k], is_covered=bool(is_covered[k])) for k in np.flatnonzero(is_real)]
    loose = [place for place, g in zip(found.loose, at_loose[:, count], strict=True) if not g > 0]
    return replace(found, points=kept, loose=loose)


def _in_order(points: list[Point], first: np.ndarray) -> list[Point]:
    """Sort the points, nearest first.

    In a tie, `first` wins. It is the point that the search from the origin reached.
    """

    def rank(point: Point) -> tuple[float, ...]:
        is_another = bool(np.linalg.norm(point.u - first) > SAME)
        place = point.u[:_RANKED_COORDINATES].round(2)
        return point.is_covered, point.beta > 0, round(abs(point.beta), 6), is_another, *place

    return sorted(points, key=rank)


def find(analysis: Analysis, starts: int | None = None, most: int = USUAL_STARTS) -> SearchResult:
    """Find the design points.

    The analysis must come from `with_margin`. If `starts` is None, the number of starting points is
    chosen here, up to `most`.
    """
    return _found(analysis, analysis.searchable(), starts, most)


def _found(
    analysis: Analysis, conditions: Conditions, starts: int | None, most: int
) -> SearchResult:
    inside, own = analysis.inside(conditions), conditions.logic
    (at_origin,) = inside.evaluator.margins(np.zeros((1, analysis.joint.dimension)))
    analysis.budget.spend(1)
    if own.is_guessed:
        found = SearchResult(conditions, float(at_origin[own.count]))
        guessed = logic.margin(own.system, np.nan_to_num(at_origin, nan=1.0))
        if np.sign(guessed) * np.sign(found.at_origin) < 0:
            # The extracted conditions contradict the model.
            return _found(analysis, Conditions.of_modes(analysis.evaluator), starts, most)
    elif np.isnan(at_origin).any():
        found = SearchResult(conditions, np.nan)
    else:
        found = SearchResult(conditions, float(logic.margin(own.system, at_origin)))
    if own.cut_sets is None:
        return found
    single = surfaces.find(inside, at_origin[: own.count], starts, most)
    found = _of_cut_sets(inside, found, single, own.cut_sets, starts)
    if own.is_guessed and (found.points or found.loose):
        found = _checked(inside, found, single, own.cut_sets)
    return replace(found, points=_in_order(found.points, single.from_origin[0]))
