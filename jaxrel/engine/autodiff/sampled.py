"""A sampled pf inside `jit`, `grad` and `vmap`.

The value comes from counting failures, and the module `slopes` gives its derivative. If the value
or the derivative is unreliable, it is NaN and has a `Reason`.
"""

import functools
import math
from collections import OrderedDict
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr

from jaxrel.core.checks import is_traced, require
from jaxrel.core.figures import Estimate, Figures
from jaxrel.core.reason import Reason
from jaxrel.engine import judge
from jaxrel.engine.analysis import Analysis, require_continuous
from jaxrel.engine.answer import Answer, headline, reliability_index
from jaxrel.engine.autodiff import jumps, scores, slopes
from jaxrel.engine.autodiff.slopes import Shape
from jaxrel.engine.design_points import far_regions, fused_search
from jaxrel.engine.design_points.corners import ROUGH_POINTS
from jaxrel.engine.design_points.fused_search import FusedPoints, SearchPlan, flags, one_or_nan
from jaxrel.engine.evaluators import fused
from jaxrel.engine.evaluators.conditions import Conditions
from jaxrel.engine.evaluators.flags import Flags
from jaxrel.engine.evaluators.jax_function import JaxFunction
from jaxrel.engine.evaluators.limit_state import LimitState
from jaxrel.engine.samplers import Plain, Weighted
from jaxrel.engine.sampling.mixtures import REGION_ELEMENTS, REGION_PLANES, SHAPED_SHARE
from jaxrel.engine.sampling.remarks import MOSTLY
from jaxrel.engine.streams import Stream
from jaxrel_kernels.arrays import sums_by_group
from jaxrel_kernels.random.generator import Key, Noise
from jaxrel_kernels.random.tails import Z95
from jaxrel_kernels.reliability import nearest_corner, polyhedron, roaming, tally
from jaxrel_kernels.reliability.mixture import CutOff, Density

# By default a run takes about half a second. Importance sampling needs fewer samples.
_COST, _FEWEST, _MOST_PLAIN, _MOST_WEIGHTED = 1e10, 2**10, 2**20, 2**16
# With up to this many variables, the wide normal covers any point without a centre.
_COVERED_BY_WIDE = 3
_LEAST_EFFICIENCY = 1 / 50  # effective samples per sample; a short run cannot have many
_MOST_FAR, _MOST_ROAMERS = 3, 256  # extra centres, and the points that search for them
_CHUNK_ELEMENTS, _GPU_ELEMENTS = 2**22, 2**28  # of a sampling density
_GPU_CHUNK = 2**20  # enough to fill a GPU, and small enough for the caller to `vmap`
_Arguments: TypeAlias = tuple[LimitState, LimitState, Weighted | None, Key]


class _Sampled(NamedTuple):
    """pf and its standard error, first for the system and then for each of `Shape.events`.

    Attributes:
        reason: Why the derivative is unreliable, if a derivative was taken.
    """

    pf: Array
    std: Array
    undefined: Array
    reason: Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(4,))
def _counted(
    limit: LimitState, inside: LimitState, mixture: Weighted | None, key: Key, shape: Shape
) -> _Sampled:
    """Estimate pf by counting failures. `inside` is the limit state of the model's conditions."""
    everything = np.uint64(0), np.uint64(shape.samples)
    chunk = min(shape.chunk, shape.samples)
    if shape.gpu_chunk:  # equal chunks, so that the last one is not mostly padding
        chunk = math.ceil(shape.samples / math.ceil(shape.samples / shape.gpu_chunk))
    sums = fused.count_kernel(
        limit, mixture or Plain(), key, 1.0, everything, chunk=chunk, on_gpu=bool(shape.gpu_chunk)
    )
    mean = (sums.counts if sums.weights is None else sums.weights) / shape.samples
    square = mean if sums.squares is None else sums.squares / shape.samples
    scale = jnp.exp(mixture.density.log_scale) if mixture else 1.0

    def listed(values: Array) -> Array:
        named = Flags.named(limit.names, scale * values)
        return jnp.array(
            [named.failed, *(named.modes.values() if shape.by_mode else [named.failed])]
        )

    std = jnp.sqrt(jnp.maximum(square - mean**2, 0) / shape.samples)
    undefined = Flags.named(limit.names, scale * mean).undefined
    return _Sampled(listed(jnp.asarray(mean)), listed(std), undefined, jnp.zeros(()))


