"""Reading an FE result: choosing its format, field and step, and saying what was assumed."""

import importlib
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxrel.core.errors import InputError
from jaxrel.core.files import parsing, require_file
from jaxrel.core.questions import ask, deferred, gathered
from jaxrel.fe import components as names
from jaxrel.fe.choosing import Order, choose_field, choose_order, choose_scalar, choose_step
from jaxrel.fe.field import Job, Layout, Origin, StressField
from jaxrel.fe.formats import dat, table
from jaxrel.fe.formats.calculix_job import job_of
from jaxrel.fe.formats.source import EXPORT_AGAIN, NO_LOAD, SIZE_LIMIT, Source, Stored
from jaxrel.fe.mesh import Mesh, narrowed, positions
from jaxrel.fe.steps import ask_which, last_load
from jaxrel.fe.stored_values import place
from jaxrel.fe.units import USUAL, doubts, likely_units
from jaxrel.tables.units import UnitSystem, system_of

PathLike = str | os.PathLike[str]

_SUFFIXES = {
    "frd": ".frd",
    "dat": ".dat",
    "deck": ".inp",
    "vtk": ".vtu .vtk .vti .vtr .vts",
    "vtk_collections": ".pvd .pvtu .vtm",
    "xdmf": ".xdmf .xmf",
    "exodus": ".e .exo .ex2 .exii .g .gen",
    "vmap": ".vmap .h5",
    "med": ".med .rmed",
    "solvers": ".op2 .rst .fil",
    "abaqus_report": ".rpt",
    "arrays": ".npz",
    "table": ".csv .tsv .txt .xlsx .xlsm .xls .ods",
}
_READERS = {suffix: name for name, listed in _SUFFIXES.items() for suffix in listed.split()}


def read_stress(
    file: PathLike,
    *,
    field: str | None = None,
    step: int | None = None,
    components: Order = None,
    units: str | None = None,
    mesh: PathLike | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
) -> StressField:
    """Read the stress from a finite element result file, and convert it to mm and MPa.

    Args:
        file: The path of the result file, or of a table of volumes and stresses. The file's
            extension selects the format.
        field: The name of the stress field. It is needed only if the file does not make that clear.
        step: The step to read, counted from 1. A negative number counts from the end. It is
            needed if the steps are different load cases. Otherwise the last step is read.
        components: The order of the stress components, if the file does not label them. An example
            is `"xx yy zz xy xz yz"`.
        units: The file's units of length and stress, such as `"m Pa"`. The default is the units
            that the file records, or `"mm MPa"` if it records none.
        mesh: The input deck or .frd file that belongs to a CalculiX .dat file. It is needed only if
            that file is not beside the .dat file under the same name.
        sheet: For a workbook, the name of the sheet or its number, counted from 1.
        decimal: For a table, the decimal mark: `"."` or `","`. By default it is detected.

    Returns:
        A `StressField` in mm and MPa. Its `notes` say what was assumed.

    Raises:
        InputError: The file leaves a question open, or holds no load: a mode shape, a part of a
            harmonic response, or a job that stopped short.

    Examples:
        >>> import pathlib, tempfile
        >>> import numpy as np, jaxrel as jr
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "part.npz")
        ...     np.savez(path, volume=[2e-6, 3e-6], stress=[100e6, 80e6])
        ...     stress = jr.read_stress(path, units="m Pa")
        >>> print(f"{stress.volume():.0f} mm^3, {stress.values.max():.0f} MPa")
        5000 mm^3, 100 MPa
    """
    with gathered():
        keys = dict(field=field, step=step, components=components, units=units)
        return stress_in(file, **keys, mesh=mesh, sheet=sheet, decimal=decimal)


def stress_in(file: PathLike, *, units: Any = None, **keys: Any) -> StressField:
    """As `read_stress`, but its questions join those of the caller."""
    given, path = None if units is None else system_of(units), Path(file)
    with parsing(path, EXPORT_AGAIN):
        source = _open(path, *(keys.get(key) for key in ("mesh", "sheet", "decimal")))
        chosen = (keys.get(key) for key in ("field", "step", "components"))
        stress, stored, job, _, assumed = _load(path, source, *chosen)
        system, said = _units(stress, stored, given)
        is_stated = bool(given or stored.units or len({*stored.stated_units}) == 2)
        origin = Origin(path, system, {"units": said, **assumed}, is_stated, job)
        stress = replace(_scaled(stress, system), notes=(*stress.notes, said), origin=origin)
        stress.volume()  # reject folded elements now, while the error can still name the file
        return stress


def read_mesh(path: PathLike) -> Mesh:
    """The solid mesh of a result file or of an Abaqus or CalculiX deck, in the file's own unit."""
    with parsing(Path(path), EXPORT_AGAIN):
        mesh = _solid_of(_open(Path(path)))
        mesh = narrowed(mesh, mesh.blocks)
        mesh.volumes()
        return mesh


