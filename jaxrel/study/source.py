"""Load a study as a plain table from a TOML file or a saved result, and apply any changes."""

import json
import re
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxrel.core.errors import InputError, at
from jaxrel.core.files import read_text
from jaxrel.study import migration

MAX_BYTES = 4 * 2**20
RESULT_FORMAT = 2
_MAX_RESULT_BYTES = 256 * 2**20

_TEXT_OR_KEY = re.compile(
    r'"""(?:\\[\s\S]|[^\\])*?"{3,5}|"(?:\\.|[^"\\\n])*"|#.*|'
    r"'''[\s\S]*?'{3,5}|'[^'\n]*'|"
    r"\b(?P<key>[^\W\d]\w*)(?=[ \t]*[=.]|\])"
)
_HINTS = (
    ("^```", "Remove the lines of backticks."),
    ("[\u201c\u201d\u2018\u2019\u201e]", 'Use straight quotes: ".'),
    (r'"[^"]*\\', "Write paths with forward slashes."),
    (r"\d,\d", "Write decimals with a point, and no thousands separator."),
    (r"[\s=\[,-]\.\d|\d\.(?!\d)", "A number needs a digit on each side of its point: 0.5, 5.0."),
    (r"\d[dD][-+]?\d", "Write an exponent with e."),
    (r"\d\s*%", "Write a percentage as a fraction: 5% is 0.05."),
    (r"\b(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"\{[^}]*$", "Keep each { ... } on one line."),
    (r"=\s*[-\d.e]+\s*[A-DF-Za-df-z*/]", "Give a bare number, without a unit or arithmetic."),
    (r"=\s*[A-Za-z]", "Put text in quotes."),
)


def _with_quoted_names(text: str) -> str:
    """Quote non-ASCII keys such as Greek letters. TOML requires this, which few users know."""

    def quoted(match: re.Match[str]) -> str:
        return f'"{match[0]}"' if match["key"] and not match[0].isascii() else match[0]

    return text if text.isascii() else _TEXT_OR_KEY.sub(quoted, text)


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(_with_quoted_names(text))
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
        line = line.strip()[:200]
        hint = next((h for pattern, h in _HINTS if re.search(pattern, line)), "Check this line.")
        if re.search("overwrite|twice|Duplicate", str(error)):
            hint = "A key or a table is given twice. Keep one."
        raise InputError(f"{error}, in `{line}`. {hint}") from None
    except (RecursionError, ValueError):
        raise InputError("a value is too long or nested too deeply. Check the file.") from None


class Source(NamedTuple):
    """A study's table, and the `folder` that its paths are relative to.

    Attributes:
        checksums: The checksums of the study's files at the time a result was saved.
        earlier: For a result of an earlier format, the changes that restore its defaults.
        pf: The pf of a saved result.
    """

    table: dict[str, Any]
    folder: Path
    checksums: dict[str, str]
    earlier: list[str] | None = None
    pf: float | None = None


def _from_result(path: Path) -> Source:
    text = read_text(path, _MAX_RESULT_BYTES)
    try:
        saved = json.loads(text)
        if saved["format"] > RESULT_FORMAT:
            raise InputError(
                f"{path}: this file was written by a newer jaxrel. Upgrade jaxrel to read it."
            )
        study = {"title": saved.get("title", "")} | saved["study"]
        earlier = migration.defaults(saved) if saved["format"] < RESULT_FORMAT else None
        folder, files = path.parent / saved["folder"], dict(saved["files"])
        return Source(changed(study, earlier or ()), folder, files, earlier, saved.get("pf"))
    except InputError:
        raise
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        raise InputError(
            f"{path}: this is not a complete result.json from `jaxrel run --out`. Give a "
            "study file."
        ) from None


def _change(table: dict[str, Any], change: str, kept: set[str]) -> None:
    key, equals, text = (part.strip() for part in change.partition("="))
    if not (key and equals and text):
        raise InputError("write it as KEY=VALUE, as in analysis.seed=2.")
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        value = text  # the shell has already removed the quotes
    *parents, last = [part.strip('"') for part in re.findall(r'"[^"]*"|[^.]+', key)] or [key]
    for name in parents:
        name = name if name in table else next((k for k in table if k.lower() == name), name)
        table = table.setdefault(name, {})
        if not isinstance(table, dict):
            raise InputError(
                f"{name} is a plain value and has no keys. Set the whole value instead."
            )
    table[last] = value
    # These two keys are alternatives, so setting one removes the other.
    pair = {"samples", "cov"} if parents == ["analysis"] else {"std", "cov"}
    if (
        last in pair
        and parents != ["variables"]
        and ".".join([*parents, *pair - {last}]) not in kept
    ):
        table.pop((pair - {last}).pop(), None)


def changed(table: dict[str, Any], changes: Sequence[str]) -> dict[str, Any]:
    for change in changes:
        with at(f"--set {change}"):
            _change(table, change, {other.partition("=")[0].strip() for other in changes})
    return table


def is_result(path: Path) -> bool:
    return path.suffix.lower() == ".json"


def load(path: Path, changes: Sequence[str] = ()) -> Source:
    if is_result(path):
        found = _from_result(path)
    else:
        text = read_text(path, MAX_BYTES)
        with at(path):
            found = Source(_parse(text), path.parent, {})
    return found._replace(table=changed(found.table, changes))
