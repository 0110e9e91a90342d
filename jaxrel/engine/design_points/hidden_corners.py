"""The nearest point of a region whose edges are hidden, as in a black box or inside a loop.

A search by gradients stalls there. Tangent planes from a small ball of points stand for the region.
The ball follows their nearest point, and shrinks until that point lies on all of them.
"""

import numpy as np

from jaxrel.engine.analysis import Analysis
from jaxrel.engine.design_points.points import Place, Point

_ROUNDS, _MOST_PLANES = 80, 64
_FIRST_RADIUS, _LEAST_RADIUS = 0.1, 1e-6
_STEPS_IN_A_RADIUS = 10  # a finite difference must be short beside the ball
_WIDENING, _SHRINKING = 1.3, 0.4
_LONGEST_MOVE, _FAR = 2, 4  # radii
# At the end, the move and the distances from the surface are within so many least radii.
_SETTLED_MOVE, _SETTLED_OFFSET, _SHORT_ENOUGH = 10, 20, 1e-4
_EMPTY = 1 - 1e-9  # the last residual of a region that holds no point
_ITERATIONS_FOR_A_PLANE = 100


def _nearest_under(points: np.ndarray, g: np.ndarray, gradients: np.ndarray) -> np.ndarray | None:
    """The point nearest the origin under every tangent plane, by Lawson and Hanson's method."""
    from scipy.optimize import nnls

    slopes = np.linalg.norm(gradients, axis=1)
    planes = np.vstack([-gradients.T, g - (gradients * points).sum(axis=1)]) / slopes
    weights, _ = nnls(planes, np.eye(len(planes))[-1], maxiter=_ITERATIONS_FOR_A_PLANE * len(g))
    *direction, offset = planes @ weights
    return None if offset > _EMPTY else np.array(direction) / (1 - offset)


def corner_near(analysis: Analysis, start: Place, sign: float) -> Point | None:
    """`sign` makes the origin the safe side."""
    evaluator, rng, (condition, u) = analysis.evaluator, np.random.default_rng(1), start
    radius, count = _FIRST_RADIUS, min(4 * (len(u) + 1), _MOST_PLANES)
    least_radius = max(_LEAST_RADIUS, _STEPS_IN_A_RADIUS * (evaluator.step or 0))
    for _ in range(_ROUNDS):
        if not analysis.budget.affords(count * evaluator.linearising_cost):
            return None
        moves = rng.standard_normal((count // 2, len(u))) * radius / np.sqrt(len(u))
        points = np.vstack([u, u + moves[1:], u - moves])
        g, gradients = (
            sign * np.asarray(a) for a in evaluator.linearised(points, np.full(count, condition))
        )
        analysis.budget.spend(count * evaluator.linearising_cost)
        slopes = np.linalg.norm(gradients, axis=1)
        if not (np.isfinite(g + slopes).all() and slopes.all()):
            return None
        nearest = _nearest_under(points, g, gradients)
        if nearest is None:
            return None
        distance = float(np.linalg.norm(nearest - u))
        has_stopped = distance < max(_SHORT_ENOUGH, _SETTLED_MOVE * least_radius)
        is_on_surface = np.abs(g / slopes).max() < _SETTLED_OFFSET * least_radius
        if radius <= least_radius and has_stopped and is_on_surface:
            beta = float(np.linalg.norm(nearest))
            gradient = -sign * slopes[0] * nearest / beta
            return Point(condition, nearest, sign * beta, gradient, is_corner=True)
        if distance > _LONGEST_MOVE * radius:
            nearest = u + (nearest - u) * (_LONGEST_MOVE * radius / distance)
        u = nearest
        radius = max(radius * (_WIDENING if distance > _FAR * radius else _SHRINKING), least_radius)
    return None
