"""The design points of cut sets with several conditions, as in a parallel system."""

from typing import NamedTuple

import jax
import numpy as np

from jaxrel.engine.analysis import Analysis
from jaxrel.engine.design_points import stages, surfaces
from jaxrel.engine.design_points import starts as starting
from jaxrel.engine.design_points.points import ACTIVE, Place, Point, Region
from jaxrel.engine.design_points.stages import SLACK
from jaxrel.engine.design_points.surfaces import SAME_FAILURE, Surfaces
from jaxrel.engine.evaluators.limit_state import Tangent
from jaxrel_kernels.reliability import nearest_corner, on_host, polyhedron
from jaxrel_kernels.reliability.nearest_corner import CornerSearch, Planes
from jaxrel_kernels.reliability.nearest_point import AT_THE_RIM
from jaxrel_kernels.reliability.polyhedron import FAR, Polyhedron

# Samples for the probability of a polyhedron; the error is a few percent at worst.
ROUGH_POINTS = 512
FINE_REGIONS = 32  # with more regions than this, the errors of the rough probabilities average out
_ELEMENTS = 2**22  # a limit on the array elements for the polyhedra that are sampled together


class Corners(NamedTuple):
    """The result of the corner searches.

    The fields are as in `SearchResult`. The cut sets are numbered in the order in which they were
    given.
    """

    points: list[Point]
    loose: list[Place]
    ran_off: np.ndarray
    is_cut_short: bool


def _searched(
    analysis: Analysis, planes: Planes, table: np.ndarray, starts: int | None
) -> CornerSearch:
    evaluator, budget = analysis.evaluator, analysis.budget
    count = starting.corner_start_count(evaluator, starts, table.shape)
    search = stages.started_corners(planes, table, count, surfaces.tolerance_for(evaluator))

    def linearised(points: np.ndarray, conditions: np.ndarray) -> Tangent | None:
        runs = len(points)
        if evaluator.step:  # one run of the model gives every condition
            runs = len(np.unique(points, axis=0)) * evaluator.linearising_cost
        if not budget.affords(runs):
            return None
        budget.spend(runs)
        return evaluator.linearised(points, conditions, most=count * table.size)

    return on_host.corners_to_the_end(search, linearised)


def _polyhedra(planes: Planes, multipliers: np.ndarray) -> list[tuple[Polyhedron, float]]:
    count, width = multipliers.shape
    found, step = [], max(_ELEMENTS // (ROUGH_POINTS * width**2), 1)
    for first in range(0, count, step):
        some = (a[first : first + step] for a in (planes.normals, planes.offsets, multipliers))
        regions = polyhedron.polyhedron(*some)
        for k, pf in enumerate(regions.probability(ROUGH_POINTS)):
            found.append((jax.tree.map(lambda a, k=k: a[k], regions), float(pf)))
    return found


def _point(cut_set: int, u: np.ndarray, region: Region, single: Surfaces) -> Point | None:
    conditions, planes, multipliers = region.conditions, region.planes, region.multipliers
    used = conditions[conditions >= 0]
    if (single.at_origin[used] <= 0).all():
        # The origin is in the failure region, so the design point is the nearest safe point.
        exits = [single.points[k][0] for k in used if k in single.points]
        if not exits:
            return None
        exit = max(exits, key=lambda point: point.beta)
        return Point(
            exit.condition, exit.u, exit.beta, exit.gradient, region=region, cut_set=cut_set
        )
    most, beta = multipliers.argmax(), float(np.linalg.norm(u))
    gradient = -float(planes.slopes[most]) * u / beta
    is_corner = bool(np.count_nonzero(multipliers > ACTIVE) > 1)
    return Point(
        int(conditions[most]), u, beta, gradient, is_corner, region=region, cut_set=cut_set
    )


def find(analysis: Analysis, single: Surfaces, table: np.ndarray, starts: int | None) -> Corners:
    """Find the design points of the cut sets. `table` lists the conditions of each cut set.

    The analysis must come from `inside`, called with the conditions.
    """
    joined = nearest_corner.planes_of(single.planes(), table)
    search = _searched(analysis, single.planes(), table, starts)
    count, u = len(search.u) // len(table), np.asarray(search.on_surface())
    distances = np.linalg.norm(u, axis=1)
    chosen, nearest = stages.distinct_lanes(search, len(table)), np.full(len(table), np.inf)
    np.minimum.at(nearest, chosen // count, distances[chosen])
    local = jax.tree.map(lambda a: a[chosen], search.planes)
    theirs = jax.tree.map(lambda a: a[chosen // count], joined)
    multipliers = np.asarray(search.multipliers[chosen])
    shapes = _polyhedra(nearest_corner.bounding(local, theirs, u[chosen]), multipliers)
    points = []
    for k, lane in enumerate(chosen):
        planes = jax.tree.map(lambda a, k=k: a[k], local)
        region = Region(table[lane // count], planes, multipliers[k], *shapes[k])
        if point := _point(lane // count, u[lane], region, single):
            points.append(point)

    loose, crossing = list[Place](), np.asarray(search.crossing)
    reached = np.linalg.norm(crossing, axis=1)
    is_nearer = reached < np.repeat(nearest, count) - SLACK - search.tolerance
    for lane in sorted(np.flatnonzero(is_nearer), key=reached.__getitem__):
        if (place := Place(int(lane) // count, crossing[lane])).is_apart(loose, SAME_FAILURE):
            loose.append(place)
    is_beyond = (joined.offsets >= FAR) & single.ran_off[table]
    ran_off = is_beyond.any(axis=1) | (distances[::count] > AT_THE_RIM)
    return Corners(points, loose, ran_off, bool(search.running.any()))
