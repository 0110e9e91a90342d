"""Counter-based random numbers: sample i is a function of the seed and i alone.

The generator is Philox4x32-10 (Salmon, Moraes, Dror and Shaw, SC 2011). The key is the seed. The
counter is (low word of i, high word of i, block, stream): blocks supply the variables of one
sample, and streams keep the stages of a method independent.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrel_kernels.compiling import vector_math

_LOW = 0xFFFFFFFF
_U64 = jnp.uint64


class Key(NamedTuple):
    """Which sequence to draw from. Both are uint64 scalars."""

    seed: Any
    stream: Any


@dataclass(frozen=True)
class Draw:
    """What one variable needs: standard normals or uniforms, as a scalar or a vector."""

    normal: bool
    count: int | None = None


def philox(counter: Sequence[Array], seed: Array, narrow: bool = False) -> list[Array]:
    """Four 32-bit words, held in uint64, from a counter of four such words.

    A CPU multiplies 32 by 32 bits in 64-bit lanes, so staying there saves every shuffle. A GPU has
    32-bit registers and wants `narrow`.
    """
    word = jnp.uint32 if narrow else _U64
    c0, c1, c2, c3 = (jnp.asarray(c).astype(word) for c in counter)
    seed = jnp.asarray(seed, _U64)
    for step in range(10):
        k0 = ((seed + _U64(step * 0x9E3779B9)) & _U64(_LOW)).astype(word)
        k1 = (((seed >> 32) + _U64(step * 0xBB67AE85)) & _U64(_LOW)).astype(word)
        p = (c0.astype(_U64) & _U64(_LOW)) * _U64(0xD2511F53)
        q = (c2.astype(_U64) & _U64(_LOW)) * _U64(0xCD9E8D57)
        c0, c2 = (q >> 32).astype(word) ^ c1 ^ k0, (p >> 32).astype(word) ^ c3 ^ k1
        c1, c3 = q.astype(word), p.astype(word)
    return [c.astype(_U64) & _U64(_LOW) for c in (c0, c1, c2, c3)]


def _fraction(bits: Array, width: int, dtype: Any) -> Array:
    """The midpoint of cell `bits` among 2**width equal cells of (0, 1)."""
    if dtype == jnp.float64:
        pattern = (bits << (52 - width)) | _U64(0x3FF << 52 | 1 << (51 - width))
        return lax.bitcast_convert_type(pattern, jnp.float64) - 1
    spare = max(width - 31, 0)
    high, low = (bits >> spare).astype(jnp.int32), (bits & _U64(2**spare - 1)).astype(jnp.int32)
    return high.astype(dtype) * 2.0 ** (spare - width) + (low.astype(dtype) + 0.5) * 2.0**-width


def uniform_pair(word: Array, dtype: Any) -> tuple[Array, Array]:
    """A uniform p on (0, 1) and 1 - p, each accurate near zero."""
    return _fraction(word, 32, dtype), _fraction(word ^ _U64(_LOW), 32, dtype)


def normal_pair(first: Array, second: Array, dtype: Any, native: bool) -> tuple[Array, Array]:
    """Box-Muller with 40 bits for the radius and 24 for the angle: the tails end at 7.54."""
    p = _fraction((first << 8) | (second >> 24), 40, dtype)
    turn = _fraction(second & _U64(0xFFFFFF), 24, dtype) - 0.5
    if native:
        radius = jnp.sqrt(-2 * jnp.log(p))
        return radius * jnp.cos(2 * math.pi * turn), radius * jnp.sin(2 * math.pi * turn)
    radius = jnp.sqrt(-2 * vector_math.log_positive(p))
    quarter = 0.25 - jnp.abs(turn)
    cosine = vector_math.sine_reduced(2 * math.pi * quarter)
    sine = vector_math.sine_reduced(2 * math.pi * (0.25 - jnp.abs(quarter)))
    return radius * cosine, radius * jnp.where(turn < 0, -sine, sine)


def _vector(words: list[Array], need: Draw, dtype: Any, native: bool) -> Any:
    # Two words to a uint64: XLA writes one array per pass, so this halves the repeated rounds.
    packed = jnp.concatenate([(words[0] << 32) | words[1], (words[2] << 32) | words[3]])
    first, second = packed >> 32, packed & _U64(_LOW)
    if need.normal:
        return jnp.concatenate(normal_pair(first, second, dtype, native))[: need.count]
    return uniform_pair(jnp.concatenate([first, second])[: need.count], dtype)


def draw(
    key: Key, index: Array, draws: Sequence[Draw], dtype: Any = jnp.float64, native: bool = False
) -> list[Any]:
    """For each of `draws`, normals or a `uniform_pair`, with the samples along the last axis."""

    def block(number: Any) -> list[Array]:
        return philox((index & _U64(_LOW), index >> 32, number, key.stream), key.seed, native)

    scalars = [i for i, d in enumerate(draws) if d.count is None]
    normals = [i for i in scalars if draws[i].normal]
    uniforms = [i for i in scalars if not draws[i].normal]
    paired = len(normals) + len(normals) % 2
    blocks = -(-(paired + len(uniforms)) // 4)
    words = [word for number in range(blocks) for word in block(_U64(number))]
    out: dict[int, Any] = {}
    for k in range(0, len(normals), 2):
        pair = normal_pair(words[k], words[k + 1], dtype, native)
        out.update(zip(normals[k : k + 2], pair, strict=False))
    for i, word in zip(uniforms, words[paired:], strict=False):
        out[i] = uniform_pair(word, dtype)
    for i, need in enumerate(draws):
        if need.count is not None:
            rows = -(-need.count // 4)
            own = block(lax.broadcasted_iota(_U64, (rows, *index.shape), 0) + _U64(blocks))
            blocks += rows
            out[i] = _vector(own, need, dtype, native)
    return [out[i] for i in range(len(draws))]
