"""Sampled pf inside `jit`, `grad` and `vmap`.

The value is the plain count. Its derivative is that of a smooth step across the limit state, on
samples of its own. With too few samples near the limit state it is NaN, never a silent zero.
"""

import functools
import math
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr, ndtri

from jaxrel.core.checks import require
from jaxrel.core.figures import Estimate, Figures
from jaxrel.engine.analysis import Analysis
from jaxrel.engine.answer import Answer, reliability_index
from jaxrel.engine.autodiff import implicit
from jaxrel.engine.evaluators import fused
from jaxrel.engine.evaluators.flags import Flags
from jaxrel.engine.evaluators.jax_function import JaxFunction
from jaxrel.engine.evaluators.limit_state import LimitState
from jaxrel.engine.evaluators.outcomes import OutcomeNames
from jaxrel.engine.samplers import Mixture, Plain, Sampler
from jaxrel.engine.streams import Stream
from jaxrel_kernels.compiling.selection import smallest
from jaxrel_kernels.random.generator import Key, Noise
from jaxrel_kernels.random.tails import Z95
from jaxrel_kernels.reliability import smoothing, tally

_MOST_SMOOTHED = 2**20
_NEAR = 20  # samples within a width of the limit state, under which there is no derivative
_FAR = 1e3  # standard deviations, for a sample that is nowhere near the limit state
_USUAL_PF = 1e-300, 0.999  # within these, beta is finite
# By default a run takes about half a second. Importance samples tell more, so fewer will do.
_COST, _FEWEST, _MOST_PLAIN, _MOST_WEIGHTED = 1e10, 2**10, 2**20, 2**16
_Arguments: TypeAlias = tuple[LimitState, Mixture | None, Key]


class _Shape(NamedTuple):
    """The static side of a run."""

    samples: int
    chunk: int
    names: OutcomeNames


class _Sampled(NamedTuple):
    """pf and its standard error, for the system and for each counted mode."""

    pf: Array
    std: Array
    mode_pf: Array
    mode_std: Array
    undefined: Array


def _noise(limit: LimitState, sampler: Sampler, key: Key, start: Array, count: int) -> list[Noise]:
    index = start + jnp.arange(count, dtype=jnp.uint64)
    # JAX's own functions, as on a GPU: fast maths has no derivatives.
    return sampler.noise(limit.joint, key, index, jnp.float64, on_gpu=True)


def _starts(samples: int, chunk: int) -> Array:
    return jnp.arange(math.ceil(samples / chunk), dtype=jnp.uint64) * chunk


def _smoothed(
    limit: LimitState, mixture: Mixture, key: Key, known: _Sampled, shape: _Shape
) -> tuple[tuple[Array, Array], Array]:
    """The smoothed pf of the system and of each counted mode; and the samples near the limit."""
    held, modes = lax.stop_gradient(limit), jnp.arange(len(shape.names.modes))
    samples = min(shape.samples, _MOST_SMOOTHED)
    chunk = min(shape.chunk, samples)
    width, mode_widths = (
        smoothing.width(ndtri(jnp.clip(pf, *_USUAL_PF))) for pf in (known.pf, known.mode_pf)
    )
    reach = smoothing.REACH * jnp.append(width, mode_widths).max()

    def one(noise: list[Noise]) -> tuple[tuple[Array, Array], Array]:
        u, weight = mixture.point(noise)
        g, gradients = jax.vmap(held.linearised, (None, 0))(u, modes)
        slopes = jnp.linalg.norm(gradients, axis=1)
        near = jnp.abs(g) < reach * jnp.where(jnp.isfinite(slopes), slopes, 0)
        near &= ~jnp.isnan(g).any()
        # Far samples add nothing, so they move to the origin rather than risk a NaN derivative.
        moving = limit.margins(jnp.where(near.any(), u, 0.0), differentiable=True)
        far = jnp.where(g > 0, _FAR, -_FAR)
        distances = jnp.where(near, moving / jnp.where(near, slopes, 1.0), far)
        z, mode_z = smallest(distances) / width, distances[: len(mode_widths)] / mode_widths
        return (weight * smoothing.step(-z), weight * smoothing.step(-mode_z)), jnp.abs(z) < 1

    @jax.checkpoint
    def some(start: Array) -> tuple[tuple[Array, Array], Array]:
        steps, near = jax.vmap(one, -1)(_noise(held, mixture, key, start, chunk))
        return jax.tree.map(lambda a: a.mean(axis=0), steps), near.sum()

    steps, near = lax.map(some, _starts(samples, chunk))
    return jax.tree.map(lambda a: a.mean(axis=0) * jnp.exp(mixture.log_scale), steps), near.sum()


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def _counted(limit: LimitState, mixture: Mixture | None, key: Key, shape: _Shape) -> _Sampled:
    everything = np.uint64(0), np.uint64(shape.samples)
    sums = fused.count_kernel(
        limit, mixture or Plain(), key, 1.0, everything, chunk=shape.chunk, on_gpu=False
    )
    mean = (sums.counts if sums.weights is None else sums.weights) / shape.samples
    square = mean if sums.squares is None else sums.squares / shape.samples
    scale = jnp.exp(mixture.log_scale) if mixture else 1.0
    pf = Flags.named(shape.names, scale * mean)
    std = Flags.named(
        shape.names, scale * jnp.sqrt(jnp.maximum(square - mean**2, 0) / shape.samples)
    )
    mode_pf, mode_std = (jnp.array(list(flags.modes.values()), float) for flags in (pf, std))
    return _Sampled(pf.failed, std.failed, mode_pf, mode_std, pf.undefined)


