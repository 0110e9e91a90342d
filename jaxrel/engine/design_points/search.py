"""Finding every design point: many starts, then corners, saddles and duplicates."""

import functools
from dataclasses import dataclass, field, replace

import numpy as np

from jaxrel.core.checks import whole
from jaxrel.core.errors import AnalysisError
from jaxrel.core.summary import number
from jaxrel.engine.analysis import Analysis
from jaxrel.engine.evaluators.compiled import Compiled
from jaxrel.engine.evaluators.evaluator import Evaluator
from jaxrel_kernels.reliability import asymptotic, nearest_point
from jaxrel_kernels.reliability.nearest_point import CONVERGED, Search

MAX_POINTS = 64
MAX_STARTS = 1024
MAX_CURVED = 1000  # variables; a Hessian grows as their square
TOLERANCE = 1e-6
SAME = 0.05  # points closer than this are one
_CORNERS = 6
OUT_OF_REACH = (
    "the search for failure passed beta = 36, where pf is under 1e-280, and met none. If that is "
    "unexpected, check the signs and units."
)


@dataclass(frozen=True)
class Point:
    """`gradient` is that of the margin itself; at a `corner` it is along u."""

    mode: int
    u: np.ndarray
    beta: float
    gradient: np.ndarray
    corner: bool = False
    curvatures: np.ndarray | None = None

    @property
    def normal(self) -> np.ndarray:
        """The unit vector into failure."""
        return -self.gradient / np.linalg.norm(self.gradient)


@dataclass
class Found:
    """`loose` holds failing points that are no design points, yet nearer than their mode's."""

    at_origin: np.ndarray
    points: list[Point] = field(default_factory=list)
    loose: list[tuple[int, np.ndarray]] = field(default_factory=list)
    undefined: float = np.inf
    cut_short: bool = False
    out_of_reach: bool = False  # each mode's search ran off to where pf underflows

    @property
    def nearest(self) -> float:
        return min((abs(point.beta) for point in self.points), default=np.inf)

    @property
    def nearest_loose(self) -> float:
        return min((float(np.linalg.norm(u)) for _, u in self.loose), default=np.inf)

    @property
    def is_telling(self) -> bool:
        """Whether the nearest failure that was seen is a design point."""
        return bool(self.points) and self.nearest <= self.nearest_loose


