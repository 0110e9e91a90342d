"""Reading one number from what a solver wrote."""

import inspect
import json
import math
import re
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxrel.core.errors import InputError, at, choose, only
from jaxrel.core.files import read_text
from jaxrel.models.external.messages import FILE_LIMIT, LOG, compiled, text_of

_HEADING = re.compile(r"K\s+F A C T O R\s+E S T I M A T E S")
_ROWS = {"K1": "K1:", "K2": "K2:", "K3": "K3:", "angle": r"DIRECTION\s*\(DEG\):", "J": "J from Ks:"}
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[EeDd][-+]?\d+|[-+]\d{3})?"
_EXPONENT = re.compile(r"[EeDd][-+]?\d+")
_READERS = {
    "regex": ("file",),
    "json": ("file",),
    "abaqus": ("file", "position", "contour"),
    "stress": ("file", "field", "step", "components", "units"),
    "function": (),
}


def hook_inputs(hook: Callable[..., object]) -> list[inspect.Parameter]:
    """The arguments of a user's function, after the folder of the run."""
    return list(inspect.signature(hook).parameters.values())[1:]


def call_hook(hook: Callable[..., Any], folder: Path, values: Mapping[str, Any]) -> Any:
    return hook(folder, **{p.name: values[p.name] for p in hook_inputs(hook) if p.name in values})


def _number(text: str) -> float:
    """Fortran writes D for E, and drops the letter before a three-digit exponent."""
    return float(re.sub(r"(?<=[\d.])(?=[-+]\d)", "E", text.strip().upper().replace("D", "E")))


def _matched_number(match: re.Match[str]) -> float:
    digits = match[1] or ""
    if digits and (exponent := _EXPONENT.match(match.string, match.end(1))):
        raise InputError(
            f"the regex reads {digits} from {digits}{exponent[0]}, without the exponent. Write "
            r"the group as (\S+)."
        )
    return _number(digits)


def abaqus_table(text: str, row: str) -> list[list[float]]:
    """From the last increment: the row's value on each contour, for each crack front position."""
    tables = _HEADING.split(text)
    if len(tables) < 2:
        raise InputError("it has no K factor table. Ask for *CONTOUR INTEGRAL, TYPE=K FACTORS.")
    found: list[list[float]] = []
    current: list[float] | None = None
    total = before = 0  # the contours named so far, and those in earlier blocks
    for line in tables[-1].split("\n"):
        if "E S T I M A T E S" in line:
            break
        label = re.search(_ROWS[row], line)
        words = line[label.end() :].split() if label else line.split()
        if label:
            if not words or not all(re.fullmatch(_NUMBER, word) for word in words):
                raise InputError(f"the row `{line.strip()[:60]}` is damaged.")
            # Under a heading of later contours, a row continues an earlier row that stopped there.
            # If one heading names all the contours, the blocks of a position follow one another.
            unfinished = [v for v in found[-1:] if len(v) < total and not re.search(r"-\d+-", line)]
            current = next((v for v in found if len(v) == before), next(iter(unfinished), []))
            if not current:
                found.append(current)
            current += map(_number, words)
        elif words and all(word.isdigit() for word in words):
            if int(words[0]) == total + 1:
                before, total = total * bool(found), int(words[-1])
            current = None
        elif words and current is not None and all(re.fullmatch(_NUMBER, word) for word in words):
            current += map(_number, words)  # a long row wraps onto the next line
        elif words:
            current = None
    if not found or any(len(values) != (total or len(found[0])) for values in found):
        raise InputError(f"its last K factor table has no whole {row} row.")
    return found


@dataclass(frozen=True)
class Output:
    reader: str
    what: Any
    options: Mapping[str, Any]

    @classmethod
    def of(cls, table: Mapping[str, Any]) -> "Output":
        readers = [key for key in table if key in _READERS]
        if len(readers) != 1:
            raise InputError(f"give exactly one of: {', '.join(_READERS)}.")
        reader, what = readers[0], table[readers[0]]
        options = {key: value for key, value in table.items() if key != reader}
        only(options, *_READERS[reader])
        if not (callable(what) if reader == "function" else isinstance(what, str)):
            raise InputError(
                f'{reader} cannot be {what!r}. Give text; a function is "file.py:name".'
            )
        if reader == "regex" and compiled(what).groups != 1:
            raise InputError("the regex needs exactly one (group), around the number.")
        choices = {"abaqus": _ROWS, "stress": ("max_principal", "max_von_mises")}
        return cls(
            reader, choose(reader, what, choices[reader]) if reader in choices else what, options
        )

    def _from_file(self, path: Path) -> Any:
        options = {key: value for key, value in self.options.items() if key != "file"}
        if self.reader == "stress":
            from jaxrel.fe.components import largest_principal, largest_von_mises
            from jaxrel.fe.reading import read_stress

            measure = largest_principal if self.what == "max_principal" else largest_von_mises
            return measure(read_stress(path, **options).values)
        if self.reader == "json":
            value = json.loads(read_text(path, FILE_LIMIT))
            for key in self.what.split("."):
                value = value[int(key) if isinstance(value, list) else key]
            return value
        if self.reader == "regex":
            if matches := deque(compiled(self.what).finditer(text_of(path)), maxlen=1):
                return _matched_number(matches[0])
            raise InputError("nothing in it matches the regex.")
        rows = abaqus_table(text_of(path), self.what)
        # By default the last contour, at the position where the row is largest.
        contour, position = options.get("contour", len(rows[0])), options.get("position")
        if not (1 <= contour <= len(rows[0]) and (position is None or 1 <= position <= len(rows))):
            raise InputError(
                f"it has {len(rows)} position(s) and {len(rows[0])} contour(s), counted from 1."
            )
        values = [row[contour - 1] for row in rows]
        return values[position - 1] if position else max(values, key=abs)

    def read(self, folder: Path, values: Mapping[str, Any]) -> float:
        if self.reader == "function":
            value = call_hook(self.what, folder, values)
        else:
            with at(path := folder / self.options.get("file", LOG)):
                value = self._from_file(path)
        if isinstance(value, bool | str) or not math.isfinite(value):
            raise InputError(f"an output is {value!r}, not a finite number")
        return float(value)
