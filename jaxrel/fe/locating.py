"""Find the element that contains a point, and the stress at that point."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxrel.fe.field import StressField
from jaxrel.fe.mesh import Mesh
from jaxrel_kernels.arrays import namespace
from jaxrel_kernels.mechanics import elements

_TRIED = 4, 16, 128  # numbers of elements to try, nearest centres first
_NEWTON = 6
_CLOSE = 1e-3  # in natural coordinates
_FAR = 1.0  # distance outside the cell at which the search stops
_BULGE = 0.1  # fraction of its size by which an element may extend beyond its nodes
_PIECE = 2**15


class Located(NamedTuple):
    """Located points.

    Elements are numbered across all blocks. `outside` is the distance from the element in natural
    coordinates, and is 0 inside it.
    """

    elements: np.ndarray
    xi: np.ndarray
    outside: np.ndarray

    def some(self, rows: np.ndarray) -> "Located":
        return Located(*(column[rows] for column in self))

    @property
    def is_inside(self) -> np.ndarray:
        return self.outside <= _CLOSE


def _held(kind: str, xi: np.ndarray) -> np.ndarray:
    """Clamp natural coordinates to the reference cell."""
    simplex = {"tet": 3, "wedge": 2}.get(elements.family(kind), 0)
    held = np.clip(xi, -1, 1)
    held[:, :simplex] = np.maximum(xi[:, :simplex], 0)
    held[:, :simplex] /= np.maximum(held[:, :simplex].sum(axis=1, keepdims=True), 1)
    return held


def _solved(rows: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Solve `x @ rows = vector` for x. For a collapsed element, x is 0."""
    inverse = np.cross(rows[:, [1, 2, 0]], rows[:, [2, 0, 1]])
    det = (inverse[:, 0] * rows[:, 0]).sum(axis=1, keepdims=True)
    return (inverse @ vector[:, :, None])[:, :, 0] / np.where(det == 0, np.inf, det)


def _natural(kind: str, nodes: np.ndarray, xi: np.ndarray) -> np.ndarray:
    """Return the natural coordinates of the origin, by Newton's method starting from `xi`.

    `nodes` has the shape (elements, nodes, 3).
    """
    active = np.arange(len(xi))
    for _ in range(_NEWTON):
        own, at = nodes[active], xi[active]
        miss = -(elements.shape(kind, at)[:, None] @ own)[:, 0]
        step = np.clip(_solved(elements.gradient(kind, at).transpose(0, 2, 1) @ own, miss), -4, 4)
        xi[active] = at = at + step
        is_near = np.abs(at - _held(kind, at)).max(axis=1) < _FAR
        # The error after a step is about the square of the step.
        active = active[is_near & (np.abs(step).max(axis=1) ** 2 > _CLOSE) & (kind != "tet4")]
        if not len(active):
            break
    xi[active] = 2 + _FAR
    return xi


