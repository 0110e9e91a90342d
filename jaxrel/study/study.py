"""Read a study file and run its analyses."""

import datetime
import inspect
import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from jaxrel.core.checks import require
from jaxrel.core.errors import InputError, Question, at, choose
from jaxrel.core.files import checksum, relative
from jaxrel.core.findings import Findings
from jaxrel.core.keys import call, known_keys
from jaxrel.core.model import ExternalModel
from jaxrel.core.problem import Problem, parents_among, takes
from jaxrel.core.questions import gathered
from jaxrel.core.result import Result
from jaxrel.core.summary import number
from jaxrel.engine.analysis import start
from jaxrel.engine.settings import Settings
from jaxrel.methods import METHODS, method_named
from jaxrel.methods.optimize_design import optimize_design
from jaxrel.methods.sensitivity import sensitivity
from jaxrel.methods.sweep import sweep
from jaxrel.runtime.precision import float64
from jaxrel.runtime.runner import together
from jaxrel.study import (
    design_table,
    fitted,
    joining,
    kinds,
    migration,
    schema,
    source,
    sweep_table,
    variables,
)
from jaxrel.study.consent import Consent

_EARLIER = "An earlier release saved this result."
_SAME = 0.05  # relative change of a pf
_OWN_KEYS = "threads", "device", "checkpoint"
PROBLEM_KEYS = ("fast_math", "black_box", "step")


