"""How a duty's stress patterns move in time, and the normal stress that this puts on a plane."""

from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel_kernels.mechanics import principal

_NUDGE = 1e-3


class Stresses(NamedTuple):
    """The `applied` patterns, (..., patterns, 6), and any `residual` stress, (..., 6)."""

    applied: Any
    residual: Any


class OnPlane(NamedTuple):
    """The normal stress on a plane, and the part of it that is not residual."""

    total: Array
    applied: Array


def _largest(tensors: Array) -> Array:
    return principal.extremes(tensors)[0]


def _best(tensors: Array, scores: Array) -> Array:
    """The tensor with the highest score, out of those along the last axis but one."""
    is_best = np.arange(scores.shape[-1]) == scores.argmax(axis=-1)[..., None]
    return jnp.where(is_best[..., None], tensors, 0.0).sum(axis=-2)


def _longest(chords: Array) -> Array:
    both = jnp.concatenate([chords, -chords], axis=-2)
    high, low = principal.extremes(chords)
    return _best(both, jnp.concatenate([high, -low], axis=-1))


def normal_stresses(steps: Array) -> Array:
    """(..., 2, steps): on the plane of the highest stress, and on that of the largest range."""
    shifts = range(1, steps.shape[-2] // 2 + 1)
    chords = jnp.stack([_longest(steps - jnp.roll(steps, k, axis=-2)) for k in shifts], axis=-2)
    leads = jnp.stack([_best(steps, _largest(steps)), _longest(chords)], axis=-2)[..., None, :]
    # Along a principal direction, a tensor's component is the principal value's derivative.
    return (_largest(leads + _NUDGE * steps[..., None, :, :]) - _largest(leads)) / _NUDGE


class Motion(NamedTuple):
    """One pattern that is scaled, two that rotate as cos and sin, or a pattern for each step.

    Its methods take rows of `tensors`, with six columns for each pattern and for any residual.
    With events there is a pattern for each channel, and `Directions` gives the planes.
    """

    kind: Literal["proportional", "rotating", "steps", "events"]
    has_residual: bool

    @property
    def has_mean(self) -> bool:
        """Whether points differ in their stress ratio, so that one stress cannot describe each."""
        return self.has_residual or self.kind in ("steps", "events")

    @property
    def is_symmetric(self) -> bool:
        """Whether the two ends of a cycle mirror each other, so that one of them tells all."""
        return self.kind == "rotating"

    def split(self, tensors: Any) -> Stresses:
        each = tensors.reshape(*tensors.shape[:-1], -1, 6)
        if self.has_residual:
            return Stresses(each[..., :-1, :], each[..., -1, :])
        return Stresses(each, None)

    def _at_peak(self, applied: Array, constant: Any = 0.0) -> Array:
        if self.kind == "rotating":
            return principal.rotating(applied[..., 0, :], applied[..., 1, :], constant)
        return applied[..., 0, :]

    def sides(self, tensors: Array) -> Array:
        """(..., 2): the largest tension and compression under a unit load.

        For steps, the second is the largest amplitude.
        """
        applied = self.split(tensors).applied
        if self.kind == "steps":
            normal = normal_stresses(applied)
            peak, amplitude = normal[..., 0, :].max(-1), jnp.ptp(normal[..., 1, :], axis=-1) / 2
            return jnp.stack([jnp.maximum(peak, 0), amplitude], axis=-1)
        high, low = principal.extremes(self._at_peak(applied))
        if self.is_symmetric:
            return jnp.stack([high, high], axis=-1)
        return jnp.stack([jnp.maximum(high, 0), jnp.maximum(-low, 0)], axis=-1)

    def swing(self, tensors: Array) -> Array:
        """The largest stress that a unit load moves."""
        sides = self.sides(tensors)
        return sides[..., 1] if self.kind == "steps" else jnp.maximum(sides[..., 0], sides[..., 1])

    def on_peak_plane(self, tensors: Array, load: Any, residual: Any) -> OnPlane:
        """Across the principal plane of the applied and the residual stress together."""
        applied, constant = self.split(tensors)
        constant = residual * constant
        moving = self._at_peak(jnp.expand_dims(load, (-1, -2)) * applied, constant)
        peak, less = (_largest(constant + f * moving) for f in (1, 1 - _NUDGE))
        return OnPlane(peak, (peak - less) / _NUDGE)

    def on_load_plane(self, tensors: Array, load: Any, residual: Any) -> OnPlane:
        """Across the principal plane of the applied stress alone."""
        applied, constant = self.split(tensors)
        moving = self._at_peak(load * applied)
        alone, more = (_largest(moving + f * (residual * constant)) for f in (0, _NUDGE))
        return OnPlane(alone + (more - alone) / _NUDGE, alone)

    def on_planes(self, tensors: Array, loads: Any) -> Array:
        """(points, planes, 2): the stress that a unit load moves, and the mean stress.

        With a residual stress, the planes are the principal ones at each of the `loads`.
        """
        if self.kind == "steps":
            normal = normal_stresses(self.split(tensors).applied)
            high, low = normal.max(axis=-1), normal.min(axis=-1)
            return jnp.stack([(high - low) * np.array([1, -1]), high + low], axis=-1) / 2
        each = jnp.broadcast_to(tensors[:, None], (len(tensors), len(loads), tensors.shape[1]))
        total, applied = self.on_peak_plane(each, loads, 1.0)
        return jnp.stack([applied / loads, total - applied], axis=-1)
