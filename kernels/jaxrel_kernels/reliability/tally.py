"""The streaming loop: counts, weighted sums and a life histogram over a range of samples.

Memory is one chunk. On a CPU each sum is kept per lane and reduced once at the end, because XLA
vectorises an elementwise add but not a reduction. On a GPU a reduction fuses, so it is direct.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel_kernels.compiling import vector_math

MAX_FLAGS = 23
MAX_CHUNKS = 2**16 - 1  # four counts share a lane, 16 bits each

# A life's bin is the top of its bit pattern: 1024 bins to an octave, from 2**-24 to 2**104.
_BIN_SHIFT = 42
_FIRST_BIN = (1023 - 24) << 10
BINS = 128 << 10
_COPIES = 8
_U64 = jnp.uint64


class Observed(NamedTuple):
    """What a chunk of samples showed. At most one of `life` and `weight` is given."""

    flags: Sequence[Array]
    life: Array | None = None
    weight: Array | None = None


def bin_edges() -> np.ndarray:
    return ((np.arange(BINS + 1, dtype=np.int64) + _FIRST_BIN) << _BIN_SHIFT).view(np.float64)


def _pack(seen: Observed, live: Array) -> Array:
    """One word a sample: a live bit and the flags, in place of the value's last digits.

    XLA writes one array per pass, so several outputs would each repeat the sampling and the model.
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


def _terms(seen: Observed, live: Array, reference: Array, native: bool) -> dict[str, list[Array]]:
    """What each sample adds to each sum."""
    flags = [flag & live for flag in seen.flags]
    terms: dict[str, list[Array]] = {"counts": [flag.astype(_U64) for flag in flags]}
    if not native:
        spread = [jnp.where(f, _U64(1 << 16 * (k % 4)), _U64(0)) for k, f in enumerate(flags)]
        terms["counts"] = [sum(spread[k + 1 : k + 4], spread[k]) for k in range(0, len(flags), 4)]
    if seen.weight is not None:
        terms["weights"] = [jnp.where(flag, seen.weight, 0.0) for flag in flags]
        terms["squares"] = [weight**2 for weight in terms["weights"]]
    if seen.life is not None:
        # Sums about a typical life keep the variance free of cancellation.
        usable = live & (seen.life > 0) & (seen.life < jnp.inf)
        ratio = jnp.where(usable, seen.life * (1 / reference), 1.0)
        log = jnp.log(ratio) if native else vector_math.log_abs(ratio)
        terms["moments"] = [ratio - 1, (ratio - 1) ** 2, log, log**2]
        terms["largest"] = [jnp.where(usable, x, -jnp.inf) for x in (-seen.life, seen.life)]
    return terms


def _join(name: str) -> Callable[[Array, Array], Array]:
    return jnp.maximum if name == "largest" else jnp.add


def _reduced(terms: dict[str, list[Array]]) -> dict[str, list[Array]]:
    """Every sum in one reduction. Several would make XLA write the samples to memory first."""

    def join(a: Any, b: Any) -> Any:
        return {name: list(map(_join(name), a[name], b[name])) for name in a}

    empty = {
        name: [np.array(-np.inf if name == "largest" else 0, t.dtype) for t in parts]
        for name, parts in terms.items()
    }
    return lax.reduce(terms, empty, join, (0,))


def _bins(life: Array, live: Array) -> Array:
    """Bin 0 holds the lives of zero, bin BINS + 1 the infinite, and BINS + 2 the unused lanes."""
    top = lax.bitcast_convert_type(life, jnp.int64) >> _BIN_SHIFT
    inner = jnp.clip(top - _FIRST_BIN, 0, BINS - 1) + 1
    index = jnp.where(life > 0, jnp.where(life < jnp.inf, inner, BINS + 1), 0)
    return jnp.where(live, index, BINS + 2).astype(jnp.int32)


