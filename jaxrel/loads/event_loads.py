"""The loads of one event, from lists or from the columns of a file, matched to the channels."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrel.core.checks import is_traced, numbers, require
from jaxrel.core.errors import InputError, only, suggestion
from jaxrel.core.questions import ask
from jaxrel.core.toml_lines import toml
from jaxrel.loads import history_checks, reading
from jaxrel.loads.channels import LoadFile
from jaxrel.tables import Table, matching, roles, units
from jaxrel.tables.cells import bare, split_unit
from jaxrel.tables.columns import Columns, ignored_in
from jaxrel.tables.headings import heading_of
from jaxrel.tables.keyed import Tables
from jaxrel.tables.roles import Kind, Role

KEYS = "history", "file", "columns", "sheet", "decimal", "zero"
ONLY = "load"  # the name of the channel of a study that has no `channels`
_FORCES, _OTHERS = ("N", "N m"), ("Pa", "V", "kg", "kg m")  # the units of loads
_NEWTONS = " N", "_N", "/N"


class Per(NamedTuple):
    """The load that gives the stress of a unit case."""

    value: float
    unit: str


def _ask_about_missing(names: Sequence[str], remedy: str) -> None:
    ask(
        f"it has no loads for {matching.listed(names)}. {remedy} If a channel is not loaded here, "
        f"add to the event: zero = {toml([*names])}"
    )


def _typed(given: Any, names: Sequence[str]) -> dict[str, np.ndarray]:
    if not isinstance(given, Mapping):
        require(len(names) == 1, f"give history as a table, as in {{ {names[0]} = [0, 4, -1] }}.")
        given = {names[0]: given}
    only(given, *names)
    require(not is_traced(given), "JAX cannot trace a history. Trace its channel's input.")
    return {name: np.atleast_1d(numbers(name, values)) for name, values in given.items()}


def unit_in(heading: str) -> str:
    """Any text in brackets may be a unit. So may an N, which elsewhere means cycles."""
    return heading_of(heading).unit or split_unit(heading)[1] or "N" * heading.endswith(_NEWTONS)


def name_in(heading: str) -> str:
    """A column's heading without its unit."""
    unit = unit_in(heading)
    return "".join(heading.rsplit(unit, 1)).strip(" _,/[]()") if unit else heading


def _is_in(heading: str, wanted: Sequence[str]) -> bool:
    unit = units.normal(unit_in(heading))
    return bool(unit) and any(units.factor(unit, units.normal(other)) for other in wanted if other)


def _may_be_load(table: Table, name: str, pers: Sequence[Per]) -> bool:
    asides = *matching.ASIDES, reading.INDEX, roles.TIME, roles.OTHER_QUANTITIES
    if any(matching.is_called(name, role) for role in asides):
        return table.is_numeric(name) and _is_in(name, _FORCES)  # as a torque that is called T
    is_known = (unit := unit_in(name)) and units.exists(unit)
    is_like = not is_known or _is_in(name, (*_FORCES, *_OTHERS, *(per.unit for per in pers)))
    return table.is_numeric(name) and is_like


def loads_in(table: Table, pers: Sequence[Per] = ()) -> list[str]:
    """The columns that may be loads."""
    return [name for name in table.names if _may_be_load(table, name, pers)]


def _in_pers(columns: Columns, name: str, per: Per) -> np.ndarray:
    values, heading = columns.numbers(name), columns[name].name
    unit = columns.unit_of(name) or unit_in(heading)
    remedy = f'columns = {{ {name} = "{name_in(heading)} [{per.unit}]" }}'
    if not unit and per.unit:
        unit, *others = columns.titled_like(units.normal(per.unit)) or [""]
        if others:
            columns.ask(
                f"'{heading}' may be in {unit} or in {others[0]}. Say which, as in {remedy}."
            )
    if unit in ("", "-"):
        columns.tell(heading, f"{name}, taken to be in {per.unit}" if per.unit else name)
        return values
    if not per.unit:
        own = name_in(heading) if name == ONLY and name_in(heading) != ONLY else name
        columns.ask(
            f"'{heading}' is in {unit}. Which load gives the stress of the channel {own}? Add it "
            f"to the channel, as in channels = {toml({own: {'per': f'1 {unit}'}})}."
        )
        return values
    if (factor := units.factor(units.normal(unit), units.normal(per.unit))) is None:
        raise InputError(
            f"{columns.table.path}: '{heading}' cannot be converted to {per.unit}, the unit of the "
            f"channel's `per`. Correct one, as in {remedy}."
        )
    columns.tell(heading, f"{name} in {unit}")
    return values * factor


