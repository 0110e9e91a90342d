"""The [[fit]] tables of a study. Each fits a table of data, and adds the lines that it gives."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxrel.core.checks import require
from jaxrel.core.errors import InputError, at
from jaxrel.core.findings import Findings
from jaxrel.core.keys import call
from jaxrel.study.schema import Tables


def arguments(
    file: str,
    model: str | None = None,
    column: str | None = None,
    stress: str | None = None,
    columns: dict[str, Any] | None = None,
    units: str | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    run_out_at: float | None = None,
    uncertainty: bool = True,
    set: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """One fit, with the choices of `jaxrel fit`.

    Args:
        file: The table of data.
        model: What to fit. By default it is chosen from the table's columns.
        column: The column of lives or sizes.
        stress: The column of stresses.
        columns: The column for any other role.
        units: The units to convert the table to.
        sheet: The sheet of a workbook.
        decimal: The decimal mark.
        run_out_at: Lives from this value on are run-outs.
        uncertainty: Whether pf includes the statistical uncertainty of the fit.
        set: Any other argument of the fit, such as `name` or `volume`.
    """
    pairs = [
        f"{role}={name}"
        for role, names in (columns or {}).items()
        for name in (names if isinstance(names, list) else [names])
    ]
    choices = dict(model=model, column=column, stress=stress, columns=pairs, system=units)
    return choices | dict(
        path=file.replace("\\", "/"),
        options={**(set or {}), "uncertainty": uncertainty},
        sheet=sheet,
        decimal=decimal,
        run_out_at=run_out_at,
    )


def _joined(own: Mapping[str, Any], fitted: Mapping[str, Any], depth: int) -> dict[str, Any]:
    """`depth` is the number of levels at which the two may share a key."""
    both = dict(own)
    for key, value in fitted.items():
        if key in own and depth:
            value = _joined(own[key], value, (key == "correlation") + depth - 1)
        elif key in own:
            require(
                own[key] == value,
                f"it gives `{key}`, which the study or another fit gives too. Remove one, or "
                'rename a distribution, as in set = { name = "life2" }.',
            )
        both[key] = value
    return both


def _as_keys(text: str) -> str:
    """Rewrite the flags of `jaxrel fit` in a message as the keys of a [[fit]]."""
    text = re.sub(r'--columns "(\w+)=([^"]*)"', r'columns = { \1 = "\2" }', text)
    text = re.sub(r"--set (\w+)=([a-z]+)", r'set = { \1 = "\2" }', text)
    text = re.sub(r"--set (\w+)=(\S*\d)", r"set = { \1 = \2 }", text)
    text = re.sub(r"--model ([\w-]+)", r'model = "\1"', text)
    return text.replace("--run-out-at ", "run_out_at = ")


def with_fits(tables: Tables, folder: Path) -> tuple[Tables, list[Path], Findings]:
    """The study's tables with the lines of its fits, the fits' files, and what the fits said."""
    whole, files, found = tables.model_dump(), [], Findings()
    for position, table in enumerate(tables.fit, 1):
        from jaxrel.fitting.tables.choice import fit_table

        with at(f"fit {position}"):
            given = call(arguments, table)
            files.append(folder / given.pop("path"))
            if whole["model"].get("kind") == "crack-growth":  # others state their file's units
                given["system"] = given["system"] or whole["model"].get("units")
            try:
                fit = fit_table(files[-1], **given)
            except InputError as error:
                asked = [q._replace(text=_as_keys(q.text)) for q in error.questions]
                raise InputError(_as_keys(str(error)), asked) from None
            require(bool(fit.study), " ".join(fit.warnings[:1]))
            lines = fit.study if fit.study[0] == "[" else f"[variables]\n{fit.study}"
            whole = _joined(whole, tomllib.loads(lines), 1)
        name, test = files[-1].name, f" Its test: {fit.goodness}." if fit.goodness else ""
        gives = "; ".join(filter(None, fit.study.splitlines()))
        told = f"The {fit.model} fit to {name} gives: {gives}.{test}"
        found += Findings([f"The fit to {name}: {w}" for w in fit.warnings], [told, *fit.notes])
    return Tables.model_validate(whole) if files else tables, files, found
