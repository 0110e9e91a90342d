"""FORM and SORM inside `jit`, `grad` and `vmap`.

Derivatives come from the conditions that hold at a design point, never through the search. Nothing
can raise here, so what would be an AnalysisError is NaN.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from jaxrel.core.errors import InputError
from jaxrel.core.result import DesignPoint, Estimate
from jaxrel.engine.analysis import Analysis, index
from jaxrel.engine.design_points import point_report, search
from jaxrel.engine.evaluators.compiled import Compiled, iterate_kernel
from jaxrel.engine.evaluators.limit_state import LimitState
from jaxrel_kernels.compiling.selection import smallest
from jaxrel_kernels.reliability import asymptotic
from jaxrel_kernels.reliability.nearest_point import CONVERGED, Search

KEPT = 4  # design points for each mode


class Points(NamedTuple):
    """(modes, kept, ...), nearest first. Unused places repeat the nearest."""

    u: Array
    used: Array
    sound: Array  # for each mode: a point was found, and no failure nearer than it


def search_kernel(limit: LimitState, starts: Array, *, chunk: int) -> Points:
    """`starts` is (count, variables), or (modes, count, variables)."""
    limit, (count, size) = lax.stop_gradient(limit), starts.shape[-2:]
    at_origin = limit.margins(jnp.zeros(size))
    modes = jnp.repeat(jnp.arange(len(at_origin)), count)
    points = jnp.broadcast_to(starts, (len(at_origin), count, size)).reshape(-1, size)
    sign = jnp.where(at_origin < 0, -1.0, 1.0)[modes]
    state = Search.start(points, modes, sign, search.TOLERANCE)
    state = iterate_kernel(limit, state, chunk=chunk, native=True)

    def pick(u: Array, converged: Array, crossing: Array) -> tuple[Array, Array, Array]:
        left = jnp.where(converged, jnp.linalg.norm(u, axis=1), jnp.inf)
        nearest, chosen, used = jnp.argmin(left), [], []
        sound = (left.min() < jnp.linalg.norm(crossing, axis=1).min() + 1e-3) & converged.any()
        for _ in range(min(KEPT, count)):
            used.append(left.min() < jnp.inf)
            chosen.append(u[jnp.where(used[-1], jnp.argmin(left), nearest)])
            left = jnp.where(jnp.linalg.norm(u - chosen[-1], axis=1) < search.SAME, jnp.inf, left)
        return jnp.stack(chosen), jnp.stack(used), sound

    off = state.g / jnp.sum(state.gradient**2, axis=1)
    u = jnp.where(
        (state.status == CONVERGED)[:, None], state.u - off[:, None] * state.gradient, state.u
    )
    lanes = u, state.status == CONVERGED, state.crossing
    u, used, sound = jax.vmap(pick)(*(a.reshape(-1, count, *a.shape[1:]) for a in lanes))
    return Points(u, used, sound & ~jnp.isnan(at_origin))


@jax.custom_jvp
def _root(limit: LimitState, u: Array, mode: Array) -> Array:
    """The design point `u`, with the derivative that keeps it one."""
    return u


@_root.defjvp
def _root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (limit, _, mode), u = primals, _root(*primals)
    (_, gradient), (dg, dgradient) = jax.jvp(
        lambda s: s.linearised(u, mode), (limit,), tangents[:1]
    )
    slope = jnp.linalg.norm(gradient)
    normal, multiplier = gradient / slope, -(u @ gradient) / slope**2
    # The ridge keeps the solve finite on a ring of design points.
    block = (1 + 1e-10) * jnp.eye(len(u)) + multiplier * limit.hessian(u, mode)
    matrix = jnp.block([[block, normal[:, None]], [normal[None], jnp.zeros((1, 1))]])
    return u, -jnp.linalg.inv(matrix)[:-1] @ jnp.append(multiplier * dgradient, dg / slope)


@jax.custom_jvp
def distance(limit: LimitState, u: Array, mode: Array) -> Array:
    """The signed beta of the design point `u`. Its derivative costs one gradient of g."""
    gradient = limit.linearised(u, mode)[1]
    return -(u @ gradient) / jnp.linalg.norm(gradient)


@distance.defjvp
def _distance_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (limit, _, mode), u = primals, _root(*primals)
    dg = jax.jvp(lambda state: state.margin(u, mode), (limit,), tangents[:1])[1]
    slope = jnp.linalg.norm(limit.linearised(u, mode)[1])
    return distance(*primals), dg / jnp.where(slope > 0, slope, jnp.inf)


def _betas(limit: LimitState, points: Points) -> Array:
    each = jax.vmap(distance, (None, 0, 0))(limit, points.u[:, 0], jnp.arange(len(points.u)))
    return each * jnp.where(points.sound, 1.0, jnp.nan)


def _reach(limit: LimitState, points: Points, far: Array) -> Array:
    found, origin = points.used[:, 0], 0 * points.u[0, 0]
    modes, u = jnp.arange(len(found)), jnp.where(found[:, None], points.u[:, 0], 0.0)
    # Out of reach, the margin at the origin still shows which way is safer.
    g = jnp.where(found, 1.0, limit.margins(origin, steady=True))
    beyond = jnp.sign(g) * far + g / lax.stop_gradient(jnp.abs(g) + 1e-300)
    return jnp.where(found, jax.vmap(distance, (None, 0, 0))(limit, u, modes), beyond)


def _probabilities(limit: LimitState, points: Points, *, curved: bool) -> Any:
    modes = jnp.repeat(jnp.arange(len(points.u)), points.u.shape[1])

    def one(u: Array, mode: Array) -> Any:
        beta, u = distance(limit, u, mode), _root(limit, u, mode)
        gradient, pf, formulas = limit.linearised(u, mode)[1], ndtr(-beta), None
        if curved:
            bends = asymptotic.curvatures(gradient, limit.hessian(u, mode))
            formulas = asymptotic.second_order(beta, bends)
            pf = jnp.where(jnp.isnan(formulas[1]), formulas[0], formulas[1])
        return pf, beta, -gradient / jnp.linalg.norm(gradient), u, formulas

    pf, beta, normals, u, formulas = jax.vmap(one)(points.u.reshape(len(modes), -1), modes)
    member = (modes == jnp.arange(len(points.u))[:, None]) & points.used.ravel()
    _, total, each = asymptotic.system(pf, beta, normals, member)
    spoil = jnp.where(points.sound, 1.0, jnp.nan)
    nearest = jnp.argmin(beta[:: points.u.shape[1]]) * points.u.shape[1]
    point = jax.tree.map(lambda a: a[nearest] * spoil.prod(), (u, normals, formulas))
    return total * spoil.prod(), each * spoil, point


def limit_state(analysis: Analysis) -> Compiled:
    analysis.need_margin()
    model = analysis.model
    if not isinstance(model, Compiled) or not model.differentiable:
        raise InputError("this needs a function that JAX can differentiate. Use jax.numpy in it.")
    return model


def find(analysis: Analysis, starts: int | None) -> Points:
    model = limit_state(analysis)
    points = search.starting_points(search.start_count(model, starts), model.joint.dimension)
    return analysis.runner.call(search_kernel, model.limit, np.asarray(points), chunk=model.chunk)


def approximate(analysis: Analysis, starts: int | None, curved: bool) -> dict[str, Any]:
    model, points = limit_state(analysis), find(analysis, starts)
    betas, call = analysis.runner.call(_betas, model.limit, points), analysis.runner.call
    pf, each, (u, normal, formulas) = call(_probabilities, model.limit, points, curved=curved)
    x, shares = call(point_report.located, model.joint, u, normal)
    named = zip(point_report.FORMULAS, formulas, strict=True) if curved else ()
    point = DesignPoint(
        beta=smallest(betas), mode=None, x=dict(x), u=u, importance=dict(shares), **dict(named)
    )
    modes = {
        name: Estimate(pf=each[k], beta=index(each[k]) if curved else betas[k])
        for k, name in enumerate(model.layout.modes)
    }
    return {
        "pf": pf,
        "beta": index(pf) if curved else smallest(betas),
        "modes": modes if len(modes) > 1 else None,
        "design_points": [point],
    }


def reach(analysis: Analysis, starts: int | None, far: float) -> Array:
    """Each mode's beta for an optimiser, which needs a number even where none was found."""
    points = find(analysis, starts)
    return analysis.runner.call(_reach, limit_state(analysis).limit, points, far)
