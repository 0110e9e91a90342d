"""The design points of cut sets with several conditions, as in a parallel system."""

from collections import defaultdict
from typing import NamedTuple

import jax
import numpy as np

from jaxrel.engine.analysis import Analysis
from jaxrel.engine.design_points import starts as starting
from jaxrel.engine.design_points import surfaces
from jaxrel.engine.design_points.points import ACTIVE, Place, Point, Region
from jaxrel.engine.design_points.surfaces import SAME, SAME_FAILURE, SLACK, Surfaces
from jaxrel.engine.evaluators.limit_state import Tangent
from jaxrel_kernels.reliability import nearest_corner, on_host, polyhedron
from jaxrel_kernels.reliability.nearest_corner import CornerSearch, Planes
from jaxrel_kernels.reliability.nearest_point import AT_THE_RIM, CONVERGED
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
    analysis: Analysis, own: Planes, table: np.ndarray, starts: int | None
) -> CornerSearch:
    evaluator, budget, size = analysis.evaluator, analysis.budget, analysis.joint.dimension
    count = starting.corner_start_count(evaluator, starts, table.shape)
    points = nearest_corner.first_guesses(own, starting.starting_points(count, size)[1:])
    lanes = np.repeat(table, count, axis=0)

    def linearised(points: np.ndarray, conditions: np.ndarray) -> Tangent | None:
        runs = len(points)
        if evaluator.step:  # one run of the model gives every condition
            runs = len(np.unique(points, axis=0)) * evaluator.linearising_cost
        if not budget.affords(runs):
            return None
        budget.spend(runs)
        return evaluator.linearised(points, conditions, most=lanes.size)

    tolerance = surfaces.tolerance_for(evaluator)
    search = nearest_corner.started(points.reshape(-1, size), lanes, tolerance)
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
    own = nearest_corner.planes_of(single.planes(), table)
    search = _searched(analysis, own, table, starts)
    count, u = len(search.u) // len(table), np.asarray(search.on_surface())
    distances = np.linalg.norm(u, axis=1)
    seen, lanes, nearest = defaultdict[int, list[Place]](list), [], np.full(len(table), np.inf)
    for lane in np.argsort(distances):
        place = Place(lane // count, u[lane])
        if search.status[lane] == CONVERGED and place.is_apart(seen[place.owner], SAME):
            seen[place.owner].append(place)
            nearest[place.owner] = min(nearest[place.owner], distances[lane])
            lanes.append(lane)

    chosen = np.array(lanes, int)
    local = jax.tree.map(lambda a: a[chosen], search.planes)
    theirs = jax.tree.map(lambda a: a[chosen // count], own)
    multipliers = np.asarray(search.multipliers[chosen])
    shapes = _polyhedra(nearest_corner.bounding(local, theirs, u[chosen]), multipliers)
    points = []
    for k, lane in enumerate(lanes):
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
    is_beyond = (own.offsets >= FAR) & single.ran_off[table]
    ran_off = is_beyond.any(axis=1) | (distances[::count] > AT_THE_RIM)
    return Corners(points, loose, ran_off, bool(search.running.any()))
