"""The main loop of a fused kernel, which computes the `Sums` over a range of samples.

Only one chunk of samples is in memory at a time. On a CPU, each sum is kept separately for each
lane and reduced once at the end, because XLA vectorises an elementwise add but not a reduction. On
a GPU a reduction fuses, so each chunk is reduced directly.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel_kernels.arrays import AnyArray, Scalar
from jaxrel_kernels.compiling import vector_math
from jaxrel_kernels.random.generator import Word
from jaxrel_kernels.reliability import sums
from jaxrel_kernels.reliability.sums import BINS, INFINITE_BIN, ZERO_BIN, Observed, Sums, Terms

MAX_FLAGS = 23  # each flag takes one bit from a weight or a life, which still keeps eight digits
# On a CPU four counts share one 64-bit lane.
_COUNTS_IN_A_LANE, _COUNT_BITS = 4, 16
MAX_CHUNKS = 2**_COUNT_BITS - 1
_GPU_HISTOGRAMS = 8
_LEAST_ODD = 256
_HISTOGRAM_SIZE = sums.UNUSED_BIN + 1
_U64 = jnp.uint64


class _Running(NamedTuple):
    """The sums so far, and a chunk that has been observed but not yet added to them."""

    parts: Terms
    histogram: Array | None
    waiting: Array | None = None


def _pack(seen: Observed, live: Array) -> Array:
    """Pack each sample into one word. A live bit and the flags replace the value's last digits.

    XLA writes one array per pass, so with several outputs it would repeat the sampling and the
    model for each.
    """
    value = seen.life if seen.life is not None else seen.weight
    word = jnp.ones(live.shape, _U64)
    if value is not None:
        bits = lax.bitcast_convert_type(value.astype(jnp.float64), _U64)
        word |= bits & ~_U64(2 ** (len(seen.flags) + 1) - 1)
    for k, flag in enumerate(seen.flags):
        word |= jnp.where(flag, _U64(2 << k), _U64(0))
    return jnp.where(live, word, _U64(0))


def _unpack(word: Array, like: Observed) -> tuple[Observed, Array]:
    flags = [word & _U64(2 << k) != 0 for k in range(len(like.flags))]
    value = lax.bitcast_convert_type(word & ~_U64(2 ** (len(flags) + 1) - 1), jnp.float64)
    life, weight = (None if x is None else value for x in (like.life, like.weight))
    return Observed(flags, life, weight), word & _U64(1) != 0


def _shift(flag: int) -> int:
    return _COUNT_BITS * (flag % _COUNTS_IN_A_LANE)


def _terms_on_cpu(seen: Observed, live: Array, typical_life: Scalar) -> Terms:
    """Return one term for each lane, with the counts packed together."""
    terms = sums.terms(seen, live, typical_life, vector_math.log_abs)  # type: ignore[arg-type]
    ones = [jnp.where(f & live, _U64(1 << _shift(k)), _U64(0)) for k, f in enumerate(seen.flags)]
    firsts = range(0, len(ones), _COUNTS_IN_A_LANE)
    return terms | {"counts": [sum(ones[k + 1 : k + _COUNTS_IN_A_LANE], ones[k]) for k in firsts]}


def _terms_on_gpu(seen: Observed, live: Array, typical_life: Scalar) -> Terms:
    """Compute every sum in one reduction.

    With several, XLA would first write the samples to memory.
    """
    terms = sums.terms(seen, live, typical_life, jnp.log)
    empty = {
        name: [np.array(sums.neutral(name), term.dtype) for term in parts]
        for name, parts in terms.items()
    }
    return lax.reduce(terms, empty, _joined, (0,))


def _joined(a: Terms, b: Terms) -> Terms:
    return {name: list(map(sums.joining(name, *a[name]), a[name], b[name])) for name in a}


def _binned(histogram: Array, bins: AnyArray, on_gpu: bool) -> Array:
    if not on_gpu:
        return histogram.at[bins].add(1, mode="promise_in_bounds")
    # Adds to the same address must wait for each other. The two bins that can be crowded are
    # therefore summed directly, and neighbouring threads use separate copies of the other bins.
    crowded = (ZERO_BIN, INFINITE_BIN)
    counts = jnp.stack([(bins == end).sum(dtype=jnp.uint32) for end in crowded])
    histogram = histogram.at[jnp.array(crowded, jnp.int32)].add(counts)
    own = bins + lax.iota(jnp.int32, len(bins)) % _GPU_HISTOGRAMS * _HISTOGRAM_SIZE
    return histogram.at[jnp.where(bins < BINS, own, len(histogram))].add(1, mode="drop")


def gpu_chunk(chunk: int) -> int:
    """Return the samples that a GPU really computes at a time: an odd number, if they are many.

    With an even number, XLA gives each thread four samples, which takes four times the code and
    twice the registers. That helps only kernels that wait on memory, and ours do not.
    """
    return chunk | 1 if chunk >= _LEAST_ODD else chunk


def tally(
    observe: Callable[[Array], Observed],
    start: Word,
    count: Word,
    typical_life: Scalar,
    *,
    chunk: int,
    on_gpu: bool,
) -> Sums:
    """Return the sums over `count` samples from `start`.

    If `count` lists the sizes of consecutive batches, the sums have a row for each batch. On a CPU,
    the samples may span at most MAX_CHUNKS chunks.
    """
    chunk = gpu_chunk(chunk) if on_gpu else chunk
    rows, sizes = np.shape(count), count
    count = jnp.sum(sizes) if rows else count
    traced = jax.jit(observe)  # one trace is used for both the shapes and the loop
    like = jax.eval_shape(traced, jax.ShapeDtypeStruct((chunk,), _U64))
    has_life, has_weight = like.life is not None, like.weight is not None
    # On a GPU only the histogram needs a value for each sample in memory.
    many_outputs = has_weight or len(like.flags) > _COUNTS_IN_A_LANE
    delayed = has_life or (many_outputs and not on_gpu)
    terms = _terms_on_gpu if on_gpu else _terms_on_cpu

    def add_to_one(running: _Running, seen: Observed, live: Array) -> _Running:
        histogram = running.histogram
        if histogram is not None and seen.life is not None:
            histogram = _binned(histogram, sums.bins(seen.life, live), on_gpu)
        return _Running(_joined(running.parts, terms(seen, live, typical_life)), histogram)

    def offsets(i: Array) -> Array:
        return i.astype(_U64) * _U64(chunk) + lax.iota(_U64, chunk)

    def add(running: _Running, seen: Observed, live: Array, i: Array) -> _Running:
        """Add chunk number `i`."""
        if not rows:
            return add_to_one(running, seen, live)
        ends = jnp.cumsum(sizes)[:, None]
        own = live & (offsets(i) >= ends - jnp.asarray(sizes)[:, None]) & (offsets(i) < ends)
        return jax.vmap(add_to_one, (0, None, 0))(running._replace(waiting=None), seen, own)

    def step(i: Array, running: _Running) -> _Running:
        offset = offsets(i)
        seen, live = traced(start + offset), offset < count
        if running.waiting is not None:
            # Adding the previous chunk forces XLA to write the words to memory exactly once.
            before = add(running, *_unpack(running.waiting, like), i - 1)
            return before._replace(waiting=_pack(seen, live))
        if on_gpu:
            # XLA does not fuse a model this large into a reduction, and would store its margins.
            # With packing, only one word reaches memory: a weight, or usually one byte of flags.
            kind = jnp.uint8 if len(seen.flags) < 8 else jnp.uint32
            word = lax.optimization_barrier(_pack(seen, live).astype(_U64 if has_weight else kind))
            seen, live = _unpack(word.astype(_U64), like)
        return add(running, seen, live, i)

    nothing = jnp.zeros(chunk, _U64)
    bins = _HISTOGRAM_SIZE * (_GPU_HISTOGRAMS if on_gpu else 1)
    shapes = jax.eval_shape(lambda word: terms(*_unpack(word, like), typical_life), nothing)
    empty = _Running(
        {
            name: [jnp.full(rows + s.shape, sums.neutral(name), s.dtype) for s in parts]
            for name, parts in shapes.items()
        },
        jnp.zeros((*rows, bins), jnp.uint32) if has_life else None,
        nothing if delayed else None,
    )
    chunks = ((count + _U64(chunk - 1)) // _U64(chunk)).astype(jnp.int32)
    running = lax.fori_loop(jnp.int32(0), chunks, step, empty)
    if delayed:
        running = add(running, *_unpack(running.waiting, like), chunks - 1)

    def totalled(parts: Terms, histogram: Array | None) -> Sums:
        if not on_gpu:
            parts["counts"] = [
                (parts["counts"][k // _COUNTS_IN_A_LANE] >> _shift(k)) & _U64(MAX_CHUNKS)
                for k in range(len(like.flags))
            ]
        if histogram is not None:
            histogram = histogram.reshape(-1, _HISTOGRAM_SIZE).sum(axis=0, dtype=jnp.uint32)
        return sums.totalled(parts, histogram)

    return (jax.vmap(totalled) if rows else totalled)(running.parts, running.histogram)
