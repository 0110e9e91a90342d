"""Convert tables of lives, sizes and fatigue tests to the arguments of their fits."""

import dataclasses
from typing import Any

import numpy as np

from jaxrel.core.checks import numbers, require
from jaxrel.core.findings import Findings
from jaxrel.fitting.tables import outcomes, spare
from jaxrel.fitting.tables.request import FLAG, Request
from jaxrel.tables import measurements, roles, units
from jaxrel.tables.columns import Columns
from jaxrel.tables.matching import listed
from jaxrel.tables.roles import COUNT, LIFE, RATIO, STRESS, Kind, Role
from jaxrel.tables.units import UnitSystem

Arguments = tuple[dict[str, Any], Findings]
_WHEN = f"time times interval inspection bound limit seen found {LIFE.keys}"
START = Role("start", Kind.CYCLES, "start from lower left after begin low", f"last ok {_WHEN}")
END = Role("end", Kind.CYCLES, "end to upper right before until stop exit high", f"failed {_WHEN}")
ENTRY = Role("entry", Kind.CYCLES, "entry entered truncation", f"left delayed age {_WHEN}", False)
RELIABILITY = Role("reliability", Kind.NUMBER, "reliability survival", "r t probability")
_LEAST = Role(
    "min", Kind.STRESS, "min minimum unterspannung", roles.STRESS_WORDS, is_required=False
)
_MEAN = Role("mean", Kind.STRESS, "mean mittelspannung", roles.STRESS_WORDS, is_required=False)
_LIVES = dataclasses.replace(LIFE, beside=f"{LIFE.beside} time hours")
_CONDITIONS = Role("", Kind.ANY, "frequency weight")  # the test frequency, or the specimen's weight
_PEAK = "max maximum peak oberspannung"
_RATIO_DIGITS = 2
_MEASURED = Role("", Kind.ANY, "size area volume diameter strength stress hardness rm uts")


def _entries(columns: Columns, rows: np.ndarray) -> dict[str, np.ndarray]:
    if "entry" not in columns:
        return {}
    return {"entry": np.nan_to_num(columns.numbers("entry", blank=True))[rows]}


def _intervals(request: Request) -> Arguments:
    """An empty start is 0, and an empty end marks a run-out."""
    marks = outcomes.marking(request)
    columns = request.columns(START, END, ENTRY, COUNT.optional(), taken=marks)
    start, end = (columns.numbers(role, blank=True, marked=True) for role in ("start", "end"))
    require(~(np.isnan(start) & np.isnan(end)), "a row has neither a start nor an end.")
    start, is_open, name = np.nan_to_num(start), np.isnan(end), columns["start"].name
    rows, ran_out, counts = outcomes.outcomes(request, columns, columns["end"].name, None)
    # With marks, a survivor has a start too. Then it is the usual form for delayed entry.
    is_entry = (ran_out & (start < end)[rows]).any() and not columns.is_chosen("start")
    is_entry &= "entry" not in columns and not columns.says("start", "lower left after low last ok")
    if is_entry and columns.says("start", "start begin") and not is_open.any():
        columns.tell(name, "the age at which the part was first seen (delayed entry)")
    elif is_entry:
        entry, last = (FLAG.format(role=role, name=name) for role in ("entry", "start"))
        columns.ask(
            f"is '{name}' the age at which a part was first seen, or last seen intact? Give "
            f"{entry} or {last}."
        )
    given = {"values": np.where(is_open, start, end)[rows], "run_outs": ran_out | is_open[rows]}
    given |= {"entry" if is_entry else "after": start[rows], **_entries(columns, rows)}
    found = columns.findings(int(counts[given["run_outs"]].sum()))
    return given | {"counts": counts, "name": "life"}, found


def _two_lists(request: Request, pair: tuple[str, str]) -> Arguments:
    wanted = outcomes.FAILURES, outcomes.RUN_OUTS
    columns = request.columns(
        *wanted, chosen=dict(zip(("failures", "run-outs"), pair, strict=True))
    )
    both = (columns.numbers(role.name, blank=True) for role in wanted)
    failures, run_outs = (values[~np.isnan(values)] for values in both)
    values = np.append(failures, run_outs)
    given = {"values": values, "run_outs": np.arange(len(values)) >= len(failures), "name": "life"}
    return given, columns.findings(len(run_outs))


