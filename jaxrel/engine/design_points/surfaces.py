"""Finds the design points of each single condition.

It searches from many starts, then finds corners and removes saddle points and duplicates.
"""

import math
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from jaxrel.engine.analysis import Analysis
from jaxrel.engine.design_points import stages
from jaxrel.engine.design_points import starts as starting
from jaxrel.engine.design_points.hidden_corners import corner_near
from jaxrel.engine.design_points.points import MAX_CURVED, Place, Point, with_curvatures
from jaxrel.engine.design_points.stages import NEAR_SURFACE, SAME, SLACK, TOLERANCE
from jaxrel.engine.evaluators.evaluator import Evaluator
from jaxrel_kernels.arrays import AnyArray
from jaxrel_kernels.reliability import nearest_point
from jaxrel_kernels.reliability.nearest_corner import Planes
from jaxrel_kernels.reliability.nearest_point import STALLED, Search
from jaxrel_kernels.reliability.polyhedron import FAR

# Distances are in standard deviations.
_COARSE_TOLERANCE = 1e-4  # the best possible with finite differences
SAME_FAILURE = 0.5  # failures that are closer together than this share one sampling centre
# A stalled search is tested for a corner if it is not much farther out than the best point.
_MOST_CORNERS, _NOT_FAR_BEHIND = 6, 1.5
# A saddle has 1 + beta * curvature below this; on a ring of design points it is about 0.
_SADDLE = -1e-4
# Few searches end on a saddle, so only the nearest points are tested. That takes under a second.
_MOST_TESTED, _SADDLE_TESTS = 16, 2e8  # points, and operations
_EIGENVALUE_COST = 5  # operations, per cube of the number of variables
_USUAL_STEPS = 12  # the typical steps of one search, used to divide a budget
_OVERSTEP = 4  # this many times Newton's step is enough to cross a triple root
_SECOND_TRY = 5  # the total number of starts to try if fewer found nothing


@dataclass(frozen=True)
class Surfaces:
    """The results of the searches on single conditions.

    Attributes:
        at_origin: The margin of each condition at the origin.
        points: The design points of each condition, nearest first.
        loose: Points where a condition holds that are nearer than its design points.
        undefined: For each condition, the distance of the nearest point at which it was NaN.
        from_origin: The point at which the first search of each condition ended.
    """

    at_origin: np.ndarray
    points: dict[int, list[Point]]
    loose: list[Place]
    undefined: np.ndarray
    from_origin: np.ndarray
    is_cut_short: bool

    @property
    def ran_off(self) -> np.ndarray:
        return np.linalg.norm(self.from_origin, axis=1) > nearest_point.AT_THE_RIM

    def planes(self) -> Planes:
        """Return the plane at each condition's nearest point, for `nearest_corner.planes_of`."""
        normals, slopes = np.zeros(self.from_origin.shape), np.ones(len(self.at_origin))
        offsets = np.where(self.at_origin <= 0, -FAR, FAR)
        for k, (point, *_) in self.points.items():
            normals[k], offsets[k], slopes[k] = point.normal, point.beta, point.slope
        return Planes(normals, offsets, slopes)


def tolerance_for(evaluator: Evaluator) -> float:
    return max(_COARSE_TOLERANCE, evaluator.step) if evaluator.step else TOLERANCE


def _searched(analysis: Analysis, starts: AnyArray, at_origin: np.ndarray) -> Search:
    """Run one search from each start. `starts` has shape (conditions, starts, variables)."""
    evaluator, budget = analysis.evaluator, analysis.budget
    search = stages.started(starts, at_origin, tolerance_for(evaluator))
    may_run_out = budget.is_limited and not analysis.is_cheap(
        len(search.u) * nearest_point.MAX_STEPS
    )
    search = evaluator.searched(search, budget if may_run_out else None)
    budget.spend(int(search.steps.sum()) * evaluator.linearising_cost)
    return search


def _nearest_first(search: Search, points: np.ndarray, wanted: AnyArray) -> list[tuple[int, Place]]:
    """Return the index and the point of each wanted lane (one search), nearest first."""
    order = np.argsort(np.linalg.norm(points, axis=1))
    return [(k, Place(int(search.condition[k]), points[k])) for k in order[wanted[order]]]


def _converged(search: Search, conditions: int) -> list[Point]:
    """Return the distinct points at which the searches converged, nearest first."""
    points, on_surface = [], np.asarray(search.on_surface())
    for lane in stages.distinct_lanes(search, conditions):
        sign, u = float(search.sign[lane]), on_surface[lane]
        gradient, beta = sign * np.asarray(search.gradient[lane]), sign * float(np.linalg.norm(u))
        points.append(Point(int(search.condition[lane]), u, beta, gradient))
    return points


def _with_cheap_curvatures(analysis: Analysis, points: list[Point]) -> list[Point]:
    size, evaluator = analysis.joint.dimension, analysis.evaluator
    runs = size * evaluator.hessian_cost
    if size > MAX_CURVED or not analysis.is_cheap(runs):
        return points
    count = int(_SADDLE_TESTS / (runs * evaluator.cost + _EIGENVALUE_COST * size**3))
    count = min(count, _MOST_TESTED)
    return with_curvatures(analysis, points[:count]) + points[count:]


