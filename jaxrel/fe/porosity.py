"""Map the porosity of a casting simulation onto a finite element mesh."""

import inspect
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxrel.core.checks import numbers, require
from jaxrel.core.errors import InputError, at, choose, only
from jaxrel.core.findings import Findings
from jaxrel.core.questions import ask
from jaxrel.core.summary import number, percent
from jaxrel.fe import interpolation
from jaxrel.fe.field import StressField
from jaxrel.fe.maps import element_ids
from jaxrel.fe.mesh import Mesh, positions
from jaxrel.fe.reading import read_mesh, read_scalar
from jaxrel.fe.units import USUAL
from jaxrel.tables import Table, read_table
from jaxrel.tables.columns import Columns
from jaxrel.tables.headings import heading_of
from jaxrel.tables.roles import Kind, Role
from jaxrel.tables.units import system_of

_POROSITY = Role("porosity", Kind.ANY, "porosity phi shrinkage void", "total volume fraction")

HIGHEST = 0.45  # the stiffness is zero at 0.5, where every solver fails
_GRIDS = (".vtu", ".vtk", ".vti", ".vtr", ".vts")


def stiffness(porosity: Any) -> Any:
    """Return the stiffness ratio E/E0, according to Hardin and Beckermann."""
    return (1 - porosity / 0.5) ** 2.5


@dataclass
class Porosity:
    """The porosity of a part, as volume fractions.

    Attributes:
        node_ids: The id of each node.
        by_node: The porosity at each node, for a solver. If the field was given by element, each
            node has the mean of its elements.
        worst_by_node: The porosity at each node, for fatigue. If the field was given by element,
            each node has the largest value of its elements.
        by_element: The porosity of each element, if the field was given by element.
        coverage: The fraction of the part's nodes or elements that the field covers.
        warnings: Doubts about the field that neither it nor you can settle.
        notes: Remarks on how the field was read.
        gaps: Which nodes, or elements, have no known porosity and were given none.
    """

    node_ids: np.ndarray
    by_node: np.ndarray
    worst_by_node: np.ndarray
    by_element: np.ndarray | None = None
    coverage: float = 1.0
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    gaps: np.ndarray | None = None


def ask_outside(mapped: Porosity) -> None:
    ask(
        f"the field covers only {percent(mapped.coverage)} of the part. What is the porosity of "
        "the rest? If it is sound, give outside = 0 beside `file`, or --outside 0."
    )


def _fractions(values: np.ndarray, name: str, unit: str | None, notes: list[str]) -> np.ndarray:
    top = np.nanmax(values)
    if unit is None and (
        "%" in name or any(word in name.lower() for word in ("percent", "pct")) or top > 1.001
    ):
        unit = "percent"
    if unit is None and top > HIGHEST:
        raise InputError(
            f"the values reach {top:g}, which may be a fraction or percent. Set `unit` to "
            '"fraction" or "percent".'
        )
    scale = 100 if choose("unit", unit or "fraction", ("fraction", "percent")) == "percent" else 1
    require(
        np.nanmin(values) > -1e-6 * scale and top < 1.001 * scale,
        f"porosity must lie from 0 to {scale}, but runs from {np.nanmin(values):g} to {top:g}.",
    )
    notes.append(
        f"Porosity is taken {'as a fraction' if scale == 1 else 'in percent'}; the field reaches "
        f"{percent(top / scale)}."
    )
    return np.maximum(values / scale, 0)


def _porosity_column(
    table: Table, name: str | None, places: Mapping[str, str], is_scaled: bool
) -> tuple[str, np.ndarray, Findings]:
    """Return the porosity column's heading and values. `places` are the columns of positions."""
    named = [n for n in table.names if "poros" in n.lower() and n not in places]
    chosen = name or (named[0] if len(named) == 1 else None)
    by_hand = {"porosity": chosen} if chosen else {}
    columns = Columns(table, [_POROSITY], by_hand, taken=places, how="`field`")
    for place in places:
        if (unit := heading_of(place).unit) not in ("", "mm") and not is_scaled:
            columns.ask(
                f"'{place}' is in {unit}. Which `scale` turns it into the unit of the part? If "
                "that is the same, remove the unit from the heading."
            )
    values = columns.numbers("porosity")
    in_cells = table.units_in_cells(columns["porosity"].name)[1][0]
    return columns["porosity"].name + in_cells, values, columns.findings()


