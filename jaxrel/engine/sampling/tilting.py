"""A normal sampling density that follows a curved limit state (exponential tilting).

If g is quadratic, the standard normal density times `exp(-t g)` is also a normal density. One value
of the tilt t puts half of it in the failure region. This suits a sphere, a parabola or an island in
any number of variables. For such shapes, samples around the design point would miss nearly all of
pf.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxrel.engine.analysis import Analysis
from jaxrel.engine.design_points.points import Place

_TRIAL = 256  # samples in the trial of a density
_LEAST_EFFECTIVE = 4  # a density with fewer effective samples in its trial is of no use
_SHARES_FAILING, _CALIBRATIONS = (0.25, 0.75), 10
_BISECTIONS, _LARGEST_TILT = 100, 1e9
_BESIDE, _NUDGE = 8, 0.01  # pairs of samples, and the step for a slope in standard deviations
_HIDDEN = math.log(3)  # the log of the ratio of pf to its first-order value that counts as concave
_FLAT = 1e-6  # a smaller curvature (per standard deviation) counts as 0
_ALIKE = 0.02  # standard deviations with a smaller relative difference are treated as equal


class Tilted(NamedTuple):
    """A normal density with standard deviation `spread`, scaled by `factors` along `directions`.

    Attributes:
        log_pf: The log of the pf from a trial of the density, which had `effective` samples.
    """

    centre: np.ndarray
    spread: float
    directions: np.ndarray
    factors: np.ndarray
    log_pf: float
    effective: float


class _Quadratic(NamedTuple):
    """`constant + linear @ y + bends @ y**2 / 2`, where `y = u @ axes`."""

    constant: float
    linear: np.ndarray
    bends: np.ndarray
    axes: np.ndarray

    @classmethod
    def about(
        cls, u: np.ndarray, g: float, gradient: np.ndarray, hessian: np.ndarray
    ) -> "_Quadratic":
        bends, axes = np.linalg.eigh(hessian)
        constant = g - gradient @ u + u @ hessian @ u / 2
        return cls(constant, (gradient - hessian @ u) @ axes, bends, axes)

    def moments(self, tilt: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the means and the standard deviations of y under this tilt."""
        variances = 1 / (1 + tilt * self.bends)
        return -tilt * self.linear * variances, np.sqrt(variances)

    def mean(self, tilt: float) -> float:
        y, spreads = self.moments(tilt)
        return self.constant + self.linear @ y + self.bends @ (y**2 + spreads**2) / 2

    def tilt_for(self, level: float) -> float:
        """Return the tilt at which the mean of g is `level`. The mean falls as the tilt grows."""
        low, high = 0.0, min(1 / max(-self.bends.min(), _FLAT), _LARGEST_TILT)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            low, high = (middle, high) if self.mean(middle) > level else (low, middle)
        return low


