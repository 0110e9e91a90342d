"""A sample of the nodes that carry the risk, with the error indicators at each node."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrel.fe.components import principal_values
from jaxrel.fe.field import StressField
from jaxrel.part.mesh_error.indicators import Indicators, indicators_at
from jaxrel.part.mesh_error.patch import Patch
from jaxrel_kernels.mechanics import elements

USUAL_POWER = 15.0
PEAK_POWER = 40.0  # approximates a risk that depends only on the largest stress
# Counts of the riskiest elements (always taken) and of those sampled from the others.
_RISKIEST, _SPREAD = 48, 32
# Fraction of the peak; indicators are relative to a node's stress, so mean little if it is low.
_LEAST_LEVEL = 0.4
_MOST_SHARING_POWER = 12.0  # cap on the exponent that shares an element's risk among its corners


class Risk(NamedTuple):
    """A risk that is proportional to the largest principal stress to some `power`.

    Attributes:
        weights: The risk of each element, numbered across all blocks, in any unit.
        states: The stress states of the cycle, each as a factor and the number of a pattern.
        is_peak: Whether only the largest stress matters, and not the stressed volume.
    """

    weights: np.ndarray
    power: float
    states: Sequence[tuple[float, int]] = ((1.0, 0),)
    is_peak: bool = False


class Sample(NamedTuple):
    """The sampled nodes, with a row for each. `power` and `is_peak` are as in `Risk`.

    Attributes:
        weights: The node's share of the risk.
        owners: The element of the patch that contributes most to that share.
        kinds: That element's kind, as `kind_of` names it.
    """

    indicators: np.ndarray
    weights: np.ndarray
    nodes: np.ndarray
    owners: np.ndarray
    kinds: np.ndarray
    power: float
    is_peak: bool

    @property
    def main_kind(self) -> str:
        kinds, which = np.unique(self.kinds, return_inverse=True)
        return str(kinds[np.bincount(which, self.weights).argmax()])


def hot_elements(weights: np.ndarray, also: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return a sample of elements in increasing order, and the risk that each represents."""
    top = np.argpartition(-weights, min(_RISKIEST, len(weights) - 1))[:_RISKIEST]
    certain = np.union1d(top[weights[top] > 0], np.array(also, int))
    rest = weights.copy()
    rest[certain] = 0
    # Sampling by the square root also finds places where a coarse mesh hides the risk.
    chance = np.cumsum(np.sqrt(rest))
    ticks = (np.arange(_SPREAD if chance[-1] else 0) + 0.5) / _SPREAD * chance[-1]
    others, counts = np.unique(np.searchsorted(chance, ticks), return_counts=True)
    shares = counts * np.sqrt(rest[others])
    chosen = np.r_[certain, others]
    stands_for = np.r_[weights[certain], shares * rest.sum() / max(shares.sum(), 1e-300)]
    return np.sort(chosen), stands_for[np.argsort(chosen)]


def kind_of(field: StressField, block: int) -> str:
    """The element's order and shape, and how the file gives its stress."""
    assert field.mesh is not None
    kind = field.mesh.blocks[block].kind
    order = "linear" if kind == elements.linear(kind) else "quadratic"
    name = f"{order} {'tets' if elements.family(kind) in ('tet', 'pyramid') else 'bricks'}"
    if field.location != "node":
        is_mean = field.rows(block).shape[1] == 1 and name != "linear tets"
        return "element means" if is_mean else f"{name}, unaveraged"
    if name != "linear bricks":
        return name
    is_reduced = field.origin.job.has_reduced_bricks if field.origin else None
    return f"{name}, {'unknown' if is_reduced is None else 'reduced' if is_reduced else 'full'}"


def largest_in_states(patterns: np.ndarray, risk: Risk) -> np.ndarray:
    """The largest principal stress of (nodes, patterns, 6), in each state along a first axis."""
    values = {k: principal_values(patterns[:, k]) for k in {k for _, k in risk.states}}
    return np.array([(factor * values[k]).max(axis=-1) for factor, k in risk.states])


def sample_of(patch: Patch, stress: np.ndarray, risk: Risk, stands_for: np.ndarray) -> Sample:
    """`stress` is at the patch's nodes. `stands_for` is the risk that a hot element stands for."""
    pairs = np.flatnonzero(np.isin(patch.owners, patch.hot))
    hot = np.searchsorted(patch.hot, patch.owners[pairs])
    sites, site = np.unique(patch.nodes[pairs], return_inverse=True)
    largest = largest_in_states(stress[sites], risk)
    level = largest.max(axis=0).clip(0) / max(largest.max(), 1e-300)
    shares = level[site] ** min(risk.power, _MOST_SHARING_POWER) + 1e-100
    shares *= (stands_for / stands_for.sum() / np.bincount(hot, shares))[hot]
    by_share, owners = np.argsort(shares), np.empty(len(sites), int)
    owners[site[by_share]] = patch.owners[pairs[by_share]]

    kept = level >= min(_LEAST_LEVEL, level.max())
    sites, owners, weights = sites[kept], owners[kept], np.bincount(site, shares)[kept] + 1e-300
    indicators = np.empty((len(sites), len(Indicators._fields)))
    states = largest.argmax(axis=0)[kept]
    for state in np.unique(states):
        (factor, k), chosen = risk.states[state], states == state
        indicators[chosen] = indicators_at(patch, factor * stress[:, k], sites[chosen])
    by_block = [kind_of(patch.field, k) for k in range(len(patch.mesh.blocks))]
    kinds = np.repeat(by_block, [*map(len, patch.rows_by_block(patch.elements))])[owners]
    weights /= weights.sum()
    return Sample(indicators, weights, sites, owners, kinds, risk.power, risk.is_peak)
