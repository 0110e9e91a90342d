"""Sobol' indices from two samples, A and B, and from A with each input in turn taken from B.

The first-order estimator is Saltelli's, and the total one is Jansen's.
"""

from typing import NamedTuple

import numpy as np

from jaxrel_kernels.arrays import AnyArray, namespace


def terms(values: AnyArray) -> AnyArray:
    """What is averaged, along the first axis. `values` has rows for A, B and each mixture."""
    a, b, mixed, xp = values[0], values[1], values[2:], namespace(values)
    shared = xp.stack([(a + b) / 2, (a * a + b * b) / 2])
    return xp.concatenate([shared, b * (mixed - a), (mixed - a) ** 2 / 2])


class Shares(NamedTuple):
    """`indices` and their standard `errors` are (2, inputs): first-order, and total."""

    indices: np.ndarray
    errors: np.ndarray
    mean: float
    variance: float


def shares_of(groups: np.ndarray) -> Shares:
    """From the mean `terms` of equal groups of samples, by leaving out each group in turn."""

    def indices(means: np.ndarray) -> np.ndarray:
        return np.asarray(means[..., 2:] / (means[..., 1:2] - means[..., :1] ** 2))

    whole, count = groups.mean(axis=0), len(groups)
    errors = indices((count * whole - groups) / (count - 1)).std(axis=0) * np.sqrt(count - 1)
    variance = float(whole[1] - whole[0] ** 2)
    return Shares(indices(whole).reshape(2, -1), errors.reshape(2, -1), float(whole[0]), variance)
