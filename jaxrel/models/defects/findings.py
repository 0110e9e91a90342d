"""What a result says beyond pf: its error, the allowable load, and which defect fails where."""

import functools
import math
import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxrel.core.exhibits import Series
from jaxrel.core.findings import Findings, note, warning
from jaxrel.core.model import ModelContext
from jaxrel.core.scenarios import tails
from jaxrel.core.summary import number, percent
from jaxrel.models.defects import charts, doubts, fit_doubt
from jaxrel.models.defects.risks import Risks, risks_of, size_distribution
from jaxrel.models.defects.view import DefectAssessment, PopulationAssessment
from jaxrel.part import allowable, curves
from jaxrel.part.plane_error import plane_findings

# An error is reported if it exceeds both the first value and the second times the tolerance.
_NOTABLE_ERROR, _TOLERANCES = 0.02, 6
_LEVELS = 0.05, 0.5, 0.95


class Explained(NamedTuple):
    """Findings, with the positions of the hot regions and points for the Kitagawa diagram."""

    findings: Findings
    marks: list[np.ndarray]
    points: list[Series]


def _killer(view: PopulationAssessment, risks: Risks, where: str) -> tuple[Findings, list[Series]]:
    if (killers := risks.killers) is None:
        return Findings(), []
    sizes, smaller = size_distribution(view, killers)
    size = np.interp(_LEVELS, smaller, sizes).tolist()
    shallower = np.cumsum(risks.by_depth) / risks.by_depth.sum()
    depth = np.interp(_LEVELS, np.append(0, shallower[:-1]), risks.depths).tolist()
    surface = float(killers.at_surface.sum() * shallower[-2])
    critical, stress = (
        killers.quantile(column, 0.5) for column in (killers.critical, killers.range)
    )

    def row(values: list[float], unit: str) -> str:
        low, middle, high = (number(value, 3) for value in values)
        return f"{middle} {unit} (9 in 10 from {low} to {high})"

    findings = Findings(
        rows={
            "Starts at the surface": f"{percent(surface)} of the failures{where}",
            "Killer defect's size": row(size, "um"),
            "Killer defect's depth": row(depth, "mm"),
        },
        details={
            "surface_share": surface,
            "critical_size": critical,
            "killer_size": dict(zip(map(str, _LEVELS), size, strict=True)),
            "killer_depth": dict(zip(map(str, _LEVELS), depth, strict=True)),
        },
        exhibits=[*charts.killers(risks, sizes, smaller)],
    )
    return findings, [Series([size[1]], [stress], "the likely killer defect", "points")]


def _accuracy(view: PopulationAssessment, error: float, tolerance: float) -> Findings:
    findings = Findings(
        rows={"Integration error": f"about {percent(error)}"}, details={"integration_error": error}
    )
    if error > max(_NOTABLE_ERROR, _TOLERANCES * tolerance) and not view.is_slight(error):
        findings += warning(
            f"The integral over the part may be off by {percent(error)}. Lower `tolerance`, or "
            "give any sharp corner a radius."
        )
    return findings


def of_population(
    view: PopulationAssessment, context: ModelContext, target: float, tolerance: float
) -> Explained:
    x, is_random, pf, load = view.x, bool(context.distributions), view.pf, view.allowable(target)
    shown, where = view, " at the mean inputs" if is_random else ""
    if not pf and math.isfinite(load):
        shown, where = view.changed(load=load), " at the allowable load"
    risks = risks_of(shown)
    findings, marks = view.findings(context, target, risks.by_element)
    examined = [(shown, risks)]
    if tail := next((each for each, _, weight in view.by_weight(tails(context)) if weight), None):
        examined.append((tail, risks_of(tail)))
    for population in view.physics.populations:
        findings += Findings(list(doubts.of_population(population, x)))
    # With random inputs, failures may come from the mean inputs or from the tail. Each kind of
    # warning is given once, with the tail's figures if it applies there.
    said = {
        re.sub(r"\d[\d.,e+-]*", "", text): text
        for each, sampled in examined
        if sampled.killers
        for text in doubts.of_killers(each, sampled.killers)
    }
    findings += Findings(list(said.values()))
    if math.isnan(load) and pf < target:
        findings += note(
            "These defects are too rare to reach the target pf. Sound metal then sets the "
            "allowable load, and no strength is given for it."
        )
    findings += fit_doubt.findings(view, pf, target, is_random)
    killer, points = _killer(shown, risks, where)
    findings += killer
    if not (pf or is_random):
        findings += note(
            "Only a huge defect fails at this load, and its risk is too small to compute."
        )
    findings += _accuracy(shown, max(each.error for _, each in examined), tolerance)
    if view.loading.duty.events:
        findings += plane_findings(shown, [*map(shown.at_surface, range(len(view.regions)))])
    lives = charts.LIVES if view.mechanics.grows else None
    findings += Findings(exhibits=[functools.partial(curves.charts, view, target, lives)])
    return Explained(findings, marks, points)


def of_scan_alone(view: DefectAssessment, context: ModelContext, target: float) -> Explained:
    findings = replace(allowable.load_findings(view, context, target), answer="")
    findings += note(
        "Only the listed defects count. Add a `population` for the defects that a scan misses."
    )
    return Explained(findings, view.survey(target).marks(), [])
