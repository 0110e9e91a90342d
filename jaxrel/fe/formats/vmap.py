"""VMAP, the HDF5 exchange format. All of a file's parts make one mesh."""

import re
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from jaxrel.core.errors import InputError
from jaxrel.fe.formats.own_rules import converted
from jaxrel.fe.formats.source import (
    LOCAL_AXES,
    Piece,
    Source,
    Step,
    Stored,
    damaged,
    per_row,
    solid_kind,
    text_of,
)
from jaxrel.fe.mesh import build_mesh, positions
from jaxrel.fe.units import units_of_size
from jaxrel_kernels.mechanics import elements

_FAMILIES = {"TET": "tet", "WEDGE": "wedge", "HEX": "hex", "PYRAMID": "pyramid"}
_LOCATIONS = {2: "node", 3: "cell", 4: "integration_point", 6: "element_node"}
_ELEMENT_SET = 1


@dataclass(frozen=True)
class _Type:
    kind: str
    nodes: int
    sites: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True)
class _Part:
    """A part's own ids, each element's type, and what is added to the ids to keep parts apart."""

    point_ids: np.ndarray
    ids: np.ndarray
    types: np.ndarray
    shift: int


def _table(file: Any, name: str) -> np.ndarray:
    return file[f"VMAP/SYSTEM/{name}"][()].ravel() if name in file["VMAP/SYSTEM"] else np.zeros(0)


def _types(file: Any) -> dict[int, _Type]:
    rules = {int(row["myIdentifier"]): row for row in _table(file, "INTEGRATIONTYPES")}
    types = {}
    for row in _table(file, "ELEMENTTYPES"):
        name, count = text_of(row["myTypeName"]), int(row["myNumberOfNodes"])
        family = re.search("|".join(_FAMILIES), name.upper())
        kind = f"{_FAMILIES[family[0]]}{count}" if family else name
        rule = rules.get(int(row["myIntegrationType"]))
        sites, weights = ([], []) if rule is None else (rule["myAbscissas"], rule["myWeights"])
        types[int(row["myIdentifier"])] = _Type(kind, count, np.array(sites), np.array(weights))
    return types


def _local_systems(file: Any) -> list[int]:
    return [
        int(row["myIdentifier"])
        for row in _table(file, "COORDINATESYSTEM")
        if row["myType"] > 2 or not np.allclose(np.ravel(row[3]), np.eye(3).ravel())
    ]


def _with_units(stored: Stored, file: Any) -> Stored:
    scales = {
        text_of(row["myUnitQuantity"]).upper(): float(row["mySIScale"])
        for row in _table(file, "UNITSYSTEM")
    }
    metres, kilograms, seconds = (scales.get(name, 1.0) for name in ("LENGTH", "MASS", "TIME"))
    if metres == kilograms == seconds == 1:
        note = "Its unit table is not used: it has SI, which exporters write for any units."
        return replace(stored, notes=[note] if scales else [])
    mm, mpa = 1e3 * metres, 1e-6 * kilograms / (metres * seconds**2 or np.nan)
    if units := units_of_size(mm, mpa):
        return replace(stored, units=units)
    doubt = f"The file records {mm:g} mm and {mpa:g} MPa, which jaxrel cannot convert."
    return replace(stored, unit_doubts=[doubt])


def _stored(path: Path, keys: list[str], parts: dict[str, _Part], local: set[str]) -> Stored:
    pieces, rules, warnings = [], {}, []
    with h5py.File(path) as file:
        types, systems = _types(file), _local_systems(file)
        codes = {int(file[key].attrs["MYLOCATION"]) for key in keys}
        location = _LOCATIONS.get(codes.pop())
        if codes or location is None:
            raise InputError(
                "this field is not on nodes or elements alone. Choose another `field`."
            )
        for key in keys:
            variable, name = file[key], key.split("/")[-2]
            part, values = parts[name], variable["MYVALUES"][()]
            if name in local or variable.attrs.get("MYCOORDINATESYSTEM", -1) in systems:
                warnings = [LOCAL_AXES]
            own = part.point_ids if location == "node" else part.ids
            ids = variable["MYGEOMETRYIDS"][()].ravel() if "MYGEOMETRYIDS" in variable else own
            rows, ids = positions(own, ids), ids.astype(np.int64) + part.shift
            if (rows < 0).any():
                raise damaged(f"the id {ids[rows < 0][0]} has stress but is not in the mesh")
            if location in ("node", "cell"):
                pieces.append(per_row(ids, values))
                continue
            used, which = np.unique(part.types[rows], return_inverse=True)
            at_nodes = location == "element_node"
            counts = np.array([types[t].nodes if at_nodes else len(types[t].weights) for t in used])
            if counts[which].sum() != len(values):
                raise damaged(f"{len(values):,} stress values do not fit the elements")
            starts = np.cumsum(counts[which]) - counts[which]
            for i, (kind, count) in enumerate(zip((types[t] for t in used), counts, strict=True)):
                if kind.kind not in elements.NODES:
                    continue
                pieces.append(
                    Piece(ids[which == i], values[starts[which == i, None] + range(count)])
                )
                if not at_nodes:
                    corners, sites = elements.natural_nodes(kind.kind), kind.sites.reshape(-1, 3)
                    rules[kind.kind, count] = converted(kind.kind, corners, sites, kind.weights)
        if location == "node":
            pieces = [Piece(*map(np.concatenate, zip(*pieces, strict=True)))]
        return _with_units(Stored(location, pieces, rules=rules, warnings=warnings), file)


