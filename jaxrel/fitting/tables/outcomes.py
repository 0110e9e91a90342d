"""Find which rows of a table of tests are failures, and how many specimens each row has."""

import re
from typing import NamedTuple

import numpy as np

from jaxrel.core.checks import require
from jaxrel.fitting.tables.request import FLAG, MARKS, Request
from jaxrel.tables import roles
from jaxrel.tables import run_outs as marks_in
from jaxrel.tables.columns import Columns
from jaxrel.tables.headings import heading_of
from jaxrel.tables.matching import Column, listed, name_of
from jaxrel.tables.roles import Kind, Role

_BESIDE = f"number no n count times time {roles.LIFE.keys} {roles.CUMULATIVE}"
FAILURES = Role(
    "failures", Kind.CYCLES, "failures failure failed fails broken br\u00fcche", _BESIDE
)
RUN_OUTS = Role(
    "run-outs",
    Kind.CYCLES,
    "runouts runout censored suspensions suspended survivors survived unbroken durchl\u00e4ufer",
    f"right {_BESIDE}",
)
_OVERSHOOT = 0.005  # a test machine stops a little after its limit
_LATE = 1.05  # and an operator later still
_USUAL_STOPS = 1e6, 2e6, 3e6, 5e6, 1e7, 2e7, 3e7, 5e7, 1e8, 1e9
_LEAST_STOP = 1e5  # cycles; a smaller round life is not taken as the point where tests were stopped


class Outcomes(NamedTuple):
    """For each group of specimens: its table row, whether it ran out, and its size."""

    rows: np.ndarray
    ran_out: np.ndarray
    counts: np.ndarray

    @property
    def run_outs(self) -> int:
        return int(self.counts[self.ran_out].sum())


def paired(request: Request) -> tuple[str, str] | None:
    """Find a pair of numeric columns, one for the failures and one for the run-outs."""
    failures, run_outs = (
        [name for name in request.called(role) if request.table.is_numeric(name)]
        for role in (FAILURES, RUN_OUTS)
    )
    return (failures[0], run_outs[0]) if len(failures) == len(run_outs) == 1 else None


def _by_hand(request: Request) -> tuple[str, np.ndarray] | None:
    """Read the run-outs from `runout=COLUMN=TEXT`. Without TEXT, marks such as 1 and yes count."""
    for role in (role for role in MARKS if role in request.by_hand):
        name, _, mark = request.by_hand[role].partition("=")
        name = name_of(request.table, name.strip())
        marks = [mark.strip().lower()] if mark else ["1", "yes", "y", "true", "x"]
        cells = [re.sub(r"[.,]0+$", "", cell.lower()) for cell in request.table.texts(name)]
        is_marked = np.isin(cells, marks)
        require(
            is_marked.any(),
            f"no cell of '{name}' is '{marks[0]}'. Name the mark, as in "
            f"{FLAG.format(role=role, name=f'{name}={cells[0]}')}.",
        )
        return name, is_marked == (role == "runout")
    return None


def marking(request: Request, lives: str | None = None) -> dict[str, str]:
    """The columns that say whether a test failed, and what each is read as."""
    if chosen := _by_hand(request):
        return {chosen[0]: "run-out marks"}
    if (pair := paired(request)) and lives not in pair:
        return dict(zip(pair, ("counts of failures", "counts of run-outs"), strict=True))
    found = marks_in.status_columns(request.table, lives or "")
    return dict.fromkeys((name for name in found if name in request.names), "run-out marks")


def _counted(columns: Columns, pair: tuple[str, str]) -> Outcomes:
    both = []
    for name, role in zip(pair, (FAILURES, RUN_OUTS), strict=True):
        counted = Role(f"counts of {role.name}", Kind.NUMBER, "")
        both.append(
            columns.counts(columns.add(Column(name, heading_of(name), counted)), blank=True)
        )
    size = len(columns.table)
    return Outcomes(np.tile(np.arange(size), 2), np.arange(2 * size) >= size, np.concatenate(both))


def _stopped(columns: Columns, lives: np.ndarray) -> float:
    """Return the life at which unmarked tests were stopped, since several are bunched there."""
    longest = float(lives.max())
    limit, bunch = float(f"{longest:.1e}"), lives >= longest * (1 - _OVERSHOOT)
    is_round = limit >= _LEAST_STOP and abs(longest / limit - 1) < _OVERSHOOT
    # How many would lie so close to the longest by chance, going by the lives a little under it.
    crowd = ((lives > 0.8 * longest) & ~bunch).sum() * _OVERSHOOT / 0.2
    if bunch.all() or (crowd > 0.2 and bunch.sum() < 3 + 4 * crowd):
        return np.inf
    width = np.ptp([*lives[bunch], limit]) / (limit * _OVERSHOOT)
    if is_round and bunch.sum() > 1 and crowd * min(width, 1) < 0.05 and crowd <= 0.2:
        columns.note(
            f"{bunch.sum()} unmarked lives end at {limit:g}, and were taken as run-outs. If they "
            "are failures, use --run-out-at inf."
        )
        _ask_about_stops(columns, lives[~bunch])
        return float(lives[bunch].min())
    rest = np.unique(lives[~bunch])
    is_alone = limit in _USUAL_STOPS and abs(longest / limit - 1) < _OVERSHOOT / 20
    is_bunched = (
        bunch.sum()
        >= 3 + (len(rest) < (~bunch).sum()) * np.unique_counts(lives[~bunch]).counts.max()
    )
    passed = max((stop for stop in _USUAL_STOPS if stop <= longest), default=longest)
    late, near = (lives >= passed).sum(), ((lives > 0.7 * passed) & (lives < passed)).sum()
    if 1 < longest / passed < _LATE and late > 2 + near / 2:
        _ask_about_stop(columns, passed)
    elif is_bunched or (is_alone and not _are_round(rest)):
        _ask_about_stop(columns, lives[bunch].min())
    else:
        _ask_about_stops(columns, lives)
    return np.inf


