"""Counter-based random numbers: sample i is a function of the seed and i alone.

The generator is Philox4x32-10 (Salmon, Moraes, Dror and Shaw, SC 2011). The key is the seed. The
counter is (low word of i, high word of i, block, stream): blocks supply the variables of one
sample, and streams keep the stages of a method independent.

Sample numbers in a NumPy array give NumPy arrays, and in a JAX array JAX's.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from jax.typing import DTypeLike

from jaxrel_kernels.arrays import AnyArray, bitcast, namespace
from jaxrel_kernels.compiling import vector_math
from jaxrel_kernels.compiling.ranges import Range

_U64 = np.uint64
_LOW = _U64(0xFFFFFFFF)
_ROUNDS = 10
_MULTIPLIERS = _U64(0xD2511F53), _U64(0xCD9E8D57)
_KEY_STEPS = 0x9E3779B9, 0xBB67AE85

# No number that is drawn lies outside these. Each is a little wider than the true range.
_NORMAL_RANGE, _UNIFORM_RANGE = Range(-7.55, 7.55), Range(2.0**-34, 1 - 2.0**-34)

Word: TypeAlias = AnyArray | np.uint64


class Key(NamedTuple):
    """Identifies the sequence of random numbers to draw from."""

    seed: Word
    stream: Word


@dataclass(frozen=True)
class Draw:
    """The random numbers that one variable needs: normals or uniforms, as a scalar or a vector."""

    normal: bool
    count: int | None = None


class Uniforms(NamedTuple):
    """A uniform p on (0, 1), and 1 - p. Each is accurate near zero."""

    below: AnyArray
    above: AnyArray


Noise: TypeAlias = AnyArray | Uniforms  # standard normals, or uniforms


def philox(counter: Sequence[Word], seed: Word, on_gpu: bool = False) -> list[AnyArray]:
    """Return four random 32-bit words, held in uint64, from a counter of four such words.

    A CPU multiplies 32 bits by 32 bits in 64-bit lanes, so keeping the words in uint64 avoids
    shuffles. A GPU has 32-bit registers, so it uses uint32.
    """
    xp = namespace(*counter, seed)
    word = np.uint32 if on_gpu else _U64

    def narrow(value: AnyArray) -> AnyArray:
        return xp.asarray(value, word)

    def wide(value: AnyArray) -> AnyArray:
        return xp.asarray(value, _U64) & _LOW

    c0, c1, c2, c3 = (xp.asarray(part).astype(word) for part in counter)
    seed_low, seed_high = wide(xp.asarray(seed)), xp.asarray(seed, _U64) >> 32

    def round_keys(half: AnyArray, step: int) -> Iterable[AnyArray]:
        if on_gpu:  # as one array, since a GPU would launch a kernel for each scalar
            return narrow((half + np.arange(_ROUNDS, dtype=_U64) * _U64(step)) & _LOW)
        return [narrow((half + _U64(k * step)) & _LOW) for k in range(_ROUNDS)]

    for k0, k1 in zip(*map(round_keys, (seed_low, seed_high), _KEY_STEPS), strict=True):
        p, q = wide(c0) * _MULTIPLIERS[0], wide(c2) * _MULTIPLIERS[1]
        c0, c2 = narrow(q >> 32) ^ c1 ^ k0, narrow(p >> 32) ^ c3 ^ k1
        c1, c3 = narrow(q), narrow(p)
    return [wide(part) for part in (c0, c1, c2, c3)]


def _fraction(bits: AnyArray, width: int, dtype: DTypeLike) -> AnyArray:
    """Return the midpoint of cell number `bits`, among 2**width equal cells of (0, 1)."""
    if dtype == np.float64:
        from_one_to_two = (bits << (52 - width)) | _U64(0x3FF << 52 | 1 << (51 - width))
        return bitcast(from_one_to_two, np.float64) - 1
    spare = max(width - 31, 0)
    high, low = (bits >> spare).astype(np.int32), (bits & _U64(2**spare - 1)).astype(np.int32)
    kind = np.dtype(dtype)
    return high.astype(kind) * 2.0 ** (spare - width) + (low.astype(kind) + 0.5) * 2.0**-width


def uniforms(word: AnyArray, dtype: DTypeLike) -> Uniforms:
    return Uniforms(_fraction(word, 32, dtype), _fraction(word ^ _LOW, 32, dtype))


def normal_pair(
    first: AnyArray, second: AnyArray, dtype: DTypeLike, on_gpu: bool
) -> tuple[AnyArray, AnyArray]:
    """Return two standard normals by the Box-Muller method.

    The radius uses 40 bits and the angle 24, so the tails end at 7.54 standard deviations.
    """
    xp = namespace(first)
    p = _fraction((first << 8) | (second >> 24), 40, dtype)
    turn = _fraction(second & _U64(0xFFFFFF), 24, dtype) - 0.5
    # On a CPU, XLA's own logarithm does not vectorise, and neither does its sine.
    log: Callable[..., AnyArray] = xp.log if on_gpu or xp is np else vector_math.log_positive
    radius = xp.sqrt(-2 * log(p))
    if on_gpu:
        return radius * xp.cos(2 * math.pi * turn), radius * xp.sin(2 * math.pi * turn)
    # The complementary angle has its sine and cosine exchanged.
    cosine, sine = vector_math.sine_and_cosine_of_turns(0.25 - xp.abs(turn))
    return radius * cosine, radius * xp.where(turn < 0, -sine, sine)


def _vector(words: list[AnyArray], need: Draw, dtype: DTypeLike, on_gpu: bool) -> Noise:
    xp = namespace(*words)
    # Pack two words into each uint64. XLA writes one array per pass, so this halves the number of
    # times that the Philox rounds are repeated.
    packed = xp.concatenate([(words[0] << 32) | words[1], (words[2] << 32) | words[3]])
    first, second = packed >> 32, packed & _LOW
    if need.normal:
        return xp.concatenate(normal_pair(first, second, dtype, on_gpu))[: need.count]
    return uniforms(xp.concatenate([first, second])[: need.count], dtype)


def draw(
    key: Key,
    index: AnyArray,
    draws: Sequence[Draw],
    dtype: DTypeLike = np.float64,
    on_gpu: bool = False,
) -> list[Noise]:
    """Return the random numbers for each of `draws`, with samples `index` along the last axis.

    The scalar normals take the first words, in pairs. The scalar uniforms come next, and then each
    vector takes whole blocks. This order is part of the released random stream, so it must not
    change.
    """
    xp = namespace(index, *key)

    def block(number: Word) -> list[AnyArray]:
        return philox((index & _LOW, index >> 32, number, key.stream), key.seed, on_gpu)

    scalars = [k for k, need in enumerate(draws) if need.count is None]
    normal = [k for k in scalars if draws[k].normal]
    uniform = [k for k in scalars if not draws[k].normal]
    paired = len(normal) + len(normal) % 2
    blocks = math.ceil((paired + len(uniform)) / 4)
    words = [word for number in range(blocks) for word in block(_U64(number))]
    noise: dict[int, Noise] = {}
    for first in range(0, len(normal), 2):
        pair = normal_pair(words[first], words[first + 1], dtype, on_gpu)
        noise.update(zip(normal[first : first + 2], pair, strict=False))
    for k, word in zip(uniform, words[paired:], strict=False):
        noise[k] = uniforms(word, dtype)
    for k, need in enumerate(draws):
        if need.count is not None:
            rows = math.ceil(need.count / 4)
            numbers = xp.indices((rows, *index.shape), _U64, sparse=True)[0] + _U64(blocks)
            noise[k] = _vector(block(numbers), need, dtype, on_gpu)
            blocks += rows
    return [noise[k] for k in range(len(draws))]


def ranges_of(noise: Sequence[Noise]) -> list[Range]:
    """Return the range of each array in the result of `draw`."""
    ranges = []
    for block in noise:
        ranges += [_UNIFORM_RANGE] * 2 if isinstance(block, Uniforms) else [_NORMAL_RANGE]
    return ranges


def normals(key: Key, index: AnyArray, count: int) -> AnyArray:
    """Return standard normals with shape (count, samples)."""
    (block,) = draw(key, index, [Draw(True, count)])
    assert not isinstance(block, Uniforms)
    return block
