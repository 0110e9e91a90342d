"""Checking a solver's output for failure, since some solvers fail and still exit with status 0."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxrel.core.checks import require
from jaxrel.core.errors import InputError, only
from jaxrel.core.files import decoded, require_file

LOG = "jaxrel.log"
FILE_LIMIT, _QUOTED = 2**31, 160  # bytes of a file, and characters of a line
# The first pattern is for CalculiX. The others are for Abaqus's log, .dat, .msg and .sta files.
_GAVE_UP = re.compile(
    r"^ *\*ERROR\b|^ *\*\*\* ?ERROR\b|Abaqus\S* .*exited with (?:an )?error|^ *Abaqus Error:"
    r"|THE ANALYSIS HAS NOT BEEN COMPLETED",
    re.MULTILINE,
)
_MESSAGE_FILES = ".dat", ".msg", ".sta"
_NO_LICENCE = re.compile(
    r"Error checking out Abaqus licen[cs]e|^ *Licen[cs]e checkout failed", re.M
)
Given = str | Mapping[str, Any] | Sequence[str | Mapping[str, Any]] | None


def text_of(path: Path) -> str:
    """The text of a solver's file. Fortran programs may leave NUL in it."""
    require_file(path, FILE_LIMIT)
    return decoded(path.read_bytes()).replace("\0", "").replace("\r", "")


def compiled(regex: str) -> re.Pattern[str]:
    try:
        return re.compile(regex, re.MULTILINE)
    except re.error as error:
        raise InputError(f"the regex is faulty: {error}.") from None


def _line_with(pattern: re.Pattern[str], path: Path) -> str | None:
    text = text_of(path) if path.is_file() and path.stat().st_size else ""
    if not (text and (found := pattern.search(text))):
        return None
    start = text.rfind("\n", 0, found.start()) + 1
    return text[start : start + _QUOTED].partition("\n")[0].strip()


@dataclass(frozen=True)
class Sign:
    """Text that a finished run must have written in `file`, or must not."""

    regex: str
    file: str
    is_wanted: bool

    def complaint(self, folder: Path) -> str | None:
        line = _line_with(compiled(self.regex), folder / self.file)
        if self.is_wanted:
            return f"{self.file} has nothing that matches '{self.regex}'" if line is None else None
        return None if line is None else f"{self.file} says '{line}'"


def signs_of(given: Given, is_wanted: bool) -> list[Sign]:
    signs = []
    for entry in [given] if isinstance(given, str | Mapping) else given or ():
        table = entry if isinstance(entry, Mapping) else {"regex": entry}
        only(table, "regex", "file")
        regex, file = table.get("regex"), table.get("file", LOG)
        require(
            isinstance(regex, str) and isinstance(file, str) and bool(regex),
            "give a regular expression, or a table { regex, file }.",
        )
        signs.append(Sign(compiled(str(regex)).pattern, file, is_wanted))
    return signs


def licence_refusal(folder: Path) -> str | None:
    return _line_with(_NO_LICENCE, folder / LOG)


def require_finished(folder: Path, signs: Sequence[Sign]) -> None:
    written = sorted(path for path in folder.iterdir() if path.suffix.lower() in _MESSAGE_FILES)
    for path in (folder / LOG, *written):
        if line := _line_with(_GAVE_UP, path):
            raise RuntimeError(f"{path.name} says '{line}'")
    for sign in signs:
        if complaint := sign.complaint(folder):
            raise RuntimeError(complaint)
