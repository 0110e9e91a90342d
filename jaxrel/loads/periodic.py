"""Rainflow counting of many periodic signals at once.

A pair of reversals is a cycle if neither range beside it is smaller. Each pass removes all such
pairs from all the signals. The few reversals that are left go through the usual stack.
"""

from collections.abc import Iterator

import numpy as np

_STALLED = 200  # a pass that finds a cycle in fewer than this many reversals is slower than a stack


def _reversals(signals: np.ndarray) -> np.ndarray:
    flat = signals.ravel()
    rises, turns = flat[1:] > flat[:-1], np.empty(signals.shape, bool)
    np.not_equal(rises[1:], rises[:-1], out=turns.ravel()[1:-1])
    turns[:, [0, -2, -1]] = True
    return np.flatnonzero(turns)


def _closing(values: np.ndarray) -> np.ndarray:
    """The first reversal of each pair that is a cycle. No two pairs overlap."""
    ranges = np.abs(np.diff(values))
    closes = np.zeros(len(values), bool)
    np.logical_and(ranges[1:-1] <= ranges[:-2], ranges[1:-1] <= ranges[2:], out=closes[1:-2])
    closes[1:-1:2] &= ~(closes[:-2:2] | closes[2::2])  # equal ranges in a row
    return np.flatnonzero(closes)


def _by_stack(values: list[float], places: list[int]) -> Iterator[tuple[int, int]]:
    """From the highest peak round to itself, so that every cycle closes."""
    top = values.index(max(values))
    stack = [(values[top], places[top])]
    yield places[top], places[top]  # so that a steady signal has a cycle too
    for k in (*range(top + 1, len(values)), *range(top + 1)):
        x = values[k]
        if len(stack) > 1 and (x - stack[-1][0]) * (stack[-1][0] - stack[-2][0]) >= 0:
            stack.pop()
        elif len(stack) == 1 and x == stack[0][0]:
            continue
        while len(stack) > 1 and abs(x - stack[-1][0]) >= abs(stack[-1][0] - stack[-2][0]):
            yield stack.pop()[1], stack.pop()[1]
        stack.append((x, places[k]))


def closed_cycles(signals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two ends of every cycle, as indices into the flattened `signals`.

    Each row is one period of a signal, followed by a NaN that parts it from the next row.
    """
    places = _reversals(signals)
    values, starts, ends = signals.take(places), [], []
    while len(first := _closing(values)) > len(signals) + len(values) / _STALLED:
        starts.append(places.take(first))
        ends.append(places.take(first + 1))
        is_left = np.ones(len(values), bool)
        is_left[first] = is_left[first + 1] = False
        left = np.flatnonzero(is_left)
        values, places = values.take(left), places.take(left)
    gaps = np.flatnonzero(np.isnan(values))
    rows = map(slice, np.append(0, gaps[:-1] + 1), gaps)
    rest = np.array([p for r in rows for p in _by_stack(values[r].tolist(), places[r].tolist())])
    return np.concatenate([*starts, rest[:, 0]]), np.concatenate([*ends, rest[:, 1]])
