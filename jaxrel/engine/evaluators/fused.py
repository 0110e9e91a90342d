"""Fused kernels, which contain a whole algorithm and the model, so samples stay on the device.

They are used for long runs, on GPUs, and inside a user's own `jit`.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel.engine.evaluators.flags import observed
from jaxrel.engine.evaluators.limit_state import LimitState, Tangent
from jaxrel.engine.samplers import Sampler
from jaxrel_kernels.arrays import AnyArray, Scalar
from jaxrel_kernels.compiling.retune import retuned
from jaxrel_kernels.compiling.writing_out import written_out
from jaxrel_kernels.random.generator import Key, Noise, Word
from jaxrel_kernels.reliability.branches import Branches
from jaxrel_kernels.reliability.chains import Chains, Level, Move
from jaxrel_kernels.reliability.nearest_corner import CornerSearch
from jaxrel_kernels.reliability.nearest_point import Search
from jaxrel_kernels.reliability.sums import Observed, Sums
from jaxrel_kernels.reliability.tally import tally

T = TypeVar("T")
_WIDEST_RETUNED = 64  # elements; for wider arrays, a GPU would also store their logarithms


def in_chunks(function: Callable[..., T], chunk: int, *arrays: object) -> T:
    """Apply `function` to one chunk of rows at a time, to limit the memory of a large model."""
    count = len(jax.tree.leaves(arrays)[0])
    if count <= chunk:
        return function(*arrays)
    chunks = -(-count // chunk)
    rows = jnp.minimum(jnp.arange(chunks * chunk), count - 1).reshape(chunks, chunk)
    results = lax.map(lambda some: function(*jax.tree.map(lambda a: a[some], arrays)), rows)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], results)


def one_sample(fixed: tuple[LimitState, Sampler], noise: list[Noise]) -> Observed:
    limit, sampler = fixed
    sample = sampler.sample(limit.joint, noise)
    return observed(limit.outcome(sample.blocks), sample.weight, limit.names)


def count_kernel(
    limit: LimitState,
    sampler: Sampler,
    key: Key,
    typical_life: Scalar,
    start_and_size: tuple[Word, Word],
    *,
    chunk: int,
    on_gpu: bool,
    guarded: bool = True,
) -> Sums:
    def noise(key: Key, index: Array) -> list[Noise]:
        return sampler.noise(limit.joint, key, index, jnp.dtype(limit.dtype), on_gpu)

    def in_one_thread(fixed: tuple[tuple[LimitState, Sampler], Key], number: Array) -> Observed:
        is_narrow = limit.program.code.width <= _WIDEST_RETUNED
        model = retuned(one_sample, on_gpu) if limit.fast_math and is_narrow else one_sample
        return model(fixed[0], noise(fixed[1], number))

    def observe(index: Array) -> Observed:
        if on_gpu:
            return jax.vmap(written_out(in_one_thread), (None, 0))(((limit, sampler), key), index)
        return limit.over_samples(one_sample, on_gpu, guarded)((limit, sampler), noise(key, index))

    return tally(observe, *start_and_size, typical_life, chunk=chunk, on_gpu=on_gpu)


def linearised(limit: LimitState, points: AnyArray, modes: AnyArray, *, chunk: int) -> Tangent:
    return in_chunks(jax.vmap(limit.linearised), chunk, points, modes)


def search_kernel(limit: LimitState, search: Search, *, chunk: int) -> Search:
    def step(state: Search) -> Search:
        return state.advanced(*linearised(limit, state.trials(), state.condition, chunk=chunk))

    return lax.while_loop(lambda state: state.running.any(), step, search)


def corners_kernel(limit: LimitState, search: CornerSearch, *, chunk: int) -> CornerSearch:
    lanes, width = search.conditions.shape

    def step(state: CornerSearch) -> CornerSearch:
        points = jnp.repeat(state.trials(), width, axis=0)
        g, gradients = linearised(limit, points, state.conditions.ravel(), chunk=chunk)
        return state.advanced(g.reshape(lanes, width), gradients.reshape(lanes, width, -1))

    return lax.while_loop(lambda state: state.running.any(), step, search)


def margins_kernel(limit: LimitState, points: AnyArray, *, chunk: int, on_gpu: bool) -> Array:
    margins = limit.over_samples(LimitState.margins, on_gpu)
    return in_chunks(lambda some: margins(limit, some.T).T, chunk, points)


def chains_kernel(
    limit: LimitState, branches: Branches, chains: Chains, *, chunk: int, on_gpu: bool = False
) -> Chains:
    def step(state: Chains) -> Chains:
        points = state.proposals(state.noise(state.step))
        g = margins_kernel(limit, points, chunk=chunk, on_gpu=on_gpu)
        return state.advanced(points, branches(g))

    return lax.while_loop(lambda state: state.step < state.steps, step, chains)


def level_kernel(
    limit: LimitState, branches: Branches, level: Level, move: Move, *, chunk: int
) -> Level:
    """One whole level of subset simulation on a GPU: choosing the seeds, walking and sorting."""
    return level.next(move, partial(chains_kernel, limit, branches, chunk=chunk, on_gpu=True))
