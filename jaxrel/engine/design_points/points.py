"""What a search for design points finds, in standard space."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from jaxrel.engine.analysis import Analysis
from jaxrel.engine.evaluators.conditions import Conditions
from jaxrel_kernels.reliability import asymptotic
from jaxrel_kernels.reliability.nearest_corner import Planes
from jaxrel_kernels.reliability.polyhedron import Polyhedron

MAX_CURVED = 1000  # variables; a Hessian grows as their square
_HESSIAN_ELEMENTS = 2**20  # that are in memory together
_FLAT = 1e-9  # a curvature, in one over standard deviations
PRESSING = 1e-6  # the least multiplier of a condition that holds a point where it is


class Place(NamedTuple):
    """A point, and the condition or the cut set that it belongs to."""

    owner: int
    u: np.ndarray

    @property
    def distance(self) -> float:
        return float(np.linalg.norm(self.u))

    def is_apart(self, others: list["Place"], gap: float) -> bool:
        own = [other.u for other in others if other.owner == self.owner]
        return not own or bool((np.linalg.norm(np.array(own) - self.u, axis=1) > gap).all())


class Region(NamedTuple):
    """A cut set of several conditions, about its nearest point.

    Attributes:
        conditions: Padded with -1.
        planes: Tangent at that point, with their multipliers in `pressures`.
        pf: The rough probability of the `polyhedron`.
    """

    conditions: np.ndarray
    planes: Planes
    pressures: np.ndarray
    polyhedron: Polyhedron
    pf: float


@dataclass(frozen=True)
class Point:
    """A design point.

    Attributes:
        condition: The one whose surface it lies on. At a corner, the one that presses most.
        gradient: Of that condition's margin. At a corner it is along u.
        mode: The failure mode in a series system, and otherwise 0.
        is_covered: Whether it lies in a nearer way to fail, so that a user has no need to see it.
    """

    condition: int
    u: np.ndarray
    beta: float
    gradient: np.ndarray
    is_corner: bool = False
    curvatures: np.ndarray | None = None
    region: Region | None = None
    cut_set: int = 0
    mode: int = 0
    is_covered: bool = False

    @property
    def place(self) -> Place:
        return Place(self.condition, self.u)

    @property
    def slope(self) -> float:
        return float(np.linalg.norm(self.gradient))

    @property
    def normal(self) -> np.ndarray:
        """The unit vector into failure."""
        return -self.gradient / self.slope

    @property
    def log_pf(self) -> float:
        """To first order."""
        if self.region and self.region.pf > 0:
            return math.log(self.region.pf)
        return float(log_ndtr(-self.beta))


@dataclass(frozen=True)
class SearchResult:
    """Everything that the searches from all starts have seen.

    Attributes:
        conditions: What was searched. With too many cut sets there is nothing else here.
        at_origin: The system's margin there; NaN if the model gives that.
        points: Nearest first.
        loose: Failing points that are no design points, yet are nearer than their cut set's.
        undefined: The distance of the nearest point at which g was NaN.
        always_fails: Whether a cut set holds at the origin, and no way out of it was found.
        is_cut_short: Whether the budget ended a search.
        is_out_of_reach: Whether every search ran off to where pf underflows.
    """

    conditions: Conditions
    at_origin: float
    points: list[Point] = field(default_factory=list)
    loose: list[Place] = field(default_factory=list)
    undefined: float = math.inf
    always_fails: bool = False
    is_cut_short: bool = False
    is_out_of_reach: bool = False

    @property
    def is_origin_safe(self) -> bool:
        return self.at_origin > 0

    @property
    def nearest(self) -> float:
        return min((abs(point.beta) for point in self.points), default=math.inf)

    @property
    def nearest_loose(self) -> float:
        return min((place.distance for place in self.loose), default=math.inf)

    @property
    def is_telling(self) -> bool:
        """Whether the nearest failure that was seen is a design point."""
        return bool(self.points) and self.nearest <= self.nearest_loose

    def of_mode(self, mode: int) -> "SearchResult":
        cut_sets = self.conditions.logic.cut_sets
        points = [point for point in self.points if point.mode == mode]
        loose = [place for place in self.loose if cut_sets and cut_sets.mode[place.owner] == mode]
        return replace(self, points=points, loose=loose)


def with_curvatures(analysis: Analysis, points: list[Point]) -> list[Point]:
    """The analysis must be `inside` the points' conditions. A corner has none."""
    evaluator, size, done = analysis.evaluator, analysis.joint.dimension, list(points)
    wanted = [k for k, p in enumerate(points) if not p.is_corner and p.curvatures is None]
    at_a_time = max(_HESSIAN_ELEMENTS // size**2, 1)
    for first in range(0, len(wanted), at_a_time):
        some = wanted[first : first + at_a_time]
        u, conditions = zip(*((points[k].u, points[k].condition) for k in some), strict=True)
        for k, hessian in zip(
            some, evaluator.hessians(np.array(u), np.array(conditions)), strict=True
        ):
            curvatures = np.zeros(size - 1)
            if not np.isfinite(hessian).all():
                curvatures += np.nan
            elif np.abs(hessian).max() > _FLAT * points[k].slope:
                curvatures = np.asarray(asymptotic.curvatures(points[k].gradient, hessian))
            done[k] = replace(points[k], curvatures=curvatures)
    analysis.budget.spend(len(wanted) * evaluator.hessian_cost)
    return done
