"""Places where the stress of an elastic model grows without limit as its mesh is refined."""

import math

import numpy as np

from jaxrel.fe.components import AS_MATRIX
from jaxrel.fe.mesh_error.patch import Patch

SHARP_CORNER, SUPPORT = "sharp inner corner", "support or point load"
_SHARP = math.cos(math.radians(62))  # between the normals of two faces
_LOADED = 0.33  # traction over stress, which the error of a coarse mesh does not reach
_CONCENTRATED = 0.92  # the stress in the node's elements, over that at the node
_SPIKE = 0.55  # the highest stress beside the node, likewise


def _is_sharp(patch: Patch, node: int) -> bool:
    rows = patch.skin.nodes == node
    normals, inward = patch.skin.normals[rows], patch.skin.inward[rows]
    is_above = normals @ inward.T > 0.1
    is_whole = normals.any(axis=1)  # the collapsed corner of a brick has no normal
    is_hollow = is_above & is_above.T & is_whole & is_whole[:, None]
    return bool((is_hollow & (normals @ normals.T < _SHARP)).any())


def _is_loaded(patch: Patch, stress: np.ndarray, peaks: np.ndarray, node: int) -> bool:
    """A true hot spot has a face that is free, or that only a pressure acts on."""
    normals = patch.skin.normals[patch.skin.nodes == node]
    normals = normals[normals.any(axis=1)]
    around = patch.nodes[np.isin(patch.owners, patch.owners[patch.nodes == node])]
    beside = np.abs(peaks[around[around != node]]) / abs(peaks[node])
    if not len(normals) or beside.mean() > _CONCENTRATED:
        return False
    traction = normals @ stress[node][AS_MATRIX] / peaks[node]
    pull = (traction * normals).sum(axis=1)
    shear = np.linalg.norm(traction - pull[:, None] * normals, axis=1)
    is_free = np.hypot(np.maximum(pull, 0), shear) < _LOADED
    return not is_free.any() or bool(beside.max() < _SPIKE and not is_free.all())


def cause(patch: Patch, stress: np.ndarray, element: int) -> tuple[str, int] | None:
    """Why the stress of a hot element is singular, if it seems so, and at which node.

    `stress` is at the patch's nodes.
    """
    corners = patch.nodes[patch.owners == element]
    around = np.unique(
        patch.nodes[np.isin(patch.owners, patch.owners[np.isin(patch.nodes, corners)])]
    )
    values = np.linalg.eigvalsh(stress[around][:, AS_MATRIX])
    peaks = np.zeros(len(stress))
    peaks[around] = np.where(values[:, 2] > -values[:, 0], values[:, 2], values[:, 0])
    # A force that pushes leaves its tension beside it, and its compression under it.
    pulled = corners[values[np.searchsorted(around, corners), 2].argmax()]
    for node in dict.fromkeys([int(pulled), int(corners[np.abs(peaks[corners]).argmax()])]):
        if _is_sharp(patch, node):
            return SHARP_CORNER, node
        if peaks[node] and _is_loaded(patch, stress, peaks, node):
            return SUPPORT, node
    return None
