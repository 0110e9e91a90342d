"""VTK grids of every type, as XML or in the legacy form.

meshlane reads neither XML images, nor voxels, nor TENSORS6, nor the names of components, and skips
cells of unknown types. So the files are decoded here.
"""

from functools import partial
from pathlib import Path

import numpy as np

from jaxrel.core.errors import InputError
from jaxrel.fe.formats import exporters, vtk_legacy, vtk_pieces, vtk_xml
from jaxrel.fe.formats.cell_blocks import Arrays, Group, fields_among, labelled_mesh, stored
from jaxrel.fe.formats.source import Source, Step, Stored, damaged, solid_kind, unsupported_solid
from jaxrel.fe.formats.vtk_data import Dataset
from jaxrel.fe.mesh import Block, Mesh, sets_by_label, with_sets
from jaxrel_kernels.mechanics.elements import NODES

_GHOST = 1 | 8 | 32  # duplicate, refined or hidden; the other bits only describe a cell
_VOXEL, _LAGRANGE_HEX = 11, 72
_VOXEL_ORDER = [0, 1, 3, 2, 4, 5, 7, 6]
_CODES = {
    "tet": (10, 24, 71),
    "hex": (11, 12, 25, 29, 72),
    "wedge": (13, 26, 73),
    "pyramid": (14, 27),
}
_OTHERS = {
    "vertex": (0, 1, 2),
    "line": (3, 4, 21, 35, 68, 75),
    "surface": (5, 6, 7, 8, 9, 22, 23, 28, 30, 34, 36, 69, 70, 76, 77),
}
_FAMILIES = {code: name for name, codes in (_CODES | _OTHERS).items() for code in codes}


def _as_hex27(points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Before VTK 9, a Lagrange brick had its last two vertical edges the other way round."""
    first = points[nodes[0]]
    off = np.linalg.norm(first[[18, 19]] - (first[2] + first[6]) / 2, axis=1)
    return nodes if off[0] <= off[1] else nodes[:, [*range(18), 19, 18, *range(20, 27)]]


def _groups(points: np.ndarray, cells: dict[str, np.ndarray]) -> list[Group]:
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
            nodes = listed[offsets[alike, None] + order]
            if code == _LAGRANGE_HEX and kind == "hex27":
                nodes = _as_hex27(points, nodes)
            groups.append((kind, nodes, alike))
    return groups


def _bricks(points: np.ndarray, shape: tuple[int, ...]) -> Mesh:
    """The mesh of a structured grid, in which x runs fastest."""
    if points.shape != (np.prod(shape), 3) or not (np.abs(points) < 1e30).all():
        raise damaged("the points do not fit the size of the grid")
    index = np.arange(len(points), dtype=np.int32).reshape(shape[::-1])
    nodes = index[:-1, :-1, :-1].reshape(-1, 1) + index[:2, :2, :2].ravel()[_VOXEL_ORDER]
    block = Block("hex8", nodes, np.arange(len(nodes)))
    return Mesh(points.astype(np.float64, copy=False), np.arange(len(points)), (block,))


def _stand_alone(groups: list[Group], count: int) -> bool:
    """Whether no two cells share a point, as where a discontinuous field is written."""
    solids = [nodes for kind, nodes, _ in groups if kind in NODES]
    return sum(map(len, solids)) > 1 and sum(nodes.size for nodes in solids) == count


def source_of(title: str, data: Dataset) -> Source:
    if data.points is None:
        raise damaged("the points are missing")
    exporters.undo_elmer_displacement(data)
    arrays = {
        location: {
            name: array
            for (where, name), array in data.arrays.items()
            if where == location and not name.startswith("vtkOriginal")
        }
        for location in ("node", "cell")
    }
    if (arrays["cell"].pop(vtk_pieces.GHOSTS, np.zeros(0)).astype(int) & _GHOST).any():
        raise InputError(
            "it has ghost or hidden cells, so it may be one piece of the part. Give the .pvtu file."
        )
    arrays["node"].pop(vtk_pieces.GHOSTS, None)
    groups, welded = [] if data.shape else _groups(data.points, data.cells), None
    if data.shape:
        mesh = _bricks(data.points, data.shape)
        ids = {"node": mesh.point_ids, "cell": mesh.blocks[0].ids}
    elif data.is_joined or _stand_alone(groups, len(data.points)):
        welded = vtk_pieces.Welded(data, groups, arrays)
        mesh, ids = welded.mesh, welded.ids | {"node": np.arange(len(data.points))}
        data.notes.append("Nodes that lie in the same place are joined.")
        if welded.twice:
            data.notes.append(f"{welded.twice:,} cells are in several pieces, and count once.")
        if data.block_names is not None:
            blocks = sets_by_label("", data.block_names, ids["cell"])
            mesh = with_sets(mesh, {name: own for name, own in blocks.items() if name})
    else:
        mesh, ids = labelled_mesh(data.points, groups, arrays)

    def load(location: str, chosen: Arrays) -> Stored:
        key = location, next(iter(chosen))
        found = stored(location, ids[location], chosen, data.labels[key])
        if welded:
            found = welded.placed(found, key in data.partial)
        return exporters.as_freecad_means(found, data, chosen)

    fields = {}
    for name, (location, group) in fields_among(arrays).items():
        chosen = {member: arrays[location][member] for member in group}
        if sum(array.shape[1] for array in chosen.values()) in (1, 6, 9):
            fields[name] = [Step("", partial(load, location, chosen))]
    return Source(title, mesh, fields, notes=data.notes, warnings=data.warnings)


def read(path: Path) -> Source:
    if path.suffix.lower() == ".vtk":
        return source_of("legacy VTK", vtk_legacy.decode(path))
    return source_of(path.suffix[1:].upper(), vtk_pieces.joined(vtk_xml.decode(path)))
