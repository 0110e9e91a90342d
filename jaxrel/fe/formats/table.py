"""A plain table with the volume and the stress of each point."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxrel.core.errors import InputError
from jaxrel.core.questions import ask
from jaxrel.fe.components import order_of, split_name, tensors_among
from jaxrel.fe.formats import table_rows
from jaxrel.fe.formats.source import HARMONIC, MODE_SHAPE, Piece, Source, Step, Stored
from jaxrel.fe.formats.table_rows import find
from jaxrel.fe.mesh import first_of_each, sets_by_label
from jaxrel.fe.units import stated_units, without_unit
from jaxrel.tables import Table, read_table
from jaxrel.tables.columns import Columns

_ID = ("element", "element id", "element label", "element number", "elem", "eid", "id")
_AREA = ("area", "areas", "surface area")
_SET = ("set", "element set", "elset")
_POINT = ("intpt", "int pt", "integration point", "ip", "gauss point", "gp")
_INSTANCE = ("part instance name", "part instance", "instance", "instance name", "part")
_GROUPS = (("section name",), ("material name",))
_ABAQUS_EXTRA = re.compile(r"(?i)s[.-](mises|max|mid|min|tresca|pressure|third)|section point")
_PRINCIPAL = (
    *("max principal", "max principal stress", "maximum principal stress", "principal stress"),
    *("s max principal", "s-max. principal", "principal", "s1", "sigma1", "stress", "sigma", "s"),
)
# How Abaqus describes a frame.
_NO_LOAD = (
    (re.compile(r"(?i)\bmode \d+ ?:"), MODE_SHAPE),
    (re.compile(r"(?i): frequency ?="), HARMONIC),
)
# Ansys and Nastran call the normal components SX, SY, SZ and the shears SXY or TXY.
_NORMAL = re.compile(r"(?i)(s|sig|sigma|stress)[ _]?([xyz])")
_SHEAR = re.compile(r"(?i)(?:t|tau)[ _]?([xyz]{2})")


def _tensors(table: Table) -> dict[str, dict[str, str]]:
    """For each tensor, its columns by their names without units."""
    bare = {without_unit(name)[0].lower(): name for name in table.names}
    stem = next((match[1] for name in bare if (match := _NORMAL.fullmatch(name))), None)
    if stem:
        for name in list(bare):
            if normal := _NORMAL.fullmatch(name):
                bare[normal[1] + 2 * normal[2]] = bare.pop(name)
            elif shear := _SHEAR.fullmatch(name):
                bare[stem + shear[1]] = bare.pop(name)
    return {stem: {n: bare[n] for n in group} for stem, group in tensors_among(bare).items()}


def _units(*names: str | None) -> list[str]:
    return [unit for name in names if name for unit in stated_units(name)]


class _Points:
    """The columns that give each row's position, volume, element and step."""

    def __init__(self, table: Table, volume: str) -> None:
        self.table, self.volume, self.notes = table, volume, list[str]()
        self.label, self.point, self.area, self.instance = (
            find(table, *names) for names in (_ID, _POINT, _AREA, _INSTANCE)
        )
        self.groups = [
            name for names in (_SET, _INSTANCE, *_GROUPS) if (name := find(table, *names))
        ]
        self.axes = [name for axis in "xyz" if (name := find(table, axis))]
        self.volumes = table.numbers(volume)
        ids = table.numbers(self.label) if self.label else np.zeros(len(table))
        for bad, problem in ((self.volumes < 0, "a negative volume"), (ids % 1, "a fractional id")):
            if bad.any():
                raise InputError(f"line {table.lines[bad.argmax()]} has {problem}. Correct it.")
        if self.label and self.instance:
            instances, names = table_rows.codes(table, [self.instance])
            if shift := table_rows.apart(ids, instances):
                ids = ids + shift * instances
                added = ", ".join(f"{shift * k} for {name}" for k, name in enumerate(names[:9]))
                self.notes.append(
                    f"Instances share element ids, so these offsets are added to the ids: {added}."
                )
        self.ids = ids
        self.frames, self.frame_columns = table_rows.frames(table, ids, self.volumes)

    def uses(self) -> dict[str, str]:
        named = [(self.volume, "volume"), (self.label, "element"), (self.area, "area")]
        named.append((self.point, "the point's number"))
        uses = {name: use for name, use in named if name} | dict.fromkeys(self.groups, "set")
        uses |= dict.fromkeys(self.axes, "a coordinate")
        return uses | dict.fromkeys(self.frame_columns, "step")

    def _ids(self, rows: np.ndarray) -> np.ndarray:
        numbers = self.table.numbers(self.point, blank=True)[rows] if self.point else None
        if not self.label:
            return np.arange(1, len(rows) + 1) if numbers is None else np.cumsum(~(numbers > 1))
        if numbers is not None:
            twin = first_of_each(np.c_[self.ids[rows], np.nan_to_num(numbers)])
            if (again := np.flatnonzero(twin != np.arange(len(rows)))).size:
                lines = self.table.lines[rows[[twin[again[0]], again[0]]]]
                raise InputError(
                    f"lines {lines[0]} and {lines[1]} are the same point of the same element. "
                    "If they belong to two steps or two parts, add a column `step` or "
                    "`instance`."
                )
        return self.ids[rows]

    def stored(self, rows: np.ndarray) -> Stored:
        """Return everything about these rows except the stress."""
        table, ids = self.table, self._ids(rows)
        volumes, notes = table_rows.point_volumes(self.volume, self.volumes[rows], ids)
        if len(rows) < (most := max(len(frame.rows) for frame in self.frames)):
            ask(
                f"this step has {len(rows):,} rows, and another has {most:,}. Export the whole "
                "table again, or keep only this step's rows in it."
            )
        points: dict[str, Any] = {"volume": volumes, "ids": ids, "sets": {}}
        if len(self.axes) == 3:
            points["points"] = np.stack([table.numbers(name)[rows] for name in self.axes], axis=1)
        if self.area:
            points["area"] = np.nan_to_num(table.numbers(self.area, blank=True))[rows]
        for name in reversed(self.groups):
            points["sets"] |= sets_by_label("", np.array(table.texts(name))[rows], ids)
        points["sets"].pop("", None)
        units, notes = _units(self.volume, self.area, *self.axes), [*self.notes, *notes]
        return Stored("point", [], table=points, notes=notes, stated_units=units)