def has_intervals(request: Request) -> bool:
    if request.by_hand.keys() >= {"start", "end"}:
        return True
    if request.by_hand.get("entry") in request.called(START):
        return False
    named = [name for role in (START, END) for name in request.called(role)]
    has_lives = request.values or set(request.called(LIFE)) - set(named)
    return all(map(request.called, (START, END))) and not has_lives


def _rivals_of_values(request: Request) -> list[str]:
    """Return the columns that hold something other than the values to fit."""
    table, marks = request.table, outcomes.marking(request)
    known = [
        *marks,
        *request.called(COUNT),
        *request.called(ENTRY),
        *request.mentioning(_CONDITIONS),
    ]
    known += [name for name in table.names if name not in request.names]
    known += [table.named(name) for name in map(request.by_hand.get, ("count", "entry")) if name]
    # A column with only two distinct values holds flags or a test condition.
    flags = [name for name in table.names if len(set(table.texts(name))) <= 2 < len(table)]
    is_left = any(table.has_numbers(name) for name in set(table.names) - {*known, *flags})
    return [*known, *(flags if is_left else ())]


def distribution(request: Request) -> Arguments:
    if has_intervals(request):
        return _intervals(request)
    table, pair = request.table, outcomes.paired(request)
    name = request.values or request.by_hand.get("value")
    others = [n for n in request.names if n not in (pair or ()) and table.has_numbers(n)]
    if pair and not name and not set(others) - set(request.called(roles.ROW_NUMBER)):
        return _two_lists(request, pair)
    if not name:
        besides = _rivals_of_values(request)
        lives = [name for name in request.called(LIFE) if name not in besides]
        is_plain = len(lives) == 1
        name = lives[0] if is_plain else measurements.only_column(table, besides, "--column")
    own = table.find(name) or ""
    wanted = measurements.role_of(name, request.system), ENTRY, COUNT.optional()
    columns = request.columns(*wanted, taken=outcomes.marking(request, own), chosen={"value": name})
    values = columns.numbers("value", marked=True)
    if wanted[0].kind is Kind.CYCLES and (odd := _LIVES.unknown_words(columns["value"].heading)):
        columns.warn(f"{listed(odd)} in the heading '{name}' is not understood.")
    # A size or a strength has no run-outs but those that are marked, nor an age at entry.
    heading = columns["value"].heading
    is_life = not (_MEASURED.is_named_by(heading) or units.is_dimensional(heading.unit))
    ends = outcomes.outcomes(request, columns, columns["value"].name, values, is_life)
    rows, ran_out, counts = ends
    if is_life and len(rows) == len(table):
        spare.ask_about(columns, values, ran_out)
    given = {"values": values[rows], "run_outs": ran_out, "counts": counts, "name": name}
    return given | _entries(columns, rows), columns.findings(ends.run_outs)


def _ratios(columns: Columns, stress: np.ndarray) -> np.ndarray | None:
    """Return each test's load ratio.

    It comes from a column of R, or from the minimum or mean stress together with the maximum, the
    amplitude or the range.
    """
    if "R" in columns:
        return columns.numbers("R")
    other = next((role for role in ("min", "mean") if role in columns), None)
    is_peak = columns.says("stress", _PEAK)
    if not other:
        return None
    if not (is_peak or columns.says("stress", "range amplitude amp spannungsamplitude")):
        (columns.ask if np.ptp(columns.numbers(other)) else columns.note)(
            f"'{columns[other].name}' cannot give R, because the stress heading does not say max, "
            "range or amplitude. Add one of those words to the heading."
        )
        return None
    level = columns.numbers(other)
    swing = stress * (1 if columns.says("stress", "range") else 2)
    if is_peak:
        high, low = stress, level if other == "min" else 2 * level - stress
    else:
        low = level if other == "min" else level - swing / 2
        high = low + swing
    require(
        high > 0, "one of the tests has no tensile stress in its cycle. Remove it from the table."
    )
    return np.round(low / high, _RATIO_DIGITS) + 0.0


