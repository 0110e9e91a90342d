"""Boxes inside elements, and values at their quadrature points.

Every element is an image of the unit cube, on which its fields are at most quadratic along each
axis. So 27 values stand for any element, and a box of any size needs only three small matrices.
"""

import functools
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from jaxrel.fe.field import StressField
from jaxrel_kernels.mechanics import elements

_GRID = np.array([*product((0, 0.5, 1), repeat=3)])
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


@dataclass(frozen=True)
class Cells:
    """Boxes in the elements `rows` of one block. They are flat along the axis `flat` for faces.

    `low` and `size` are (cells, 3), or (1, 3) where all are alike.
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

    def _carry(
        self, to_grid: np.ndarray, nodal: Any, line: Line, along: int | None, xp: Any
    ) -> Any:
        """(cells, points, channels) from `nodal`, (cells, nodes, channels), or its slope."""
        a, b, c = (
            lagrange(self.low[:, k, None] + self.size[:, k, None] * x, k == along)
            for k, (x, _) in enumerate(self.lines(line))
        )
        if len(a) == 1:
            return (np.kron(np.kron(a[0], b[0]), c[0]) @ to_grid) @ nodal
        count, width = len(a), nodal.shape[-1]
        values = xp.matmul(a, (to_grid @ nodal).reshape(count, 3, -1))
        values = xp.matmul(b[:, None], values.reshape(count, -1, 3, 3 * width))
        return xp.matmul(c[:, None], values.reshape(count, -1, 3, width)).reshape(count, -1, width)

    def values(self, field: StressField, channels: Any, line: Line, xp: Any = np) -> Any:
        """`channels` has a row for each of `field.values`."""
        assert field.mesh is not None
        xi = elements.from_cube(field.mesh.blocks[self.block].kind, _GRID)[0]
        nodal = channels[field.rows(self.block)[self.rows]]
        return self._carry(field.basis(self.block, xi), nodal, line, None, xp)

    def weights(self, field: StressField, line: Line) -> np.ndarray:
        """The volume, or the area, that each point stands for."""
        assert field.mesh is not None
        block, axes = field.mesh.blocks[self.block], [k for k in range(3) if k != self.flat]
        nodal = field.mesh.points[block.nodes[self.rows]]
        to_grid = elements.shape(block.kind, elements.from_cube(block.kind, _GRID)[0])
        edges = [self._carry(to_grid, nodal - nodal[:, :1], line, k, np) for k in axes]
        normal = np.cross(edges[0], edges[1])
        measure = (
            np.linalg.norm(normal, axis=-1)
            if self.flat is not None
            else np.abs(np.einsum("cpk,cpk->cp", normal, edges[2]))
        )
        rule = functools.reduce(np.kron, [weights for _, weights in self.lines(line)])
        return measure * rule * self.size[:, axes].prod(axis=1, keepdims=True)
