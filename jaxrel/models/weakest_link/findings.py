"""What a weakest-link result says beyond pf: its error, the allowable load, and where."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxrel.core.exhibits import Exhibit, Scene, Sheet
from jaxrel.core.findings import Findings, note
from jaxrel.core.model import ModelContext
from jaxrel.core.summary import number, percent
from jaxrel.fe import maps
from jaxrel.models import hot_regions
from jaxrel.models.scenarios import Scenario
from jaxrel.models.weakest_link import accuracy, allowable, curves
from jaxrel.models.weakest_link.hot_places import hot_places
from jaxrel.models.weakest_link.law import R_OF_STH
from jaxrel.models.weakest_link.view import View

_HOT_SPOTS = 10
_DECADES = 8
# An error is reported if it exceeds both the first value and the second times the tolerance.
_NOTABLE_ERROR, _TOLERANCES = 0.01, 3


def _hot_spots(view: View, risk: np.ndarray) -> list[dict[str, Any]]:
    field = view.regions[0].loading.field
    ids = maps.element_ids(field)
    if field.mesh is None and not (np.diff(ids) > 0).all():  # a table may repeat an element's id
        _, first, group = np.unique(ids, return_index=True, return_inverse=True)
        risk = np.bincount(first[group], risk, len(ids))
    top = np.argpartition(-risk, min(_HOT_SPOTS, len(risk) - 1))[:_HOT_SPOTS]
    spots, total = [], risk.sum()
    for row in sorted(top[risk[top] > 0], key=lambda row: (-risk[row], row)):
        place = None if field.points is None else field.points[row]
        rest = row
        for block in field.mesh.blocks if field.mesh else ():
            if field.mesh and 0 <= rest < len(block.ids):
                place = field.mesh.points[block.nodes[rest]].mean(axis=0)
            rest -= len(block.ids)
        where = {} if place is None else dict(zip("xyz", place.tolist(), strict=True))
        spots.append({"element": int(ids[row]), "share": float(risk[row] / total), **where})
    return spots


def _map(view: View, risk: np.ndarray, marks: list[np.ndarray]) -> list[Exhibit]:
    loading = view.regions[0].loading
    field, nodes = loading.field, len(loading.field.mesh.points if loading.field.mesh else risk)
    on_points: dict[str, np.ndarray] = {}
    for k, region in enumerate(view.regions):
        if region.surface:
            continue
        pieces: Any = [(np.arange(nodes), np.arange(nodes)[:, None], loading.channels[:, None])]
        for rows, where, tensors in (
            maps.at_element_nodes(field, loading.channels) if field.mesh else pieces
        ):
            own = region.member[rows]
            found = view.local(k, tensors[own].reshape(-1, tensors.shape[-1])) if own.any() else {}
            for name, values in found.items():
                # A node takes the worst of the elements that meet at it.
                start, worst = (1e6, np.minimum) if name == "tolerable_flaw" else (0.0, np.maximum)
                worst.at(
                    on_points.setdefault(name, np.full(nodes, start)), where[own].ravel(), values
                )
    density = on_points["risk_density"]
    values, label = on_points["peak_stress"], "Peak stress (MPa); no flaw can grow"
    if density.any():
        values = np.log10(np.maximum(density, density.max() * 10.0**-_DECADES))
        label = "log10 of risk per mm\u00b3"
    shares = {"risk": risk, "risk_share": risk / (risk.sum() or 1)}
    scene = Scene("risk_map", "Where the risk is", values, label, marks=marks)
    return (
        maps.exhibits(field, scene, on_points, shares)
        if field.mesh
        else maps.exhibits(field, scene, on_points | shares)
    )


def _doubts(view: View, error: float, tolerance: float | None) -> list[str]:
    loading, doubts = view.regions[0].loading, []
    if error > max(_NOTABLE_ERROR, _TOLERANCES * (tolerance or 0)):
        remedy = "Lower `tolerance`, or give the sharp corner a radius."
        if not (tolerance and loading.field.mesh):
            remedy = "Leave out points at supports and point loads."
        if loading.residual:
            remedy += " With fixed inputs, a residual stress is summed over every point."
        doubts.append(
            f"The volume integral may be off by {percent(error)}. The peak stress may be barely "
            f"over the threshold, or singular. {remedy}"
        )
    if not tolerance and loading.field.mesh:
        doubts.append(
            "The solver's own points miss the peak stress at the surface, so pf is likely too low."
        )
    return doubts


def _threshold(view: View) -> Findings:
    first, R = view.part.populations[0], float(view.x["R"])
    c = first.constants(view.x)
    if first.law.weibull:
        return Findings()
    value = float(first.law.threshold(c, R))
    found = Findings(details={"threshold_stress": value})
    if R_OF_STH in c and c[R_OF_STH] != R:
        found += note(f"The material's Sth follows R, and is {number(value)} MPa at R = {R:g}.")
    return found


def _weibull_form(view: View, volume: float) -> Findings:
    star, pf = (float(only) for (only,) in curves.heterogeneity(view, np.array([view.x["load"]])))
    effective = f"{number(star * volume)} of {number(volume)} mm3 (H* = {number(star)})"
    approximation = f"pf {number(pf, 3)} for infinite life; it holds only near the threshold"
    columns = {
        "figure": ["Effective volume", "Weibull approximation"],
        "value": [effective, approximation],
    }
    return Findings(
        details={"H_star": star, "effective_volume": star * volume, "weibull_pf": pf},
        exhibits=[Sheet("weibull_form", "For comparison with ASTAR's paper", columns, shown=True)],
    )


def explain(
    view: View,
    context: ModelContext,
    target: float,
    tolerance: float | None,
    tails: Sequence[Scenario],
) -> Findings:
    """`tails` are scenarios away from the means. There are none unless an input is random."""
    x, loading, is_random = view.x, view.regions[0].loading, bool(tails)
    now = view.hazards(x["load"], x["cycles"])
    pf, present = allowable.present_findings(view, is_random)
    is_exact = loading.residual and not is_random
    risk, error = accuracy.by_element(view, None if is_exact else now)
    if is_random:
        error = max(error, accuracy.error_in_tails(view, tails))
    peak, where = curves.peak_stress(view), " at the mean inputs" if is_random else ""
    volume = float(sum(region.weights.sum() for region in view.regions if not region.surface))
    found = Findings(
        _doubts(view, error, tolerance),
        rows={f"Peak stress{where}": f"{number(peak)} MPa"},
        details={"peak_stress": peak, "integration_error": error},
    )
    found += _threshold(view)
    if loading.symmetry != 1 and any(r.surface and not r.planes for r in view.regions):
        found += note("Faces on symmetry planes count as surface, unless except_planes names them.")
    load = view.allowable(target)
    hot = hot_places(view, load, risk)
    found += allowable.load_findings(view, context, load, target) + present
    stresses = [hot.stress[region.top] for region in hot.survey.regions]
    title = f"Hot regions{where if pf else ' at the allowable load'}"
    found += hot_regions.region_findings(
        hot.survey, title, {} if loading.residual else {"stress": stresses}
    )
    found += Findings(details={"volume": volume})
    if not (pf or is_random):
        found += note("No flaw can fail at this load within this number of cycles.")
    if loading.field.mesh and tolerance and error:
        found += Findings(rows={"Integration error": f"under {percent(error)}"})
    if curves.has_weibull_form(view):
        found += _weibull_form(view, volume)
    spots = _hot_spots(view, risk)
    if spots:
        columns = {key: [spot[key] for spot in spots] for key in spots[0]}
        sheet = Sheet("hot_spots", f"Hot spots{where}", columns, shown=not hot.survey.regions)
        found += Findings(exhibits=[sheet])
    maps_and_curves = (
        functools.partial(_map, view, risk, hot.survey.marks()),
        functools.partial(curves.charts, view, target),
    )
    return found + Findings(details={"hot_spots": spots}, exhibits=[*maps_and_curves])
