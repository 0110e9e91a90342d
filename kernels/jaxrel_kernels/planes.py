"""Critical planes of a cycle of strain tensors.

A tensor's six components, and a normal's three, run along the first axis; the points along the
last. Everything is written out, so that each search is one fused loop.
"""

import math
from itertools import combinations

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel_kernels.principal import extremes, safe_sqrt
from jaxrel_kernels.selection import larger, smaller

_CONE = 36
_GRID = 128
_STARTS = 4


def _stored(x: Array) -> Array:
    """Keep XLA from fusing long sums into a join or a reduction, where they would not vectorise.

    It does not look through a branch, even one that is never taken.
    """
    return lax.cond(x.ravel()[0] < -jnp.inf, jnp.negative, lambda same: same, x)


def _cross(a: Array, b: Array) -> Array:
    return jnp.stack([a[k - 2] * b[k - 1] - a[k - 1] * b[k - 2] for k in range(3)])


def _dot(a: Array, b: Array) -> Array:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def _unit(a: Array) -> Array:
    return a * lax.rsqrt(_dot(a, a))


def tangents(n: Array) -> tuple[Array, Array]:
    """Two unit vectors in the plane (Duff and others, 2017)."""
    sign = jnp.where(n[2] < 0, -1, 1).astype(n.dtype)
    a = -1 / (sign + n[2])
    b = n[0] * n[1] * a
    return jnp.stack([1 + sign * n[0] ** 2 * a, sign * b, -sign * n[0]]), jnp.stack(
        [b, sign + n[1] ** 2 * a, -n[1]]
    )


def _times(t: Array, v: Array) -> list[Array]:
    return [
        t[i] * v[0] + t[j] * v[1] + t[k] * v[2] for i, j, k in ((0, 3, 5), (3, 1, 4), (5, 4, 2))
    ]


def component(t: Array, a: Array, b: Array) -> Array:
    image = _times(t, a)
    return image[0] * b[0] + image[1] * b[1] + image[2] * b[2]


def amplitudes(strains: Array, n: Array) -> tuple[Array, Array]:
    """Half the ranges of engineering shear and of normal strain, for `strains` (steps, 6, ...).

    The shear range is the longest chord of the shear vector's path.
    """
    first, second = tangents(n)
    paths = [[component(t, n, v) for v in (first, second, n)] for t in strains]
    chord, high, low = 0 * paths[0][0], paths[0][2], paths[0][2]
    for p, q in combinations(paths, 2):
        chord = larger(chord, (p[0] - q[0]) ** 2 + (p[1] - q[1]) ** 2)
    for p in paths[1:]:
        high, low = larger(high, p[2]), smaller(low, p[2])
    return safe_sqrt(chord), (high - low) / 2


def axes(t: Array) -> tuple[Array, Array]:
    """The directions of the largest and the least principal value, even where two are equal."""
    t = t / jnp.maximum(jnp.abs(t).max(axis=0), 1e-30)
    high, low = extremes(jnp.moveaxis(t, 0, -1))
    # The value that stands further from the middle one has a well-defined direction.
    upper = high + low > 2 * (t[0] + t[1] + t[2]) / 3
    value = _stored(jnp.where(upper, high, low))
    rows = [
        jnp.stack(r)
        for r in (
            [t[0] - value, t[3], t[5]],
            [t[3], t[1] - value, t[4]],
            [t[5], t[4], t[2] - value],
        )
    ]
    lone = jnp.stack([0 * value + 1e-15, 0 * value, 0 * value])
    for a, b in combinations(rows, 2):
        lone = jnp.where(_dot(_cross(a, b), _cross(a, b)) > _dot(lone, lone), _cross(a, b), lone)
    lone = _stored(_unit(_stored(lone)))
    a, b = tangents(lone)
    angle = jnp.arctan2(2 * component(t, a, b), component(t, a, a) - component(t, b, b)) / 2
    angle += jnp.where(upper, math.pi / 2, 0)
    cosine, sine = _stored(jnp.cos(angle)), _stored(jnp.sin(angle))
    other = a * cosine + b * sine
    return jnp.where(upper, lone, other), jnp.where(upper, other, lone)


def take(options: Array, scores: Array) -> Array:
    """From `options` (..., choices, points), the one with the highest of `scores` at each point."""
    best = jnp.argmax(scores, axis=0).reshape(*[1] * (options.ndim - 1), -1)
    return jnp.take_along_axis(options, best, axis=-2)[..., 0, :]


def shear_candidates(strains: Array) -> Array:
    """(3, planes, points), among which are exactly the planes of largest shear.

    That shear is the largest Tresca strain between two steps. Ties are common, so the runners-up
    are kept, and the cones on which a uniaxial difference has equal shear.
    """
    i, j = np.triu_indices(len(strains), 1)
    differences = jnp.moveaxis(strains[i] - strains[j], 1, 0)
    high, low = extremes(jnp.moveaxis(differences, 0, -1))
    scores, found = high - low, []
    for rank in range(min(len(i), _STARTS)):
        difference = take(differences, scores)
        scores = jnp.where(jnp.arange(len(i))[:, None] == jnp.argmax(scores, axis=0), -1, scores)
        most, least = map(_stored, axes(difference))
        upper = component(difference, most, most) + component(
            difference, least, least
        ) > 2 * difference[:3].mean(axis=0)
        lone, other = jnp.where(upper, most, least)[:, None], jnp.where(upper, least, most)[:, None]
        turn = np.linspace(0, 2 * math.pi, 2 if rank else _CONE, endpoint=False)[:, None].astype(
            strains.dtype
        )
        found.append(
            (lone + other * np.cos(turn) + _cross(lone, other) * np.sin(turn)) * math.sqrt(0.5)
        )
    return jnp.concatenate(found, axis=1)


def most_damaging(strains: Array) -> Array:
    """The normal with the largest sum of both amplitudes: a grid, then its best few refined."""
    k = np.arange(_GRID) + 0.5
    z, turn = k / _GRID, k * math.pi * (3 - math.sqrt(5))
    grid = np.array(
        [np.sqrt(1 - z * z) * np.cos(turn), np.sqrt(1 - z * z) * np.sin(turn), z], strains.dtype
    )

    def damage(n: Array) -> Array:
        return _stored(jnp.add(*amplitudes(strains, _stored(n))))

    scores, starts = damage(jnp.asarray(grid)[..., None]), []
    for _ in range(_STARTS):
        starts.append(jnp.asarray(grid)[:, jnp.argmax(scores, axis=0)])
        scores = jnp.where(
            jnp.abs(_dot(jnp.asarray(grid)[..., None], starts[-1])) > 0.96, -1, scores
        )
    ring = np.array(
        [[0, 0], *([math.cos(a), math.sin(a)] for a in np.arange(6) * math.pi / 3)], strains.dtype
    ).T[..., None, None]

    def refine(n: Array, step: Array) -> tuple[Array, Array]:
        a, b = (v[:, None] for v in tangents(n))
        trials = _unit(n[:, None] + step * (a * ring[0] + b * ring[1]))
        values = damage(trials)
        best = jnp.argmax(values, axis=0)[None, None]
        return jnp.take_along_axis(trials, best, axis=1)[:, 0], values.max(axis=0)

    steps = jnp.asarray(0.11 * 0.55 ** np.arange(5), strains.dtype)
    normals, values = lax.scan(refine, jnp.stack(starts, axis=1), steps)
    return take(normals, values[-1])
