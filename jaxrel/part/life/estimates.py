"""Kernels that judge many sites from the table of directions, with no counting."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.model import Inputs
from jaxrel.loads.directions import Directions
from jaxrel.part.life.law import Lives, PlaneLaw, Planes
from jaxrel.part.orientation import STATES, in_states, likely_axes

_STARTS, _USUAL_SENSITIVITY = 3, 0.3


class Setting(NamedTuple):
    law: PlaneLaw
    table: Directions
    x: Inputs

    def states(self, sensitivity: float | Array) -> Array:
        """For each direction, the loads of its amplitude plus a share of its mean."""
        table, (swing, offset) = self.table, self.table.channels.gains(self.x)
        return swing * (table.amplitudes + sensitivity * table.means) + sensitivity * offset

    def static_stresses(self, tensors: Array, loads: Array) -> Array:
        """(sites, loads). `loads` is (loads, cases), or has a set for each site."""
        swing, offset = self.table.channels.gains(self.x)
        factors = (swing * loads + offset)[..., None]
        each: Any = (factors[..., k, :] * tensors[:, None, k] for k in range(tensors.shape[1]))
        return self.law.static_stress(functools.reduce(jnp.add, each))


def scores(setting: Setting, tensors: Array) -> tuple[Array, Array]:
    """A stress that roughly ranks the lives of the sites, and about their static stress."""
    lateral, each = setting.law.lateral(setting.x), []
    for sensitivity in (0.0, _USUAL_SENSITIVITY):
        high, low = in_states(setting.states(sensitivity), tensors)
        each.append(jnp.maximum(high, high - lateral * low).max(axis=1))
    static = setting.static_stresses(tensors, setting.table.cycles.ends[:STATES, 0])
    return jnp.maximum((1 - _USUAL_SENSITIVITY) * each[0], each[1]), static.max(axis=1)


def static_stresses(fixed: tuple[Setting, Array], loads: Array) -> Array:
    setting, tensors = fixed
    return setting.static_stresses(tensors, loads).T


def estimated(
    setting: Setting, tensors: Array, gradients: Array, *, kinds: tuple[float, ...]
) -> tuple[Lives, Array]:
    """The lives on a few likely planes, (sites, planes), and their axes. Each kind has as many."""
    law, table, x = setting
    count, swing, leans = len(tensors), table.channels.gains(x).swing, law.leans(x)
    flags = np.repeat(kinds, count)[:, None, None].astype(tensors.dtype)
    both = jnp.concatenate([tensors] * len(kinds))
    picks = [
        likely_axes(table, swing, setting.states(lean), both, law.lateral(x) * flags, starts)
        for lean, starts in zip(leans, (min(_STARTS, len(table.units)), 1), strict=False)
    ]
    starts = (axes := jnp.concatenate(picks, axis=1)).shape[1]
    sites = (both, jnp.tile(gradients, len(kinds)), flags.ravel())
    each = [jnp.repeat(column, starts, axis=0) for column in sites]
    planes = Planes(each[0], each[1], axes.reshape(-1, 2, 3), each[2])

    def by_site(values: Array) -> Array:
        values = values.reshape(len(kinds), count, starts, *values.shape[1:]).swapaxes(0, 1)
        return values.reshape(count, -1, *values.shape[3:])

    return jax.tree.map(by_site, (law.lives(table, x, planes), planes.axes))
