"""FORM's beta for each failure mode, or for a system, as a function of the design.

An optimiser needs a value even where no design point is found. It needs only first derivatives. At
a design point, the derivative of beta is a weighted sum of the derivatives of the margins.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.engine.analysis import Analysis
from jaxrel.engine.design_points import fused_search, stages
from jaxrel.engine.design_points import starts as starting
from jaxrel.engine.design_points.fused_search import SearchPlan
from jaxrel_kernels.arrays import AnyArray, namespace
from jaxrel_kernels.reliability import on_host
from jaxrel_kernels.reliability.nearest_corner import EMPTY, CornerSearch
from jaxrel_kernels.reliability.nearest_point import CONVERGED, Search, choose, norm
from jaxrel_kernels.reliability.polyhedron import FAR

OUT_OF_REACH = 40.0  # the beta that is given to a mode whose pf underflows
_TINY = 1e-300


class Margins(NamedTuple):
    """g at some points, with its gradients with respect to u and to the design variables."""

    g: np.ndarray
    by_u: np.ndarray
    by_design: np.ndarray


# A function of a design, some points and the condition of each point.
Linearised: TypeAlias = Callable[[np.ndarray, np.ndarray, np.ndarray], Margins]


class _Levers(NamedTuple):
    """One beta in each row, with the data for its derivative.

    The change in beta is the sum of `weights` times the changes in the margins of `conditions` at
    the point u.
    """

    beta: AnyArray
    u: AnyArray
    conditions: AnyArray
    weights: AnyArray

    def rows(self, chosen: AnyArray) -> "_Levers":
        return _Levers(*(array[chosen] for array in self))


def _of_conditions(search: Search, at_origin: AnyArray, width: int) -> _Levers:
    xp, count = namespace(search.u), len(at_origin)
    planes, lanes = stages.nearest_planes(search, at_origin)
    # If a search stalled at a hidden corner, use the nearest failure that it saw.
    seen = norm(search.crossing).reshape(count, -1)
    nearest = seen.argmin(axis=1) + seen.shape[1] * np.arange(count)
    has_point, has_crossing = xp.abs(planes.offsets) < FAR, seen.min(axis=1) < np.inf
    sign = xp.where(at_origin < 0, -1.0, 1.0)
    beta = xp.where(
        has_point, planes.offsets, sign * xp.minimum(seen.min(axis=1), OUT_OF_REACH + 1)
    )
    u = choose(
        has_point,
        search.on_surface()[lanes],
        choose(has_crossing, search.u[nearest], 0 * planes.normals),
    )
    # If failure is out of reach, the margin at the origin still shows which designs are safer.
    slopes = xp.where(has_crossing, norm(search.gradient[nearest]), xp.abs(at_origin))
    weights = xp.nan_to_num(1 / (xp.where(has_point, planes.slopes, slopes) + _TINY))
    conditions = np.repeat(np.arange(count)[:, None], width, axis=1)
    return _Levers(beta, u, xp.asarray(conditions), weights[:, None] * np.eye(1, width))


def _of_corners(search: CornerSearch, table: np.ndarray, single: _Levers) -> _Levers:
    xp, u = namespace(search.u), search.on_surface()
    distances = xp.where(search.status == CONVERGED, norm(u), np.inf).reshape(len(table), -1)
    lanes = distances.argmin(axis=1) + distances.shape[1] * np.arange(len(table))
    beta = distances.min(axis=1)
    weights = (
        search.multipliers[lanes] / search.planes.slopes[lanes] / xp.maximum(beta, _TINY)[:, None]
    )
    corners = _Levers(
        beta, u[lanes], xp.asarray(np.maximum(table, 0)), xp.where(table < 0, 0.0, weights)
    )
    # A cut set is at least as far away as its farthest condition. If the origin fails, it is
    # exactly that far.
    each = xp.where(table < 0, -np.inf, single.beta[table])
    farthest = single.rows(
        xp.take_along_axis(xp.asarray(table), each.argmax(axis=1)[:, None], 1)[:, 0]
    )
    is_empty = (search.status == EMPTY).reshape(len(table), -1).all(axis=1) & (farthest.beta > 0)
    farthest = farthest._replace(beta=xp.where(is_empty, OUT_OF_REACH + 1, farthest.beta))
    is_found = (beta < np.inf) & (farthest.beta > 0)
    return jax.tree.map(lambda a, b: choose(is_found, a, b), corners, farthest)


def _for_each(table: np.ndarray, designs: int, count: int) -> np.ndarray:
    """Repeat a table of conditions for each design, with separate condition numbers for each."""
    shifted = table + count * np.arange(designs).reshape(-1, *[1] * table.ndim)
    return np.where(table < 0, -1, shifted).reshape(-1, *table.shape[1:])


def _levers(
    plan: SearchPlan, at_origin: AnyArray, search: Search, corners: CornerSearch | None
) -> _Levers:
    """Return the `_Levers` of the nearest cut set, for each design and each target."""
    xp, cut_sets, count = namespace(search.u), plan.cut_sets, plan.logic.count
    designs = len(at_origin) // count
    single = _of_conditions(search, at_origin, cut_sets.conditions.shape[1])
    groups = [(single.rows(_for_each(plan.alone, designs, count)), len(plan.alone))]
    if corners:
        joined = _of_corners(corners, _for_each(plan.joined, designs, count), single)
        groups.append((joined, len(plan.joined)))
    by_design = [
        _Levers(*(a.reshape(designs, size, *a.shape[1:]) for a in own)) for own, size in groups
    ]
    every = jax.tree.map(lambda *parts: xp.concatenate(parts, axis=1), *by_design)
    modes = np.r_[cut_sets.mode[cut_sets.is_single], cut_sets.mode[~cut_sets.is_single]]
    is_own = modes == np.arange(len(plan.logic.targets))[:, None]
    nearest = xp.where(is_own, every.beta[:, None], np.inf).argmin(axis=-1)
    return _Levers(*(array[np.arange(designs)[:, None], nearest] for array in every))


def in_kernel(analysis: Analysis, starts: int | None) -> Array:
    """Return the betas for an analysis whose design variables are traced by JAX."""
    conditions = analysis.searchable()
    limit = fused_search.differentiable(conditions.evaluator).limit
    plan = fused_search.plan_for(conditions, starts)
    at_origin, *searches = fused_search.searched(lax.stop_gradient(limit), plan)
    levers = _levers(plan, at_origin[: plan.logic.count], *searches).rows(0)  # type: ignore[arg-type]
    margins = jax.vmap(lambda u: limit.margins(u, differentiable=True))(levers.u)
    g = jnp.where(levers.weights != 0, jnp.take_along_axis(margins, levers.conditions, axis=1), 0.0)
    return (levers.weights * (g - lax.stop_gradient(g))).sum(axis=1) + levers.beta


def by_steps(
    linearised: Linearised, designs: np.ndarray, plan: SearchPlan, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the betas, with shape (designs, targets), and their slopes.

    All the searches advance together, step by step, on the host.
    """
    count, lanes = plan.logic.count, len(designs) * plan.logic.count

    def margins(points: np.ndarray, conditions: np.ndarray) -> Margins:
        found = Margins(
            *(np.zeros((len(points), *own)) for own in ((), (size,), designs.shape[1:]))
        )
        for k in np.unique(conditions // count):
            rows = np.flatnonzero(conditions // count == k)
            parts = linearised(designs[k], points[rows], conditions[rows] % count)
            for whole, part in zip(found, parts, strict=True):
                whole[rows] = part
        return found

    def tangents(points: np.ndarray, conditions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        g, by_u, _ = margins(points, conditions)
        return g, by_u

    at_origin = margins(np.zeros((lanes, size)), np.arange(lanes)).g
    begun = stages.started(starting.for_each(lanes, plan.starts, size, tangents), at_origin)
    search, corners = on_host.to_the_end(begun, tangents), None
    with np.errstate(all="ignore"):
        if plan.corner_starts:
            own = stages.nearest_planes(search, at_origin)[0]
            table = _for_each(plan.joined, len(designs), count)
            corners = on_host.corners_to_the_end(
                stages.started_corners(own, table, plan.corner_starts), tangents
            )
        levers = _levers(plan, at_origin, search, corners)
        design, target, place = np.nonzero(levers.weights)
        last = margins(
            np.asarray(levers.u[design, target]),
            np.asarray(levers.conditions[design, target, place]),
        )
        slopes = np.zeros((*levers.beta.shape, designs.shape[1]))
        np.add.at(
            slopes, (design, target), levers.weights[design, target, place, None] * last.by_design
        )
    is_undefined = np.isnan(at_origin).reshape(len(designs), -1).any(axis=1, keepdims=True)
    return np.where(is_undefined & (not plan.logic.has_switch), np.nan, levers.beta), slopes