def _are_round(lives: np.ndarray) -> bool:
    return 2 * sum(float(f"{life:.1e}") == life for life in lives[:1000]) > len(lives[:1000])


def _ask_about_stops(columns: Columns, lives: np.ndarray) -> None:
    """Ask if several lives end at a usual limit, though others go beyond it."""
    at_stop = [abs(lives / stop - 1) < _OVERSHOOT / 5 for stop in _USUAL_STOPS]
    most = np.argmax(np.sum(at_stop, axis=1))
    others = np.unique(lives[~at_stop[most]])
    if at_stop[most].sum() > 1 + len(lives) / 100 and not _are_round(others):
        _ask_about_stop(columns, _USUAL_STOPS[most])


def _ask_about_stop(columns: Columns, stop: float) -> None:
    columns.ask(
        f"no run-out is marked, but tests seem to have been stopped at {stop:g}. Mark the "
        f"run-outs, or give --run-out-at {0.999 * stop:.4g}. If all failed, give --run-out-at inf."
    )


def _doubt_marks(request: Request, columns: Columns, lives: np.ndarray | None) -> None:
    """Ask about columns that may mark run-outs. In tests at a stress, those have long `lives`."""
    labels = request.called(roles.LABEL)
    for name in dict.fromkeys([*columns.spare(), *request.called(roles.REMARK), *labels]):
        texts = columns.table.texts(name)
        is_named = any(
            re.search(r"(?i:run.?out)|[ (](RO|DL)\b", text) for text in (name, *set(texts))
        )
        is_flag = len(set(texts)) == 2 < len(texts) or 0 < texts.count("") < len(texts)
        if is_flag and lives is not None:
            each = (lives[np.equal(texts, text)] for text in set(texts))
            is_flag = any(
                own.min() >= np.median(lives) and own.max() == lives.max() for own in each
            )
        is_condition = heading_of(name).unit or roles.OTHER_QUANTITIES.is_named_by(heading_of(name))
        if is_named or (is_flag and not is_condition and name not in labels):
            columns.ask(
                f"'{name}' sets some rows apart, with {listed(sorted(set(texts) - {''}), 4)}. If a "
                "mark means a run-out, give "
                f"{FLAG.format(role='runout', name=f'{name}=MARK')}. If not, give "
                f"{FLAG.format(role='ignore', name=name)}."
            )


def ask_for_one_ratio(columns: Columns) -> None:
    if "R" in columns and np.ptp(columns.numbers("R")):
        name = columns["R"].name
        columns.ask(
            f"'{name}' varies, but Paris's law holds for one load ratio. Fit each R apart, or pool "
            f"them with {FLAG.format(role='ignore', name=name)}."
        )


def outcomes(
    request: Request, columns: Columns, name: str, lives: np.ndarray | None, is_life: bool = True
) -> Outcomes:
    """Return the outcome of each test.

    `name` is the column that may carry marks such as 5000+, and `lives` are its values.
    """
    table, chosen, marks = request.table, _by_hand(request), marking(request, name)
    if not chosen and (pair := paired(request)) and name not in pair:
        return _counted(columns, pair)
    ignored = set(table.names) - set(request.names)
    ran_out = (
        chosen[1] | marks_in.has_mark(table, name)
        if chosen
        else marks_in.found(table, name, besides=ignored)
    )
    for other in set(columns.spare()) & {*request.called(FAILURES), *request.called(RUN_OUTS)}:
        columns.ask(
            f"'{other}' seems to count specimens. Give two columns of counts, `failures` and "
            f"`run-outs`, or else {FLAG.format(role='ignore', name=other)}."
        )
    is_repeated = 2 * len(set(table.texts(name))) <= len(table)  # as the levels of a staircase are
    if (is_life or is_repeated) and not (marks or ran_out.any()) and request.run_out_at is None:
        _doubt_marks(request, columns, None if "value" in columns else lives)
    if lives is not None and request.run_out_at is not None:
        # --run-out-at is in the column's own unit, or in cycles if no cell reaches that value.
        typed = table.units_in_cells(name)[0].numbers(name, marked=True, blank=True)
        own = typed if request.run_out_at <= np.nanmax(typed) else lives
        ran_out = ran_out | (own >= request.run_out_at * (1 - 1e-9))
    elif lives is not None and is_life and not (marks or ran_out.any()):
        ran_out = lives >= _stopped(columns, lives)
    counts = columns.counts("count") if "count" in columns else np.ones(len(table))
    return Outcomes(np.arange(len(table)), ran_out, counts)
