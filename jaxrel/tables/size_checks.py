"""Check a table's defect sizes against its other columns, whatever their headings claim."""

import re
from collections.abc import Sequence

import numpy as np

from jaxrel.core.errors import InputError
from jaxrel.tables import units
from jaxrel.tables.headings import heading_of
from jaxrel.tables.table import Table

_BOX = re.compile(r"(?i)box|bounding|(?<![a-z])bb(?![a-z])")
_THIRD_AXIS = re.compile(r"(?i)(?<![a-z])z(m|min|max|box)?(?![a-z])|vox|(centroid|bbox)\D*[25]$")
_FLAT = re.compile(r"(?i)(?<![a-z])(ym?|px|pixels?)(?![a-z])|perim|circ")
_BY_INDEX = re.compile(r"(?i)(centroid|bbox)\D*\d$")  # as scikit-image writes them


def in_micrometres(table: Table, name: str, power: int, unit: float | None) -> np.ndarray | None:
    """A spare column, if it is all numbers. `unit` is in um, for a heading that states none."""
    stated = units.normal(heading_of(name).unit)
    factor = units.factor(stated, f"um**{power}") if stated else unit and unit**power
    try:
        return table.copy().numbers(name) * factor if factor else None
    except InputError:
        return None


def may_count_voxels(table: Table, area: str, is_in_voxels: bool) -> bool:
    """Whether an area with no unit may be a volume, as scikit-image's `area` is in three axes."""
    if units.is_familiar(heading_of(area).unit):
        return False
    has_centres, is_whole = any(map(_BY_INDEX.search, table.names)), _is_whole(table, area)
    if any(map(_THIRD_AXIS.search, table.names)):
        return has_centres or is_whole
    is_flat = has_centres or any(map(_FLAT.search, table.names))
    return is_in_voxels and is_whole and not is_flat


def _is_whole(table: Table, name: str) -> bool:
    return not (table.units_in_cells(name)[0].numbers(name) % 1).any()


def bounding_box(
    table: Table, names: Sequence[str], unit: float | None
) -> tuple[str, np.ndarray] | None:
    """A column of the boxes round the defects, and the longest edge of each box in um."""
    own = [name for name in names if _BOX.search(name) and not re.search("(?i)vol|area", name)]
    columns = [c for name in own if (c := in_micrometres(table, name, 1, unit)) is not None]
    if len(columns) == 3:
        return own[0], np.max(columns, axis=0)
    if len(columns) != 6:
        return None
    ends = np.array(columns)
    edges = ends[3:] - ends[:3] if (ends[3:] >= ends[:3]).all() else ends[1::2] - ends[::2]
    return own[0], edges.max(axis=0) + (unit or 0)  # the last voxel may be inside the box
