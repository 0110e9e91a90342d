"""The common form into which XML and legacy VTK files are decoded."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from jaxrel.core.errors import InputError
from jaxrel.fe.formats.source import damaged

GRID_LIMIT = 20_000_000  # points of a structured grid


@dataclass
class Dataset:
    """A decoded grid: structured, with a `shape` in points, or with `offsets` and `connectivity`.

    `arrays` and `labels` (the names of components) are keyed by location and name. `name` is the
    name of a block. If the grid `is_joined` from pieces, `block_names` gives each cell's block, and
    `partial` lists the arrays that some piece lacks. `analysis` is FreeCAD's word for the kind of
    result, such as 'Static'.
    """

    points: np.ndarray | None = None
    shape: tuple[int, ...] = ()
    cells: dict[str, np.ndarray] = field(default_factory=dict)
    arrays: dict[tuple[str, str], np.ndarray] = field(default_factory=dict)
    labels: dict[tuple[str, str], list[str]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    name: str = ""
    analysis: str = ""
    is_joined: bool = False
    block_names: np.ndarray | None = None
    partial: set[tuple[str, str]] = field(default_factory=set)

    def set_shape(self, sizes: Sequence[float] | np.ndarray) -> None:
        self.shape = tuple(map(int, sizes))
        if len(self.shape) != 3 or min(self.shape) < 2:
            raise InputError("the grid is flat, so it has no volume. Export a 3-D grid.")
        if math.prod(self.shape) > GRID_LIMIT:
            raise InputError(f"the grid has over {GRID_LIMIT:,} points. Crop or coarsen it.")

    def set_axes(self, axes: Sequence[np.ndarray]) -> None:
        axes = tuple(np.asarray(axis, np.float64).ravel() for axis in axes)
        if tuple(map(len, axes)) != self.shape:
            raise damaged("the coordinates do not fit the size of the grid")
        if not all((steps > 0).all() or (steps < 0).all() for steps in map(np.diff, axes)):
            raise damaged("the coordinates of the grid neither rise nor fall")
        z, y, x = np.meshgrid(*axes[::-1], indexing="ij", copy=False)
        self.points = np.stack([x, y, z], axis=-1).reshape(-1, 3)

    def set_image(
        self, first: np.ndarray, origin: np.ndarray, spacing: np.ndarray, direction: np.ndarray
    ) -> None:
        """An evenly spaced grid whose indices start at `first`, turned about its origin."""
        turn = direction.reshape(3, 3)
        axes = [(first[i] + np.arange(self.shape[i])) * spacing[i] for i in range(3)]
        self.set_axes(axes)
        self.points = origin + self.points @ turn.T


def parsed(words: Sequence[str | bytes], dtype: np.dtype, name: str) -> np.ndarray:
    """Numbers that were written as text."""
    try:
        return np.array(words, np.float64 if dtype.kind == "f" else np.int64)
    except (ValueError, OverflowError):
        raise damaged(f"the array '{name}' does not hold the expected numbers") from None
