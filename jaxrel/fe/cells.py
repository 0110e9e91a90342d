"""Boxes inside elements, and values at their quadrature points.

Every element is a mapping of the unit cube, on which its fields are at most quadratic along each
axis. So 27 values define a field on any element, and a box of any size needs only three small
matrices.
"""

import functools
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from jaxrel.fe.field import StressField
from jaxrel_kernels.arrays import namespace
from jaxrel_kernels.mechanics import elements

_GRID = np.array([*product((0, 0.5, 1), repeat=3)])
_ROUNDING = 1e-12
Line = tuple[np.ndarray, np.ndarray]


@functools.cache
def gauss(order: int) -> Line:
    x, weights = np.polynomial.legendre.leggauss(order)
    return (x + 1) / 2, weights / 2


def ends(count: int) -> Line:
    """Equally spaced points that include the corners, for bounds rather than integrals."""
    return np.linspace(0, 1, count), np.full(count, 1 / count)


def lagrange(t: np.ndarray, slope: bool) -> np.ndarray:
    if slope:
        return np.stack([4 * t - 3, 4 - 8 * t, 4 * t - 1], axis=-1)
    return np.stack([(1 - t) * (1 - 2 * t), 4 * t * (1 - t), t * (2 * t - 1)], axis=-1)


@functools.cache
def _natural_grid(kind: str) -> np.ndarray:
    return elements.from_cube(kind, _GRID)[0]


@functools.cache
def _shape_on_grid(kind: str) -> np.ndarray:
    return elements.shape(kind, _natural_grid(kind))


@functools.lru_cache(maxsize=1024)
def _from_grid(places: tuple[tuple[float, ...], ...], slope_along: int | None) -> np.ndarray:
    """Return the (points, 27) interpolation matrix for these positions along each axis."""
    a, b, c = (lagrange(np.array(t), k == slope_along) for k, t in enumerate(places))
    return np.kron(np.kron(a, b), c)


@dataclass(frozen=True)
class Cells:
    """Boxes in the elements `rows` of one block. For faces, they are flat along the axis `flat`.

    `low` and `size` have the shape (cells, 3), or (1, 3) if all boxes are the same.
    """

    block: int
    rows: np.ndarray
    low: np.ndarray
    size: np.ndarray
    flat: int | None = None

    @classmethod
    def whole(cls, block: int, rows: np.ndarray, face: elements.Face | None = None) -> "Cells":
        low, size = np.zeros((1, 3)), np.ones((1, 3))
        if face is not None:
            low[0, face.axis], size[0, face.axis] = face.side, 0
        return cls(block, rows, low, size, None if face is None else face.axis)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: Any) -> "Cells":
        low, size = (a if len(a) == 1 else a[which] for a in (self.low, self.size))
        return replace(self, rows=self.rows[which], low=low, size=size)

    def boxes(self) -> list[np.ndarray]:
        return [np.broadcast_to(a, (len(self), 3)) for a in (self.low, self.size)]

    def halved(self, axes: np.ndarray) -> "Cells":
        low, size = self.boxes()
        half = size * np.eye(3)[axes] / 2
        lows, sizes = np.vstack([low, low + half]), np.tile(size - half, (2, 1))
        return replace(self, rows=np.tile(self.rows, 2), low=lows, size=sizes)

    def plus(self, other: "Cells") -> "Cells":
        low, size = (np.vstack(pair) for pair in zip(self.boxes(), other.boxes(), strict=True))
        return replace(self, rows=np.append(self.rows, other.rows), low=low, size=size)

    def lines(self, line: Line) -> list[Line]:
        return [(np.zeros(1), np.ones(1)) if axis == self.flat else line for axis in range(3)]

    def _places(self, line: Line) -> list[np.ndarray]:
        """Return the positions along each axis, with the shape (cells, points)."""
        lines = enumerate(self.lines(line))
        return [self.low[:, k, None] + self.size[:, k, None] * x for k, (x, _) in lines]

    def _from_grid(self, line: Line, slope_along: int | None = None) -> np.ndarray:
        """Return the interpolation matrix when all the boxes are the same."""
        return _from_grid(tuple(tuple(t[0].tolist()) for t in self._places(line)), slope_along)

    def _carry(self, to_grid: np.ndarray, nodal: Any, line: Line, along: int | None) -> Any:
        """Interpolate `nodal` (cells, nodes, columns), or its slope, to each cell's points."""
        if len(self.low) == 1:
            return (self._from_grid(line, along) @ to_grid) @ nodal
        a, b, c = (lagrange(t, k == along) for k, t in enumerate(self._places(line)))
        count, width, xp = len(a), nodal.shape[-1], namespace(nodal)
        values = xp.matmul(a, (to_grid @ nodal).reshape(count, 3, -1))
        values = xp.matmul(b[:, None], values.reshape(count, -1, 3, 3 * width))
        return xp.matmul(c[:, None], values.reshape(count, -1, 3, width)).reshape(count, -1, width)

    def _basis(self, field: StressField) -> np.ndarray:
        assert field.mesh is not None
        return field.basis(self.block, _natural_grid(field.mesh.blocks[self.block].kind))

    def values(self, field: StressField, stored: Any, line: Line) -> Any:
        """Interpolate `stored`, which has a row for each row of `field.values`, to the points."""
        rows = field.rows(self.block).take(self.rows, axis=0)
        nodal = stored.take(rows, axis=0) if isinstance(stored, np.ndarray) else stored[rows]
        return self._carry(self._basis(field), nodal, line, None)

    def stored_rows(self, field: StressField, line: Line) -> np.ndarray | None:
        """Return the (points, cells) rows of `field.values`, if each point has its own row."""
        if len(self.low) > 1:
            return None
        weights = self._from_grid(line) @ self._basis(field)
        nearest = weights.argmax(axis=1)
        if np.abs(weights - np.eye(weights.shape[1])[nearest]).max() > _ROUNDING:
            return None
        return field.rows(self.block).take(self.rows, axis=0).T[nearest]

    def _edges(self, field: StressField, line: Line, axes: list[int], points: Any) -> list[Any]:
        """The slope of the position along each of `axes`, as (3, points, cells)."""
        assert field.mesh is not None
        block = field.mesh.blocks[self.block]
        nodes, to_grid = block.nodes.take(self.rows, axis=0), _shape_on_grid(block.kind)
        if len(self.low) > 1 or points is not None:
            nodal = (field.mesh.points if points is None else points)[nodes]
            return [self._carry(to_grid, nodal - nodal[:, :1], line, k).T for k in axes]
        # With the cells on the last axis, this is one large product instead of many small ones.
        offsets = field.mesh.coordinates.take(nodes.T, axis=1)
        offsets -= offsets[:, :1].copy()
        return [(self._from_grid(line, k) @ to_grid) @ offsets for k in axes]

    def weights(self, field: StressField, line: Line, points: Any = None) -> Any:
        """Return each point's weight, as a volume or an area. `points` replace the mesh's."""
        axes = [k for k in range(3) if k != self.flat]
        a, b, *third = self._edges(field, line, axes, points)
        normal = [a[k - 2] * b[k - 1] - a[k - 1] * b[k - 2] for k in range(3)]
        other = third[0] if third else normal
        dot = normal[0] * other[0] + normal[1] * other[1] + normal[2] * other[2]
        measure = abs(dot) if third else namespace(dot).sqrt(dot)
        rule = functools.reduce(np.multiply.outer, [weights for _, weights in self.lines(line)])
        scale = rule.ravel() * self.size[:, axes].prod(axis=1, keepdims=True)
        return np.multiply(measure.T, scale, order="C") if points is None else measure.T * scale
