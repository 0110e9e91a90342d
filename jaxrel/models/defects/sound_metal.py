"""Failure with no defect: fatigue on an S-N curve through the defect-free limit, and rupture."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.model import Inputs
from jaxrel.materials import fkm
from jaxrel.models.defects.mechanics import Mechanics
from jaxrel_kernels.arrays import namespace
from jaxrel_kernels.compiling.selection import larger, largest, smaller, smallest
from jaxrel_kernels.mechanics.margins import margin_of

# The FKM guideline's S-N curve, and its damage sum under a variable amplitude.
INPUTS = {"knee": fkm.KNEE, "slope": fkm.SLOPE, "damage_sum": 0.3}
_DIRECTIONS = np.linspace(0, 2 * np.pi, 32, endpoint=False)
_LONGEST = 1e30  # cycles


class Sound(NamedTuple):
    """The margin of the worst place, and its life in cycles."""

    margin: Array
    life: Array


def outermost(stresses: Any) -> Any:
    """The few of many stresses that can be the worst at any load."""
    xp, pairs = namespace(stresses), [stresses]
    if stresses.shape[1] > 2:  # a usual amplitude with its mean, and the largest with its peak
        pairs = [stresses[:, [1, 4]], stresses[:, [2, 3]]]
    angles = _DIRECTIONS[np.cos(_DIRECTIONS) > -0.1] if pairs[1:] else _DIRECTIONS
    scaled = (pair / xp.maximum(xp.abs(pair).max(axis=0), 1e-300) for pair in pairs)
    rows = xp.stack(
        [(p @ np.array([np.cos(a), np.sin(a)])).argmax() for p in scaled for a in angles]
    )
    return stresses[np.unique(rows) if xp is np else rows]


def _fatigue(mechanics: Mechanics, x: Inputs, stress: Array) -> Sound:
    cycle = mechanics.cycle(x, stress)
    limit = mechanics.strength.limit(x, cycle.R, is_surface=True)
    assert limit is not None
    ratios = cycle.range / limit
    margin = margin_of(1.0, top := largest(ratios))
    if not mechanics.grows:
        return Sound(margin, jnp.where(margin > 0, jnp.inf, 0.0))
    knee, slope, damage_sum = (x.get(name, usual) for name, usual in INPUTS.items())
    # Once one level exceeds the limit, all levels do damage, as in the elementary Miner's rule.
    shares = cycle.shares / (damage_sum if len(ratios) > 1 else 1.0)
    lasting = knee / (shares * (ratios / top) ** slope).sum()  # the life if `top` were 1
    finite = margin_of((lasting / jnp.minimum(x["cycles"], _LONGEST)) ** (1 / slope), top)
    return Sound(larger(margin, finite), jnp.where(margin > 0, jnp.inf, lasting / top**slope))


def modes(mechanics: Mechanics, x: Inputs, stresses: Any) -> dict[str, Sound]:
    """Each way to fail whose strength is known. `stresses` are those that can be the worst."""
    found = {}
    if mechanics.strength.has_limit(x):
        each = jax.vmap(lambda s: _fatigue(mechanics, x, s))(stresses)
        found["sound metal"] = Sound(*map(smallest, each))
    if "Rm" in x:
        peak = largest(jax.vmap(lambda s: largest(mechanics.cycle(x, s).peak))(stresses))
        margin = margin_of(x["Rm"], peak)
        found["rupture"] = Sound(margin, jnp.where(margin > 0, jnp.inf, 0.0))
    return found


def sound_metal(mechanics: Mechanics, x: Inputs, stresses: Array) -> Sound | None:
    """The worse of the `modes`, if there is any."""
    each = [*modes(mechanics, x, stresses).values()]
    return Sound(*map(smaller, *each)) if each[1:] else next(iter(each), None)
