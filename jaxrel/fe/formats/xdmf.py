"""XDMF: one uniform grid, or a series of steps on one."""

from functools import cache, partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import meshlane

from jaxrel.core.errors import InputError
from jaxrel.fe.components import ORDER
from jaxrel.fe.formats.cell_blocks import fields_among, groups_of, joined, labelled_mesh, stored
from jaxrel.fe.formats.source import Source, Step, Stored

_TENSOR6 = ("xx", "xy", "xz", "yy", "yz", "zz")


def _check_data_files(path: Path, root: ElementTree.Element) -> None:
    for item in root.iter("DataItem"):
        name = (item.text or "").strip().rpartition(":")[0]
        if item.get("Format") == "HDF" and not (path.parent / name).is_file():
            raise InputError(f"its data are in {name}, which is missing. Copy it beside this file.")


def _read_step(path: Path, index: int | None) -> tuple[Any, Any, dict[str, Any]]:
    """The points, the cells and the arrays by location. An `index` of None reads a lone grid."""
    if index is None:
        grid = meshlane.xdmf.read(path)
        points, cells, on_nodes, on_cells = grid.points, grid.cells, grid.point_data, grid.cell_data
    else:
        with meshlane.xdmf.TimeSeriesReader(path) as reader:
            points, cells = reader.read_points_cells()
            _, on_nodes, on_cells = reader.read_data(index)
    return points, cells, {"node": on_nodes, "cell": joined(on_cells)}


def read(path: Path) -> Source:
    root = ElementTree.parse(path).getroot()
    _check_data_files(path, root)
    grids = list(root.iter("Grid"))
    series = [grid for grid in grids if grid.get("CollectionType") == "Temporal"]
    sizes = {item.get("Dimensions") for topology in root.iter("Topology") for item in topology}
    loose = [grid for grid in root.findall("Domain/Grid") if grid not in series]
    if len(sizes) > 1 or len(series) > 1 or len(loose) > 1:
        raise InputError(
            "it holds several meshes or series. Export one mesh with its stress, or a .vtu file."
        )
    steps = list(series[0]) if series else grids[:1]
    read_step = cache(partial(_read_step, path))
    points, cells, arrays = read_step(len(steps) - 1 if series else None)
    mesh, ids = labelled_mesh(points, groups_of(cells), {k: dict(v) for k, v in arrays.items()})
    # meshio and meshlane label any six columns Tensor6 without putting them in that order.
    by_meshio = any(grid.get("Name") in ("TimeSeries_meshio", "Grid") for grid in grids)

    def load(index: int, location: str, group: list[str], is_tensor6: bool) -> Stored:
        given = read_step(index if series else None)[2][location]
        usual = _TENSOR6 if is_tensor6 and not by_meshio else ORDER
        return stored(location, ids[location], {name: given[name] for name in group}, (), usual)

    fields: dict[str, list[Step]] = {}
    for index, step in enumerate(steps):
        attributes = [a.attrib for a in step.findall("Attribute")]
        kinds = {a["Name"]: a.get("AttributeType", a.get("Type")) for a in attributes}
        listed = {
            location: [a["Name"] for a in attributes if a.get("Center", "Node").lower() == location]
            for location in ("node", "cell")
        }
        label = "".join(f"time {time.get('Value')}" for time in step.findall("Time"))
        for name, (location, group) in fields_among(listed).items():
            loader = partial(load, index, location, group, kinds[group[0]] == "Tensor6")
            fields.setdefault(name, []).append(Step(label, loader))
    return Source("XDMF", mesh, fields)
