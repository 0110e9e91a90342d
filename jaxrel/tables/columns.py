"""Read a table's matched columns as numbers in the right units, and report what was read."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxrel.core.checks import require
from jaxrel.core.errors import InputError, at
from jaxrel.core.findings import Findings
from jaxrel.core.questions import ask
from jaxrel.tables import matching, roles, units
from jaxrel.tables.cells import split_unit
from jaxrel.tables.matching import Column, is_called, listed
from jaxrel.tables.roles import Kind, Role
from jaxrel.tables.scales import unscaled
from jaxrel.tables.table import Table
from jaxrel.tables.units import UnitSystem

_DIMENSIONAL = Kind.STRESS, Kind.LENGTH, Kind.INTENSITY
_LONE_WORD = re.compile(r"(?<![\w/*^.-])(?<!\d )[^\W\d][\w/*^]*")
_MULTIPLES = re.compile(r"(?i)\b(thousands|millions|k(ilo)?cycles|megacycles|reversals)\b")
_OTHER_LOADS = "force kraft moment torque strain microstrain dehnung pressure druck"
_STRESS, _PRESSURES = "stress sigma spannung", ("bar", "mbar", "hPa")
_MOST_TOLD = 8  # columns that are listed in the note on what was read


class Columns:
    """A table's columns, matched to roles. Call `numbers` for each role, and then `findings`.

    Args:
        by_hand: The columns that the user chose, by role, and the columns to `ignore`.
        system: The study's units. Without it, a table with consistent units keeps them, and
            the study's are asked for unless they are m and MPa.
        taken: The columns that the caller uses itself, each with a description of its use.
    """

    def __init__(
        self,
        table: Table,
        wanted: Sequence[Role],
        by_hand: Mapping[str, Any] | None = None,
        system: UnitSystem | None = None,
        *,
        taken: Mapping[str, str] | None = None,
        how: str = matching.IN_A_STUDY,
    ) -> None:
        require(
            by_hand is None or isinstance(by_hand, Mapping),
            f"give columns as a table, as in {how.format(role='ignore', name='B')}.",
        )
        by_hand = dict(by_hand or {})
        self.table, self._how, self._system = table, how, system
        self._told = dict(taken or {})
        self._ignored = ignored_in(table, by_hand.pop("ignore", ()))
        self._chosen = set(by_hand)
        self._warnings: list[str] = []
        self._notes: list[str] = []
        self._was_converted = False
        self.other_loads: list[str] = []  # forces and strains, where stresses were wanted
        self._extra: list[Column] = []
        self._title = table.title
        for name in table.names:
            if name.lower() in ("unit", "units", "einheit"):  # read like a title, if it is uniform
                self._title += f" unit {' '.join(set(table.texts(name)))}"
                self._told[name] = "the unit"
        spoken_for = [*self._told, *self._ignored]
        self._matched = matching.match(table, wanted, by_hand, taken=spoken_for, how=how)

    def __contains__(self, role: str) -> bool:
        return role in self._matched

    def __getitem__(self, role: str) -> Column:
        return self._matched[role]

    def get(self, role: str) -> Column | None:
        return self._matched.get(role)

    def says(self, role: str | Column, words: str) -> bool:
        """Whether the column's heading contains one of these words."""
        return not set(words.split()).isdisjoint(self._column(role).heading.words)

    def unused(self) -> list[str]:
        used = {*self._told, *self._ignored, *(column.name for column in self.all())}
        return [name for name in self.table.names if name not in used]

    def spare(self) -> list[str]:
        """Return the columns that are neither used, ignored nor recognised."""
        return [n for n in self.unused() if not any(is_called(n, r) for r in matching.ASIDES)]

    def is_chosen(self, role: str) -> bool:
        return role in self._chosen

    def doubt_spare(self, name: str, why: str, role: str) -> None:
        """Ask whether a column has a role."""
        yes, no = (self._how.format(role=own, name=name) for own in (role, "ignore"))
        self.ask(f"'{name}' {why}. If that is right, give {yes}. If not, give {no}.")

    def leave_rest(self) -> None:
        """Ignore the unused columns, so that a wide export gets a note and not a warning."""
        self._ignored += self.spare()

    def has_unit(self, role: str | Column) -> bool:
        return bool(self.unit_of(role))

    def add(self, column: Column) -> Column:
        """Register a column that shares its role with other columns."""
        self._extra.append(column)
        return column

    def use_of(self, role: str | Column) -> str:
        return self._told[self._column(role).name]

    def _column(self, role: str | Column) -> Column:
        return self[role] if isinstance(role, str) else role

    def tell(self, name: str, use: str) -> None:
        self._told[name] = use

    def warn(self, text: str) -> None:
        self._warnings.append(f"{self.table.path.name}: {text}")

    def note(self, text: str) -> None:
        self._notes.append(f"{self.table.path.name}: {text}")

    def ask(self, text: str, line: str = "") -> None:
        with at(self.table.path):
            ask(text, line)

    def unit_of(self, role: str | Column) -> str:
        """The unit that the heading, the cells or the title state, as it was typed."""
        column = self._column(role)
        in_cells = self.table.units_in_cells(column.name)[1][0]
        return column.heading.unit or in_cells or next(iter(self._in_title(column)), "")

    def _in_title(self, column: Column) -> list[str]:
        kind = column.role.kind
        return self.titled_like(kind.unit(UnitSystem())) if kind in _DIMENSIONAL else []

    def titled_like(self, wanted: str) -> list[str]:
        """The title's units that convert to this one. One that follows a number is a value's."""
        title = self._title
        prose = {"in", "bar", "mil", *["m"] * ("unit" not in title.lower())}
        words = dict.fromkeys(_LONE_WORD.findall(title))
        words = dict.fromkeys(w for w in words if w.lower() not in prose or f"[{w}]" in title)
        stated = filter(units.is_familiar, words)
        return [word for word in stated if units.factor(units.normal(word), wanted)]

    def has_dimensions(self) -> bool:
        return any(map(self._stated, _DIMENSIONAL))

    def all(self) -> list[Column]:
        return [*self._matched.values(), *self._extra]

    def _stated(self, kind: Kind) -> list[str]:
        own = (column for column in self.all() if column.role.kind is kind)
        found = map(self.unit_of, own)
        return [units.normal(unit) for unit in found if unit]

    def _own_system(self) -> UnitSystem:
        """Infer the table's units. A stress intensity factor's unit sets both stress and length."""

        def shared(kind: Kind, usual: tuple[str, ...]) -> str:
            stated = self._stated(Kind.INTENSITY)
            if stated:
                is_newtons = units.factor(stated[0], "MPa mm**0.5") == 1
                stated = ["MPa mm"] if is_newtons else stated[:1]
            named = {units.named_in(unit, usual) for unit in stated or self._stated(kind)}
            return (named.pop() if len(named) == 1 else None) or usual[0]

        length = shared(Kind.LENGTH, units.STUDY_LENGTHS)
        return UnitSystem(length, shared(Kind.STRESS, units.STUDY_STRESSES))

    def _wanted_unit(self, column: Column, stated: str) -> str:
        kind = column.role.kind
        if kind is Kind.CYCLES and stated in ("1", *roles.REVERSALS.split()):
            return stated
        if kind in (Kind.ANY, Kind.CYCLES):
            if not units.exists(stated):
                self.warn(f"'{stated}' in the heading '{column.name}' is not understood.")
            return stated
        wanted = kind.unit(self._system or self._own_system())
        if kind in _DIMENSIONAL and not self._system and wanted != kind.unit(UnitSystem()):
            if self._how != matching.IN_A_STUDY:
                self.warn(f"'{column.name}' is used in {wanted}, so the fit is in the same units.")
                return wanted
            text = f"'{column.name}' states its unit. In which units are the study's other inputs?"
            self.ask(text, f'units = "{UnitSystem()}"')
            return kind.unit(UnitSystem())
        return wanted

    def _is_other_load(self, column: Column, stated: str) -> bool:
        """Whether the column is a force, a strain or similar, which `load` turns into a stress."""
        if not stated or units.factor(stated, "MPa"):
            is_other = self.says(column, _OTHER_LOADS) or stated in _PRESSURES
            return is_other and not self.says(column, _STRESS)
        is_signal = any(units.factor(stated, unit) for unit in ("N", "V"))
        return is_signal or not self.says(column, _STRESS)

    def is_pressure(self, role: str) -> bool:
        return self._is_other_load(self[role], units.normal(self.unit_of(role)))

    def doubt_factor(self, role: str) -> None:
        """Ask if a `factor` may have been meant for the values before they were converted."""
        name, unit = self[role].name, self.unit_of(role)
        if "converted" in self._told[name] and not self.says(role, _STRESS):
            plain = f"{split_unit(name)[0]} [{(self._system or UnitSystem()).stress}]"
            self.ask(
                f"does `factor` multiply '{name}' in {unit}, or after its conversion? For the "
                f"first, give {self._how.format(role=role, name=plain)}. For the second, put the "
                "conversion into `factor` too, or call the column a stress."
            )

    def _doubt_bare_columns(self) -> None:
        """Ask about columns with no unit.

        They probably share the unit of a column that was converted, but were not converted with it.
        """
        for column in self.all() if self._was_converted else ():
            if (
                not self.has_unit(column)
                and column.role.kind in _DIMENSIONAL
                and "/" not in "".join(column.heading.words)
            ):
                self.ask(f"'{column.name}' has no unit, unlike the others. Add it to its heading.")

    def _titled(self, column: Column) -> str:
        """Return the unit that the title gives a column that states none."""
        stated = self._in_title(column)
        is_scaled = column.role.kind is Kind.CYCLES and _MULTIPLES.search(self._title)
        if is_scaled or len(stated) > 1:
            self.ask(
                f"the unit of '{column.name}' seems to stand elsewhere. Add it to its heading."
            )
        return next(iter(stated), "")

    def _converted(
        self, column: Column, values: np.ndarray, each: list[str]
    ) -> tuple[np.ndarray, str]:
        """Convert the values. `each` holds the unit of each cell, or one unit for all cells."""
        typed = column.heading.unit or next(filter(None, each), "") or self._titled(column)
        stated = units.normal(typed)
        if not typed or (column.role.kind in _DIMENSIONAL and stated == "1"):
            if column.role.kind is Kind.STRESS and self._is_other_load(column, ""):
                self.other_loads.append(column.name)
            return values, ""
        if column.role.kind is Kind.CYCLES and stated == "N":  # N means cycles here, not newtons
            return values, ""
        if column.role.kind is Kind.STRESS and self._is_other_load(column, stated):
            self.other_loads.append(column.name)
            column = column._replace(role=Role("", Kind.ANY, ""))
        wanted = self._wanted_unit(column, stated)
        factors = {unit: units.factor(units.normal(unit or typed), wanted) for unit in set(each)}
        for unit in (unit or typed for unit, found in factors.items() if found is None):
            remedy = self._how.format(
                role=column.role.name, name=f"{split_unit(column.name)[0]} [{wanted}]"
            )
            raise InputError(
                f"{self.table.path}: '{unit}' in the column '{column.name}' cannot be converted to "
                f"{'a plain number' if wanted == '1' else wanted}. Correct it, or give the unit by "
                f"hand, as in {remedy}."
            )
        is_changed = any(found != 1 for found in factors.values())
        self._was_converted |= is_changed and column.role.kind in _DIMENSIONAL
        said = f" in {typed}" if stated != "1" else ""
        said += f", converted to {'a fraction' if wanted == '1' else wanted}" if is_changed else ""
        return values * np.array([factors[unit] for unit in each]), said

    def numbers(
        self, role: str | Column, *, blank: bool = False, marked: bool = False
    ) -> np.ndarray:
        """Return a column as converted numbers. `blank` and `marked` are as in `Table.numbers`."""
        column = self._column(role)
        plain, each = self.table.units_in_cells(column.name)
        typed = plain.numbers(column.name, blank=blank, marked=marked)
        with at(self.table.path):
            values, scale = unscaled(column, typed)
        values, unit = self._converted(column, values, each)
        self.tell(column.name, f"{column.role.name}{unit}{scale}")
        return values

    def counts(self, role: str | Column, *, blank: bool = False) -> np.ndarray:
        """Return the count of each row, taking differences if the column holds running totals."""
        totals, name = np.nan_to_num(self.numbers(role, blank=blank)), self._column(role).name
        if not self.says(role, roles.CUMULATIVE):
            return totals
        self.tell(name, f"{self._told[name]}, from running totals")
        steps = np.diff(totals)
        require(
            (steps >= 0).all() or (steps <= 0).all(),
            f"{self.table.path}: '{name}' is cumulative, but rises and falls. Sort the rows by it.",
        )
        return np.diff(totals, prepend=0) if (steps >= 0).all() else -np.diff(totals, append=0)

    def findings(self, run_outs: int | None = None) -> Findings:
        for column in self.all():
            self._told.setdefault(column.name, column.role.name)
            if column.doubt:
                settled = self._how.format(role=column.role.name, name=column.name)
                self.ask(
                    f"is '{column.name}' the {column.role.name}? It seems so, but {column.doubt}. "
                    f"If it is, confirm that with {settled}."
                )
        self._doubt_bare_columns()
        if spare := self.spare():
            remedy = f"confirm it with {self._how.format(role='ignore', name=spare[0])}"
            self.warn(
                f"{listed(spare)} {'is' if len(spare) == 1 else 'are'} not used. If that is right, "
                f"{remedy if '{role}' in self._how else 'you can ignore this warning'}."
            )
        uses = [
            f"'{name}' as {self._told[name]}" for name in self.table.names if name in self._told
        ]
        if len(uses) > _MOST_TOLD:
            uses[_MOST_TOLD:] = [f"{len(uses) - _MOST_TOLD:,} more"]
        left = [name for name in self.table.names if name not in self._told]
        size = f"{len(self.table):,} row{'s' * (len(self.table) != 1)}" + (
            f", {run_outs:,} run-outs" if run_outs is not None else ""
        )
        line = f"Read {self.table.path.name} ({size}): {'; '.join(uses)}."
        line += f" Left out: {listed(left)}." if left else ""
        return Findings(
            list(dict.fromkeys([*self.table.warnings, *self._warnings])), [*self._notes, line]
        )


def ignored_in(table: Table, given: object) -> list[str]:
    """Return the names of the columns to ignore. Each is given by its heading or its number."""
    entries = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    return [matching.name_of(table, str(entry)) for entry in entries]
