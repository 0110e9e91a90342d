"""Identify the step, the part and the volume of each row in a table of stresses."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np

from jaxrel.core.errors import InputError
from jaxrel.core.questions import ask
from jaxrel.fe.units import without_unit
from jaxrel.tables import Table

_VOLUME = ("ivol", "volume", "volumes", "vol", "evol", "element volume", "dv")
_WHOLE_ELEMENT = ("evol", "element volume")
_STEPS = (
    ("odb name", "odb"),
    ("step", "step name", "load step"),
    ("frame", "increment", "substep"),
)
_CASES = ("load case", "load case name", "subcase", "subcase id", "case", "lc")
_TIMES = ("time", "step time", "t")
_EQUAL_WEIGHTS = (1, 2, 4, 6, 8)  # point counts of the integration rules that have equal weights


def find(table: Table, *aliases: str) -> str | None:
    """Like `Table.find`, but also finds a column such as 'volume_mm3'."""
    stems = [(without_unit(name)[0].lower().replace("_", " "), name) for name in table.names]
    return table.find(*aliases, *(name for a in aliases for stem, name in stems if stem == a))


def volume_column(table: Table) -> str | None:
    """Return the volume column. A lone `v` may be a displacement."""
    if named := find(table, *_VOLUME):
        return named
    short = find(table, "v")
    if short is None or re.search(r"[3\u00b3]", short):
        return short
    if without_unit(short)[1] or find(table, "u", "w"):
        raise InputError(
            f"'{short}' is a displacement, and no column gives the volume. Export the volume "
            "of each point as `volume`, or export the mesh with its stress as a .vtu file."
        )
    ask(f"is '{short}' the volume? If it is, rename the column to `volume`.")
    return short


def codes(table: Table, names: list[str]) -> tuple[np.ndarray, list[str]]:
    """Number the distinct entries in these columns.

    Return each row's number, and the entries in order of first occurrence.
    """
    seen: dict[tuple[str, ...], int] = {}
    entries = zip(*map(table.texts, names), strict=True) if names else [()] * len(table)
    numbers = np.array([seen.setdefault(entry, len(seen)) for entry in entries])
    labels = [", ".join(" ".join(cell.split()) for cell in entry if cell) for entry in seen]
    # Merge labels that differ only in how they were typed, such as in their case.
    alike: dict[str, int] = {}
    plain = (unicodedata.normalize("NFKC", label).casefold() for label in labels)
    merged = [alike.setdefault(re.sub(r"\.(?=,|$)", "", label), len(alike)) for label in plain]
    firsts = np.unique(merged, return_index=True)[1]
    return np.array(merged)[numbers], [labels[k] for k in firsts]


class Frame(NamedTuple):
    label: str
    case: str
    rows: np.ndarray


def frames(table: Table, ids: np.ndarray, volumes: np.ndarray) -> tuple[list[Frame], list[str]]:
    """The steps of the table, and the columns that tell them apart."""
    file, step, frame = (find(table, *aliases) for aliases in _STEPS)
    case_columns = [name for name in (file, step, find(table, *_CASES)) if name]
    columns = [*case_columns, *filter(None, [frame])]
    if time := find(table, *_TIMES):
        # A time column may also be a result, such as the time at which each element solidified.
        groups = _grouped(codes(table, [*columns, time])[0])
        marks = [(ids if ids.any() else volumes)[rows] for rows in groups]
        if len(groups[0]) > 1 and all(np.array_equal(mark, marks[0]) for mark in marks):
            columns.append(time)
    numbers, labels = codes(table, columns)
    if ids.any() and len(np.unique(ids * len(labels) + numbers)) == len(np.unique(ids)):
        numbers = 0 * numbers  # no element occurs twice, so these are not steps
    cases, case_labels = codes(table, case_columns)
    shown = codes(table, columns[1:])[1] if file and len(case_labels) == 1 else labels
    found = zip(shown, _grouped(numbers), strict=False)
    return [Frame(label, case_labels[cases[rows[0]]], rows) for label, rows in found], columns


def _grouped(numbers: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(numbers, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)


def apart(ids: np.ndarray, instances: np.ndarray) -> int:
    """Return the id offset between instances. It is 0 unless the instances share ids."""
    shift = 10 ** len(str(int(np.abs(ids).max())))
    return shift if len(np.unique(ids + shift * instances)) > len(np.unique(ids)) else 0


def point_volumes(name: str, volumes: np.ndarray, ids: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Each row's own volume, with notes. EVOL is repeated at an element's points."""
    _, first, group, counts = np.unique(
        ids, return_index=True, return_inverse=True, return_counts=True
    )
    is_whole = without_unit(name)[0].lower().replace("_", " ") in _WHOLE_ELEMENT
    if not is_whole or counts.max() == 1 or (volumes != volumes[first][group]).any():
        return volumes, []
    said = f"'{name}' is the whole element's volume, and is shared equally among its rows."
    if not np.isin(counts, _EQUAL_WEIGHTS).all():
        said += " The true shares differ between the integration points; IVOL gives them."
    return volumes / counts[group], [said]
