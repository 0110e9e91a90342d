"""A study, from its file to its result."""

import hashlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from jaxrel.core.checks import require
from jaxrel.core.errors import at, choose
from jaxrel.core.problem import Problem
from jaxrel.core.result import Result, Seconds
from jaxrel.methods.catalogue import METHODS, options_of
from jaxrel.methods.sensitivity import sensitivity
from jaxrel.methods.sweep import sweep
from jaxrel.runtime.precision import float64
from jaxrel.study import kinds, schema, source, sweep_table, variables

_PROBLEM_KEYS = ("fast_math", "black_box", "step")


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@dataclass(frozen=True)
class Study:
    path: Path
    folder: Path
    tables: schema.Tables
    function: Any
    checksums: dict[str, str]
    warnings: list[str]

    @classmethod
    def read(cls, path: Path, changes: Sequence[str] = ()) -> "Study":
        table, folder, before = source.load(path, changes)
        with at(path), float64():
            tables = schema.tables(table)
            with at("analysis"):
                keys = {key for method in METHODS.values() for key in options_of(method)}
                known = ["method", *sorted(keys), "sensitivity", *_PROBLEM_KEYS]
                tables.analysis = schema.known_keys(tables.analysis, known)
            with at("model"):
                function, files = kinds.build(tables.model, folder)
        now = {os.path.relpath(file, folder): _checksum(file) for file in files if file.is_file()}
        changed = [name for name in now if before.get(name, now[name]) != now[name]]
        warnings = [f"{name} has changed since this result was saved." for name in changed]
        return cls(path, folder, tables, function, now, warnings)

    @property
    def title(self) -> str:
        return self.tables.title or self.path.stem

    def problem(self, design: Mapping[str, Any]) -> Problem:
        inputs = variables.inputs(self.tables.variables, design)
        flags = {k: v for k, v in self.tables.analysis.items() if k in _PROBLEM_KEYS}
        given = {"function": self.function, "inputs": inputs | dict(design), **flags}
        return schema.call(Problem, given | {"correlation": self.tables.correlation})

    def run(self, **overrides: Any) -> Result:
        """Run the [analysis] table. `overrides` that are not None replace its keys."""
        options = {k: v for k, v in self.tables.analysis.items() if k not in _PROBLEM_KEYS}
        options |= {key: value for key, value in overrides.items() if value is not None}
        with at(self.path):
            name = choose("method", options.pop("method", "auto"), METHODS)
            wanted = options.pop("sensitivity", False)
            require(isinstance(wanted, bool), "analysis.sensitivity must be true or false.")
            # Keys of other methods may stay, so that one study can be run by each.
            used, problem = _taken(METHODS[name], options), self.problem({})
            if self.tables.sweep:
                with at("sweep"):
                    values, cases = sweep_table.read(self.tables.sweep)
                result = sweep(problem, values, cases=cases, method=name, **used)
            else:
                result = METHODS[name](problem, **used)
            if wanted and result.status != "interrupted":
                result = _joined(result, sensitivity(problem, **_taken(sensitivity, options)))
        result.warnings.extend(self.warnings)
        if unused := [key for key in options if key not in used]:
            result.notes.append(f"The method {name} does not use {', '.join(unused)}.")
        return result

    def record(self, out: Path) -> dict[str, Any]:
        """What a result saved in `out` needs for the study to be run again."""
        try:
            folder = os.path.relpath(self.folder.resolve(), out.resolve())
        except ValueError:  # another drive
            folder = str(self.folder.resolve())
        return {
            "format": source.RESULT_FORMAT,
            "study": _spelled(self.tables.model_dump(exclude_defaults=True)),
            "folder": Path(folder).as_posix(),
            "files": self.checksums,
        }


def _taken(method: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in options.items() if key in options_of(method)}


def _joined(result: Result, more: Result) -> Result:
    seconds = result.seconds.compile + more.seconds.compile, result.seconds.run + more.seconds.run
    return replace(
        result,
        gamma=more.gamma,
        derivatives=more.derivatives,
        derivative_errors=more.derivative_errors,
        warnings=list(dict.fromkeys(result.warnings + more.warnings)),
        evaluations=result.evaluations + more.evaluations,
        seconds=Seconds(*seconds),
        _exhibits=[e for e in result._exhibits if getattr(e, "name", "") != "derivatives"]
        + [e for e in more._exhibits if getattr(e, "name", "") in ("gamma", "derivatives")],
    )


def _spelled(value: Any) -> Any:
    """Strict JSON has no infinity, and a study accepts it as text."""
    if isinstance(value, dict):
        return {key: _spelled(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_spelled(item) for item in value]
    return str(value) if value in (float("inf"), float("-inf")) else value


def run_study(path: str | os.PathLike[str], changes: Sequence[str] = ()) -> Result:
    """Run a study file, as `jaxrel run` does. Each of `changes` is like `"analysis.seed=2"`."""
    return Study.read(Path(path), changes).run()
