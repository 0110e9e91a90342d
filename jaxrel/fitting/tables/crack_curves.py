"""Measured curves of crack size against cycles, in long or wide tables."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrel.core.checks import numbers, require
from jaxrel.core.findings import Findings, note
from jaxrel.fitting.tables.outcomes import ask_for_one_ratio
from jaxrel.fitting.tables.request import FLAG, Request
from jaxrel.tables import roles, units
from jaxrel.tables.columns import Columns
from jaxrel.tables.headings import heading_of
from jaxrel.tables.keyed import crack_sizes
from jaxrel.tables.matching import ASIDES, Column
from jaxrel.tables.roles import LABEL, LIFE, RATIO, SIZE, Kind, Role
from jaxrel.tables.units import UnitSystem

Curves = list[tuple[np.ndarray, np.ndarray]]
_RANGE = Role(
    "stress_range", Kind.STRESS, f"range amplitude {roles.STRESS_WORDS}", is_required=False
)
_STRESS_IN_NAME = re.compile(
    r"(?i)(?:\bat\b|@)? ?(?<![\w.])(\d+(?:\.\d+)?) ?(MPa|ksi|N/mm.?[2\u00b2])"
)


def _system(request: Request) -> UnitSystem | None:
    """Choose the units.

    Metric sizes become metres. Inches are kept, because the stress is then likely to be in ksi.
    """
    stated = {units.normal(heading_of(name).unit) for name in request.names}
    return request.system or (None if stated & {"in", "ksi", "psi"} else UnitSystem())


def _sizes(columns: Columns, column: Column, options: Mapping[str, Any]) -> np.ndarray:
    sizes, over = crack_sizes(columns, column, blank=True)
    if not over:
        return sizes
    require(
        over in options,
        f"'{column.name}' is a crack size divided by the {over}. Give that dimension, as in "
        f"--set {over}=0.1.",
    )
    return sizes * numbers(over, options[over])


def _labels(columns: Columns, cycles: np.ndarray) -> np.ndarray:
    if "specimen" in columns:
        labels = np.array(columns.table.texts(columns["specimen"].name))
        last_filled = np.maximum.accumulate(np.where(labels != "", np.arange(len(labels)), 0))
        return labels[last_filled]
    columns.note(
        "no column names the specimen, so a new specimen is assumed wherever the cycle count "
        "falls. Choose the specimen column, as in "
        f"{FLAG.format(role='specimen', name=(columns.spare() or ['A'])[0])}."
    )
    return np.cumsum(np.diff(cycles, prepend=cycles[0]) < 0)


def _long(request: Request, options: Mapping[str, Any]) -> tuple[Columns, Curves, list[float]]:
    """Read a long table, which has a row for each measured point."""
    # A column that only numbers the rows is not a specimen label, unless its numbers repeat.
    repeating = [
        name
        for name in (*request.called(LABEL), *request.called(roles.ROW_NUMBER))
        if len(set(request.table.texts(name))) < len(request.table)
    ]
    chosen = {"specimen": next(iter(repeating), None), "cycles": request.values}
    wanted = LIFE, SIZE, LABEL, _RANGE, RATIO.optional()
    columns = request.columns(*wanted, chosen=chosen, system=_system(request))
    sizes, cycles = _sizes(columns, columns["a"], options), columns.numbers("cycles")
    labels = _labels(columns, cycles)
    ask_for_one_ratio(columns)
    each, ranges = [labels == label for label in dict.fromkeys(labels)], []
    if "stress_range" in columns:
        stress = columns.numbers("stress_range") * (1 + columns.says("stress_range", "amplitude"))
        name = columns["stress_range"].name
        if not columns.says("stress_range", "range amplitude"):
            columns.ask(f"is '{name}' the range or the amplitude? Add the word to its heading.")
        is_steady = not any(np.ptp(stress[rows]) for rows in each)
        require(
            is_steady,
            f"'{name}' changes within a specimen. Give each period of constant stress range its "
            "own specimen label.",
        )
        ranges = [float(stress[rows][0]) for rows in each]
    return columns, [(sizes[rows], cycles[rows]) for rows in each], ranges


def _measured(request: Request) -> list[str]:
    """The columns of numbers that may be sizes or cycles."""
    others = [*request.called(roles.ROW_NUMBER), *request.mentioning(roles.OTHER_QUANTITIES)]
    return [
        name for name in request.names if request.table.has_numbers(name) and name not in others
    ]


def _range_in(name: str, stress: re.Match[str], system: UnitSystem | None) -> float:
    words, unit = heading_of(name.replace(stress[0], " ")).words, units.normal(stress[2])
    require(
        {"max", "maximum", "peak"}.isdisjoint(words),
        f"'{name}' gives the maximum stress. Write the stress range in the heading instead.",
    )
    value = float(stress[1]) * (units.factor(unit, system.stress if system else unit) or 1)
    return value if {"amplitude", "amp"}.isdisjoint(words) else 2 * value


def _wide(
    request: Request, shared: Role, options: Mapping[str, Any]
) -> tuple[Columns, Curves, list[float]]:
    """Read a wide table: one shared column of sizes or cycles, and a column for each specimen."""
    table, system = request.table, _system(request)
    names = _measured(request)
    require(
        len(names) > 1,
        "this fit needs crack sizes against cycles. Give a column of crack sizes `a` and a "
        "column of `cycles`.",
    )
    named = [n for n in names if shared.is_named_by(heading_of(n))]
    first = table.named(
        request.by_hand.get(shared.name) or (named if len(named) == 1 else names)[0]
    )
    taken = dict.fromkeys(set(names) - {first}, "")
    columns = request.columns(shared, taken=taken, system=system)
    other, several, ranges = LIFE if shared is SIZE else SIZE, [], []
    for name in (name for name in names if name != first):
        heading = heading_of(_STRESS_IN_NAME.sub(" ", name))
        several.append(columns.add(Column(name, heading, other)))
        if stress := _STRESS_IN_NAME.search(name):
            ranges.append(_range_in(name, stress, system))
    require(
        len(ranges) in (0, len(several)), "give a stress in every specimen's heading, or in none."
    )
    if shared is SIZE:
        sizes = _sizes(columns, columns["a"], options)
        pairs = [(sizes, columns.numbers(column, blank=True)) for column in several]
    else:
        cycles = columns.numbers("cycles")
        pairs = [(_sizes(columns, column, options), cycles) for column in several]
    return columns, pairs, ranges


def _shared_role(request: Request) -> Role | None:
    """Return the role of the column that all specimens share, or None for a long table."""
    lives, sizes = request.mentioning(LIFE), request.mentioning(SIZE)
    if "specimen" in request.by_hand or request.values:
        return None
    if "cycles" not in request.by_hand and len(lives) != 1:
        return SIZE
    known = [*lives, *(name for role in (*ASIDES, _RANGE, RATIO) for name in request.called(role))]
    rest = [name for name in _measured(request) if name not in known]
    cells = request.table.texts(lives[0]) if lives else []
    restarts = len(set(cells)) < len(cells) or len(sizes) == 1
    return None if restarts and len(sizes) < 2 and len(rest) < 3 else LIFE


def crack_curves(request: Request, options: Mapping[str, Any]) -> tuple[dict[str, Any], Findings]:
    shared = _shared_role(request)
    columns, curves, ranges = _wide(request, shared, options) if shared else _long(request, options)
    found, uses = columns.findings(), " ".join(map(columns.use_of, columns.all()))
    given = {
        **options,
        "curves": [(a[np.isfinite(a + n)], n[np.isfinite(a + n)]) for a, n in curves],
    }
    # The dimensions were needed only to scale the sizes.
    if options.get("geometry", "constant") == "constant":
        given = {k: v for k, v in given.items() if f"times the {k}" not in uses}
    if ranges:
        if "stress_range" in options and set(ranges) != {options["stress_range"]}:
            found += note(
                "The stress ranges in the table are used, and the stress_range that you set is "
                "ignored."
            )
        given["stress_range"] = ranges
        found += note(
            f"The stress ranges are {', '.join(f'{s:g}' for s in dict.fromkeys(ranges))}."
        )
    require(
        "stress_range" in given,
        "give the stress range of the tests, as in --set stress_range=48.28.",
    )
    unit = "C is for the unit of these crack sizes. Give the lengths in a study in the same unit."
    if re.search(r"converted to m\b", uses):
        unit = "C is for a growth rate in m/cycle, so give the lengths in a study in m."
    return given, found + note(unit)
