"""Shared code for the readers of formats that store cells with named arrays."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxrel.fe.components import order_of, tensors_among
from jaxrel.fe.formats.source import Piece, Stored, damaged, unsupported_solid
from jaxrel.fe.mesh import Mesh, build_mesh, sets_by_label
from jaxrel_kernels.mechanics import elements

KINDS = {
    "tetra": "tet4",
    "tetra10": "tet10",
    "wedge": "wedge6",
    "wedge15": "wedge15",
    "hexahedron": "hex8",
    "hexahedron20": "hex20",
    "hexahedron27": "hex27",
    "pyramid": "pyramid5",
    "pyramid13": "pyramid13",
}
SOLID = re.compile(r"tetra|wedge|hexa|pyramid|prism|polyhedron|voxel", re.IGNORECASE)
_ELEMENT_ID = re.compile(
    r"(ansys|original|global)?(element|elem|cell)(ids?|num|number|labels?)|eid"
)
_NODE_ID = re.compile(r"(ansys|original|global)?(node|point)(ids?|num|number|labels?)|nid")
_MAX_SETS = 256  # more distinct values than this are a numbering, not a grouping

Group = tuple[str, np.ndarray, np.ndarray]
Arrays = dict[str, np.ndarray]


def groups_of(cells: Sequence[Any]) -> list[Group]:
    """Convert a library's cell blocks to (kind, nodes, rows). Rows count across all blocks."""
    groups, start = [], 0
    for block in cells:
        if block.type not in KINDS and SOLID.search(block.type):
            raise unsupported_solid(block.type)
        kind = KINDS.get(block.type, block.type)
        groups.append((kind, block.data, start + np.arange(len(block.data))))
        start += len(block.data)
    return groups


def solid_mesh(
    points: np.ndarray, point_ids: np.ndarray, groups: list[Group], ids: np.ndarray, sets: Arrays
) -> Mesh:
    """The mesh of groups whose nodes are rows of `points`, and whose rows index `ids`."""
    cells = [(kind, nodes, ids[rows]) for kind, nodes, rows in groups]
    return build_mesh(points, point_ids, cells, sets, np.arange(len(points)))


def joined(cell_data: Mapping[str, Sequence[np.ndarray]]) -> dict[str, np.ndarray]:
    return {name: np.concatenate(parts) for name, parts in cell_data.items()}


def _take_ids(arrays: Arrays, pattern: re.Pattern[str], count: int) -> np.ndarray:
    """Remove the array of the user's ids from `arrays` and return it. Without one, count from 0."""
    for name, array in arrays.items():
        fits = pattern.fullmatch(re.sub(r"[\W_]", "", name.lower())) and array.size == count
        if fits and not (array % 1).any() and len(np.unique(array)) == count:
            return arrays.pop(name).ravel().astype(np.int64)
    return np.arange(count)


def labelled_mesh(
    points: np.ndarray, groups: list[Group], arrays: Mapping[str, Arrays], count: int = 0
) -> tuple[Mesh, Arrays]:
    """Return the mesh, and the ids by location. Integer arrays supply the ids and the sets.

    `count` is the number of cells in the file. It is needed if `groups` leaves some out.
    """
    count = count or sum(len(rows) for _, _, rows in groups)
    ids = {
        "node": _take_ids(arrays["node"], _NODE_ID, len(points)),
        "cell": _take_ids(arrays["cell"], _ELEMENT_ID, count),
    }
    sets: Arrays = {}
    for name, array in arrays["cell"].items():
        if array.dtype.kind in "iu" and array.size == count and len(np.unique(array)) <= _MAX_SETS:
            sets |= sets_by_label(f"{name}=", array.ravel(), ids["cell"])
    return solid_mesh(points, ids["node"], groups, ids["cell"], sets), ids


def stored(
    location: str,
    ids: np.ndarray,
    arrays: Arrays,
    labels: Sequence[str] = (),
    usual_order: tuple[str, ...] | None = None,
) -> Stored:
    """Build a field from one array with the component `labels`, or from an array per component."""
    if any(len(array) != len(ids) for array in arrays.values()):
        raise damaged(f"the field does not have a value for each {location}")
    values = np.concatenate([a.reshape(len(ids), 1, -1) for a in arrays.values()], axis=2)
    order = order_of(arrays if len(arrays) > 1 else labels)
    return Stored(location, [Piece(ids, values)], order, None if order else usual_order)


def fields_among(names: Mapping[str, Iterable[str]]) -> dict[str, tuple[str, list[str]]]:
    """Group array names, given by location, into fields. Return each one's location and arrays."""
    fields: dict[str, tuple[str, list[str]]] = {}
    for location, listed in names.items():
        tensors = tensors_among(listed)
        grouped = {name for group in tensors.values() for name in group}
        single = [(name, [name]) for name in listed if name not in grouped]
        for name, group in [*tensors.items(), *single]:
            fields[f"{name} (by {location})" if name in fields else name] = location, group
    return fields


def solid_pieces(result: Any, ids: np.ndarray, values: np.ndarray, at_nodes: bool) -> list[Piece]:
    """Extract the solids' rows of `values` (cells, places, 6). NaN marks padding or no value."""
    pieces, start = [], 0
    for block in result.cells:
        rows, start = slice(start, start + len(block.data)), start + len(block.data)
        if block.type not in KINDS:
            continue
        counts = (~np.isnan(values[rows]).all(axis=2)).sum(axis=1)
        if at_nodes:
            corners = elements.corners(KINDS[block.type])
            counts = np.where(
                counts < block.data.shape[1], np.where(counts > 0, corners, 0), counts
            )
        for count in np.unique(counts[counts > 0]):
            pieces.append(Piece(ids[rows][counts == count], values[rows][counts == count, :count]))
    return pieces
