"""FORM and SORM inside `jit`, `grad` and `vmap`.

Derivatives come from the optimality conditions at a design point (implicit differentiation), never
from differentiating the search. Traced code cannot raise an AnalysisError, so the result is NaN
with a `Reason` instead.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from jaxrel.core.figures import DesignPoint, Estimate, Figures
from jaxrel.core.reason import Reason
from jaxrel.engine.analysis import Analysis
from jaxrel.engine.answer import Answer, reliability_index
from jaxrel.engine.autodiff import jumps
from jaxrel.engine.design_points import fused_search, report
from jaxrel.engine.design_points.corners import FINE_REGIONS, ROUGH_POINTS
from jaxrel.engine.design_points.fused_search import FusedPoints, Kept, SearchPlan
from jaxrel.engine.design_points.points import ACTIVE
from jaxrel.engine.evaluators.limit_state import LimitState
from jaxrel_kernels.arrays import AnyArray
from jaxrel_kernels.reliability import asymptotic, nearest_corner, polyhedron
from jaxrel_kernels.reliability.asymptotic import HalfSpaces, SecondOrder
from jaxrel_kernels.reliability.nearest_corner import Planes
from jaxrel_kernels.reliability.polyhedron import FAR

_RIDGE = 1e-10  # keeps the linear solve finite on a ring of design points, or with repeated planes
# A limit on the number of points times the cube of the number of variables. Above it, the points
# are held fixed when pf is differentiated. That has no effect on beta or on flat limit states.
# Otherwise it affects only the overlap between the points.
_MOST_SOLVED = 2e9
_TINY = 1e-300


class _Surfaces(NamedTuple):
    """The conditions at a design point, and which of them are active constraints there."""

    conditions: Array
    is_active: Array


_AtPoint: TypeAlias = tuple[LimitState, Array, _Surfaces]


def _planes(limit: LimitState, u: Array, conditions: Array) -> Planes:
    g, gradients = limit.linearised_each(u, conditions)
    is_used = conditions >= 0
    return Planes.at(u, jnp.where(is_used, g, -1.0), jnp.where(is_used[:, None], gradients, 0.0))


def _multipliers(planes: Planes, u: Array, is_active: Array) -> tuple[Array, Array]:
    """Return the Lagrange multipliers, and the normals of the active planes."""
    normals = jnp.where(is_active[:, None], planes.normals, 0.0)
    if len(normals) == 1:
        return normals @ u, normals
    gram = normals @ normals.T + jnp.diag(jnp.where(is_active, _RIDGE, 1.0))
    return jnp.linalg.solve(gram, normals @ u), normals


@jax.custom_jvp
def _root(limit: LimitState, u: Array, at: _Surfaces) -> Array:
    """Return the design point `u`. Its derivative is the motion that keeps it a design point."""
    return u


@_root.defjvp
def _root_jvp(primals: _AtPoint, tangents: _AtPoint) -> tuple[Array, Array]:
    (limit, _, at), (moving, _, _), u = primals, tangents, _root(*primals)
    planes = _planes(limit, u, at.conditions)
    multipliers, normals = _multipliers(planes, u, at.is_active)

    def residuals(state: LimitState, v: Array) -> tuple[Array, Array]:
        g, gradients = state.linearised_each(v, at.conditions)
        gradients = jnp.where(at.is_active[:, None], gradients, 0.0)
        off = jnp.where(at.is_active, g, 0.0) / planes.slopes
        return (multipliers / planes.slopes) @ gradients, off

    _, changes = jax.jvp(lambda state: residuals(state, u), (limit,), (moving,))
    block = (1 + _RIDGE) * jnp.eye(len(u)) + jax.jacfwd(lambda v: residuals(limit, v)[0])(u)
    slack = jnp.diag(jnp.where(at.is_active, -(_RIDGE**1.5), 1.0))
    matrix = jnp.block([[block, -normals.T], [-normals, slack]])
    return u, -jnp.linalg.inv(matrix)[: len(u)] @ jnp.concatenate(changes)


def _weights(limit: LimitState, u: Array, at: _Surfaces) -> tuple[AnyArray, AnyArray]:
    """Return the signed beta, and its derivative with respect to each margin."""
    planes = _planes(limit, u, at.conditions)
    if len(at.conditions) == 1:
        return planes.normals[0] @ u, 1 / planes.slopes
    beta = jnp.sqrt(jnp.where(at.is_active.any(), u @ u, 1.0))
    return beta, _multipliers(planes, u, at.is_active)[0] / planes.slopes / beta


@jax.custom_jvp
def _distance(limit: LimitState, u: Array, at: _Surfaces) -> Array:
    """Return the signed beta of the design point `u`. Its derivative costs one gradient of g."""
    return jnp.asarray(_weights(limit, u, at)[0])


@_distance.defjvp
def _distance_jvp(primals: _AtPoint, tangents: _AtPoint) -> tuple[Array, Array]:
    (limit, _, at), (moving, _, _), u = primals, tangents, _root(*primals)

    def margins(state: LimitState) -> Array:
        return jnp.where(at.is_active, state.margins(u, differentiable=True)[at.conditions], 0.0)

    return _distance(*primals), jnp.asarray(_weights(limit, u, at)[1]) @ jax.jvp(
        margins, (limit,), (moving,)
    )[1]


class _Points(NamedTuple):
    """The values at one design point, or arrays of them for several points."""

    is_used: Array
    pf: Array
    beta: Array
    u: Array
    normal: Array
    formulas: SecondOrder | None


def _usable(
    limit: LimitState, kept: Kept, arrays: tuple[Array, ...]
) -> tuple[LimitState, list[Array]]:
    """Fill the unused rows with a copy of a used row, so that they put no NaN in a derivative."""
    is_used = kept.is_used.ravel()
    rows = jnp.where(is_used, jnp.arange(len(is_used)), is_used.argmax())

    def gated(leaf: Array) -> Array:
        is_float = jax.dtypes.issubdtype(jnp.result_type(leaf), jnp.floating)
        return jnp.where(is_used.any(), leaf, lax.stop_gradient(leaf)) if is_float else leaf

    flat = [jnp.reshape(a, (len(is_used), *a.shape[2:]))[rows] for a in (kept.u, *arrays)]
    return jax.tree.map(gated, limit), flat


def _curved(
    limit: LimitState, u: Array, condition: Array, beta: Array
) -> tuple[Array, SecondOrder]:
    gradient = jnp.asarray(limit.linearised(u, condition).gradient)
    formulas = asymptotic.second_order(
        beta, asymptotic.curvatures(gradient, limit.hessian(u, condition))
    )
    best = formulas.pf_hohenbichler
    return jnp.where(jnp.isnan(best), formulas.pf_breitung, best), formulas


def _moves(kept: Kept) -> bool:
    return kept.is_used.size * kept.u.shape[-1] ** 3 < _MOST_SOLVED


def _singles(limit: LimitState, kept: Kept, second_order: bool) -> _Points:
    """Return the values at every design point of every single condition."""
    conditions = jnp.indices(kept.is_used.shape)[0]
    limit, (points, conditions) = _usable(limit, kept, (conditions,))

    def one(u: Array, condition: Array, is_used: Array) -> _Points:
        at = _Surfaces(condition[None], jnp.ones(1, bool))
        beta = _distance(limit, u, at)
        u = _root(limit, u, at) if _moves(kept) or second_order else u
        pf, formulas = _curved(limit, u, condition, beta) if second_order else (ndtr(-beta), None)
        return _Points(
            is_used, pf, beta, u, jnp.asarray(_planes(limit, u, at.conditions).normals[0]), formulas
        )

    each = jax.vmap(one)(points, conditions, kept.is_used.ravel())
    return jax.tree.map(lambda a: a.reshape(*kept.is_used.shape, *a.shape[1:]), each)


def _corners(
    limit: LimitState, found: FusedPoints, singles: _Points, plan: SearchPlan, second_order: bool
) -> _Points:
    kept, nearest = found.corners, jax.tree.map(lambda a: a[:, 0], singles)
    assert kept
    assert found.multipliers is not None
    has_point = jnp.abs(found.planes.offsets) < FAR
    normals = jnp.where(has_point[:, None], nearest.normal, 0.0)
    planes = Planes(
        normals, jnp.where(has_point, nearest.beta, found.planes.offsets), found.planes.slopes
    )
    table = jnp.broadcast_to(plan.joined[:, None], found.multipliers.shape)
    limit, (points, table, multipliers) = _usable(limit, kept, (table, found.multipliers))
    samples = {} if kept.is_used.size <= FINE_REGIONS else {"points": ROUGH_POINTS}

    def one(u: Array, conditions: Array, multipliers: Array, is_used: Array) -> _Points:
        at = _Surfaces(conditions, multipliers > ACTIVE)
        own = nearest_corner.planes_of(planes, conditions)
        beta, u = _distance(limit, u, at), _root(limit, u, at) if _moves(kept) else u
        bounds = nearest_corner.bounding(_planes(limit, u, conditions), own, u)
        pf = polyhedron.polyhedron(bounds.normals, bounds.offsets, multipliers).probability(
            **samples
        )
        formulas = None
        if second_order:
            is_smooth = at.is_active.sum() == 1
            curved, formulas = _curved(limit, u, conditions[multipliers.argmax()], beta)
            pf *= jnp.where(is_smooth, curved / jnp.maximum(ndtr(-beta), _TINY), 1.0)
            formulas = jax.tree.map(lambda a: a + jnp.nan, formulas)
        # If the origin is in the failure region, the design point is the nearest safe point.
        is_inside, exit = ~at.is_active.any(), jnp.argmax(own.offsets)
        normal = jnp.where(is_inside, own.normals[exit], u / beta)
        beta = jnp.where(is_inside, own.offsets[exit], beta)
        return _Points(is_used, jnp.asarray(pf), beta, beta * normal, normal, formulas)

    return jax.vmap(one)(points, table, multipliers, kept.is_used.ravel())


class _System(NamedTuple):
    """The result for the system.

    `by_mode` and `betas` have an entry for each of `Logic.targets`.
    """

    pf: Array
    by_mode: Array
    betas: Array
    nearest: _Points
    reason: Array


def _system(
    limit: LimitState, found: FusedPoints, *, plan: SearchPlan, second_order: bool
) -> _System:
    cut_sets, singles = plan.cut_sets, _singles(limit, found.single, second_order)
    points = jax.tree.map(lambda a: a[plan.alone].reshape(-1, *a.shape[2:]), singles)
    numbers = np.repeat(np.flatnonzero(cut_sets.is_single), singles.pf.shape[1])
    if found.corners:
        corners = _corners(limit, found, singles, plan, second_order)
        points = jax.tree.map(lambda *both: jnp.concatenate(both), points, corners)
        numbers = np.r_[
            numbers, np.repeat(np.flatnonzero(~cut_sets.is_single), found.corners.u.shape[1])
        ]
    modes, count = cut_sets.mode[numbers], len(plan.logic.targets)
    pf = jnp.where(points.is_used, points.pf, 0.0)
    betas = jnp.where(points.is_used, points.beta, jnp.inf)
    reason = found.reason | fused_search.flags(
        {Reason.TOO_CURVED: jnp.isnan(pf).any() & (found.reason == 0)}
    )
    normals = jnp.where(points.is_used[:, None], points.normal, 0.0)
    spaces = HalfSpaces(pf, betas, normals, numbers, modes, cut_sets.overlaps(numbers))
    bounds, factor = asymptotic.union(spaces, modes=count), fused_search.one_or_nan(reason)
    own = jnp.where(modes == np.arange(count)[:, None], betas, jnp.inf)
    each = jnp.take_along_axis(own, own.argmin(axis=1)[:, None], axis=1)[:, 0]
    nearest = jax.tree.map(lambda a: a[betas.argmin()] * factor, points)
    return _System(bounds.upper * factor, bounds.by_mode * factor, each, nearest, reason)


def approximated(analysis: Analysis, starts: int | None, second_order: bool) -> Answer:
    (limit, plan, found), call = fused_search.find(analysis, starts), analysis.runner.call
    system = call(_system, limit, found, plan=plan, second_order=second_order)
    names = analysis.evaluator.names
    zero, jumped = jumps.guard(limit, plan.logic.is_guessed)
    zero += jumps.undefined_if(limit, system.reason)
    pf, nearest = system.pf + zero, system.nearest
    x, importance = call(report.located, limit.joint, nearest.u, nearest.normal)
    point = DesignPoint(
        beta=nearest.beta + zero,
        mode=None,
        x=dict(x),
        u=nearest.u,
        importance=dict(importance),
        **(nearest.formulas._asdict() if nearest.formulas else {}),
    )
    modes = {}
    if names.is_series and len(names.modes) > 1:
        each = system.by_mode + zero
        betas = system.betas * fused_search.one_or_nan(system.reason) + zero
        columns = each, reliability_index(each) if second_order else betas, each / pf
        for name, (own, beta, share) in zip(names.modes, zip(*columns, strict=True), strict=True):
            modes[name] = Estimate(pf=own, beta=beta, share=share)
    figures = Figures(
        pf=pf,
        beta=reliability_index(pf) if second_order else point.beta,
        modes=modes or None,
        design_points=[point],
        reason=system.reason | jumped,
    )
    return Answer(figures)
