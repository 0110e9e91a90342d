"""Test the order of unlabelled stress components: only the right order is in equilibrium."""

from collections.abc import Sequence

import numpy as np

from jaxrel.fe import components as names
from jaxrel.fe.field import StressField
from jaxrel_kernels.mechanics import elements

_NODES = 4000  # number of nodes that are tested
_ROWS = 2000  # number of most highly stressed rows that decide whether the order matters
_INSIDE = 1e-3  # fraction of the area around a node; only interior nodes have a smaller net area
_BALANCED = 0.25  # largest residual force, as a fraction of the forces that should cancel
_CLEAR = 3.0  # an imbalance this many times the smallest one rules an order out
_ROUNDING = 1e-4  # rounding error, as a fraction of the forces on a node
_POWER = 16

Order = tuple[str, ...]


def _nodal_forces(field: StressField) -> tuple[np.ndarray, float]:
    """Return the terms of the nodal forces at some interior corner nodes, and their scale.

    Each term is the integral of one stress column times the gradient of the node's shape function.
    The terms have the shape (nodes, 6, 3). The scale is the total magnitude of the forces that the
    elements apply to those nodes.
    """
    assert field.mesh is not None
    mesh, corners = field.mesh, np.zeros(len(field.mesh.points), bool)
    for block in mesh.blocks:
        corners[block.nodes[:, : elements.corners(block.kind)]] = True
    chosen = np.random.default_rng(0).permutation(np.flatnonzero(corners))[:_NODES]
    slot = np.full(len(corners), len(chosen))
    slot[chosen] = np.arange(len(chosen))
    forces, sizes = np.zeros((len(chosen) + 1, 7, 3)), np.zeros((len(chosen) + 1, 2))
    for k, block in enumerate(mesh.blocks):
        slots = slot[block.nodes[:, : elements.corners(block.kind)]]
        rows = np.flatnonzero((slots < len(chosen)).any(axis=1))
        xi, weights = elements.gauss(block.kind, 2)
        slopes = elements.gradient(block.kind, xi).transpose(0, 2, 1)
        x, y, z = np.moveaxis(slopes @ mesh.points[block.nodes[rows]][:, None], 2, 0)
        cofactors = np.stack([np.cross(y, z), np.cross(z, x), np.cross(x, y)], axis=2)
        cofactors *= np.sign((x * cofactors[:, :, 0]).sum(axis=(1, 2)))[:, None, None, None]
        areas = elements.gradient(elements.linear(block.kind), xi) @ cofactors
        stress = field.basis(k, xi) @ field.values[field.rows(k)[rows]]
        columns = np.dstack([stress, np.ones(stress.shape[:2])]) * weights[:, None]
        each = np.einsum("epc,epnj->encj", columns, areas, optimize=True)
        np.add.at(forces, slots[rows], each)
        parts = [np.abs(each[:, :, :6]).sum(axis=(2, 3)), np.abs(each[:, :, 6]).sum(axis=2)]
        np.add.at(sizes, slots[rows], np.dstack(parts))
    inside = np.flatnonzero(np.abs(forces[:-1, 6]).sum(axis=1) < _INSIDE * sizes[:-1, 1])
    return forces[inside, :6], float(sizes[inside, 0].sum())


def verdict(field: StressField, orders: Sequence[Order]) -> tuple[list[Order], bool]:
    """The orders that equilibrium allows, the best first, and whether it rules any out.

    `field.values` has the columns in their stored order.
    """
    forces, size = _nodal_forces(field)
    imbalance, terms = {}, {}
    for order in orders:
        columns = np.array([order.index(name) for name in names.ORDER])[names.AS_MATRIX]
        parts = forces[:, columns, np.arange(3)]  # the three terms of each of three equations
        imbalance[order], terms[order] = np.abs(parts.sum(axis=2)).sum(), np.abs(parts).sum()
    ranked = sorted(orders, key=imbalance.__getitem__)
    least, noise = imbalance[ranked[0]], _ROUNDING * size
    if least > _BALANCED * terms[ranked[0]] + noise:
        return list(orders), False
    possible = [order for order in ranked if imbalance[order] <= _CLEAR * least + noise]
    return possible, len(possible) < len(orders)


def change(values: np.ndarray, order: Order, other: Order) -> float:
    """Return the relative change of the top principal stresses in the other order."""
    size = np.einsum("ij,ij->i", values, values)
    rows = values[np.argpartition(-size, min(_ROWS, len(size) - 1))[:_ROWS]]
    ours, theirs = (names.principal_values(names.standard(rows, o)) for o in (order, other))
    top, both = max(np.abs(ours).max(), 1e-300), np.array([ours, theirs])
    # The highest tensile and compressive stresses, weighted roughly as in fatigue.
    sides = np.stack([both[..., 2], -both[..., 0]]).clip(0) / top
    levels = ((sides**_POWER).mean(axis=2)) ** (1 / _POWER)
    return float(np.ptp(levels, axis=1).max() / max(levels.max(), 1e-300))
