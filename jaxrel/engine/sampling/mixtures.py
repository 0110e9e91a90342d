"""Chooses the mixture density from which importance sampling draws its samples."""

import itertools
import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import log_ndtr, logsumexp

from jaxrel.engine.analysis import Analysis
from jaxrel.engine.design_points import far_regions
from jaxrel.engine.design_points.points import MAX_CURVED, Place, SearchResult
from jaxrel.engine.samplers import Weighted
from jaxrel.engine.sampling import tilting
from jaxrel.engine.sampling.tilting import Tilted
from jaxrel.engine.streams import Stream
from jaxrel_kernels.reliability import roaming
from jaxrel_kernels.reliability.mixture import WIDE_SHARE, CutOff, Density, Stretched
from jaxrel_kernels.reliability.polyhedron import Polyhedron

_NEGLIGIBLE = 16  # a centre whose log pf is this far under the best is left out
_LEFT_OUT = 1e-3  # with very many centres, the least likely are dropped, up to this share of pf
# The most extra centres, and the most design points tested for curvature.
_MOST_FAR, _MOST_TESTED = 16, 32
_MOST_MOVED = 63  # a pilot run has too few samples to move more centres than this
REGION_ELEMENTS, REGION_PLANES = 2**21, 2**14  # limits on the size of all bases, and of all `rows`
# This share of a design point's samples comes from its shaped density. The other samples cover what
# the shape leaves out.
SHAPED_SHARE = 0.75
# The most and fewest samples, and the most samples times variables.
_PILOT, _LEAST_PILOT, _PILOT_ELEMENTS = 2**13, 2**10, 2**21
_PILOT_ROUNDS, _FITTING_STEPS = 3, 5
_PILOTS_AFFORDED = 4  # a pilot run is made only if this many would be cheap
_LEAST_FAILURES = 20  # a pilot run with fewer failures cannot show where they lie
_EFFICIENT = 0.04  # effective samples per sample drawn; a plane at beta 7 gives 0.1
_MOST_TILTS, _TILTING_COST = 8, 1e10  # the most tilts, and the operations for all but the first
_REAL_GAIN = 0.7  # a refit must reduce the variance to this share, or it may be fitting noise
_LEAST_SHARES = 0.02  # this share of the samples is spread evenly, so that every centre gets some
_USEFUL = 0.1  # cut-off components are kept only if they account for this share of the failures
_TINY = 1e-300


class Centre(NamedTuple):
    """A point around which samples are drawn.

    Attributes:
        log_pf: The logarithm of a rough estimate of its contribution to pf.
        region: The shape of the failure region, if the point is a corner.
    """

    u: np.ndarray
    log_pf: float
    region: Polyhedron | None = None

    @classmethod
    def at(cls, u: np.ndarray) -> "Centre":
        return cls(u, float(log_ndtr(-np.linalg.norm(u))))


@dataclass(frozen=True)
class Guidance:
    """What is known of where the failures lie."""

    centres: list[Centre]
    tilts: list[Tilted] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.centres)


def guidance_of(found: SearchResult) -> Guidance:
    """Return the centres that a search found. A cut set that fails at the origin gets one there."""
    centres = []
    for point in found.points:
        region = point.region.polyhedron if point.region else None
        u = point.u if point.beta > 0 else 0 * point.u
        centres.append(Centre(u, point.log_pf, region))
    return Guidance(centres + [Centre.at(failure.u) for failure in found.loose])


def with_far_regions(analysis: Analysis, guidance: Guidance) -> Guidance:
    """Add a centre in each significant failure region that no design point covers."""
    points = far_regions.failures(analysis)
    if points is None:
        return guidance
    known = guidance.centres or [Centre.at(points[np.linalg.norm(points, axis=1).argmin()])]
    centres, logs = np.array([c.u for c in known]), np.array([c.log_pf for c in known])
    more, are_real = roaming.uncovered(points, centres, logs, _MOST_FAR)
    return replace(guidance, centres=known + [Centre.at(u) for u in np.asarray(more[are_real])])


def _worth_sampling(centres: list[Centre]) -> list[Centre]:
    ranked = sorted(centres, key=lambda centre: -centre.log_pf)
    logs = np.array([centre.log_pf for centre in ranked]) - ranked[0].log_pf
    count = int(np.count_nonzero(logs > -_NEGLIGIBLE))
    if count > _MOST_MOVED:
        beyond = np.cumsum(np.exp(logs)[::-1])[::-1]
        count = max(int(np.count_nonzero(beyond > _LEFT_OUT * beyond[0])), _MOST_MOVED)
    return ranked[:count]


