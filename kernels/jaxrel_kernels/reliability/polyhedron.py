"""A region that lies beyond several planes: its nearest point, its probability and its samples.

The region is `normals @ u >= offsets`, with unit normals. An unused plane has a normal of zero and
the offset `-FAR`. Every function accepts any leading axes.

Samples are drawn one coordinate at a time. Each coordinate comes from a normal that is truncated at
the planes (Geweke, Hajivassiliou and Keane) and shifted towards the region (Botev).
"""

import functools
from typing import NamedTuple

import jax
import numpy as np

from jaxrel_kernels.arrays import AnyArray, looped, namespace, repeated, special

FAR = 1e3  # standard deviations
_RIDGE = 1e-11  # keeps the multipliers finite if planes repeat or enclose no region
_LEAST_RIDGE = 1e-13  # as a share of the largest element
_MOST_STEPS, _SMALLEST_GAP = 60, 1e-17
_CENTRING, _TO_BOUNDARY = 0.1, 0.99  # parameters of the interior-point method
# A normal adds a new direction if its part outside the earlier ones exceeds this.
_INDEPENDENT = 1e-4
_ROUNDING = 1e-12
_UNDERFLOW = 1e-300
_POINTS, _TILTING_POINTS, _TILTING_ROUNDS = 4096, 512, 3


def times(matrices: AnyArray, vectors: AnyArray) -> AnyArray:
    return (matrices @ vectors[..., None])[..., 0]


def multipliers(gram: AnyArray, wanted: AnyArray) -> AnyArray:
    """Return the x >= 0 that minimises `x @ gram @ x / 2 - wanted @ x` (interior-point method).

    If `gram` is `normals @ normals.T` and `wanted` is the offsets, `x @ normals` is the nearest
    point.
    """
    xp = namespace(gram, wanted)
    eye = xp.eye(wanted.shape[-1])
    # Scale the ridge, so that it is never lost to rounding.
    size = xp.abs(gram).max(axis=(-2, -1), keepdims=True)
    ridged = gram + xp.maximum(_RIDGE, _LEAST_RIDGE * size) * eye
    State = tuple[AnyArray, AnyArray, AnyArray]

    def is_open(state: State) -> AnyArray:
        steps, x, slack = state
        return (steps < _MOST_STEPS) & ((x * slack).mean(axis=-1) > _SMALLEST_GAP).any()

    def step(state: State) -> State:
        steps, x, slack = state
        gap = xp.maximum(_CENTRING * (x * slack).mean(axis=-1, keepdims=True), _SMALLEST_GAP / 4)
        matrix = ridged + (slack / x)[..., None] * eye
        dx = xp.linalg.solve(matrix, (wanted - times(ridged, x) + gap / x)[..., None])[..., 0]
        ds = gap / x - slack - slack / x * dx
        steepest = xp.maximum(-dx / x, -ds / slack).max(axis=-1, keepdims=True)
        length = _TO_BOUNDARY / xp.maximum(steepest, _TO_BOUNDARY)
        return steps + 1, x + length * dx, slack + length * ds

    start = xp.zeros((), np.int32), 1 + xp.maximum(wanted, 0), 1 + xp.abs(wanted)
    return looped(is_open, step, start)[1]