def _tried(
    quadratic: _Quadratic, noise: np.ndarray, margins: Callable[[np.ndarray], np.ndarray]
) -> Tilted | None:
    """Try the density for a quadratic, and return None if no sample fails.

    g is seldom exactly quadratic, so the level is adjusted until about half of the samples fail.
    """
    level, too_safe, too_deep = 0.0, math.inf, -math.inf
    for _ in range(_CALIBRATIONS):
        y, spreads = quadratic.moments(quadratic.tilt_for(level))
        points = y + spreads * noise
        failed = margins(points @ quadratic.axes.T) <= 0
        if _SHARES_FAILING[0] < failed.mean() < _SHARES_FAILING[1]:
            break
        is_safe = failed.mean() < 0.5
        too_safe, too_deep = (level, too_deep) if is_safe else (too_safe, level)
        scatter = float(np.std(points @ quadratic.linear + points**2 @ quadratic.bends / 2))
        stride = max(scatter, abs(level)) * (-1 if is_safe else 1)
        level = (too_safe + too_deep) / 2 if math.isfinite(too_safe - too_deep) else level + stride
    if not failed.any():
        return None
    logs = ((noise**2 - points**2) / 2 + np.log(spreads)).sum(axis=1)[failed]
    weights = np.exp(logs - logs.max())
    spread = float(np.sort(spreads)[len(spreads) // 2])
    differs = np.abs(spreads / spread - 1) > _ALIKE
    return Tilted(
        centre=quadratic.axes @ y,
        spread=spread,
        directions=quadratic.axes.T[differs],
        factors=spreads[differs] / spread,
        log_pf=logs.max() + math.log(weights.sum() / len(noise)),
        effective=weights.sum() ** 2 / (weights**2).sum(),
    )


def are_concave(analysis: Analysis, places: list[Place], rng: np.random.Generator) -> np.ndarray:
    """Whether each condition curves around the origin so much that FORM misses most of its pf.

    In that case, samples in the tangent plane lie deeper in the failure region than the point
    itself does.
    """
    u, conditions = np.array([place.u for place in places]), [place.owner for place in places]
    distances = np.linalg.norm(u, axis=1)
    outward = (u / np.maximum(distances, _FLAT)[:, None])[:, None]
    aside = rng.standard_normal((_BESIDE, u.shape[1]))
    aside = aside - (aside * outward).sum(axis=-1, keepdims=True) * outward
    moves = np.concatenate([0 * outward, _NUDGE * outward, aside, -aside], axis=1)
    points = (u[:, None] + moves).reshape(-1, u.shape[1])
    margins = analysis.evaluator.margins(points).reshape(*moves.shape[:2], -1)
    analysis.budget.spend(len(points))
    here, beyond, *beside = margins[np.arange(len(u)), :, conditions].T
    with np.errstate(all="ignore"):
        depths = _NUDGE * (np.mean(beside, axis=0) - here) / (beyond - here)
    return distances * depths > _HIDDEN


def tilted(
    analysis: Analysis, u: np.ndarray, condition: int, rng: np.random.Generator
) -> Tilted | None:
    """Build a tilted density from a condition's derivatives at u, or return None if it is flat.

    The analysis must come from `inside`, called with the conditions.
    """
    evaluator, size = analysis.evaluator, len(u)
    (g,), (gradient,) = evaluator.linearised(u[None], np.array([condition]))
    with np.errstate(all="ignore"):
        slope = float(np.linalg.norm(gradient))
        normal = gradient / slope
        hessian = evaluator.hessians(u[None], np.array([condition]))[0] / slope
    analysis.budget.spend(evaluator.linearising_cost + evaluator.hessian_cost)
    if not np.isfinite(hessian).all() or not np.isfinite(g):
        return None
    pushed, along = hessian @ normal, np.outer(normal, normal)
    own = float(normal @ pushed)
    across = hessian - np.outer(pushed, normal) - np.outer(normal, pushed) + own * along
    total, square = np.trace(across), (across**2).sum()
    if np.abs(hessian - own * along).max() < _FLAT:
        return None

    def margins(points: np.ndarray) -> np.ndarray:
        analysis.budget.spend(len(points))
        return evaluator.margins(points)[:, condition]

    # The curvature along the normal depends on how g is written, so try the likely values: the
    # given one, that of a paraboloid and that of a sphere.
    bends = [own, 0.0, square / total if abs(total) > _FLAT else 0.0]
    noise, found = rng.standard_normal((_TRIAL, size)), []
    for k, bend in enumerate(bends):
        if not np.isclose(bends[:k], bend, rtol=_ALIKE, atol=_FLAT).any():
            quadratic = _Quadratic.about(
                u, float(g) / slope, normal, hessian + (bend - own) * along
            )
            found.append(_tried(quadratic, noise, margins))
    useful = [each for each in found if each and each.effective >= _LEAST_EFFECTIVE]
    return max(useful, key=lambda each: each.effective, default=None)
