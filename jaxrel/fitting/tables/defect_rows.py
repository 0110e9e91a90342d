"""What a row of sizes stands for: one defect, a bin of a histogram, or one of a section's."""

import re

import numpy as np

from jaxrel.core.checks import require
from jaxrel.fitting.observations import MOST_SPECIMENS
from jaxrel.fitting.tables.request import FLAG, Request
from jaxrel.fitting.tables.spare import numeric
from jaxrel.tables import Table, roles
from jaxrel.tables.defect_sizes import SizeColumns
from jaxrel.tables.headings import heading_of
from jaxrel.tables.matching import Column, is_called
from jaxrel.tables.roles import Kind, Role

GROUP = Role("group", Kind.ANY, "", is_required=False)  # only ever chosen by hand
_SECTION = Role(
    "group",
    Kind.ANY,
    "slice section plane field image frame specimen sample probe schliff",
    "no nr num number id name index label",
)
_FREQUENCY = Role(
    "count",
    Kind.NUMBER,
    "frequency freq number no n num anzahl h\u00e4ufigkeit occurrences count counts",
    f"absolute pores defects inclusions voids flaws particles poren {roles.CUMULATIVE}",
)
_LOWER, _UPPER = "lower from start von ab >", "upper to end bis <"
_EDGE = "edge edges limit bound boundary grenze"
_FEWEST_BINS, _MOST_ROUND_BINS = 4, 60
_FEWEST_GROUPS, _FEWEST_IN_GROUP, _MOST_PLANES = 4, 3, 7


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
            np.ptp(values) < 2 * len(values) or not (are_bins or is_named)
        )
        if is_index or values.min() < 0 or not (are_bins or is_named):
            continue
        is_plain = not (heading_of(name).unit or (values % 1).any() or abs(values.sum() - 100) < 3)
        if is_named and is_plain:
            column = columns.add(Column(name, heading_of(name), _FREQUENCY))
            break
        if is_named or (len(others) < 5 and not _is_power_of(typed, values)):
            columns.doubt_spare(name, "looks like the counts of a histogram", "count")
    if column is None:
        return None
    counts = columns.counts(column)
    require(
        (counts >= 0) & (counts % 1 == 0) & (counts.sum() <= MOST_SPECIMENS),
        f"'{column.name}' must count the defects, in whole numbers up to ten million in all. "
        "Multiply a share by the number of defects, and a density by the volume.",
    )
    _doubt_counts(columns, column, typed, counts)
    return counts.astype(int)


def _is_power_of(sizes: np.ndarray, values: np.ndarray) -> bool:
    """Whether the values are another measure of the same size."""
    if min(sizes.min(), values.min()) <= 0 or not np.ptp(values):
        return False
    x, y = np.log(sizes), np.log(values)
    return np.corrcoef(x, y)[0, 1] > 0.98 and np.polyfit(x, y, 1)[0] > 0.3


def _doubt_counts(
    columns: SizeColumns, column: Column, typed: np.ndarray, counts: np.ndarray
) -> None:
    name, is_sorted = column.name, len(set(np.sign(np.diff(typed)))) == 1
    if not columns.is_chosen("count") and not is_sorted and len(set(typed)) > len(typed) / 2:
        why = "may count defects of the row's size, but the sizes are in no order"
        columns.doubt_spare(name, why, "count")
    elif (
        is_sorted and len(typed) > 5 and not columns.says(column, f"{roles.CUMULATIVE} bin binned")
    ):
        steps = np.diff(counts) * np.sign(typed[-1] - typed[0])
        is_unclear = bool(_FREQUENCY.unknown_words(column.heading))
        if steps.any() and ((steps >= 0).all() or (is_unclear and (steps <= 0).all())):
            running, each = (
                FLAG.format(role="count", name=f"{name} [{word}]")
                for word in ("cumulative", "binned")
            )
            columns.ask(f"'{name}' may hold running totals. Give {running} or {each}.")


