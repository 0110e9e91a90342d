"""What a result says beyond pf: its error, the allowable load, and which defect fails where."""

import functools
import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxrel.core.exhibits import Series
from jaxrel.core.findings import Findings, note, warning
from jaxrel.core.model import ModelContext
from jaxrel.core.summary import number, percent
from jaxrel.models import hot_regions
from jaxrel.models.defects import charts, doubts, fit_doubt
from jaxrel.models.defects.risks import Risks, risks_of, size_distribution
from jaxrel.models.defects.view import PopulationView, ScanView, View
from jaxrel.models.scenarios import Scenario
from jaxrel.models.weakest_link import allowable
from jaxrel.models.weakest_link.accuracy import by_weight
from jaxrel.models.weakest_link.hot_places import hot_places, side_factors

# An error is reported if it exceeds both the first value and the second times the tolerance.
_NOTABLE_ERROR, _TOLERANCES = 0.02, 6
_LEVELS = 0.05, 0.5, 0.95


class Explained(NamedTuple):
    """Findings, with the positions of the hot regions and points for the Kitagawa diagram."""

    found: Findings
    marks: list[np.ndarray]
    points: list[Series]


def peak_stress(view: View) -> float:
    loading = view.regions[0].loading
    if not loading.residual:
        return float(
            max((r.peaks * side_factors(view, view.x["load"])).max() for r in view.regions)
        )
    applied, residual = view.extremes.T
    ends = np.outer(view.ends(view.x["load"]), applied)
    return float(max((ends + view.x.get("residual", 1.0) * residual).max(), 0))


def _worst_tail(view: PopulationView, tails: Sequence[Scenario]) -> PopulationView | None:
    """The view at the scenario, away from the means, that adds the most to pf."""
    return next((each for each, _, weight in by_weight(view, tails) if weight), None)


def _killer(view: PopulationView, risks: Risks, where: str) -> tuple[Findings, list[Series]]:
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

    found = Findings(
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
    return found, [Series([size[1]], [stress], "the likely killer defect", "points")]


def _accuracy(error: float, tolerance: float) -> Findings:
    found = Findings(
        rows={"Integration error": f"about {percent(error)}"}, details={"integration_error": error}
    )
    if error > max(_NOTABLE_ERROR, _TOLERANCES * tolerance):
        found += warning(
            f"The integral over the part may be off by {percent(error)}. Lower `tolerance`, or "
            "give any sharp corner a radius."
        )
    return found


def of_population(
    view: PopulationView,
    context: ModelContext,
    target: float,
    tolerance: float,
    tails: Sequence[Scenario],
) -> Explained:
    """`tails` are scenarios away from the means. There are none unless an input is random."""
    x, is_random = view.x, bool(tails)
    (pf, present), load = allowable.present_findings(view, is_random), view.allowable(target)
    where = " at the mean inputs" if is_random else ""
    shown = view
    if not pf and math.isfinite(load):
        shown, where = view.changed(load=load), " at the allowable load"
    risks, found = risks_of(shown), allowable.load_findings(view, context, load, target) + present
    examined = [(shown, risks)]
    if tail := _worst_tail(view, tails):
        examined.append((tail, risks_of(tail)))
    for population in view.physics.populations:
        found += Findings(list(doubts.of_population(population, x)))
    # With random inputs, failures may come from the mean inputs or from the tail. Each kind of
    # warning is given once, with the tail's figures if it applies there.
    said = {
        re.sub(r"\d[\d.,e+-]*", "", text): text
        for each, own in examined
        if own.killers
        for text in doubts.of_killers(each, own.killers)
    }
    found += Findings(list(said.values()))
    if math.isnan(load) and pf < target:
        found += note(
            "These defects are too rare to reach the target pf. Sound metal then sets the "
            "allowable load, and no strength is given for it."
        )
    found += fit_doubt.findings(view, pf, target, is_random)
    hot = hot_places(view, load, risks.by_element)
    stresses = {"stress": [hot.stress[region.top] for region in hot.survey.regions]}
    is_residual = view.regions[0].loading.residual
    found += hot_regions.region_findings(
        hot.survey, f"Hot regions{where}", {} if is_residual else stresses
    )
    killer, points = _killer(shown, risks, where)
    volume = float(sum(region.weights.sum() for region in view.regions))
    found += killer + Findings(details={"volume": volume})
    if not (pf or is_random):
        found += note(
            "Only a huge defect fails at this load, and its risk is too small to compute."
        )
    found += _accuracy(max(each.error for _, each in examined), tolerance)
    found += Findings(exhibits=[functools.partial(charts.loads, view, target)])
    return Explained(found, hot.survey.marks(), points)


def of_scan_alone(view: ScanView, context: ModelContext, target: float) -> Explained:
    load = view.allowable(target)
    found = replace(allowable.load_findings(view, context, load, target), answer="")
    found += note(
        "Only the listed defects count. Add a `population` for the defects that a scan misses."
    )
    return Explained(found, hot_places(view, load, None).survey.marks(), [])
