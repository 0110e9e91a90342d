"""FORM and SORM: probabilities from the design points."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from jaxrel.core.figures import Estimate, Figures
from jaxrel.core.findings import Findings, note, warning
from jaxrel.core.summary import number, span
from jaxrel.engine.analysis import Analysis
from jaxrel.engine.answer import Answer, reliability_index
from jaxrel.engine.design_points import report, search
from jaxrel.engine.design_points.corners import FINE_REGIONS
from jaxrel.engine.design_points.points import Point, SearchResult, with_curvatures
from jaxrel_kernels.reliability import asymptotic, logic
from jaxrel_kernels.reliability.asymptotic import HalfSpaces, SecondOrder, SystemBounds

_NEGLIGIBLE = 1e-3  # a share of the pf of the most likely point
_PADDED_TO = 8  # the points are padded to a multiple of this, so that few kernel sizes are traced
_WIDE_BOUNDS, _NOTABLY_MORE = 1.1, 1.01  # above these ratios of pf, the result gets a note


class _Share(NamedTuple):
    """The contribution of one design point.

    `formulas` holds SORM's values under their result keys.
    """

    point: Point
    pf: float
    formulas: dict[str, float]
    findings: Findings


def _first_order(point: Point, is_fine: bool) -> _Share:
    pf = float(ndtr(-point.beta))
    if point.region:
        pf = float(point.region.polyhedron.probability()) if is_fine else point.region.pf
    return _Share(point, pf, {}, Findings())


def _second_order(analysis: Analysis, first: _Share, matters: bool) -> _Share:
    point, pf = first.point, dict.fromkeys(SecondOrder._fields, math.nan)
    if point.curvatures is not None and np.isfinite(point.curvatures).all():
        formulas = analysis.runner.host.call(asymptotic.second_order, point.beta, point.curvatures)
        # The share of pf that the other conditions leave.
        kept = first.pf / ndtr(-point.beta) if point.region else 1
        pf = {name: float(kept * value) for name, value in formulas._asdict().items()}
    by_author = {name.removeprefix("pf_").title(): value for name, value in pf.items()}
    missing = [author for author, value in by_author.items() if math.isnan(value)]
    used = next((name for name in ("Hohenbichler", "Breitung") if name not in missing), "FORM")
    findings = Findings()
    if missing and matters and point.region and point.is_corner:
        findings = note(
            "At a design point where several limit states meet, pf is from their tangent planes, "
            "with no correction for curvature."
        )
    elif missing and matters:
        why = "has a corner" if point.is_corner else "is too strongly curved"
        findings = warning(
            f"At the design point with beta {number(point.beta)}, the limit state {why}, so the "
            f"formula of {' and of '.join(missing)} does not apply. The pf of this point is by "
            f"{used} instead."
        )
    return _Share(point, by_author.get(used, first.pf), pf, findings)


def _shares(analysis: Analysis, found: SearchResult, second_order: bool) -> list[_Share]:
    is_fine = sum(point.region is not None for point in found.points) <= FINE_REGIONS
    inside = analysis.inside(found.conditions)
    points = with_curvatures(inside, found.points) if second_order else found.points
    shares = [_first_order(point, is_fine) for point in points]
    if not second_order:
        return shares
    least = _NEGLIGIBLE * max(s.pf for s in shares)
    return [_second_order(inside, share, matters=share.pf >= least) for share in shares]


def _union(analysis: Analysis, found: SearchResult, shares: list[_Share]) -> SystemBounds:
    own = found.conditions.logic
    if len(shares) == 1:
        pf, by_mode = shares[0].pf, np.zeros(len(own.targets))
        by_mode[shares[0].point.mode] = pf
        return SystemBounds(pf, pf, by_mode)  # type: ignore[arg-type]
    rows = range(math.ceil(len(shares) / _PADDED_TO) * _PADDED_TO)
    points = [shares[min(row, len(shares) - 1)].point for row in rows]
    cut_set = np.array([point.cut_set for point in points])
    assert own.cut_sets
    spaces = HalfSpaces(
        pf=np.array([share.pf for share in shares] + [0.0] * (len(rows) - len(shares))),
        beta=np.array([point.beta for point in points]),
        normals=np.array([point.normal for point in points]),
        cut_set=cut_set,
        mode=np.array([point.mode for point in points]),
        overlaps=own.cut_sets.overlaps(cut_set),
    )
    return analysis.runner.host.call(asymptotic.union, spaces, modes=len(own.targets))


def _by_mode(shares: list[_Share], bounds: SystemBounds, second_order: bool) -> dict[int, Estimate]:
    nearest: dict[int, float] = {}
    for point, *_ in shares:
        if not point.is_covered:
            nearest[point.mode] = min(nearest.get(point.mode, math.inf), point.beta)
    modes = {}
    for mode in sorted(nearest):
        pf, whole = float(bounds.by_mode[mode]), float(bounds.upper)
        beta = reliability_index(pf) if second_order else nearest[mode]
        modes[mode] = Estimate(pf=pf, beta=beta, share=min(pf / whole, 1.0) if whole else None)
    return modes


def _members(
    analysis: Analysis, found: SearchResult, shares: list[_Share], second_order: bool
) -> dict[int, Estimate]:
    """Return an estimate for each mode of a system that is not a series.

    The share of a mode is the share of pf from the cut sets that contain it.
    """
    series, own = analysis.as_series(), found.conditions.logic
    alone = search.find(series)
    if not alone.points:
        return {}
    each = _shares(series, alone, second_order)
    modes = _by_mode(each, _union(series, alone, each), second_order)
    assert own.cut_sets
    table, pf = own.cut_sets.conditions[[s.point.cut_set for s in shares]], [s.pf for s in shares]
    for mode, estimate in modes.items():
        takes_part = np.isin(table, list(logic.conditions_of(own.by_mode[mode]))).sum(axis=1) > 0
        modes[mode] = replace(estimate, share=float(takes_part @ pf / (sum(pf) or 1)))
    return modes


def approximated(analysis: Analysis, found: SearchResult, second_order: bool) -> Answer:
    shares, names = _shares(analysis, found, second_order), analysis.evaluator.names
    findings = sum((share.findings for share in shares), Findings())
    findings = replace(findings, notes=list(dict.fromkeys(findings.notes)))
    bounds = _union(analysis, found, shares)
    lower, pf = float(bounds.lower), float(bounds.upper)
    if pf > _WIDE_BOUNDS * lower:
        findings += note(
            "The failure regions of the design points overlap, so only bounds are known for "
            f"their combined probability: {span((lower, pf))}. The reported pf is the upper bound."
        )
    modes = _by_mode(shares, bounds, second_order)
    beta = reliability_index(pf) if second_order else min(mode.beta for mode in modes.values())
    if pf > _NOTABLY_MORE * ndtr(-beta):
        findings += note(
            "beta belongs to the nearest design point, whereas pf includes all the design points."
        )
    elif _NOTABLY_MORE * pf < ndtr(-beta):
        findings += note(
            "beta is the distance of the design point from the origin. That point is a corner of "
            "the failure region, so pf is lower than beta alone would give."
        )
    if not names.is_series:
        modes = _members(analysis, found, shares, second_order)
    shown = report.shown([share.point for share in shares])
    described = report.described(analysis, shown)
    if second_order:
        formulas = {id(share.point): share.formulas for share in shares}
        described = [
            replace(entry, curvatures=point.curvatures, **formulas[id(point)])  # type: ignore[arg-type]
            for entry, point in zip(described, shown, strict=True)
        ]
    named = {names.modes[k]: mode for k, mode in modes.items()} if len(names.modes) > 1 else None
    return Answer(Figures(pf=pf, beta=beta, modes=named or None, design_points=described), findings)