class Locator:
    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self._firsts = np.cumsum([0, *(len(block.ids) for block in mesh.blocks)])

    @functools.cached_property
    def _boxes(self) -> np.ndarray:
        """Each element's lower bounds, upper bounds and centre, as (3, elements, 3)."""
        parts = []
        for block in self.mesh.blocks:
            for start in range(0, len(block.ids), _PIECE):
                nodes = self.mesh.points.take(block.nodes[start : start + _PIECE].T, axis=0)
                low, high = nodes.min(axis=0), nodes.max(axis=0)
                spare = (high - low) * (_CLOSE if len(nodes) <= 8 else _BULGE)
                parts.append(np.stack([low - spare, high + spare, nodes.mean(axis=0)]))
        return np.concatenate(parts, axis=1)

    @functools.cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self._boxes[2], balanced_tree=False, compact_nodes=False)

    def _by_block(self, chosen: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Yield chunks of (block, positions in `chosen`, rows of those elements in the block)."""
        for k, (first, end) in enumerate(zip(self._firsts, self._firsts[1:], strict=False)):
            own = np.flatnonzero((chosen >= first) & (chosen < end))
            for start in range(0, len(own), _PIECE):
                places = own[start : start + _PIECE]
                yield k, places, chosen[places] - first

    def within(self, points: np.ndarray, chosen: np.ndarray, xi: np.ndarray | None) -> Located:
        """Locate each point in its `chosen` element. `xi` is a starting guess, if one is known."""
        found, outside = np.empty((len(points), 3)), np.empty(len(points))
        for k, places, rows in self._by_block(chosen):
            block = self.mesh.blocks[k]
            middle = elements.gauss(block.kind, 1)[0]
            start = np.repeat(middle, len(places), axis=0) if xi is None else xi[places]
            nodes = self.mesh.points[block.nodes[rows]] - points[places, None]
            natural = _natural(block.kind, nodes, start)
            found[places] = _held(block.kind, natural)
            outside[places] = np.abs(natural - found[places]).max(axis=1)
        return Located(chosen.copy(), found, outside)

    def _holds(self, chosen: np.ndarray, points: np.ndarray) -> np.ndarray:
        low, high, _ = self._boxes
        return ((points >= low[chosen]) & (points <= high[chosen])).all(axis=-1)

    def _improve(
        self,
        best: Located,
        rows: np.ndarray,
        points: np.ndarray,
        tried: np.ndarray,
        xi: np.ndarray | None = None,
    ) -> None:
        found = self.within(points[rows], tried, xi)
        is_better = found.outside < best.outside[rows]
        for column, new in zip(best, found.some(is_better), strict=True):
            column[rows[is_better]] = new

    def find(self, points: np.ndarray, near: Located | None = None) -> Located:
        """Locate the points. One outside the mesh gets the nearest position in a nearby element."""
        count = len(points)
        best = Located(np.zeros(count, int), np.zeros((count, 3)), np.full(count, np.inf))
        if near:
            rows = np.flatnonzero(self._holds(near.elements, points))
            self._improve(best, rows, points, near.elements[rows], near.xi[rows])
        for most in (min(most, self._firsts[-1]) for most in _TRIED):
            left = np.flatnonzero(~best.is_inside)
            if not len(left):
                break
            # The nearest are tried again, since two searches may break a tie differently.
            candidates = self._tree.query(points[left], [*range(1, most + 1)], workers=-1)[1]
            is_untried = np.stack([self._holds(c, points[left]) for c in candidates.T], axis=1)
            while len(rows := np.flatnonzero(is_untried.any(axis=1) & ~best.is_inside[left])):
                first = is_untried[rows].argmax(axis=1)
                is_untried[rows, first] = False
                self._improve(best, left[rows], points, candidates[rows, first])
        if len(lost := np.flatnonzero(best.outside == np.inf)):
            self._improve(best, lost, points, self._tree.query(points[lost])[1])
        return best

    def _gathered(self, places: Located, each: Callable[[int, np.ndarray, np.ndarray], Any]) -> Any:
        """`each(block, its rows, their natural coordinates)`, in the order of the `places`."""
        pieces = list(self._by_block(places.elements))
        values = [each(k, rows, places.xi[chosen]) for k, chosen, rows in pieces]
        joined = namespace(*values).concatenate(values)
        order = np.concatenate([chosen for _, chosen, _ in pieces])
        return joined[np.argsort(order)] if self.mesh.blocks[1:] else joined

    def values(self, field: StressField, stored: Any, places: Located) -> Any:
        """Interpolate `stored`, which has a row for each row of `field.values`, to `places`."""
        if not len(places.elements):
            return stored[:0]
        return self._gathered(
            places,
            lambda k, rows, xi: (field.basis(k, xi)[:, None] @ stored[field.rows(k)[rows]])[:, 0],
        )

    def geometry(self, points: Any, places: Located) -> tuple[Any, Any]:
        """The position and the Jacobian, whose rows are tangents, with the nodes at `points`."""

        def each(k: int, rows: np.ndarray, xi: np.ndarray) -> Any:
            block = self.mesh.blocks[k]
            slopes = elements.gradient(block.kind, xi).transpose(0, 2, 1)
            weights = np.concatenate([elements.shape(block.kind, xi)[:, None], slopes], axis=1)
            return weights @ points[block.nodes[rows]]

        both = self._gathered(places, each)
        return both[:, 0], both[:, 1:]
