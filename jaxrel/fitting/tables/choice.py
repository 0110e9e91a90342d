"""Choose and run the fit that suits a table."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxrel.core.checks import require
from jaxrel.core.errors import at, choose
from jaxrel.core.findings import Findings, note
from jaxrel.core.fit import Fit
from jaxrel.core.keys import call
from jaxrel.core.questions import ask, gathered
from jaxrel.fitting.distributions import fit_distribution
from jaxrel.fitting.reliability_curve import fit_reliability_curve
from jaxrel.fitting.sn_curve import fit_sn_curve
from jaxrel.fitting.staircase import fit_staircase
from jaxrel.fitting.tables import lives, outcomes
from jaxrel.fitting.tables.request import Request, by_hand_from
from jaxrel.tables import read_table, units
from jaxrel.tables.headings import heading_of
from jaxrel.tables.roles import LIFE, STRESS

_MILLIONS = 1e6  # bearing lives and their fits are published in millions of cycles
MODELS = (
    "distribution",
    "sn-curve",
    "staircase",
    "reliability-curve",
    "weakest-link",
    "crack-growth",
    "defects",
    "defect-growth",
)


def _is_staircase(values: np.ndarray, ran_out: np.ndarray, counts: np.ndarray) -> bool:
    """Whether a few stress levels have both failures and run-outs. Measured values never do."""
    failed, survived = (set(values[(ran_out == flag) & (counts > 0)]) for flag in (False, True))
    is_few = 2 * len(failed | survived) <= counts.sum()
    return bool(
        is_few and survived and min(survived) < max(failed, default=0) and failed & survived
    )


def _stresses(request: Request) -> list[str]:
    if "stress" in request.by_hand:
        return [request.table.find(request.by_hand["stress"]) or request.table.names[0]]
    in_mpa = [n for n in request.names if units.normal(heading_of(n).unit) in units.STUDY_STRESSES]
    named = [n for n in request.mentioning(STRESS) if not LIFE.is_named_by(heading_of(n))]
    return named or in_mpa


def _usual_model(request: Request) -> str:
    if request.mentioning(lives.RELIABILITY) or "reliability" in request.by_hand:
        return "reliability-curve"
    stresses = _stresses(request)
    if (
        not stresses
        or lives.has_intervals(request)
        or (request.values and "stress" not in request.by_hand)
    ):
        return "distribution"
    varies = any(len(set(request.table.texts(name))) > 1 for name in stresses)
    if request.values or "cycles" in request.by_hand or request.mentioning(LIFE):
        return "sn-curve" if varies else "distribution"
    if not outcomes.marking(request):
        return "distribution"
    given, _ = lives.staircase(request)
    return "staircase" if _is_staircase(*given.values()) else "distribution"


def _distribution(request: Request, options: Mapping[str, Any]) -> tuple[Fit, Findings]:
    given, found = lives.distribution(request)
    is_stress = not request.model and given["name"] in _stresses(request)
    if is_stress and _is_staircase(given["values"], given["run_outs"], given["counts"]):
        ask(
            f"'{given['name']}' looks like the levels of a staircase test, and not like "
            "measured strengths. Give --model staircase or --model distribution."
        )
    fit = call(fit_distribution, {**given, **options})
    if (
        heading_of(given["name"]).multiple != _MILLIONS
        or request.system
        or options.keys() & {"high"}
    ):
        return fit, found
    scaled = {k: v / _MILLIONS if k in ("values", "entry") else v for k, v in given.items()}
    shown = call(fit_distribution, {**scaled, **options})
    fits = {
        k: own | {"study": (fit.fits or {}).get(k, {}).get("study")}
        for k, own in (shown.fits or {}).items()
    }
    found += note("The figures are in millions, as in the table. The study's lines are in cycles.")
    return replace(shown, fits=fits, study=fit.study, inputs=fit.inputs), found


def _fit(request: Request, model: str, options: Mapping[str, Any]) -> tuple[Fit, Findings]:
    if model == "distribution":
        return _distribution(request, options)
    if model == "crack-growth":
        from jaxrel.fitting.crack_growth import fit_crack_growth
        from jaxrel.fitting.tables.crack_curves import crack_curves

        given, found = crack_curves(request, options)
        return fit_crack_growth(**given), found
    if model in ("defects", "defect-growth"):
        from jaxrel.fitting.tables import defects

        return (defects.population if model == "defects" else defects.growth)(request, options)
    if model == "weakest-link":
        from jaxrel.fitting.weakest_link import fit_weakest_link

        given, found = lives.sn_tests(request, options.get("R"), units.UnitSystem("mm", "MPa"))
        require(
            "R" not in given,
            "the tests are at several R. Choose one, as in --set R=0.1.",
        )
        return call(fit_weakest_link, {**given, **options}), found
    if model == "sn-curve":
        rest = {key: value for key, value in options.items() if key != "R"}
        given, found = lives.sn_tests(request, options.get("R"))
        return call(fit_sn_curve, {**given, **rest}), found
    if model == "staircase":
        given, found = lives.staircase(request)
        return call(fit_staircase, {**given, **options}), found
    given, found = lives.reliability_curve(request)
    return call(fit_reliability_curve, {**given, **options}), found


def fit_table(
    path: Path,
    options: Mapping[str, Any],
    *,
    model: str | None = None,
    column: str | None = None,
    stress: str | None = None,
    columns: Sequence[str] = (),
    system: str | None = None,
    run_out_at: float | None = None,
    **reading: Any,
) -> Fit:
    table = read_table(path, **reading)
    with at(path), gathered():
        by_hand = by_hand_from(columns) | ({"stress": stress} if stress else {})
        request = Request(
            table, by_hand, column, run_out_at, units.system_of(system) if system else None, model
        )
        model = choose("model", model, MODELS) if model else _usual_model(request)
        if model == "distribution":  # a constant stress does not enter this fit
            by_hand.pop("stress", None)
        fit, found = _fit(request, model, options)
    fit.warnings[:0] = found.warnings
    fit.notes.extend(found.notes)
    return fit
