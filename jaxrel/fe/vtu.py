"""Writing maps for ParaView."""

import os
from collections.abc import Mapping
from pathlib import Path
from xml.sax.saxutils import escape

import numpy as np
from numpy.typing import ArrayLike

from jaxrel.core.errors import InputError
from jaxrel.core.files import replacing
from jaxrel.fe.formats.cell_blocks import KINDS
from jaxrel.fe.mesh import Block, Mesh
from jaxrel_kernels.mechanics import elements

Arrays = Mapping[str, ArrayLike]


def _rows(arrays: Arrays, count: int, what: str) -> dict[str, np.ndarray]:
    checked = {}
    for name, given in arrays.items():
        array = np.atleast_1d(given)
        if len(array) != count:
            raise InputError(f"'{name}' has {len(array):,} rows, for {count:,} {what}.")
        array = array.astype(np.int64 if array.dtype.kind in "biu" else np.float64)
        # meshlane writes names into its XML as they are.
        key = escape(name, {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode()
        checked[key] = array.reshape(count, -1) if array.ndim > 2 else array
    return checked


def _wound(points: np.ndarray, block: Block) -> np.ndarray:
    """Order the nodes so that the cells are right-handed, because ParaView sums signed volumes."""
    kind, nodes = block.kind, block.nodes
    slopes = elements.gradient(kind, elements.gauss(kind, 1)[0])[0]
    jacobians = np.stack([axis[nodes] @ slopes for axis in points.T], axis=1)
    # meshlane mirrors every 6-node wedge as it writes.
    wrong = (np.linalg.det(jacobians) < 0) != (kind == "wedge6")
    mirror = elements.shape(kind, elements.natural_nodes(kind)[:, [1, 0, 2]]).argmax(axis=1)
    return np.where(wrong[:, None], nodes[:, mirror], nodes)


def write_vtu(
    path: str | os.PathLike[str],
    mesh_or_points: Mesh | ArrayLike,
    point_data: Arrays | None = None,
    cell_data: Arrays | None = None,
) -> None:
    """Write a compressed .vtu file. The file appears only when it is complete.

    A cell array covers all the blocks. A mesh also gets the arrays `node_id` and `element_id`.
    Points without a mesh, with the shape (n, 3), become one vertex cell each.
    """
    import meshlane

    on_points, on_cells = dict(point_data or {}), dict(cell_data or {})
    if isinstance(mesh_or_points, Mesh):
        points, blocks = mesh_or_points.points, mesh_or_points.blocks
        types = {kind: name for name, kind in KINDS.items()}
        cells = [(types[block.kind], _wound(points, block)) for block in blocks]
        on_points.setdefault("node_id", mesh_or_points.point_ids)
        on_cells.setdefault("element_id", mesh_or_points.element_ids())
    else:
        points = np.asarray(mesh_or_points, np.float64)
        if points.ndim != 2 or points.shape[1] != 3:
            raise InputError(f"points must have the shape (n, 3), not {points.shape}.")
        cells = [("vertex", np.arange(len(points))[:, None])]
    ends = np.cumsum([len(nodes) for _, nodes in cells])
    by_block = {
        name: np.split(a, ends[:-1]) for name, a in _rows(on_cells, ends[-1], "cells").items()
    }
    grid = meshlane.Mesh(points, cells, _rows(on_points, len(points), "points"), by_block)
    with replacing(Path(path)) as scratch:
        meshlane.vtu.write(scratch, grid)