def _shifts(groups: list[Any]) -> list[int]:
    """Return the id offset of each part. All are 0 unless the parts share ids."""
    nodes = np.concatenate([group["POINTS/MYIDENTIFIERS"][()].ravel() for group in groups])
    cells = np.concatenate([g["ELEMENTS/MYELEMENTS"]["myIdentifier"].ravel() for g in groups])
    if len(groups) == 1 or all(len(np.unique(ids)) == len(ids) for ids in (nodes, cells)):
        return [0] * len(groups)
    return [10 ** len(str(max(nodes.max(), cells.max()))) * i for i in range(len(groups))]


def _number_in(name: str) -> int:
    return int(re.sub(r"\D", "", name) or 0)


def _fields(path: Path, file: Any, parts: dict[str, _Part], local: set[str]) -> dict[str, Any]:
    fields: dict[str, list[Step]] = {}
    states = file.get("VMAP/VARIABLES", {})
    for state in sorted(states, key=_number_in):
        keys: dict[str, list[str]] = {}
        for part in states[state].values():
            for name, variable in part.items():
                if variable.attrs["MYDIMENSION"] in (1, 6, 9):
                    keys.setdefault(name, []).append(variable.name)
        for name, listed in keys.items():
            load = partial(_stored, path, listed, parts, local)
            fields.setdefault(name, []).append(Step(state, load))
    return fields


def read(path: Path) -> Source:
    with h5py.File(path) as file:
        if "VMAP" not in file:
            raise InputError(
                "this HDF5 file is neither a VMAP file nor an MSC Nastran file. If it "
                "belongs to an .xdmf file, give the .xdmf file."
            )
        types, systems = _types(file), _local_systems(file)
        names = sorted(file["VMAP/GEOMETRY"], key=_number_in)
        groups = [file["VMAP/GEOMETRY"][name] for name in names]
        points, cells, parts, local, notes = [], [], {}, set(), []
        sets: dict[str, list[np.ndarray]] = {}
        for name, group, shift in zip(names, groups, _shifts(groups), strict=True):
            if group["POINTS"].attrs.get("MYCOORDINATESYSTEM", -1) in systems:
                raise InputError(f"part {name} is in a local system. Export it in global axes.")
            table = group["ELEMENTS/MYELEMENTS"][()].ravel()
            point_ids = group["POINTS/MYIDENTIFIERS"][()].ravel().astype(np.int64)
            ids = table["myIdentifier"].astype(np.int64)
            parts[name] = _Part(point_ids, ids, table["myElementType"], shift)
            points.append(group["POINTS/MYCOORDINATES"][()])
            for code in np.unique(table["myElementType"]):
                rows, kind = table["myElementType"] == code, types[code].kind
                nodes = ids[rows]
                if elements.family(kind) in _FAMILIES.values():
                    kind = solid_kind(elements.family(kind), types[code].nodes)
                    nodes = np.stack(table["myConnectivity"][rows]).astype(np.int64) + shift
                    if np.isin(table["myCoordinateSystem"][rows], systems).any():
                        local.add(name)
                cells.append((kind, nodes, ids[rows] + shift))
            sets.setdefault(text_of(group.attrs.get("MYNAME", name)), []).append(ids + shift)
            for listed in group.get("GEOMETRYSETS", {}).values():
                if (
                    listed.attrs["MYSETTYPE"] == _ELEMENT_SET
                    and listed.attrs["MYSETINDEXTYPE"] == 1
                ):
                    members = listed["MYGEOMETRYSETDATA"][()].ravel().astype(np.int64) + shift
                    sets.setdefault(text_of(listed.attrs["MYSETNAME"]), []).append(members)
            if shift:
                notes.append(f"Parts share ids, so {shift} is added to those of part {name}.")
        fields = _fields(path, file, parts, local)
    point_ids = np.concatenate([part.point_ids + part.shift for part in parts.values()])
    merged = {name: np.concatenate(members) for name, members in sets.items()}
    mesh = build_mesh(np.concatenate(points), point_ids, cells, merged)
    return Source("VMAP", mesh, fields, "STRESS_CAUCHY", notes=notes)
