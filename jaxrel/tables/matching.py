"""Match the columns of a table to roles. Every use of a table goes through this module."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from jaxrel.core.checks import require
from jaxrel.core.errors import InputError, only
from jaxrel.tables import roles, units
from jaxrel.tables.cells import split_unit
from jaxrel.tables.headings import Heading, heading_of
from jaxrel.tables.roles import Kind, Role
from jaxrel.tables.table import Table

ASIDES = roles.ROW_NUMBER, roles.LABEL, roles.REMARK
_KNOWN = *ASIDES, roles.TIME, roles.OTHER_QUANTITIES, roles.LIFE, roles.STRESS, roles.RATIO
_BY_UNIT = Kind.STRESS, Kind.INTENSITY


class Column(NamedTuple):
    """A matched column. `doubt`, if not empty, says why the match may be wrong."""

    name: str
    heading: Heading
    role: Role
    doubt: str = ""


def listed(names: Sequence[str], most: int = 8) -> str:
    shown = ", ".join(f"'{name}'" for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def is_called(name: str, role: Role) -> bool:
    """Whether the heading names the role, with no word left over."""
    heading = heading_of(name)
    return role.is_named_by(heading) and not role.unknown_words(heading)


def name_of(table: Table, text: str) -> str:
    """Return the name of the column that has this heading, or this number counted from 1."""
    if text.isdecimal() and text not in table.names and 1 <= int(text) <= len(table.names):
        text = table.names[int(text) - 1]
    return table.named(text)


def by_choice(table: Table, role: Role, text: object) -> Column:
    """Return the column that the user chose.

    `text` is a heading, or a column number from 1. A unit in brackets replaces the unit in the
    heading.
    """
    text, unit = str(text), ""
    if text not in table.names:
        text, unit = split_unit(text)
    name = name_of(table, text)
    heading = heading_of(name)
    if unit and unit.lower() != split_unit(name)[1].lower():
        given = heading_of(f"x [{unit}]")
        words = (*heading.words, *given.words[1:], *given.unit.lower().split())
        heading = given._replace(words=words)
    return Column(name, heading, role)


def _has_unit_of(heading: Heading, role: Role) -> bool:
    wanted = role.kind.unit(units.UnitSystem())
    is_stated = role.kind in _BY_UNIT and units.is_familiar(heading.unit)
    return is_stated and units.factor(units.normal(heading.unit), wanted) is not None


def _partly(name: str, role: Role, others: Sequence[Role]) -> Column | None:
    heading = heading_of(name)
    if not (role.is_named_by(heading) or _has_unit_of(heading, role)):
        return None
    unknown = role.unknown_words(heading)
    rest = heading._replace(words=tuple(unknown))
    if any(other.is_named_by(rest) for other in (*others, roles.OTHER_QUANTITIES)):
        return None
    doubt = f"{listed(unknown)} in its heading is not understood" if unknown else ""
    return Column(name, heading, role, doubt)


def _says_otherwise(name: str, role: Role, others: Sequence[Role]) -> bool:
    heading = heading_of(name)
    return any(
        other.name != role.name and other.is_named_by(heading) for other in (*others, *_KNOWN)
    )


def _the_one(table: Table, found: Sequence[Column], how: str) -> Column:
    if len(found) > 1:
        role = found[0].role.name
        raise InputError(
            f"{table.path}: {listed([column.name for column in found])} could each be the {role}. "
            f"Choose one, as in {how.format(role=role, name=found[0].name)}."
        )
    return found[0]


def _plainest(found: list[Column]) -> list[Column]:
    """Drop columns that are derived from another, as log N is from N."""
    derived = f"{roles.REVERSALS} {roles.CUMULATIVE}".split()
    plain = [c for c in found if not c.heading.base and set(c.heading.words).isdisjoint(derived)]
    literal = [column for column in plain if column.name.lower() == column.role.name.lower()]
    return literal or plain or found


IN_A_STUDY = 'columns = {{ {role} = "{name}" }}'


def match(
    table: Table,
    wanted: Sequence[Role],
    by_hand: Mapping[str, Any],
    *,
    taken: Sequence[str] = (),
    how: str = IN_A_STUDY,
) -> dict[str, Column]:
    """Match columns to roles: by the user's choice, whole heading, part of a heading, position.

    The four ways are tried in that order. The last two apply only to required roles, and record a
    `doubt`.

    Args:
        taken: Columns that the caller already uses.
        how: The syntax for choosing a column, as shown in messages.
    """
    only(by_hand, *(role.name for role in wanted))
    found = {r.name: by_choice(table, r, by_hand[r.name]) for r in wanted if r.name in by_hand}

    def free() -> list[str]:
        used = {*taken, *(column.name for column in found.values())}
        return [name for name in table.names if name not in used]

    def missing() -> list[Role]:
        return [role for role in wanted if role.is_required and role.name not in found]

    for role in (role for role in wanted if role.name not in found and table.has_header):
        if named := [Column(n, heading_of(n), role) for n in free() if is_called(n, role)]:
            found[role.name] = _the_one(table, _plainest(named), how)
    for role in missing() if table.has_header else ():
        candidates = [name for name in free() if not any(is_called(name, r) for r in ASIDES)]
        others = [other for other in wanted if other is not role]
        partly = [column for name in candidates if (column := _partly(name, role, others))]
        if partly := [column for column in partly if table.is_numeric(column.name)] or partly:
            found[role.name] = _the_one(table, partly, how)
    left = missing()
    spare = [
        name
        for name in free()
        if table.is_numeric(name) and not any(is_called(name, r) for r in (*ASIDES, roles.TIME))
    ]
    for k, role in enumerate(left):
        fits = len(spare) == len(left) and not _says_otherwise(spare[k], role, wanted)
        remedy = how.format(role=role.name, name=spare[0] if len(spare) == 1 else "NAME")
        require(
            fits,
            f"{table.path}: no column is named {role.name}. The table has "
            f"{listed(table.names)}. Rename a column, or choose one, as in {remedy}.",
        )
        is_alone = len(table.names) == 1
        doubt = "" if is_alone and not table.has_header else "its heading does not say so"
        is_unnamed = re.fullmatch(r"column \d+", spare[k])
        heading = Heading() if is_unnamed else heading_of(spare[k])
        found[role.name] = Column(spare[k], heading, role, doubt)
    return found
