"""Error indicators of a coarse mesh at each node, as fractions of its stress or as angles.

The stress of a node is its normal stress along its own largest principal direction.
"""

from typing import NamedTuple

import numpy as np

from jaxrel.fe.components import AS_MATRIX
from jaxrel.part.mesh_error.patch import Patch, mean_by, unit

_CARRIES_LOAD = 0.75  # cosine to the stress, above which a face is a cut or a support and not free
_FACING = 4  # exponent that favours the face towards which the stress rises
_NO_FACE = 0.02  # faces with a smaller total weight than this have little effect


class Signs(NamedTuple):
    drop: np.ndarray  # stress drop from the node to the mean of its elements
    next_drop: np.ndarray  # the same, one layer further in
    linear_drop: np.ndarray  # the part of `drop` that a linear gradient explains
    kink: np.ndarray  # gradient one layer further in, minus the gradient here, times the depth
    bend: np.ndarray  # how much the slopes of its elements differ, times their size
    tensor_bend: np.ndarray  # the same, for all the components
    imbalance: np.ndarray  # the divergence in its elements, which should vanish, times the depth
    outward_imbalance: np.ndarray  # the part of it that points to the surface
    jump: np.ndarray  # stress jump between its elements, if the file has not averaged them
    normal_traction: np.ndarray  # residual tension on its free faces
    shear_traction: np.ndarray
    surface_drop: np.ndarray  # stress drop from the node to the middle of its free faces
    turn: np.ndarray  # turning angle of a curved element's concave edge
    tilt: np.ndarray  # angle between the stress direction and its free faces


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", a, b)


def _slopes(patch: Patch, stress: np.ndarray) -> np.ndarray:
    """Return the gradient of a linear fit to each element's corners, as (elements, 3, 6)."""
    count, offsets = len(patch.elements), patch.offsets[:, :, None]
    spread = mean_by(patch.owners, offsets * patch.offsets[:, None], count)
    # A flat element would make this singular.
    spread += np.eye(3) * (1e-10 * np.trace(spread, axis1=1, axis2=2) + 1e-300)[:, None, None]
    moments = mean_by(patch.owners, offsets * stress[patch.nodes][:, None], count)
    return np.linalg.solve(spread, moments)


def signs_at(patch: Patch, own: np.ndarray, sites: np.ndarray) -> np.ndarray:
    """Return the (sites, signs) indicators at corner nodes. `own` is `patch.corner_stress`."""
    stress, count = patch.at_nodes(own), len(sites)
    values, vectors = np.linalg.eigh(stress[sites][:, AS_MATRIX])
    size, direction = (
        np.maximum(values[:, 2], 1e-3 * np.abs(values).max() + 1e-300),
        vectors[..., 2],
    )
    x, y, z = direction.T
    along = np.c_[x * x, y * y, z * z, 2 * x * y, 2 * y * z, 2 * x * z] / size[:, None]
    slot = np.full(len(patch.points), -1)
    slot[sites] = np.arange(count)

    smoothed = patch.on_nodes(patch.on_elements(stress))
    twice = patch.on_nodes(patch.on_elements(smoothed))
    depth = (patch.points - patch.on_nodes(patch.centres))[sites]
    slopes = _slopes(patch, stress)
    at_nodes = patch.on_nodes(slopes)
    rise = _dot(at_nodes[sites], along[:, None])
    deeper = _dot(patch.on_nodes(patch.on_elements(at_nodes))[sites], along[:, None])

    pairs = np.flatnonzero(slot[patch.nodes] >= 0)
    site, nodes, owners = slot[patch.nodes[pairs]], patch.nodes[pairs], patch.owners[pairs]
    bends = np.einsum("pic,pi->pc", slopes[owners] - at_nodes[nodes], patch.offsets[pairs])
    divergence = slopes[owners][:, np.arange(3), AS_MATRIX].sum(axis=2) / size[site, None]

    def typical(squares: np.ndarray) -> np.ndarray:
        return np.sqrt(mean_by(site, squares, count))

    skin = patch.skin
    rows = np.flatnonzero(slot[skin.nodes] >= 0)
    corner, normals = slot[skin.nodes[rows]], skin.flat_normals[rows]
    on_face = mean_by(skin.faces, stress[skin.nodes], len(skin.faces))[skin.faces[rows]]
    traction = _dot(on_face[:, AS_MATRIX], normals[:, None]) / size[corner, None]
    pull, tilt = _dot(traction, normals), _dot(normals, direction[corner])
    weights = np.maximum(_dot(normals, unit(rise)[corner]), 0) ** _FACING
    weights *= np.abs(tilt) < _CARRIES_LOAD

    def on_free_faces(each: np.ndarray) -> np.ndarray:
        total = np.bincount(corner, weights, count) + _NO_FACE
        return np.bincount(corner, weights * each, count) / total

    found = Signs(
        drop=_dot((stress - smoothed)[sites], along),
        next_drop=_dot((smoothed - twice)[sites], along),
        linear_drop=_dot(rise, depth),
        kink=_dot(deeper - rise, depth),
        bend=typical(_dot(bends, along[site]) ** 2),
        tensor_bend=typical(_dot(bends, bends)) / size,
        imbalance=typical(_dot(divergence, divergence)) * np.linalg.norm(depth, axis=1),
        outward_imbalance=_dot(mean_by(site, divergence, count), depth),
        jump=typical(_dot(own[pairs] - stress[nodes], along[site]) ** 2),
        normal_traction=on_free_faces(np.maximum(pull, 0)),  # pressure is a true load
        shear_traction=on_free_faces(np.linalg.norm(traction - pull[:, None] * normals, axis=1)),
        surface_drop=on_free_faces(_dot(stress[sites][corner] - on_face, along[corner])),
        turn=on_free_faces(skin.turns[rows]),
        tilt=np.sqrt(on_free_faces(tilt**2)),
    )
    return np.clip(np.stack(found, axis=1), -1, 1)