class ScalarField(NamedTuple):
    """A scalar with `values` for each 'node', or each 'cell' across all blocks. NaN is no value."""

    name: str
    mesh: Mesh
    location: str
    values: np.ndarray
    warnings: Sequence[str]


def read_scalar(path: PathLike, field: str | None = None) -> ScalarField:
    """Read a scalar field.

    By default it is the only scalar, or the only one named like porosity.
    """
    with parsing(Path(path), EXPORT_AGAIN):
        source = _open(Path(path))
        name, stored = choose_scalar(source, field)
        solid = stored.mesh or _solid_of(source)
        wanted = solid.point_ids if stored.location == "node" else solid.element_ids()
        ids, given = map(np.concatenate, zip(*stored.pieces, strict=True))
        values = np.append(given, np.nan)[positions(ids, wanted)]
        values[~(np.abs(values) < 1e30)] = np.nan
        return ScalarField(name, solid, stored.location, values, source.warnings)


def inspect(
    path: PathLike,
    *,
    field: str | None = None,
    step: int | None = None,
    components: Order = None,
    mesh: PathLike | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
) -> dict[str, Any]:
    """What `read_stress` finds in a file, as plain JSON values in the file's own units."""
    with parsing(Path(path), EXPORT_AGAIN), deferred() as asked:
        source = _open(Path(path), mesh, sheet, decimal)
        stress, stored, _, choice, _ = _load(Path(path), source, field, step, components)
        solid, points = stress.mesh, (stress.mesh or stress).points
        least, largest = names.principal_range(stress.values)
        _units(stress, stored, None)
        recorded = [stored.units.length, stored.units.stress] if stored.units else []
        return {
            "format": source.format,
            "fields": list(source.fields),
            **choice,
            "step_labels": [each.label for each in source.fields[choice["field"]]],
            "stated_units": [*dict.fromkeys([*stored.stated_units, *recorded])],
            "location": stress.location,
            "cells": solid.counts() if solid else {},
            "nodes": len(solid.points) if solid else 0,
            "values": len(stress.values),
            "volume": stress.volume(),
            "bounds": None if points is None else [points.min(0).tolist(), points.max(0).tolist()],
            "max_principal": largest,
            "min_principal": least,
            "sets": {name: len(ids) for name, ids in stress.sets.items()},
            "left_out": dict(solid.left_out) if solid else {},
            "notes": list(stress.notes),
            "warnings": [*stress.warnings, *(q.text[0].upper() + q.text[1:] for q in asked)],
            "questions": [question._asdict() for question in asked],
        }


def _open(
    path: Path,
    mesh: PathLike | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
) -> Source:
    require_file(path, SIZE_LIMIT)
    reader = _READERS.get(path.suffix.lower())
    if reader is None:
        raise InputError(
            f"the file extension '{path.suffix}' is not one of {' '.join(_READERS)}. Export "
            "the result in one of these formats. Any solver can write a table of volume and "
            "stress."
        )
    if reader == "dat" and dat.is_solver_output(path):
        companion = dat.companion(path) if mesh is None else Path(mesh)
        with parsing(companion, EXPORT_AGAIN):
            if companion.suffix.lower() == ".dat":
                raise InputError("`mesh` must be the job's .inp or .frd file.")
            solid = _solid_of(_open(companion))
        return dat.read(path, solid, companion.name)
    if mesh is not None:
        raise InputError(
            "only a CalculiX .dat file takes its mesh from another file. Remove `mesh`."
        )
    if reader in ("dat", "table"):
        return table.read(path, sheet, decimal)
    if (sheet, decimal) != (None, None):
        raise InputError("only a table takes `sheet` or `decimal`. Remove them.")
    if reader == "vmap" and _is_nastran(path):
        reader = "solvers"
    return importlib.import_module(f"jaxrel.fe.formats.{reader}").read(path)


def _is_nastran(path: Path) -> bool:
    import h5py

    with h5py.File(path) as file:
        return "NASTRAN" in file


def _solid_of(source: Source) -> Mesh:
    if source.mesh is None:
        raise InputError("a table of points has no mesh. Give a result file or an .inp deck.")
    return source.mesh


class _Loaded(NamedTuple):
    """The field in the file's own units, what was chosen, and what was assumed by topic."""

    stress: StressField
    stored: Stored
    job: Job
    choice: dict[str, Any]
    assumed: dict[str, str]


