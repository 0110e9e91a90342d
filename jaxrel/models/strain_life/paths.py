"""How far a list of steps is from one proportional cycle.

A path that goes round its longest chord, or back and forth along it, does more damage than one
cycle of that chord.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel_kernels.compiling.selection import largest
from jaxrel_kernels.mechanics import planes
from jaxrel_kernels.mechanics.principal import safe_sqrt

_PRESSURE = 1e-8  # its weight: enough that rounding gives no shape to a change of pressure alone


class Path(NamedTuple):
    """For each point:

    Attributes:
        ends: The two steps (2, 6, points) of a proportional cycle along the longest chord, with the
            amplitude of the ellipse round the path.
        width: The largest distance of a step from the chord, divided by half the chord's length.
        turns: How often the path runs along the chord and back. As a count of cycles it errs on the
            safe side, since a smaller cycle does less than its share of the damage.
    """

    ends: Array
    width: Array
    turns: Array


def _product(s: Array, t: Array) -> Array:
    """The inner product whose square root is the von Mises stress. Components come first."""
    normal = sum((s[i] - s[j]) * (t[i] - t[j]) for i, j in ((0, 1), (1, 2), (2, 0)))
    pressure = _PRESSURE * (s[0] + s[1] + s[2]) * (t[0] + t[1] + t[2])
    return normal / 2 + 3 * (s[3] * t[3] + s[4] * t[4] + s[5] * t[5]) + pressure


def path_of(t: Array) -> Path:
    """`t` has the shape (6, steps, points)."""
    i, j = np.triu_indices(t.shape[1], 1)
    chords = t[:, i] - t[:, j]
    lengths = planes.stored(_product(chords, chords))
    centre, half = (planes.take(each, lengths) / 2 for each in (t[:, i] + t[:, j], chords))
    offsets, square = t - centre[:, None], _product(half, half) + 1e-30
    along = _product(offsets, half[:, None]) / square
    aside = offsets - along * half[:, None]
    width_squared = largest(_product(aside, aside)) / square
    # The amplitude of an ellipse is the root of the sum of its squared half axes.
    half = half * jnp.sqrt(1 + width_squared)
    turns = jnp.abs(along - jnp.roll(along, 1, axis=0)).sum(axis=0) / 4
    ends = jnp.stack([centre + half, centre - half])
    return Path(ends, safe_sqrt(width_squared), jnp.where(turns > 1, turns, 1.0))
