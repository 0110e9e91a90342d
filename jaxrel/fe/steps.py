"""Choosing the step of a result: increments of one load, separate load cases, or no load at all."""

from collections.abc import Sequence

import numpy as np

from jaxrel.core.errors import InputError
from jaxrel.core.questions import ask
from jaxrel.core.summary import number
from jaxrel.fe import components as names
from jaxrel.fe.formats.source import MODE_SHAPE, Step, Stored

_MOST_LISTED = 8  # steps, besides the last and the highest
_SAME_PATTERN = 0.95  # the cosine between two increments' stresses, which yielding lowers
_HIGHER = 1.02  # times the last step's stress


def _values(stored: Stored) -> np.ndarray:
    rows = [piece.values.reshape(-1, piece.values.shape[2]) for piece in stored.pieces]
    values = np.concatenate(rows or [np.zeros((1, 1))], dtype=np.float64)
    return np.where(np.abs(values) < 1e30, values, 0)


def _extremes(values: np.ndarray, order: Sequence[str]) -> tuple[float, float]:
    tensors = names.standard(values, order) if values.shape[1] == len(order) else np.zeros((1, 6))
    return names.principal_range(tensors)


def _leads_to(earlier: np.ndarray, last: np.ndarray) -> bool:
    if not earlier.any():
        return True
    if earlier.shape != last.shape or np.abs(earlier).max() > _HIGHER * np.abs(last).max():
        return False
    size = np.linalg.norm(earlier) * np.linalg.norm(last)
    return bool(np.vdot(earlier, last) > _SAME_PATTERN * size)


def last_load(steps: Sequence[Step]) -> tuple[int, Stored]:
    """The last step that is no mode shape, counted from 1. If all of them are, it is the first."""
    for k in range(len(steps), 0, -1):
        if MODE_SHAPE not in (stored := steps[k - 1].load()).warnings:
            break
    return k, stored


def ask_which(steps: Sequence[Step], last: Stored, order: Sequence[str]) -> None:
    """Ask for the step, unless the earlier steps are only increments that lead to the last."""
    if len(steps) == 1:
        return
    final, peaks = _values(last), dict[int, tuple[float, float]]()
    cases, is_ramp = {steps[-1].case or last.case}, True
    shown, most = np.linspace(0, len(steps) - 2, _MOST_LISTED).round(), np.abs(final).max()
    for k in range(len(steps) - 1):
        try:
            stored = steps[k].load()
        except InputError:
            is_ramp = False
            continue
        if MODE_SHAPE in stored.warnings:
            continue
        values = _values(stored)
        is_ramp &= _leads_to(values, final)
        if values.any():
            cases.add(steps[k].case or stored.case)
        if k in shown or np.abs(values).max() > most:
            peaks[k + 1], most = _extremes(values, order), max(most, np.abs(values).max())
    if is_ramp and len(cases) == 1:
        return
    peaks[len(steps)] = _extremes(final, order)
    highest = max(peaks, key=lambda k: np.abs(peaks[k]).max())
    told = (k for k in peaks if k - 1 in shown or k in (highest, len(steps)))
    listed = ", ".join(f"{number(peaks[k][0])} to {number(peaks[k][1])} in step {k}" for k in told)
    ask(
        f"which step is the load? The file holds {len(steps)} steps with different load cases. "
        f"The principal stresses run from {listed}. Loads that act together go in `cases`.",
        f"step = {highest}",
    )
