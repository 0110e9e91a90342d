"""What the readers that go through meshlane or meshioplusplus have in common."""

import io
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stderr
from typing import Any

import numpy as np

from jaxrel.fe.components import order_of, tensors_among
from jaxrel.fe.formats.source import Piece, Stored, damaged, unsupported_solid
from jaxrel.fe.mesh import Mesh, build_mesh, sets_by_label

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
_SOLID = re.compile(r"tetra|wedge|hexa|pyramid|prism|polyhedron|voxel", re.IGNORECASE)
_ELEMENT_ID = re.compile(r"(ansys|original|global)?(element|elem|cell)(ids?|num|number|labels?)|eid")
_NODE_ID = re.compile(r"(ansys|original|global)?(node|point)(ids?|num|number|labels?)|nid")
_MAX_SETS = 256  # more distinct values than this are a numbering, not a grouping


@contextmanager
def remarks() -> Iterator[list[str]]:
    """Collects what a library would print about the parts of a file that it skips."""
    found: list[str] = []
    with redirect_stderr(io.StringIO()) as printed:
        yield found
    plain = re.sub(r"\x1b\[[\d;]*m", "", printed.getvalue())
    found += [" ".join(part.split()) for part in plain.split("Warning:") if part.strip()]


def solid_mesh(
    points: np.ndarray,
    point_ids: np.ndarray,
    cells: Sequence[Any],
    ids: np.ndarray,
    sets: Mapping[str, np.ndarray],
) -> Mesh:
    """The mesh of a library's cell blocks. `ids` runs through all the blocks."""
    groups, start = [], 0
    for block in cells:
        if block.type not in KINDS and _SOLID.search(block.type):
            raise unsupported_solid(block.type)
        kind = KINDS.get(block.type, block.type)
        groups.append((kind, block.data, ids[start : start + len(block.data)]))
        start += len(block.data)
    return build_mesh(points, point_ids, groups, sets, np.arange(len(points)))


def joined(cell_data: Mapping[str, Sequence[np.ndarray]]) -> dict[str, np.ndarray]:
    return {name: np.concatenate(parts) for name, parts in cell_data.items()}


def _integers(arrays: Mapping[str, np.ndarray], count: int) -> dict[str, np.ndarray]:
    return {
        name: array.ravel().astype(np.int64)
        for name, array in arrays.items()
        if array.dtype.kind in "iu" and array.size == count
    }


def _ids(integers: dict[str, np.ndarray], pattern: re.Pattern[str], count: int) -> np.ndarray:
    """The array of the user's own ids, taken out of `integers`, or else a count from 0."""
    for name, array in integers.items():
        if pattern.fullmatch(re.sub(r"[\W_]", "", name.lower())) and len(np.unique(array)) == count:
            return integers.pop(name)
    return np.arange(count)


class Grid:
    """A mesh with named arrays on its points and cells, as in VTK and XDMF files."""

    def __init__(
        self,
        points: np.ndarray,
        cells: Sequence[Any],
        point_data: Mapping[str, np.ndarray],
        cell_data: Mapping[str, np.ndarray],
    ) -> None:
        count = sum(len(block.data) for block in cells)
        labels = _integers(cell_data, count)
        self.ids = {
            "node": _ids(_integers(point_data, len(points)), _NODE_ID, len(points)),
            "cell": _ids(labels, _ELEMENT_ID, count),
        }
        if labels.get("vtkGhostType", np.zeros(0)).any():
            raise unsupported_solid("ghost cell of a partitioned mesh")
        sets: dict[str, np.ndarray] = {}
        for name, array in labels.items():
            if len(np.unique(array)) <= _MAX_SETS:
                sets |= sets_by_label(f"{name}=", array, self.ids["cell"])
        self.mesh = solid_mesh(points, self.ids["node"], cells, self.ids["cell"], sets)

    def stored(
        self,
        location: str,
        arrays: Mapping[str, np.ndarray],
        labels: Sequence[str] = (),
        usual_order: tuple[str, ...] | None = None,
    ) -> Stored:
        """One array whose components have the `labels`, or several that are a component each."""
        ids = self.ids[location]
        if any(len(array) != len(ids) for array in arrays.values()):
            raise damaged(f"the field does not have a value for each {location}")
        values = np.concatenate([a.reshape(len(ids), 1, -1) for a in arrays.values()], axis=2)
        order = order_of(arrays if len(arrays) > 1 else labels)
        return Stored(location, [Piece(ids, values)], order, None if order else usual_order)


def fields_among(names: Mapping[str, Sequence[str]]) -> dict[str, tuple[str, list[str]]]:
    """For the arrays' names by location: each field's location and the arrays that make it up."""
    fields: dict[str, tuple[str, list[str]]] = {}
    for location, listed in names.items():
        tensors = tensors_among(listed)
        grouped = {name for group in tensors.values() for name in group}
        single = [(name, [name]) for name in listed if name not in grouped]
        for name, group in [*tensors.items(), *single]:
            fields[f"{name} (by {location})" if name in fields else name] = location, group
    return fields