def _without(limit: LimitState, names: Collection[str]) -> LimitState:
    others = OrderedDict(p for p in limit.joint.distributions.items() if p[0] not in names)
    return replace(limit, joint=replace(limit.joint, distributions=others))


@_counted.defjvp
def _counted_jvp(
    shape: Shape, primals: _Arguments, tangents: _Arguments
) -> tuple[_Sampled, _Sampled]:
    (_, inside, mixture, key), (_, moving, _, _) = primals, tangents
    values = _counted(*primals, shape)
    sampler = jax.tree.map(
        jnp.asarray, mixture or Weighted(Density.standard(inside.joint.dimension))
    )

    def smoothed(state: LimitState) -> tuple[Array, Array]:
        return slopes.smoothed(state, sampler, key, lax.stop_gradient(values.pf), shape)

    _, slope, reason = jax.jvp(smoothed, (inside,), (moving,), has_aux=True)
    # Multiplying by every tangent carries the NaN into reverse mode too. Only the system's
    # derivative is checked, so that a mode with no samples near it does not spoil the others.
    unscored = jax.tree.leaves(_without(moving, shape.scored))
    moved = sum(t.sum() for t in unscored if t.dtype == slope.dtype)
    spoilt = jnp.where((reason == 0) & (not shape.needs_scores), 0.0, jnp.nan) * moved
    slope = jnp.concatenate([slope[:1] + spoilt, slope[1:]]) if shape.by_mode else slope + spoilt
    return values._replace(reason=1.0 * reason), jax.tree.map(jnp.zeros_like, values)._replace(
        pf=slope
    )


def _mixture_over(
    inside: LimitState, found: FusedPoints, plan: SearchPlan, roamers: int
) -> Weighted:
    """Build the sampling density.

    Half of the samples are divided evenly among the modes. A mode that fails at the origin is
    sampled around the origin.
    """
    single, size, cut_sets = found.single, found.single.u.shape[-1], plan.cut_sets
    is_safe = (found.at_origin > 0)[:, None]
    is_used = jnp.where(is_safe, single.is_used, jnp.arange(single.u.shape[1]) == 0)[
        plan.alone
    ].ravel()
    centres = jnp.where(is_safe[..., None], single.u, 0.0)[plan.alone].reshape(-1, size)
    logs, regions = log_ndtr(-jnp.linalg.norm(centres, axis=-1)), None
    modes = np.repeat(cut_sets.mode[cut_sets.is_single], single.u.shape[1])
    if (corners := found.corners) and found.tangents:
        own = jax.tree.map(
            lambda a: a[:, None], nearest_corner.planes_of(found.planes, plan.joined)
        )
        planes = nearest_corner.bounding(found.tangents, own, corners.u)
        arrays = planes.normals, planes.offsets, jnp.asarray(found.multipliers), corners.u
        *shaped, u = (jnp.nan_to_num(a).reshape(-1, *a.shape[2:]) for a in arrays)
        regions = polyhedron.polyhedron(*shaped)
        logs = jnp.append(logs, jnp.log(regions.probability(ROUGH_POINTS) + 1e-300))
        centres, is_used = jnp.vstack([centres, u]), jnp.append(is_used, corners.is_used)
        modes = np.r_[modes, np.repeat(cut_sets.mode[~cut_sets.is_single], corners.u.shape[1])]
    logs = jnp.where(is_used, logs, -jnp.inf)
    tops = jnp.full(modes.max() + 1, -jnp.inf).at[modes].max(logs)
    within = jnp.where(is_used, jnp.exp((logs - tops[modes]) / 2), 0.0)
    even = jnp.where(is_used, within / sums_by_group(within, modes, len(tops))[modes], 0.0)
    shares = even / even.sum() + jax.nn.softmax(logs / 2)
    centres = jnp.where(is_used[:, None], centres, 0.0)
    if roamers:
        points, have_failed = far_regions.in_kernel(
            lax.stop_gradient(inside), plan.logic, roamers, plan.chunk
        )
        far, are_real = roaming.uncovered(points, centres, logs, _MOST_FAR)
        theirs = jnp.exp(jnp.minimum(log_ndtr(-jnp.linalg.norm(far, axis=1)) - logs.max(), 0) / 2)
        centres = jnp.vstack([far, centres])
        shares = jnp.append(theirs * (are_real & have_failed), shares)
    density = Density.about(centres, shares)
    if not regions or regions.basis.size > REGION_ELEMENTS or regions.rows.size > REGION_PLANES:
        return Weighted(density)
    last = np.arange(len(centres) - len(regions.tilt), len(centres))
    own_shares = jnp.asarray(density.shares)
    cut_off = CutOff(SHAPED_SHARE * own_shares[last], regions)
    rest = own_shares.at[last].multiply(1 - SHAPED_SHARE)
    return Weighted(replace(density, shares=rest, log_scale=logs.max(), cut_off=cut_off))


