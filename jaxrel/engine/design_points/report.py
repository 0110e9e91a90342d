"""Reports design points in the units of the inputs, and plots them."""

import functools
from collections import OrderedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.exhibits import Axis, Chart, Exhibit, Series, Surface
from jaxrel.core.figures import DesignPoint, Figures
from jaxrel.core.findings import Findings, note
from jaxrel.core.model import Inputs
from jaxrel.engine.analysis import Analysis
from jaxrel.engine.answer import Answer
from jaxrel.engine.design_points.points import Point, SearchResult
from jaxrel.engine.evaluators.jax_function import JaxFunction
from jaxrel.probability.joint import Joint
from jaxrel.runtime.precision import float64

_MOST_BARS = 20
# The first counts coordinates in total, and the others count design points.
_MOST_NUMBERS, _LEAST_SHOWN, _AT_A_TIME = 500_000, 64, 8
_GRID, _CIRCLE_POINTS = 160, 200
_DRAWN_COST = 1e6  # operations; for a slower model, the grid of the plot would take too long
_LEAST_REACH, _MOST_REACH, _POINTS_IN_VIEW = 4.0, 15.0, 4
_HUGE = 1e300


def located(joint: Joint, u: Array, normal: Array) -> tuple[Inputs, Inputs]:
    """Return the random inputs at a design point, and the share of the variance from each."""
    # The shares of correlated inputs use their own normal scores (Der Kiureghian's gamma), so they
    # do not depend on the order of the inputs.
    squares = {name: jnp.sum(part**2) for name, part in joint.decorrelate(normal).items()}
    total = sum(squares.values())
    return joint.random_at(u), OrderedDict((k, v / total) for k, v in squares.items())


def _each_located(joint: Joint, u: Array, normals: Array) -> tuple[Inputs, Inputs]:
    return jax.vmap(located, (None, 0, 0))(joint, u, normals)


def shown(points: list[Point]) -> list[Point]:
    """Return the nearest points that are not covered, up to a number that suits a result."""
    most = max(_MOST_NUMBERS // len(points[0].u), _LEAST_SHOWN)
    return [point for point in points if not point.is_covered][:most]


def described(analysis: Analysis, points: list[Point]) -> list[DesignPoint]:
    names, joint = analysis.evaluator.names, analysis.evaluator.joint
    arrays = np.array([point.u for point in points]), np.array([point.normal for point in points])
    x, importance = analysis.runner.rows(_each_located, joint, *arrays, size=_AT_A_TIME, runs=0)
    is_named = len(names.modes) > 1 and names.is_series
    return [
        DesignPoint(
            beta=point.beta,
            mode=names.modes[point.mode] if is_named else None,
            x={name: values[k] for name, values in x.items()},
            u=point.u,
            importance={name: shares[k] for name, shares in importance.items()},
        )
        for k, point in enumerate(points)
    ]


def _limit_state_chart(analysis: Analysis, points: list[Point]) -> list[Exhibit]:
    radius, u = abs(points[0].beta), np.array([point.u for point in points])
    farthest = max(abs(point.beta) for point in points[:_POINTS_IN_VIEW])
    reach = min(max(_LEAST_REACH, 1.5 * radius, farthest + 0.5), _MOST_REACH)
    axis, turn = np.linspace(-reach, reach, _GRID), np.linspace(0, 2 * np.pi, _CIRCLE_POINTS)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    evaluator = analysis.evaluator
    with float64():
        g = evaluator.names.system_margin(evaluator.margins(grid)).reshape(_GRID, _GRID)
    names = analysis.joint.names()
    x, y = (Axis(f"{name}, in standard normal space", limits=(-reach, reach)) for name in names)
    layers: list[Series | Surface] = [
        Surface(axis, axis, np.arcsinh(np.clip(g, -_HUGE, _HUGE)), "failure", "region"),
        Series(radius * np.cos(turn), radius * np.sin(turn), f"|beta| = {radius:.3g}", "guide"),
        Series(u[:, 0], u[:, 1], "design points", "points"),
    ]
    return [Chart("limit_state", "Limit state", x, y, layers, to_scale=True)]


def charts(analysis: Analysis, points: list[Point], nearest: DesignPoint) -> Findings:
    ranked = sorted(nearest.importance.items(), key=lambda item: -item[1])[:_MOST_BARS]
    bars = Series([name for name, _ in ranked], [100 * share for _, share in ranked], style="bars")
    axis = Axis("Share of the variance at the nearest design point (%)")
    findings = Findings(exhibits=[Chart("importance", "Importance", axis, Axis(""), [bars])])
    evaluator = analysis.evaluator
    is_quick = isinstance(evaluator, JaxFunction) and evaluator.cost < _DRAWN_COST
    if analysis.joint.dimension == 2 and is_quick:
        findings += Findings(exhibits=[functools.partial(_limit_state_chart, analysis, points)])
    return findings


def reported(analysis: Analysis, found: SearchResult) -> Answer:
    """Return the design points and their plots, for a method that uses them only as a step."""
    if found.is_telling:
        points = shown(found.points)
        entries = described(analysis, points)
        return Answer(Figures(design_points=entries), charts(analysis, points, entries[0]))
    if found.points:
        return Answer() + note(
            "No design point is reported, because the search found a failure that is nearer to "
            "the origin than any design point. This can happen where g jumps."
        )
    return Answer()