def tally(
    observe: Callable[[Array], Observed],
    start: Array,
    count: Array,
    reference: Array,
    *,
    chunk: int,
    native: bool,
) -> dict[str, Array]:
    """Sums over samples `start` to `start + count`, which may span at most MAX_CHUNKS chunks.

    `counts` has one entry a flag. With weights, so have `weights` and their `squares`.
    With a life, `moments` sums r - 1, its square, ln r and its square for r = life /
    `reference`, `largest` is (-shortest, longest), and there is a `histogram`.
    """
    traced = jax.jit(observe)  # one trace serves both the shapes and the loop
    like = jax.eval_shape(traced, jax.ShapeDtypeStruct((chunk,), _U64))
    # On a GPU only the histogram needs a value for each sample in memory.
    staged = like.life is not None or (
        not native and (like.weight is not None or len(like.flags) > 4)
    )
    copies = _COPIES if native else 1

    def add(sums: dict[str, Any], seen: Observed, live: Array) -> dict[str, Any]:
        new: dict[str, Any] = {}
        terms = _terms(seen, live, reference, native)
        for name, parts in (_reduced(terms) if native else terms).items():
            new[name] = [
                _join(name)(old, part) for old, part in zip(sums[name], parts, strict=True)
            ]
        if seen.life is not None:
            bins, histogram = _bins(seen.life, live), sums["histogram"]
            if native:
                # Adds to one address queue up, so the two bins that can be crowded are sums, and
                # neighbouring threads have their own copies of the rest.
                ends = jnp.array([0, BINS + 1], jnp.int32)
                histogram = histogram.at[ends].add(
                    jnp.stack([(bins == end).sum(dtype=jnp.uint32) for end in (0, BINS + 1)])
                )
                own = bins + lax.iota(jnp.int32, chunk) % copies * (BINS + 3)
                bins = jnp.where((bins > 0) & (bins <= BINS), own, len(histogram))
            new["histogram"] = histogram.at[bins].add(
                1, mode="drop" if native else "promise_in_bounds"
            )
        return new

    def step(i: Array, state: tuple[dict[str, Any], Any]) -> tuple[dict[str, Any], Any]:
        offset = i.astype(_U64) * _U64(chunk) + lax.iota(_U64, chunk)
        seen, live = traced(start + offset), offset < count
        if native and not staged and like.weight is None:
            # XLA will not fuse a model this large into a reduction, and would store its margins.
            # This way only the flags reach memory, mostly as one byte.
            kind = jnp.uint8 if len(seen.flags) < 8 else jnp.uint32
            word = lax.optimization_barrier(_pack(seen, live).astype(kind))
            seen, live = _unpack(word.astype(_U64), like)
        if not staged:
            return add(state[0], seen, live), None
        # Tallying the chunk before is what forces the words into memory exactly once.
        return add(state[0], *_unpack(state[1], like)), _pack(seen, live)

    nothing = jnp.zeros(chunk, _U64)
    empty = _terms(*_unpack(nothing, like), reference, native)
    sums: dict[str, Any] = {
        name: [term[0] if native else term for term in terms] for name, terms in empty.items()
    }
    if like.life is not None:
        sums["histogram"] = jnp.zeros(copies * (BINS + 3), jnp.uint32)
    steps = ((count + _U64(chunk - 1)) // _U64(chunk)).astype(jnp.int32)
    sums, last = lax.fori_loop(jnp.int32(0), steps, step, (sums, nothing if staged else None))
    if staged:
        sums = add(sums, *_unpack(last, like))

    out = (
        {"histogram": sums.pop("histogram").reshape(copies, -1).sum(axis=0, dtype=jnp.uint32)[:-1]}
        if "histogram" in sums
        else {}
    )
    if not native:
        packed = sums["counts"]
        fields = range(len(like.flags))
        sums["counts"] = [(packed[k // 4] >> 16 * (k % 4)) & _U64(0xFFFF) for k in fields]
    for name, parts in sums.items():
        stacked = jnp.stack(parts).reshape(len(parts), -1)
        out[name] = stacked.max(axis=1) if name == "largest" else stacked.sum(axis=1)
    return out
