"""A first study for an FE result, with comments on what the file holds and what to confirm."""

import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxrel.core.checks import require
from jaxrel.core.errors import choose
from jaxrel.core.files import relative
from jaxrel.core.questions import deferred
from jaxrel.core.summary import number
from jaxrel.core.toml_lines import toml
from jaxrel.fe.field import StressField
from jaxrel.fe.formats.source import NO_LOAD
from jaxrel.fe.maps import element_ids
from jaxrel.fe.reading import inspect, stress_in
from jaxrel.fe.selection import sets_of
from jaxrel.fe.symmetry import cuts_seen
from jaxrel.fe.units import likely_units
from jaxrel.materials.fkm import ALLOYS
from jaxrel.models.strain_life.questions import about_job
from jaxrel.study.entries import MARK, Entry, lines_of
from jaxrel.study.first_duty import duty_entries
from jaxrel.tables.units import UnitSystem, system_of

MATERIALS = {"weakest-link": "sg-iron", "defects": None, "strain-life": "a216-wcb"}
MATERIALS["stress-life"] = "cast-steel"
_KINDS = (
    "The model: weakest-link for spheroidal graphite (SG) iron, defects for your own defect "
    "measurements, stress-life for a data sheet or an S-N curve, or strain-life if it yields."
)
_MOST_STEPS, _MOST_SETS = 12, 20  # how many are listed in the comments


def _highest(found: dict[str, Any]) -> float:
    return max(found["max_principal"], -found["min_principal"])


def _units(found: dict[str, Any], given: str | None) -> tuple[UnitSystem, Entry]:
    stated = found["stated_units"]
    if given:
        units, comment = system_of(given), "The units of the file."
    elif len(stated) == 2:
        units, comment = system_of(" ".join(stated)), "The units that the file records."
    else:
        size = max(b - a for a, b in zip(*found["bounds"], strict=True)) if found["bounds"] else 0
        size = size or found["volume"] ** (1 / 3)
        units = likely_units(stated, size, _highest(found))
        comment = (
            "The file does not give its units, so these are a guess. In these units, the "
            f"part is {number(size)} {units.length} across and its largest principal stress "
            f"is {number(found['max_principal'])} {units.stress}."
        )
    is_guess = not given and len(stated) != 2
    return units, Entry("units", f"{units.length} {units.stress}", comment, is_guess)


def _at_step(reading: dict[str, Any], step: int) -> dict[str, Any]:
    return reading | {"step": step}


def _steps(path: Path, found: dict[str, Any], reading: dict[str, Any]) -> tuple[int, list[Entry]]:
    """Choose the step. If the file holds several load cases, take the most highly stressed one."""
    count, chosen = found["steps"], found["step"]
    if count == 1:
        return chosen, []
    if not any(question["line"].startswith("step =") for question in found["questions"]):
        why = (
            "this is the one that you chose"
            if reading.get("step")
            else "this is the last load. The earlier steps are increments of the same load"
        )
        return chosen, [Entry("step", chosen, f"Of {count} steps, {why}.")]
    numbers = range(max(count - _MOST_STEPS, 0) + 1, count + 1)
    each = {k: inspect(path, **_at_step(reading, k)) for k in numbers}
    loads = [k for k in numbers if not any(q["text"] in NO_LOAD for q in each[k]["questions"])]
    chosen = max(loads or numbers, key=lambda k: _highest(each[k]))
    listing = tuple(
        f"step {k} ({found['step_labels'][k - 1]}): principal stresses from "
        f"{number(each[k]['min_principal'])} to {number(each[k]['max_principal'])}"
        for k in numbers
    )
    among = "" if count <= _MOST_STEPS else f" of the last {_MOST_STEPS}"
    comment = (
        f"The file holds {count} steps. This one has the highest tension or compression{among}."
    )
    together = [{"step": k, "factor": 1.0} for k in (loads or numbers)[:3]]
    return chosen, [
        Entry("step", chosen, comment, True, listing=listing),
        Entry(
            "cases",
            together,
            "To add loads that act together, use this in place of `step`.",
            active=False,
        ),
    ]


def _symmetry(field: StressField) -> Entry:
    seen = cuts_seen(field)
    possible = " and ".join(map(str, seen.possible))
    comment = (
        "The number of copies of the mesh that make up the whole part. Each plane of symmetry "
        "doubles this number."
    )
    comment += f" The mesh seems to be {seen.described}." if seen.described else ""
    comment += f" There may be a plane of symmetry at {possible}." if possible else ""
    comment += (
        " No plane of symmetry was found."
        if field.mesh and not (seen.described or possible)
        else ""
    )
    return Entry("symmetry", seen.copies, comment, True)


def _defects(field: StressField) -> Iterator[Entry]:
    require(field.mesh is not None, "the defects model needs a mesh. Give the deck with --mesh.")
    example = {"largest": {"dist": "gumbel", "location": 80, "scale": 20}, "volume": 100}
    comment = (
        "Only an example. To get this line for your own defect sizes, run `jaxrel fit SIZES "
        "--model defects`."
    )
    yield Entry("population", example, comment, True)
    planes = cuts_seen(field).planes
    cuts = planes[0] if len(planes) == 1 else planes
    comment = (
        "Planes where the mesh is cut, such as planes of symmetry. Faces on these planes do not "
        "count as free surface."
    )
    yield Entry("except_planes", cuts or {"x": 0}, comment, bool(cuts), active=bool(cuts))
    comment = (
        "For a finite life, add this key, and add `cycles`, `C`, `m` and `Kc` under [variables]."
    )
    yield Entry("law", "paris", comment, active=False)


