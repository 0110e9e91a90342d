"""Defect sizes from a table, as Murakami's sqrt(area) in micrometres, whatever was measured."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxrel.core.checks import numbers, require
from jaxrel.core.errors import InputError
from jaxrel.tables import matching, size_checks, units
from jaxrel.tables.cells import split_unit
from jaxrel.tables.columns import Columns, ignored_in
from jaxrel.tables.headings import heading_of
from jaxrel.tables.matching import Column, listed
from jaxrel.tables.measurements import only_column
from jaxrel.tables.roles import Kind, Role
from jaxrel.tables.table import Table
from jaxrel.tables.units import UnitSystem

MICROMETRES = UnitSystem("um", "MPa")
_AREA = r"area|fl(\u00e4|ae)che"
_LEAST = r"(?<![a-z])min|minor|inscr"
_RADIUS = r"radius|radii"
_PROJECTED = r"proj|plane|^p[xyz]|(?<![a-z])[xyz]{1,2}(?![a-z])"
# Micrometres; sizes with no unit that are all below this are more likely in mm.
_LEAST_LARGEST = 3.0
# Ordered from the best measure of sqrt(area) to the worst.
_PATTERNS = {
    "sqrt_area": rf"(sqrt|root|\u221a|wurzel)[\W_]*(proj\w*[\W_]*)?({_AREA}|a(?![a-z]))"
    rf"|({_AREA})\)?[\W_]*(0[.,]5|1/2|\u00bd|sqrt|root)",
    "area": rf"^(?!.*(surf|ober|3d|inspect|section|ratio|fraction|%)).*({_AREA})|^p[xyz](?![a-z])",
    "volume": r"^(?!.*(scan|total|ratio|fraction|%)).*(?<![a-z])vol(ume|umen)?(?![a-z])",
    "diameter": rf"^(?!.*({_LEAST})).*(diam|durchmesser|feret|(?<![a-z])(dia|ecd)(?![a-z]))",
    "size": r"^(?!.*(voxel|pixel|grain|sample|specimen)).*(size|gr(\u00f6|oe)(\u00df|ss)e)",
}
_MEASURES = {
    "sqrt_area": (Kind.LENGTH, 1, 1.0),
    "area": (Kind.AREA, 2, 1.0),
    "volume": (Kind.VOLUME, 3, math.sqrt(math.pi) * (3 / (4 * math.pi)) ** (1 / 3)),
    "diameter": (Kind.LENGTH, 1, math.sqrt(math.pi) / 2),
    "size": (Kind.LENGTH, 1, 1.0),
}
# The possible ratios of sqrt(area) to the longest edge of a box, and to the other measures of it.
_OVER_BOX = 0.05, 1.5
_OVER_OTHER = {"volume": (0.3, 10), "area": (0.2, 5), "diameter": (0.1, 5)}
_PLANE = r"(?<![a-z])[pxyz]?[xyz](?![a-z])"
_COUNTED = r"voxel|pixel|(?<![a-z])(px|vox)(?![a-z])"
_SUMMED = r"(?<![a-z])(total|sum|average|gesamt)"
_AS_SPHERE = (
    "is taken as the volume of a sphere. A flat or branched defect, such as shrinkage, has a "
    "larger sqrt(area) than a sphere of the same volume. Use projected areas if the scan has "
    "them."
)


def micrometres_in(unit: str | float) -> float:
    """Return the micrometres in `unit`, which is a length unit or a voxel edge in micrometres."""
    found = (
        units.factor(units.normal(unit), "um") if isinstance(unit, str) else numbers("unit", unit)
    )
    require(
        found is not None and np.ndim(found) == 0 and found > 0,
        f'unit must be a length, such as "um", or a voxel\'s edge in micrometres, not {unit!r}.',
    )
    return float(found or 0)


def as_sqrt_area(measure: str, values: np.ndarray) -> np.ndarray:
    """Convert to sqrt(area). `values` are in micrometres, or in square or cubic micrometres."""
    _, power, factor = _MEASURES[measure]
    return factor * values ** (1 / power)


def _measure_of(name: str) -> str | None:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    return next((key for key, pattern in _PATTERNS.items() if re.search(pattern, spaced)), None)


def _chosen(
    table: Table, by_hand: Mapping[str, Any], besides: Sequence[str], how: str
) -> tuple[str, list[str]]:
    """Return the measure of size and its column, or its columns if there are several planes."""
    named = [key for key in _MEASURES if key in by_hand]
    require(len(named) < 2, f"choose one of {' and '.join(named)}.")
    if named:
        text = str(by_hand[named[0]])
        said = _measure_of(split_unit(text)[0]) if named[0] == "size" else None
        return said or named[0], [text]
    free = [name for name in table.names if name not in besides and table.has_numbers(name)]
    if any(_measure_of(name) == "volume" for name in free):
        # In a table that has a volume, a plain "area" is the surface area of the defect.
        free = [n for n in free if _measure_of(n) != "area" or re.search(_PROJECTED, n.lower())]
    for measure in _MEASURES:
        if own := [name for name in free if _measure_of(name) == measure]:
            require(
                len(own) == 1 or all(re.search(_PLANE, name.lower()) for name in own),
                f"{table.path}: {listed(own)} could each be the size. Choose one, as in "
                f"{how.format(role=measure, name=own[0])}.",
            )
            return measure, own
    try:
        return "size", [
            only_column(table, list(besides), how.format(role="sqrt_area", name="NAME"))
        ]
    except InputError as error:
        raise InputError(f"{table.path}: no heading names a size, so {error}") from None


class SizeColumns(Columns):
    """The columns of a table of defects. The other `roles` are matched as usual.

    Args:
        unit: The unit of the size columns that do not state one.
    """

    def __init__(
        self,
        table: Table,
        roles: Sequence[Role],
        by_hand: Mapping[str, Any] | None,
        unit: str | float | None = None,
        *,
        taken: Mapping[str, str] | None = None,
        how: str = matching.IN_A_STUDY,
    ) -> None:
        require(by_hand is None or isinstance(by_hand, Mapping), "give columns as a table.")
        by_hand, taken = dict(by_hand or {}), dict(taken or {})
        given = set(by_hand)
        others = [name for name in table.names if any(matching.is_called(name, r) for r in roles)]
        others += [
            matching.by_choice(table, r, by_hand[r.name]).name for r in roles if r.name in given
        ]
        others += [*taken, *ignored_in(table, by_hand.get("ignore", ()))]
        self.measure, (first, *more) = _chosen(table, by_hand, others, how)
        role = Role(self.measure, _MEASURES[self.measure][0], "")
        by_hand = {k: v for k, v in by_hand.items() if k not in _MEASURES} | {role.name: first}
        taken |= dict.fromkeys(more, "")
        super().__init__(table, [role, *roles], by_hand, MICROMETRES, taken=taken, how=how)
        self._planes = [self[role.name], *(self.add(Column(n, heading_of(n), role)) for n in more)]
        self._unit = None if unit is None else micrometres_in(unit)
        self._is_voxel = not isinstance(unit, str | None)
        self._is_named = self.measure in given

    def _doubt_bare_columns(self) -> None:
        """Do nothing. `sizes` asks this, because it takes `unit` into account."""

    def _in_micrometres(self, column: Column) -> np.ndarray:
        is_counted = bool(re.search(_COUNTED, column.name.lower()))
        is_counted &= not units.is_familiar(column.heading.unit)
        remedy = 'unit = "um"' if self._how == matching.IN_A_STUDY else "--set unit=um"
        require(
            not is_counted or self._is_voxel,
            f"{self.table.path}: '{column.name}' counts voxels or pixels. Give the edge "
            "length of one voxel or pixel in micrometres, as in "
            f"{remedy.replace('um', '12.5').replace(chr(34), '')}.",
        )
        if is_counted:
            column = column._replace(heading=column.heading._replace(unit=""))
        values = self.numbers(column)
        if (values < 0).any():
            raise self.table.error(column.name, np.argmax(values < 0), "is negative.")
        if self.has_unit(column):
            return values
        if self._unit is None:
            if as_sqrt_area(self.measure, values).max() < _LEAST_LARGEST:
                remedy = remedy.replace("um", "mm")
            self.ask(
                f"'{column.name}' has no unit. Add it to its heading, or give it, as in {remedy}."
            )
        return values * (self._unit or 1.0) ** _MEASURES[self.measure][1]

    def sizes(self) -> np.ndarray:
        """Return sqrt(area) in micrometres. With several projection planes, take the largest."""
        values = np.max([self._in_micrometres(c) for c in self._planes], axis=0)
        name = self._planes[0].name
        if len(self._planes) > 1:
            self.tell(name, f"{self.use_of(self._planes[0])}, with the largest of the planes")
        if re.search(_LEAST, name.lower()):
            self.ask(
                f"'{name}' is a defect's least width, which understates its size. Export its "
                "projected area or its largest diameter."
            )
        is_plain_area = self.measure == "area" and not re.search(_PROJECTED, name.lower())
        may_count = is_plain_area and size_checks.may_count_voxels(self.table, name, self._is_voxel)
        if self.measure == "size" and not self.has_unit(self._planes[0]):
            may_count = self._is_voxel and not (self.table.numbers(name) % 1).any()
        if self.measure == "size" and re.search(_COUNTED, name.lower()):
            may_count = self._is_voxel and not units.is_familiar(self._planes[0].heading.unit)
        if may_count and not (self._is_named and self.measure == "area"):
            volume, area, length = (
                self._how.format(role=r, name=name) for r in ("volume", "area", "sqrt_area")
            )
            self.ask(
                f"'{name}' may count the voxels of each defect. If it does, give {volume}. If it "
                f"is a projected area, give {area}, and if it is a length, {length}."
            )
        if re.search(_SUMMED, name.lower()) and not self._is_named:
            self.ask(
                f"'{name}' seems to sum up several defects. Export the size of each. If it is one "
                f"defect's, give {self._how.format(role=self.measure, name=name)}."
            )
        if re.search(_RADIUS, name.lower()):
            self.tell(name, f"{self.use_of(self._planes[0])}, the radius of a circle")
            return self._checked(as_sqrt_area("diameter", 2 * values))
        if self.measure == "volume":
            self.warn(f"the volume '{name}' {_AS_SPHERE}")
        if self.measure == "diameter":
            self.tell(name, f"{self.use_of(self._planes[0])}, of a circle")
        if self.measure == "size":
            self.tell(name, self.use_of(self._planes[0]).replace("size", "sqrt(area)", 1))
        return self._checked(as_sqrt_area(self.measure, values))

    def _checked(self, sizes: np.ndarray) -> np.ndarray:
        """Ask about any other measure of the same defects that is out of all proportion."""
        first, names = self._planes[0], self.unused()
        unit, others = None if self.has_unit(first) else self._unit, []
        if self._is_voxel and sizes.max() < 1:
            self.ask(f"every size is under 1 um. `unit` is in micrometres, and is {self._unit:g}.")
        if box := size_checks.bounding_box(self.table, names, unit):
            others.append((*box, _OVER_BOX))
        for name in names:
            measure = _measure_of(name) if "box" not in name.lower() else None
            if measure in _OVER_OTHER:
                values = size_checks.in_micrometres(self.table, name, _MEASURES[measure][1], None)
                if values is not None and values.min() >= 0:
                    others.append((name, as_sqrt_area(measure, values), _OVER_OTHER[measure]))
        for name, other, (least, most) in others:
            ratio = np.median(sizes) / max(np.median(other), 1e-300)
            if not least < ratio < most:
                self.ask(
                    f"the sizes from '{first.name}' are {ratio:.2g} times those from '{name}', so "
                    "one has the wrong unit or meaning. Correct its heading, or give "
                    f"{self._how.format(role='ignore', name=name)}."
                )
        return sizes
