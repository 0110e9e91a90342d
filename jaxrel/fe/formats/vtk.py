"""VTK unstructured grids, as XML (.vtu) and in the legacy form (.vtk).

meshlane decodes them. It passes over several things in silence (all pieces but the last, unknown
cell types, cells with more nodes than their type has), so its result is checked against the counts
that the file declares.
"""

import re
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import meshlane
import numpy as np
from meshlane.vtu._vtu import VtuReader

from jaxrel.core.errors import InputError
from jaxrel.fe.formats.cell_blocks import Grid, fields_among, joined, remarks
from jaxrel.fe.formats.source import Source, Step, damaged, mapped


class _VtuReader(VtuReader):
    """Keeps what meshlane drops: the names of components, and each piece's cell sizes."""

    def __init__(self, path: Path) -> None:
        self.labels: dict[str, list[str]] = {}
        self.offsets: list[np.ndarray] = []
        super().__init__(path)

    def read_data(self, array: Any) -> np.ndarray:
        if array.get("type") == "String":
            return np.zeros(0)
        values, name = super().read_data(array), array.get("Name")
        labels = [array.get(f"ComponentName{i}") for i in range(9)]
        if any(labels):
            self.labels[name] = [label for label in labels if label]
        if name == "offsets":
            self.offsets.append(values.ravel())
        return values


def _check_cells(cells: list[Any], count: int, nodes: int) -> None:
    if sum(len(block.data) for block in cells) != count:
        raise InputError(
            "some cells are of a type that cannot be read, such as voxels. Convert them (in "
            "ParaView: Tetrahedralize)."
        )
    if any(block.type.startswith("polyhedron") for block in cells):
        return  # refused by name later
    if sum(block.data.size for block in cells) != nodes:
        raise InputError(
            "the cells list another number of nodes than their types have, as when quadratic "
            "cells are labelled linear. Export the file again with the right cell types."
        )


def _read_xml(path: Path) -> tuple[Any, dict[str, list[str]]]:
    reader = _VtuReader(path)
    if len(reader.offsets) != 1:
        raise InputError(
            "the grid is in several pieces. Join them first (in ParaView: Clean to Grid)."
        )
    (offsets,) = reader.offsets
    _check_cells(reader.cells, len(offsets), int(offsets[-1]) if len(offsets) else 0)
    return reader, reader.labels


def _read_legacy(path: Path) -> tuple[Any, dict[str, list[str]]]:
    data = mapped(path)
    if re.search(rb"(?im)^ASCII", data[:600]) and not data[-1:].isspace():
        raise damaged("the last line is incomplete")
    grid = meshlane.vtk.read(path)
    if declared := re.search(rb"(?i)\nCELLS +(\d+) +(\d+)\s+(OFFSETS)?", data):
        count, size = int(declared[1]), int(declared[2])
        _check_cells(grid.cells, *((count - 1, size) if declared[3] else (count, size - count)))
    return grid, {}


def read(path: Path) -> Source:
    is_xml = path.suffix.lower() == ".vtu"
    with remarks() as skipped:
        grid, labels = _read_xml(path) if is_xml else _read_legacy(path)
    if skipped:
        raise damaged(f"part of it cannot be decoded ({skipped[0]})")
    arrays = {
        location: {name if is_xml else unquote(name): array for name, array in given.items()}
        for location, given in (("node", grid.point_data or {}), ("cell", joined(grid.cell_data)))
    }
    placed = Grid(grid.points, grid.cells, arrays["node"], arrays["cell"])
    fields = {}
    listed = {location: list(given) for location, given in arrays.items()}
    for name, (location, group) in fields_among(listed).items():
        chosen = {member: arrays[location][member] for member in group}
        if sum(np.prod(array.shape[1:]) for array in chosen.values()) in (1, 6, 9):
            load = partial(placed.stored, location, chosen, labels.get(name, ()))
            fields[name] = [Step("", load)]
    return Source("VTU" if is_xml else "legacy VTK", placed.mesh, fields)
