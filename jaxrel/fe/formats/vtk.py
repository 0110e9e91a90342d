"""VTK grids of every type, as XML or in the legacy form.

meshlane reads neither XML images, nor voxels, nor TENSORS6, nor the names of components, and skips
cells of unknown types. So the files are decoded here.
"""

from functools import partial
from pathlib import Path

import numpy as np

from jaxrel.fe.formats import vtk_legacy, vtk_xml
from jaxrel.fe.formats.cell_blocks import fields_among, labelled_mesh, stored
from jaxrel.fe.formats.source import Source, Step, damaged, solid_kind, unsupported_solid
from jaxrel.fe.formats.vtk_data import Dataset
from jaxrel.fe.mesh import Block, Mesh

_GHOST = 1 | 8 | 32  # duplicate, refined or hidden; the other bits only describe a cell
_VOXEL = 11
_VOXEL_ORDER = [0, 1, 3, 2, 4, 5, 7, 6]
_CODES = {"tet": (10, 24, 71), "hex": (11, 12, 25, 29), "wedge": (13, 26), "pyramid": (14, 27)}
_OTHERS = {
    "vertex": (0, 1, 2),
    "line": (3, 4, 21, 35, 68, 75),
    "surface": (5, 6, 7, 8, 9, 22, 23, 28, 30, 34, 36, 69, 70, 76, 77),
}
_FAMILIES = {code: name for name, codes in (_CODES | _OTHERS).items() for code in codes}


def _groups(cells: dict[str, np.ndarray]) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """Each kind with its nodes and its rows in the file."""
    if len(cells) < 3:
        raise damaged("the cells are missing")
    types, offsets = cells["types"].astype(np.int64), cells["offsets"].astype(np.int64)
    sizes, listed = np.diff(offsets), cells["connectivity"]
    if len(sizes) != len(types) or offsets[0] or offsets[-1] != len(listed) or (sizes < 0).any():
        raise damaged("the cells do not fit their list of nodes")
    groups = []
    for code in np.unique(types).tolist():
        rows, family = np.flatnonzero(types == code), _FAMILIES.get(code)
        if family is None:
            raise unsupported_solid(f"VTK cell type {code}")
        if family in _OTHERS:
            groups.append((family, rows, rows))
            continue
        # Some writers label quadratic cells as linear, so the number of nodes decides.
        for size in np.unique(sizes[rows]).tolist():
            kind, alike = solid_kind(family, size), rows[sizes[rows] == size]
            order = _VOXEL_ORDER if code == _VOXEL else np.arange(size)
            groups.append((kind, listed[offsets[alike, None] + order], alike))
    return groups


def _bricks(points: np.ndarray, shape: tuple[int, ...]) -> Mesh:
    """The mesh of a structured grid, in which x runs fastest."""
    if points.shape != (np.prod(shape), 3) or not (np.abs(points) < 1e30).all():
        raise damaged("the points do not fit the size of the grid")
    index = np.arange(len(points), dtype=np.int32).reshape(shape[::-1])
    nodes = index[:-1, :-1, :-1].reshape(-1, 1) + index[:2, :2, :2].ravel()[_VOXEL_ORDER]
    block = Block("hex8", nodes, np.arange(len(nodes)))
    return Mesh(points.astype(np.float64, copy=False), np.arange(len(points)), (block,))


def _source(title: str, data: Dataset) -> Source:
    if data.points is None:
        raise damaged("the points are missing")
    arrays = {
        location: {name: array for (where, name), array in data.arrays.items() if where == location}
        for location in ("node", "cell")
    }
    if (arrays["cell"].pop("vtkGhostType", np.zeros(0)).astype(int) & _GHOST).any():
        raise unsupported_solid("ghost or hidden cell")
    if data.shape:
        mesh = _bricks(data.points, data.shape)
        ids = {"node": mesh.point_ids, "cell": mesh.blocks[0].ids}
    else:
        mesh, ids = labelled_mesh(data.points, _groups(data.cells), arrays)
    fields = {}
    for name, (location, group) in fields_among(arrays).items():
        chosen = {member: arrays[location][member] for member in group}
        if sum(array.shape[1] for array in chosen.values()) in (1, 6, 9):
            labels = data.labels[location, group[0]]
            fields[name] = [Step("", partial(stored, location, ids[location], chosen, labels))]
    return Source(title, mesh, fields, warnings=data.warnings)


def read(path: Path) -> Source:
    if path.suffix.lower() == ".vtk":
        return _source("legacy VTK", vtk_legacy.decode(path))
    return _source(path.suffix[1:].upper(), vtk_xml.decode(path))