def _by_id(ids: np.ndarray, values: np.ndarray, wanted: np.ndarray, what: str) -> np.ndarray:
    require(not (ids % 1).any(), f"the {what} ids must be whole numbers.")
    require(
        len(np.unique(ids)) == len(ids), f"some {what} is listed twice. Keep one value for each."
    )
    known = np.isin(ids, wanted)
    if known.mean() < 0.9:
        raise InputError(
            f"{what} {ids[~known][0]:.0f} and {(~known).sum() - 1:,} more are not in the part. "
            "Check that the field belongs to this mesh."
        )
    return np.append(values, np.nan)[positions(ids.astype(np.int64), wanted)]


def _mesh_of(part: Mesh | StressField) -> Mesh | None:
    return part if isinstance(part, Mesh) else part.mesh


def _finished(
    part: Mesh | StressField, values: np.ndarray, by_element: bool, found: Findings
) -> Porosity:
    mesh, warnings, notes = _mesh_of(part), found.warnings, found.notes
    coverage = float(np.isfinite(values).mean())
    gaps = np.isnan(values) if coverage < 1 else None
    if np.nanmax(values) > HIGHEST:
        warnings.append(
            f"Porosity over {percent(HIGHEST)} is a cavity, and is capped at that value. Mesh "
            "the cavity as a hole."
        )
    values = np.minimum(np.nan_to_num(values), HIGHEST)
    notes.append(
        f"The porosity covers {100 * coverage:.1f}% of the part, and reaches "
        f"{percent(values.max())} in it."
    )
    mean = worst = values
    if by_element and mesh:
        count = len(mesh.points)
        nodes = np.concatenate([block.nodes.ravel() for block in mesh.blocks])
        each = np.repeat(
            values, np.concatenate([np.full(len(b.ids), b.nodes.shape[1]) for b in mesh.blocks])
        )
        mean = np.bincount(nodes, each, count) / np.maximum(np.bincount(nodes, minlength=count), 1)
        worst = np.zeros(count)
        np.maximum.at(worst, nodes, each)
    ids = mesh.point_ids if mesh else np.arange(len(values))
    return Porosity(
        ids, mean, worst, values if by_element else None, coverage, warnings, notes, gaps
    )


def _placing(translate: Any, rotate: Any, scale: Any) -> tuple[np.ndarray, Any]:
    from scipy.spatial.transform import Rotation

    shift, angles = numbers("translate", translate), numbers("rotate", rotate)
    require(
        np.shape(shift) == np.shape(angles) == (3,), "translate and rotate take three numbers each."
    )
    require(numbers("scale", scale) > 0, "scale must be above 0.")
    return shift, Rotation.from_euler("xyz", angles, degrees=True)


def placed(points: np.ndarray, translate: Any, rotate: Any, scale: Any) -> np.ndarray:
    """Transform the points of a field or a scan to the part's coordinate system."""
    shift, rotation = _placing(translate, rotate, scale)
    return rotation.apply(points * scale) + shift


def _by_place(
    part: Mesh | StressField, source: np.ndarray, values: np.ndarray, placing: Any, found: Findings
) -> Porosity:
    points = (_mesh_of(part) or part).points
    if points is None:
        raise InputError("the table of stresses has no x, y and z. Give the porosity by element.")
    (shift, rotation), scale = _placing(*placing), placing[2]
    in_field = rotation.apply(points - shift, inverse=True) / scale  # the inverse of `placed`
    mapped = interpolation.carried(source, values, in_field)
    if (covered := np.isfinite(mapped).mean()) < 0.5:
        boxes = [f"{number(p.min(axis=0))} to {number(p.max(axis=0))}" for p in (source, points)]
        raise InputError(
            f"the field misses the part: it covers {percent(covered)} of the nodes. The field "
            f"spans {boxes[0]}, and the part spans {boxes[1]}. Set translate, rotate or scale."
        )
    if np.nanmax(mapped) < 0.5 * np.nanmax(values):
        found.warnings.append(
            "The highest porosity at the nodes is under half of the field's highest "
            "porosity. That peak may lie outside the part or between the nodes of a mesh "
            "that is too coarse, or the field may be misplaced."
        )
    return _finished(part, mapped, False, found)


