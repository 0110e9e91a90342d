"""Finding every design point: many starts, then corners, saddles and duplicates."""

import math
from dataclasses import replace

import numpy as np

from jaxrel.engine.analysis import Analysis
from jaxrel.engine.design_points.corners import corner_near
from jaxrel.engine.design_points.points import (
    MAX_CURVED,
    ModePoint,
    Point,
    SearchResult,
    with_curvatures,
)
from jaxrel.engine.design_points.starts import USUAL_STARTS, start_count, starting_points
from jaxrel_kernels.reliability import nearest_point
from jaxrel_kernels.reliability.nearest_point import CONVERGED, STALLED, Search

MAX_POINTS = 64
# Distances are in standard deviations.
TOLERANCE, _COARSE_TOLERANCE = 1e-6, 1e-4  # with exact gradients, and at best without them
SAME = 0.05  # points closer than this are one
SLACK = 1e-3  # by which a failure may seem nearer than a design point, from rounding alone
_SAME_FAILURE = 0.5  # failures closer than this need only one centre for sampling
# A stalled search is tried as a corner if it is this near the surface and apart from other tries,
# and not far behind its mode's best point.
_MOST_CORNERS, _NEAR_SURFACE, _NOT_FAR_BEHIND = 6, 0.3, 1.5
_SADDLE = -1e-4  # of 1 + beta k; a ring of design points has 0, give or take rounding
_USUAL_STEPS = 12  # of one search, for sharing out a budget
_SECOND_TRY = 5  # starts in all, if fewer found nothing


def _searched(analysis: Analysis, starts: np.ndarray, signs: np.ndarray) -> Search:
    """From each start, for each mode."""
    evaluator, budget = analysis.evaluator, analysis.budget
    modes = np.repeat(np.arange(len(signs)), len(starts))
    tolerance = max(_COARSE_TOLERANCE, evaluator.step) if evaluator.step else TOLERANCE
    search = nearest_point.started(np.tile(starts, (len(signs), 1)), modes, signs[modes], tolerance)
    may_run_out = budget.is_limited and not analysis.is_cheap(len(modes) * nearest_point.MAX_STEPS)
    search = evaluator.searched(search, budget if may_run_out else None)
    budget.spend(int(search.steps.sum()) * evaluator.linearising_cost)
    return search


def _nearest_first(search: Search, points: np.ndarray) -> list[tuple[int, ModePoint]]:
    """Each lane's number, with its point."""
    order = np.argsort(np.linalg.norm(points, axis=1))
    return [(lane, ModePoint(int(search.mode[lane]), points[lane])) for lane in order]


def _least_beta(points: list[Point], mode: int) -> float:
    return min((abs(point.beta) for point in points if point.mode == mode), default=math.inf)


def _converged(analysis: Analysis, search: Search) -> list[Point]:
    """The distinct points at which lanes arrived, with their curvatures if those are cheap."""
    points, seen, size = list[Point](), list[ModePoint](), analysis.joint.dimension
    on_surface = np.asarray(search.on_surface())
    for lane, place in _nearest_first(search, np.asarray(search.u)):
        if search.status[lane] != CONVERGED or len(seen) == MAX_POINTS:
            continue
        if not place.is_apart(seen, SAME):
            continue
        seen.append(place)
        sign, gradient = float(search.sign[lane]), np.asarray(search.gradient[lane])
        u = on_surface[lane]
        point = Point(place.mode, u, sign * float(np.linalg.norm(u)), sign * gradient)
        if size <= MAX_CURVED and analysis.is_cheap(size * analysis.evaluator.hessian_cost):
            point = with_curvatures(analysis, point)
        points.append(point)
    return points


def _is_saddle(point: Point) -> bool:
    return point.curvatures is not None and bool(
        (1 + point.beta * point.curvatures < _SADDLE).any()
    )


def _corners(
    analysis: Analysis, search: Search, known: list[Point], seen: list[ModePoint]
) -> list[Point]:
    """Those near the lanes that stalled beside the surface."""
    corners, tried = list[Point](), list[ModePoint]()
    with np.errstate(all="ignore"):
        is_near = np.abs(search.g) < _NEAR_SURFACE * np.linalg.norm(search.gradient, axis=1)
    for lane, place in _nearest_first(search, np.asarray(search.u)):
        if search.status[lane] != STALLED or not is_near[lane] or len(tried) == _MOST_CORNERS:
            continue
        places = seen + [corner.place for corner in corners]
        may_matter = place.distance < _least_beta(known + corners, place.mode) + _NOT_FAR_BEHIND
        if may_matter and place.is_apart(places + tried, _NEAR_SURFACE):
            tried.append(place)
            corner = corner_near(analysis, place, float(search.sign[lane]))
            if corner and corner.place.is_apart(places, SAME):
                corners.append(corner)
    return corners


def _loose(search: Search, points: list[Point]) -> list[ModePoint]:
    loose, slack = list[ModePoint](), SLACK + float(search.tolerance.max())
    for _, place in _nearest_first(search, np.asarray(search.crossing)):
        is_nearer = place.distance < _least_beta(points, place.mode) - slack
        if is_nearer and place.is_apart(loose, _SAME_FAILURE):
            loose.append(place)
    return loose


def _sifted(analysis: Analysis, search: Search, at_origin: np.ndarray) -> SearchResult:
    converged = _converged(analysis, search)
    points = [point for point in converged if not _is_saddle(point)]
    points += _corners(analysis, search, points, [point.place for point in converged])
    return SearchResult(
        at_origin,
        points,
        loose=_loose(search, points),
        undefined=float(search.undefined.min()),
        is_cut_short=bool(search.running.any()),
    )


def _in_order(points: list[Point], first: np.ndarray) -> list[Point]:
    """Of equally near points, the one that the search from the origin reached comes `first`."""

    def rank(point: Point) -> tuple[float, ...]:
        is_another = np.linalg.norm(point.u - first) > SAME
        return point.beta > 0, round(abs(point.beta), 6), bool(is_another), *point.u.round(2)

    return sorted(points, key=rank)


def find(analysis: Analysis, starts: int | None = None, most: int = USUAL_STARTS) -> SearchResult:
    """The analysis must be one `with_margin`."""
    evaluator, size = analysis.evaluator, analysis.joint.dimension
    count = start_count(evaluator, starts, most)
    if starts is None:
        each = _USUAL_STEPS * evaluator.linearising_cost * len(evaluator.names.modes)
        count = int(np.clip(analysis.budget.left / each, 1, count))
    (at_origin,) = evaluator.margins(np.zeros((1, size)))
    analysis.budget.spend(1)
    signs = np.where(at_origin < 0, -1.0, 1.0)
    search = _searched(analysis, starting_points(count, size), signs)
    found = _sifted(analysis, search, at_origin)
    if starts is None and count < _SECOND_TRY and not found.points and not found.is_cut_short:
        others = _searched(analysis, starting_points(_SECOND_TRY, size)[count:], signs)
        again = _sifted(analysis, others, at_origin)
        found = replace(again, undefined=min(found.undefined, again.undefined))
    from_origin = np.asarray(search.u[::count])
    ran_off = (np.linalg.norm(from_origin, axis=1) > nearest_point.AT_THE_RIM).all()
    met_nothing = found.is_origin_safe and not found.points and not found.loose
    points = _in_order(found.points, from_origin[0])
    return replace(found, points=points, is_out_of_reach=bool(met_nothing and ran_off))
