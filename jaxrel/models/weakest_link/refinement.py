"""A quadrature rule that is refined inside the elements until a steep integrand converges.

The load is not known yet, so the rule is made good for the 19th power of the stress above each of
several thresholds. Most elements keep two Gauss points a side. Those that matter get four, checked
against three, and are halved across their steepest direction for as long as the two disagree.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from jaxrel.fe import cells
from jaxrel.fe.cells import Cells
from jaxrel.fe.field import StressField
from jaxrel_kernels.mechanics import elements

THRESHOLDS = np.array([0.97, 0.9, 0.7, 0.3])  # over the peak
FINE, CHECK, PLAIN = 4, 3, 2
MAX_CELLS = 60_000
_POWER = 19
_ROUNDS = 60
_PIECE = 2**18  # points at a time

Measure = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Rule:
    """`bound` is the most relative error that the `plain` cells can bring."""

    plain: list[Cells]
    refined: list[Cells]
    bound: float
    peaks: np.ndarray


def pieces(groups: list[Cells], order: int) -> Iterator[Cells]:
    size = _PIECE // order**3
    return (group[start : start + size] for group in groups for start in range(0, len(group), size))


def steep(share: np.ndarray) -> np.ndarray:
    """The test integrands, along a new last axis, of stresses over their peak."""
    x = np.maximum(share[..., None] - THRESHOLDS, 0)
    square = x * x
    power = np.square(np.square(square * square))
    return power * square * x


class _Refiner:
    def __init__(self, field: StressField, channels: np.ndarray, measure: Measure) -> None:
        self.field, self.channels, self.measure = field, channels, measure
        self.peaks = np.ones(1)

    def stresses(self, some: Cells, line: cells.Line) -> np.ndarray:
        values = some.values(self.field, self.channels, line)
        return self.measure(values.reshape(-1, values.shape[-1])).reshape(*values.shape[:2], -1)

    def span(self, some: Cells) -> tuple[np.ndarray, np.ndarray]:
        assert self.field.mesh is not None
        kind = self.field.mesh.blocks[some.block].kind
        at = self.stresses(some, cells.ends(2 if kind == elements.linear(kind) else 3))
        return at.max(axis=1), at.min(axis=1)

    def steepness(self, top: np.ndarray, low: np.ndarray) -> np.ndarray:
        """By how many e-folds each integrand falls across a cell."""
        return (
            _POWER
            * (top - low)[..., None]
            / np.maximum(top[..., None] - THRESHOLDS * self.peaks[:, None], 1e-300)
        )

    def judge(self, some: Cells) -> list[np.ndarray]:
        """For each cell: the integrals, their errors, and the stress's spread along each axis."""
        sums = []
        for order in (CHECK, FINE):
            line = cells.gauss(order)
            share, weights = self.stresses(some, line) / self.peaks, some.weights(self.field, line)
            sums.append(np.einsum("cp,cpft->cft", weights, steep(share)))
        top, low = self.span(some)
        # Both rules can miss a peak in a thin layer, which only the corners show.
        falls = np.minimum(self.steepness(top, low), 1e6)
        hidden = weights.sum(axis=1)[:, None, None] * steep(top / self.peaks) / (1 + falls)
        error = np.abs(sums[1] - sums[0]) + np.where(falls > 20, hidden / 10, 0)
        grid = share.reshape(len(some), *(len(x) for x, _ in some.lines(line)), -1)
        spread = np.stack([np.ptp(grid, axis=k).mean(axis=(1, 2)) for k in (1, 2, 3)], axis=-1)
        return [sums[1], error, spread]

    def judge_all(self, group: Cells) -> list[np.ndarray]:
        parts = [self.judge(some) for some in pieces([group], 2 * FINE)]
        return [np.concatenate(column) for column in zip(*parts, strict=True)]


def _worst(errors: list[np.ndarray], allowed: float, most: int) -> list[np.ndarray]:
    """Which cells to work on, so that the others' errors add up to no more than `allowed`."""
    flat = np.concatenate(errors)
    order = np.argsort(flat)
    chosen = np.zeros(len(flat), bool)
    chosen[
        order[max(np.searchsorted(np.cumsum(flat[order]), allowed, "right"), len(flat) - most) :]
    ] = True
    return np.split(chosen, np.cumsum([len(e) for e in errors])[:-1])


def refine(
    field: StressField,
    channels: np.ndarray,
    groups: list[Cells],
    measure: Measure,
    tolerance: float,
) -> Rule:
    """`measure` maps rows of `channels` to the stresses that the rule must resolve."""
    refiner = _Refiner(field, channels, measure)
    groups = list(pieces(groups, CHECK))
    spans = [refiner.span(some) for some in groups]
    peaks = refiner.peaks = np.maximum(
        np.max([top.max(axis=0) for top, _ in spans], axis=0), 1e-300
    )
    # A side that is all but unloaded holds only rounding noise.
    refiner.peaks = np.maximum(peaks, 0.05 * peaks.max())
    bounds, rough = [], 1e-300
    for some, (top, low) in zip(groups, spans, strict=True):
        size = some.weights(field, cells.gauss(1))[:, :, None] * steep(top / refiner.peaks)
        falls = np.minimum(refiner.steepness(top, low), 1e3)
        rough += (size / (1 + falls / 2) ** 3).sum(axis=0)
        bounds.append(size * np.minimum(falls**3 / 300, 1))
    errors = [(bound / rough).max(axis=(1, 2)) for bound in bounds]
    chosen = _worst(errors, tolerance / 2, MAX_CELLS)
    plain = [some[~picked] for some, picked in zip(groups, chosen, strict=True) if not picked.all()]
    bound = sum(b[~picked].sum(axis=0) for b, picked in zip(bounds, chosen, strict=True))
    active = [some[picked] for some, picked in zip(groups, chosen, strict=True) if picked.any()]
    judged, total = [refiner.judge_all(some) for some in active], rough
    for _ in range(_ROUNDS if active else 0):
        total = np.maximum(sum(sums.sum(axis=0) for sums, _, _ in judged), rough)
        shares = [error / total for _, error, _ in judged]
        errors = [share.max(axis=(1, 2)) for share in shares]
        left, room = sum(e.sum() for e in errors), MAX_CELLS - sum(map(len, active))
        if left <= tolerance or room <= 0:
            break
        for k, picked in enumerate(_worst(errors, max(left / 8, tolerance / 2), room)):
            if picked.any():
                worst = shares[k][picked].max(axis=2).argmax(axis=1)
                halves = active[k][picked].halved(judged[k][2][picked, worst].argmax(axis=1))
                news = zip(judged[k], refiner.judge_all(halves), strict=True)
                judged[k] = [np.concatenate([old[~picked], new]) for old, new in news]
                active[k] = active[k][~picked].plus(halves)
    return Rule(plain, active, float(np.max(bound / total)), peaks)
