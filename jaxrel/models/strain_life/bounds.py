"""A cheap lower bound on the life of each site, so that most sites need no critical plane."""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.model import Inputs, KernelRunner
from jaxrel.models.strain_life.damage import Damage, miners_sum, von_mises
from jaxrel.models.strain_life.paths import path_of
from jaxrel_kernels.mechanics import local_strain, planes

# A tensor times this gives its mean stress, and a vector whose length is its von Mises stress.
_INVARIANTS = np.zeros((6, 6))
_INVARIANTS[:3, :3] = [[1 / 3] * 3, [1, -0.5, -0.5], [0, math.sqrt(0.75), -math.sqrt(0.75)]]
_INVARIANTS[3:, 3:] = math.sqrt(3) * np.eye(3)
# The table's cells along each invariant. `_SHAPES` is even, so that pure shear is on an edge.
_SIZES, _PRESSURES, _SHAPES = 32, 8, 4
_MOST_SHAPE = 1 / 6  # under uniaxial tension
_SLACK = 1e-3  # a margin in ln(life), for rounding
# The largest principal stress range and deviatoric stress, divided by the von Mises stress.
_MOST_SHEAR, _MOST_NORMAL = 2 / math.sqrt(3), 2 / 3
_PIECE = 2048


class Cells(NamedTuple):
    """Ranges of the three invariants that decide a life. Each is (cells, 2): lowest, highest."""

    size: Any  # the von Mises stress
    pressure: Any  # the mean of the normal stresses
    shape: Any  # the centre of the largest Mohr circle of the deviator, divided by the size


def _means(damage: Damage, x: Inputs, size: Array) -> tuple[Array, Array]:
    """The least and the most local mean (cycles, cells), as factors on a tensor.

    A mean is a weighted sum of reliefs, and each relief falls as the size grows.
    """
    weights, branches = damage.mean_terms(x)
    most, least = (planes.stored(damage.relief(branches[:, None] * s, x)) for s in size)
    middle = jnp.matmul(weights, (most + least) / 2, precision="highest")
    spread = jnp.matmul(jnp.abs(weights), (most - least) / 2, precision="highest")
    return middle - spread, middle + spread


def cell_kernel(fixed: tuple[Damage, Inputs], cells: Cells) -> Array:
    """A bound on `Damage.lives` for any one tensor in each cell.

    The life falls as the strain and the mean stress grow, so each takes its most in the cell.
    """
    damage, x = fixed
    size, pressure, shape = (ends.T for ends in cells)
    ranges, shares = 1 - x["R"], 1.0
    if damage.loops is not None:
        ranges, shares = damage.loops.ranges, damage.loops.shares[:, None]
    most_swing, least_swing = (planes.stored(damage.swings(x, s, ranges)) for s in size)
    amplitude = least_swing * size[1]  # the local stress grows with the size
    a, b = local_strain.compliances(amplitude, x)
    radius = jnp.sqrt(1 / 3 - 3 * (shape**2).min(axis=0))
    by_deviator = damage.radius_factor * radius + jnp.abs(shape).max(axis=0)
    # The change of volume is elastic, so a - 3 b is a constant.
    demand = a * amplitude * by_deviator + (a - 3 * b) * most_swing * jnp.abs(pressure).max(axis=0)
    lowest = pressure[0] + (size * shape[0]).min(axis=0)
    highest = pressure[1] + (size * shape[1]).max(axis=0)
    corners = [
        2 * mean * centre for mean in _means(damage, x, size) for centre in (lowest, highest)
    ]
    logs = local_strain.log_life(demand, functools.reduce(jnp.maximum, corners), x)
    return miners_sum(logs, shares) - _SLACK


