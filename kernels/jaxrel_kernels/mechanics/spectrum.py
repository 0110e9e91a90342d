"""Bins the volume of a part by stress level.

For one load pattern, these volumes are enough to evaluate any load or life. The levels are closest
together near the peak stress, which dominates a weakest-link integral. The volume of each point is
shared among the four levels of its panel, with cubic weights. A point has a tensile and a
compressive side, and takes the larger hazard of the two. The volumes are therefore also sorted into
classes by the ratio of the two stresses.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel_kernels.arrays import namespace
from jaxrel_kernels.compiling import vector_math

PANELS = 144
LEVELS = 3 * PANELS + 1
CLASSES = 200
_CLASS_WIDTH = 0.02  # in the logarithm of the ratio


def _position(depth: Any, log: Any) -> Any:
    """Return the position in panels, from `depth`, the logarithm of the peak over the stress."""
    return 6 * log(1 + depth * 5000) + depth * 20


@functools.cache
def levels(count: int = LEVELS) -> np.ndarray:
    """Return the stress levels as ratios to the peak, equally spaced in `_position`."""
    depth, wanted = np.zeros(count), np.linspace(0, PANELS, count)
    for _ in range(60):
        depth += (wanted - _position(depth, np.log)) / (30_000 / (1 + depth * 5000) + 20)
    return np.exp(-depth)


def _placed(sides: Array, peaks: Array, is_traced: bool = False) -> tuple[Array, Array]:
    """The vectorised logarithms work on bits, and so have no derivative."""
    logs = (jnp.log if is_traced else vector_math.log_abs)(jnp.maximum(sides, 1e-300))
    depth = jnp.clip(jnp.log(peaks) - logs, 0, 50)
    return _position(depth, jnp.log if is_traced else vector_math.log_positive), logs


def binned(peaks: Array, sides: Array, weights: Array, is_traced: bool = False) -> Array:
    """Return the volumes, (2, CLASSES, PANELS, 4), for the stresses in `sides`, (points, 2).

    Stresses under 1.5% of a peak are dropped.
    """
    out = []
    places = [_placed(sides[:, k], peaks[k], is_traced) for k in range(2)]
    ratio = jnp.floor((places[1][1] - places[0][1]) / _CLASS_WIDTH) + CLASSES // 2
    group = jnp.clip(ratio, 0, CLASSES - 1).astype(jnp.int32)
    for position, _ in places:
        panel = jnp.minimum(jnp.floor(position), PANELS - 1)
        t, w = 3 * (position - panel), jnp.where(position < PANELS, weights, 0.0)
        a, b, c = t - 1, t - 2, t - 3
        cubic = jnp.stack([-a * b * c / 6, t * b * c / 2, -t * a * c / 2, t * a * b / 6], axis=1)
        where = jnp.zeros((CLASSES * PANELS, 4)).at[group * PANELS + panel.astype(jnp.int32)]
        out.append(where.add(w[:, None] * cubic, mode="promise_in_bounds"))
    return jnp.stack(out).reshape(2, CLASSES, PANELS, 4)


def joined(panels: Any) -> Any:
    """Merge the level that neighbouring panels share, to give shape (2, CLASSES, LEVELS)."""
    xp, whole = namespace(panels), ((0, 0), (0, 0))
    last = (panels[..., 3:] * np.array([0, 0, 1])).reshape(2, CLASSES, -1)
    rest = panels[..., :3].reshape(2, CLASSES, -1)
    return xp.pad(rest, (*whole, (0, 1))) + xp.pad(last, (*whole, (1, 0)))


def looked_up(table: tuple[Array, Array], sides: Array) -> Array:
    """Return each point's hazard. `table` has the peaks and each side's log hazard at `levels(n)`.

    Below the lowest level, the hazard continues as a power of the stress. This shows how much
    `binned` drops.
    """
    (peaks, logs), values = table, []
    last_but_one, last = np.log(levels(logs.shape[1])[-2:]).tolist()
    for k, row in enumerate(logs):
        position, log_stress = _placed(sides[:, k], peaks[k])
        position *= (len(row) - 1) / PANELS
        power = (row[-2] - row[-1]) / (last_but_one - last)
        below = row[-1] + power * (log_stress - jnp.log(peaks[k]) - last)
        cell = jnp.minimum(position, len(row) - 2).astype(jnp.int32)
        value = row[cell] + (position - cell) * (row[cell + 1] - row[cell])
        values.append(jnp.where(position < len(row) - 1, value, below))
    value = jnp.maximum(*values)
    return jnp.where(value > -690, jnp.exp(value), 0.0)
