"""A table to fit, and what the user has said about it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from jaxrel.core.checks import require
from jaxrel.tables import Table
from jaxrel.tables.columns import Columns, ignored_in
from jaxrel.tables.headings import heading_of
from jaxrel.tables.matching import is_called
from jaxrel.tables.roles import Role
from jaxrel.tables.units import UnitSystem

FLAG = '--columns "{role}={name}"'
MARKS = "failed", "runout"


def by_hand_from(pairs: Sequence[str]) -> dict[str, Any]:
    found: dict[str, Any] = {"ignore": []}
    for pair in pairs:
        role, _, name = (part.strip() for part in pair.partition("="))
        require(bool(role and name), f"write --columns {pair} as ROLE=COLUMN, as in cycles=B.")
        if role == "ignore":
            found[role].append(name)
        else:
            found[role] = name
    return found


@dataclass(frozen=True)
class Request:
    """A table and the user's choices.

    `by_hand` maps roles to the columns chosen for them, and `values` is the column chosen with
    `--column`.
    """

    table: Table
    by_hand: Mapping[str, Any]
    values: str | None
    run_out_at: float | None
    system: UnitSystem | None
    model: str | None

    @property
    def names(self) -> list[str]:
        """The names of the columns that are not ignored."""
        ignored = ignored_in(self.table, self.by_hand["ignore"])
        return [name for name in self.table.names if name not in ignored]

    def called(self, role: Role) -> list[str]:
        return [name for name in self.names if is_called(name, role)]

    def mentioning(self, role: Role) -> list[str]:
        """Return the numeric columns whose headings contain one of the role's words."""
        found = (name for name in self.names if role.is_named_by(heading_of(name)))
        return [name for name in found if self.table.has_numbers(name)]

    def columns(
        self,
        *wanted: Role,
        taken: Mapping[str, str] | None = None,
        chosen: Mapping[str, str | None] | None = None,
        system: UnitSystem | None = None,
    ) -> Columns:
        """Match columns to roles.

        `chosen` gives further columns by role, and `system` is a system of units that the fit
        requires.
        """
        by_hand = {role: name for role, name in (chosen or {}).items() if name}
        by_hand |= {role: name for role, name in self.by_hand.items() if role not in MARKS}
        return Columns(self.table, wanted, by_hand, system or self.system, taken=taken, how=FLAG)
