"""A sample of the nodes that carry the risk, with the error indicators at each node."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrel.fe.components import principal_values
from jaxrel.fe.field import StressField
from jaxrel.part.mesh_error.patch import Patch
from jaxrel.part.mesh_error.signs import Signs, signs_at
from jaxrel_kernels.mechanics import elements

PEAK_POWER = 40.0  # approximates a risk that depends only on the largest stress
ELEMENT_CLASSES = [
    f"{order} {shape}, {stress}"
    for order in ("linear", "quadratic")
    for shape in ("tets", "bricks")
    for stress in ("nodal", "constant", "unaveraged")
]
# Counts of the riskiest elements (always taken) and of those sampled from the others.
_RISKIEST, _SPREAD = 48, 32
_RISKIEST_NODES, _SPREAD_NODES = 32, 16  # the same two counts for their corner nodes
# Fraction of the peak; indicators are relative to a node's stress, so mean little if it is low.
_LEAST_LEVEL = 0.4
# Cap on the rise from averaging; elements that rise more are too rare in the sample.
_MOST_RAISED = 1.35
_MOST_SHARING_POWER = 12.0  # cap on the exponent that shares an element's risk among its corners


class Risk(NamedTuple):
    """A risk that is proportional to the largest principal stress to some `power`.

    Attributes:
        weights: The risk of each element, numbered across all blocks, in any unit.
        states: The stress states of the cycle, each as a factor and the first of its six columns.
        is_peak: Whether only the largest stress matters, and not the stressed volume.
    """

    weights: np.ndarray
    power: float
    states: Sequence[tuple[float, int]] = ((1.0, 0),)
    is_peak: bool = False


class Sample(NamedTuple):
    """The sampled nodes, with a row for each.

    Attributes:
        weights: The node's share of the risk, after the stress is averaged at the nodes.
        classes: The index of the node's element type in `ELEMENT_CLASSES`.
        averaging: The logarithm of the stress change that is equivalent to this averaging.
        power: As in `Risk`.
        is_peak: As in `Risk`.
        owners: The element of the patch that contributes most to the node's risk.
    """

    signs: np.ndarray
    weights: np.ndarray
    classes: np.ndarray
    averaging: float
    power: float
    is_peak: float
    nodes: np.ndarray
    owners: np.ndarray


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


def _class_of(field: StressField, block: int) -> int:
    assert field.mesh is not None
    kind = field.mesh.blocks[block].kind
    order = "linear" if kind == elements.linear(kind) else "quadratic"
    shape = "tets" if elements.family(kind) in ("tet", "pyramid") else "bricks"
    stress = "constant" if field.rows(block).shape[1] == 1 else "unaveraged"
    if field.location == "node":
        stress = "nodal"
    elif stress == "unaveraged" and kind == "tet4":
        stress = "constant"  # repeated at each of its nodes
    return ELEMENT_CLASSES.index(f"{order} {shape}, {stress}")


def largest_in_states(tensors: np.ndarray, risk: Risk) -> np.ndarray:
    """The largest principal stress in each state, along a new first axis."""
    columns = {first for _, first in risk.states}
    values = {first: principal_values(tensors[..., first : first + 6]) for first in columns}
    return np.array([(factor * values[first]).max(axis=-1) for factor, first in risk.states])


def _averaged_over_own(
    patch: Patch, channels: np.ndarray, stress: np.ndarray, risk: Risk
) -> np.ndarray:
    """By what factor each hot element's risk changes if its stress is averaged at the nodes."""
    field, ratios = patch.field, []
    for k, rows in enumerate(patch.rows_by_block(patch.elements[patch.hot])):
        block = patch.mesh.blocks[k]
        linear = elements.linear(block.kind)
        xi, weights = elements.gauss(block.kind, 2)
        if risk.is_peak:
            xi, weights = elements.natural_nodes(linear), np.ones(elements.corners(linear))
        corners = np.searchsorted(patch.mesh_nodes, block.nodes[rows, : elements.corners(linear)])
        both = (
            elements.shape(linear, xi) @ stress[corners],
            field.basis(k, xi) @ channels[field.rows(k)[rows]],
        )
        averaged, own = (largest_in_states(tensors, risk).max(axis=0).clip(0) for tensors in both)
        top = np.maximum(own, averaged / 3).max(axis=1, keepdims=True, initial=1e-300)
        new, old = (((s / top) ** risk.power * weights) for s in (averaged, own))
        combine = np.max if risk.is_peak else np.sum
        ratios.append(combine(new, axis=1) / np.maximum(combine(old, axis=1), 1e-100))
    return np.minimum(np.concatenate(ratios), _MOST_RAISED**risk.power)


def _thinned(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sample a fixed number of rows, which may repeat. Return the rows and their weights."""
    order = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
    shares = np.r_[weights[order] / weights.sum(), np.zeros(_RISKIEST_NODES)]
    order = np.r_[order, np.full(_RISKIEST_NODES, order[0])]
    rest = np.cumsum(shares[_RISKIEST_NODES:])
    ticks = (np.arange(_SPREAD_NODES) + 0.5) / _SPREAD_NODES * rest[-1]
    rows = order[np.r_[:_RISKIEST_NODES, _RISKIEST_NODES + np.searchsorted(rest, ticks)]]
    return rows, np.r_[shares[:_RISKIEST_NODES], np.full(len(ticks), rest[-1] / len(ticks))] + 1e-30


def sample_of(
    patch: Patch, channels: np.ndarray, own: np.ndarray, risk: Risk, stands_for: np.ndarray
) -> Sample:
    """Sample the nodes.

    `own` is `patch.corner_stress(channels)`, and `stands_for` is the risk that each hot element
    represents.
    """
    stress, weights = patch.at_nodes(own), stands_for / stands_for.sum()
    if patch.field.location != "node":
        weights = weights * _averaged_over_own(patch, channels, stress, risk)
    change = weights.max() * stands_for.sum() / stands_for.max() if risk.is_peak else weights.sum()

    pairs = np.flatnonzero(np.isin(patch.owners, patch.hot))
    hot = np.searchsorted(patch.hot, patch.owners[pairs])
    sites, site = np.unique(patch.nodes[pairs], return_inverse=True)
    largest = largest_in_states(stress[sites], risk)
    level = largest.max(axis=0).clip(0) / max(largest.max(), 1e-300)
    shares = level[site] ** min(risk.power, _MOST_SHARING_POWER) + 1e-100
    shares *= (weights / np.bincount(hot, shares))[hot]
    by_share = np.argsort(shares)
    owners = np.empty(len(sites), int)
    owners[site[by_share]] = patch.owners[pairs[by_share]]

    rows, on_sites = _thinned(
        (np.bincount(site, shares) + 1e-300) * (level >= min(_LEAST_LEVEL, level.max()))
    )
    kept, repeated = np.unique(rows, return_inverse=True)
    signs, state = np.empty((len(kept), len(Signs._fields))), largest.argmax(axis=0)[kept]
    for k in np.unique(state):
        factor, first = risk.states[k]
        nodes = sites[kept[state == k]]
        signs[state == k] = signs_at(patch, factor * own[:, first : first + 6], nodes)
    by_block = [_class_of(patch.field, k) for k in range(len(patch.mesh.blocks))]
    classes = np.repeat(by_block, [len(own) for own in patch.rows_by_block(patch.elements)])
    averaging = float(np.log(max(change, 1e-300)) / risk.power)
    return Sample(
        signs[repeated],
        on_sites,
        classes[owners[rows]],
        averaging,
        risk.power,
        float(risk.is_peak),
        sites[rows],
        owners[rows],
    )
