"""The cycles of a block in their order, as steps of one or more equal cycles."""

from typing import Any, NamedTuple

import numpy as np

from jaxrel.loads.counting import Rainflow
from jaxrel.loads.merging import importance_of

_CLOSED = 1e-4  # of the highest peak. It stands for the peak of a cycle with no tension
_LEAST_PARTS, _LONG_RUNS = 8, 16  # of any run; more runs than this share the parts
_POWERS = 2.0, 4.0, 8.0  # of the range, which the growth may follow


class Steps(NamedTuple):
    """Stresses under a `load` of size 1.

    Attributes:
        counts: The cycles that grow the crack in each step.
        spans: The cycles that pass in it. They differ from the `counts` only if `thinned`.
        tops: The highest stress among those, which decides fracture.
    """

    peaks: Any
    valleys: Any
    counts: Any
    spans: Any
    tops: Any

    @classmethod
    def of(cls, counted: Rainflow, sign: int) -> "Steps":
        """In the order of their peaks. A run of equal cycles is one step."""
        first, last = (sign * counted.reversals[k] for k in (counted.starts, counted.ends))
        times = np.where(first > last, counted.starts, counted.ends)
        order = np.lexsort((times, times < counted.first))
        peaks, valleys = np.maximum(first, last)[order], np.minimum(first, last)[order]
        closed = _CLOSED * peaks.max()
        peaks, valleys = peaks.clip(closed), np.where(peaks > closed, valleys, 0.0)
        runs = np.flatnonzero(np.r_[True, (np.diff(peaks) != 0) | (np.diff(valleys) != 0)])
        counts = np.add.reduceat(counted.counts[order], runs)
        return cls(peaks[runs], valleys[runs], counts, counts, peaks[runs])

    @property
    def length(self) -> float:
        """The cycles of the block."""
        return float(np.sum(self.spans))

    def rows(self, chosen: Any) -> "Steps":
        return Steps(*(column[chosen] for column in self))

    def split(self, most: int) -> "Steps":
        """Cut each run into at most so many steps. The first are short, as retardation fades."""
        most = max(most * _LONG_RUNS // max((self.counts > most).sum(), _LONG_RUNS), _LEAST_PARTS)
        parts = np.minimum(np.ceil(self.counts), most).astype(int)
        rows = np.repeat(np.arange(len(parts)), parts)
        place = np.arange(len(rows)) - (parts.cumsum() - parts)[rows]
        spare = (self.counts - parts)[rows]
        counts = 1 + spare * (2 * place + 1) / parts[rows] ** 2
        return self.rows(rows)._replace(counts=counts, spans=counts)

    def thinned(self, most: int) -> "Steps":
        """At most so many steps, drawn in order by their damage. It loses any retardation."""
        if len(self.counts) <= most:
            return self
        ranges = self.peaks - np.maximum(self.valleys, -self.peaks)
        chances = importance_of(ranges / ranges.max(), self.counts, _POWERS)
        ticks = np.searchsorted(chances.cumsum(), (np.arange(most) + 0.5) / most)
        rows, draws = np.unique(ticks, return_counts=True)
        starts = np.r_[0, rows[:-1] + 1]
        return self.rows(rows)._replace(
            counts=self.counts[rows] * draws / (most * chances[rows]),
            spans=np.add.reduceat(self.spans, starts),
            tops=np.maximum.reduceat(self.tops, starts),
        )
