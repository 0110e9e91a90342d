"""Levels for a schedule of events, under which points also differ in the shape of their cycles.

Points of a similar shape form a class. A state is the most typical point of a class, scaled to one
of the levels of size.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jax import Array, lax

from jaxrel.loads.merging import group_means, grouped, importance_of
from jaxrel.part.event_loading import SUMMARY
from jaxrel.part.levels import Levels, Weighted
from jaxrel.part.refinement import USUAL_TOLERANCE
from jaxrel_kernels.arrays import namespace

_CLASSES, _MOST_CLASSES = 16, 64  # at the usual tolerance, and at any
_POWERS = 6.0, 12.0, 24.0  # of the size, which the risk may follow
# How far ln(damaging stress) moves with each stress of the shape, and with the channels' weights.
_BY_SHAPE, _BY_DIRECTION = np.array([1.0, 0.7, 0.2, 0.3]), 0.1
_SAMPLED = 20_000


def _shapes(stresses: Any, spread: np.ndarray) -> Any:
    xp, sizes = namespace(stresses), stresses[:, :1] + 1e-30
    each = stresses[:, 1:SUMMARY] * _BY_SHAPE, stresses[:, SUMMARY:] @ spread * _BY_DIRECTION
    return xp.hstack(each) / sizes


@dataclass(frozen=True)
class EventLevels(Levels):
    """`typical` is the point of each class at a size of 1. `spread` has the gains in it."""

    typical: np.ndarray
    spread: np.ndarray

    @classmethod
    def among(
        cls, samples: Sequence[Weighted], tolerance: float, spread: np.ndarray
    ) -> "EventLevels":
        """The first of the `samples` gives the classes."""
        sizes = Levels.of([(s[..., :1].clip(0), weights) for s, weights in samples], tolerance)
        stresses, weights = samples[0][0][:, 0], samples[0][1]
        relative = stresses[:, 0] / (stresses[:, 0].max() + 1e-30) + 1e-9
        ticks = np.cumsum(importance_of(relative, weights, _POWERS))
        rows, counts = np.unique(
            np.searchsorted(ticks, (np.arange(_SAMPLED) + 0.5) / _SAMPLED), return_counts=True
        )
        shapes = _shapes(stresses := stresses[rows], spread)
        most = np.clip(round(_CLASSES * np.sqrt(USUAL_TOLERANCE / tolerance)), 8, _MOST_CLASSES)
        groups = grouped(shapes.T.round(4), counts, most)
        centres = np.stack([group_means(groups, counts, column) for column in shapes.T], axis=1)
        typical = stresses[((shapes[:, None] - centres) ** 2).sum(axis=-1).argmin(axis=0)]
        return cls(sizes.applied, None, typical / (typical[:, :1] + 1e-30), spread)

    def covering(self, stresses: Array) -> "EventLevels":
        return replace(self, applied=super().covering(stresses).applied)

    @property
    def states(self) -> Any:
        return (self.applied[:, None, None] * self.typical).reshape(-1, self.typical.shape[1])

    def around(self, stresses: Any) -> Iterator[tuple[Any, Any]]:
        centres = _shapes(self.typical, self.spread)
        plain = stresses if namespace(stresses) is np else lax.stop_gradient(stresses)
        scores = _shapes(plain, self.spread) @ centres.T - (centres**2).sum(axis=1) / 2
        classes = scores.argmax(axis=1)
        for level, weight in super().around(stresses):
            yield level * len(centres) + classes, weight
