"""The planes on which a defect may open, and the stress across each."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.loads.motion import Motion
from jaxrel.part.event_loading import EventLoading
from jaxrel.part.loading import CHUNK, Loading
from jaxrel.part.quadrature import Quadrature

CLASSES = 32
_CLASS_WIDTH = 0.15  # in ln(compression / tension)
# With a residual stress, the principal plane is found at these loads. They are multiples of the
# load whose peak equals the residual peak. The large ones come first: they give the load's planes.
_LOADS = np.array([100, -100, 1.5, -1.5])
_PIECE = 2**19


def _on_planes(loads: Array, tensors: Array, *, motion: Motion) -> Array:
    return motion.on_planes(tensors, loads)


@dataclass(frozen=True)
class Planes:
    """The planes of each point. Stresses have the shape (points, planes, 1 or 2).

    The last axis holds the stress under a unit load, and any mean stress. The first plane has
    the largest tension. If the load `reverses`, the second plane has the largest compression.
    """

    loading: Loading
    reverses: bool

    @property
    def every(self) -> "Planes":
        """With any further planes on which sound metal may fail."""
        return self

    @property
    def signs(self) -> np.ndarray:
        return np.array([1.0, -1.0][: 1 + (self.reverses and not self.loading.motion.is_symmetric)])

    @property
    def _loads(self) -> np.ndarray:
        references, motion = self.loading.references, self.loading.motion
        loads = _LOADS[_LOADS > 0] if motion.is_symmetric else _LOADS
        return loads if references is None else references[0] * loads

    def _signed(self, sides: Any) -> Any:
        return (sides[:, : len(self.signs)] * self.signs)[:, :, None]

    def measure(self, tensors: np.ndarray) -> np.ndarray:
        """The stresses that a quadrature rule must resolve."""
        stresses = self.loading.resolved(tensors)
        return stresses if self.loading.motion.has_mean else stresses[:, : len(self.signs)]

    def of(self, tensors: np.ndarray) -> np.ndarray:
        loading = self.loading
        if not loading.motion.has_mean:
            return self._signed(loading.measure(tensors))
        options: dict[str, Any] = {"size": CHUNK // 16, "motion": loading.motion}
        return np.asarray(loading.runner.rows(_on_planes, self._loads, tensors, **options))

    def of_traced(self, tensors: Any) -> Array:
        motion, tensors = self.loading.motion, jnp.asarray(tensors)
        if motion.has_mean:
            return motion.on_planes(tensors, self._loads)
        return self._signed(motion.sides(tensors))

    def in_region(self, region: Quadrature) -> np.ndarray:
        if not self.loading.motion.has_mean:
            return self._signed(region.stresses)
        return np.concatenate([self.of(tensors) for tensors, _, _ in region.points()])

    def classes(self, stresses: np.ndarray) -> np.ndarray:
        """Classify points by their ratio of compression to tension, so that a class has one worst
        plane.
        """
        if stresses.shape[1] == 1 or self.loading.motion.is_symmetric:
            return np.zeros(len(stresses), int)
        tension, compression = (
            np.maximum(s * stresses[:, k, 0], 1e-100) for k, s in ((0, 1), (1, -1))
        )
        place = np.floor(np.log(compression / tension) / _CLASS_WIDTH) + CLASSES // 2
        return np.clip(place, 0, CLASSES - 1).astype(int)


class EveryEventPlane(Planes):
    """Under events, a plane has the stresses of `Reference.summary`."""

    loading: EventLoading

    def of(self, tensors: np.ndarray) -> np.ndarray:
        return self.loading.summaries(tensors)

    def of_traced(self, tensors: Any) -> Array:
        return jnp.asarray(self.of(tensors))


class EventPlanes(EveryEventPlane):
    """A defect grows on one plane only. That need not be the plane of the peak."""

    @property
    def every(self) -> Planes:
        return EveryEventPlane(self.loading, self.reverses)

    def of(self, tensors: np.ndarray) -> np.ndarray:
        return self.loading.most_opened(tensors)[:, None]


def in_pieces(count: int) -> Iterator[slice]:
    return (slice(start, start + _PIECE) for start in range(0, count, _PIECE))
