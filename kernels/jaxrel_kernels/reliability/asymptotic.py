"""Probabilities from design points: second-order formulas, and the union of half-spaces."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri

from jaxrel_kernels.arrays import AnyArray, namespace, sums_by_group
from jaxrel_kernels.random.tails import normal_log_density

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)
_LEAST_TERM = 1e-4  # a formula does not apply if a term 1 + beta * curvature is below this
_NEIGHBOURS = 32  # with many half-spaces, only the overlaps with this many most similar ones count


class HalfSpaces(NamedTuple):
    """One half-space for each design point, with the probability of that point's failure region.

    Attributes:
        overlaps: Whether each pair can overlap. False if they lie on opposite sides of a switch.
    """

    pf: AnyArray
    beta: AnyArray
    normals: AnyArray
    cut_set: AnyArray
    mode: AnyArray
    overlaps: AnyArray


class SecondOrder(NamedTuple):
    """The pf from each SORM formula. It is NaN if the formula does not apply."""

    pf_breitung: Array
    pf_hohenbichler: Array
    pf_tvedt: Array


class SystemBounds(NamedTuple):
    """Bounds on the pf of all modes together, and each mode's own pf."""

    lower: Array
    upper: Array
    by_mode: Array


def frame(direction: AnyArray) -> AnyArray:
    """Return orthonormal columns, with the unit vector `direction` last (Householder)."""
    xp = namespace(direction)
    eye = xp.eye(len(direction))
    sign = xp.where(direction[-1] < 0, -1.0, 1.0)
    mirror = direction + sign * eye[-1]
    return sign * (2 * xp.outer(mirror, mirror) / (mirror @ mirror) - eye)


def curvatures(gradient: AnyArray, hessian: AnyArray) -> AnyArray:
    """Return the principal curvatures of g = 0. They are positive for a convex failure region."""
    xp = namespace(gradient, hessian)
    slope = xp.linalg.norm(gradient)
    tangents = frame(gradient / slope)[:, :-1]
    if not tangents.size:
        return gradient[:0]
    return xp.linalg.eigvalsh(tangents.T @ hessian @ tangents / slope)


def second_order(beta: Array, curvature: AnyArray) -> SecondOrder:
    # If the origin is in the failure region, apply the formulas to the safe region.
    size, k = jnp.abs(beta), jnp.where(beta < 0, -curvature, curvature)
    tail, density = ndtr(-size), jnp.exp(normal_log_density(size))

    def factor(at: Array) -> tuple[Array, Array]:
        terms = 1 + at * k
        valid = terms > _LEAST_TERM
        return jnp.exp(-jnp.log(jnp.where(valid, terms, 1.0)).sum() / 2), valid.all()

    (plain, a), (shifted, b), (further, c) = map(factor, (size, density / tail, size + 1))
    real = 1 + size * k
    turned = jnp.exp(-jnp.log(real**2 + k**2).sum() / 4) * jnp.cos(jnp.arctan2(k, real).sum() / 2)
    tvedt = tail * plain + (size * tail - density) * (
        plain - further + (size + 1) * (plain - turned)
    )
    pf = jnp.stack([tail * plain, tail * shifted, tvedt])
    applies = jnp.stack([a, b, a & c]) & (pf > 0) & (pf < 1)
    return SecondOrder(*jnp.where(applies, jnp.where(beta < 0, 1 - pf, pf), jnp.nan))


def _both(a: Array, b: Array, correlation: Array) -> Array:
    """Return the probability that two correlated normals exceed a and b (Plackett's identity)."""
    top = jnp.arcsin(jnp.clip(correlation, -1 + 1e-12, 1 - 1e-12))[..., None] / 2
    angle, gap, product = top * (1 + _NODES), (a - b)[..., None], (a * b)[..., None]
    terms = jnp.exp(-(gap**2 / 2 + product * (1 - jnp.sin(angle))) / jnp.cos(angle) ** 2)
    return ndtr(-a) * ndtr(-b) + (terms * top) @ _WEIGHTS / (2 * math.pi)


def _new_parts(pf: AnyArray, correlations: AnyArray, overlaps: AnyArray) -> tuple[Array, Array]:
    """Return Ditlevsen's bounds on what each half-space adds to the likelier ones it overlaps."""
    is_used, number = pf > 0, jnp.arange(len(pf))
    beta = -ndtri(jnp.clip(jnp.where(is_used, pf, 0.5), 1e-300, 1 - 1e-16))
    is_earlier = (pf > pf[:, None]) | ((pf == pf[:, None]) & (number < number[:, None]))
    is_earlier &= overlaps & is_used & is_used[:, None]
    others = jnp.broadcast_to(number, is_earlier.shape)
    if len(pf) > _NEIGHBOURS:
        nearness = lax.stop_gradient(jnp.where(is_earlier, correlations, -2.0))
        others = jnp.argsort(-nearness, axis=1)[:, :_NEIGHBOURS]
    counts, correlation = (jnp.take_along_axis(a, others, 1) for a in (is_earlier, correlations))
    shared = _both(beta[:, None], beta[others], jnp.where(counts, correlation, 0.0))
    shared = jnp.where(counts, shared, 0.0)
    return jnp.maximum(pf - shared.sum(axis=1), 0), jnp.maximum(pf - shared.max(axis=1), 0)


def union(spaces: HalfSpaces, *, modes: int) -> SystemBounds:
    """Bound the pf of all the half-spaces together, and of each mode. Any with pf 0 is ignored."""
    pf, correlations = spaces.pf, spaces.normals @ spaces.normals.T
    # If the origin fails, combine the safe sides of the design points of one surface instead.
    siblings = (spaces.cut_set == spaces.cut_set[:, None]) & (spaces.beta < 0) & (pf > 0)
    safe = _new_parts(jnp.where(siblings.diagonal(), 1 - pf, 0.0), correlations, siblings)[1]
    is_first = siblings.diagonal() & ~jnp.tril(siblings, -1).any(axis=1)
    joined = jnp.where(is_first, jnp.maximum(1 - (siblings * safe).sum(axis=1), 0), 0.0)
    pf = jnp.where(siblings.diagonal(), joined, pf)

    def capped(total: Array) -> Array:
        return jnp.where(total > 1, 1.0, total)

    lower, upper = _new_parts(pf, correlations, spaces.overlaps)
    by_mode = upper
    if modes > 1:
        same_mode = spaces.mode == spaces.mode[:, None]
        by_mode = _new_parts(pf, correlations, spaces.overlaps & same_mode)[1]
    by_mode = jnp.asarray(sums_by_group(by_mode, spaces.mode, modes))
    return SystemBounds(capped(lower.sum()), capped(upper.sum()), capped(by_mode))
