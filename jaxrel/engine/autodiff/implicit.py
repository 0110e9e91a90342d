"""FORM and SORM inside `jit`, `grad` and `vmap`.

Derivatives come from the conditions that hold at a design point, never through the search. Nothing
can raise here, so what would be an AnalysisError is NaN.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr

from jaxrel.core.errors import InputError
from jaxrel.core.figures import DesignPoint, Estimate, Figures
from jaxrel.engine.analysis import Analysis
from jaxrel.engine.answer import Answer, reliability_index
from jaxrel.engine.design_points import report, search
from jaxrel.engine.design_points.starts import start_count, starting_points
from jaxrel.engine.evaluators import fused
from jaxrel.engine.evaluators.jax_function import JaxFunction
from jaxrel.engine.evaluators.limit_state import LimitState
from jaxrel_kernels.compiling.selection import smallest
from jaxrel_kernels.reliability import asymptotic, nearest_point
from jaxrel_kernels.reliability.asymptotic import SecondOrder

_KEPT = 4  # design points for each mode
_RIDGE = 1e-10  # keeps a solve finite on a ring of design points
_AtPoint: TypeAlias = tuple[LimitState, Array, Array]  # with a design point and its mode


class KeptPoints(NamedTuple):
    """Each mode's design points, nearest first.

    Attributes:
        u: (modes, kept, variables). Places that are not used repeat the nearest.
        is_used: (modes, kept).
        is_sound: For each mode, whether a point was found, and no failure nearer than it.
    """

    u: Array
    is_used: Array
    is_sound: Array

    @property
    def nearest(self) -> Array:
        return self.u[:, 0]

    @property
    def one_or_nan(self) -> Array:
        """A factor for each mode. Unlike `where`, it spoils the derivative too."""
        return jnp.where(self.is_sound, 1.0, jnp.nan)


def _kept(u: Array, converged: Array, crossing: Array) -> KeptPoints:
    """From the lanes of one mode."""
    left = jnp.where(converged, jnp.linalg.norm(u, axis=1), jnp.inf)
    nearest, chosen, used = jnp.argmin(left), [], []
    nearest_failure = jnp.linalg.norm(crossing, axis=1).min()
    is_sound = (left.min() < nearest_failure + search.SLACK) & converged.any()
    for _ in range(min(_KEPT, len(u))):
        used.append(left.min() < jnp.inf)
        chosen.append(u[jnp.where(used[-1], jnp.argmin(left), nearest)])
        left = jnp.where(jnp.linalg.norm(u - chosen[-1], axis=1) < search.SAME, jnp.inf, left)
    return KeptPoints(jnp.stack(chosen), jnp.stack(used), is_sound)


def points_kernel(limit: LimitState, starts: Array, *, chunk: int) -> KeptPoints:
    limit, (count, size) = lax.stop_gradient(limit), starts.shape
    at_origin = limit.margins(jnp.zeros(size))
    modes = jnp.repeat(jnp.arange(len(at_origin)), count)
    points, signs = jnp.tile(starts, (len(at_origin), 1)), jnp.where(at_origin < 0, -1.0, 1.0)
    begun = nearest_point.started(points, modes, signs[modes], search.TOLERANCE)
    ended = fused.search_kernel(limit, begun, chunk=chunk)
    converged = ended.status == nearest_point.CONVERGED
    lanes = ended.on_surface(), converged, ended.crossing
    kept = jax.vmap(_kept)(*(jnp.reshape(a, (-1, count, *a.shape[1:])) for a in lanes))
    return kept._replace(is_sound=kept.is_sound & ~jnp.isnan(at_origin))


@jax.custom_jvp
def _root(limit: LimitState, u: Array, mode: Array) -> Array:
    """The design point `u`, with the derivative that keeps it one."""
    return u


@_root.defjvp
def _root_jvp(primals: _AtPoint, tangents: _AtPoint) -> tuple[Array, Array]:
    (limit, _, mode), (moving, _, _), u = primals, tangents, _root(*primals)
    here, change = jax.jvp(lambda state: state.linearised(u, mode), (limit,), (moving,))
    slope = jnp.linalg.norm(here.gradient)
    normal, multiplier = here.gradient / slope, -(u @ here.gradient) / slope**2
    block = (1 + _RIDGE) * jnp.eye(len(u)) + multiplier * limit.hessian(u, mode)
    matrix = jnp.block([[block, normal[:, None]], [normal[None], jnp.zeros((1, 1))]])
    residual = jnp.append(multiplier * change.gradient, change.g / slope)
    return u, -jnp.linalg.inv(matrix)[: len(u)] @ residual


@jax.custom_jvp
def _distance(limit: LimitState, u: Array, mode: Array) -> Array:
    """The signed beta of the design point `u`. Its derivative costs one gradient of g."""
    gradient = limit.linearised(u, mode).gradient
    return -(u @ gradient) / jnp.linalg.norm(gradient)


@_distance.defjvp
def _distance_jvp(primals: _AtPoint, tangents: _AtPoint) -> tuple[Array, Array]:
    (limit, _, mode), (moving, _, _), u = primals, tangents, _root(*primals)
    _, change = jax.jvp(lambda state: state.margin(u, mode), (limit,), (moving,))
    slope = jnp.linalg.norm(limit.linearised(u, mode).gradient)
    return _distance(*primals), change / jnp.where(slope > 0, slope, jnp.inf)


def _betas(limit: LimitState, points: KeptPoints) -> Array:
    modes = jnp.arange(len(points.u))
    return jax.vmap(_distance, (None, 0, 0))(limit, points.nearest, modes) * points.one_or_nan


class _Approximated(NamedTuple):
    """What is known of a design point, or of each of several."""

    pf: Array
    beta: Array
    u: Array
    normal: Array
    formulas: SecondOrder | None


class _System(NamedTuple):
    pf: Array
    by_mode: Array
    nearest: _Approximated


def _system(limit: LimitState, points: KeptPoints, *, second_order: bool) -> _System:
    count, kept, size = points.u.shape
    modes = jnp.repeat(jnp.arange(count), kept)

    def one(u: Array, mode: Array) -> _Approximated:
        beta, u = _distance(limit, u, mode), _root(limit, u, mode)
        gradient = limit.linearised(u, mode).gradient
        normal = -gradient / jnp.linalg.norm(gradient)
        if not second_order:
            return _Approximated(ndtr(-beta), beta, u, normal, None)
        curvatures = asymptotic.curvatures(jnp.asarray(gradient), limit.hessian(u, mode))
        formulas = asymptotic.second_order(beta, curvatures)
        best = formulas.pf_hohenbichler
        pf = jnp.where(jnp.isnan(best), formulas.pf_breitung, best)
        return _Approximated(pf, beta, u, normal, formulas)

    each = jax.vmap(one)(points.u.reshape(-1, size), modes)
    member = (modes == jnp.arange(count)[:, None]) & points.is_used.ravel()
    bounds = asymptotic.system(each.pf, each.beta, each.normal, member)
    nearest, all_sound = jnp.argmin(each.beta[::kept]) * kept, points.one_or_nan.prod()
    point = jax.tree.map(lambda a: a[nearest] * all_sound, each)
    return _System(bounds.upper * all_sound, bounds.by_mode * points.one_or_nan, point)


def differentiable(analysis: Analysis) -> JaxFunction:
    evaluator = analysis.evaluator
    if not isinstance(evaluator, JaxFunction) or not evaluator.is_differentiable:
        raise InputError("this needs a function that JAX can differentiate. Use jax.numpy in it.")
    return evaluator


def find(analysis: Analysis, starts: int | None) -> KeptPoints:
    """The analysis must be one `with_margin`."""
    evaluator = differentiable(analysis)
    points = starting_points(start_count(evaluator, starts), analysis.joint.dimension)
    return analysis.runner.call(points_kernel, evaluator.limit, points, chunk=evaluator.sizes.chunk)


def approximated(analysis: Analysis, starts: int | None, second_order: bool) -> Answer:
    evaluator, points, call = differentiable(analysis), find(analysis, starts), analysis.runner.call
    betas = call(_betas, evaluator.limit, points)
    pf, by_mode, nearest = call(_system, evaluator.limit, points, second_order=second_order)
    x, importance = call(report.located, evaluator.joint, nearest.u, nearest.normal)
    point = DesignPoint(
        beta=smallest(betas),
        mode=None,
        x=dict(x),
        u=nearest.u,
        importance=dict(importance),
        **(nearest.formulas._asdict() if nearest.formulas else {}),
    )
    modes = {
        name: Estimate(pf=own, beta=reliability_index(own) if second_order else beta)
        for name, own, beta in zip(evaluator.names.modes, by_mode, betas, strict=True)
    }
    figures = Figures(
        pf=pf,
        beta=reliability_index(pf) if second_order else point.beta,
        modes=modes if len(modes) > 1 else None,
        design_points=[point],
    )
    return Answer(figures)