@functools.lru_cache(maxsize=64)
def starting_points(count: int, size: int) -> np.ndarray:
    """One beside the origin, where symmetry cannot trap it, then opposite pairs at any radius."""
    rng = np.random.default_rng(0)
    first, pairs = rng.standard_normal(size), rng.standard_normal((count // 2, size))
    pairs *= (2.5 + 2.5 * np.sin(np.arange(count // 2) * 2.4))[:, None] / 1.5 + 0.7
    pairs *= np.minimum(1, 12 / np.linalg.norm(pairs, axis=1, keepdims=True))
    return np.vstack(
        [0.1 * first / np.linalg.norm(first), np.hstack([pairs, -pairs]).reshape(-1, size)]
    )[:count]


def start_count(model: Evaluator, asked: int | None, most: int = 33) -> int:
    if asked is not None:
        return whole("starts", asked, 1, MAX_STARTS)
    size, modes = model.joint.dimension, len(model.layout.modes)
    effort = model.cost * (model.linearising_cost if model.step else 4) + 10 * min(size, 300) ** 2
    affordable = (1e9 if isinstance(model, Compiled) else 2e7) / (effort * modes)
    return int(np.clip(affordable, 1 if model.cost > 1e8 else 3, most)) | 1


def _corner(analysis: Analysis, u: np.ndarray, mode: int, sign: float) -> Point | None:
    """The nearest point of a region with edges, by cutting planes from a shrinking ball."""
    from scipy.optimize import nnls

    model, rng, size = analysis.model, np.random.default_rng(1), len(u)
    radius, count = 0.1, min(4 * size + 4, 64)
    floor = max(1e-6, 10 * (model.step or 0))
    for _ in range(80):
        if not analysis.affords(count * model.linearising_cost):
            return None
        moves = rng.standard_normal((count // 2, size)) * radius / np.sqrt(size)
        points = np.vstack([u, u + moves[1:], u - moves])
        g, gradient = (sign * v for v in model.linearised(points, np.full(count, mode)))
        analysis.evaluations += count * model.linearising_cost
        slope = np.linalg.norm(gradient, axis=1)
        if not (np.isfinite(g + slope).all() and slope.all()):
            return None
        # The least-distance problem of Lawson and Hanson: the nearest point under every plane.
        planes = np.vstack([-gradient.T, g - (gradient * points).sum(axis=1)]) / slope
        residual = planes @ nnls(planes, np.eye(size + 1)[-1], maxiter=100 * count)[0]
        if residual[-1] > 1 - 1e-9:
            return None
        move = residual[:-1] / (1 - residual[-1]) - u
        distance = float(np.linalg.norm(move))
        if (
            radius <= floor
            and distance < max(1e-4, 10 * floor)
            and np.abs(g / slope).max() < 20 * floor
        ):
            u = u + move
            beta = float(np.linalg.norm(u))
            return Point(mode, u, sign * beta, -sign * slope[0] * u / beta, corner=True)
        u = u + move * min(1, 2 * radius / max(distance, 1e-300))
        radius = max(radius * (1.3 if distance > 4 * radius else 0.4), floor)
    return None


def with_curvatures(analysis: Analysis, point: Point) -> Point:
    if point.corner or point.curvatures is not None:
        return point
    hessian = analysis.model.hessian(point.u, point.mode)
    analysis.evaluations += analysis.model.hessian_cost
    return replace(
        point, curvatures=analysis.runner.call(asymptotic.curvatures, point.gradient, hessian)
    )


def _is_new(
    point: tuple[int, np.ndarray], others: list[tuple[int, np.ndarray]], gap: float
) -> bool:
    return all(mode != point[0] or np.linalg.norm(u - point[1]) > gap for mode, u in others)


def _run(analysis: Analysis, starts: np.ndarray, signs: np.ndarray) -> Search:
    model, modes = analysis.model, np.repeat(np.arange(len(signs)), len(starts))
    tolerance = max(1e-4, model.step) if model.step else TOLERANCE
    search = Search.start(np.tile(starts, (len(signs), 1)), modes, signs[modes], tolerance, np)
    tight = not analysis.is_cheap(len(modes) * nearest_point.MAX_STEPS) and analysis.has_budget
    search = model.iterate(search, analysis.affords if tight else None)
    analysis.evaluations += int(search.steps.sum()) * model.linearising_cost
    return search


def _sift(analysis: Analysis, search: Search, found: Found) -> None:
    u, sign, mode, g = (np.asarray(a) for a in (search.u, search.sign, search.mode, search.g))
    gradient, distance = np.asarray(search.gradient), np.linalg.norm(u, axis=1)
    seen = [(point.mode, point.u) for point in found.points]
    size = u.shape[1]
    for k in np.argsort(distance):
        if (
            search.status[k] == CONVERGED
            and len(seen) < MAX_POINTS
            and _is_new((mode[k], u[k]), seen, SAME)
        ):
            seen.append((mode[k], u[k]))
            # The last step's residual is known, so take it too.
            best = u[k] - g[k] * gradient[k] / (gradient[k] @ gradient[k])
            point = Point(
                int(mode[k]), best, float(sign[k] * np.linalg.norm(best)), sign[k] * gradient[k]
            )
            if size <= MAX_CURVED and analysis.is_cheap(size * analysis.model.hessian_cost):
                point = with_curvatures(analysis, point)
            if point.curvatures is None or not (1 + point.beta * point.curvatures < -1e-4).any():
                found.points.append(point)

    def nearest(which: int) -> float:
        return min((abs(p.beta) for p in found.points if p.mode == which), default=np.inf)

    with np.errstate(all="ignore"):
        beside = np.abs(g) < 0.3 * np.linalg.norm(gradient, axis=1)
    tried = list[tuple[int, np.ndarray]]()
    for k in np.argsort(distance):
        stuck = search.status[k] == nearest_point.STALLED and beside[k] and len(tried) < _CORNERS
        if (
            stuck
            and distance[k] < nearest(mode[k]) + 1.5
            and _is_new((mode[k], u[k]), seen + tried, 0.3)
        ):
            tried.append((mode[k], u[k]))
            corner = _corner(analysis, u[k], int(mode[k]), float(sign[k]))
            if corner and _is_new((corner.mode, corner.u), seen, SAME):
                seen.append((corner.mode, corner.u))
                found.points.append(corner)
    crossing = np.asarray(search.crossing)
    reach, slack = np.linalg.norm(crossing, axis=1), 1e-3 + float(search.tolerance[0])
    for k in np.argsort(reach):
        if reach[k] < nearest(mode[k]) - slack and _is_new(
            (mode[k], crossing[k]), found.loose, 0.5
        ):
            found.loose.append((int(mode[k]), crossing[k]))
    found.undefined = min(found.undefined, float(search.undefined.min()))
    found.cut_short = bool((search.status == nearest_point.RUNNING).any())


def find(analysis: Analysis, starts: int | None = None, most: int = 33) -> Found:
    analysis.need_margin()
    model, size = analysis.model, analysis.joint.dimension
    count = start_count(model, starts, most)
    if starts is None:
        each = 12 * model.linearising_cost * len(model.layout.modes)
        count = int(np.clip(analysis.left / each, 1, count))
    found = Found(model.margins(np.zeros((1, size)))[0])
    analysis.evaluations += 1
    signs = np.where(found.at_origin < 0, -1.0, 1.0)
    search = _run(analysis, starting_points(count, size), signs)
    first = np.asarray(search.u[0])
    _sift(analysis, search, found)
    if starts is None and count < 5 and not found.points and not found.cut_short:
        found.loose.clear()
        _sift(analysis, _run(analysis, starting_points(5, size)[count:], signs), found)
    ended = np.linalg.norm(search.u[::count], axis=1)
    safe = (found.at_origin > 0).all() and not (found.points or found.loose)
    found.out_of_reach = bool(safe and (ended > nearest_point.REACH - 1).all())
    # Of equally near points, the one that a search from the origin reaches comes first.
    found.points.sort(
        key=lambda p: (
            p.beta > 0,
            round(abs(p.beta), 6),
            np.linalg.norm(p.u - first) > SAME,
            *p.u.round(2),
        )
    )
    return found


def require_points(analysis: Analysis, found: Found) -> None:
    """Raise unless the nearest failure that was seen is a design point."""
    remedy = "Use the method auto, or Monte Carlo."
    if np.isnan(found.at_origin).any():
        raise AnalysisError("the model gives NaN at the median inputs. Check them and their units.")
    if found.cut_short:
        analysis.status = "budget"
        if not found.points:
            raise AnalysisError("the budget ran out before a design point was found. Raise it.")
        analysis.warn("The budget ended the search early, so a design point may be missing.")
    names = analysis.model.layout.modes
    reached = {point.mode for point in found.points}
    certain = [name for k, name in enumerate(names) if k not in reached and found.at_origin[k] <= 0]
    nearest, loose = found.nearest, found.nearest_loose
    if found.out_of_reach:
        raise AnalysisError(f"found no design point: {OUT_OF_REACH}")
    if loose < nearest:
        raise AnalysisError(
            f"found no design point: g changes sign at a distance of {number(loose, 3)} or less, "
            "but the search could not settle there. g may jump, or be noisy (then set `step`). "
            + remedy
        )
    if certain or not found.points:
        outcome = "fail" if certain else "hold"
        raise AnalysisError(
            f"found no design point: the part seems to {outcome} whatever its inputs, or g is "
            f"flat. Check the signs and units. {remedy}"
        )
    for k in sorted(set(range(len(names))) - reached):
        analysis.warn(
            f"The mode {names[k]} has no design point that could be found, and is left out."
        )
    if found.undefined < nearest + 1:
        analysis.warn(
            f"The model gives NaN at a distance of {number(found.undefined, 3)}. Sampling counts "
            "that as failure; this method does not."
        )
    if not isinstance(analysis.model, Compiled):
        _warn_of_lost_steps(analysis, found.points[0])


def _warn_of_lost_steps(analysis: Analysis, point: Point) -> None:
    """A slope of exactly 0 may be rounding in a deck or in a printout. A long step tells."""
    flat = np.flatnonzero(point.gradient == 0)[:20]
    if not len(flat) or not analysis.affords(len(flat) + 1):
        return
    moves = np.vstack([0 * point.u, np.eye(len(point.u))[flat]])
    g = analysis.model.margins(point.u + moves)[:, point.mode]
    analysis.evaluations += len(g)
    lost = flat[~(np.abs(g[1:] - g[0]) < 0.02 * np.linalg.norm(point.gradient))]
    if len(lost):
        names = ", ".join(analysis.joint.names()[k] for k in lost)
        analysis.warn(
            f"A small step in {names} changes nothing, but a large one does. If the step is lost "
            "to rounding, pf is too low: write more digits, or raise `step`."
        )
