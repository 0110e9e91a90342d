"""The search for the point nearest the origin at which several margins are all 0 or less.

This is sequential quadratic programming, with the line search and the metric of `nearest_point`.
Each lane is one search, from one start on one cut set. The caller supplies the margins at each
trial point.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxrel_kernels.arrays import AnyArray, namespace
from jaxrel_kernels.reliability import polyhedron
from jaxrel_kernels.reliability.nearest_point import (
    AT_THE_RIM,
    CONVERGED,
    LONGEST_STEP,
    REACH,
    RUNNING,
    STALLED,
    choose,
    first_metric,
    learnt,
    norm,
)
from jaxrel_kernels.reliability.polyhedron import FAR, times

EMPTY = 3  # an extra status: the conditions cannot all hold at any point within reach
MAX_STEPS = 80
_CONTRADICTORY = 1e7  # a multiplier this large means that the tangent planes enclose no region
_MOST_CONTRADICTIONS = 6  # a single one proves nothing, since a curved surface may bend back
_CLOSE, _SHORTEST_STEP = 0.1, 1 / 100  # as in `nearest_point`


class Planes(NamedTuple):
    """Tangent planes in the form that `polyhedron` takes, with the slope of each margin."""

    normals: AnyArray
    offsets: AnyArray
    slopes: AnyArray

    @classmethod
    def at(cls, u: AnyArray, g: AnyArray, gradients: AnyArray) -> "Planes":
        """Return the tangent planes at u. A margin with no slope holds everywhere or nowhere."""
        xp = namespace(u, g)
        square = (gradients**2).sum(axis=-1)
        has_slope = (square > 0) & xp.isfinite(square) & xp.isfinite(g)
        slopes = xp.sqrt(xp.where(has_slope, square, 1.0))
        normals = -xp.where(has_slope[..., None], gradients, 0.0) / slopes[..., None]
        offsets = xp.where(has_slope, g, 0.0) / slopes + times(normals, u)
        flat = xp.where(g <= 0, -FAR, FAR)
        return cls(normals, xp.where(has_slope, xp.clip(offsets, -FAR, FAR), flat), slopes)

    def excess(self, u: AnyArray) -> AnyArray:
        """Return the distance by which a point lies on the safe side of each plane."""
        return self.offsets - times(self.normals, u)

    def multipliers(self) -> AnyArray:
        """Return the Lagrange multipliers at the nearest point of the region."""
        return polyhedron.multipliers(self.normals @ self.normals.swapaxes(-1, -2), self.offsets)

    def along(self, amounts: AnyArray) -> AnyArray:
        return times(self.normals.swapaxes(-1, -2), amounts)


class CornerSearch(NamedTuple):
    """The state of the corner searches. Every field has one row for each lane.

    Fields that are also in `nearest_point.Search` have the same meaning.

    Attributes:
        conditions: The conditions of the lane's cut set, padded with -1.
        planes: The tangent planes at `u`.
        multipliers: The Lagrange multiplier of each plane.
        contradictions: The number of times that the planes enclosed no region.
    """

    conditions: AnyArray
    tolerance: AnyArray
    u: AnyArray
    planes: Planes
    multipliers: AnyArray
    metric: AnyArray | None
    move: AnyArray
    length: AnyArray
    steps: AnyArray
    contradictions: AnyArray
    status: AnyArray
    crossing: AnyArray

    @property
    def running(self) -> AnyArray:
        return self.status == RUNNING

    def trials(self) -> AnyArray:
        return self.u + self.length[:, None] * self.move

    def on_surface(self) -> AnyArray:
        return choose(self.status == CONVERGED, self.u + self.move, self.u)

    def advanced(self, g: AnyArray, gradients: AnyArray) -> "CornerSearch":
        """Take one step, given the margins and gradients of each lane's conditions at its trial."""
        xp, is_used = namespace(self.u, g), self.conditions >= 0
        g, gradients = xp.where(is_used, g, -1.0), xp.where(is_used[..., None], gradients, 0.0)
        with np.errstate(all="ignore"):
            stepped = _stepped(self, g, gradients)
        return jax.tree.map(lambda a, b: choose(self.running, a, b), stepped, self)


def started(points: AnyArray, conditions: AnyArray, tolerance: float) -> CornerSearch:
    xp, (lanes, size) = namespace(points, conditions), points.shape
    zero, none = xp.zeros(lanes), xp.zeros(lanes, np.int32)
    each = xp.zeros(conditions.shape)
    return CornerSearch(
        conditions=xp.asarray(conditions),
        tolerance=zero + tolerance,
        u=xp.asarray(points),
        planes=Planes(xp.zeros((*conditions.shape, size)), each + FAR, each + 1),
        multipliers=each,
        metric=first_metric(points),
        move=xp.zeros(points.shape),
        length=zero + 1,
        steps=none,
        contradictions=none,
        status=none + RUNNING,
        crossing=xp.full(points.shape, np.inf),
    )


def _error(u: AnyArray, planes: Planes, multipliers: AnyArray) -> AnyArray:
    """Return how far a point is from meeting the Karush-Kuhn-Tucker conditions."""
    xp, excess = namespace(u), planes.excess(u)
    off = xp.abs(xp.maximum(excess, -multipliers)).max(axis=-1)
    return off + norm(u - planes.along(multipliers))


