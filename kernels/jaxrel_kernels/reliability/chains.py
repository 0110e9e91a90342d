"""Markov chains of standard normals that keep at least one of several margins under its level.

The proposal is preconditioned Crank-Nicolson. It leaves the normal density unchanged in any
dimension, so a step is accepted whenever it stays under the level. The caller supplies g at each
proposal, so the same code works for a fused kernel, NumPy and a black box.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxrel_kernels.arrays import AnyArray, Scalar, namespace, with_row
from jaxrel_kernels.random import generator
from jaxrel_kernels.random.generator import Key, Word

STEPS = 10  # the length of a chain, which is also 1 / (the probability of a level)
# With several branches, the first share of the seeds goes to the lowest margins overall, and the
# second share is divided evenly among the branches.
_POOLED, _EVEN = 0.75, 0.5


class Chains(NamedTuple):
    """Markov chains that advance together.

    Attributes:
        first: The sample number of the first random step.
        stride: The step size, from 0 to 1.
        u: The points, with shape (steps, chains, variables). Every row starts as the seeds.
        g: The margins at those points, with shape (steps, chains, margins).
        levels: The level of each margin.
        step: The number of steps taken so far.
        accepted: The number of accepted proposals, in all the chains together.
    """

    key: Key
    first: Word
    levels: AnyArray
    stride: Scalar
    u: AnyArray
    g: AnyArray
    step: AnyArray
    accepted: AnyArray

    @property
    def steps(self) -> int:
        return len(self.u)

    def _last(self, rows: AnyArray) -> AnyArray:
        return rows[namespace(self.step).maximum(self.step - 1, 0)]

    def noise(self, steps: AnyArray) -> AnyArray:
        """Return standard normals, (chains, variables), for one step or for each of several."""
        xp, (_, chains, size) = namespace(self.u), self.u.shape
        index = self.first + (steps[..., None] * chains + xp.arange(chains)).astype(np.uint64)
        return xp.moveaxis(generator.normals(self.key, index, size), 0, -1)

    def proposals(self, noise: AnyArray) -> AnyArray:
        """Return the proposed next point of each chain."""
        kept = namespace(self.u).sqrt(1 - self.stride * self.stride)
        return kept * self._last(self.u) + self.stride * noise

    def advanced(self, proposals: AnyArray, g: AnyArray) -> "Chains":
        xp = namespace(self.u)
        accept = xp.any(g <= self.levels, axis=-1)
        u = xp.where(accept[:, None], proposals, self._last(self.u))
        return self._replace(
            u=with_row(self.u, self.step, u),
            g=with_row(self.g, self.step, xp.where(accept[:, None], g, self._last(self.g))),
            step=self.step + 1,
            accepted=self.accepted + accept.sum(),
        )


class Move(NamedTuple):
    """What the host chooses for the chains of one level.

    Attributes:
        order: The seed of each chain, as its place among the samples under the limits.
    """

    key: Key
    first: Word
    stride: Scalar
    order: AnyArray


def _just_under(g: AnyArray, count: int) -> AnyArray:
    # A level strictly under the next value keeps the estimate unbiased, and handles ties.
    xp = namespace(g)
    ranked = np.partition(g, count, axis=0) if xp is np else xp.sort(g, axis=0)
    return xp.nextafter(ranked[count], -np.inf)


def _next_limits(g: AnyArray, count: int, before: AnyArray) -> AnyArray:
    """Return the next limit for each branch.

    Every branch keeps a few seeds, so that no branch is lost because of its units or its shape.
    """
    xp = namespace(g)
    if g.shape[1] == 1:
        limits, plateau = _just_under(g, count), g.min()
    else:
        pooled = _just_under(g.min(axis=1), int(_POOLED * count))
        own = _just_under(g, int(_EVEN * count / g.shape[1]))
        limits = xp.minimum(xp.maximum(xp.maximum(pooled, own), 0), before)
        plateau = xp.minimum(g.min(), before)
    return xp.where((g <= limits).any(), limits, plateau)  # if g has a plateau, keep all of it


class Level(NamedTuple):
    """The samples of one level of subset simulation. The host reads only the last four entries.

    Attributes:
        ancestors: For each sample, the sample of the first level that it descends from.
        limits: The margins, one for each branch, under which the next level lies.
        below: The number of samples under those limits.
        failed: The number of samples that fail.
        accepted: The number of accepted proposals that led here.
    """

    u: AnyArray
    g: AnyArray
    ancestors: AnyArray
    limits: AnyArray
    below: AnyArray
    failed: AnyArray
    accepted: AnyArray

    @classmethod
    def of(
        cls, u: AnyArray, g: AnyArray, ancestors: AnyArray, before: AnyArray, accepted: AnyArray
    ) -> "Level":
        limits = _next_limits(g, len(g) // STEPS, before)
        below, failed = ((g <= most).any(axis=1).sum() for most in (limits, 0))
        return cls(u, g, ancestors, limits, below, failed, accepted)

    @classmethod
    def first(cls, u: np.ndarray, g: np.ndarray) -> "Level":
        return cls.of(u, g, np.arange(len(u)), np.full(g.shape[1], np.inf), np.zeros((), np.int64))

    def next(self, move: Move, walk: Callable[[Chains], Chains]) -> "Level":
        """Start a chain from each seed, and return the level that `walk` makes of them."""
        xp, size = namespace(self.g), len(self.g)
        is_below = (self.g <= self.limits).any(axis=1)
        seeds = xp.argsort(~is_below, stable=True)[move.order]
        u, g = (xp.tile(each[seeds], (STEPS, 1, 1)) for each in (self.u, self.g))
        zero = np.zeros((), np.int64)
        done = walk(Chains(move.key, move.first, self.limits, move.stride, u, g, zero, zero))
        u, g = done.u.reshape(size, -1), done.g.reshape(size, -1)
        return Level.of(u, g, xp.tile(self.ancestors[seeds], STEPS), self.limits, done.accepted)
