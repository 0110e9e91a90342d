"""The search for the point of g = 0 nearest the origin, as a state that asks for values.

This is HL-RF with a line search, and with a BFGS metric that learns the surface's curvature, which
plain HL-RF needs to converge on a curved one. Each lane is one start on one failure mode. The
caller supplies g, so one search serves both compiled and black-box models.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

RUNNING, CONVERGED, STALLED = 0, 1, 2
MAX_STEPS = 120
REACH = 37.0  # beyond it a probability underflows
_PATIENCE = 20
_LONGEST_STEP = 6.0
_DENSE = 300  # the most variables for which the metric is kept


def _dot(a: Array, b: Array) -> Array:
    return jnp.sum(a * b, axis=-1)


def _norm(a: Array) -> Array:
    return jnp.sqrt(_dot(a, a))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Search:
    """`g` and `gradient` are at `u`, times `sign`, which makes the origin the safe side."""

    needs_gradients: ClassVar[bool] = True

    mode: Array
    sign: Array
    tolerance: Array
    u: Array
    g: Array
    gradient: Array
    metric: Any
    move: Array
    length: Array
    multiplier: Array
    steps: Array
    status: Array
    crossing: Array  # the nearest point seen on the far side of the surface
    undefined: Array  # the distance of the nearest point at which g was NaN

    @classmethod
    def start(cls, points: Any, mode: Any, sign: Any, tolerance: Any, xp: Any = jnp) -> "Search":
        lanes, size = points.shape
        zero = xp.zeros(lanes)
        return cls(
            mode=mode,
            sign=sign + zero,
            tolerance=tolerance + zero,
            u=points,
            g=zero + xp.nan,
            gradient=0 * points,
            metric=xp.tile(xp.eye(size), (lanes, 1, 1)) if size <= _DENSE else None,
            move=0 * points,
            length=zero + 1,
            multiplier=zero,
            steps=xp.zeros(lanes, xp.int32),
            status=xp.zeros(lanes, xp.int32),
            crossing=points + xp.inf,
            undefined=zero + xp.inf,
        )

    def ask(self) -> tuple[Array, Array]:
        """The next point of each lane, and which lanes still want one."""
        return self.u + self.length[:, None] * self.move, self.status == RUNNING

    def tell(self, g: Array, gradient: Array) -> "Search":
        new = jax.vmap(_advance)(self, self.sign * g, self.sign[:, None] * gradient)
        # A slow lane far beyond its mode's best point would hold up all the others for nothing.
        distance, running = _norm(new.u), new.status == RUNNING
        done = jnp.where(new.status == CONVERGED, distance, jnp.inf)
        best = jnp.full_like(done, jnp.inf).at[new.mode].min(done)[new.mode]
        idle = running & (new.steps >= _PATIENCE) & (distance > best + 2)
        return replace(new, status=jnp.where(idle, STALLED, new.status))


def _errors(u: Array, g: Array, gradient: Array) -> tuple[Array, Array]:
    """The distance from the surface, and from the normal through the origin."""
    slope = _norm(gradient)
    normal = gradient / slope
    return jnp.abs(g) / slope, _norm(u - _dot(u, normal) * normal)


def _learn(metric: Array, step: Array, change: Array) -> Array:
    """The BFGS update of an inverse Hessian, damped so that it stays positive definite."""
    image = _dot(metric, change)
    along, length = _dot(step, change), _dot(change, image)
    blend = jnp.where(along < 0.2 * length, 0.8 * length / (length - along), 1.0)
    damped = blend * step + (1 - blend) * image
    inverse = 1 / _dot(damped, change)
    cross = damped[:, None] * image
    new = metric + inverse * ((1 + inverse * length) * damped[:, None] * damped - cross - cross.T)
    # Where the curvature is negative, as beside a saddle, there is nothing to learn.
    return jnp.where((along > 0) & jnp.isfinite(inverse * inverse * length), new, metric)


def _advance(old: Search, g: Array, gradient: Array) -> Search:
    step = old.length * old.move
    trial, first = old.u + step, jnp.isnan(old.g)
    slope = _norm(gradient)
    usable = jnp.isfinite(g) & jnp.isfinite(slope) & (slope > 0) & (_norm(trial) < REACH)

    penalty = 2 * jnp.maximum(jnp.abs(old.multiplier), _norm(old.u) / _norm(old.gradient))
    gain = _dot(step, old.u + step / 2) + penalty * (jnp.abs(g) - jnp.abs(old.g))
    off, aside = _errors(trial, g, gradient)
    before = sum(_errors(old.u, old.g, old.gradient))
    # Close to the answer a good step can raise the merit function (Maratos), so judge it directly.
    closing = (off + aside < before / 2) & (before < 0.1)
    accept = usable & (first | (gain < 0) | closing)
    u = jnp.where(accept, trial, old.u)
    value, normal = jnp.where(accept, g, old.g), jnp.where(accept, gradient, old.gradient)

    metric, pull, push = old.metric, u, normal
    if metric is not None:
        change = step + old.multiplier * (gradient - old.gradient)
        near = usable & ~first & (jnp.abs(old.g) < _norm(old.gradient))
        metric = jnp.where(near, _learn(metric, step, change), metric)
        pull, push = _dot(metric, u), _dot(metric, normal)
    multiplier = (value - _dot(normal, pull)) / _dot(normal, push)
    move = -(pull + multiplier * push)
    allowed = jnp.where(accept, _LONGEST_STEP, _norm(step) / 2)
    # A start at which g is flat or undefined moves towards the origin.
    lost = first & ~usable
    move, length = jnp.where(lost, 0.0, move), jnp.where(lost, 1.0, allowed / _norm(move))

    arrived = accept & (off < old.tolerance / 30) & (aside < old.tolerance)
    stalled = (old.steps + 1 >= jnp.where(lost, 3, MAX_STEPS)) | (
        ~lost & ~(allowed > old.tolerance / 100)
    )
    # A surface that faces away from the origin is the back of a region, not its nearest point.
    facing = _dot(u, normal) <= old.tolerance * slope
    status = jnp.where(arrived & facing, CONVERGED, jnp.where(arrived | stalled, STALLED, RUNNING))
    new = replace(
        old,
        u=jnp.where(lost, trial / 2, u),
        g=value,
        gradient=normal,
        metric=metric,
        move=move,
        length=jnp.minimum(length, 1.0),
        multiplier=jnp.where(lost, 0.0, multiplier),
        steps=old.steps + 1,
        status=status.astype(jnp.int32),
        crossing=jnp.where((g <= 0) & (_norm(trial) < _norm(old.crossing)), trial, old.crossing),
        undefined=jnp.where(jnp.isnan(g), jnp.minimum(old.undefined, _norm(trial)), old.undefined),
    )
    return jax.tree.map(lambda a, b: jnp.where(old.status == RUNNING, a, b), new, old)
