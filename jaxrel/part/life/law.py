"""What such a law sees of a plane, and the life that follows from its damage by Miner's rule."""

import abc
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.core.model import Inputs
from jaxrel.loads.directions import Directions
from jaxrel.loads.load_cycles import LoadCycles, Weighting
from jaxrel.part.orientation import signal_of
from jaxrel_kernels.mechanics.principal import safe_sqrt

SCATTER = "strength_scatter"  # an input that multiplies the fatigue strength
NO_STRESS = 1e-6  # MPa, up to which life is infinite
NEVER = 100.0  # added to ln(life) where it is infinite, so that such places can still be ranked
# A stress times this is a vector whose length is its von Mises stress.
_DEVIATOR = np.zeros((6, 5))
_DEVIATOR[:3, :2] = np.array([[1, -0.5, -0.5], [0, 0.75**0.5, -(0.75**0.5)]]).T
_DEVIATOR[3:, 2:] = 3**0.5 * np.eye(3)


class Planes(NamedTuple):
    """Planes, each with the stress of the unit cases and its relative gradient at its site.

    `is_lateral` is 1 where the law's lateral factor applies, and otherwise 0.
    """

    tensors: Any
    gradients: Any
    axes: Any
    is_lateral: Any

    def rows(self, chosen: Any) -> "Planes":
        return Planes(*(column[chosen] for column in self))


class Damage(NamedTuple):
    """What a law gives for each plane.

    Attributes:
        logs: (planes, cycles), the logarithm of the damage of one cycle.
        spare: The margin against any damage at all, like ln(life). Above 0, life is infinite.
        local: Stresses to report, by name.
        is_harmful: Which cycles count.
    """

    logs: Any
    spare: Any
    local: Inputs
    is_harmful: Any = True


class OnPlanes:
    """The stresses on planes. Without `cycles`, they are looked up in the table.

    The inputs `load` and `residual` are applied last. Samples that differ only in them, or in the
    material, then share all the work on tensors.
    """

    def __init__(
        self, table: Directions, x: Inputs, planes: Planes, lateral: Any, cycles: LoadCycles | None
    ) -> None:
        swing, offset = table.channels.gains({**x, "load": 1.0, "residual": 0.0})
        self.planes, self._spread, self._load = planes, table.spread, x["load"]
        self._residual = x.get("residual", 1.0) * table.channels.has_residual
        self._moving = planes.tensors * swing[:, None]
        self._steady = (planes.tensors * offset[:, None]).sum(axis=1)
        self.signal = signal_of(planes.axes, lateral * planes.is_lateral[:, None])
        weights = (self._moving * self.signal[:, None]).sum(axis=-1)
        self.cycles = cycles or table.looked_up(self._load * weights)
        halves = (self.cycles.halves * weights[:, None]).sum(axis=-1)
        self.amplitudes = jnp.abs(self._load) * jnp.abs(halves)

    def means(self, component: Array) -> Array:
        """(planes, cycles): the mean of a sum of the stress's components, with these weights."""
        weights = (self._moving * component[:, None]).sum(axis=-1)
        steady, residual = (
            (tensor * component).sum(axis=-1, keepdims=True)
            for tensor in (self._steady, self.planes.tensors[:, -1])
        )
        unit = (self.cycles.means * weights[:, None]).sum(axis=-1) + steady
        return self._load * unit + self._residual * residual

    @property
    def ends(self) -> Array:
        """(planes, 2, 6): the stress at the two ends of the signal."""
        unit = (self.cycles.ends[..., None] * self._moving[:, None]).sum(2) + self._steady[:, None]
        return self._load * unit + self._residual * self.planes.tensors[:, -1:]

    @functools.cached_property
    def _modes(self) -> Array:
        """(planes, rank, 6): parts of the stress that move independently of each other."""
        return (self._spread[:, :, None] * self._moving[:, :, None]).sum(axis=1)

    @property
    def pattern(self) -> Array:
        """(planes, 6): the stress that moves with the signal, with any size."""
        return (self._modes * (self._modes * self.signal[:, None]).sum(-1)[..., None]).sum(axis=1)

    @property
    def width(self) -> Array:
        """The width of the path of the deviator over its length: 0 for a line, 1 for a circle."""
        if self._spread.shape[1] == 1:
            return jnp.zeros(len(self.signal), self.signal.dtype)
        vectors = (self._modes[..., None] * _DEVIATOR.astype(self.signal.dtype)).sum(axis=-2)
        vectors /= jnp.abs(lax.stop_gradient(vectors)).max(axis=(1, 2), keepdims=True) + 1e-20
        moment = (vectors[:, :, None] * vectors[:, None]).sum(axis=-1)
        trace = (vectors * vectors).sum(axis=(1, 2))
        # For an ellipse this is (2 w / (1 + w**2))**2, which needs no eigenvalues.
        square = (2 * (trace**2 - (moment * moment).sum(axis=(1, 2))) / (trace**2 + 1e-20)).clip(
            0, 1
        )
        return safe_sqrt(square - 1e-12) / (1 + safe_sqrt(1 - square))


class Lives(NamedTuple):
    """For each plane. `log_life` is in passes of the duty, and is finite even where life is not."""

    log_life: Any
    spare: Any
    local: Inputs

    @property
    def ranked(self) -> Any:
        return self.log_life + NEVER * (self.spare > 0)


class PlaneLaw(abc.ABC):
    """The physics of one plane. A subclass is a static pytree."""

    @abc.abstractmethod
    def damage(self, x: Inputs, on: OnPlanes) -> Damage: ...

    @abc.abstractmethod
    def lateral(self, x: Inputs) -> Any:
        """The lateral factor of the signal that is counted. See `orientation`."""

    @abc.abstractmethod
    def kinds(self, x: Inputs) -> tuple[float, ...]:
        """The values of `is_lateral` to try."""

    @abc.abstractmethod
    def leans(self, x: Inputs) -> tuple[Any, ...]:
        """How far the mean stress may turn the plane, as one or two mean stress sensitivities."""

    @abc.abstractmethod
    def weighting(self, x: Inputs) -> Weighting: ...

    @abc.abstractmethod
    def static_stress(self, tensors: Array) -> Array:
        """The stress that decides rupture."""

    @abc.abstractmethod
    def rupture(self, x: Inputs, stress: Array) -> Array | None:
        """The margin of that stress, if the strength is known."""

    def normal(self, axes: np.ndarray) -> np.ndarray:
        """Of the crack."""
        return axes[..., 0, :]

    def lives(
        self, table: Directions, x: Inputs, planes: Planes, cycles: LoadCycles | None = None
    ) -> Lives:
        on = OnPlanes(table, x, planes, self.lateral(x), cycles)
        logs, spare, local, is_harmful = self.damage(x, on)
        most = lax.stop_gradient(logs.max(axis=1, keepdims=True))  # so that nothing underflows
        shares = jnp.exp(logs - most)
        # The worst cycle always counts, so that the life runs on smoothly under a fatigue limit.
        counts = on.cycles.counts * (is_harmful | (shares > 0.9999))
        return Lives(-most[:, 0] - jnp.log((counts * shares).sum(axis=1) + 1e-30), spare, local)
