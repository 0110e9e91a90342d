"""A quadrature rule that is refined inside the elements until a steep integrand converges.

The load is not known yet, so the rule is made accurate for the 19th power of the stress above each
of several thresholds. Most elements keep two Gauss points in each direction. The important ones get
four, checked against three, and are halved in their steepest direction until the two agree.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from jaxrel.fe import cells
from jaxrel.fe.cells import Cells
from jaxrel.fe.field import StressField
from jaxrel.part.loading import CHUNK, Loading
from jaxrel_kernels.mechanics import elements

THRESHOLDS = np.array([0.97, 0.9, 0.7, 0.3])  # as fractions of the peak
FINE, CHECK, PLAIN = 4, 3, 2
MAX_CELLS = 60_000
USUAL_TOLERANCE = 0.003  # the tolerance that the usual numbers of cells, rays and levels meet
_POWER = 19
_ROUNDS = 60

Measure = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Rule:
    """A quadrature rule. `bound` is the largest relative error that the `plain` cells can cause."""

    plain: list[Cells]
    refined: list[Cells]
    bound: float
    peaks: np.ndarray


def pieces(groups: list[Cells], order: int) -> Iterator[Cells]:
    size = CHUNK // order**3
    return (group[start : start + size] for group in groups for start in range(0, len(group), size))


def node_line(field: StressField, some: Cells) -> cells.Line:
    """The places of an element's nodes along each axis."""
    assert field.mesh is not None
    kind = field.mesh.blocks[some.block].kind
    return cells.ends(2 if kind == elements.linear(kind) else 3)


def steep(share: np.ndarray) -> np.ndarray:
    """The test integrands, along a new first axis, for stresses given as fractions
    of their peak.
    """
    x = np.subtract.outer(THRESHOLDS, share)
    np.maximum(np.negative(x, out=x), 0, out=x)
    square = x * x
    power = square * square
    for factor in (power, power, square, x):
        power *= factor
    return power


