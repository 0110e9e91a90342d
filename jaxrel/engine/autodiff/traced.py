"""Sampled pf inside `jit`, `grad` and `vmap`.

The value is the plain count. Its derivative is that of a smooth step across the limit state, on
samples of its own. With too few samples near the limit state it is NaN, never a silent zero.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr, ndtri

from jaxrel.core.checks import require
from jaxrel.core.result import Estimate
from jaxrel.engine.analysis import Analysis, index
from jaxrel.engine.autodiff import implicit
from jaxrel.engine.evaluators.compiled import Compiled, count_kernel
from jaxrel.engine.evaluators.limit_state import LimitState
from jaxrel.engine.sampling.driver import Goal
from jaxrel.engine.sampling.samplers import Mixture, Plain
from jaxrel_kernels.compiling.selection import smallest
from jaxrel_kernels.random.generator import Key
from jaxrel_kernels.random.tails import Z95
from jaxrel_kernels.reliability import smoothing, tally

_MOST_SMOOTHED = 2**20
_NEAR = 20  # samples within a width of the limit state, under which there is no derivative


def _plain(size: int) -> Mixture:
    return Mixture(np.zeros((1, size)), np.ones(1), np.ones(1), np.float64(0))


def _smoothed(
    limit: LimitState, mixture: Mixture, key: Key, widths: Array, samples: int, chunk: int
) -> tuple[Array, Array]:
    """The smoothed pf of the system and of each further mode, and the samples near each limit."""
    held, size = lax.stop_gradient(limit), limit.joint.dimension
    modes = jnp.arange(len(jax.eval_shape(held.margins, jnp.zeros(size))))

    def one(noise: Any) -> tuple[Array, Array]:
        u, weight = mixture.point(noise)
        g, gradients = jax.vmap(held.linearised, (None, 0))(u, modes)
        slopes = jnp.linalg.norm(gradients, axis=1)
        near = jnp.abs(g) < 12 * widths.max() * jnp.where(jnp.isfinite(slopes), slopes, 0)
        # Far samples add nothing, so they move to the origin rather than risk a NaN derivative.
        live = limit.margins(jnp.where(near.any() & ~jnp.isnan(g).any(), u, 0.0), steady=True)
        far = jnp.where(g > 0, 1e3, -1e3)
        distances = jnp.where(near & ~jnp.isnan(g).any(), live / jnp.where(near, slopes, 1.0), far)
        z = jnp.append(smallest(distances), distances)[: len(widths)] / widths
        return weight * smoothing.step(-z), jnp.abs(z) < 1

    @jax.checkpoint
    def some(start: Array) -> tuple[Array, Array]:
        noise = mixture.noise(
            held.joint, key, start + jnp.arange(chunk, dtype=jnp.uint64), jnp.float64, True
        )
        steps, near = jax.vmap(one, -1)(noise)
        return steps.mean(axis=0), near.sum(axis=0)

    steps, near = lax.map(some, jnp.arange(-(-samples // chunk), dtype=jnp.uint64) * chunk)
    return steps.mean(axis=0) * jnp.exp(mixture.log_scale), near.sum(axis=0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(3, 4, 5))
def probabilities(
    limit: LimitState, mixture: Mixture | None, key: Key, samples: int, chunk: int, modes: int
) -> tuple[Array, Array, Array]:
    """pf of the system and of `modes` modes, their standard errors, and the probability of NaN."""
    batch = jnp.array([0, samples], jnp.uint64)
    sums = count_kernel(
        limit, mixture or Plain(), key, jnp.ones(()), batch, chunk=chunk, native=False
    )
    first, second = (
        sums[name if mixture else "counts"] / samples for name in ("weights", "squares")
    )
    scale = jnp.exp(mixture.log_scale if mixture else 0.0)
    flags = np.array([0, *range(2, 2 + modes)])
    std = jnp.sqrt(jnp.maximum(second - first**2, 0) / samples)
    return scale * first[flags], scale * std[flags], scale * first[1]


@probabilities.defjvp
def _probabilities_jvp(samples: int, chunk: int, modes: int, primals: Any, tangents: Any) -> Any:
    (limit, mixture, key), out = primals, probabilities(*primals, samples, chunk, modes)
    widths = smoothing.width(ndtri(jnp.clip(lax.stop_gradient(out[0]), 1e-300, 0.999)))
    mixture, count = mixture or _plain(limit.joint.dimension), min(samples, _MOST_SMOOTHED)
    mixture = jax.tree.map(jnp.asarray, mixture)

    def smoothed(state: LimitState) -> tuple[Array, Array]:
        return _smoothed(state, mixture, key, widths, count, min(chunk, count))

    _, slope, near = jax.jvp(smoothed, (limit,), tangents[:1], has_aux=True)
    # A mode with no samples near it must not spoil the others, so only the system's is NaN.
    spoil = jnp.where((near < _NEAR) & (jnp.arange(modes + 1) == 0), jnp.nan, 0.0)
    moved = sum(t.sum() for t in jax.tree.leaves(tangents[0]) if t.dtype == slope.dtype)
    return out, (slope + spoil * moved, jnp.zeros_like(out[1]), jnp.zeros_like(out[2]))


def mixture_over(limit: LimitState, points: implicit.Points) -> Mixture:
    """Every mode gets an equal share. One that fails at the origin is sampled there."""
    safe = lax.stop_gradient(limit).margins(jnp.zeros(points.u.shape[-1])) > 0
    used = points.used & safe[:, None]
    centres = jnp.where(used[..., None], points.u, 0.0)
    first = jnp.arange(used.shape[1]) == 0
    logs = jnp.where(used | first, log_ndtr(-jnp.linalg.norm(centres, axis=-1)) / 2, -jnp.inf)
    return Mixture.about(centres.reshape(used.size, -1), jax.nn.softmax(logs, axis=1).ravel(), jnp)


def _average(limit: LimitState, key: Key, *, samples: int, chunk: int) -> tuple[Array, Array]:
    @jax.checkpoint
    def some(start: Array) -> Array:
        noise = Plain().noise(
            limit.joint, key, start + jnp.arange(chunk, dtype=jnp.uint64), jnp.float64, True
        )
        chances = jax.vmap(lambda one: limit.outcome(one, steady=True).probability, -1)(noise)
        return jnp.stack([chances.mean(), (chances**2).mean()])

    count = -(-samples // chunk)
    mean, square = lax.map(some, jnp.arange(count, dtype=jnp.uint64) * chunk).mean(axis=0)
    return mean, jnp.sqrt(lax.stop_gradient(square - mean**2).clip(0) / (count * chunk))


def _estimate(pf: Array, std: Array) -> Estimate:
    cov = std / lax.stop_gradient(pf)
    return Estimate(
        pf=pf, beta=index(pf), cov=cov, ci95=(pf * jnp.exp(-Z95 * cov), pf * jnp.exp(Z95 * cov))
    )


def _sampled(
    limit: LimitState, points: Any, key: Key, *, samples: int, chunk: int, modes: int
) -> Any:
    return probabilities(limit, points and mixture_over(limit, points), key, samples, chunk, modes)


def sample(
    analysis: Analysis, goal: Goal, weighted: bool, starts: int | None = None
) -> dict[str, Any]:
    """The fields of a result. The count cannot adapt here, so `cov` is reported but not sought."""
    require(analysis.precision == "float64", "inside jit, grad or vmap, sampling is in float64.")
    model, key = analysis.model, analysis.key(int(weighted))
    assert isinstance(model, Compiled)
    samples = goal.samples or int(
        np.clip(2 ** int(np.log2(1e10 / model.cost)), 2**10, 2 ** (16 if weighted else 20))
    )
    require(
        samples <= model.chunk * tally.MAX_CHUNKS,
        f"inside jit, grad or vmap, take at most {model.chunk * tally.MAX_CHUNKS:,} samples.",
    )
    fields: dict[str, Any] = {"samples": samples, "seed": analysis.seed}
    analysis.evaluations += samples
    if model.layout.probability and not weighted:
        pf, std = analysis.runner.call(
            _average, model.limit, key, samples=samples, chunk=min(model.chunk, samples)
        )
        return fields | vars(_estimate(pf, std))
    points = implicit.find(analysis, starts) if weighted else None
    analysis.need_margin()
    model = analysis.model
    assert isinstance(model, Compiled)
    names = model.layout.counted_modes
    pf, std, undefined = analysis.runner.call(
        _sampled, model.limit, points, key, samples=samples, chunk=model.chunk, modes=len(names)
    )
    modes = {name: _estimate(pf[k], std[k]) for k, name in enumerate(names, 1)}
    return (
        fields | vars(_estimate(pf[0], std[0])) | {"modes": modes or None, "non_finite": undefined}
    )
