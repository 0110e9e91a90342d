"""Chooses how many samples to run at a time.

A run stops only between batches. A change to `smallest` or `largest` therefore changes the result
that a given seed produces. So they are the same on every device, and `launches` fits them to a GPU.
"""

from dataclasses import dataclass

import numpy as np

from jaxrel_kernels.reliability import tally

_BATCH_COST = 1e9  # operations: a twentieth of a second on one core, so Ctrl-C acts quickly
_FIRST_BATCH = 2**16  # samples in the first batch of a cheap model
_FIRST_BATCH_COST = _BATCH_COST / 16
_LEAST_BATCH = 16
# Operations; a batch of such a model takes only about a hundredth of a second.
_CHEAP_MODEL, _LONGER = 2000, 8
_CACHED_ELEMENTS = 2**16  # elements in one array, so that a chunk stays in the CPU's cache
# A wide model still fills the vector lanes if memory allows.
_VECTOR_LANES, _MOST_ELEMENTS = 16, 2**22
_CPU_CHUNK = 2**13
LARGEST_BATCH = 2**31  # because the counts of a histogram have 32 bits
# Samples; this equals one step of a cheap model's chains, so no padding is needed.
_MOST_CALL = 2**12
# Samples of a costly model; a short last piece is padded, and padding has the full cost.
_LEAST_CALL = 4
_STAGE, _STAGE_ELEMENTS = 1024, 2**20  # large enough that the overhead of NumPy calls is small


@dataclass(frozen=True)
class Sizes:
    """The numbers of samples that are processed together.

    Attributes:
        chunk: The samples whose arrays are in a CPU's memory at the same time.
        smallest: The smallest batch that is worth running.
        largest: The largest batch.
        call: The samples in one call of the model's own kernel.
        stage: The samples that are drawn and counted together, outside a fused kernel.
    """

    chunk: int
    smallest: int
    largest: int
    call: int
    stage: int


def power_of_two(limit: float, low: int, high: int) -> int:
    return int(np.clip(2 ** np.floor(np.log2(max(limit, 1))), low, high))


def largest_unwatched(sizes: Sizes, cost: float) -> int:
    """Return the largest batch for a run that cannot stop early.

    Every process adds up every batch, so a run on several processes scales better with fewer
    batches.
    """
    if cost > _CHEAP_MODEL or sizes.chunk != _CPU_CHUNK:
        return sizes.largest
    return min(_LONGER * sizes.largest, _CPU_CHUNK * (tally.MAX_CHUNKS + 1) // 2)


def cpu_chunk(width: int) -> int:
    """Return the chunk size on a CPU, for a model whose widest array has `width` elements."""
    samples = max(_CACHED_ELEMENTS / width, min(_VECTOR_LANES, _MOST_ELEMENTS / width))
    return power_of_two(samples, 1, _CPU_CHUNK)


def sizes_for(cost: float, dimension: int, chunk: int, lanes: int = 1) -> Sizes:
    """Return the sizes for a model that takes `cost` operations per sample."""
    chunk, least = max(chunk, lanes), max(_LEAST_BATCH, lanes)
    most = min(chunk * (tally.MAX_CHUNKS + 1) // 2, LARGEST_BATCH)
    largest = power_of_two(_BATCH_COST / cost, chunk, most)
    smallest = min(power_of_two(_FIRST_BATCH_COST / cost, least, _FIRST_BATCH), largest)
    call = max(min(chunk, smallest, _MOST_CALL), _LEAST_CALL)
    stage = power_of_two(_STAGE_ELEMENTS / max(dimension, 1), call, max(call, _STAGE))
    return Sizes(chunk, smallest, largest, call, stage)