def _options(field: StressField) -> Iterator[Entry]:
    sets = sets_of(field)
    listing = tuple(
        f"{name}: {len(ids):,} elements" for name, ids in list(sets.items())[:_MOST_SETS]
    )
    comment = (
        "Leave out the elements at supports and point loads. Give a sphere (centre and radius in "
        "mm) or the name of an element set."
    )
    comment += " The file has these sets:" if sets else ""
    parts = [name for name in sets if len(sets[name]) < len(element_ids(field)) / 2]
    example = [{"centre": [0, 0, 0], "radius": 5}, *parts[:1]]
    yield Entry("leave_out", example, comment, active=False, listing=listing)
    if field.mesh and field.origin:
        comment = (
            "A result for the same part on a coarser mesh. It improves the estimate of the mesh "
            "error."
        )
        yield Entry("coarse", f"coarse{field.origin.path.suffix}", comment, active=False)


def _variables(kind: str, peak: str, has_events: bool) -> list[Entry]:
    scatter = 'For a load with scatter, write { dist = "normal", mean = 1, cov = 0.05 }.'
    load = (
        "The load factor. The peak stress of the cycle is this factor times the stress in the "
        f"file, which reaches {peak} MPa."
    )
    ratio = "The load ratio: minimum load divided by maximum load. -1 is fully reversed loading."
    variables = [Entry("load", 1.0, f"{load} {scatter}", True), Entry("R", 0.1, ratio, True)]
    life = [Entry("cycles", 1e7, "The required life, in cycles.", True)]
    if has_events:
        variables = [Entry("load", 1.0, f"The severity: a factor on every channel. {scatter}")]
        life = [Entry("schedules", 30, "The required life, in schedules.", True)]
    if kind == "stress-life":
        rough = "The roughness in micrometres. 200 is a cast skin, and 10 a machined surface."
        variables.append(Entry("Rm", 500, "Only an example: the tensile strength, in MPa.", True))
        variables.append(Entry("Rz", 200, rough, True))
    if kind != "defects":
        return variables + life
    threshold = "the threshold stress intensity factor range at this R, in MPa sqrt(m)."
    limit = "the fatigue limit of defect-free metal, as a stress range in MPa."
    if has_events:
        variables.append(Entry("R", 0.1, "The ratio at which the constants were measured.", True))
        variables.append(Entry("mean_sensitivity", 0.3, "Only an example: FKM's M.", True))
    variables.append(Entry("dKth", 3.5, f"Only an example: {threshold}", True))
    return [*variables, Entry("fatigue_range", 315, f"Only an example: {limit}", True)]


def first_study(
    path: Path,
    folder: Path,
    kind: str | None,
    loads: Path | None,
    units: str | None,
    **reading: Any,
) -> tuple[str, list[str]]:
    """Return the text of a study to be saved in `folder`, and the entries to confirm."""
    kind = choose("model", kind or ("stress-life" if loads else "weakest-link"), MATERIALS)
    reading = {key: value for key, value in reading.items() if value is not None}
    found = inspect(path, **reading)
    step, about_steps = _steps(path, found, reading)
    chosen = found if step == found["step"] else inspect(path, **_at_step(reading, step))
    system, about_units = _units(chosen, units)
    with deferred() as asked:
        field = stress_in(path, units=about_units.value, **_at_step(reading, step))
        if kind == "strain-life":
            about_job([field], has_porosity=False, has_stresses=False)

    model = [
        Entry("kind", kind, _KINDS),
        Entry(
            "file",
            relative(path, folder),
            f"{found['format']}, with the stress by {found['location']}.",
        ),
    ]
    for key, value in reading.items():
        if key != "step":
            model.append(
                Entry(key, relative(value, folder) if key == "mesh" else value, "As you gave it.")
            )
    model += [
        about_units,
        *(duty_entries(loads, folder, found["step_labels"]) if loads else about_steps),
    ]
    for text, line, _ in asked:
        require(bool(line), text)
        ((key, value),) = tomllib.loads(line).items()
        model.append(Entry(key, value, text, True))
    comment = (
        "The constants of one published material. To use your own constants, give them under "
        "[variables]."
    )
    if kind == "stress-life":
        comment = f"The group of the alloy, for estimates from Rm: {', '.join(ALLOYS)}."
    if MATERIALS[kind]:
        model.append(Entry("material", MATERIALS[kind], comment, True))
    if kind == "defects":
        model += _defects(field)
    if kind in ("weakest-link", "defects"):
        comment = "The allowable load is calculated for this probability of failure."
        model += [_symmetry(field), Entry("target_pf", 1e-3, comment)]
    model += _options(field)

    variables = _variables(kind, number(chosen["max_principal"] * system.mpa), bool(loads))
    lines = [f"# Check each entry that is marked {MARK}.", ""]
    lines += [f"title = {toml(f'Fatigue of {path.stem}')}", ""]
    for table, entries in (("model", model), ("variables", variables)):
        lines += [f"[{table}]", *(line for entry in entries for line in lines_of(entry))]
    to_confirm = [f"{e.key} = {toml(e.value)}" for e in (*model, *variables) if e.to_confirm]
    return "\n".join(lines), to_confirm