def _is_better(old: CornerSearch, step: AnyArray, g: AnyArray, new: Planes) -> AnyArray:
    xp = namespace(step)
    penalty = 2 * xp.minimum(old.multipliers.max(axis=-1), REACH) + norm(old.u) + 1
    before = xp.maximum(old.planes.excess(old.u), 0).sum(axis=-1)
    after = xp.maximum(g / old.planes.slopes, 0).sum(axis=-1)
    merit_change = (step * (old.u + step / 2)).sum(axis=-1) + penalty * (after - before)
    error = _error(old.u, old.planes, old.multipliers)
    multipliers = old.multipliers * new.slopes / old.planes.slopes
    is_halved = _error(old.u + step, new, multipliers) < error / 2
    return (merit_change < 0) | (is_halved & (error < _CLOSE))


def _stepped(old: CornerSearch, g: AnyArray, gradients: AnyArray) -> CornerSearch:
    xp = namespace(old.u, g)
    step = old.length[:, None] * old.move
    trial, first = old.u + step, old.steps == 0
    new, distance = Planes.at(trial, g, gradients), norm(trial)
    usable = (new.offsets < FAR).all(axis=-1) & (distance < REACH)
    accept = first | (usable & _is_better(old, step, g, new))
    u = choose(accept, trial, old.u)
    planes = jax.tree.map(lambda a, b: choose(accept, a, b), new, old.planes)

    metric, pull, pushes = old.metric, u, planes.normals
    if metric is not None:
        turned = new.along(old.multipliers * new.slopes / old.planes.slopes)
        change = step - turned + old.planes.along(old.multipliers)
        is_near = (old.planes.excess(old.u) < 1).all(axis=-1)
        is_sound = usable & ~first & is_near & (old.multipliers.max(axis=-1) < _CONTRADICTORY)
        metric = choose(is_sound, learnt(metric, step, change), metric)
        pull, pushes = times(metric, u), planes.normals @ metric
    gram = pushes @ planes.normals.swapaxes(-1, -2)
    multipliers = polyhedron.multipliers(gram, planes.excess(u - pull))
    move = times(pushes.swapaxes(-1, -2), multipliers) - pull
    allowed = xp.where(accept, LONGEST_STEP, norm(step) / 2)

    contradictions = old.contradictions + (multipliers.max(axis=-1) > _CONTRADICTORY)
    arrived = (_error(u, planes, multipliers) < old.tolerance) & (norm(move) < old.tolerance)
    is_flat = (planes.offsets >= FAR).any(axis=-1)
    ran_off = (distance >= REACH) & (norm(u) > AT_THE_RIM)
    is_empty = is_flat | ran_off | (contradictions >= _MOST_CONTRADICTIONS)
    stuck = (old.steps + 1 >= MAX_STEPS) | ~(allowed > _SHORTEST_STEP * old.tolerance)
    status = xp.where(is_empty, EMPTY, xp.where(stuck, STALLED, RUNNING))
    is_nearer = (g <= 0).all(axis=-1) & (distance < norm(old.crossing))
    return old._replace(
        u=u,
        planes=planes,
        multipliers=multipliers,
        metric=metric,
        move=move,
        length=xp.minimum(allowed / norm(move), 1.0),
        steps=old.steps + 1,
        contradictions=contradictions.astype(np.int32),
        status=xp.where(arrived, CONVERGED, status).astype(np.int32),
        crossing=choose(is_nearer, trial, old.crossing),
    )


def planes_of(own: Planes, conditions: AnyArray) -> Planes:
    """Select the planes of each cut set from `own`.

    `own` has one plane for every condition, at its design point. A condition with no design point
    has the offset FAR, or -FAR if it holds at the origin.
    """
    xp, is_used = namespace(own.offsets, conditions), conditions >= 0
    normals, offsets, slopes = (xp.asarray(array)[conditions] for array in own)
    return Planes(
        xp.where(is_used[..., None], normals, 0.0), xp.where(is_used, offsets, -FAR), slopes
    )


def first_guesses(own: Planes, others: AnyArray) -> AnyArray:
    """Return the starting points, with shape (cut sets, starts, variables).

    The first is the nearest point beyond the planes, and the `others` follow.
    """
    xp = namespace(own.offsets, others)
    known = own._replace(offsets=xp.where(own.offsets < FAR, own.offsets, -FAR))
    multipliers = known.multipliers()
    guess = known.along(multipliers)
    is_usable = (multipliers.max(axis=-1) < _CONTRADICTORY) & (norm(guess) < AT_THE_RIM)
    farthest = xp.arange(multipliers.shape[-1]) == known.offsets.argmax(axis=-1)[:, None]
    guess = choose(
        is_usable, guess, known.along(xp.where(farthest, xp.maximum(known.offsets, 0), 0))
    )
    rest = xp.broadcast_to(others, (len(guess), *others.shape))
    return xp.concatenate([guess[:, None], rest], axis=1)


def bounding(local: Planes, own: Planes, u: AnyArray) -> Planes:
    """Return the planes that approximate a cut set around its nearest point u.

    A tangent plane that is taken far from a curved surface is in the wrong place. For such a
    condition, the plane at its own design point is used instead.
    """
    xp = namespace(local.offsets, own.offsets)
    is_own = (local.excess(u) < -_CLOSE) & (own.excess(u) < 0)
    normals = xp.where(is_own[..., None], own.normals, local.normals)
    return Planes(normals, xp.where(is_own, own.offsets, local.offsets), local.slopes)
