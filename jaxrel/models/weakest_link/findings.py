"""What a weakest-link result says beyond pf: its error, the allowable load, and where."""

import functools
import math
from typing import Any

import numpy as np

from jaxrel.core.exhibits import Exhibit, Scene, Sheet
from jaxrel.core.model import Findings
from jaxrel.core.summary import number, percent
from jaxrel.fe import maps
from jaxrel.models.weakest_link import curves
from jaxrel.models.weakest_link.view import View

_HOT_SPOTS = 10
_DECADES = 8


def _by_element(view: View, used: np.ndarray | None) -> tuple[np.ndarray, float]:
    """Each element's hazard, and the relative error of their sum."""
    risk, error = np.zeros(len(maps.element_ids(view.regions[0].loading.field))), 0.0
    for k, region in enumerate(view.regions):
        each = view.point_hazards(k)
        risk += np.bincount(region.owners, each, len(risk))
        error += 0 if used is None else abs(used[k] - each.sum())
        if region.rule:
            error += abs(view.point_hazards(k, True).sum() - each[: region.refined_points].sum())
            error += region.rule.bound * each.sum()
    return risk, float(error / risk.sum()) if risk.any() else 0.0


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


def _map(view: View, risk: np.ndarray) -> list[Exhibit]:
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
    scene = Scene("risk_map", "Where the risk is", values, label)
    return (
        maps.exhibits(field, scene, on_points, shares)
        if field.mesh
        else maps.exhibits(field, scene, on_points | shares)
    )


def _doubts(
    view: View, found: Findings, error: float, tolerance: float | None, peak: float
) -> None:
    first, loading = view.part.populations[0], view.regions[0].loading
    if tolerance and error > max(0.01, 3 * tolerance):
        found.warnings.append(
            f"The volume integral may be off by {percent(error)}. The peak stress may be barely "
            "over the threshold, or singular. Lower `tolerance`, or round the sharp corner."
        )
    if not tolerance and loading.field.mesh:
        found.warnings.append(
            "The solver's own points miss the surface peak, so pf is likely too low."
        )
    if loading.symmetry != 1 and any(
        region.surface and not region.planes for region in view.regions
    ):
        found.warnings.append(
            "Faces on symmetry planes count as surface. Name them in except_planes."
        )
    if not 5 <= peak <= 3000:
        found.warnings.append(f"The peak stress is {number(peak)} MPa. Check `load` and `units`.")
    c = first.constants(view.x)
    if "Kth" in c and not 10 < (sth := float(first.law.threshold(c, view.x["R"]))) < 2000:
        found.warnings.append(
            f"Kth and aM give Sth = {number(sth)} MPa. They must share one length unit."
        )
    for name in sorted(c.keys() & {"Sth", "scale"}):
        if not 5 < c[name] < 1e5:
            found.warnings.append(f"{name} = {number(c[name])} is unlikely. Give it in MPa.")
    if first.law.sizes is not None and not 1e-2 < first.law.sizes.mean / c["aM"] < 10:
        found.warnings.append(
            f"The flaws are far from aM = {c['aM']:g} in size. They must share its unit."
        )


def explain(
    view: View, found: Findings, result: Any, target: float, tolerance: float | None, random: bool
) -> None:
    x, loading = view.x, view.regions[0].loading
    now, more = view.hazards(x["load"] * np.array([1, 1.01]), x["cycles"])
    risk, error = _by_element(view, None if loading.residual and not random else now)
    peak = curves.peak_stress(view)
    pf, allowable = -math.expm1(-now.sum()), float(view.load_for(-math.log1p(-target), x["cycles"]))
    details = found.details
    details |= {
        "peak_stress": peak,
        "integration_error": error,
        "target_pf": target,
        "allowable_load": allowable,
    }
    details["pf_at_1_percent_more_load"] = -math.expm1(-more.sum())
    volume = details["volume"] = float(sum(r.weights.sum() for r in view.regions if not r.surface))
    at = " at the mean inputs" * random
    rows = found.rows
    rows[f"Peak stress{at}"] = f"{number(peak)} MPa"
    rows["Allowable load"] = (
        f"{number(allowable)} for pf {number(target)}{', with no scatter in the inputs' * random}"
    )
    if math.isnan(allowable):
        side = "under" if pf < target else "over"
        rows["Allowable load"] = f"none found: pf stays {side} {number(target)} at any load"
    if pf:
        rows["1% more load"] = (
            f"raises pf by {percent(details['pf_at_1_percent_more_load'] / pf - 1)}"
        )
    elif not random:
        found.notes.append("pf is 0 because no flaw can fail at this load in this time.")
    if loading.field.mesh and tolerance:
        rows["Integration error"] = f"under {percent(error)}"
    if curves.has_weibull_form(view):
        star, weibull = (float(v[0]) for v in curves.heterogeneity(view, np.array([x["load"]])))
        details |= {
            "H_star": star,
            "effective_volume": star * volume,
            "weibull_pf": weibull,
        }
        rows["Effective volume"] = (
            f"{number(star * volume)} of {number(volume)} mm3 (H* = {number(star)})"
        )
        rows["Weibull approximation"] = (
            f"pf {number(weibull, 3)} for infinite life; it holds only near the threshold"
        )
    if len(now) > 1 and pf:
        details["populations"] = [
            {"name": n, "share": h / now.sum()} for n, h in zip(view.names, now, strict=True)
        ]
        rows["Share of the risk"] = ", ".join(
            f"{p['name']} {percent(p['share'])}" for p in details["populations"]
        )
    spots = details["hot_spots"] = _hot_spots(view, risk)
    if spots:
        columns = {key: [spot[key] for spot in spots] for key in spots[0]}
        found.exhibits.append(Sheet("hot_spots", f"Hot spots{at}", columns, shown=True))
    _doubts(view, found, error, tolerance, peak)
    found.exhibits += [
        functools.partial(_map, view, risk),
        functools.partial(curves.charts, view, target),
    ]
