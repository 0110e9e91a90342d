"""The univariate response surface at the design point (Rahman and Wei)."""

import math
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtr

from jaxrel.core.checks import require
from jaxrel.core.errors import AnalysisError
from jaxrel.core.exhibits import Axis, Chart, Series
from jaxrel.core.problem import Problem
from jaxrel.core.result import Estimate, Result
from jaxrel.core.summary import number, percent
from jaxrel.engine.analysis import Analysis, Settings, analysing
from jaxrel.engine.design_points import point_report, search
from jaxrel.engine.design_points.search import Point
from jaxrel.engine.sampling import importance
from jaxrel.engine.sampling.driver import Goal
from jaxrel.engine.sampling.plain import run_plain
from jaxrel.methods.form import form
from jaxrel.methods.importance_sampling import importance_sampling
from jaxrel.methods.monte_carlo import monte_carlo
from jaxrel.methods.sorm import sorm
from jaxrel.probability.families import Normal
from jaxrel_kernels.reliability.asymptotic import frame

_CHECKS = 8
_ALLOWED = 0.1
_PLAIN_DRAWS = 2e7


class Surface:
    """Lagrange polynomials through `cuts`, (axes, points), which is g along each rotated axis."""

    def __init__(self, cuts: np.ndarray, beta: float) -> None:
        self.half = cuts.shape[1] // 2
        # An array, as a bare number would be compiled into each new surface.
        self.centre, self.middle = np.eye(len(cuts))[-1] * beta, cuts[:1, self.half]
        nodes = np.arange(-self.half, self.half + 1.0)
        self.powers = np.linalg.solve(np.vander(nodes), (cuts - self.middle).T)
        # A high power runs away outside its points. There each cut goes on as the parabola through
        # its last three, unless that would turn back; along the last axis g must keep falling.
        self.ends = []
        for side, (outer, next_, inner) in ((-1, cuts.T[:3]), (1, cuts.T[:-4:-1])):
            slope, bend = (3 * outer - 4 * next_ + inner) / 2, (outer - 2 * next_ + inner) / 2
            slope = np.where(slope * (outer - next_) > 0, slope, 0)
            slope[-1], bend[-1] = -side * max(-side * slope[-1], 0), 0
            self.ends.append((slope, np.where(slope * bend > 0, bend, 0)))

    def terms(self, t: Any, xp: Any = jnp) -> Any:
        inside, value = xp.clip(t, -self.half, self.half), 0.0
        for row in self.powers:
            value = value * inside + row
        beyond = xp.abs(t - inside)
        below, above = (beyond * (slope + bend * beyond) for slope, bend in self.ends)
        return value + xp.where(t < 0, below, above)

    def __call__(self, v: Array) -> Array:
        return (self.middle + self.terms(v - self.centre).sum())[0]


def _build(analysis: Analysis, point: Point, points: int) -> tuple[Surface, np.ndarray]:
    axes, half = frame(point.normal, np), points // 2
    steps = np.delete(np.arange(-half, half + 1.0), half)
    if not analysis.affords(len(steps) * len(axes) + 1 + _CHECKS):
        raise AnalysisError(
            "the budget leaves too little for the surface. Raise it, or use fewer points."
        )
    moves = (steps[None, :, None] * axes.T[:, None]).reshape(-1, len(axes))
    g = analysis.model.margins(np.vstack([point.u, point.u + moves]))[:, point.mode]
    analysis.evaluations += len(g)
    if not np.isfinite(g).all():
        raise AnalysisError(
            f"the model is not finite at {np.count_nonzero(~np.isfinite(g))} of the surface's "
            "points. Use fewer points, or the method auto."
        )
    cuts = np.insert(g[1:].reshape(len(axes), -1), half, g[0], axis=1)
    return Surface(cuts / np.linalg.norm(point.gradient), point.beta), axes


def _check(analysis: Analysis, point: Point, surface: Surface, axes: np.ndarray) -> float:
    """The typical error in pf, from the true g at likely points of the surface's zero."""
    v = analysis.random(4).standard_normal((_CHECKS, len(axes)))
    v[:, -1] = 0

    def fitted() -> np.ndarray:
        return surface.middle + surface.terms(v, np).sum(axis=1)

    for _ in range(30):
        v[:, -1] = np.clip(v[:, -1] + fitted() / 2, -surface.half, surface.half)
    true = analysis.model.margins((v + surface.centre) @ axes.T)[:, point.mode]
    analysis.evaluations += _CHECKS
    shift = np.nan_to_num(true / np.linalg.norm(point.gradient) - fitted(), nan=-1.0)
    theirs, ours = ndtr(-point.beta - v[:, -1] - shift), ndtr(-point.beta - v[:, -1])
    return float(np.abs(theirs - ours).sum() / ours.sum())