def _bins(columns: SizeColumns, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray, str]:
    """The lower end and the width of each bin, and which place in the bin the sizes give."""
    gaps, is_rising = np.abs(np.diff(sizes)), sizes[-1] > sizes[0]
    before, after = np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]]
    below, above = (before, after) if is_rising else (after, before)
    if np.isclose(gaps, gaps.min(), rtol=0.03).mean() > 0.7:  # a wider gap is an empty bin
        below = above = np.full(len(sizes), gaps.min())
    is_lower, is_upper = (columns.says(columns.measure, words) for words in (_LOWER, _UPPER))
    for column in columns.all():
        if not (is_lower or is_upper) and columns.says(column, roles.CUMULATIVE):
            totals = columns.table.numbers(column.name)
            is_upper = (totals[-1] > totals[0]) == is_rising
            is_lower = not is_upper
    if is_lower and not is_upper:
        return sizes, above, "lower end"
    if is_upper and not is_lower:
        return np.maximum(sizes - below, 0), np.minimum(below, sizes), "upper end"
    if columns.says(columns.measure, _EDGE):
        name = columns[columns.measure].name
        columns.ask(f"which end of each bin is '{name}'? Put 'lower' or 'upper' in its heading.")
    low = np.maximum(sizes - below / 2, 0)
    return low, sizes + above / 2 - low, "middle"


def each_defect(columns: SizeColumns) -> tuple[np.ndarray, np.ndarray]:
    """The size of each defect, and its row. The defects of a bin are spread evenly across it."""
    sizes, name = columns.sizes(), columns[columns.measure].name
    typed = columns.table.units_in_cells(name)[0].numbers(name)
    counts = _counts(columns, typed, are_bins := _are_bins(typed))
    rows = np.repeat(np.arange(len(sizes)), 1 if counts is None else counts)
    if counts is None or not are_bins:
        return sizes[rows], rows
    low, widths, end = _bins(columns, sizes)
    place = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
    columns.tell(name, f"{columns.use_of(columns.measure)}, at the {end} of each bin")
    return low[rows] + widths[rows] * (place + 0.5) / counts[rows], rows


def _labels(table: Table, name: str) -> list[str]:
    """The cells, without the number that ImageJ puts behind an image's name."""
    return [re.sub(r"(?<=\.\w{3}):.*|(?<=\.\w{4}):.*", "", cell) for cell in table.texts(name)]


def named_groups(request: Request) -> list[str]:
    """The columns that name the section or specimen, if together they put rows into groups."""
    table = request.table
    images = [name for name in request.names if _labels(table, name)[:1] != table.texts(name)[:1]]
    named = [n for n in (*request.called(_SECTION), *images) if len(set(_labels(table, n))) > 1]
    named = [name for name in named if len(set(_labels(table, name))) < len(table)]
    is_grouped = len(set(zip(*(_labels(table, n) for n in named), strict=True))) < len(table)
    return list(dict.fromkeys(named)) if is_grouped else []


def _ask_about_groups(request: Request, columns: SizeColumns) -> None:
    table, names = request.table, [n for n in columns.unused() if not is_called(n, _SECTION)]
    for name in names:
        cells = table.texts(name)
        is_few = _FEWEST_GROUPS <= len(set(cells)) <= len(table) / _FEWEST_IN_GROUP
        if is_few and sum(map(str.__ne__, cells, cells[1:])) < len(set(cells)):
            columns.doubt_spare(name, "seems to group the rows by section or specimen", "group")
    for name, values in numeric(table, names).items():
        steps = np.diff(values)
        if (steps < 0).any() and ((steps == 1) | (values[1:] == values[0])).all():
            columns.ask(
                f"'{name}' starts again several times, as if for each section. Add a column "
                f"`section`. If each row is one, give {FLAG.format(role='ignore', name=name)}."
            )


def maxima(
    request: Request, columns: SizeColumns, sizes: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """The largest defect of each section, if columns group the rows."""
    names = [columns["group"].name] if "group" in columns else named_groups(request)
    if not names:
        if not request.called(roles.LIFE):
            _ask_about_groups(request, columns)
        return sizes
    keys = np.transpose([_labels(request.table, name) for name in names])
    _, group, members = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    if "group" not in columns and not np.ptp(members) and members[0] < _MOST_PLANES:
        why = f"has {members[0]} rows for each value, of which only the largest would count"
        columns.doubt_spare(names[0], why, "group")
    largest = np.zeros(len(members))
    np.maximum.at(largest, group[rows], sizes)
    for name in names:
        columns.tell(name, "the group, of which only the largest defect counts")
    return largest
