"""A history's loops, merged into a few that do the same damage under any load and material."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxrel.loads.merging import group_means, grouped, importance_of
from jaxrel.models.strain_life.memory import Memory

_NODES = 32  # branches at which Neuber's rule is solved
_TRIALS = 128, 512, 2048  # numbers of loops; the first that is accurate enough is used
_GOOD_ENOUGH = 0.005  # expected relative error in life
_POWERS = 4.0, 7.5, 12.0  # exponents of damage against range: plastic, usual and hard metal
_MIDDLE_POWER = 7.0
_PLASTIC = 0.45  # far past yield, the local stress is proportional to this power of the load
# The approximate curvature scales of ln(damage), against ln(range) and against mean / highest load.
_BY_RANGE, _BY_MEAN = 5.5, 3.0


class Loops(NamedTuple):
    """The hysteresis loops under a unit `load`.

    Attributes:
        shares: Each loop's fraction of the `length` cycles in the history.
        branches: Rising loads on the cyclic curve. The last is the highest of the history.
        mix: Shape (loops, branches). Its product with each branch's ratio of local to elastic
            stress gives the local mean of each loop.
    """

    ranges: Any
    shares: Any
    length: Any
    branches: Any
    mix: Any


def _interpolation(branches: np.ndarray) -> tuple[np.ndarray, Iterator[np.ndarray]]:
    """A few nodes, and their weights for interpolating a smooth function at all the branches."""
    distinct = np.unique(branches)
    if len(distinct) <= _NODES:
        return distinct, (branches == node for node in distinct)
    place = np.sqrt(branches / distinct[-1]) * (_NODES - 1)
    first = np.clip(place.astype(int) - 1, 0, _NODES - 4)
    t = place - first
    a, b, c = t - 1, t - 2, t - 3
    cubic = -a * b * c / 6, t * b * c / 2, -t * a * c / 2, t * a * b / 6

    def weights(node: int) -> np.ndarray:
        return np.select([first == node - k for k in range(4)], cubic)

    return distinct[-1] * np.linspace(0, 1, _NODES) ** 2, map(weights, range(_NODES))


def _groups(memory: Memory, relative: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Group loops with similar ranges, and with similar means both with and without yielding."""
    highest = memory.branches.max()
    yielding = np.maximum(memory.branches / highest, 1e-12) ** (_PLASTIC - 1)
    means = (_BY_MEAN * memory.means(reliefs) / highest for reliefs in (1.0, yielding))
    places = np.stack([_BY_RANGE * np.log(relative), *means])
    importance = importance_of(relative, counts, _POWERS)
    for most in _TRIALS:
        groups = grouped(places, importance, most)
        scatter = sum(
            importance @ (row - group_means(groups, importance, row)[groups]) ** 2 for row in places
        )
        if scatter / 2 <= _GOOD_ENOUGH:
            break
    return groups


def merged(memory: Memory) -> Loops:
    ranges, _, counts = memory.counted.cycles()
    relative = ranges / ranges.max()
    groups, harms = _groups(memory, relative, counts), counts * relative**_MIDDLE_POWER
    harms = np.maximum(harms, np.finfo(float).tiny)
    totals = np.bincount(groups, counts)
    equivalent = ranges.max() * (np.bincount(groups, harms) / totals) ** (1 / _MIDDLE_POWER)
    nodes, weights = _interpolation(memory.branches)
    mix = np.stack([group_means(groups, harms, memory.means(w)) for w in weights], axis=1)
    return Loops(equivalent, totals / counts.sum(), counts.sum(), nodes, mix)