@dataclass(frozen=True)
class Study:
    path: Path
    consent: Consent
    tables: schema.Tables
    function: Any
    checksums: dict[str, str]
    findings: Findings
    further: list["Study"]  # one for each [[more]] table
    written: schema.Tables  # without the lines that its fits add
    saved_pf: float | None = None  # of the earlier release's result that this study repeats

    @classmethod
    def read(cls, path: Path, changes: Sequence[str] = (), trust: bool = False) -> "Study":
        found = source.load(path, changes)
        consent = Consent(trust or not source.is_result(path), found.folder, found.checksums)
        with at(path):
            study, written = cls._whole(path, consent, found.table), found.earlier or []
            if found.earlier is not None and (asked := study.questions()):
                answers = migration.one_threshold(found.table, asked)
                answers += migration.answers(found.table, asked)
                study = cls._whole(path, consent, source.changed(found.table, answers))
                study.findings.warnings.append(
                    f"{_EARLIER} It did not ask, and took {', '.join(answers)}."
                )
        if written:
            study.findings.notes.append(
                f"{_EARLIER} Its defaults are written in: {', '.join(written)}."
            )
        study.findings.warnings.extend(
            f"{name} has changed since this result was saved."
            for name, now in study.checksums.items()
            if found.checksums.get(name, now) != now
        )
        return replace(
            study, saved_pf=found.pf if found.earlier is not None and not changes else None
        )

    @classmethod
    def _whole(cls, path: Path, consent: Consent, table: Mapping[str, Any]) -> "Study":
        study = cls._of(path, consent, table, None)
        for position, more in enumerate(study.tables.more, 1):
            with at(f"more {position}"):
                study.further.append(study.changed_by(more))
            study.checksums.update(study.further[-1].checksums)
        return study

    def questions(self) -> Sequence[Question]:
        """What the first analysis would ask. A design is asked once it runs."""
        if self.tables.design or isinstance(self.function, ExternalModel):
            return getattr(self.function, "questions", ())
        try:
            with gathered(), float64():
                start(self.problem())
        except InputError as error:
            return error.questions
        return ()

    @classmethod
    def _of(cls, path: Path, consent: Consent, table: Mapping[str, Any], function: Any) -> "Study":
        written, folder, files = schema.tables(table), consent.folder, list[Path]()
        tables, data, found = fitted.with_fits(written, folder)
        with at("analysis"):
            keys = {key for name in METHODS for key in _options_of(method_named(name))}
            known = ["method", *sorted(keys), "sensitivity", *PROBLEM_KEYS]
            tables.analysis = known_keys(tables.analysis, known)
        require(not (tables.design and tables.sweep), "give a [design] or a [sweep], not both.")
        if function is None:
            designed = tables.design.get("variables")
            inputs = [*tables.variables, *(designed if isinstance(designed, dict) else ())]
            with at("model"), float64():
                function, files = kinds.build(tables.model, consent, inputs)
        files = [*files, *data, *variables.files(tables.variables, folder)]
        now = {os.path.relpath(file, folder): checksum(file) for file in files if file.is_file()}
        return cls(path, consent, tables, function, now, found, [], written)

    def changed_by(self, changes: Mapping[str, Any]) -> "Study":
        """Return the study of a [[more]] table: the same model and inputs, a new analysis."""
        own = known_keys(changes, schema.Tables.model_fields.keys() - {"more", "fit"})
        table = _merged(self.tables.model_dump(include={"model", "variables", "correlation"}), own)
        return self._of(self.path, self.consent, table, None if "model" in own else self.function)

    @property
    def folder(self) -> Path:
        return self.consent.folder

    @property
    def title(self) -> str:
        return self.tables.title or self.path.stem

    def problem(self, /, **design: Any) -> Problem:
        inputs = variables.inputs(self.tables.variables, design, self.folder)
        for name in inputs.keys() & design.keys():
            raise InputError(f"{name} is a design variable, so remove it from [variables].")
        parents = parents_among(inputs)
        inputs |= {k: v for k, v in design.items() if k in parents or takes(self.function, k)}
        flags = {k: v for k, v in self.tables.analysis.items() if k in PROBLEM_KEYS}
        given = {"function": self.function, "inputs": inputs, **flags}
        problem = call(Problem, given | {"correlation": self.tables.correlation})
        for key, value in self.tables.model.items():
            if key.lower() == "system":
                problem = replace(problem, system=value)
        return problem

    def analyse(self, overrides: Mapping[str, Any]) -> Result:
        options = {k: v for k, v in self.tables.analysis.items() if k not in PROBLEM_KEYS}
        options |= {key: value for key, value in overrides.items() if value is not None}
        name = choose("method", options.pop("method", "auto"), METHODS)
        wanted = options.pop("sensitivity", False)
        require(isinstance(wanted, bool), "analysis.sensitivity must be true or false.")
        if isinstance(self.tables.analysis.get("checkpoint"), str) and not overrides.get(
            "checkpoint"
        ):
            options["checkpoint"] = self.folder / options["checkpoint"]
        # Keys of other methods may stay, so that one study can be run by each.
        used = _taken(optimize_design if self.tables.design else method_named(name), options)
        if self.tables.design:
            with at("design"):
                arguments = call(design_table.arguments, self.tables.design)
            result = optimize_design(problem=self.problem, **arguments, **used)
            if name != "auto":
                result.notes.append(
                    "A design does not use analysis.method. Its method is set by design.constraint."
                )
        elif self.tables.sweep:
            with at("sweep"):
                values, cases = sweep_table.read(self.tables.sweep)
            result = sweep(self.problem(), values, cases=cases, method=name, **used)
        else:
            result = method_named(name)(self.problem(), **used)
        if wanted and result.status != "interrupted":
            own = _taken(sensitivity, options | {"checkpoint": None})
            result = joining.with_sensitivities(
                result, sensitivity(self.problem(**result.design or {}), **own)
            )
        if unused := [key for key in options if key not in used]:
            result.notes.append(f"This method does not use {', '.join(unused)}.")
        return result

    def run(self, **overrides: Any) -> Result:
        """Run every analysis. `overrides` that are not None replace keys of [analysis]."""
        models = [study.function for study in (self, *self.further)]
        asked = [question for model in models for question in getattr(model, "questions", ())]
        with at(self.path), together(), gathered(asked):
            result = self.analyse(overrides)
            for position, study in enumerate(self.further, 1):
                if result.status != "interrupted":
                    with at(f"more {position}"):
                        more = study.analyse(overrides | {"checkpoint": None})
                    result = joining.with_more(
                        result, more, study.tables.title or f"Analysis {position + 1}"
                    )
        result.warnings.extend(self.findings.warnings)
        result.notes.extend(self.findings.notes)
        then, now = self.saved_pf, result.pf
        if then is not None and abs(now - then) > max(_SAME, 4 * (result.cov or 0)) * max(
            now, then
        ):
            result.warnings.append(
                f"{_EARLIER} It gave pf {number(then, 3)}. The changelog lists what was corrected."
            )
        return result

    def facts(self) -> dict[str, str]:
        """Return what all processes of a run must agree on.

        Threads, device and checkpoint may differ.
        """
        tables = _spelled(self.tables.model_dump())
        tables["analysis"] = {k: v for k, v in tables["analysis"].items() if k not in _OWN_KEYS}
        found = {"the study's files": repr(sorted(self.checksums.values()))}
        for name, table in tables.items():
            entries = table.items() if isinstance(table, dict) else [("", table)]
            for key, value in entries:
                found[f"the study's {name}.{key}".rstrip(".")] = repr(value)
        return found

    def record(self, out: Path) -> dict[str, Any]:
        """Return what a result saved in `out` must record so that the study can be run again."""
        return {
            "format": source.RESULT_FORMAT,
            "study": _relative(
                _spelled(self.written.model_dump(exclude_defaults=True)), self.folder
            ),
            "folder": relative(self.folder, out),
            "files": self.checksums,
        }


