"""The life of a defect that may break through to the surface, and the size that has a given life.

Sizes are logarithms. Within each cell of sizes, the cycles for each unit of that logarithm are an
exponential of it. That is exact for a power law, which therefore needs only one cell.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel_kernels.compiling.fences import kept
from jaxrel_kernels.compiling.selection import larger, smaller
from jaxrel_kernels.mechanics.paris import exprel

GAUSS = 0.5 - math.sqrt(3) / 6, 0.5 + math.sqrt(3) / 6  # where in a cell the rate is taken
_STEEPEST = 40.0  # e-folds across a cell
_SLOWEST = 200.0  # the logarithm of the cycles


def log1p_over(x: Array) -> Array:
    small = jnp.abs(x) < 1e-4
    safe = jnp.where(small, 1.0, x)
    return jnp.where(small, 1 - x * (1 / 2 - x / 3), jnp.log1p(safe) / safe)


class Growth(NamedTuple):
    """One kind of defect under one stress, from the least size that grows to that which fails.

    Attributes:
        ends: The greatest size of each cell.
        widths: Of the cells.
        slowness: At those ends, the cycles for each unit of the size's logarithm.
        rise: How fast the logarithm of the slowness rises towards smaller sizes.
        left: The life at those ends.
        longest: The life at the least size.
    """

    ends: Array
    widths: Array
    slowness: Array
    rise: Array
    left: Array
    longest: Array

    @classmethod
    def of(cls, edges: Array, log_slowness: Array) -> "Growth":
        """`log_slowness` is (2, cells), at the `GAUSS` points between the `edges`."""
        widths, (first, second) = jnp.diff(edges), jnp.minimum(log_slowness, _SLOWEST)
        folds = jnp.clip((first - second) * math.sqrt(3), -_STEEPEST, _STEEPEST)
        slowness = jnp.exp((first + second - folds) / 2)
        each = slowness * widths * exprel(folds)
        lives = jnp.cumsum(each[::-1])[::-1]
        rise = folds / jnp.maximum(widths, 1e-9)
        return cls(edges[1:], widths, slowness, rise, jnp.append(lives[1:], 0.0), lives[0])

    def _cell(self, passed: Array) -> list[Array]:
        """`passed` says which of the cells, but the last, lie under the one that is wanted."""
        columns = self.ends, self.widths, self.slowness, self.rise, self.left
        return [column[passed.sum()] if passed.size else column[0] for column in columns]

    def life(self, size: Array) -> Array:
        """Under the least size, it is that of the least."""
        end, width, slowness, rise, left = self._cell(self.ends[:-1] < size)
        span = smaller(larger(end - size, 0.0), width)
        return left + slowness * span * exprel(rise * span)

    def size(self, life: Array) -> Array:
        """The inverse of `life`, and never under the least size."""
        is_longer = life >= self.longest
        life = jnp.where(is_longer, 0.0, life)
        end, width, slowness, rise, left = self._cell(self.left[:-1] > life)
        plain = (life - left) / slowness
        span = plain * log1p_over(jnp.maximum(rise * plain, 1e-15 - 1))
        return jnp.where(is_longer, self.ends[0] - self.widths[0], end - smaller(span, width))


class Defect(NamedTuple):
    """A defect grows `inside` until it has the size `turn`, and from there at the `surface`."""

    inside: Growth
    surface: Growth

    def _saved(self, turn: Array) -> Array:
        """The cycles that a defect loses by turning into a surface one."""
        return kept(self.inside.life(turn) - self.surface.life(turn))

    def life(self, size: Array, turn: Array) -> Array:
        """Of a defect that is large enough to grow."""
        buried = self.inside.life(size) - self._saved(turn)
        return larger(jnp.where(size >= turn, self.surface.life(size), buried), 0.0)

    def size(self, life: Array, turn: Array) -> Array:
        """The least that fails within `life`."""
        buried = self.inside.size(larger(life + self._saved(turn), 0.0))
        return larger(kept(self.surface.size(life)), smaller(turn, buried))


class Limits(NamedTuple):
    """The least sizes that grow. For infinite life nothing more counts."""

    inside: Array
    surface: Array

    def size(self, life: Array, turn: Array) -> Array:
        return larger(self.surface, smaller(turn, self.inside))


def cell_means(log_counts: Array, edges: np.ndarray, flat_to: Array) -> Array:
    """The mean of a count between each two depths, from its logarithm at those `edges`.

    The count is constant down to the depth `flat_to`, and falls as an exponential under it.
    """
    low, high = edges[:-1], edges[1:]
    flat = (jnp.clip(flat_to, low, high) - low) / (high - low)
    fall = jnp.diff(log_counts)
    return jnp.exp(larger(log_counts[:-1], log_counts[1:])) * (
        flat + (1 - flat) * exprel(-jnp.abs(fall))
    )