def _sampled(
    limit: LimitState,
    inside: LimitState,
    found: FusedPoints | None,
    key: Key,
    *,
    shape: Shape,
    plan: SearchPlan | None,
    roamers: int,
) -> _Sampled:
    mixture = _mixture_over(inside, found, plan, roamers) if found and plan else None
    if mixture:
        room = 2 ** int(np.log2(max(_CHUNK_ELEMENTS / mixture.density.cost, 16)))
        least = 2 ** int(np.ceil(np.log2(max(shape.samples / tally.MAX_CHUNKS, 1))))
        on_gpu = min(shape.gpu_chunk, room * (_GPU_ELEMENTS // _CHUNK_ELEMENTS))
        shape = shape._replace(chunk=min(shape.chunk, max(room, least)), gpu_chunk=on_gpu)
    return _counted(limit, inside, mixture, key, shape)


def _averaged(
    limit: LimitState, key: Key, *, samples: int, chunk: int, gpu_chunk: int
) -> tuple[Array, Array]:
    """Return the mean of the probability that a model returns, and its standard error.

    This probability is already smooth, so it needs no smoothing.
    """
    stepless = replace(limit, joint=scores.with_steps_held(limit.joint))
    discrete = [name for name in scores.scored(limit.joint) if name in limit.joint.discrete]

    def chance(blocks: list[Noise]) -> Array:
        x = stepless.joint.place(blocks)
        log = scores.log_density(limit.joint, discrete, x)
        ratio = jnp.exp(log - lax.stop_gradient(log))  # 1, with the derivative of the score
        return stepless.at(x, differentiable=True).probability * ratio

    @jax.checkpoint
    def some(start: Array) -> tuple[Array, Array]:
        chances = jax.vmap(chance, -1)(slopes.noise_from(limit, Plain(), key, start, chunk))
        return chances.mean(), (chances**2).mean()

    starts = slopes.chunk_starts(samples, chunk)
    mean, square = map(jnp.mean, slopes.over_chunks(some, starts, chunk, gpu_chunk))
    return mean, jnp.sqrt(lax.stop_gradient(square - mean**2).clip(0) / (len(starts) * chunk))


def _estimate(pf: Array, std: Array) -> Estimate:
    cov = std / lax.stop_gradient(pf)
    interval = pf * jnp.exp(-Z95 * cov), pf * jnp.exp(Z95 * cov)
    return Estimate(pf=pf, beta=reliability_index(pf), cov=cov, ci95=interval)


def _has_few_failures(pf: Array, std: Array, samples: int, is_weighted: bool) -> Array:
    """Whether too few samples failed for the estimate to be used.

    A plain count only has to be above 0, because its error is known. Weighted samples must also
    have weights that are even enough.
    """
    least = min(judge.LEAST_WEIGHTED, _LEAST_EFFICIENCY * samples) if is_weighted else 0
    pf = lax.stop_gradient(pf)
    return ~(pf > 0) | (least * (std / pf) ** 2 > 1)


def _begun(analysis: Analysis, samples: int | None, most: int) -> tuple[JaxFunction, int]:
    """Return the evaluator and the number of samples.

    The number is fixed in advance, so a c.o.v. is reported but cannot be a target.
    """
    evaluator = analysis.sampled
    assert isinstance(evaluator, JaxFunction)
    require(
        evaluator.precision == "float64",
        "inside jit, grad or vmap, sampling works only in float64. Set precision to float64.",
    )
    samples = samples or int(np.clip(2 ** int(np.log2(_COST / evaluator.cost)), _FEWEST, most))
    limit = evaluator.sizes.chunk * tally.MAX_CHUNKS
    require(
        samples <= limit,
        f"inside jit, grad or vmap, a run can take at most {limit:,} samples. Reduce `samples`.",
    )
    analysis.budget.spend(samples)
    return evaluator, samples


def _gpu_chunk(evaluator: JaxFunction) -> int:
    runner = evaluator.runner_for(0)
    return min(evaluator.chunk_on(runner), _GPU_CHUNK) if runner.on_gpu else 0


def _answer(
    analysis: Analysis,
    samples: int,
    conditions: Conditions,
    plan: SearchPlan | None,
    found: FusedPoints | None,
) -> Answer:
    evaluator, inside = analysis.sampled, conditions.evaluator
    assert isinstance(evaluator, JaxFunction)
    assert isinstance(inside, JaxFunction)
    names, key = evaluator.names, analysis.key(Stream.IMPORTANCE if found else Stream.PLAIN)
    by_mode = names.is_series and bool(names.counted_modes)
    chunk = min(evaluator.sizes.chunk, inside.sizes.chunk)
    gpu_chunk = min(map(_gpu_chunk, (evaluator, inside)))
    joint, jumping = analysis.joint, jumps.names_that_jump(conditions)
    scored = tuple(k for k in scores.scored(joint) if is_traced(joint.distributions[k]))
    needs_scores = bool({*scored}.intersection(jumping).difference(joint.discrete))
    shape = Shape(samples, chunk, conditions.logic, by_mode, gpu_chunk, scored, needs_scores)
    roamers = far_regions.point_count(inside.cost, conditions.logic, inside.joint.dimension)
    roamers = min(roamers, _MOST_ROAMERS)
    run = analysis.runner.call(
        _sampled, evaluator.limit, inside.limit, found, key, shape=shape, plan=plan, roamers=roamers
    )
    (pf, *each), (std, *errors) = run.pf, run.std
    reason = flags({Reason.FEW_FAILURES: _has_few_failures(pf, std, samples, found is not None)})
    reason |= flags({Reason.UNDEFINED: run.undefined > MOSTLY * pf})
    if found:
        # Sampling needs no exact design point, and with few variables it needs none at all.
        is_covered = evaluator.joint.dimension <= _COVERED_BY_WIDE
        forgiven = Reason.TOO_MANY_POINTS | Reason.NEARER_FAILURE if is_covered else Reason.NONE
        reason |= found.reason & ~int(forgiven)
    zero, jumped = jumps.guard(inside.limit, conditions.logic.is_guessed, scored=scored)
    factor, modes = one_or_nan(reason), {}
    has_unscored = is_traced(_without(inside.limit, scored))
    if by_mode:
        for name, own, error in zip(names.modes, each, errors, strict=True):
            modes[name] = replace(_estimate(own * factor + zero, error), share=own / pf * factor)
    figures = Figures(
        samples=samples,
        seed=analysis.seed,
        modes=modes or None,
        non_finite=run.undefined,
        reason=reason | jumped | lax.stop_gradient(run.reason).astype(int) * has_unscored,
    )
    return headline(_estimate(pf * factor + zero, std)) + Answer(figures)


def plain(analysis: Analysis, samples: int | None) -> Answer:
    if not analysis.sampled.names.has_probability:
        analysis = analysis.with_margin()
        return _answer(
            analysis, _begun(analysis, samples, _MOST_PLAIN)[1], analysis.conditions(), None, None
        )
    evaluator, samples = _begun(analysis, samples, _MOST_PLAIN)
    key, chunk = analysis.key(Stream.PLAIN), min(evaluator.sizes.chunk, samples)
    pf, std = analysis.runner.call(
        _averaged,
        evaluator.limit,
        key,
        samples=samples,
        chunk=chunk,
        gpu_chunk=_gpu_chunk(evaluator),
    )
    # Without smoothing, a mean has no derivative with respect to anything that moves a switch.
    model = analysis.subject.model
    has_switch = (
        not model or model.may_hide_modes
    ) and analysis.with_margin().conditions().logic.has_switch
    zero, jumped = jumps.guard(evaluator.limit, is_guessed=False, also_smooth=has_switch)
    reason = flags({Reason.FEW_FAILURES: _has_few_failures(pf, std, samples, is_weighted=True)})
    figures = Figures(samples=samples, seed=analysis.seed, reason=reason | jumped)
    return headline(_estimate(pf * one_or_nan(reason) + zero, std)) + Answer(figures)


def about_design_points(analysis: Analysis, samples: int | None, starts: int | None) -> Answer:
    """Run importance sampling. The analysis must come from `with_margin`."""
    require_continuous(analysis, "inside jit, grad or vmap, this method")
    _, samples = _begun(analysis, samples, _MOST_WEIGHTED)
    _, plan, found = fused_search.find(analysis, starts)
    return _answer(analysis, samples, analysis.searchable(), plan, found)
