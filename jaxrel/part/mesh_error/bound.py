"""The formula that bounds the error of the allowable load, from the error indicators.

`bench/mesh_calibration.py` fits its weights, and docs/mesh.md states it.
"""

from typing import NamedTuple

import numpy as np

from jaxrel.part.mesh_error.sample import Sample

LEAST, AT_ONE = 0.03, 0.05  # the bound where the weighted indicators add up to 0, and to 1
SAFETY = 3.0  # the bound over the likely error; Roache gives it for two meshes too
_MOST_HIDDEN, _MOST_POWER = 0.3, 20.0


class Row(NamedTuple):
    """The `weights` of the `Indicators`, and a factor on them if only the `peak` stress counts."""

    exponent: float
    weights: tuple[float, ...]
    peak: float


ROWS = {
    "element means": Row(1.5, (16.0, 59.0, 120.0, 6.8, 25.0, 33.0), 1.7),
    "linear bricks, full": Row(1.5, (0.0, 22.0, 0.0, 21.0, 8.8, 12.0), 1.5),
    "linear bricks, reduced": Row(1.5, (21.0, 59.0, 140.0, 24.0, 27.0, 45.0), 1.4),
    "linear bricks, unaveraged": Row(1.5, (0.0, 9.0, 0.0, 9.8, 17.0, 8.7), 1.9),
    "linear bricks, unknown": Row(1.5, (0.0, 43.0, 350.0, 33.0, 29.0, 27.0), 1.5),
    "linear tets": Row(1.5, (0.0, 110.0, 190.0, 21.0, 9.7, 11.0), 1.2),
    "linear tets, unaveraged": Row(1.5, (3.5, 8.2, 120.0, 16.0, 7.7, 9.9), 2.0),
    "quadratic bricks": Row(3.0, (0.0, 0.0, 0.0, 1.3, 17.0, 31.0), 1.4),
    "quadratic bricks, unaveraged": Row(3.0, (0.0, 2.7, 0.0, 2.1, 8.9, 17.0), 1.5),
    "quadratic tets": Row(3.0, (0.0, 5.4, 0.0, 1.1, 6.3, 4.0), 1.4),
    "quadratic tets, unaveraged": Row(3.0, (0.0, 2.5, 0.0, 2.4, 2.6, 4.6), 1.2),
}


def formula(total: np.ndarray, exponent: float) -> np.ndarray:
    return np.minimum(LEAST + (AT_ONE - LEAST) * total**exponent, 1.0)


def shares(sample: Sample, totals: np.ndarray, exponent: float) -> np.ndarray:
    """Each node's risk at its likely stress, so that a coarse place cannot hide by its error."""
    likely = np.minimum(formula(totals, exponent) / SAFETY, _MOST_HIDDEN)
    return sample.weights * (1 + likely) ** np.minimum(sample.power, _MOST_POWER)


def totals_of(sample: Sample) -> np.ndarray:
    """The weighted sum of each node's indicators."""
    rows = [ROWS[kind] for kind in sample.kinds]
    weights = np.array([np.multiply(row.weights, row.peak**sample.is_peak) for row in rows])
    return (sample.indicators * weights).sum(axis=1)
