"""The design point search as a single kernel, with arrays of fixed size.

It runs the `stages` as `search` does, but cannot repair one or raise an exception. So it reports a
problem as a `Reason`.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr, logsumexp

from jaxrel.core.errors import InputError
from jaxrel.core.reason import Reason
from jaxrel.engine.analysis import Analysis
from jaxrel.engine.design_points import stages
from jaxrel.engine.design_points import starts as starting
from jaxrel.engine.design_points.stages import NEAR_SURFACE, SLACK
from jaxrel.engine.evaluators import fused
from jaxrel.engine.evaluators.conditions import Conditions, CutSets, Logic, too_many_cut_sets
from jaxrel.engine.evaluators.evaluator import Evaluator
from jaxrel.engine.evaluators.jax_function import JaxFunction
from jaxrel.engine.evaluators.limit_state import LimitState
from jaxrel_kernels.arrays import AnyArray
from jaxrel_kernels.reliability import logic
from jaxrel_kernels.reliability.nearest_corner import CornerSearch, Planes
from jaxrel_kernels.reliability.nearest_point import STALLED, Search

_KEPT, _KEPT_CORNERS = 12, 4  # design points kept for one condition, and for one cut set
_ALL_KEPT, _LEAST_KEPT = 48, 3  # with many conditions, fewer points are kept for each
_STILL_MATTERS = 2.0  # standard deviations beyond the nearest design point
_NEGLIGIBLE = np.log(2e-3)  # the dropped points may add this share of pf


class SearchPlan(NamedTuple):
    """The settings of a search that are fixed at compile time."""

    logic: Logic
    starts: int
    corner_starts: int
    chunk: int

    @property
    def cut_sets(self) -> CutSets:
        assert self.logic.cut_sets
        return self.logic.cut_sets

    @property
    def alone(self) -> np.ndarray:
        """The conditions that each form a cut set on their own."""
        return self.cut_sets.conditions[self.cut_sets.is_single, 0]

    @property
    def joined(self) -> np.ndarray:
        """The conditions of each cut set that has more than one."""
        return self.cut_sets.conditions[~self.cut_sets.is_single]


class Kept(NamedTuple):
    """The distinct design points of each condition, or of each cut set, nearest first.

    Attributes:
        u: The points, with shape (conditions or cut sets, kept points, variables).
        lanes: The index of the search that reached each point.
        log_dropped: The log of the first-order pf of the points that did not fit in the arrays.
        trouble: The distance of a failure or a stalled search that is nearer than all the points.
    """

    u: Array
    is_used: Array
    lanes: Array
    log_dropped: Array
    trouble: Array

    @property
    def distances(self) -> Array:
        return jnp.where(self.is_used, jnp.linalg.norm(self.u, axis=-1), jnp.inf)


class FusedPoints(NamedTuple):
    """The result of the search. No derivatives flow through these values.

    Attributes:
        planes: The tangent planes at the nearest points of `single`, in the form that
            `nearest_corner.planes_of` takes.
        tangents: The tangent planes at each of the `corners`. Their Lagrange multipliers are in
            `multipliers`.
    """

    at_origin: Array
    single: Kept
    planes: Planes
    corners: Kept | None
    tangents: Planes | None
    multipliers: Array | None
    reason: Array


def differentiable(evaluator: Evaluator) -> JaxFunction:
    if not isinstance(evaluator, JaxFunction) or not evaluator.is_differentiable:
        raise InputError(
            "this analysis needs a function that JAX can differentiate. Write the function with "
            "jax.numpy."
        )
    return evaluator


def plan_for(conditions: Conditions, starts: int | None) -> SearchPlan:
    evaluator, own = differentiable(conditions.evaluator), conditions.logic
    if own.cut_sets is None:
        raise InputError(f"{too_many_cut_sets()} Use monte_carlo.")
    chunk = evaluator.chunk_on(evaluator.runner_for(0))
    plan = SearchPlan(own, starting.start_count(evaluator, starts, own.count), 0, chunk)
    if not len(plan.joined):
        return plan
    return plan._replace(
        corner_starts=starting.corner_start_count(evaluator, starts, plan.joined.shape)
    )


def searched(limit: LimitState, plan: SearchPlan) -> tuple[Array, Search, CornerSearch | None]:
    """Run the searches. Return the margins at the origin and the final state of each search."""
    size, count = limit.joint.dimension, plan.logic.count
    at_origin = limit.margins(jnp.zeros(size))

    def linearised(points: np.ndarray, conditions: np.ndarray) -> tuple[AnyArray, AnyArray]:
        return fused.linearised(
            limit, jnp.asarray(points), jnp.asarray(conditions), chunk=plan.chunk
        )

    begun = stages.started(
        starting.for_each(count, plan.starts, size, linearised), at_origin[:count]
    )
    single = fused.search_kernel(limit, begun, chunk=plan.chunk)
    if not plan.corner_starts:
        return at_origin, single, None
    planes, _ = stages.nearest_planes(single, at_origin[:count])
    corners = stages.started_corners(planes, plan.joined, plan.corner_starts)
    return at_origin, single, fused.corners_kernel(limit, corners, chunk=plan.chunk)


def _kept(search: Search | CornerSearch, is_stuck: AnyArray, owners: int, most: int) -> Kept:
    lanes, is_new = map(jnp.asarray, stages.distinct(search, owners))
    count = min(lanes.shape[1], most, max(_ALL_KEPT // owners, _LEAST_KEPT))
    order = jnp.argsort(~is_new, axis=1, stable=True)
    lanes, is_new = (jnp.take_along_axis(each, order, axis=1) for each in (lanes, is_new))
    u, crossing = jnp.asarray(search.on_surface())[lanes], jnp.asarray(search.crossing)[lanes]
    distances = jnp.linalg.norm(u, axis=-1)
    stuck = jnp.where(jnp.asarray(is_stuck)[lanes], distances, jnp.inf)
    seen = jnp.minimum(jnp.linalg.norm(crossing, axis=-1), stuck).min(axis=1)
    distances = jnp.where(is_new, distances, jnp.inf)
    trouble = jnp.where(seen < distances.min(axis=1) - SLACK, seen, jnp.inf)
    logs = jnp.where(is_new & (np.arange(lanes.shape[1]) >= count), log_ndtr(-distances), -jnp.inf)
    return Kept(u[:, :count], is_new[:, :count], lanes[:, :count], logsumexp(logs, axis=1), trouble)


def _without_false_points(limit: LimitState, search: Search, kept: Kept, plan: SearchPlan) -> Kept:
    """Drop the points at which an extracted condition fails but the model itself does not."""
    lanes, count = kept.lanes.ravel(), plan.logic.count
    gradients = search.sign[lanes, None] * search.gradient[lanes]
    inside = search.u[lanes] - SLACK * gradients / jnp.linalg.norm(gradients, axis=1, keepdims=True)
    margins = fused.in_chunks(jax.vmap(limit.margins), plan.chunk, inside)
    own = jnp.take_along_axis(margins, search.condition[lanes, None], axis=1)[:, 0]
    is_false = ((own <= 0) & (margins[:, count] > 0)).reshape(kept.lanes.shape)
    return kept._replace(
        is_used=kept.is_used & ~(is_false & np.isin(range(count), plan.alone)[:, None])
    )


def _reason(at_origin: Array, single: Kept, corners: Kept | None, plan: SearchPlan) -> Array:
    holds = at_origin[: plan.logic.count] <= 0
    each = [jax.tree.map(lambda a: a[plan.alone], single)]
    has_no_exit = (holds & ~single.is_used.any(axis=1))[plan.alone].any()
    if corners:
        each.append(corners)
        is_sealed = (holds & ~single.is_used.any(axis=1))[plan.joined] | (plan.joined < 0)
        has_no_exit |= is_sealed.all(axis=1).any()
    distances = jnp.concatenate([kept.distances.ravel() for kept in each])
    trouble = jnp.concatenate([kept.trouble for kept in each]).min()
    log_dropped = logsumexp(jnp.concatenate([kept.log_dropped for kept in each]))
    true = at_origin[plan.logic.count :] if plan.logic.is_guessed else at_origin
    is_misread: AnyArray = jnp.array(False)
    if plan.logic.is_guessed:
        is_misread = (
            logic.margin(plan.logic.system, jnp.nan_to_num(at_origin, nan=1.0)) * true[0] < 0
        )
    reasons = {
        Reason.UNDEFINED: jnp.isnan(true).any(),
        Reason.NO_DESIGN_POINT: has_no_exit | (distances.min() == jnp.inf),
        Reason.NEARER_FAILURE: is_misread | (trouble < distances.min() + _STILL_MATTERS),
        Reason.TOO_MANY_POINTS: log_dropped > logsumexp(log_ndtr(-distances)) + _NEGLIGIBLE,
    }
    return flags(reasons)


def flags(reasons: Mapping[Reason, AnyArray]) -> Array:
    return jnp.asarray(sum(jnp.where(holds, int(reason), 0) for reason, holds in reasons.items()))


def one_or_nan(reason: Array) -> Array:
    """Return 1, or NaN if there is a reason, as a factor for a figure.

    Unlike `where`, multiplying by NaN also makes the derivative NaN.
    """
    return jnp.where(reason == 0, 1.0, jnp.nan)


def points_kernel(limit: LimitState, *, plan: SearchPlan) -> FusedPoints:
    limit, count = lax.stop_gradient(limit), plan.logic.count
    at_origin, search, joined = searched(limit, plan)

    is_facing = (search.u * search.gradient).sum(axis=1) <= 0
    single = _kept(search, stages.is_stalled_near(search) & is_facing, count, _KEPT)
    if plan.logic.is_guessed:
        single = _without_false_points(limit, search, single, plan)
    corners = tangents = multipliers = None
    if joined:
        is_near = (joined.planes.excess(joined.u) < NEAR_SURFACE).all(axis=1)
        corners = _kept(
            joined, is_near & (joined.status == STALLED), len(plan.joined), _KEPT_CORNERS
        )
        tangents = jax.tree.map(lambda a: a[corners.lanes], joined.planes)
        multipliers = jnp.asarray(joined.multipliers)[corners.lanes]
    planes, _ = stages.nearest_planes(search, at_origin[:count])
    reason = _reason(at_origin, single, corners, plan)
    return FusedPoints(at_origin[:count], single, planes, corners, tangents, multipliers, reason)


def find(analysis: Analysis, starts: int | None) -> tuple[LimitState, SearchPlan, FusedPoints]:
    """Search for design points. Return the conditions as a limit state, the plan and the points.

    The analysis must come from `with_margin`.
    """
    conditions = analysis.searchable()
    limit, plan = differentiable(conditions.evaluator).limit, plan_for(conditions, starts)
    return limit, plan, analysis.runner.call(points_kernel, limit, plan=plan)
