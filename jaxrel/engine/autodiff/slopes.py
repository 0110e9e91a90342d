"""The derivative of a sampled pf inside a JAX transformation.

The failure indicator is replaced by a smooth step across the limit state. The step is applied to
the conditions, so a switch that moves has a derivative like any other limit state.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxrel.core.reason import Reason
from jaxrel.engine.autodiff import scores
from jaxrel.engine.design_points.fused_search import flags
from jaxrel.engine.evaluators.conditions import Logic
from jaxrel.engine.evaluators.limit_state import LimitState
from jaxrel.engine.samplers import Sampler, Weighted
from jaxrel_kernels.random.generator import Key, Noise
from jaxrel_kernels.reliability import branches, logic, smoothing
from jaxrel_kernels.reliability.logic import Event

T = TypeVar("T")
_MOST_SMOOTHED, _FOR_DEPTH, _FOR_SCALES = 2**20, 2**12, 2**7  # numbers of samples
# Samples at a time. A derivative stores far more than a count, and the caller may `vmap` it.
_GPU_DIFFERENTIATED = 2**16
_NEAR = 20  # a derivative needs this many samples within one smoothing width of the limit state
_FAR = 1e3  # standard deviations; the distance given to a sample far from the limit state
_USUAL_PF = 1e-300, 0.999  # pf is clipped to this range, so that beta is finite
_STANDARD_ERRORS, _ALLOWED = 5, 0.03  # tolerances of the check on the smoothing


class Shape(NamedTuple):
    """The settings of a run that are fixed at compile time.

    Attributes:
        chunk: The samples that a CPU holds at a time. A derivative uses whole chunks on any device.
        by_mode: Whether each mode gets its own derivative.
        gpu_chunk: The most samples that the GPU holds at a time, or 0 on a CPU.
        scored: The traced inputs that have a score.
        needs_scores: Whether one of them moves a jump, so that smoothing cannot work.
    """

    samples: int
    chunk: int
    logic: Logic
    by_mode: bool
    gpu_chunk: int
    scored: tuple[str, ...] = ()
    needs_scores: bool = False

    @property
    def events(self) -> tuple[Event, ...]:
        """The events that are tracked. The part fails if any one of them occurs."""
        return self.logic.by_mode if self.by_mode else (self.logic.system,)


class _Seen(NamedTuple):
    """One sample, with the condition that decides each event. No derivatives flow through it."""

    u: Array
    weight: Array
    has_failed: Array
    conditions: Array
    distances: Array
    slopes: Array
    normal: Array

    @property
    def all_conditions(self) -> Array:
        """The conditions of `all_distances`."""
        nearest = jnp.take_along_axis(self.conditions, self.distances.argmin(-1)[..., None], -1)
        return jnp.concatenate([nearest, self.conditions], axis=-1)

    @property
    def all_distances(self) -> Array:
        """The distance to the limit state of the system, followed by that of each event."""
        return jnp.concatenate(
            [self.distances.min(axis=-1, keepdims=True), self.distances], axis=-1
        )


class _Sums(NamedTuple):
    """Sums over one chunk of samples.

    Shifting u changes pf by exactly E[u 1(failed)]. `gap` is the error of the smoothed estimate of
    that change.
    """

    steps: Array
    scores: Array
    near: Array
    shift: Array
    gap: Array
    gap_squared: Array


def noise_from(
    limit: LimitState, sampler: Sampler, key: Key, start: Array, count: int
) -> list[Noise]:
    index = start + jnp.arange(count, dtype=jnp.uint64)
    # Use JAX's own functions, as on a GPU, because the fast versions have no derivatives.
    return sampler.noise(limit.joint, key, index, jnp.float64, on_gpu=True)


def chunk_starts(samples: int, chunk: int) -> Array:
    return jnp.arange(math.ceil(samples / chunk), dtype=jnp.uint64) * chunk


def over_chunks(function: Callable[[Array], T], starts: Array, chunk: int, gpu_chunk: int) -> T:
    """Apply a function to the start of each chunk. A GPU runs several chunks at a time."""
    at_once = min(gpu_chunk, _GPU_DIFFERENTIATED) // chunk
    return lax.map(function, starts, batch_size=min(at_once, len(starts)) if at_once > 1 else None)


def _scales(limit: LimitState, shape: Shape) -> Array:
    if all(isinstance(event, int) for event in shape.events):
        return jnp.ones(shape.logic.count)
    plain = np.random.default_rng(0).standard_normal((_FOR_SCALES, limit.joint.dimension))
    return jnp.asarray(branches.spreads(jax.vmap(limit.margins)(plain)[:, : shape.logic.count]))


def _seen(
    limit: LimitState, mixture: Weighted, scales: Array, shape: Shape, noise: list[Noise]
) -> _Seen:
    (u, weight), own = mixture.point(noise), shape.logic
    margins = limit.margins(u)
    true = margins[own.count] if own.is_guessed else limit.names.system_margin(margins)
    scaled = margins[: own.count] / scales
    conditions = jnp.array(
        [e if isinstance(e, int) else logic.deciding(e, scaled) for e in shape.events], int
    )
    g, gradients = limit.linearised_each(u, conditions)
    slopes = jnp.linalg.norm(gradients, axis=1)
    is_usable = jnp.isfinite(g / slopes + slopes + true)
    slopes = jnp.where(is_usable, slopes, 1.0)
    distances = jnp.where(is_usable, g / slopes, jnp.where(g > 0, _FAR, -_FAR))
    normals = jnp.where(is_usable[:, None], -gradients / slopes[:, None], 0.0)
    return _Seen(
        u, weight, ~jnp.greater(true, 0), conditions, distances, slopes, normals[distances.argmin()]
    )


def smoothed(
    limit: LimitState, mixture: Weighted, key: Key, pf: Array, shape: Shape
) -> tuple[Array, Array]:
    """Return values with the derivatives of the pf of the system and of each event.

    If smoothing fails, this also returns a `Reason`, and only `Shape.scored` have a derivative.
    """
    held, samples = lax.stop_gradient(limit), min(shape.samples, _MOST_SMOOTHED)
    chunk, scales = min(shape.chunk, samples), _scales(held, shape)

    @jax.jit  # traced once for both uses
    def look(start: Array) -> _Seen:
        noise = noise_from(held, mixture, key, start, chunk)
        return jax.vmap(lambda own: _seen(held, mixture, scales, shape, own), -1)(noise)

    first = lax.map(look, chunk_starts(min(samples, _FOR_DEPTH), chunk))
    distances = first.all_distances.reshape(-1, len(pf))
    deciding = first.all_conditions.reshape(-1, len(pf))
    widths = smoothing.width(
        ndtri(jnp.clip(pf, *_USUAL_PF)),
        smoothing.depth(distances, first.weight.reshape(-1, 1)),
        smoothing.clearance(distances, deciding, shape.logic.count),
    )
    discrete = [name for name in shape.scored if name in limit.joint.discrete]
    stepless = replace(limit, joint=scores.with_steps_held(limit.joint))

    def one(seen: _Seen) -> _Sums:
        is_near = jnp.abs(seen.distances) < smoothing.REACH * widths.max()
        # Distant samples add nothing. Move them to the origin to avoid a NaN derivative.
        moving = stepless.margins(jnp.where(is_near.any(), seen.u, 0.0), differentiable=True)
        each = jnp.where(is_near, moving[seen.conditions] / seen.slopes, seen.distances)
        z = jnp.append(each[seen.distances.argmin()], each) / widths
        own = seen.distances.min() / widths[0]
        shift = jnp.where(seen.has_failed, seen.weight, 0.0) * seen.u
        gap = shift - seen.weight * smoothing.kernel(own) / widths[0] * seen.normal
        gap *= scores.is_continuous(held.joint)
        failed = jnp.where(jnp.append(seen.has_failed, seen.distances <= 0), seen.weight, 0.0)
        x = held.joint.random_at(seen.u) if shape.scored else {}
        by_steps, by_all = (scores.log_density(limit.joint, k, x) for k in (discrete, shape.scored))
        steps = seen.weight * smoothing.step(-z) + failed * by_steps
        return _Sums(steps, failed * by_all, 1.0 * (jnp.abs(own) < 1), shift, gap, gap**2)

    @jax.checkpoint
    def some(start: Array) -> _Sums:
        return jax.tree.map(lambda a: a.mean(axis=0), jax.vmap(one)(look(start)))

    starts = chunk_starts(samples, chunk)
    means = jax.tree.map(
        lambda a: a.mean(axis=0), over_chunks(some, starts, chunk, shape.gpu_chunk)
    )
    count = len(starts) * chunk
    errors = jnp.sqrt(means.gap_squared / count)
    allowed = _STANDARD_ERRORS * errors + _ALLOWED * jnp.linalg.norm(means.shift)
    reasons = {
        Reason.FEW_NEAR_THE_LIMIT: means.near * count < _NEAR,
        Reason.JUMP: (jnp.abs(means.gap) > allowed).any(),
    }
    reason = flags(reasons)
    chosen = jnp.where((reason == 0) & (not shape.needs_scores), means.steps, means.scores)
    return chosen * jnp.exp(mixture.density.log_scale), reason
