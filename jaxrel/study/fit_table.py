"""Which fit a table asks for, and which of its columns are which."""

import functools
import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxrel.core.errors import InputError, at, choose
from jaxrel.core.fit import Fit
from jaxrel.fitting.distributions import fit_distribution
from jaxrel.fitting.regression import fit_reliability_curve, fit_sn_curve
from jaxrel.study import schema
from jaxrel.tables import Table, read_table, split_unit

MODELS = ("distribution", "sn-curve", "reliability-curve", "weakest-link", "crack-growth")
_STRESS = r"stress|amplitude|\bload\b|^s[ _]?(a|max)?\b|\b(mpa|ksi)\b|spannung"
_LIFE = r"cycles|life|lives|^nf?\b|lastwechsel|schwingspiel"
_COUNT = ("count", "counts", "quantity", "qty")
_MAYBE_COUNT = ("frequency", "weight")  # or the test's Hz, or the specimen's grams
_FACTORS = {
    r"kilo|thousand|\bk ?cyc|\b(x ?)?1[ ,]?000\b(?![ ,]?0)": 1e3,
    r"mega|mi(lli)?on?s?\b": 1e6,
}
_LABEL = ("specimen", "label", "id", "test", "no", "number", "index", "sample")
_FLAG = r"fail|run.?out|censor|suspen|surviv|broke|status|event"


def _like(table: Table, pattern: str, besides: str | None = None) -> str | None:
    found = [
        n
        for n in table.names
        if n != besides and re.search(pattern, n.lower()) and table.is_numeric(n)
    ]
    if len(found) > 1:
        raise InputError(
            f"{' and '.join(found)} could be the same thing. Choose with --column or --stress."
        )
    return found[0] if found else None


def _values(table: Table) -> str:
    skipped = [table.find(name) for name in (*_COUNT, *_MAYBE_COUNT, *_LABEL)]
    numeric = [name for name in table.names if table.is_numeric(name) and name not in skipped]
    plain = [
        n for n in numeric if not (re.search(_FLAG, n.lower()) and len(set(table.texts(n))) <= 3)
    ]
    if len(plain) != 1:
        raise InputError(f"choose a column with --column: {', '.join(plain or table.names)}.")
    return plain[0]


def _lives(table: Table, name: str, limit: float | None, warnings: list[str]) -> dict[str, Any]:
    """Values, run-outs and counts. Tests that end at one round life were stopped."""
    values, run_outs = table.numbers(name, marked=True), table.run_outs(name)
    top = values == values.max()
    marked = run_outs.any() or any(re.search(_FLAG, other.lower()) for other in table.names)
    if (
        limit is None
        and not marked
        and 1 < top.sum() < len(top)
        and values.max() >= 1e5
        and float(f"{values.max():.1e}") == values.max()
    ):
        limit = values.max()
        warnings.append(
            f"{top.sum()} unmarked lives are exactly {limit:g}, and were taken as run-outs. If "
            "they are failures, use --run-out-at inf."
        )
    counts, maybe = table.find(*_COUNT), table.find(*_MAYBE_COUNT)
    if not counts and maybe and maybe != name and not split_unit(maybe)[1]:
        warnings.append(f"'{maybe}' is not used. If it counts specimens, name it count.")
    return {
        "values": values,
        "run_outs": run_outs | (values >= (limit or np.inf)),
        "counts": table.numbers(counts) if counts and counts != name else None,
    }


def _cycles_in(name: str, notes: list[str]) -> float:
    """How many cycles one unit of a column stands for, as in 'N [10^6]' or 'kilocycles'."""
    text = name.lower()
    factor = next((value for words, value in _FACTORS.items() if re.search(words, text)), 1.0)
    if power := re.search(r"(?:10 ?(?:\^|\*\*)|1e\+?0?)(\d)|10([\u00b3\u2074-\u2079])", text):
        factor = 10.0 ** unicodedata.digit(power[1] or power[2])
    if factor != 1:
        notes.append(f"{name} is converted to cycles.")
    return factor


def _curves(table: Table, notes: list[str]) -> list[tuple[Any, Any]]:
    """Sizes, then a column of cycles for each specimen; or a row for each point."""
    specimen, life = table.find(*_LABEL), table.find("cycles", "n")
    size = next(
        name for name in table.names if name not in (specimen, life) and table.is_numeric(name)
    )
    a = table.numbers(size)
    if re.search(r"(?<![a-z])mm\b", size.lower()):
        a = a / 1000
        notes.append(f"{size} is converted to m. So give lengths in m; C is for m/cycle.")
    else:
        notes.append(f"C is for sizes in the unit of '{size}'. Give a study its lengths in that.")
    if specimen and life:
        names, cycles = (
            np.array(table.texts(specimen)),
            table.numbers(life) * _cycles_in(life, notes),
        )
        return [(a[names == name], cycles[names == name]) for name in dict.fromkeys(names)]
    columns = [table.numbers(name, blank=True) for name in table.names if name != size]
    return [(a[np.isfinite(n)], n[np.isfinite(n)]) for n in columns]


def _fit(
    table: Table,
    model: str | None,
    column: str | None,
    stress: str | None,
    limit: float | None,
    options: Mapping[str, Any],
) -> Fit:
    warnings, notes, level = list[str](), list[str](), None
    share = _like(table, "reliab")
    if model in ("sn-curve", "weakest-link") or (
        model is None and not share and (stress or not column)
    ):
        level = stress or _like(table, _STRESS, column)
        column = column or (_like(table, _LIFE, level) if level else None)
    varies = level and column and len(set(table.texts(level))) > 1
    model = model or ("reliability-curve" if share else "sn-curve" if varies else "distribution")
    if model == "crack-growth":
        from jaxrel.models.crack_growth.fitting import fit_crack_growth

        if "stress_range" not in options:
            raise InputError("give the tests' loading, as in --set stress_range=48.28.")
        fit = fit_crack_growth(_curves(table, notes), **options)
    elif model == "distribution":
        name = column or _values(table)
        fit = schema.call(
            fit_distribution, {"name": name, **_lives(table, name, limit, warnings), **options}
        )
    elif model == "reliability-curve":
        name = column or _like(table, _LIFE) or ""
        if not (share and name):
            raise InputError("name the columns `cycles` and `reliability`.")
        values = table.numbers(share)
        values = values / 100 if "%" in share or values.max() > 1 else values
        fit = schema.call(
            functools.partial(
                fit_reliability_curve, table.numbers(name) * _cycles_in(name, notes), values
            ),
            options,
        )
    else:
        from jaxrel.models.weakest_link.calibration import fit_weakest_link

        if not (level and column):
            raise InputError(
                "name the columns `stress` and `cycles`, or use --stress and --column."
            )
        tests = _lives(table, column, limit, warnings)
        factor = _cycles_in(column, notes)
        tests |= {"stress": table.numbers(level), "cycles": tests.pop("values") * factor}
        function: Any = fit_sn_curve if model == "sn-curve" else fit_weakest_link
        fit = schema.call(function, {**tests, **options})
    fit.warnings[:0] = table.warnings + warnings
    fit.notes.extend(notes)
    return fit


def fit_table(
    path: Path,
    options: Mapping[str, Any],
    *,
    model: str | None,
    column: str | None,
    stress: str | None,
    run_out_at: float | None,
    **reading: Any,
) -> Fit:
    table = read_table(path, **reading)
    with at(path):
        return _fit(
            table, model and choose("model", model, MODELS), column, stress, run_out_at, options
        )