def _options_of(method: Callable[..., Result]) -> list[str]:
    parameters = inspect.signature(method).parameters.values()
    return [p.name for p in parameters if p.kind == p.KEYWORD_ONLY] + list(Settings.__annotations__)


def _taken(method: Callable[..., Result], options: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in options.items() if key in _options_of(method)}


def _merged(base: Any, changes: Any) -> Any:
    """Merge nested tables. A table that has `dist` replaces the old distribution completely."""
    if not (isinstance(base, dict) and isinstance(changes, dict)) or "dist" in changes:
        return changes
    return base | {key: _merged(base.get(key), value) for key, value in changes.items()}


def _relative(value: Any, folder: Path, key: str = "") -> Any:
    """Write the paths of a study's files from its folder, so that they say nothing of a machine."""
    if isinstance(value, dict):
        return {name: _relative(item, folder, name.lower()) for name, item in value.items()}
    if isinstance(value, list):
        return [_relative(item, folder, key) for item in value]
    is_path = key in kinds.PATH_KEYS and isinstance(value, str) and Path(value).is_absolute()
    return relative(Path(value), folder) if is_path else value


def _spelled(value: Any) -> Any:
    """Write as text what TOML has and strict JSON lacks: infinities, NaN, dates and times."""
    if isinstance(value, dict):
        return {key: _spelled(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_spelled(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return str(value) if isinstance(value, datetime.date | datetime.time) else value


def run_study(
    file: str | os.PathLike[str], changes: Sequence[str] = (), *, trust: bool = False
) -> Result:
    """Run a study file, as the command `jaxrel run` does, and return the result.

    Args:
        file: The path of a TOML study file, or of a saved `result.json` whose study is to be
            repeated.
        changes: Keys to set before the run. Each is a text of the form `KEY=VALUE`, such as
            `"analysis.seed=2"`, like the option `--set`.
        trust: Whether a saved result may run the code or the command that it names.

    Returns:
        The `Result` of the study.

    Examples:
        >>> import pathlib, tempfile
        >>> import jaxrel as jr
        >>> text = '''
        ... model = { kind = "expression", g = "R - S" }
        ... variables = { R = { dist = "normal", mean = 400, std = 40 }, S = 280 }
        ... '''
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     study = pathlib.Path(folder, "bar.toml")
        ...     _ = study.write_text(text)
        ...     result = jr.run_study(study, ["analysis.method=form"])
        >>> print(f"{result.beta:.2f}")
        3.00
    """
    return Study.read(Path(file), changes, trust).run()
