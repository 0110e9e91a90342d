"""The cycles of a block that open the crack, with their stress ratios."""

from typing import Any, NamedTuple

import numpy as np

from jaxrel.loads.counting import Cycles

COMPRESSIONS = {
    "whole": "Some cycles go below zero stress, and their whole range counts. In a block, it "
    'counts up to three times its peak. To count only the tension, set compression = "ignored".',
    "ignored": 'Some cycles go below zero stress. Because compression = "ignored", only '
    "their tensile part counts, at R = 0.",
}


class Levels(NamedTuple):
    """The distinct cycles under a unit `load`, with the largest range first.

    Attributes:
        shares: Each level's fraction of all the block's cycles. They add up to less than 1 if some
            cycles never open the crack.
        highest: The block's most tensile stress, which decides fracture. It is negative if the
            levels are those for a negative `load`.
    """

    ranges: Any
    R: Any
    shares: Any
    highest: Any

    @property
    def size(self) -> int:
        return len(self.ranges)

    @classmethod
    def sorted(
        cls, ranges: np.ndarray, R: np.ndarray, shares: np.ndarray, highest: float
    ) -> "Levels":
        kinds, kind = np.unique(-ranges + 1j * R, return_inverse=True)
        return cls(-kinds.real, kinds.imag.copy(), np.bincount(kind, shares), np.float64(highest))

    @classmethod
    def of(cls, block: Cycles, least_R: float) -> "Levels":
        peaks = block.means + block.ranges / 2
        ranges, shares, peaks = (
            v[peaks > 0] for v in (block.ranges, block.counts / block.counts.sum(), peaks)
        )
        ranges = np.minimum(ranges, peaks * (1 - least_R))
        return cls.sorted(ranges, 1 - ranges / peaks, shares, peaks.max())
