"""The results of a design point search, in standard normal space."""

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

MAX_CURVED = 1000  # the most variables for curvatures; a Hessian grows as their square
_HESSIAN_ELEMENTS = 2**20  # the most elements that are in memory together
_FLAT = 1e-9  # a smaller curvature (per standard deviation) counts as 0
ACTIVE = 1e-6  # a condition is active if its Lagrange multiplier is above this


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
    """The failure region of a cut set of several conditions, around its nearest point.

    Attributes:
        conditions: The numbers of the conditions, padded with -1.
        planes: The tangent planes at that point. Their Lagrange multipliers are in `multipliers`.
        pf: A rough estimate of the probability of the `polyhedron`.
    """

    conditions: np.ndarray
    planes: Planes
    multipliers: np.ndarray
    polyhedron: Polyhedron
    pf: float


@dataclass(frozen=True)
class Point:
    """A design point.

    Attributes:
        condition: The condition on whose surface the point lies. At a corner, it is the condition
            with the largest Lagrange multiplier.
        gradient: The gradient of that condition's margin. At a corner, it is parallel to u.
        mode: The failure mode in a series system, and otherwise 0.
        is_covered: Whether the point lies in a nearer failure region, so that it need not be shown.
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
        """The unit normal that points into the failure region."""
        return -self.gradient / self.slope

    @property
    def log_pf(self) -> float:
        """The logarithm of the first-order pf of this point."""
        if self.region and self.region.pf > 0:
            return math.log(self.region.pf)
        return float(log_ndtr(-self.beta))


@dataclass(frozen=True)
class SearchResult:
    """Everything that the searches from all the starting points found.

    Attributes:
        conditions: The conditions that were searched. If they have too many cut sets, no search is
            made and the other fields hold no points.
        at_origin: The margin of the system at the origin. It is NaN if the model gives NaN.
        points: The design points, nearest first.
        loose: Failing points that are not design points, but are nearer than the design points of
            their cut set.
        undefined: The distance of the nearest point at which g was NaN.
        always_fails: Whether a cut set fails at the origin and no safe point was found for it.
        is_cut_short: Whether the budget ran out during a search.
        is_out_of_reach: Whether every search went so far out that pf underflows.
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
    """Add the curvatures to the points.

    A corner gets no curvatures. The analysis must come from `inside`, called with the conditions of
    the points.
    """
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
