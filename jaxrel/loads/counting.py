"""Variable loads as counted cycles: a block spectrum, or a history by rainflow."""

from typing import Any, NamedTuple

import numpy as np

from jaxrel.core.checks import numbers, require
from jaxrel.core.errors import choose
from jaxrel.loads.channels import MOST_POINTS

_COUNTED = np.dtype([("count", float), ("start", np.int32), ("end", np.int32)])
RESIDUES = {
    "repeat": "The history repeats as a block, so its residue closes into whole cycles.",
    "half": "The history is counted once, with its residue as half cycles (ASTM E1049).",
}


class Cycles(NamedTuple):
    """Peak-to-trough ranges, their means, and how often each occurs in one block."""

    ranges: np.ndarray
    means: np.ndarray
    counts: np.ndarray


class Rainflow(NamedTuple):
    """A history's `reversals`, and the two of them between which each counted cycle runs.

    A history that repeats is turned to start at its highest load. It began at the `first` reversal.
    """

    reversals: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    counts: np.ndarray
    first: int = 0

    @classmethod
    def of_levels(cls, levels: Cycles) -> "Rainflow":
        """The levels of a spectrum in their order. Each is counted once its loop has closed."""
        highs, lows = levels.means + levels.ranges / 2, levels.means - levels.ranges / 2
        starts = 3 * np.arange(len(highs)) + 1
        return cls(np.c_[highs, lows, highs].ravel(), starts, starts + 1, levels.counts)

    def cycles(self) -> Cycles:
        first, last = self.reversals[self.starts], self.reversals[self.ends]
        return Cycles(np.abs(last - first), (first + last) / 2, self.counts)


def _reversals(history: Any, residue: str) -> tuple[np.ndarray, int]:
    x = numbers("the history", history)
    require(
        np.ndim(x) == 1 and 2 <= len(x) <= MOST_POINTS,
        f"a history must be a list of 2 to {MOST_POINTS:,} loads.",
    )
    require(np.ptp(x) > 0, "the history never changes, so it has no cycles.")
    start = 0
    if choose("residue", residue, RESIDUES) == "repeat":
        start, x = len(x) - x.argmax(), np.append(np.roll(x, -x.argmax()), x.max())
    moves = np.append(True, np.diff(x) != 0)
    turns = np.r_[True, np.diff(np.sign(np.diff(x[moves]))) != 0, True]
    return x[moves][turns], int(turns[: moves[:start].sum()].sum())


def rainflow_of(history: Any, residue: str) -> Rainflow:
    import rainflow

    x, first = _reversals(history, residue)
    if len(x) == 2:
        return Rainflow(x, np.array([0]), np.array([1]), np.array([0.5]))
    # Streamed, since a list of ten million Python numbers would take gigabytes.
    found = np.fromiter((cycle[2:] for cycle in rainflow.extract_cycles(x.data)), _COUNTED)
    return Rainflow(x, found["start"], found["end"], found["count"].copy(), first)


def count_cycles(history: Any, residue: str = "repeat") -> Cycles:
    """Count the cycles of a load history by the rainflow method of ASTM E1049.

    Args:
        history: The loads or stresses in time order, in any unit.
        residue: `repeat` treats the history as a block that repeats, so that every cycle closes.
            `half` counts the history once, and counts the ranges that do not close as half cycles.

    Returns:
        A named tuple of three arrays: the `ranges` from peak to trough and the `means`, both in the
        unit of the history, and the `counts` in one block.

    Examples:
        >>> import jaxrel as jr
        >>> ranges, means, counts = jr.count_cycles([0, 100, -60, 80, -100, 40, 0])
        >>> int(counts @ ranges**3)
        10808000
    """
    return rainflow_of(history, residue).cycles()
