"""Where the risk lies, and a sample of the defects that cause it.

The sample is recomputed at its exact stresses and depths, with twice as many size cells. So it also
measures the error of the stress levels and the layers that every evaluation uses.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.model import Inputs
from jaxrel.models.defects.mechanics import LEAST_LOG_COUNT, LEAST_SIZE, turn_at
from jaxrel.models.defects.view import PopulationAssessment, rows_at_once
from jaxrel.models.defects.volumes import Physics
from jaxrel_kernels.mechanics.defect_life import GAUSS

_SAMPLED = 1024  # cells, with two depths in each
_SIZES = 48
_OVERFULL = 1.05  # rays may overcount the volume by this much at depth, where it matters little
_REACH = 2.5  # ln(largest size examined / critical size)


class Killers(NamedTuple):
    """Sampled failure sites, each with its `share` of the failures.

    Sizes are in micrometres, and lengths in mm.

    Attributes:
        critical: The smallest size that fails there.
        at_surface: The part of the share that comes from defects that start at the surface.
        falls: The relative change of the stress per mm of depth.
        reach: The depth at which another part of the surface is nearer, as in mid-wall.
    """

    share: np.ndarray
    depth: np.ndarray
    critical: np.ndarray
    at_surface: np.ndarray
    range: np.ndarray
    falls: np.ndarray
    reach: np.ndarray
    member: np.ndarray
    stresses: np.ndarray

    def quantile(self, values: np.ndarray, level: float) -> float:
        order = np.argsort(values)
        place = np.searchsorted(np.cumsum(self.share[order]), level * self.share.sum())
        return float(values[order][min(place, len(order) - 1)])


@dataclass(frozen=True)
class Risks:
    """The hazard by element, and by layer between the `depths`. The last layer is the core."""

    by_element: np.ndarray
    depths: np.ndarray
    by_depth: np.ndarray
    error: float
    killers: Killers | None


def _exact(
    fixed: tuple[Inputs, Array], stresses: Array, turns: Array, *, physics: Physics, k: int
) -> Array:
    """Failing defects per mm3: first the surface defects, then those above each `least` size."""
    (x, least), mechanics = fixed, physics.mechanics

    def on_plane(stress: Array, turn: Array) -> Array:
        cycle = mechanics.cycle(x, stress)
        defect, count = mechanics.defect(x, cycle), physics.populations[k].log_count

        def over(size: Array) -> Array:
            return mechanics.log_failing(x, defect, lambda s: count(x, s), turn, size)

        return jnp.where(cycle.is_open, jax.vmap(over)(jnp.append(turn, least)), LEAST_LOG_COUNT)

    def one(planes: Array, turn: Array) -> Array:
        each = jax.vmap(on_plane, (0, None))(planes, turn)
        return jnp.exp(each[jnp.argmax(each[:, 1])])

    return jax.vmap(one)(stresses, turns)


def _counts(
    view: PopulationAssessment,
    member: np.ndarray,
    stresses: np.ndarray,
    depth: np.ndarray,
    least: np.ndarray,
) -> np.ndarray:
    """Evaluate `_exact`, with the smallest possible size put before the `least` sizes."""
    physics = view.physics._replace(mechanics=view.mechanics.finer)
    fixed, size = (
        (view.x, np.append(LEAST_SIZE, least)),
        min(rows_at_once(view.mechanics, _SIZES), 512),
    )
    found = np.zeros((len(depth), len(least) + 2))
    for k in np.unique(member):
        own = stresses[member == k], turn_at(depth[member == k])
        found[member == k] = view.runner.rows(
            _exact, fixed, *own, size=size, physics=physics, k=int(k)
        )
    return found


def _killers(view: PopulationAssessment, risks: list[np.ndarray]) -> tuple[Killers | None, float]:
    """Sample failure sites from the cell hazards. Also returns exact hazard / cell hazard."""
    skin, ticks = view.skin, np.cumsum(np.concatenate(risks))
    if not (len(ticks) and ticks[-1] > 0):
        return None, 1.0
    # Random offsets keep the samples from aliasing with the cells of a ray.
    offsets = np.random.default_rng(0).random(_SAMPLED)
    picked = np.searchsorted(ticks, (np.arange(_SAMPLED) + offsets) * (ticks[-1] / _SAMPLED))
    rays, layers, volumes, member = (
        np.concatenate([getattr(share.cells, name) for share in view.shares])[picked].repeat(2)
        for name in ("rays", "layers", "volumes", "members")
    )
    low, high = skin.edges(rays, layers)
    depth = low + (high - low) * np.tile(GAUSS, _SAMPLED)
    stresses = skin.body.stresses(skin.body.locator.find(skin.rays.at(rays, depth)))
    counts = _counts(view, member, stresses, depth, np.zeros(_SIZES))
    ratios = counts[:, 1] * volumes / np.concatenate(risks)[picked].repeat(2)
    if not ratios.any():
        return None, 0.0
    share, local = ratios / ratios.sum(), view.judged(stresses, turn_at(depth))
    ranges, pairs = local["range"].reshape(-1, 2), depth.reshape(-1, 2)
    falls = np.abs(np.diff(ranges) / np.diff(pairs))[:, 0] / np.maximum(ranges.max(axis=1), 1e-300)
    killers = Killers(
        share,
        depth,
        np.exp(local["critical"]),
        share * counts[:, 0] / np.maximum(counts[:, 1], 1e-300),
        local["range"],
        falls.repeat(2),
        skin.rays.length[rays],
        member,
        stresses,
    )
    return killers, float(ratios.mean())


def size_distribution(
    view: PopulationAssessment, killers: Killers
) -> tuple[np.ndarray, np.ndarray]:
    """Sizes, and the share of the failures that start from a smaller defect."""
    first, last = (np.log(killers.quantile(killers.critical, level)) for level in (0.001, 0.99))
    sizes = first + (last + _REACH - first) * np.linspace(0, 1, _SIZES) ** 2
    counts = _counts(view, killers.member, killers.stresses, killers.depth, sizes)
    return np.exp(sizes), 1 - killers.share @ (counts[:, 2:] / np.maximum(counts[:, 1:2], 1e-300))


def _rule_errors(view: PopulationAssessment, k: int, deep: np.ndarray, skin: float) -> float:
    """The error in the hazard from the quadrature rules over the volume and the faces."""
    share, table = view.shares[k], view.tables[k]
    region, looked_up, error = share.region, share.levels.looked_up, 0.0
    if region.rule:
        lesser = sum(
            weights @ looked_up(table, share.planes.of(tensors), np.array(-1))
            for tensors, weights, _ in region.points(check=True)
        )
        error += abs(lesser - deep[: region.refined_points].sum()) + region.rule.bound * deep.sum()
    if (faces := view.skin.rules.get(k)) and faces.rule.refined:
        fine, lesser = (
            areas @ looked_up(table, stresses, np.array(0))
            for stresses, areas in map(faces.stresses, (False, True))
        )
        error += skin * (faces.rule.bound + (abs(lesser / fine - 1) if fine else 0))
    return float(error)


def risks_of(view: PopulationAssessment) -> Risks:
    skin = view.skin
    by_element, by_depth = np.zeros(len(skin.body.members)), np.zeros(len(skin.depths))
    error, uneven, whole_cells = 0.0, 0.0, []
    for k, (share, table) in enumerate(zip(view.shares, view.tables, strict=True)):
        cells, looked_up = share.cells, share.levels.looked_up
        deep = share.region.weights * looked_up(table, share.stresses, np.array(-1))
        whole = cells.volumes * looked_up(table + table[:, -1:], cells.stresses, cells.layers)
        added = np.maximum(
            whole - cells.volumes * looked_up(table, cells.stresses, np.array(-1)), 0
        )
        by_element += np.bincount(share.region.owners, deep, len(by_element))
        by_element += np.bincount(skin.owners[cells.rays], added, len(by_element))
        by_depth += np.bincount(cells.layers, whole, len(by_depth))
        error += _rule_errors(view, k, deep, added.sum())
        uneven += skin.halves[cells.rays] @ added
        whole_cells.append(whole)
    total = by_element.sum()
    if skin.layers == len(skin.depths) - 1:
        by_depth[-1] = max(total - by_depth.sum(), 0)
    killers, ratio = _killers(view, whole_cells)
    used = view.hazards(view.x["load"], view.x["cycles"]).sum()
    if not total > 0:
        return Risks(by_element, skin.depths, by_depth, 0.0, None)
    error = (error + abs(uneven)) / total + abs(used / max(total * ratio, 1e-300) - 1)
    # Rays that overlap, or that leave the part, would hold more metal than there is.
    whole_part = sum(share.region.weights.sum() for share in view.shares)
    error += max(
        sum(share.cells.volumes.sum() for share in view.shares) / whole_part - _OVERFULL, 0
    )
    return Risks(by_element, skin.depths, by_depth, float(error), killers)
