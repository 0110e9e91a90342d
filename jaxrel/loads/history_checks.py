"""Check that a column is one signal in the order of time, whatever its heading claims."""

import re
from collections.abc import Sequence

import numpy as np

from jaxrel.core.errors import InputError
from jaxrel.loads.channels import LoadFile
from jaxrel.tables.columns import Columns
from jaxrel.tables.headings import heading_of

_NO_READING = re.compile(r"9{3,}(\.9*)?|3276[78]|.*e\+[2-9]\d")  # as loggers mark a dropout


def _stamps(columns: Columns, time: str) -> np.ndarray:
    """The times, or nothing if they cannot be compared."""
    table = columns.table.copy().units_in_cells(time)[0]
    try:
        stamps = table.numbers(time, blank=True)
    except InputError:
        stamps = np.array(table.texts(time))  # times of one length sort as text
        return stamps if len({*map(len, stamps)}) == 1 else stamps[:0]
    return stamps


def in_time_order(values: np.ndarray, columns: Columns, clocks: Sequence[str]) -> np.ndarray:
    is_reversed = False
    for time in clocks:
        stamps = _stamps(columns, time)
        is_earlier = stamps[1:] < stamps[:-1]
        if len(stamps) != len(values) or not is_earlier.any():
            continue
        if not (stamps[1:] > stamps[:-1]).any():
            columns.tell(time, "time, with the latest row first")
            is_reversed = True
            continue
        columns.ask(
            f"'{time}' runs backwards at {columns.table.place(is_earlier.argmax() + 1)}, and the "
            "order of the loads decides their cycles. Sort the rows, or if their order is right, "
            f'give columns = {{ ignore = "{time}" }}.'
        )
    return values[::-1] if is_reversed else values


def _ask_about_sensors(columns: Columns, time: str) -> None:
    stamps = _stamps(columns, time)
    is_repeat = stamps[1:] == stamps[:-1]
    for name in columns.unused() if 3 * is_repeat.sum() > len(stamps) else ():
        cells = np.array(columns.table.texts(name))
        if 2 * len(set(cells)) <= len(cells) and (cells[1:] != cells[:-1])[is_repeat].all():
            columns.ask(
                f"each '{time}' has several rows, which differ in '{name}'. Give each signal a "
                f'column of its own. If this is one signal, give columns = {{ ignore = "{name}" }}.'
            )


def ask_about(columns: Columns, values: np.ndarray, clocks: Sequence[str], role: str) -> None:
    """Ask about dropouts, a table of cycles, and several signals in one column."""
    table, name, row = columns.table, columns[role].name, np.abs(values).argmax()
    top = abs(values[row])
    if _NO_READING.fullmatch(f"{top:.10g}") and len(values) > 10:
        rest = np.abs(values[np.abs(values) != top])
        if top > 3 * rest.max(initial=0) > 0:
            columns.ask(
                f"'{name}' has {values[row]:g} at {table.place(row)}, which looks like a logger's "
                "mark for no reading. Remove such rows."
            )
    if isinstance(table, LoadFile):
        return
    for own, other in (("max maximum peak", "min minimum valley"), ("min minimum valley", "max")):
        rivals = [n for n in columns.unused() if {*other.split()} & {*heading_of(n).words}]
        if rivals and columns.says(role, own):
            columns.ask(
                f"'{name}' and '{rivals[0]}' are the two ends of each cycle, so one alone is no "
                "history. Give the table as a `spectrum`, or put both in one column by turns."
            )
    for time in clocks:
        _ask_about_sensors(columns, time)
