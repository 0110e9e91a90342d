"""A few stress levels that represent all the points of a part, at any load.

A point's volume is divided between the two levels next to its stress. The risk is convex in the
stress, so the error is on the safe side. Levels are added until high powers of the stress are
integrated accurately.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.part.planes import in_pieces
from jaxrel.part.refinement import USUAL_TOLERANCE
from jaxrel_kernels.arrays import namespace

_CANDIDATES = 4096
_DEEPEST = 6.0  # ln(peak / lowest nonzero level)
# Each test has a fraction of the volume to exclude at the highest stresses (as at a sharp corner),
# and a power of the stress.
_TESTS = (0, 4), (0, 12), (0, 35), (0, 100), (1e-4, 12), (1e-4, 35), (1e-2, 12), (1e-2, 35)
_RESIDUAL_LEVELS = 48  # at the usual tolerance
_MOST_RESIDUAL_LEVELS = 200
_SAME = 1e-4  # a smaller fraction of the largest stress is rounding error

Weighted = tuple[np.ndarray, np.ndarray]  # stresses, and a weight for each point


def _shares() -> np.ndarray:
    """Candidate levels as fractions of the peak. They are densest near the peak."""
    return np.append(0, np.exp(-_DEEPEST * np.linspace(1, 0, _CANDIDATES) ** 2))


def _histogram(stresses: np.ndarray, weights: np.ndarray, peak: float) -> np.ndarray:
    """Sum the weights at the next candidate above each stress of the same sign as `peak`."""
    totals = np.zeros(_CANDIDATES + 1)
    for rows in in_pieces(len(weights)):
        for column in stresses[rows, :, 0].T:
            share = np.maximum(column / peak, 1e-9)
            steps = np.sqrt(np.abs(np.log(share)) / _DEEPEST) * (_CANDIDATES - 1)
            places = np.maximum(_CANDIDATES - steps.astype(int), 0)
            totals += np.bincount(places, weights[rows], len(totals))
    return totals


def _one_side(samples: Sequence[Weighted], peak: float, tolerance: float) -> np.ndarray:
    shares, tests = _shares(), []
    for histogram in (_histogram(*sample, peak) for sample in samples):
        above = histogram[:0:-1].cumsum()[::-1] - histogram[1:]
        for left_out, power in _TESTS:
            weights = np.append(0, histogram[1:] * (above >= left_out * histogram[1:].sum()))
            if (total := weights @ shares**power) > 1e-250:
                tests.append((weights / total, shares**power))
    chosen = np.array([0, _CANDIDATES])
    while tests:
        errors = np.array(
            [
                np.add.reduceat(
                    weights * (np.interp(shares, shares[chosen], f[chosen]) - f), chosen
                )
                for weights, f in tests
            ]
        )[:, :-1]
        if not len(errors := errors[errors.sum(axis=1) > tolerance]):
            break
        is_split = (errors > errors.max(axis=1, keepdims=True) / 3).any(axis=0)
        chosen = np.union1d(chosen, ((chosen[:-1] + chosen[1:]) // 2)[is_split])
    # A histogram rounds up, so a spike of volume may lie just under a level.
    spikes = chosen[np.max([w * f for w, f in tests] or [0 * shares], axis=0)[chosen] > 0.05]
    return peak * shares[np.union1d(chosen, np.maximum(spikes - 1, 0))]


def _between(levels: Any, values: Any) -> list[tuple[Any, Any]]:
    """The levels just below and just above each value, with their interpolation weights."""
    if len(levels) == 1:
        return [(np.zeros(len(values), int), np.ones(len(values)))]
    if namespace(levels) is jnp:  # `interp` has no slope at the last level
        under = jnp.clip(jnp.searchsorted(levels, values) - 1, 0, len(levels) - 2)
        part = (values - levels[under]) / (levels[under + 1] - levels[under])
        return [(under, 1 - part), (under + 1, part)]
    place = np.interp(values, levels, np.arange(len(levels)))
    under = np.minimum(place.astype(int), len(levels) - 2)
    return [(under, under + 1 - place), (under + 1, place - under)]


@dataclass(frozen=True)
class Levels:
    """Levels of the stress under a unit load, and of any residual stress.

    A state is one of each.
    """

    applied: Any
    residual: Any

    @classmethod
    def of(cls, samples: Sequence[Weighted], tolerance: float) -> "Levels":
        """Choose levels that are accurate for each of the `samples` separately."""
        samples = [sample for sample in samples if len(sample[1])]
        low = np.min([stresses.min(axis=(0, 1)) for stresses, _ in samples], axis=0)
        high = np.max([stresses.max(axis=(0, 1)) for stresses, _ in samples], axis=0)
        ends = np.array([min(low[0], 0), 0, max(high[0], 0)])
        peaks = ends[np.abs(ends) > _SAME * np.abs(ends).max()]
        sides = [_one_side(samples, peak, tolerance) for peak in peaks]
        applied = np.unique(np.concatenate([ends, *sides]))
        if len(low) == 1:
            return cls(applied, None)
        if high[1] - low[1] <= _SAME * abs(high[1]):
            return cls(applied, high[1:])
        count = min(
            _RESIDUAL_LEVELS * math.sqrt(USUAL_TOLERANCE / tolerance), _MOST_RESIDUAL_LEVELS
        )
        return cls(applied, np.linspace(low[1], high[1], math.ceil(count) + 1))

    def covering(self, stresses: Array) -> "Levels":
        """The levels, stretched to the range of traced `stresses`. They have no derivative."""
        low, high = lax.stop_gradient((stresses.min(axis=(0, 1)), stresses.max(axis=(0, 1))))
        least, most = np.minimum(self.applied[0], -1e-300), np.maximum(self.applied[-1], 1e-300)
        applied = self.applied * jnp.where(self.applied < 0, low[0] / least, high[0] / most).clip(
            1e-3
        )
        if self.residual is None:
            return Levels(applied, None)
        spare = 1e-3 * (1 + jnp.abs(high[1]))  # so that a uniform stress has a slope too
        return Levels(applied, jnp.linspace(low[1], high[1] + spare, max(len(self.residual), 2)))

    @property
    def states(self) -> Any:
        """All the states, with the shape (states, 1 or 2)."""
        if self.residual is None:
            return self.applied[:, None]
        xp = namespace(self.applied)
        return xp.stack(xp.meshgrid(self.applied, self.residual, indexing="ij"), -1).reshape(-1, 2)

    def around(self, stresses: Any) -> Iterator[tuple[Any, Any]]:
        """The states next to each of one plane's `stresses`, with their interpolation weights."""
        for level, weight in _between(self.applied, stresses[:, 0]):
            if self.residual is None:
                yield level, weight
                continue
            for other, part in _between(self.residual, stresses[:, 1]):
                yield level * len(self.residual) + other, weight * part

    def looked_up(self, table: np.ndarray, stresses: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """For each point, `table[state, column]` on its worst plane."""
        totals, columns = np.zeros(len(stresses)), np.broadcast_to(columns, len(stresses))
        for rows in in_pieces(len(stresses)):
            for plane in stresses[rows].swapaxes(0, 1):
                value = sum(w * table[state, columns[rows]] for state, w in self.around(plane))
                totals[rows] = np.maximum(totals[rows], value)
        return totals
