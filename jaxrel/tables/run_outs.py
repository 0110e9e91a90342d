"""Which rows of a table are marked as run-outs."""

import re
from collections.abc import Collection

import numpy as np

from jaxrel.tables.cells import bare, is_number, split_unit, unmarked
from jaxrel.tables.headings import words_of
from jaxrel.tables.table import Table

_FAILED = r"fail(ed|ures?)?|fractured?|broken?|ruptured?|bruch|ausfall"
_RAN_OUT = (
    r"r(u|a)nouts?|(right)?censored|suspen(ded|sions?)|surviv(ed|or)|durchl(\u00e4|ae)ufer|intact"
    r"|pass(ed)?"
    rf"|(no|not|un|didnot|didnt|kein|ohne)({_FAILED}|break)"
)
_STATUS = r"status|state|event|flag|censor(ing)?|cens|outcome|result|delta|column\d+"
_SEEN = r"^(event|failure)?(observed|occurred)$"
_ZERO_DECIMALS = r"[.,]0+([eE][-+]?0+)?$"
_YES = {"1", "true", "yes", "y", "x", "wahr", "ja"}
_NO = {"0", "false", "no", "n", "falsch", "nein"}
_UNCLEAR = (
    "does not say whether the part failed. Write 'failed' or 'runout' in each row, or name a "
    "column of 1 and 0 `failed` or `runout`. A fit also takes --columns runout=COLUMN=MARK."
)


def has_mark(table: Table, name: str) -> np.ndarray:
    """Which cells are marked as run-outs, as '5000+' is."""
    return np.array([cell != unmarked(cell) for cell in table.texts(name)])


def found(
    table: Table, name: str, flag: str | None = None, besides: Collection[str] = ()
) -> np.ndarray:
    """Which lives in column `name` ended without failure.

    They are marked as in '5000+', or by the column `flag`, by default any that says so.
    """
    marked, unread = has_mark(table, name), {table.named(name), *besides}
    others = [table.named(flag)] if flag else [n for n in table.names if n not in unread]
    said = {n: states for n in others if (states := _states(table, n, bool(flag))) is not None}
    clear = {n: states for n, states in said.items() if states.min() >= 0}
    for other, states in said.items():
        if not clear and (flag or not marked.any() or (marked < (states == 1)).any()):
            raise table.error(other, states.argmin(), _UNCLEAR)
    result = marked if marked.any() or not clear else next(iter(clear.values())) == 1
    for other, states in clear.items():
        if (differs := result != states).any():
            raise table.error(other, differs.argmax(), "contradicts another run-out mark.")
    return result


def status_columns(table: Table, besides: str) -> list[str]:
    """Return the columns from which `found` can read the run-outs."""
    states = {name: _states(table, name, False) for name in table.names if name != besides}
    return [name for name, found in states.items() if found is not None and found.min() >= 0]


def _states(table: Table, name: str, chosen: bool) -> np.ndarray | None:
    """Return 1 for a run-out, 0 for a failure, -1 for neither. None if not a status column."""
    cells = [re.sub(_ZERO_DECIMALS, "", cell) for cell in table.texts(name)]
    words = {cell: cell if is_number(cell) else bare(cell) or cell for cell in set(cells)}
    used = set(words.values())
    title = re.sub("^is|(flag|parameter|indicator|marker|code)$", "", bare(split_unit(name)[0]))
    state = {w: 0 for w in used if re.fullmatch(_FAILED, w)}
    state |= {w: 1 for w in used if re.fullmatch(f"{_RAN_OUT}|runout.*", w)}
    is_status = chosen or any(re.fullmatch(_STATUS, w) for w in (title or "flag", *words_of(name)))
    title = re.sub(_SEEN, "failed", title)
    if re.fullmatch(f"{_FAILED}|{_RAN_OUT}", title) and (chosen or used & (_YES | _NO)):
        yes = int(not re.fullmatch(_FAILED, title))
        state |= dict.fromkeys(_YES, yes) | dict.fromkeys(_NO if used & _NO else [""], 1 - yes)
    elif is_status and used <= {"f", "s", "c", "r", "ro", ""}:
        state = {w: int(w != "f") for w in used if w}
    elif not (state or chosen or (is_status and used <= _YES | _NO | {"", "2", "-1"})):
        return None
    if set(state.values()) == {1}:
        state[""] = 0  # only the run-outs were labelled
    return np.array([state.get(words[cell], -1) for cell in cells])
