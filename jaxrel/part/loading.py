"""A part under its duty, and the stresses that decide the hazard at a point."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.checks import require
from jaxrel.core.model import KernelRunner
from jaxrel.fe.components import von_mises
from jaxrel.fe.field import StressField
from jaxrel.loads.directions import Directions
from jaxrel.loads.duty import Duty
from jaxrel.loads.motion import Motion, normal_stresses
from jaxrel.loads.schedule import Gains
from jaxrel.part.orientation import directions_for
from jaxrel.part.part import Part
from jaxrel.runtime import stream

T = TypeVar("T")
CHUNK = 2**16  # points at a time
_LARGE = 2**16  # from this many elements, compilation and threads save time
_HOTTEST, _ONE_CYCLE = 16, 1.1  # rows, and the cycles that their steps may amount to


@dataclass(frozen=True, eq=False)
class Loading:
    """`factor` multiplies every stress, to correct the mesh. `reference` is as in `Duty`."""

    part: Part
    duty: Duty
    runner: KernelRunner
    factor: float = 1.0
    reference: tuple[tuple[str, float], ...] = ()

    @property
    def field(self) -> StressField:
        return self.part.field

    @property
    def motion(self) -> Motion:
        return self.duty.motion

    def tensors_of(self, stresses: Iterable[Any]) -> Any:
        """The rows that `Motion` takes, from stresses of the unit cases that may be traced."""
        tensors = self.duty.combined(list(stresses))
        return tensors if self.factor == 1 else tensors * self.factor

    @functools.cached_property
    def tensors(self) -> np.ndarray:
        return self.tensors_of(field.values for field in self.part.fields)

    @property
    def gains(self) -> Gains:
        """Those of the `reference`."""
        return self.duty.schedule.channels.gains({"load": 1.0, "R": -1.0, **dict(self.reference)})

    @functools.cached_property
    def directions(self) -> Directions:
        rows, mesh = ~self.part.left_out, self.field.mesh
        if mesh and not rows.all():
            members = np.split(rows, np.cumsum([len(block.ids) for block in mesh.blocks])[:-1])
            rows = np.unique(
                np.hstack([self.field.rows(k)[m].ravel() for k, m in enumerate(members)])
            )
        tensors = self.tensors if self.part.left_out.sum() == 0 else self.tensors[rows]
        tensors = tensors.reshape(len(tensors), -1, 6)
        return directions_for(self.duty.schedule, tensors, self.gains.swing, self.runner.threads)

    @property
    def patterns(self) -> np.ndarray:
        """(rows, patterns, 6): stresses that show where and how the loads swing."""
        return self.motion.split(self.tensors).applied

    @property
    def signed_patterns(self) -> list[tuple[float, int]]:
        """Each applied pattern with each sign, as the `states` of a `Risk`."""
        return [(sign, k) for k in range(self.patterns.shape[1]) for sign in (1.0, -1.0)]

    @functools.cached_property
    def references(self) -> np.ndarray | None:
        """Loads at which to look, where a residual stress makes the pattern vary with the load."""
        applied, residual = self.motion.split(self.tensors)
        if residual is None:
            return None
        ratio = np.abs(residual).max() / max(np.abs(applied).max(), 1e-300)
        return (ratio or 1.0) * np.array([1.0, 4.0, 16.0, -1.0, -8.0])

    @functools.cached_property
    def _is_large(self) -> bool:
        mesh = self.field.mesh
        return mesh is not None and sum(len(block.ids) for block in mesh.blocks) >= _LARGE

    @property
    def for_threads(self) -> dict[str, Any]:
        """One compiled version throughout makes the rounding independent of thread order."""
        return {"runs": math.inf} if self._is_large else {}

    def measure(self, tensors: np.ndarray) -> np.ndarray:
        """The governing stresses, with the shape (points, stresses)."""
        size = CHUNK if self._is_large or len(tensors) > CHUNK else CHUNK // 16
        options: dict[str, Any] = {"size": size, **self.for_threads}
        arrays = self.references, tensors
        # Refinement asks for a few points at a time, and copying them to a GPU takes longer.
        runner = self.runner.host
        return np.stack(runner.rows(_measure, *arrays, motion=self.motion, **options)).T

    def resolved(self, tensors: np.ndarray) -> np.ndarray:
        """The stresses that a quadrature rule must resolve."""
        return self.measure(tensors)

    def for_cycles(self, tensors: Any) -> Any:
        """What a `Cycling` takes for these points."""
        return tensors

    def each(self, work: Callable[..., T], jobs: Iterable[tuple[Any, ...]]) -> Iterator[T]:
        """`work(*job)` for each job, in order. The pieces of a large mesh use every core."""
        if not self._is_large:
            return (work(*job) for job in jobs)
        self.measure(self.tensors[:1])  # so that only one thread counts the time to compile
        return stream.in_order(work, jobs, self.runner.threads)

    def require_one_cycle(self) -> None:
        """A law that takes steps as one cycle would miss the damage of any further ones."""
        if self.motion.kind != "steps":
            return
        require(not self.motion.has_residual, "add the residual stress to each of the steps.")
        steps = self.motion.split(self.tensors).applied
        hottest = np.argsort(-von_mises(np.ptp(steps, axis=1)))[:_HOTTEST]
        normal = self.runner.host.call(normal_stresses, steps[hottest])[:, 1]
        travel = np.abs(normal - np.roll(normal, 1, axis=1)).sum(axis=1)
        require(
            travel <= 2 * _ONE_CYCLE * np.ptp(normal, axis=1).max(),
            "the steps make more than one cycle. Give one cycle, or a `history` of one load case.",
        )


def _measure(references: Array | None, tensors: Array, *, motion: Motion) -> list[Array]:
    """One array for each stress, since XLA does not vectorise a loop that writes them in turn."""
    if references is None:
        sides = motion.sides(tensors)
        return [sides[:, 0], sides[:, 1]]
    each = jnp.broadcast_to(tensors[:, None], (len(tensors), len(references), tensors.shape[1]))
    return list(jnp.maximum(motion.on_peak_plane(each, references, 1.0).total, 0).T)
