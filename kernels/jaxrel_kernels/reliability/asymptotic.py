"""Probabilities from design points: second-order formulas, and the union of half-spaces."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri

from jaxrel_kernels.arrays import AnyArray, namespace
from jaxrel_kernels.random.tails import normal_log_density

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)
_LEAST_TERM = 1e-4  # of 1 + beta k; a formula that divides by less has no meaning


class SecondOrder(NamedTuple):
    """pf by each formula; NaN where it does not apply."""

    pf_breitung: Array
    pf_hohenbichler: Array
    pf_tvedt: Array


class SystemBounds(NamedTuple):
    """Bounds on the pf of all modes together, and each mode's own pf."""

    lower: Array
    upper: Array
    by_mode: Array


def frame(direction: AnyArray) -> AnyArray:
    """Orthonormal columns, of which the last is the unit vector `direction` (Householder)."""
    xp = namespace(direction)
    eye = xp.eye(len(direction))
    sign = xp.where(direction[-1] < 0, -1.0, 1.0)
    mirror = direction + sign * eye[-1]
    return sign * (2 * xp.outer(mirror, mirror) / (mirror @ mirror) - eye)


def curvatures(gradient: Array, hessian: Array) -> Array:
    """Principal curvatures of g = 0, positive where the failure region is convex."""
    slope = jnp.linalg.norm(gradient)
    tangents = frame(gradient / slope)[:, :-1]
    if not tangents.size:
        return gradient[:0]
    return jnp.linalg.eigvalsh(tangents.T @ hessian @ tangents / slope)


def second_order(beta: Array, curvature: Array) -> SecondOrder:
    # With the origin in failure, the formulas hold for the safe region.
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


def _both(beta: Array, correlation: Array) -> Array:
    """P[two normals each pass their beta], for every pair (Plackett's identity)."""
    top = jnp.arcsin(jnp.clip(correlation, -1 + 1e-12, 1 - 1e-12))[..., None] / 2
    angle, a, b = top * (1 + _NODES), beta[:, None, None], beta[None, :, None]
    terms = jnp.exp(-((a - b) ** 2 / 2 + a * b * (1 - jnp.sin(angle))) / jnp.cos(angle) ** 2)
    return jnp.outer(ndtr(-beta), ndtr(-beta)) + (terms * top) @ _WEIGHTS / (2 * math.pi)


def union(pf: Array, normals: Array) -> tuple[Array, Array]:
    """Ditlevsen's bounds on the union of half-spaces, which come likeliest first."""
    used = pf > 0
    beta = -ndtri(jnp.clip(jnp.where(used, pf, 0.5), 1e-300, 1 - 1e-16))
    earlier = jnp.tri(len(pf), k=-1, dtype=bool) & used & used[:, None]
    shared = jnp.where(earlier, _both(beta, jnp.where(earlier, normals @ normals.T, 0.0)), 0.0)
    bounds = (jnp.maximum(pf - part, 0).sum() for part in (shared.sum(axis=1), shared.max(axis=1)))
    lower, upper = (jnp.where(bound > 1, 1.0, bound) for bound in bounds)
    return lower, upper


def system(pf: Array, beta: Array, normals: Array, member: Array) -> SystemBounds:
    """`member[k, i]` says that point i belongs to mode k. Points come nearest first."""
    inverted = (member & (beta < 0)).any(axis=1)
    modes = []
    for own, flip in zip(member, inverted, strict=True):
        # Where the origin fails, it is the safe half-spaces that add up.
        joined = union(jnp.where(own, jnp.where(flip, 1 - pf, pf), 0.0), normals)[1]
        modes.append(jnp.where(flip, 1 - joined, joined))
    each = jnp.stack(modes)
    nearest = member & (jnp.cumsum(member, axis=1) == 1)
    parts = jnp.where(inverted[:, None], nearest * each[:, None], jnp.where(member, pf, 0.0)).sum(0)
    order = jnp.argsort(-parts)
    return SystemBounds(*union(parts[order], normals[order]), each)
