"""The weakest link's risk as a power of the stress, for its hot regions and its mesh check."""

import math
from typing import NamedTuple

import numpy as np

from jaxrel.fe.maps import element_ids
from jaxrel.fe.mesh import Block
from jaxrel.fe.mesh_error.estimate import USUAL_POWER
from jaxrel.fe.mesh_error.sample import PEAK_POWER, Risk
from jaxrel.models import hot_regions
from jaxrel.models.hot_regions import Survey
from jaxrel.models.weakest_link.load_search import LoadSearch
from jaxrel.models.weakest_link.region import Region
from jaxrel_kernels.mechanics import elements

_STEP = 1.01  # the load factor over which the power is estimated
_POWERS = 2.0, 200.0
_PIECE = 2**18


class HotPlaces(NamedTuple):
    """The hot regions. `stress` is each element's highest stress, in MPa, at the given load."""

    survey: Survey
    stress: np.ndarray


def side_factors(view: LoadSearch, load: float) -> np.ndarray:
    """The factors on the largest tension and on the largest compression under a unit load."""
    ends = view.ends(load)
    return np.array([max(*ends, 0), -min(*ends, 0)])


def _states(view: LoadSearch) -> list[tuple[float, int]]:
    if view.regions[0].loading.rotating:
        return [(sign, first) for first in (0, 6) for sign in (1.0, -1.0)]
    tension, compression = side_factors(view, view.x["load"]) / (abs(view.x["load"]) or 1)
    return [(factor, 0) for factor in (tension, -compression) if factor] or [(1.0, 0)]


def _point_factors(view: LoadSearch, region: Region, load: float) -> np.ndarray:
    """The factors on the columns of a region's `stresses`. A point takes the largest product."""
    references = region.loading.references
    if references is None:
        return side_factors(view, load)
    load, residual = view.ends(load)[0], view.x.get("residual", 1.0) or 1e-9
    nearest = np.abs(np.arcsinh(references) - np.arcsinh(load / residual)).argmin()
    return np.eye(len(references))[nearest] * abs(load / references[nearest])


def _is_linear(block: Block) -> bool:
    return elements.linear(block.kind) == block.kind


def hot_places(view: LoadSearch, allowable: float, risk: np.ndarray | None) -> HotPlaces:
    """Check the mesh at the `allowable` load, and find the hot regions from each
    element's `risk`.
    """
    load = allowable if math.isfinite(allowable) else view.x["load"]
    now, more = view.hazards(load * np.array([1, _STEP]), view.x["cycles"])
    power = USUAL_POWER
    if 0 < now.sum() < more.sum() < math.inf:
        power = float(np.clip(math.log(more.sum() / now.sum(), _STEP), *_POWERS))
    loading = view.regions[0].loading
    if loading.field.mesh and all(map(_is_linear, loading.field.mesh.blocks)):
        # The estimate for a few flat facets round a notch is too low, least so at its peak.
        power = max(power, PEAK_POWER)
    weights, highest = np.zeros((2, len(element_ids(loading.field))))
    for region, hazard in zip(view.regions, now if now.any() else now + 1, strict=True):
        factors, own = _point_factors(view, region, load), np.zeros(len(weights))
        peak = (factors * region.peaks).max() or 1.0
        for start in range(0, len(region.owners), _PIECE):
            rows = slice(start, start + _PIECE)
            sides = [f * region.stresses[rows, k] for k, f in enumerate(factors) if f]
            stress = np.max(sides, axis=0) if sides else 0 * region.weights[rows]
            np.maximum.at(highest, region.owners[rows], stress)
            np.add.at(own, region.owners[rows], region.weights[rows] * (stress / peak) ** power)
        weights += own * (hazard / own.sum() if own.any() else 0)
    shares = risk if risk is not None and risk.any() else weights
    found = Risk(np.nan_to_num(weights), power, _states(view))
    survey = hot_regions.survey(loading.field, loading.channels, found, shares, highest)
    return HotPlaces(survey, highest * abs(view.x["load"] / (load or 1)))