def _chart(surface: Surface) -> Chart:
    t = np.linspace(-surface.half - 1, surface.half + 1, 200)
    nodes = np.arange(-surface.half, surface.half + 1.0)
    curves, marks = (surface.middle + surface.terms(x[:, None], np) for x in (t, nodes))
    layers, size = [], curves.shape[1]
    for k in range(min(size, 6)):
        label = "through the design point" if k == 0 else f"across, axis {size - k}"
        layers += [
            Series(t, curves[:, -1 - k], label, colour=k),
            Series(nodes, marks[:, -1 - k], "", "points", colour=k),
        ]
    axes = Axis("Standard deviations from the design point"), Axis("g over its slope")
    return Chart("surface", "Cuts of the response surface", *axes, layers)


def response_surface(
    problem: Problem,
    *,
    points: int = 7,
    samples: int | None = None,
    cov: float | None = None,
    starts: int | None = None,
    direct: int | None = None,
    **settings: Unpack[Settings],
) -> Result:
    """Replace a costly model by one polynomial along each axis through its design point.

    The surface costs `(points - 1) N + 1` runs for N inputs, and 8 more to check it. `pf` is by
    importance sampling on it; Monte Carlo, FORM and SORM on it stand in `estimates`.

    Args:
        problem: The model and its inputs.
        points: 3, 5, 7 or 9 along each axis, one standard deviation apart.
        samples: As in `monte_carlo`, on the surface.
        cov: As in `monte_carlo`, but 0.005 by default.
        starts: As in `form`.
        direct: Also run this many samples of the true model, as `estimates["direct"]`.
    """
    require(points in (3, 5, 7, 9), f"points must be 3, 5, 7 or 9, not {points}.")
    settings["precision"] = "float64"
    with analysing(problem, **settings) as analysis:
        if not analysis.joint.laws:
            return analysis.evaluated()
        require(not analysis.traced, "a response surface cannot run inside jit, grad or vmap.")
        found = search.find(analysis, starts)
        search.require_points(analysis, found)
        point, size, searched = found.points[0], analysis.joint.dimension, analysis.evaluations
        surface, axes = _build(analysis, point, int(points))
        error = _check(analysis, point, surface, axes)
        if not error < _ALLOWED:
            analysis.warn(
                f"At {_CHECKS} further points the true model differs from the surface by about "
                f"{percent(error)} of pf. The inputs interact: use the method auto."
            )
        rest = sum(ndtr(-other.beta) for other in found.points[1:]) / ndtr(-point.beta)
        if rest > 0.02 or point.corner:
            what = "is a corner" if point.corner else f"has rivals worth {percent(rest)} of its pf"
            analysis.warn(
                f"The surface covers one design point, which {what}. Use the method auto."
            )
        stand_in = Problem(surface, {"v": Normal(0.0, 1.0, count=size)})
        where: Any = {k: v for k, v in settings.items() if k in ("seed", "device", "threads")}
        cov = 0.005 if cov is None and samples is None else cov
        main = importance_sampling(stand_in, samples=samples, cov=cov, **where)
        results = [
            main,
            monte_carlo(
                stand_in, samples=samples or math.ceil(_PLAIN_DRAWS / size), cov=cov, **where
            ),
        ]
        for method in (form, sorm):
            try:
                results.append(method(stand_in, check=False, **where))
            except AnalysisError as failure:
                analysis.warn(f"On the surface, {method.__name__.upper()} {failure}")
        analysis.runner.add_compiling(sum(result.seconds.compile for result in results))
        analysis.found.warnings += main.warnings
        analysis.found.exhibits.append(_chart(surface))
        cost = analysis.evaluations - searched - _CHECKS
        analysis.found.details["surface"] = {"points": points, "evaluations": cost, "error": error}
        analysis.found.notes.append(
            f"The true model ran {searched:,} times for the design point, {cost} for the surface "
            f"and {_CHECKS} to check it. The interval leaves out the surface's own error, which "
            f"the check puts at about {number(100 * error, 2)}% of pf."
        )
        each = {r.method: Estimate(pf=r.pf, beta=r.beta, cov=r.cov, ci95=r.ci95) for r in results}
        if direct:
            goal, centres = Goal.of(direct, None), importance.centres_of(found)
            run = (
                importance.run_mixture(analysis, goal, importance.mixture_over(centres))
                if centres
                else run_plain(analysis, goal)
            )
            each["direct"] = run.estimate
        fields = {
            k: getattr(main, k)
            for k in ("pf", "beta", "cov", "ci95", "samples", "seed", "non_finite")
        }
        return analysis.result(
            "response-surface", estimates=each, **fields | point_report.report(analysis, found)
        )
