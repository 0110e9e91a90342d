"""A scalar field with its mesh, such as the porosity from a casting simulation."""

from dataclasses import dataclass

import numpy as np

from jaxrel.fe.mesh import Mesh


@dataclass(frozen=True, eq=False)
class ScalarField:
    """`values`, as the file has them, for each 'node' or 'cell' of a mesh in mm.

    Nodes are in the order of `mesh.points`, and cells run through the blocks. NaN marks a place
    without a value. A grid parallel to x, y and z has its node coordinates in `axes`.
    """

    name: str
    mesh: Mesh
    location: str
    values: np.ndarray
    axes: tuple[np.ndarray, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def on_axes(self) -> tuple[tuple[np.ndarray, ...], np.ndarray] | None:
        """The rising node coordinates and the values indexed [x, y, z], if this is such a grid.

        By cell there is one value fewer along each axis than there are coordinates.
        """
        if not self.axes:
            return None
        shape = [len(axis) - (self.location == "cell") for axis in self.axes]
        falling = tuple(i for i, axis in enumerate(self.axes) if axis[0] > axis[-1])
        return tuple(map(np.sort, self.axes)), np.flip(self.values.reshape(shape[::-1]).T, falling)
