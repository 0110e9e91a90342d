"""The planes on which a schedule is likely to do the most damage, without counting any cycle.

A plane is given by two axes at right angles: its normal, and a lateral axis. Its signal is the
normal stress along the first, less a `lateral` factor times that along the second. With a factor of
0 that is the normal stress, and with 1 twice a shear stress.

The table of `Directions` has a state of the loads for each direction. The worst plane has the
principal axes of the stress in one of these states, so only the states need be searched.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.fe.components import AS_MATRIX
from jaxrel.loads.directions import Directions
from jaxrel.loads.schedule import Schedule
from jaxrel_kernels.mechanics import planes
from jaxrel_kernels.mechanics.principal import extremes

STATES = 48  # of the table, which are all tried. The others are reached from the best of these
_MOVES, _ALIKE = 1, 0.8  # to a better state; the cosine from which two starts find the same plane
_SAMPLED, _ANY = 3000, 0.25  # points that choose the table, and the importance of other directions


def signal_of(axes: Any, lateral: Any) -> Any:
    """The weight of each component of a stress in the signal. `axes` is (..., 2, 3)."""
    first, second = axes[..., 0, :], axes[..., 1, :]
    return planes.across(first, first) - lateral * planes.across(second, second)


def in_states(states: Any, tensors: Any) -> tuple[Array, Array]:
    """The largest and the least principal stress, (points, states)."""
    return extremes(jnp.moveaxis(jnp.einsum("ncs,jc->snj", tensors, states[:STATES]), 0, -1))


def likely_axes(
    table: Directions, swing: Any, states: Any, tensors: Array, lateral: Any, starts: int = 1
) -> Array:
    """(points, starts, 2, 3). `states` has the factors on the unit cases for each direction.

    `lateral` is one number, or has the shape (points, 1, 1).
    """
    swing, states, tensors, lateral = lax.stop_gradient((swing, states, tensors, lateral))
    high, low = in_states(states, tensors)
    scores = high - jnp.reshape(lateral, (-1, 1)) * low
    units, picks = jnp.asarray(table.units[:STATES]), []
    for _ in range(starts):
        picks.append(scores.argmax(axis=1))
        scores = jnp.where((units @ units.T > _ALIKE)[picks[-1]], -jnp.inf, scores)

    def axes_in(rows: Array) -> Array:
        stress = jnp.einsum("nkc,ncs->snk", jnp.asarray(states)[rows], tensors)
        return jnp.stack(planes.axes(stress)).transpose(2, 3, 0, 1)

    def moved(rows: Array, _: None) -> tuple[Array, Array]:
        weights = jnp.einsum("ncs,nks->nkc", tensors, signal_of(axes := axes_in(rows), lateral))
        return table.nearest(weights * swing), axes

    rows = jnp.stack(picks, axis=1).astype(jnp.int32)
    if len(states) <= STATES:
        return axes_in(rows)
    return lax.scan(moved, rows, length=_MOVES + 1)[1][-1]


def directions_for(
    schedule: Schedule, tensors: np.ndarray, swing: np.ndarray, threads: int
) -> Directions:
    """A table that is closest where these `tensors`, (points, cases, 6), are highest."""
    spread, draw = schedule.spread, np.random.default_rng(0)
    any_way = draw.normal(size=(_SAMPLED // 8, spread.shape[1])) @ np.linalg.pinv(spread)
    weights, importance = [any_way], [np.full(len(any_way), _ANY)]
    if not schedule.is_proportional:
        loads = swing[:, None] * spread
        sizes = np.einsum("ncs,ncs->n", loads @ loads.T @ tensors, tensors).clip(0)
        chance = (sizes / (sizes.max() + 1e-300)) ** 3 + 1e-12
        hot = tensors[draw.choice(len(sizes), _SAMPLED, p=chance / chance.sum())]
        # A random state, drawn towards the one that stresses the point most.
        modes = loads.T @ hot
        stress = draw.normal(size=(_SAMPLED, 1, spread.shape[1])) @ modes @ modes.mT @ modes
        axes = np.linalg.eigh(stress[:, 0, AS_MATRIX])[1].mT[:, ::2]
        lateral = np.resize([0.0, 0.7, 1.0], (_SAMPLED, 1))
        for signal in (signal_of(axes, lateral), signal_of(axes[:, ::-1], lateral)):
            own = (hot @ signal[..., None])[..., 0] * swing
            size = np.linalg.norm(own @ spread, axis=1)
            is_stressed = size > 1e-6 * size.max()
            weights.append(own[is_stressed])
            importance.append(size[is_stressed] / np.sqrt(sizes.max() + 1e-300))
    most = np.concatenate(importance).clip(max=1)
    return Directions.of(schedule, np.concatenate(weights), most, threads)
