"""What a row of sizes stands for: one defect, a bin of a histogram, or one of a section's."""

import numpy as np

from jaxrel.core.checks import require
from jaxrel.fitting.observations import MOST_SPECIMENS
from jaxrel.fitting.tables.request import Request
from jaxrel.fitting.tables.spare import numeric, rank_correlation
from jaxrel.tables import roles
from jaxrel.tables.defect_sizes import SizeColumns
from jaxrel.tables.headings import heading_of
from jaxrel.tables.matching import Column, is_called
from jaxrel.tables.roles import Kind, Role

GROUP = Role("group", Kind.ANY, "", is_required=False)  # only ever chosen by hand
_SECTION = Role(
    "group",
    Kind.ANY,
    "slice section field image frame specimen sample probe schliff",
    "no nr num number id name index label",
)
_FREQUENCY = Role(
    "count",
    Kind.NUMBER,
    "frequency freq number no n num anzahl h\u00e4ufigkeit occurrences count counts",
    f"absolute pores defects inclusions voids flaws particles poren {roles.CUMULATIVE}",
)
_FEWEST_BINS, _MOST_ROUND_BINS = 4, 60
_FEWEST_GROUPS, _FEWEST_IN_GROUP = 4, 3


def _are_bins(x: np.ndarray) -> bool:
    """Whether the sizes are in order, and evenly spaced or all round. Empty bins may be missing."""
    steps = np.diff(x) * np.sign(x[-1] - x[0])
    if len(x) < _FEWEST_BINS or (steps <= 0).any():
        return False
    for own in (steps, np.diff(np.log(x[x > 0]))):
        if np.isclose(own, np.median(own), rtol=0.03, atol=0).mean() > 0.7:
            return True
    return len(x) <= _MOST_ROUND_BINS and all(float(f"{size:.1e}") == size for size in x)


def _counts(columns: SizeColumns, typed: np.ndarray, are_bins: bool) -> np.ndarray | None:
    """The number of defects in each row, from the column that is named so or looks so."""
    table, column = columns.table, columns.get("count")
    others = numeric(table, [] if column else columns.unused())
    for name, values in others.items():
        is_named = is_called(name, _FREQUENCY)
        is_index = len(np.unique(values)) == len(values) and (
            np.ptp(values) < 3 * len(values) or not are_bins
        )
        if is_index or values.min() < 0 or not (are_bins or is_named):
            continue
        is_plain = not (heading_of(name).unit or (values % 1).any() or abs(values.sum() - 100) < 3)
        if is_named and is_plain:
            column = columns.add(Column(name, heading_of(name), _FREQUENCY))
            break
        if is_named or (len(others) < 5 and rank_correlation(typed, values) < 0.9):
            columns.doubt_spare(name, "looks like the counts of a histogram", "count")
    if column is None:
        return None
    counts = columns.counts(column)
    require(
        (counts >= 0) & (counts % 1 == 0) & (counts.sum() <= MOST_SPECIMENS),
        f"'{column.name}' must count the defects, in whole numbers up to ten million in all. "
        "Multiply a share by the number of defects, and a density by the volume.",
    )
    if not columns.is_chosen("count") and len(typed) > 5 and rank_correlation(typed, counts) > 0.9:
        columns.doubt_spare(column.name, "rises with the size, like a count of voxels", "count")
    return counts.astype(int)


def each_defect(columns: SizeColumns) -> tuple[np.ndarray, np.ndarray]:
    """The size of each defect, and its row. The defects of a bin are spread evenly across it."""
    sizes, name = columns.sizes(), columns[columns.measure].name
    typed = columns.table.units_in_cells(name)[0].numbers(name)
    counts = _counts(columns, typed, are_bins := _are_bins(typed))
    rows = np.repeat(np.arange(len(sizes)), 1 if counts is None else counts)
    if counts is None or not are_bins:
        return sizes[rows], rows
    gaps = np.abs(np.diff(sizes))
    widths = np.minimum(np.minimum(np.r_[gaps, np.inf], np.r_[np.inf, gaps]), 2 * sizes)
    place = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
    columns.tell(name, f"{columns.use_of(columns.measure)}, at the middle of each bin")
    return sizes[rows] + widths[rows] * ((place + 0.5) / counts[rows] - 0.5), rows


def named_group(request: Request) -> str | None:
    """The column that names the section or specimen, if it has several rows for some of them."""
    table = request.table
    named = request.called(_SECTION)
    return next((name for name in named if 1 < len(set(table.texts(name))) < len(table)), None)


def maxima(
    request: Request, columns: SizeColumns, sizes: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """The largest defect of each section, if a column groups the rows."""
    table = request.table
    if name := columns["group"].name if "group" in columns else named_group(request):
        _, group = np.unique(table.texts(name), return_inverse=True)
        largest = np.zeros(group.max() + 1)
        np.maximum.at(largest, group[rows], sizes)
        columns.tell(name, "the group, of which only the largest defect counts")
        return largest
    for name in () if request.called(roles.LIFE) else columns.unused():
        is_few = (
            _FEWEST_GROUPS <= len(set(cells := table.texts(name))) <= len(table) / _FEWEST_IN_GROUP
        )
        if is_few and sum(map(str.__ne__, cells, cells[1:])) < len(set(cells)):
            columns.doubt_spare(name, "seems to group the rows by section or specimen", "group")
    return sizes
