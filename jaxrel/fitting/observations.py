"""Test results as arrays, with the checks that all fits share."""

from typing import Any, NamedTuple

import numpy as np

from jaxrel.core.checks import numbers, require
from jaxrel.core.exhibits import Series, marked

MOST_SPECIMENS = 10**7


class Observations(NamedTuple):
    """Each row says that `counts` values lie between `low` and `high`.

    An exact value has both the same, and an end that is not known is infinite.

    Attributes:
        entry: A value under this would not have been recorded.
        given: What else is known of each row, such as its stress.
    """

    low: Any
    high: Any
    counts: Any
    entry: Any = None
    given: Any = None

    @classmethod
    def of(
        cls, values: Any, run_outs: Any = None, counts: Any = None, given: Any = None
    ) -> "Observations":
        x = np.atleast_1d(numbers("the values", values))
        flags = np.zeros(x.shape, bool) if run_outs is None else np.asarray(run_outs)
        weights = np.ones(x.shape) if counts is None else np.atleast_1d(numbers("counts", counts))
        require(
            x.ndim == 1 and x.shape == flags.shape == weights.shape,
            "the values, run_outs and counts must be lists of one length.",
        )
        is_flag = flags.dtype.kind in "biuf" and np.isin(flags, (0, 1)).all()
        require(is_flag, "run_outs must be true or false.")
        require((weights >= 0) & (weights % 1 == 0), "counts must be whole numbers, 0 or more.")
        require(0 < weights.sum() <= MOST_SPECIMENS, f"give 1 to {MOST_SPECIMENS:,} values.")
        return cls(x, np.where(flags, np.inf, x), weights, None, given)

    def where(self, kept: Any) -> "Observations":
        return Observations(*(None if column is None else column[kept] for column in self))

    @property
    def ran_out(self) -> np.ndarray:
        return np.asarray(self.high == np.inf)

    @property
    def is_pass_or_fail(self) -> bool:
        return bool(np.isinf(self.high - self.low).all())

    @property
    def failures(self) -> int:
        return int(self.counts @ ~self.ran_out)

    @property
    def run_outs(self) -> int:
        return int(self.counts @ self.ran_out)

    @property
    def middles(self) -> np.ndarray:
        """A finite value in each interval, for starting values and for plots."""
        low, high = (np.where(np.isinf(a), b, a) for a, b in (self[:2], self[1::-1]))
        return np.where((low > 0) & (low < high), np.sqrt(np.abs(low * high)), (low + high) / 2)

    def above_zero(self) -> "Observations":
        """For a positive variable, where a limit of 0 says nothing and has no derivative."""
        low, entry = (
            None if end is None else np.where(end > 0, end, -np.inf)
            for end in (self.low, self.entry)
        )
        return self._replace(low=low, entry=entry)


def sn_tests(stress: Any, cycles: Any, run_outs: Any, counts: Any) -> Observations:
    """Lives, each `given` its stress."""
    tests = Observations.of(cycles, run_outs, counts, np.atleast_1d(numbers("stress", stress)))
    require(tests.given.shape == tests.low.shape, "give one stress for each life.")
    require((tests.given > 0) & (tests.low > 0), "every stress and life must be above 0.")
    require(
        len(np.unique(tests.low[~tests.ran_out & (tests.counts > 0)])) > 1,
        "a fit needs at least two different failures. Check the run-out marks.",
    )
    return tests


def marks(x: np.ndarray, y: np.ndarray, ran_out: np.ndarray) -> list[Series]:
    return marked(x, y, ran_out, ("failures", "run-outs"), 6)