def _from_file(
    given: Mapping[str, Any], pers: Mapping[str, Per], tables: Tables
) -> dict[str, np.ndarray]:
    table = reading.history_table(given)
    require(isinstance(given.get("columns", {}), Mapping), "give columns as a table.")
    by_hand, loads = dict(given.get("columns", {})), loads_in(table, [*pers.values()])
    only(by_hand, *pers, "ignore")
    taken = {
        *ignored_in(table, by_hand.get("ignore", ())),
        *(matching.by_choice(table, reading.INDEX, by_hand[n]).name for n in pers if n in by_hand),
    }
    free, loads = ([name for name in some if name not in taken] for some in (table.names, loads))
    for name in pers.keys() - by_hand.keys():
        alike = [heading for heading in free if bare(name_in(heading)) == bare(name)]
        alike = [heading for heading in alike if name_in(heading) == name] or alike
        if len(alike := alike or (loads if [*pers] == [ONLY] else [])) == 1:
            by_hand[name] = alike[0]
    wanted = [Role(name, Kind.ANY, "") for name in pers if name in by_hand]
    columns = Columns(table, wanted, by_hand, tables.system)
    rest = [name for name in columns.unused() if name not in loads]
    clocks = [
        n for role in (roles.TIME, reading.INDEX) for n in rest if matching.is_called(n, role)
    ]
    for name in clocks:
        columns.tell(name, "time")
    if spare := [name for name in columns.unused() if name in loads]:
        columns.ask(
            f"{matching.listed(spare)} may be loads, but no channel takes them. Add a channel for "
            f"each, or give one to a channel, as in columns = {{ {next(iter(pers))} = "
            f"{toml(spare[0])} }}. If they do not load the part, add to the event: columns = "
            f"{toml({'ignore': spare})}"
        )
    found = {role.name: _in_pers(columns, role.name, pers[role.name]) for role in wanted}
    require(
        not isinstance(table, LoadFile) or len({*map(len, found.values())}) <= 1,
        f"{table.path}: its channels differ in their number of points. Export them at one rate.",
    )
    for name, values in found.items():
        history_checks.ask_about(columns, values, clocks, name)
    order = np.arange(max(map(len, found.values()), default=0))
    order = history_checks.in_time_order(order, columns, clocks)
    columns.leave_rest()
    tables.close(columns, is_load=True)
    return {name: values[order] for name, values in found.items()}


def read(given: Mapping[str, Any], pers: Mapping[str, Per], tables: Tables) -> np.ndarray:
    """The factors (times, channels) on the unit cases."""
    require(("file" in given) != ("history" in given), "give it either a `file` or a `history`.")
    zero = given.get("zero", [])
    zero = [zero] if isinstance(zero, str) else zero
    require(isinstance(zero, Sequence), 'give zero as a list of channels, as in ["Fy"].')
    for name in zero:
        require(name in pers, f"zero: there is no channel '{name}'. {suggestion(str(name), pers)}")
    source = {key: value for key, value in given.items() if key != "zero"}
    if "file" in given:
        found = _from_file(source, pers, tables)
    else:
        only(source, "history")
        found = _typed(given["history"], [*pers])
    if missing := [name for name in pers if name not in found and name not in zero]:
        remedy = f'Name the column, as in columns = {{ {missing[0]} = "NAME" }}.'
        _ask_about_missing(missing, remedy if "file" in given else "Add them to its history.")
    count = max(map(len, found.values()), default=1)
    require(
        count > 0 and all(values.shape in ((count,), (1,)) for values in found.values()),
        "each channel needs a list of the same length, or one steady load.",
    )
    each = (0 if name in zero else found.get(name, 1) / per.value for name, per in pers.items())
    return np.stack([np.broadcast_to(loads, count) for loads in each], axis=1, dtype=float)