def map_porosity(
    file: str | os.PathLike[str],
    part: str | os.PathLike[str] | Mesh | StressField,
    *,
    field: str | None = None,
    unit: str | None = None,
    translate: Sequence[float] = (0, 0, 0),
    rotate: Sequence[float] = (0, 0, 0),
    scale: float = 1.0,
    sheet: str | int | None = None,
    decimal: str | None = None,
    outside: float | None = None,
) -> Porosity:
    """Map a porosity field, such as that of a casting simulation, onto the nodes of a part.

    The field's coordinates are first multiplied by `scale`, then rotated by `rotate`, and then
    moved by `translate`. A field that misses the part is refused.

    Args:
        file: The porosity field. It is a table with a `node` or `element` column, a table of x, y,
            z and a value, or a VTK grid.
        part: The part, as an Abaqus or CalculiX input deck, a result file or a `StressField`.
        field: The name of the column or array that holds the porosity. It is needed only if the
            file does not make that clear.
        unit: `"fraction"` or `"percent"`. It is needed only if the values and their name do not
            make that clear.
        translate: The translation along x, y and z, in the part's unit of length.
        rotate: The rotations in degrees about x, then y, then z.
        scale: The factor on the field's coordinates.
        sheet: For a workbook, the name of the sheet or its number, counted from 1.
        decimal: For a table, the decimal mark: `"."` or `","`. By default it is detected.
        outside: The porosity, as a fraction, of any metal that the field does not cover. A model
            asks for it if that metal is highly stressed.

    Returns:
        A `Porosity`. Its `by_node` holds the volume fraction at each node in `node_ids`, and its
            `coverage` is the fraction of the part that the field covers.

    Examples:
        >>> import pathlib, tempfile
        >>> import numpy as np, jaxrel as jr
        >>> nodes = [[0, 0, 0], [3, 0, 0], [0, 2, 0], [0, 0, 5]]
        >>> part = jr.StressField.from_mesh(nodes, {"tet4": [[0, 1, 2, 3]]}, [100.0])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     table = pathlib.Path(folder, "porosity.csv")
        ...     rows = [[0, 0], [1, 2], [2, 5], [3, 0]]
        ...     np.savetxt(table, rows, "%d", ",", header="node,porosity", comments="")
        ...     porosity = jr.map_porosity(table, part, unit="percent")
        >>> porosity.by_node.round(2).tolist()
        [0.0, 0.02, 0.05, 0.0]
    """
    if not isinstance(part, Mesh | StressField):
        part = read_mesh(part)
    mapped = _mapped(Path(file), part, field, unit, (translate, rotate, scale), sheet, decimal)
    if outside is None or mapped.gaps is None:
        return mapped
    require(0 <= numbers("outside", outside) <= HIGHEST, f"outside must lie from 0 to {HIGHEST}.")
    known = mapped.by_node if mapped.by_element is None else mapped.by_element
    values, by_element = np.where(mapped.gaps, outside, known), mapped.by_element is not None
    filled = _finished(part, values, by_element, Findings(mapped.warnings))
    return replace(filled, coverage=mapped.coverage, notes=mapped.notes)