def _stretched(tilts: list[Tilted], shares: np.ndarray) -> Stretched:
    owners = np.repeat(np.eye(len(tilts)), [len(tilt.factors) for tilt in tilts], axis=0)
    return Stretched(
        shares,
        centres=np.array([tilt.centre for tilt in tilts]),
        spreads=np.array([tilt.spread for tilt in tilts]),
        directions=np.vstack([tilt.directions for tilt in tilts]),
        factors=np.hstack([tilt.factors for tilt in tilts]),
        owners=owners,
    )


def over(guidance: Guidance) -> Weighted:
    """Build a mixture from the guidance.

    The share of each centre follows the square root of its estimated pf, because those estimates
    may be misleading.
    """
    centres, tilts = _worth_sampling(guidance.centres), guidance.tilts
    logs = np.array([centre.log_pf for centre in centres])
    shares = np.exp((logs - logs.max()) / 2)
    density = Density.about(np.array([centre.u for centre in centres]), shares)
    corners = [k for k, centre in enumerate(centres) if centre.region]
    if not corners and not tilts:
        return Weighted(density)
    own, stretched, cut_off = np.array(density.shares), None, None
    if corners:
        first = centres[corners[0]].region
        assert first
        room = min(REGION_ELEMENTS // first.basis.size, REGION_PLANES // first.rows.size)
        corners = corners[: max(room, 1)]
        regions = jax.tree.map(lambda *each: np.stack(each), *(centres[k].region for k in corners))
        cut_off = CutOff(SHAPED_SHARE * own[corners], regions)
        own[corners] *= 1 - SHAPED_SHARE
    log_scale = logs.max()
    if tilts:
        theirs = np.array([tilt.log_pf for tilt in tilts])
        roots = np.exp((theirs - theirs.max()) / 2)
        stretched, log_scale = _stretched(tilts, roots / roots.sum()), theirs.max()
    density = Density(density.centres, density.spreads, own, log_scale, stretched, cut_off)
    return Weighted(density.with_shares(density.all_shares / density.all_shares.sum()))


class _Pilot(NamedTuple):
    """The failures in a pilot run of `samples`. The weights are divided by `exp(log_scale)`."""

    samples: int
    u: np.ndarray
    weights: np.ndarray
    log_scale: float

    @property
    def efficiency(self) -> float:
        return self.weights.sum() ** 2 / ((self.weights**2).sum() + _TINY) / self.samples


def _pilot(analysis: Analysis, mixture: Weighted, rng: np.random.Generator) -> _Pilot | None:
    count = min(_PILOT, _PILOT_ELEMENTS // analysis.joint.dimension)
    while not analysis.is_cheap(_PILOTS_AFFORDED * count):
        count //= 2
        if count < _LEAST_PILOT:
            return None
    u = mixture.draw(rng, count)
    u = u[analysis.fails(u)]
    logs = mixture.log_weights(u)
    top = logs.max(initial=-math.inf)
    return _Pilot(count, u, np.exp(logs - top), top)


def with_tilts(analysis: Analysis, guidance: Guidance, places: list[Place]) -> Guidance:
    """Add densities that follow the curvature at some of the places, the most likely first."""
    inside, size = analysis.inside(analysis.searchable()), analysis.joint.dimension
    runs = size * inside.evaluator.hessian_cost
    if size > 2 * MAX_CURVED or not inside.is_cheap(runs):
        return guidance
    tilts, rng = list(guidance.tilts), analysis.numpy_generator(Stream.TILTING)
    count = min(1 + int(_TILTING_COST / (runs * inside.evaluator.cost + 30 * size**3)), _MOST_TILTS)
    for condition, u in places[:count]:
        if tilt := tilting.tilted(inside, u, condition, rng):
            gaps = [np.linalg.norm(tilt.centre - other.centre) / other.spread for other in tilts]
            if min(gaps, default=math.inf) > 0.5:
                tilts.append(tilt)
    return replace(guidance, tilts=tilts)


def _moved(density: Density, u: np.ndarray, weights: np.ndarray) -> Density:
    """Refit the centres by weighted expectation-maximisation.

    A new centre is added at the failure with the largest weight.
    """
    centres = np.vstack([density.narrow_centres()[: _MOST_MOVED - 1], u[weights.argmax()]])
    fitted = Density.about(centres, np.ones(len(centres)))
    for _ in range(_FITTING_STEPS):
        ratios = fitted.ratios(u)
        mass = (ratios / ratios.sum(axis=1, keepdims=True) * weights[:, None])[:, : len(centres)]
        total = mass.sum(axis=0) + _TINY
        # The mean of a few points is noisy in every direction, so move a centre only part way.
        count = total**2 / ((mass**2).sum(axis=0) + _TINY)
        trust = (count / (count + u.shape[1]))[:, None]
        moved = centres + trust * (mass.T @ u / total[:, None] - centres)
        fitted = Density.about(moved, total / total.sum() + _LEAST_SHARES / len(centres))
    return fitted


def _reshared(mixture: Weighted, u: np.ndarray, weights: np.ndarray) -> Density:
    """Give most of the samples to the components that found the failures.

    The remaining samples keep their old shares.
    """
    density = mixture.density
    with np.errstate(divide="ignore"):
        logs = np.concatenate([density.exponents(part) for part in mixture.pieces(u)])
        logs = logs + np.log(density.all_shares)
    mass = weights @ np.exp(logs - logsumexp(logs, axis=1, keepdims=True))
    shares = SHAPED_SHARE * mass / mass.sum() + (1 - SHAPED_SHARE) * density.all_shares
    shares[len(density.shares) - 1] = max(shares[len(density.shares) - 1], WIDE_SHARE / 2)
    if density.cut_off and mass[-len(density.cut_off.shares) :].sum() < _USEFUL * mass.sum():
        # Drop the cut-off components. They are costly, and a thin curved region soon leaves its
        # tangent planes.
        shares, density = shares[: -len(density.cut_off.shares)], replace(density, cut_off=None)
    return density.with_shares(shares / shares.sum())


def _refitted(mixture: Weighted, pilot: _Pilot, model_cost: float) -> Weighted | None:
    """Fit the mixture to half of a pilot run.

    Return None unless the fit lowers the variance on the other half.
    """
    density, u, weights = mixture.density, pilot.u, pilot.weights
    if len(u) < _LEAST_FAILURES:
        return None
    is_plain = not (density.stretched or density.cut_off)
    if is_plain and len(density.narrow_centres()) <= _MOST_MOVED:
        fitted = Weighted(_moved(density, u[::2], weights[::2]))
    else:
        fitted = Weighted(_reshared(mixture, u[::2], weights[::2]))
    with np.errstate(over="ignore"):
        old, new = weights[1::2], np.exp(fitted.log_weights(u[1::2]) - pilot.log_scale)
    saving = (fitted.density.cost + model_cost) / (density.cost + model_cost)
    return fitted if min(saving, 1) * (old @ new) < _REAL_GAIN * old @ old else None


def _worth_tilting(analysis: Analysis, places: list[Place], is_efficient: bool) -> list[Place]:
    """Return the places that need a tilted density, the concave ones first.

    A concave mode can hold much of pf, and yet not show in a pilot run around another mode.
    """
    inside, tested = analysis.inside(analysis.searchable()), places[:_MOST_TESTED]
    is_concave = tilting.are_concave(inside, tested, analysis.numpy_generator(Stream.TILTING))
    concave = list(itertools.compress(tested, is_concave))
    return concave if is_efficient else concave + list(itertools.compress(tested, ~is_concave))


def adapted(
    analysis: Analysis, guidance: Guidance, places: list[Place]
) -> tuple[Weighted, Guidance]:
    """Return a mixture improved by pilot runs. If needed, it is tilted at some of the `places`."""
    mixture, rng = over(guidance), analysis.numpy_generator(Stream.IMPORTANCE)
    pilot = _pilot(analysis, mixture, rng)
    if pilot and places:
        places = _worth_tilting(analysis, places, is_efficient=pilot.efficiency >= _EFFICIENT)
    if pilot and places:
        known, guidance = len(guidance.tilts), with_tilts(analysis, guidance, places)
        if len(guidance.tilts) > known:
            mixture = over(guidance)
            pilot = _pilot(analysis, mixture, rng)
    for rounds_left in reversed(range(_PILOT_ROUNDS)):
        if not pilot or not (fitted := _refitted(mixture, pilot, analysis.evaluator.cost)):
            break
        mixture = fitted
        pilot = _pilot(analysis, mixture, rng) if rounds_left else pilot
    if pilot and len(pilot.u):
        log_pf = pilot.log_scale + math.log(pilot.weights.sum() / pilot.samples)
        mixture = mixture.scaled_for(log_pf)
    return mixture, guidance


def curved_places(found: SearchResult) -> list[Place]:
    """Return the design points that are not corners, with each condition's nearest point first."""
    points = sorted(
        (point for point in found.points if not point.is_corner), key=lambda p: -p.log_pf
    )
    firsts = {point.condition: point for point in reversed(points)}
    ranked = sorted(points, key=lambda point: firsts[point.condition] is not point)
    # Where a search did not converge, the surface is often tightly curved.
    sets = found.conditions.logic.cut_sets
    unsettled = [
        Place(int(sets.conditions[own, 0]), u)
        for own, u in found.loose
        if sets and sets.is_single[own]
    ]
    return [point.place for point in ranked] + unsettled


def for_points(analysis: Analysis, found: SearchResult) -> Weighted:
    guidance = with_far_regions(analysis, guidance_of(found))
    return adapted(analysis, guidance, curved_places(found))[0]