@_counted.defjvp
def _counted_jvp(
    shape: _Shape, primals: _Arguments, tangents: _Arguments
) -> tuple[_Sampled, _Sampled]:
    (limit, mixture, key), (moving, _, _) = primals, tangents
    values = _counted(limit, mixture, key, shape)
    sampler = jax.tree.map(jnp.asarray, mixture or Mixture.standard(limit.joint.dimension))

    def smoothed(state: LimitState) -> tuple[tuple[Array, Array], Array]:
        return _smoothed(state, sampler, key, lax.stop_gradient(values), shape)

    _, (slope, mode_slopes), near = jax.jvp(smoothed, (limit,), (moving,), has_aux=True)
    # A product with every tangent carries the NaN into reverse mode too. A mode with no samples
    # near it must not spoil the others, so only the system's derivative is judged.
    moved = sum(t.sum() for t in jax.tree.leaves(moving) if t.dtype == slope.dtype)
    slope += jnp.where(near < _NEAR, jnp.nan, 0.0) * moved
    return values, jax.tree.map(jnp.zeros_like, values)._replace(pf=slope, mode_pf=mode_slopes)


def _mixture_over(limit: LimitState, points: implicit.KeptPoints) -> Mixture:
    """Every mode gets an equal share. One that fails at the origin is sampled there."""
    _, kept, size = points.u.shape
    is_safe = lax.stop_gradient(limit).margins(jnp.zeros(size)) > 0
    is_used = points.is_used & is_safe[:, None]
    centres = jnp.where(is_used[..., None], points.u, 0.0)
    has_share = is_used | (jnp.arange(kept) == 0)
    logs = jnp.where(has_share, log_ndtr(-jnp.linalg.norm(centres, axis=-1)) / 2, -jnp.inf)
    return Mixture.about(centres.reshape(-1, size), jax.nn.softmax(logs, axis=1).ravel())


def _sampled(
    limit: LimitState, points: implicit.KeptPoints | None, key: Key, *, shape: _Shape
) -> _Sampled:
    return _counted(limit, _mixture_over(limit, points) if points else None, key, shape)


def _averaged(limit: LimitState, key: Key, *, samples: int, chunk: int) -> tuple[Array, Array]:
    """The mean of a model's own probability, which is smooth already, and its standard error."""

    def chance(blocks: list[Noise]) -> Array:
        return limit.outcome(blocks, differentiable=True).probability

    @jax.checkpoint
    def some(start: Array) -> tuple[Array, Array]:
        chances = jax.vmap(chance, -1)(_noise(limit, Plain(), key, start, chunk))
        return chances.mean(), (chances**2).mean()

    starts = _starts(samples, chunk)
    mean, square = map(jnp.mean, lax.map(some, starts))
    return mean, jnp.sqrt(lax.stop_gradient(square - mean**2).clip(0) / (len(starts) * chunk))


def _estimate(pf: Array, std: Array) -> Estimate:
    cov = std / lax.stop_gradient(pf)
    interval = pf * jnp.exp(-Z95 * cov), pf * jnp.exp(Z95 * cov)
    return Estimate(pf=pf, beta=reliability_index(pf), cov=cov, ci95=interval)


def _begun(analysis: Analysis, samples: int | None, most: int) -> tuple[JaxFunction, int]:
    """The evaluator and the count, which cannot adapt here: a c.o.v. is reported but not sought."""
    evaluator = analysis.sampled
    assert isinstance(evaluator, JaxFunction)
    require(evaluator.precision == "float64", "inside jit, grad or vmap, sampling is in float64.")
    samples = samples or int(np.clip(2 ** int(np.log2(_COST / evaluator.cost)), _FEWEST, most))
    limit = evaluator.sizes.chunk * tally.MAX_CHUNKS
    require(samples <= limit, f"inside jit, grad or vmap, take at most {limit:,} samples.")
    analysis.budget.spend(samples)
    return evaluator, samples


def _answer(
    analysis: Analysis, evaluator: JaxFunction, points: implicit.KeptPoints | None, samples: int
) -> Answer:
    key = analysis.key(Stream.IMPORTANCE if points else Stream.PLAIN)
    shape = _Shape(samples, evaluator.sizes.chunk, evaluator.names)
    found = analysis.runner.call(_sampled, evaluator.limit, points, key, shape=shape)
    each = zip(evaluator.names.counted_modes, found.mode_pf, found.mode_std, strict=True)
    figures = Figures(
        **vars(_estimate(found.pf, found.std)),
        samples=samples,
        seed=analysis.seed,
        modes={name: _estimate(pf, std) for name, pf, std in each} or None,
        non_finite=found.undefined,
    )
    return Answer(figures)


def plain(analysis: Analysis, samples: int | None) -> Answer:
    if not analysis.sampled.names.has_probability:
        evaluator, samples = _begun(analysis.with_margin(), samples, _MOST_PLAIN)
        return _answer(analysis, evaluator, None, samples)
    evaluator, samples = _begun(analysis, samples, _MOST_PLAIN)
    key, chunk = analysis.key(Stream.PLAIN), min(evaluator.sizes.chunk, samples)
    pf, std = analysis.runner.call(_averaged, evaluator.limit, key, samples=samples, chunk=chunk)
    return Answer(Figures(**vars(_estimate(pf, std)), samples=samples, seed=analysis.seed))


def about_design_points(analysis: Analysis, samples: int | None, starts: int | None) -> Answer:
    """The analysis must be one `with_margin`."""
    evaluator, samples = _begun(analysis, samples, _MOST_WEIGHTED)
    return _answer(analysis, evaluator, implicit.find(analysis, starts), samples)
