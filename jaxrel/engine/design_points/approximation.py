"""FORM and SORM: probabilities from the design points."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from jaxrel.core.figures import DesignPoint, Estimate, Figures
from jaxrel.core.findings import Findings, note, warning
from jaxrel.core.summary import number, span
from jaxrel.engine.analysis import Analysis
from jaxrel.engine.answer import Answer, reliability_index
from jaxrel.engine.design_points import report
from jaxrel.engine.design_points.points import Point, with_curvatures
from jaxrel_kernels.reliability import asymptotic
from jaxrel_kernels.reliability.asymptotic import SecondOrder

_NEGLIGIBLE = 1e-3  # of the likeliest point's pf
_PADDED_TO = 8  # points, so that few sizes of the kernel are traced
_WIDE_BOUNDS, _NOTABLY_MORE = 1.02, 1.01  # ratios of pf that are worth a remark


class _Share(NamedTuple):
    """What one design point adds."""

    pf: float
    described: DesignPoint
    findings: Findings


class _Union(NamedTuple):
    lower: float
    upper: float
    by_mode: dict[int, float]


def _first_order(analysis: Analysis, point: Point) -> _Share:
    return _Share(float(ndtr(-point.beta)), report.described(analysis, point), Findings())


def _second_order(analysis: Analysis, point: Point, matters: bool) -> _Share:
    point, first = with_curvatures(analysis, point), _first_order(analysis, point)
    pf = dict.fromkeys(SecondOrder._fields, math.nan)
    if point.curvatures is not None and np.isfinite(point.curvatures).all():
        formulas = analysis.runner.call(asymptotic.second_order, point.beta, point.curvatures)
        pf = {name: float(value) for name, value in formulas._asdict().items()}
    by_author = {name.removeprefix("pf_").title(): value for name, value in pf.items()}
    missing = [author for author, value in by_author.items() if math.isnan(value)]
    used = next(
        (author for author in ("Hohenbichler", "Breitung") if author not in missing), "FORM"
    )
    findings = Findings()
    if missing and matters:
        why = "is a corner" if point.is_corner else "curves too strongly"
        findings = warning(
            f"At the design point with beta {number(point.beta)} the limit state {why}, so the "
            f"formula of {' and of '.join(missing)} does not apply. Its pf is by {used}."
        )
    described = replace(first.described, curvatures=point.curvatures, **pf)  # type: ignore[arg-type]
    return _Share(by_author.get(used, first.pf), described, findings)


def _union(analysis: Analysis, points: list[Point], pf: list[float]) -> _Union:
    if len(points) == 1:
        return _Union(pf[0], pf[0], {points[0].mode: pf[0]})
    rows = np.arange(math.ceil(len(points) / _PADDED_TO) * _PADDED_TO)
    is_real, rows = rows < len(points), np.minimum(rows, len(points) - 1)
    modes = np.array([point.mode for point in points])
    member = (modes[rows] == np.arange(len(analysis.evaluator.names.modes))[:, None]) & is_real
    columns = pf, [point.beta for point in points], [point.normal for point in points]
    bounds = analysis.runner.call(asymptotic.system, *(np.array(c)[rows] for c in columns), member)
    by_mode = {int(mode): float(bounds.by_mode[mode]) for mode in np.unique(modes)}
    return _Union(float(bounds.lower), float(bounds.upper), by_mode)


def approximated(analysis: Analysis, points: list[Point], second_order: bool) -> Answer:
    """The points come nearest first."""
    if second_order:
        least = _NEGLIGIBLE * max(ndtr(-point.beta) for point in points)
        shares = [_second_order(analysis, p, matters=ndtr(-p.beta) >= least) for p in points]
    else:
        shares = [_first_order(analysis, point) for point in points]
    findings = sum((share.findings for share in shares), Findings())
    lower, pf, by_mode = _union(analysis, points, [share.pf for share in shares])
    if pf > _WIDE_BOUNDS * lower:
        findings += warning(
            f"The design points overlap, so their union lies from {span((lower, pf))}. "
            "pf is the upper end."
        )
    names, modes = analysis.evaluator.names.modes, {}
    for mode, own_pf in by_mode.items():
        nearest = next(point.beta for point in points if point.mode == mode)
        own_beta = reliability_index(own_pf) if second_order else nearest
        modes[names[mode]] = Estimate(pf=own_pf, beta=own_beta)
    beta = reliability_index(pf) if second_order else min(mode.beta for mode in modes.values())
    if pf > _NOTABLY_MORE * ndtr(-beta):
        findings += note("beta is the nearest design point's; pf covers them all.")
    described = [share.described for share in shares]
    figures = Figures(
        pf=pf, beta=beta, modes=modes if len(names) > 1 else None, design_points=described
    )
    return Answer(figures, findings)