def _mapped(
    path: Path,
    part: Mesh | StressField,
    field: str | None,
    unit: str | None,
    placing: tuple[Any, Any, Any],
    sheet: str | int | None,
    decimal: str | None,
) -> Porosity:
    translate, rotate, scale = placing
    with at(path):
        if path.suffix.lower() in _GRIDS:
            grid = read_scalar(path, field)
            found, source = Findings(list(grid.warnings)), grid.mesh.points
            values = _fractions(grid.values, grid.name, unit, found.notes)
            if grid.location == "cell":
                source = np.concatenate([source[b.nodes].mean(axis=1) for b in grid.mesh.blocks])
            return _by_place(part, source, values, placing, found)
        table = read_table(path, sheet=sheet, decimal=decimal)
        xyz = [table.find(a, f"{a} coord") for a in "xyz"] if table.has_header else table.names[:3]
        node = table.find("node", "node id", "nid")
        element = table.find("element", "element id", "elem", "eid")
        require(
            bool(node or element or (None not in xyz and len(table.names) > 3)),
            "name its columns: node, element, or x, y and z; and porosity.",
        )
        uses = zip((*xyz, node, element), ("x", "y", "z", "node", "element"), strict=False)
        places = {name: use for name, use in uses if name}
        name, values, found = _porosity_column(
            table, field, places, scale != 1 or bool(node or element)
        )
        values = _fractions(values, name, unit, found.notes)
        if not (node or element):
            source = np.column_stack([table.numbers(str(axis)) for axis in xyz])
            return _by_place(part, source, values, placing, found)
        require(
            not (np.any(translate) or np.any(rotate)) and scale == 1,
            "a field that is given by node or element id cannot be moved. Remove translate, "
            "rotate and scale.",
        )
        mesh = _mesh_of(part)
        if node and mesh:
            values = _by_id(table.numbers(node), values, mesh.point_ids, "node")
        elif element:
            wanted = part.element_ids() if isinstance(part, Mesh) else element_ids(part)
            values = _by_id(table.numbers(element), values, wanted, "element")
        else:
            raise InputError("a table of stresses has no nodes. Give the porosity by element.")
        return _finished(part, values, not (node and mesh), found)


def given(source: Any, stress: StressField, units: str | None) -> Porosity:
    """Read a model's `porosity` argument, in any of its forms."""
    if isinstance(source, str | os.PathLike):
        source = {"file": source}
    if isinstance(source, Mapping):
        known = [name for name in inspect.signature(map_porosity).parameters if name != "part"]
        only(source, *known)
        require("file" in source, "give the field as `file`.")
        return map_porosity(part=_in_file_units(stress, units), **source)
    if isinstance(source, Porosity) and stress.mesh:
        if source.gaps is not None and source.by_element is not None:
            ask_outside(source)
        return _on_nodes_of(stress.mesh, source)
    count = len(stress.mesh.points if stress.mesh else stress.values)
    values = numbers("it", source.by_node if isinstance(source, Porosity) else source)
    require(
        np.shape(values) in ((), (count,)),
        f"give one fraction, or one for each of the {count:,} nodes.",
    )
    require((values >= 0) & (values <= 1), "give fractions: 10% is 0.1.")
    return _finished(stress, np.broadcast_to(values, count), False, Findings())


def _on_nodes_of(mesh: Mesh, mapped: Porosity) -> Porosity:
    """Match the nodes by id, because a deck and its result may list them in different orders."""
    rows = positions(mapped.node_ids, mesh.point_ids)
    require(
        rows >= 0,
        "it was mapped onto a mesh with other node ids. Map it onto this result's stress field.",
    )
    return replace(
        mapped,
        node_ids=mesh.point_ids,
        by_node=mapped.by_node[rows],
        worst_by_node=mapped.worst_by_node[rows],
        gaps=None if mapped.gaps is None or mapped.by_element is not None else mapped.gaps[rows],
        by_element=None,  # the order of its elements is not known
    )


def _in_file_units(stress: StressField, units: str | None) -> Mesh | StressField:
    """Return the part in the result file's length unit, which the field and its placement use."""
    mm = (stress.origin.units if stress.origin else system_of(units) if units else USUAL).mm
    if stress.mesh:
        return replace(stress.mesh, points=stress.mesh.points / mm)
    return stress if stress.points is None else replace(stress, points=stress.points / mm)
