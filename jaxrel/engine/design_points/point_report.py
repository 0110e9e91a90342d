"""Design points as users see them: in the inputs' own terms, and drawn."""

import functools
from collections import OrderedDict
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.exhibits import Axis, Chart, Exhibit, Series, Surface
from jaxrel.core.result import DesignPoint
from jaxrel.engine.analysis import Analysis
from jaxrel.engine.design_points.search import Found, Point
from jaxrel.engine.evaluators.compiled import Compiled
from jaxrel.engine.evaluators.evaluator import least
from jaxrel.probability.joint import Joint

FORMULAS = ("pf_breitung", "pf_hohenbichler", "pf_tvedt")
_BARS = 20


def located(joint: Joint, u: Array, normal: Array) -> tuple[Any, Any]:
    # Correlated inputs share by their own normal scores (Der Kiureghian's gamma), in any order.
    squares = OrderedDict((k, jnp.sum(v**2)) for k, v in joint.decorrelate(normal).items())
    total = sum(squares.values())
    return joint.random_at(u), jax.tree.map(lambda square: square / total, squares)


def described(analysis: Analysis, point: Point, **more: Any) -> DesignPoint:
    x, shares = analysis.runner.call(located, analysis.model.joint, point.u, point.normal)
    names = analysis.model.layout.modes
    mode = names[point.mode] if len(names) > 1 else None
    return DesignPoint(
        beta=float(point.beta), mode=mode, x=dict(x), u=point.u, importance=dict(shares), **more
    )


def _limit_state_chart(analysis: Analysis, points: list[Point]) -> list[Exhibit]:
    reach = min(max(4.0, 1.5 * abs(points[0].beta), *(abs(p.beta) + 0.5 for p in points[:4])), 15)
    axis, turn = np.linspace(-reach, reach, 160), np.linspace(0, 2 * np.pi, 200)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    g = np.arcsinh(np.clip(least(analysis.model.margins(grid)), -1e300, 1e300)).reshape(160, 160)
    radius, u = abs(points[0].beta), np.array([point.u for point in points])
    names = analysis.joint.names()
    x, y = (Axis(f"{name}, in standard space", limits=(-reach, reach)) for name in names)
    layers: list[Series | Surface] = [
        Surface(axis, axis, g, "failure", "region"),
        Series(radius * np.cos(turn), radius * np.sin(turn), f"|beta| = {radius:.3g}", "guide"),
        Series(u[:, 0], u[:, 1], "design points", "points"),
    ]
    return [Chart("limit_state", "Limit state", x, y, layers, to_scale=True)]


def add_charts(analysis: Analysis, points: list[Point], nearest: DesignPoint) -> None:
    ranked = sorted(nearest.importance.items(), key=lambda item: -item[1])[:_BARS]
    bars = Series([name for name, _ in ranked], [100 * share for _, share in ranked], style="bars")
    axis = Axis("Share of the variance at the nearest design point (%)")
    analysis.found.exhibits.append(Chart("importance", "Importance", axis, Axis(""), [bars]))
    model = analysis.model
    if model.joint.dimension == 2 and isinstance(model, Compiled) and model.cost < 1e6:
        analysis.found.exhibits.append(functools.partial(_limit_state_chart, analysis, points))


def report(analysis: Analysis, found: Found) -> dict[str, Any]:
    """The field and the charts for a method that only uses the points on its way."""
    if not found.is_telling:
        why = (
            "A failure lies nearer than any design point found, as where g jumps, so none is given."
        )
        analysis.found.notes += [why] * bool(found.points)
        return {}
    points = [described(analysis, point) for point in found.points]
    add_charts(analysis, found.points, points[0])
    return {"design_points": points}
