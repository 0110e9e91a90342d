"""Finished runs, one line each, so that a study can resume without repeating any."""

import hashlib
import json
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from jaxrel.core.errors import InputError
from jaxrel.core.files import prepare_folder, unwritable, write_text
from jaxrel.core.model import SolverRun

FORMAT = 2  # a line of format 1 has no `behind` and no `sum`


def _sum(entry: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(entry).encode()).hexdigest()[:16]


class Journal:
    """The finished runs.

    A key covers the inputs, the command and the copied files of a run. `behind` covers any other
    file that the command names, and what its Python functions use. So stale lines never match.
    What the first run itself changes, such as a log, is an output and is left out of `behind`.
    """

    def __init__(self, path: Path, behind: Callable[[], dict[str, str]]) -> None:
        self._path, self._behind, self.runs = path, behind(), dict[str, SolverRun]()
        self._behind_now, self._has_run = behind, False
        self._earlier: dict[str, dict[str, Any]] = {}
        prepare_folder(path.parent)
        if not path.exists():
            write_text(path, json.dumps({"jaxrel_journal": FORMAT}))
        try:
            with path.open("rb+") as file:  # find out now if it cannot be written
                head, *lines = file.read().split(b"\n")
        except OSError as error:
            raise unwritable(path, error) from None
        try:
            known = (version := json.loads(head)["jaxrel_journal"]) <= FORMAT
        except (ValueError, TypeError, KeyError):
            known = False
        if not known:
            raise InputError(
                f"{path}: this is not a journal that this version of jaxrel can read. Move the "
                "file out of this folder."
            )
        present = {*self._behind.values()}
        for line in lines:
            # A run whose line was cut short or changed is repeated.
            with suppress(ValueError, TypeError, KeyError, AttributeError):
                entry = json.loads(line)
                key, outputs, inputs = entry["key"], dict(entry["outputs"]), dict(entry["inputs"])
                if version == 1 and not entry.keys() & {"sum", "behind"}:
                    self._earlier[key] = entry
                    continue
                self._earlier.pop(key, None)
                if entry.pop("sum") == _sum(entry) and present.issuperset(entry["behind"]):
                    self.runs[key] = SolverRun(inputs, outputs, str(entry.get("for", "")))

    def adopt(self, key_of: Callable[[dict[str, Any]], str]) -> None:
        """Tie this solver's lines of format 1 to its present scripts, by adding them again."""
        for key, entry in self._earlier.items():
            with suppress(TypeError, ValueError):  # the inputs are those of another model
                if key_of(entry["inputs"]) == key:
                    self._write(key, entry["inputs"], entry["outputs"], str(entry.get("for", "")))

    def is_stale(self) -> bool:
        return not self._behind.items() <= self._behind_now().items()

    def add(self, key: str, inputs: Any, outputs: dict[str, float], purpose: str) -> None:
        """Record a run. `purpose` names the analysis that counts it against a budget, if any."""
        if not self._has_run:
            self._behind = dict(self._behind.items() & self._behind_now().items())
            self._has_run = True
        self._write(key, inputs, outputs, purpose)

    def _write(self, key: str, inputs: Any, outputs: dict[str, float], purpose: str) -> None:
        self.runs[key] = SolverRun(inputs, outputs, purpose)
        entry = {"key": key, "inputs": inputs, "outputs": outputs}
        entry["behind"] = sorted(self._behind.values())
        entry |= {"for": purpose} if purpose else {}
        try:
            with self._path.open("a", encoding="utf-8") as file:
                file.write("\n" + json.dumps(entry | {"sum": _sum(entry)}))
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise unwritable(self._path, error) from None