def _stress_beside_others(request: Request) -> str | None:
    """If several columns give the stress, return the one that holds the maximum stress."""
    named = request.called(STRESS)
    peaks = request.called(dataclasses.replace(STRESS, keys=_PEAK, beside=STRESS.keys))
    return peaks[0] if len(named) > 1 and len(peaks) == 1 else None


def sn_tests(request: Request, R: Any, system: UnitSystem | None = None) -> Arguments:
    """Read stresses and lives. The load ratios are included if they vary, and `R` chooses none."""
    wanted = LIFE, STRESS, RATIO.optional(), _LEAST, _MEAN, COUNT.optional()
    chosen = {"cycles": request.values, "stress": _stress_beside_others(request)}
    taken = outcomes.marking(request, request.table.find(request.values or "cycles"))
    columns = request.columns(*wanted, taken=taken, chosen=chosen, system=system)
    lives, stress = columns.numbers("cycles", marked=True), columns.numbers("stress")
    rows, ran_out, counts = ends = outcomes.outcomes(
        request, columns, columns["cycles"].name, lives
    )
    given = {"stress": stress[rows], "cycles": lives[rows], "run_outs": ran_out, "counts": counts}
    ratios = _ratios(columns, stress)
    if ratios is None or not np.ptp(ratios):
        spare.ask_about_ratios(columns)
        require(
            ratios is None or R is None or abs(ratios[0] - numbers("R", R)) < 10.0**-_RATIO_DIGITS,
            f"no test has R = {R}. The table gives another.",
        )
        if len(rows) == len(lives):
            spare.ask_about(columns, lives, ran_out, stress)
    elif R is not None:
        is_used = np.isclose(ratios[rows], numbers("R", R), atol=10.0**-_RATIO_DIGITS / 2)
        require(is_used.any(), f"no test has R = {R}. They have {np.unique(ratios).tolist()}.")
        given = {key: column[is_used] for key, column in given.items()}
        columns.note(f"only the {is_used.sum()} rows at R = {R} are used.")
    else:
        given["R"] = ratios[rows]
        groups = ((ratios[rows] == own) & ~ran_out for own in np.unique(ratios))
        if not all(counts[own].sum() > 2 and np.ptp(stress[rows][own]) for own in groups):
            named = next(columns[role].name for role in ("R", "min", "mean") if role in columns)
            del given["R"]
            columns.ask(
                f"according to '{named}', R runs from {ratios.min():g} to {ratios.max():g}, and "
                "some R has too few failures for its own curve. Choose one, as in --set "
                f"R={ratios.max():g}. If R does not matter, or the mean or minimum stress is the "
                f"same in service, pool the tests with {FLAG.format(role='ignore', name=named)}."
            )
    return given, columns.findings(ends.run_outs)


def staircase(request: Request) -> Arguments:
    wanted = STRESS, LIFE.optional(), COUNT.optional()
    columns = request.columns(
        *wanted, taken=outcomes.marking(request), chosen={"stress": request.values}
    )
    lives = columns.numbers("cycles", marked=True, blank=True) if "cycles" in columns else None
    stress = columns.numbers("stress", marked=lives is None)
    name = columns["stress" if lives is None else "cycles"].name
    rows, ran_out, counts = ends = outcomes.outcomes(request, columns, name, lives)
    given = {"stress": stress[rows], "run_outs": ran_out, "counts": counts}
    return given, columns.findings(ends.run_outs)


def reliability_curve(request: Request) -> Arguments:
    columns = request.columns(RELIABILITY, LIFE, chosen={"cycles": request.values})
    shares = columns.numbers("reliability")
    if shares.max() > 1:
        shares = shares / 100
        columns.tell(columns["reliability"].name, "reliability in percent")
    return {"cycles": columns.numbers("cycles"), "reliability": shares}, columns.findings()