def _load(
    path: Path, source: Source, field: str | None, step: int | None, components: Order
) -> _Loaded:
    name = choose_field(source, field)
    steps = source.fields[name]
    if step is None:
        number, stored = last_load(steps)
    else:
        number = choose_step(step, len(steps))
        stored = steps[number - 1].load()
    for text in {*stored.warnings}.intersection(() if stored.pieces else NO_LOAD):
        raise InputError(text)
    layouts: tuple[Layout, ...] = ()
    notes: list[str] = []
    if source.mesh is None:
        mesh, raw = None, stored.pieces[0].values[:, 0]
    else:
        mesh, raw, layouts, notes = place(stored.mesh or source.mesh, stored)
    if raw.shape[1] == 1 and len(group := names.siblings(name, source.fields)) > 1:
        raise InputError(
            f"{', '.join(group)} are only part of a tensor. Export all six components."
        )
    if raw.shape[1] == 1 and field is None and name != source.default_field:
        raise InputError(
            f"'{name}' is a scalar, not a stress tensor. Export the tensor, or if this is the "
            f'largest principal stress, set field = "{name}".'
        )
    placed = None if mesh is None else StressField(mesh, stored.location, raw, layouts)
    order, order_note = choose_order(stored, placed or raw, components)
    values = names.standard(raw, order)

    label = f" ({steps[number - 1].label})" if steps[number - 1].label else ""
    last = ", the last" if step is None and len(steps) > 1 else ""
    last += " that is no mode shape" if step is None and number < len(steps) else ""
    assumed = {"step": f"Field '{name}', step {number} of {len(steps)}{last}{label}."}
    assumed["components"] = order_note
    notes = [assumed["step"], *notes, *source.notes, *stored.notes, order_note]
    warnings = [text for text in (*source.warnings, *stored.warnings) if text not in NO_LOAD]
    for text in {*source.warnings, *stored.warnings}.intersection(NO_LOAD):
        ask(text)
    if step is None:
        ask_which(steps[:number], stored, order)
    if not names.is_symmetric(raw, order):
        ask(f"'{name}' is not symmetric. Give the Cauchy stress as `field`.")

    if mesh is None:
        stress = StressField.from_points(stress=values, **stored.table)
    else:
        stress = StressField(mesh, stored.location, values, layouts, sets=mesh.sets)
        for what, count in mesh.left_out.items():
            matters = what.startswith("solid")
            (warnings if matters else notes).append(f"Left out: {count:,} {what}.")
    choice = {"field": name, "steps": len(steps), "step": number, "components": " ".join(order)}
    job = job_of(path)
    if job.unfinished:
        ask(f"the job stopped short of its full load: {job.unfinished}. Run it to its end.")
    job = job._replace(sectors=max(job.sectors, source.sectors))
    stress = replace(stress, notes=tuple(notes), warnings=(*warnings, *job.warnings))
    return _Loaded(stress, stored, job, choice, assumed)


def _units(stress: StressField, stored: Stored, given: UnitSystem | None) -> tuple[UnitSystem, str]:
    """The file's units, and a sentence on them. If they are unknown and doubtful, ask."""
    if stress.mesh:
        size = max(np.ptp(axis) for axis in stress.mesh.points.T)
    else:
        # Diameter of a sphere, the most compact shape.
        size = (6 * stress.volume() / np.pi) ** (1 / 3)
    is_load = not {*stored.warnings}.intersection(NO_LOAD)
    peak = max(stress.values.max(), -stress.values.min()) * is_load
    stated = list(dict.fromkeys(stored.stated_units))
    likely = likely_units(stated, size, peak)
    recorded = stored.units or (likely if {*stated} == {likely.length, likely.stress} else None)
    system = given or recorded or USUAL
    reasons = [] if given or recorded else [*stored.unit_doubts, *doubts(system, size, peak)]
    if not {*stated} <= {system.length, system.stress}:
        headed = " and ".join(stated)
        reasons = [f"Its headings say {headed}, not {' and '.join(system)}. Use one length unit."]
    if reasons:
        line = f'units = "{likely}"'
        ask(f"which units is the file in? {' '.join(reasons)}", line)
        system = likely
    how = "" if given else "recorded as " if recorded else "taken to be "
    said = f"The file is {how}in {' and '.join(system)}."
    if given and recorded not in (None, given):
        said += f" It is recorded as in {' and '.join(recorded or ())}."
    return system, " ".join([said, *doubts(system, size, peak)])


def _scaled(stress: StressField, system: UnitSystem) -> StressField:
    mm, powers = system.mm, {"points": 1, "areas": 2, "volumes": 3}
    changes: dict[str, Any] = {
        name: array * mm**power
        for name, power in powers.items()
        if (array := getattr(stress, name)) is not None
    }
    if stress.mesh:
        changes["mesh"] = replace(stress.mesh, points=stress.mesh.points * mm)
    return replace(stress, values=stress.values * system.mpa, **changes)
