"""Error indicators of a coarse mesh at each node, as fractions of its stress.

The stress of a node is its normal stress along its own largest principal direction.
"""

from typing import NamedTuple

import numpy as np

from jaxrel.fe.components import AS_MATRIX
from jaxrel.part.mesh_error.patch import Patch, mean_by, unit

_CARRIES_LOAD = 0.75  # cosine to the stress, above which a face is a cut or a support and not free
_FACING = 4  # exponent that favours the face towards which the stress rises
_NO_FACE = 0.02  # faces with a smaller total weight than this have little effect


class Indicators(NamedTuple):
    """All but the first are 0 for an exact stress that varies linearly."""

    drop: np.ndarray  # from the node to the mean of its elements
    curvature: np.ndarray  # the part of that drop which a linear gradient does not explain
    flattening: np.ndarray  # how much less the stress rises in the last element than before it
    surface_change: np.ndarray  # from the node to the middle of its free faces
    traction: np.ndarray  # the shear that remains on those faces
    imbalance: np.ndarray  # the divergence towards the surface, times the depth of its elements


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


def indicators_at(patch: Patch, stress: np.ndarray, sites: np.ndarray) -> np.ndarray:
    """Return the (sites, indicators) at corner nodes. `stress` is averaged at the patch's nodes."""
    count = len(sites)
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

    depth = (patch.points - patch.on_nodes(patch.centres))[sites]
    slopes = _slopes(patch, stress)
    at_nodes = patch.on_nodes(slopes)
    rise = _dot(at_nodes[sites], along[:, None])
    deeper = _dot(patch.on_nodes(patch.on_elements(at_nodes))[sites], along[:, None])

    pairs = np.flatnonzero(slot[patch.nodes] >= 0)
    site, owners = slot[patch.nodes[pairs]], patch.owners[pairs]
    divergence = slopes[owners][:, np.arange(3), AS_MATRIX].sum(axis=2) / size[site, None]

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

    drop = _dot((stress - smoothed)[sites], along)
    indicators = Indicators(
        drop=drop,
        curvature=drop - _dot(rise, depth),
        flattening=np.maximum(_dot(deeper - rise, depth), 0),
        surface_change=on_free_faces(_dot(stress[sites][corner] - on_face, along[corner])),
        traction=on_free_faces(np.linalg.norm(traction - pull[:, None] * normals, axis=1)),
        imbalance=_dot(mean_by(site, divergence, count), depth),
    )
    return np.minimum(np.abs(np.stack(indicators, axis=1)), 1)