def _stored(
    points: _Points, frame: table_rows.Frame, known: dict[str, str], columns: dict[str, str]
) -> Stored:
    """Read the stress of these rows. `known` describes the use of each other column."""
    rows = frame.rows
    table, rest = points.table, points.stored(rows)
    values = np.stack([table.numbers(name)[rows] for name in columns.values()], axis=1)
    uses = known | dict.fromkeys(columns.values(), "the stress")
    read = Columns(table, [], taken=uses, how="`field`").findings()
    return replace(
        rest,
        pieces=[Piece(np.arange(len(rows)), values[:, None])],
        order=order_of(columns),
        warnings=[*read.warnings, *(why for sign, why in _NO_LOAD if sign.search(frame.label))],
        notes=[*read.notes, *rest.notes],
        stated_units=[*rest.stated_units, *_units(*columns.values())],
    )


def source_of(table: Table) -> Source:
    volume = table_rows.volume_column(table)
    tensors, principal = _tensors(table), find(table, *_PRINCIPAL)
    points = _Points(table, volume) if volume else None
    known = {name: "another field" for t in tensors.values() for name in t.values()}
    known |= points.uses() if points else {}
    scalars = {name: {name: name} for name in table.names if name not in known}
    if points is None or not (tensors or scalars):
        raise InputError(
            f"its columns are {', '.join(table.names[:20])}. Give it a header that names `volume`, "
            "and either sxx, syy, szz, sxy, syz, sxz or the largest principal `stress`."
        )
    if not tensors and not principal and len(some := [*filter(split_name, scalars)]) > 2:
        raise InputError(
            f"the columns {', '.join(some)} are not a whole stress tensor. Give all six of sxx, "
            "syy, szz, sxy, syz and sxz."
        )
    known |= {name: "another field" for name in scalars if tensors and _ABAQUS_EXTRA.match(name)}
    stresses = [stem for stem in tensors if re.split(r"[ .-]", stem)[-1] in _PRINCIPAL]
    default = stresses[0] if len(stresses) == 1 else None if stresses else principal
    fields = {
        name: [
            Step(frame.label, partial(_stored, points, frame, known, listed), frame.case)
            for frame in points.frames
        ]
        for name, listed in (scalars | tensors).items()
    }
    return Source("table", None, fields, default)


def read(path: Path, sheet: str | int | None = None, decimal: str | None = None) -> Source:
    return source_of(read_table(path, sheet=sheet, decimal=decimal))
