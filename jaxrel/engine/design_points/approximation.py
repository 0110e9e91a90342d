"""FORM and SORM: probabilities from the design points."""

from typing import Any

import numpy as np
from scipy.special import ndtr

from jaxrel.core.errors import InputError
from jaxrel.core.problem import Problem
from jaxrel.core.result import Estimate, Result
from jaxrel.core.summary import METHODS, number, span
from jaxrel.engine.analysis import Analysis, analysing, index
from jaxrel.engine.autodiff import derivatives, implicit
from jaxrel.engine.design_points import search
from jaxrel.engine.design_points.point_report import FORMULAS, add_charts, described
from jaxrel.engine.design_points.search import Found, Point
from jaxrel.engine.sampling import importance
from jaxrel_kernels.reliability import asymptotic


def _second_order(analysis: Analysis, point: Point, matters: bool) -> tuple[float, dict[str, Any]]:
    """One point's pf, and its fields."""
    values = np.full(3, np.nan)
    if point.curvatures is not None and np.isfinite(point.curvatures).all():
        values = analysis.runner.call(asymptotic.second_order, point.beta, point.curvatures)
    missing = [name[3:].title() for name, v in zip(FORMULAS, values, strict=True) if np.isnan(v)]
    choices = {"Hohenbichler": values[1], "Breitung": values[0], "FORM": ndtr(-point.beta)}
    used = next(name for name, value in choices.items() if np.isfinite(value))
    if missing and matters:
        why = "is a corner" if point.corner else "curves too strongly"
        analysis.warn(
            f"At the design point with beta {number(point.beta)} the limit state {why}, so the "
            f"formula of {' and of '.join(missing)} does not apply. Its pf is by {used}."
        )
    fields = {name: float(v) for name, v in zip(FORMULAS, values, strict=True)}
    return float(choices[used]), fields | {"curvatures": point.curvatures}


def approximate(analysis: Analysis, found: Found, curved: bool) -> dict[str, Any]:
    """The fields of a FORM or a SORM result."""
    points, names = found.points, analysis.model.layout.modes
    pf, extras = [float(ndtr(-p.beta)) for p in points], [dict[str, Any]()] * len(points)
    if curved:
        matter = [share >= 1e-3 * max(pf) for share in pf]
        points = [search.with_curvatures(analysis, point) for point in points]
        each = [_second_order(analysis, *pair) for pair in zip(points, matter, strict=True)]
        pf, extras = [p for p, _ in each], [extra for _, extra in each]
    rows = np.minimum(np.arange(-(-len(points) // 8) * 8), len(points) - 1)
    member = np.array([points[i].mode for i in rows]) == np.arange(len(names))[:, None]
    member[:, len(points) :] = False
    lower = upper = pf[0]
    by_mode = member[:, 0] * pf[0]
    if len(points) > 1:
        columns = pf, [p.beta for p in points], [p.normal for p in points]
        padded = (np.array(column)[rows] for column in columns)
        lower, upper, by_mode = analysis.runner.call(asymptotic.system, *padded, member)
        if upper > 1.02 * lower:
            analysis.warn(
                f"The design points overlap, so their union lies from {span((lower, upper))}. "
                "pf is the upper end."
            )
    modes = {}
    for k in sorted({point.mode for point in points}):
        own = next(point.beta for point in points if point.mode == k)
        modes[names[k]] = Estimate(pf=float(by_mode[k]), beta=index(by_mode[k]) if curved else own)
    return {
        "pf": float(upper),
        "beta": index(upper) if curved else min(mode.beta for mode in modes.values()),
        "modes": modes if len(names) > 1 else None,
        "design_points": [described(analysis, p, **e) for p, e in zip(points, extras, strict=True)],
    }


def run(
    method: str, problem: Problem, starts: int | None, check: bool | None, **settings: Any
) -> Result:
    settings["precision"] = "float64"
    with analysing(problem, **settings) as analysis:
        if not analysis.joint.laws:
            return analysis.evaluated()
        curved = method == "sorm"
        if curved and analysis.joint.dimension > search.MAX_CURVED:
            raise InputError(f"SORM takes up to {search.MAX_CURVED} inputs. Use auto.")
        if analysis.traced:
            return analysis.result(method, **implicit.approximate(analysis, starts, curved))
        found = search.find(analysis, starts)
        search.require_points(analysis, found)
        if curved and not analysis.affords(len(found.points) * analysis.model.hessian_cost):
            raise InputError(
                "the budget leaves too little for the curvatures. Raise it, or use FORM."
            )
        fields, nearest = approximate(analysis, found, curved), found.points[0]
        if not nearest.corner:
            weight = np.array([[1 / np.linalg.norm(nearest.gradient)]])
            at = nearest.u[None], np.array([nearest.mode]), nearest.gradient[None]
            slopes = {k: v[0] for k, v in derivatives.of_margins(analysis, *at, weight).items()}
            fields["beta_derivatives"], title = slopes, "Derivatives of FORM's beta"
            analysis.found.exhibits.append(
                derivatives.sheet(analysis, title, {"derivative": slopes}, False)
            )
        if not curved and fields["pf"] > 1.01 * ndtr(-fields["beta"]):
            analysis.found.notes.append("beta is the nearest design point's; pf covers them all.")
        add_charts(analysis, found.points, fields["design_points"][0])
        ours = Estimate(pf=fields["pf"], beta=fields["beta"])
        fields["estimates"] = importance.spot_check(analysis, found, ours, METHODS[method], check)
        return analysis.result(method, **fields)
