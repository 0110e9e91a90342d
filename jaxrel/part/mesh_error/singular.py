"""Places where the stress of an elastic model grows without limit as its mesh is refined."""

import math

import numpy as np

from jaxrel.fe.components import AS_MATRIX
from jaxrel.part.mesh_error.patch import Patch, unit

SHARP_CORNER, SUPPORT = "sharp inner corner", "support or point load"
_SHARP, _BLUNT = 62, 30  # degrees between the normals of two faces
_FLAT = math.cos(math.radians(10))
_LOADED = 0.33  # ratio of traction to stress that the error of a coarse mesh does not reach
_BESIDE_CORNER = 0.7  # fraction of the peak; averaging can move the peak one node from a corner
_SQUARE = 0.03  # the cosine between a clamped face and a side that runs straight into it
_HELD = 0.12  # smallest over largest principal stress, where a clamp prevents contraction
_FALLING = 0.96  # stress one node away from a clamp, relative to the stress at the clamp
_CONCENTRATED = 0.92  # mean stress in the node's elements, relative to the stress at the node
_SPIKE = 0.55  # highest stress beside the node, relative to the stress at the node


def _hollow(patch: Patch, node: int) -> tuple[float, np.ndarray]:
    """Return the largest concave angle between two faces at the node (degrees), and their edge."""
    rows = patch.skin.nodes == node
    normals, inward = patch.skin.normals[rows], patch.skin.inward[rows]
    is_above = normals @ inward.T > 0.02
    cosines = np.where(is_above & is_above.T, normals @ normals.T, 1.0)
    if not cosines.size:
        return 0.0, np.zeros(3)
    one, other = np.unravel_index(cosines.argmin(), cosines.shape)
    angle = math.degrees(math.acos(max(cosines[one, other], -1)))
    return angle, unit(np.cross(normals[one], normals[other]))


def _is_sharp(patch: Patch, node: int) -> bool:
    """Whether the node is at a sharp inner corner.

    The facets of a fillet also meet at an angle, but there the next nodes have other normals.
    """
    angle, edge = _hollow(patch, node)
    if not _BLUNT < angle < _SHARP:
        return angle >= _SHARP
    around = _neighbours(patch, node)
    across = around[np.abs(unit(patch.points[around] - patch.points[node]) @ edge) < 0.9]
    own, next_ = (patch.skin.normals[np.isin(patch.skin.nodes, n)] for n in (node, across))
    is_same = (next_ @ own.T).max(axis=1, initial=0) > _FLAT
    return bool((is_same | (np.abs(next_ @ edge) > _FLAT)).all())


def _neighbours(patch: Patch, node: int) -> np.ndarray:
    around = np.unique(patch.nodes[np.isin(patch.owners, patch.owners[patch.nodes == node])])
    return around[around != node]


def _is_loaded(patch: Patch, stress: np.ndarray, peaks: np.ndarray, node: int) -> bool:
    """Whether a load or support acts here. A true hot spot has a free or pressure-only face."""
    normals = patch.skin.normals[patch.skin.nodes == node]
    normals = normals[normals.any(axis=1)]
    beside = np.abs(peaks[_neighbours(patch, node)] / peaks[node])
    if not len(normals) or beside.mean() > _CONCENTRATED:
        return False
    traction = normals @ stress[node][AS_MATRIX] / peaks[node]
    pull = (traction * normals).sum(axis=1)
    shear = np.linalg.norm(traction - pull[:, None] * normals, axis=1)
    is_free = np.hypot(np.maximum(pull, 0), shear) < _LOADED
    return not is_free.any() or bool(beside.max() < _SPIKE and not is_free.all())


def _is_clamped(patch: Patch, stress: np.ndarray, peaks: np.ndarray, node: int) -> bool:
    """Whether the node is clamped.

    A plane of symmetry also carries stress, but in a straight bar it causes no peak.
    """
    values, vectors = np.linalg.eigh(stress[node][AS_MATRIX] / peaks[node])
    rows = patch.skin.nodes == node
    normals, along = (
        patch.skin.flat_normals[rows],
        np.abs(patch.skin.flat_normals[rows] @ vectors[:, 2]),
    )
    if not len(normals) or values[0] < _HELD or along.max() < 0.9:
        return False
    axis, around = normals[along.argmax()], _neighbours(patch, node)
    sides = np.abs(normals @ axis)[along < 0.9]
    away = around[np.abs(unit(patch.points[around] - patch.points[node]) @ axis) > 0.5]
    is_straight = len(sides) and sides.max() < _SQUARE
    return bool(is_straight and len(away) and (peaks[away] / peaks[node]).max() < _FALLING)


def cause(patch: Patch, stress: np.ndarray, element: int) -> tuple[str, int] | None:
    """Why the stress of a hot element is singular, if it seems so, and at which node.

    `stress` is at the patch's nodes.
    """
    corners = patch.nodes[patch.owners == element]
    near = np.unique(
        patch.nodes[np.isin(patch.owners, patch.owners[np.isin(patch.nodes, corners)])]
    )
    least, largest = np.zeros((2, len(stress)))
    least[near], _, largest[near] = np.linalg.eigvalsh(stress[near][:, AS_MATRIX]).T
    peaks = np.where(largest > -least, largest, least)
    # A pushing force causes tension beside it and compression under it, so check both.
    for node in dict.fromkeys(int(corners[s[corners].argmax()]) for s in (largest, np.abs(peaks))):
        if not peaks[node]:
            continue
        for other in (node, *_neighbours(patch, node)):
            if peaks[other] / peaks[node] > _BESIDE_CORNER and _is_sharp(patch, other):
                return SHARP_CORNER, int(other)
        if _is_loaded(patch, stress, peaks, node) or _is_clamped(patch, stress, peaks, node):
            # The stress at a corner also leaves traction on both its faces.
            return SHARP_CORNER if _hollow(patch, node)[0] > _BLUNT else SUPPORT, node
    return None