class Polyhedron(NamedTuple):
    """The region `rows @ v >= offsets`, in its own coordinates `v = basis @ u`.

    Attributes:
        basis: Orthonormal rows, with shape (planes, variables). A plane that adds no new direction
            has a row of zeros.
        rows: A lower triangular matrix with shape (planes, planes).
        bounds: A mask with shape (planes, planes), true for the last coordinate that each plane
            involves.
        tilt: The mean of each coordinate's normal, before it is truncated.
    """

    basis: AnyArray
    rows: AnyArray
    bounds: AnyArray
    offsets: AnyArray
    tilt: AnyArray

    def limits(self, v: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Return the interval of each coordinate, minus its tilt, given the earlier coordinates."""
        xp = namespace(self.rows, v)
        own = xp.where(self.bounds, self.rows, 0.0)
        last = own.sum(axis=-1)
        edge = (self.offsets - times(self.rows - own, v)) / xp.where(last == 0, 1.0, last)
        low = xp.where(own > 0, edge[..., None], -FAR).max(axis=-2)
        high = xp.where(own < 0, edge[..., None], FAR).min(axis=-2)
        return low - self.tilt, high - self.tilt

    def walk(self, uniforms: AnyArray) -> AnyArray:
        """Return the coordinates of a sample, given one uniform number for each coordinate."""
        xp, size = namespace(self.rows, uniforms), uniforms.shape[-1]

        def step(k: AnyArray | int, v: AnyArray) -> AnyArray:
            own = xp.where(xp.asarray(self.bounds)[..., k], xp.asarray(self.rows)[..., k], 0.0)
            edge = (self.offsets - times(self.rows, v)) / xp.where(own == 0, 1.0, own)
            tilt, p = xp.asarray(self.tilt)[..., k], xp.asarray(uniforms)[..., k]
            low = xp.where(own > 0, edge, -FAR).max(axis=-1) - tilt
            high = xp.where(own < 0, edge, FAR).min(axis=-1) - tilt
            next_v = tilt + _Interval.of(low, high).quantile(p)
            return xp.where(xp.arange(size) == k, next_v[..., None], v)

        return repeated(size, step, xp.zeros(np.broadcast_shapes(uniforms.shape, self.tilt.shape)))

    def log_ratio(self, v: AnyArray) -> AnyArray:
        """Return the log of the ratio of the density of `walk` to the standard normal density."""
        xp, (low, high) = namespace(self.rows, v), self.limits(v)
        interval, moved = _Interval.of(low, high), v - self.tilt
        is_inside = interval.is_empty | ((moved >= low - _ROUNDING) & (moved <= high + _ROUNDING))
        terms = self.tilt * (v - self.tilt / 2) - xp.log(interval.mass)
        return xp.where(is_inside.all(axis=-1), terms.sum(axis=-1), -np.inf)

    def weighted(self, count: int) -> tuple[AnyArray, AnyArray]:
        """Return evenly spread samples along a new first axis, and the logs of their weights."""
        xp, size = namespace(self.rows), self.tilt.shape[-1]
        v = self.walk(_lattice(count, size).reshape(count, *[1] * (self.tilt.ndim - 1), size))
        interval = _Interval.of(*self.limits(v))
        terms = xp.log(interval.mass) - self.tilt * (v - self.tilt / 2)
        return v, xp.where(interval.is_empty.any(axis=-1), -FAR, terms.sum(axis=-1))

    def probability(self, points: int = _POINTS) -> AnyArray:
        """Estimate the probability of the region.

        It is differentiable with respect to the planes.
        """
        xp = namespace(self.rows)
        is_possible = (self.bounds.any(axis=-1) | (self.offsets <= 0)).all(axis=-1)
        return xp.where(is_possible, xp.exp(self.weighted(points)[1]).mean(axis=0), 0.0)

    def retilted(self) -> "Polyhedron":
        """Adjust each tilt so that its coordinate has the same mean as it has in the region."""
        xp = namespace(self.rows)

        def step(_: AnyArray | int, tilt: AnyArray) -> AnyArray:
            region = self._replace(tilt=tilt)
            v, logs = region.weighted(_TILTING_POINTS)
            weights = xp.exp(logs - logs.max(axis=0))[..., None]
            surprise = v - tilt - _Interval.of(*region.limits(v)).mean()
            move = (weights * surprise).sum(axis=0) / weights.sum(axis=0)
            return tilt + xp.where(self.bounds.any(axis=-2), move, 0.0)

        return self._replace(tilt=repeated(_TILTING_ROUNDS, step, self.tilt))


class _Interval(NamedTuple):
    """A standard normal between two ends, mirrored if necessary so that it is in the upper tail.

    An interval with zero probability is replaced by the whole line, so that every sample has a
    density.
    """

    side: AnyArray
    near: AnyArray
    far: AnyArray
    beyond: AnyArray
    mass: AnyArray
    is_empty: AnyArray

    @classmethod
    def of(cls, low: AnyArray, high: AnyArray) -> "_Interval":
        xp, ndtr = namespace(low, high), special(low, high).ndtr
        is_upper = low + high > 0
        near, far = xp.where(is_upper, low, -high), xp.where(is_upper, high, -low)
        beyond = ndtr(-far)
        mass = ndtr(-near) - beyond
        is_empty = ~(mass > _UNDERFLOW)
        side = xp.where(is_upper, 1.0, -1.0)
        beyond, mass = xp.where(is_empty, 0.0, beyond), xp.where(is_empty, 1.0, mass)
        return cls(side, near, far, beyond, mass, is_empty)

    def quantile(self, p: AnyArray) -> AnyArray:
        xp = namespace(self.mass, p)
        above = self.beyond + self.mass * xp.where(self.side > 0, 1 - p, p)
        return -self.side * special(self.mass, p).ndtri(above)

    def mean(self) -> AnyArray:
        xp = namespace(self.mass)
        drop = (xp.exp(-(self.near**2) / 2) - xp.exp(-(self.far**2) / 2)) / np.sqrt(2 * np.pi)
        return xp.where(self.is_empty, 0.0, self.side * drop / self.mass)


@functools.cache
def _lattice(count: int, size: int) -> np.ndarray:
    """Return a Korobov lattice, folded so that it suits a function that is not periodic."""
    steps = np.array([pow(1487, k, count) for k in range(size)])
    shifts = np.random.default_rng(0).uniform(0.1, 0.9, size)
    points = (np.arange(count)[:, None] * steps % count + shifts) / count
    return 1 - np.abs(2 * points - 1)


def polyhedron(normals: AnyArray, offsets: AnyArray, multipliers: AnyArray) -> Polyhedron:
    """Build the polyhedron, with the planes in order of decreasing multiplier.

    `multipliers` are the Lagrange multipliers at the nearest point.
    """
    xp, size = namespace(normals, offsets), offsets.shape[-1]
    order = xp.argsort(-(multipliers + _INDEPENDENT * offsets / FAR), axis=-1)
    normals = xp.take_along_axis(normals, order[..., None], axis=-2)
    offsets, multipliers = (xp.take_along_axis(a, order, axis=-1) for a in (offsets, multipliers))

    def step(k: AnyArray | int, basis: AnyArray) -> AnyArray:
        is_next = (xp.arange(size) == k)[:, None]
        rest = xp.where(is_next, normals, 0.0).sum(axis=-2)
        for _ in range(2):  # the second pass removes the rounding error of the first
            rest = rest - times(basis.swapaxes(-1, -2), times(basis, rest))
        square = (rest**2).sum(axis=-1, keepdims=True)
        is_new = square > _INDEPENDENT**2
        unit = xp.where(is_new, rest / xp.sqrt(xp.where(is_new, square, 1.0)), 0.0)
        return xp.where(is_next, unit[..., None, :], basis)

    basis = repeated(size, step, 0.0 * normals)
    rows = xp.tril(normals @ basis.swapaxes(-1, -2))
    last = xp.where(xp.abs(rows) > _INDEPENDENT / 2, xp.arange(size), -1).max(axis=-1)
    bounds, is_before = xp.arange(size) == last[..., None], xp.arange(size) < last[..., None]
    rows = xp.where(bounds | is_before, rows, 0.0)
    tilt = (multipliers[..., None] * xp.where(is_before, rows, 0.0)).sum(axis=-2)
    region = Polyhedron(basis, rows, bounds, offsets, tilt)
    if xp is np:
        return region.retilted()
    # The tilt affects only the error of the probability, so it needs no derivative.
    return region._replace(tilt=jax.lax.stop_gradient(region).retilted().tilt)
