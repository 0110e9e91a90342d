"""The stages of the design point search. Each runs on NumPy's arrays, or on JAX's in a kernel.

A lane is one search from one start. Single conditions are searched first. Their tangent planes then
give the starts for the cut sets that join several.
"""

import numpy as np

from jaxrel.engine.design_points import starts as starting
from jaxrel_kernels.arrays import AnyArray, namespace
from jaxrel_kernels.reliability import nearest_corner, nearest_point
from jaxrel_kernels.reliability.nearest_corner import CornerSearch, Planes
from jaxrel_kernels.reliability.nearest_point import CONVERGED, STALLED, Search
from jaxrel_kernels.reliability.polyhedron import FAR

# Distances are in standard deviations.
TOLERANCE = 1e-6  # with exact gradients
SAME = 0.05  # points that are closer together than this are the same point
SLACK = 1e-3  # rounding alone can make a failure seem this much nearer than a design point
NEAR_SURFACE = 0.3  # a search that stalls this near the surface may be at a corner


def started(starts: AnyArray, at_origin: AnyArray, tolerance: float = TOLERANCE) -> Search:
    """`starts` has the shape (conditions, starts, variables)."""
    xp = namespace(starts, at_origin)
    conditions = xp.repeat(xp.arange(len(starts)), starts.shape[1])
    signs = xp.where(at_origin < 0, -1.0, 1.0)[conditions]
    points = xp.reshape(starts, (len(conditions), -1))
    return nearest_point.started(points, conditions, signs, tolerance)


def nearest_planes(search: Search, at_origin: AnyArray) -> tuple[Planes, AnyArray]:
    """Return the plane at each condition's nearest design point, and the lane that found it."""
    xp, count = namespace(search.u), len(at_origin)
    u = search.on_surface()
    distances = xp.where(search.status == CONVERGED, nearest_point.norm(u), np.inf)
    distances = distances.reshape(count, -1)
    lanes = distances.argmin(axis=1) + distances.shape[1] * np.arange(count)
    is_found, gradients = distances.min(axis=1) < np.inf, search.gradient[lanes]
    slopes = xp.where(is_found, nearest_point.norm(gradients), 1.0)
    normals = xp.where(is_found[:, None], -(search.sign[lanes] / slopes)[:, None] * gradients, 0.0)
    nowhere = xp.where(at_origin <= 0, -FAR, FAR)
    offsets = xp.where(is_found, search.sign[lanes] * distances.min(axis=1), nowhere)
    return Planes(normals, offsets, slopes), lanes


def started_corners(
    planes: Planes, table: np.ndarray, count: int, tolerance: float = TOLERANCE
) -> CornerSearch:
    """`planes` has one for each condition, and `table` lists the conditions of each cut set."""
    size, joined = planes.normals.shape[-1], nearest_corner.planes_of(planes, table)
    points = nearest_corner.first_guesses(joined, starting.starting_points(count, size)[1:])
    return nearest_corner.started(points.reshape(-1, size), np.repeat(table, count, 0), tolerance)


def is_stalled_near(search: Search) -> AnyArray:
    slopes = nearest_point.norm(search.gradient)
    return (namespace(slopes).abs(search.g) < NEAR_SURFACE * slopes) & (search.status == STALLED)


def distinct(search: Search | CornerSearch, owners: int) -> tuple[AnyArray, AnyArray]:
    """Each owner's lanes with the nearest point first, and which of them converged to a new one.

    An owner is a condition or a cut set. Both arrays have the shape (owners, starts).
    """
    xp, has_converged = namespace(search.u), (search.status == CONVERGED).reshape(owners, -1)
    u = xp.where(has_converged[..., None], search.on_surface().reshape(*has_converged.shape, -1), 0)
    order = xp.argsort(xp.where(has_converged, nearest_point.norm(u), np.inf), axis=1)
    u = xp.take_along_axis(u, order[..., None], axis=1)
    squares = (u * u).sum(axis=-1)
    gaps = squares[:, None] + squares[..., None] - 2 * u @ u.swapaxes(1, 2)
    is_repeat = xp.tril(gaps < SAME**2, -1).any(axis=-1)
    lanes = order + order.shape[1] * np.arange(owners)[:, None]
    return lanes, xp.take_along_axis(has_converged, order, axis=1) & ~is_repeat


def distinct_lanes(search: Search | CornerSearch, owners: int) -> np.ndarray:
    """On the host: the lanes of all distinct points, nearest first."""
    lanes, is_new = map(np.asarray, distinct(search, owners))
    lanes = lanes[is_new]
    return lanes[np.argsort(np.linalg.norm(np.asarray(search.on_surface())[lanes], axis=1))]
