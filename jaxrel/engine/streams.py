"""The independent streams of random numbers that come from one seed.

The stream numbers are part of released behaviour, so they must not change.
"""

import enum

import numpy as np

from jaxrel_kernels.random.generator import Key


class Stream(enum.IntEnum):
    PLAIN = 0
    IMPORTANCE = 1
    SPOT_CHECK = 2
    SECOND_IMPORTANCE = 3
    SURFACE_CHECK = 4
    DERIVATIVES = 5
    TILTING = 6
    PLOTS = 7
    MODES = 8
    DESIGN_CHECK = 9
    THIRD_IMPORTANCE = 10
    SURROGATE = 11
    SOBOL_FIRST = 12
    SOBOL_SECOND = 13
    SUBSET = 100  # each run of subset simulation uses the next number, starting here


def key(seed: int, stream: int) -> Key:
    """Return the key for samples that are generated from their index."""
    return Key(np.uint64(seed), np.uint64(stream))
