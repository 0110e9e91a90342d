"""The independent streams of random numbers that one seed gives. Their numbers are released."""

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
    SUBSET = 100  # and the numbers after it, one for each run


def key(seed: int, stream: int) -> Key:
    """For samples that are drawn by their number."""
    return Key(np.uint64(seed), np.uint64(stream))


def numpy_generator(seed: int, stream: int) -> np.random.Generator:
    """For pilots and starts, which are drawn in one go."""
    return np.random.default_rng([seed, int(stream)])
