"""Test results as arrays: checked once for every fit."""

from typing import Any

import numpy as np

from jaxrel.core.checks import numbers, require
from jaxrel.core.exhibits import Series


def censored(values: Any, run_outs: Any, counts: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The values, which of them ended without failure, and how many specimens each stands for."""
    x = np.atleast_1d(numbers("the values", values))
    flags = np.zeros(x.shape, bool) if run_outs is None else np.asarray(run_outs)
    weights = np.ones(x.shape) if counts is None else np.atleast_1d(numbers("counts", counts))
    require(x.ndim == 1 and x.shape == flags.shape == weights.shape, "give lists of one length.")
    require(
        flags.dtype.kind in "biuf" and np.isin(flags, (0, 1)).all(),
        "run_outs must be true or false.",
    )
    require((weights >= 0) & (weights % 1 == 0), "counts must be whole numbers, 0 or more.")
    failures = np.unique(x[(weights > 0) & (flags == 0)])
    require(
        len(failures) > 1, "a fit needs at least two different failures. Check the run-out marks."
    )
    return x, flags.astype(bool), weights


def sn_tests(stress: Any, cycles: Any, run_outs: Any, counts: Any) -> tuple[np.ndarray, ...]:
    life, ran_out, weights = censored(cycles, run_outs, counts)
    level = np.atleast_1d(numbers("stress", stress))
    require(level.shape == life.shape, "give one stress for each life.")
    require((level > 0) & (life > 0), "every stress and life must be above 0.")
    return level, life, ran_out, weights


def sn_marks(stress: np.ndarray, cycles: np.ndarray, ran_out: np.ndarray) -> list[Series]:
    marks = [Series(cycles[~ran_out], stress[~ran_out], "failures", "points", colour=6)]
    if ran_out.any():
        marks.append(Series(cycles[ran_out], stress[ran_out], "run-outs", "open", colour=6))
    return marks
