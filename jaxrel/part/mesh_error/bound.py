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
    "element means": Row(1.5, (22.0, 60.0, 64.0, 0.0, 7.3, 31.0), 1.7),
    "linear bricks, full": Row(1.5, (0.0, 22.0, 0.0, 19.0, 12.0, 0.0), 1.8),
    "linear bricks, reduced": Row(1.5, (27.0, 74.0, 210.0, 0.0, 0.0, 34.0), 1.3),
    "linear bricks, unaveraged": Row(1.5, (0.0, 4.5, 0.0, 10.0, 14.0, 12.0), 2.0),
    "linear bricks, unknown": Row(1.5, (0.0, 44.0, 430.0, 20.0, 27.0, 20.0), 1.4),
    "linear tets": Row(1.5, (0.0, 80.0, 210.0, 17.0, 11.0, 16.0), 1.2),
    "linear tets, unaveraged": Row(1.5, (0.0, 22.0, 170.0, 9.3, 8.7, 10.0), 1.9),
    "quadratic bricks": Row(3.0, (0.0, 0.81, 0.0, 3.0, 12.0, 18.0), 1.3),
    "quadratic bricks, unaveraged": Row(3.0, (0.0, 2.5, 0.0, 1.2, 7.0, 16.0), 1.5),
    "quadratic tets": Row(3.0, (0.0, 0.0, 0.0, 2.7, 8.4, 3.8), 1.5),
    "quadratic tets, unaveraged": Row(3.0, (0.0, 2.1, 45.0, 1.9, 1.4, 2.7), 1.6),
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
