"""What the result of a hazard law says beyond pf: its error, the allowable load, and where."""

import functools
from typing import Any

import numpy as np

from jaxrel.core.exhibits import Exhibit, Scene, Sheet
from jaxrel.core.findings import Findings, note
from jaxrel.core.model import ModelContext
from jaxrel.core.scenarios import tails
from jaxrel.core.summary import number, percent
from jaxrel.fe import maps
from jaxrel.part.checks import CUTS_ARE_FREE
from jaxrel.part.hazard.assessment import HazardAssessment
from jaxrel.part.plane_error import plane_findings

_HOT_SPOTS = 10
_DECADES = 8
# An error is reported if it exceeds both the first value and the second times the tolerance.
_NOTABLE_ERROR, _TOLERANCES = 0.01, 3
_CHECKED = 2  # scenarios. Each costs a pass over every point of the part


def _by_element(view: HazardAssessment, used: np.ndarray | None) -> tuple[np.ndarray, float]:
    """Each element's hazard, and the relative error of their sum.

    `used` is each population's hazard as the samples compute it. It is None if the samples evaluate
    every point.
    """
    risk, error = np.zeros(len(maps.element_ids(view.loading.field))), 0.0
    for k, region in enumerate(view.regions):
        start, total, refined = 0, 0.0, 0.0
        for each in view.point_hazards(k):
            np.add.at(risk, region.owners[start : start + len(each)], each)
            total += each.sum()
            refined += each[: max(region.refined_points - start, 0)].sum()
            start += len(each)
        error += 0 if used is None else abs(used[k] - total)
        error += region.rule.bound * total if region.rule else 0
        if region.rule and not view.loading.duty.events:  # where the selection's error is larger
            error += abs(sum(each.sum() for each in view.point_hazards(k, check=True)) - refined)
    return risk, float(error / risk.sum()) if risk.any() else 0.0


def _error_in_tails(view: HazardAssessment, context: ModelContext) -> float:
    """The largest error among the scenarios that add the most to pf."""
    worst = view.by_weight(tails(context))[:_CHECKED]
    errors = [_by_element(each, used)[1] for each, used, _ in worst]
    return max((error for error in errors if not np.isnan(error)), default=0.0)


def _hot_spots(view: HazardAssessment, risk: np.ndarray) -> list[dict[str, Any]]:
    field = view.loading.field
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


def _map(view: HazardAssessment, risk: np.ndarray, marks: list[np.ndarray]) -> list[Exhibit]:
    field, stored = view.loading.field, view.loading.tensors
    nodes = len(field.mesh.points if field.mesh else risk)
    on_points: dict[str, np.ndarray] = {}
    for k, region in enumerate(view.regions):
        if region.surface:
            continue
        pieces: Any = [(np.arange(nodes), np.arange(nodes)[:, None], stored[:, None])]
        for rows, where, tensors in maps.at_element_nodes(field, stored) if field.mesh else pieces:
            if not (member := region.member[rows]).any():
                continue
            highest, least = view.local(k, tensors[member].reshape(-1, tensors.shape[-1]))
            # A node takes the worst of the elements that meet at it.
            for named, start, worst in ((highest, 0.0, np.maximum), (least, 1e6, np.minimum)):
                for name, values in named.items():
                    at_nodes = on_points.setdefault(name, np.full(nodes, start))
                    worst.at(at_nodes, where[member].ravel(), values)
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


def _doubts(view: HazardAssessment, error: float, tolerance: float | None) -> list[str]:
    loading, doubts = view.loading, []
    if error > max(_NOTABLE_ERROR, _TOLERANCES * (tolerance or 0)) and not view.is_slight(error):
        remedy = "Lower `tolerance`, or give the sharp corner a radius."
        if not (tolerance and loading.field.mesh):
            remedy = "Leave out points at supports and point loads."
        if loading.motion.has_mean and not loading.duty.events:
            remedy += " With fixed inputs, every point is summed."
        doubts.append(
            f"The volume integral may be off by {percent(error)}. The peak stress may be barely "
            f"over the threshold, or singular. {remedy}"
        )
    if not tolerance and loading.field.mesh:
        doubts.append(
            "The solver's own points miss the peak stress at the surface, so pf is likely too low."
        )
    return doubts


def explain(
    view: HazardAssessment, context: ModelContext, target: float, tolerance: float | None
) -> Findings:
    x, loading, is_random = view.x, view.loading, bool(context.distributions)
    is_exact = loading.motion.has_mean and not (is_random or loading.duty.events)
    risk, error = _by_element(view, None if is_exact else view.hazards(x["load"], x["cycles"]))
    if is_random:
        error = max(error, _error_in_tails(view, context))
    peak, where = view.peak_stress, " at the mean inputs" if is_random else ""
    findings = Findings(
        _doubts(view, error, tolerance),
        rows={f"Peak stress{where}": f"{number(peak)} MPa"},
        details={"peak_stress": peak, "integration_error": error},
    )
    if loading.part.symmetry != 1 and any(r.surface and not r.cuts for r in view.regions):
        findings += note(CUTS_ARE_FREE)
    if loading.duty.events:
        findings += plane_findings(
            view, [next(view.point_hazards(k)) for k in range(len(view.regions))]
        )
    assessed, marks = view.findings(context, target, risk)
    findings += assessed
    if not (view.pf or is_random):
        findings += note("No flaw can fail at this load within this number of cycles.")
    if loading.field.mesh and tolerance and error:
        findings += Findings(rows={"Integration error": f"under {percent(error)}"})
    if spots := _hot_spots(view, risk):
        columns = {key: [spot[key] for spot in spots] for key in spots[0]}
        findings += Findings(exhibits=[Sheet("hot_spots", f"Hot spots{where}", columns, not marks)])
    risk_map = functools.partial(_map, view, risk, marks)
    return findings + Findings(details={"hot_spots": spots}, exhibits=[risk_map])
