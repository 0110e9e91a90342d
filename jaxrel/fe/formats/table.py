"""A plain table with the volume and the stress of each point."""

import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxrel.core.errors import InputError
from jaxrel.fe.components import order_of, split_name, tensors_among
from jaxrel.fe.formats.source import Piece, Source, Step, Stored
from jaxrel.fe.mesh import sets_by_label
from jaxrel.fe.units import stated_units, without_unit
from jaxrel.tables import Table, read_table
from jaxrel.tables.columns import Columns

_VOLUME = ("ivol", "volume", "volumes", "vol", "evol", "element volume", "dv", "v")
_ID = ("element", "element id", "element label", "element number", "elem", "eid", "id")
_AREA = ("area", "areas", "surface area")
_SET = ("set", "element set", "elset")
_PRINCIPAL = (
    *("max principal", "max principal stress", "maximum principal stress", "principal stress"),
    *("s max principal", "principal", "s1", "sigma1", "stress", "sigma", "s"),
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


def _stored(table: Table, known: dict[str, str], columns: dict[str, str]) -> Stored:
    """`known` has what each of the other columns is read as."""
    values = np.stack([table.numbers(name) for name in columns.values()], axis=1)
    piece, units = Piece(np.arange(len(table)), values[:, None]), _units(*columns.values())
    uses = known | dict.fromkeys(columns.values(), "the stress")
    read = Columns(table, [], taken=uses, how="`field`").findings()
    said: dict[str, Any] = {"warnings": read.warnings, "notes": read.notes, "stated_units": units}
    return Stored("point", [piece], order_of(columns), **said)


def _find(table: Table, *aliases: str) -> str | None:
    """Like `Table.find`, but also finds a column such as 'volume_mm3'."""
    stems = [(without_unit(name)[0].lower().replace("_", " "), name) for name in table.names]
    return table.find(*aliases, *(name for a in aliases for stem, name in stems if stem == a))


def read(path: Path, sheet: str | int | None = None, decimal: str | None = None) -> Source:
    table = read_table(path, sheet=sheet, decimal=decimal)
    volume, label, area, group = (_find(table, *names) for names in (_VOLUME, _ID, _AREA, _SET))
    axes = [name for axis in "xyz" if (name := _find(table, axis))]
    tensors, principal = _tensors(table), _find(table, *_PRINCIPAL)
    taken = {volume, label, area, group, *axes, *(n for t in tensors.values() for n in t.values())}
    scalars = {name: {name: name} for name in table.names if name not in taken}
    if volume is None or not (tensors or scalars):
        raise InputError(
            f"its columns are {', '.join(table.names[:20])}. Give it a header that names `volume`, "
            "and either sxx, syy, szz, sxy, syz, sxz or the largest principal `stress`."
        )
    if not tensors and not principal and len(some := [*filter(split_name, scalars)]) > 2:
        raise InputError(
            f"the columns {', '.join(some)} are not a whole stress tensor. Give all six of sxx, "
            "syy, szz, sxy, syz and sxz."
        )
    ids = table.numbers(label) if label else np.arange(1, len(table) + 1)
    points: dict[str, Any] = {"volume": table.numbers(volume), "ids": ids}
    for bad, problem in ((points["volume"] < 0, "a negative volume"), (ids % 1, "a fractional id")):
        if bad.any():
            raise InputError(f"line {table.lines[bad.argmax()]} has {problem}. Correct it.")
    if len(axes) == 3:
        points["points"] = np.stack([table.numbers(name) for name in axes], axis=1)
    if area:
        points["area"] = np.nan_to_num(table.numbers(area, blank=True))
    if group:
        points["sets"] = sets_by_label("", np.array(table.texts(group)), ids)
        points["sets"].pop("", None)
    stresses = [stem for stem in tensors if stem.rpartition(".")[2] in _PRINCIPAL]
    columns = scalars | tensors
    uses = (volume, "volume"), (label, "element"), (area, "area"), (group, "set")
    known = {name: "another field" for t in tensors.values() for name in t.values()}
    known |= {name: use for name, use in uses if name} | dict.fromkeys(axes, "a coordinate")
    default = stresses[0] if len(stresses) == 1 else None if stresses else principal
    fields = {
        name: [Step("", partial(_stored, table, known, listed))] for name, listed in columns.items()
    }
    stated = _units(volume, area, *axes)
    return Source("table", None, fields, default, points, stated)