def _is_saddle(point: Point) -> bool:
    if point.curvatures is None:
        return False
    return bool((1 + point.beta * point.curvatures < _SADDLE).any())


def _least_beta(points: list[Point]) -> float:
    return min((abs(point.beta) for point in points), default=math.inf)


def _add_corners(
    analysis: Analysis, search: Search, points: defaultdict[int, list[Point]], seen: list[Place]
) -> None:
    """Add to `points` the corners found near searches that stalled close to the surface."""
    tried = list[Place]()
    with np.errstate(all="ignore"):
        stalled = stages.is_stalled_near(search)
    for lane, place in _nearest_first(search, np.asarray(search.u), stalled):
        may_matter = place.distance < _least_beta(points[place.owner]) + _NOT_FAR_BEHIND
        if len(tried) < _MOST_CORNERS and may_matter and place.is_apart(seen + tried, NEAR_SURFACE):
            tried.append(place)
            corner = corner_near(analysis, place, float(search.sign[lane]))
            if corner and corner.place.is_apart(seen, SAME):
                points[place.owner].append(corner)
                seen = [*seen, corner.place]


def _with_crossings(analysis: Analysis, search: Search, settled: Collection[int]) -> Search:
    """Step across the surface from each stalled search, to record a failing point there.

    A search can creep along a tight bend without ever crossing the surface.
    """
    u, g, gradient, crossing = map(np.array, (search.u, search.g, search.gradient, search.crossing))
    conditions, slopes = np.asarray(search.condition), np.linalg.norm(gradient, axis=1)
    is_wanted = (np.asarray(search.status) == STALLED) & ~np.isin(conditions, list(settled))
    lanes = np.flatnonzero(is_wanted & (g > 0) & (g < NEAR_SURFACE * slopes))
    if not len(lanes) or not analysis.budget.affords(len(lanes)):
        return search
    trials = u[lanes] - _OVERSTEP * (g[lanes] / slopes[lanes] ** 2)[:, None] * gradient[lanes]
    margins = analysis.evaluator.margins(trials)[np.arange(len(lanes)), conditions[lanes]]
    analysis.budget.spend(len(lanes))
    is_nearer = np.linalg.norm(trials, axis=1) < np.linalg.norm(crossing[lanes], axis=1)
    is_across = is_nearer & (np.asarray(search.sign)[lanes] * margins <= 0)
    crossing[lanes[is_across]] = trials[is_across]
    return search._replace(crossing=crossing)


def _loose(search: Search, points: defaultdict[int, list[Point]]) -> list[Place]:
    loose, slack = defaultdict[int, list[Place]](list), SLACK + float(search.tolerance.max())
    crossing = np.asarray(search.crossing)
    for _, place in _nearest_first(search, crossing, np.isfinite(crossing[:, 0])):
        is_nearer = place.distance < _least_beta(points[place.owner]) - slack
        if is_nearer and place.is_apart(loose[place.owner], SAME_FAILURE):
            loose[place.owner].append(place)
    return [place for own in loose.values() for place in own]


def _sifted(analysis: Analysis, search: Search, at_origin: np.ndarray) -> Surfaces:
    converged = _with_cheap_curvatures(analysis, _converged(search, len(at_origin)))
    points = defaultdict[int, list[Point]](list)
    for point in converged:
        if not _is_saddle(point):
            points[point.condition].append(point)
    _add_corners(analysis, search, points, [point.place for point in converged])
    search = _with_crossings(analysis, search, [k for k, own in points.items() if own])
    starts = len(search.u) // len(at_origin)
    return Surfaces(
        at_origin,
        {k: sorted(own, key=lambda point: abs(point.beta)) for k, own in points.items() if own},
        loose=_loose(search, points),
        undefined=np.reshape(search.undefined, (-1, starts)).min(axis=1),
        from_origin=np.asarray(search.u[::starts]),
        is_cut_short=bool(search.running.any()),
    )


def find(analysis: Analysis, at_origin: np.ndarray, starts: int | None, most: int) -> Surfaces:
    """Find the design points of each condition. `at_origin` holds their margins at the origin.

    The analysis must come from `inside`, called with the conditions.
    """
    evaluator, size, conditions = analysis.evaluator, analysis.joint.dimension, len(at_origin)
    count = starting.start_count(evaluator, starts, conditions, most)
    if starts is None:
        each = _USUAL_STEPS * evaluator.linearising_cost * conditions
        count = int(np.clip(analysis.budget.left / each, 1, count))
    lanes = conditions * count

    def linearised(points: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        analysis.budget.spend(len(points) * evaluator.linearising_cost)
        return evaluator.linearised(points, own, most=lanes)  # type: ignore[return-value]

    search = _searched(analysis, starting.for_each(conditions, count, size, linearised), at_origin)
    found = _sifted(analysis, search, at_origin)
    if starts is None and count < _SECOND_TRY and not found.points and not found.is_cut_short:
        others = np.tile(starting.starting_points(_SECOND_TRY, size)[count:], (conditions, 1, 1))
        again = _sifted(analysis, _searched(analysis, others, at_origin), at_origin)
        undefined = np.minimum(found.undefined, again.undefined)
        found = replace(again, undefined=undefined, from_origin=found.from_origin)
    return found