class _Refiner:
    """Arrays have the shape (thresholds, stresses, cells), or the last two, to keep NumPy's loops
    long.
    """

    def __init__(self, loading: Loading, measure: Measure) -> None:
        self.loading, self.field, self.measure = loading, loading.field, measure
        self.peaks = np.ones((1, 1))

    def stresses(self, some: Cells, line: cells.Line) -> np.ndarray:
        """The stresses, with the shape (stresses, cells, points)."""
        values = some.values(self.field, self.loading.tensors, line)
        found = self.measure(values.reshape(-1, values.shape[-1]))
        return np.ascontiguousarray(found.T).reshape(-1, *values.shape[:2])

    @functools.cached_property
    def stored(self) -> np.ndarray:
        return np.ascontiguousarray(self.measure(self.loading.tensors).T)

    def span(self, some: Cells) -> tuple[np.ndarray, np.ndarray]:
        """The highest and the lowest stress of each cell."""
        line = node_line(self.field, some)
        rows = some.stored_rows(self.field, line)
        if rows is None:
            at = np.ascontiguousarray(self.stresses(some, line).swapaxes(1, 2))
        else:
            at = self.stored.take(rows, axis=1)  # many elements share each node
        return at.max(axis=1), at.min(axis=1)

    def steepness(self, top: np.ndarray, low: np.ndarray) -> np.ndarray:
        """How much the logarithm of each integrand falls across a cell."""
        over = top - THRESHOLDS[:, None, None] * self.peaks
        return _POWER * (top - low) / np.maximum(over, 1e-300)

    def guess(self, some: Cells, top: np.ndarray, low: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the corners alone: the integrals over all the cells, and an error bound for each
        cell.
        """
        size = some.weights(self.field, cells.gauss(1))[:, 0] * steep(top / self.peaks)
        falls = np.minimum(self.steepness(top, low), 1e3)
        spread = 1 + falls / 2
        total = (size / (spread * spread * spread)).sum(axis=-1, keepdims=True)
        return total, size * np.minimum(falls * falls * falls / 300, 1)

    def judge(self, some: Cells) -> list[np.ndarray]:
        """For each cell: the integrals, their errors, and the stress's spread along each axis."""
        sums = []
        for order in (CHECK, FINE):
            line = cells.gauss(order)
            share = self.stresses(some, line) / self.peaks[..., None]
            weights = some.weights(self.field, line)
            sums.append(np.einsum("cp,tfcp->tfc", weights, steep(share)))
        top, low = self.span(some)
        # Both rules can miss a peak in a thin layer, which only the corners show.
        falls = np.minimum(self.steepness(top, low), 1e6)
        hidden = weights.sum(axis=1) * steep(top / self.peaks) / (1 + falls)
        error = np.abs(sums[1] - sums[0]) + np.where(falls > 20, hidden / 10, 0)
        shape = [len(x) for x, _ in some.lines(line)]
        grid = np.ascontiguousarray(np.moveaxis(share, 2, 0)).reshape(*shape, *top.shape)
        spread = np.stack([np.ptp(grid, axis=k).mean(axis=(0, 1)) for k in range(3)])
        return [sums[1], error, spread]

    def judge_all(self, group: Cells) -> list[np.ndarray]:
        parts = self.loading.each(self.judge, zip(pieces([group], FINE)))
        return [np.concatenate(column, axis=-1) for column in zip(*parts, strict=True)]


def _worst(errors: list[np.ndarray], allowed: float, most: int) -> list[np.ndarray]:
    """Which cells to refine, so that the errors of the other cells add up to at most `allowed`."""
    flat = np.concatenate(errors)
    order = np.argsort(flat)
    chosen = np.zeros(len(flat), bool)
    chosen[
        order[max(np.searchsorted(np.cumsum(flat[order]), allowed, "right"), len(flat) - most) :]
    ] = True
    return np.split(chosen, np.cumsum([len(e) for e in errors])[:-1])


def _joined(groups: list[Cells]) -> list[Cells]:
    """Join groups of whole cells into one group for each block and face."""
    alike: dict[tuple[object, ...], list[Cells]] = {}
    for some in groups:
        alike.setdefault((some.block, some.flat, some.low.tobytes()), []).append(some)
    return [
        replace(each[0], rows=np.concatenate([some.rows for some in each]))
        for each in alike.values()
    ]


def refine(loading: Loading, groups: list[Cells], measure: Measure, tolerance: float) -> Rule:
    """Refine `groups` of whole cells. `measure` gives the stresses that the rule must resolve."""
    if not loading.part.has_reference:
        return Rule([], groups, 0.0, measure(loading.tensors).max(axis=0))
    refiner = _Refiner(loading, measure)
    groups = list(pieces(groups, PLAIN))
    spans = list(loading.each(refiner.span, zip(groups)))
    peaks = np.maximum(np.max([top.max(axis=1) for top, _ in spans], axis=0), 1e-300)
    # A side that is almost unloaded holds only rounding noise.
    refiner.peaks = np.maximum(peaks, 0.05 * peaks.max())[:, None]
    jobs = ((some, *span) for some, span in zip(groups, spans, strict=True))
    totals, bounds = zip(*loading.each(refiner.guess, jobs), strict=True)
    rough = np.sum(totals, axis=0) + 1e-300
    errors = [(bound / rough).max(axis=(0, 1)) for bound in bounds]
    chosen = _worst(errors, tolerance / 2, MAX_CELLS)
    pairs = list(zip(groups, chosen, strict=True))
    plain = _joined([some[~picked] for some, picked in pairs if not picked.all()])
    active = _joined([some[picked] for some, picked in pairs if picked.any()])
    bound = sum(b @ (1.0 * ~picked) for b, picked in zip(bounds, chosen, strict=True))
    judged, total = [refiner.judge_all(some) for some in active], rough
    for _ in range(_ROUNDS if active else 0):
        total = np.maximum(sum(sums.sum(axis=-1, keepdims=True) for sums, _, _ in judged), rough)
        shares = [(error / total).max(axis=0) for _, error, _ in judged]
        errors = [share.max(axis=0) for share in shares]
        left, room = sum(e.sum() for e in errors), MAX_CELLS - sum(map(len, active))
        if left <= tolerance or room <= 0:
            break
        for k, picked in enumerate(_worst(errors, max(left / 8, tolerance / 2), room)):
            if picked.any():
                worst = shares[k][:, picked].argmax(axis=0)
                halves = active[k][picked].halved(judged[k][2][:, worst, picked].argmax(axis=0))
                news = zip(judged[k], refiner.judge_all(halves), strict=True)
                judged[k] = [np.concatenate([old[..., ~picked], new], -1) for old, new in news]
                active[k] = active[k][~picked].plus(halves)
    return Rule(plain, active, float(np.max(bound / total[..., 0])), peaks)
