"""What a search for design points finds, in standard space."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from jaxrel.engine.analysis import Analysis
from jaxrel_kernels.reliability import asymptotic

MAX_CURVED = 1000  # variables; a Hessian grows as their square


class ModePoint(NamedTuple):
    """A point, and the failure mode that it belongs to."""

    mode: int
    u: np.ndarray

    @property
    def distance(self) -> float:
        return float(np.linalg.norm(self.u))

    def is_apart(self, others: list["ModePoint"], gap: float) -> bool:
        own = (other.u for other in others if other.mode == self.mode)
        return all(np.linalg.norm(u - self.u) > gap for u in own)


@dataclass(frozen=True)
class Point:
    """A design point. `gradient` is that of the margin itself; at a corner it is along u."""

    mode: int
    u: np.ndarray
    beta: float
    gradient: np.ndarray
    is_corner: bool = False
    curvatures: np.ndarray | None = None

    @property
    def place(self) -> ModePoint:
        return ModePoint(self.mode, self.u)

    @property
    def slope(self) -> float:
        return float(np.linalg.norm(self.gradient))

    @property
    def normal(self) -> np.ndarray:
        """The unit vector into failure."""
        return -self.gradient / self.slope


@dataclass(frozen=True)
class SearchResult:
    """Everything that the searches from all starts have seen.

    Attributes:
        at_origin: The margin of each mode there.
        points: Nearest first.
        loose: Failing points that are no design points, yet are nearer than their mode's.
        undefined: The distance of the nearest point at which g was NaN.
        is_cut_short: Whether the budget ended a search.
        is_out_of_reach: Whether each mode's search ran off to where pf underflows.
    """

    at_origin: np.ndarray
    points: list[Point] = field(default_factory=list)
    loose: list[ModePoint] = field(default_factory=list)
    undefined: float = math.inf
    is_cut_short: bool = False
    is_out_of_reach: bool = False

    @property
    def is_origin_safe(self) -> bool:
        return bool((self.at_origin > 0).all())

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


def with_curvatures(analysis: Analysis, point: Point) -> Point:
    if point.is_corner or point.curvatures is not None:
        return point
    hessian = analysis.evaluator.hessian(point.u, point.mode)
    analysis.budget.spend(analysis.evaluator.hessian_cost)
    curvatures = analysis.runner.call(asymptotic.curvatures, point.gradient, hessian)
    return replace(point, curvatures=np.asarray(curvatures))