def of_one_tensor(
    damage: Damage, x: Inputs, tensors: np.ndarray, runner: KernelRunner
) -> np.ndarray:
    """Bounds for tensors of shape (sites, 1, 6), from a table over their sizes and pressures."""
    pressure, *vector = _INVARIANTS @ tensors[:, 0].T
    size = np.sqrt(sum(part * part for part in vector))
    places, edges = [], []
    for values, count in ((size, _SIZES), (pressure, _PRESSURES)):
        low, high = values.min(), values.max()
        edges.append(np.linspace(low, high, count + 1))
        place = (values - low) * (count / (high - low) if high > low else 0)
        places.append(np.minimum(place.astype(np.intp), count - 1))
    edges.append(np.linspace(-_MOST_SHAPE, _MOST_SHAPE, _SHAPES + 1))
    indices = np.indices((_SIZES, _PRESSURES, _SHAPES)).reshape(3, -1, 1)
    cells = Cells(*(edge[i + np.arange(2)] for edge, i in zip(edges, indices, strict=True)))
    table = runner.rows(cell_kernel, (damage, x), cells, size=len(cells.size), fast_math=True)
    return np.reshape(table, (-1, _SHAPES)).min(axis=1).take(places[0] * _PRESSURES + places[1])


def _most_normal_stress(t: Array) -> Array:
    """A bound on the largest principal stress. Components run along the first axis."""
    return (t[0] + t[1] + t[2]) / 3 + _MOST_NORMAL * von_mises(t)


def _most_mean(sums: Array, steps: int) -> Array:
    """A bound on the highest plus the lowest normal stress of a cycle, on any plane.

    `sums` has the sum of the tensors of each pair of steps. Whichever step is the highest, the
    lowest is no higher than any other step.
    """
    pair = np.zeros((steps, steps), int)
    pair[np.triu_indices(steps, 1)] = np.arange(sums.shape[1])
    partners = (pair + pair.T)[~np.eye(steps, dtype=bool)].reshape(steps, -1)
    return planes.stored(_most_normal_stress(sums))[partners].min(axis=1).max(axis=0)


def sequence_kernel(fixed: tuple[Damage, Inputs], tensors: Array) -> Array:
    """A bound on `Damage.lives` for steps."""
    damage, x = fixed
    t = planes.stored(jnp.transpose(damage.loaded(x, tensors), (2, 1, 0)))
    if t.shape[1] == 2:
        return _of_cycle(damage, x, t)
    path = path_of(t)
    ellipse = _of_cycle(damage, x, planes.stored(jnp.moveaxis(path.ends, 0, 1)))
    return jnp.minimum(_of_cycle(damage, x, t), ellipse) - jnp.log(path.turns)


def _of_cycle(damage: Damage, x: Inputs, t: Array) -> Array:
    """The life as if one plane had the most shear, strain and mean stress."""
    i, j = np.triu_indices(t.shape[1], 1)
    chords, sums = planes.stored(von_mises(t[:, i] - t[:, j])), t[:, i] + t[:, j]
    centre, top = planes.take(sums, chords) / 2, planes.take(t, von_mises(t))
    size = von_mises(t - centre[:, None]).max(axis=0)
    relief, top_relief = planes.stored(damage.relief(jnp.stack([size, von_mises(top)]), x))
    a, b = local_strain.compliances(relief * size, x)
    swell, half_chord = jnp.ptp(t[:3].mean(axis=0), axis=0), chords.max(axis=0) / 2
    demand = relief * (a * (_MOST_SHEAR + _MOST_NORMAL) * half_chord + (a - 3 * b) * swell / 2)
    residual = planes.stored((top_relief - relief) * top)
    mean = _most_mean(relief * sums + 2 * residual[:, None], t.shape[1])
    return local_strain.log_life(demand, mean, x) - _SLACK


def of_steps(damage: Damage, x: Inputs, tensors: np.ndarray, runner: KernelRunner) -> np.ndarray:
    """Bounds for tensors of shape (sites, steps, 6)."""
    options: dict[str, Any] = {"size": _PIECE, "runs": math.inf, "fast_math": True}
    return np.asarray(runner.rows(sequence_kernel, (damage, x), tensors, **options))
