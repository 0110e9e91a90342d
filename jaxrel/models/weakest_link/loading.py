"""A stress field under its loads, and the stresses that decide the hazard at a point."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.model import KernelRunner
from jaxrel.fe.field import StressField
from jaxrel.models.weakest_link.part import sides_of, with_residual
from jaxrel.runtime import stream

T = TypeVar("T")
CHUNK = 2**16  # points at a time
_LARGE = 2**16  # from this many elements, compilation and threads save time


@dataclass(frozen=True)
class Loading:
    """`channels` has six columns for the load, six more if `rotating`, and six for a `residual`."""

    field: StressField
    channels: np.ndarray
    rotating: bool
    residual: bool
    symmetry: float
    runner: KernelRunner

    @functools.cached_property
    def references(self) -> np.ndarray | None:
        """Reference loads.

        Several are needed, as a residual stress makes the pattern vary with load.
        """
        if not self.residual:
            return None
        ratio = np.abs(self.channels[:, -6:]).max() / max(
            np.abs(self.channels[:, :-6]).max(), 1e-300
        )
        return (ratio or 1.0) * np.array([1.0, 4.0, 16.0, -1.0, -8.0])

    @functools.cached_property
    def _is_large(self) -> bool:
        mesh = self.field.mesh
        return mesh is not None and sum(len(block.ids) for block in mesh.blocks) >= _LARGE

    def raised(self, factor: float) -> "Loading":
        return self if factor == 1 else replace(self, channels=self.channels * factor)

    def measure(self, tensors: np.ndarray) -> np.ndarray:
        """The governing stresses, with the shape (points, stresses), from rows like those of
        `channels`.
        """
        options: dict[str, Any] = {"size": CHUNK if len(tensors) > CHUNK else CHUNK // 16}
        if self._is_large:
            # Using one compiled version throughout makes the rounding independent of thread order.
            options = {"size": CHUNK, "runs": math.inf}
        arrays = self.references, tensors
        # Refinement asks for a few points at a time, and copying them to a GPU takes longer.
        runner = self.runner.host
        return np.stack(runner.rows(_measure, *arrays, rotating=self.rotating, **options)).T

    def each(self, work: Callable[..., T], jobs: Iterable[tuple[Any, ...]]) -> Iterator[T]:
        """`work(*job)` for each job, in order. The pieces of a large mesh use every core."""
        if not self._is_large:
            return (work(*job) for job in jobs)
        self.measure(self.channels[:1])  # so that only one thread counts the time to compile
        return stream.in_order(work, jobs, self.runner.threads)


def _measure(references: Array | None, tensors: Array, *, rotating: bool) -> list[Array]:
    """One array for each stress, since XLA does not vectorise a loop that writes them in turn."""
    if references is None:
        sides = sides_of(tensors, rotating)
        return [sides[:, 0], sides[:, 1]]
    each = jnp.broadcast_to(tensors[:, None], (len(tensors), len(references), tensors.shape[1]))
    return list(jnp.maximum(with_residual(each, references[:, None], 1.0, rotating)[0], 0).T)
