"""Rays from the free surface into the part, along which the volume at each depth is known.

The rays of a face sweep out a prism. Where faces meet, their rays tilt as in a mitre joint, so the
prisms fill the surface layer with no gap and no overlap, even around edges and curves. A ray ends
where another part of the surface is nearer, as in the middle of a wall.
"""

from dataclasses import dataclass

import numpy as np

from jaxrel.fe.depth import Depths
from jaxrel.fe.locating import Locator
from jaxrel.fe.surface import FreeSurface, Patches

_INSET = 1e-3  # offset from a corner, where a collapsed side has no normal
# Pull towards the mean normal, which fixes the tilt where faces are nearly coplanar.
_STIFFNESS = 1e-3
_LEAST_COSINE = 0.2  # limit on a ray's tilt at a knife edge
# Tolerances, relative and in mm, on the distance to the surface.
_SAME_DEPTH, _FLAT_ERROR = 0.98, 0.005
_SHORTENINGS = 12
_REACHES = 0.3, 4.0, np.inf  # mm
# Factors on the depth of a cut, and on the mesh's size across the cut.
_BEYOND, _STRADDLES = 1.05, 1e-3


def _corner_normals(patches: Patches) -> tuple[np.ndarray, np.ndarray]:
    """Each corner's node, and the face's normal there."""
    ends = np.array([_INSET, 1 - _INSET])
    normals = [patches.normals(u, v) for u in ends for v in ends]
    return patches.corners.ravel(), np.stack(normals, axis=1).reshape(-1, 3)


def _mitres(surface: FreeSurface) -> np.ndarray:
    """Return the ray direction at each corner of each face, with the shape (faces, 2, 2, 3).

    It reaches a depth of 1 under every free face at that corner, and stays in any cut plane.
    """
    nodes, normals = _corner_normals(surface.free)
    used, nodes = np.unique(nodes, return_inverse=True)
    summed, moments = np.zeros((len(used), 3)), np.zeros((len(used), 3, 3))
    np.add.at(summed, nodes, normals)
    np.add.at(moments, nodes, normals[:, :, None] * normals[:, None])
    cut_nodes, across = _corner_normals(surface.cut)
    is_shared = np.isin(cut_nodes, used)
    cut_nodes, across = np.searchsorted(used, cut_nodes[is_shared]), across[is_shared]
    np.add.at(moments, cut_nodes, across[:, :, None] * across[:, None])
    moments += _STIFFNESS * np.bincount(nodes)[:, None, None] * np.eye(3)
    steps = np.linalg.solve(moments, (1 + _STIFFNESS) * summed[:, :, None])[:, :, 0]
    return steps[nodes].reshape(-1, 2, 2, 3)


@dataclass(frozen=True)
class Rays:
    """Rays into the part. A ray's point at the depth h is `start + h * step`.

    Attributes:
        spread: Coefficients with the shape (rays, 2). The area at the depth h, relative to the area
            at the surface, is `1 + spread @ (h, h**2)`.
        length: The depth at which each ray ends.
    """

    start: np.ndarray
    step: np.ndarray
    spread: np.ndarray
    length: np.ndarray

    def at(self, rows: np.ndarray | slice, depth: np.ndarray) -> np.ndarray:
        return self.start[rows] + depth[:, None] * self.step[rows]

    def volume_to(self, depth: np.ndarray) -> np.ndarray:
        """Return the volume down to each depth per unit of surface area, as (rays, depths)."""
        h = np.minimum(depth, self.length[:, None])
        return h * (1 + h * (self.spread[:, :1] / 2 + h * self.spread[:, 1:] / 3))


def _first_zero(spread: np.ndarray) -> np.ndarray:
    """The depth at which the rays of a face meet."""
    a, b = spread.T
    # On a sphere the two roots coincide, and rounding may make them complex.
    reciprocal = (np.sqrt(np.maximum(a * a - 4 * b, 0)) - a) / 2
    return 1 / np.maximum(np.where(a * a >= 3.9 * b, reciprocal, 0), 1e-30)


def _shrunk(depths: Depths, start: np.ndarray, step: np.ndarray, length: np.ndarray) -> np.ndarray:
    """Shorten each ray until the sphere at its end, with the depth as radius, holds no surface."""
    active, length = np.arange(len(start)), length.copy()
    for _ in range(_SHORTENINGS):
        depth = length[active]
        distance, foot = depths.nearest(start[active] + depth[:, None] * step[active])
        is_cut = distance < _SAME_DEPTH * depth - _FLAT_ERROR
        active, foot = active[is_cut], foot[is_cut]
        if not len(active):
            break
        # The least h with |apart - h step| = h.
        apart, own = foot - start[active], step[active]
        along, squared = (apart * own).sum(axis=1), (apart**2).sum(axis=1)
        root = np.sqrt(np.maximum(along**2 - ((own**2).sum(axis=1) - 1) * squared, 0))
        length[active] = np.minimum(squared / np.maximum(along + root, 1e-300), depth[is_cut])
    return length


def _lengths(depths: Depths, start: np.ndarray, step: np.ndarray, length: np.ndarray) -> np.ndarray:
    """Find the ray lengths.

    Small spheres are tried first, because from far beyond a thin wall both of its sides are about
    equally near.
    """
    active = np.arange(len(start))
    for reach in _REACHES:
        tried = np.minimum(length[active], reach)
        found = _shrunk(depths, start[active], step[active], tried)
        goes_on = (found == tried) & (tried < length[active])
        length[active[~goes_on]], active = found[~goes_on], active[goes_on]
    return length


def _to_cuts(
    surface: FreeSurface, locator: Locator, start: np.ndarray, step: np.ndarray, length: np.ndarray
) -> np.ndarray:
    for cut in surface.cuts:
        with np.errstate(divide="ignore", invalid="ignore"):
            depth = -cut.height(start) / (step @ cut.normal)
        rows = np.flatnonzero((depth > 0) & (depth < length))
        # In a sector of more than 180 degrees, the mesh continues through the plane of a cut.
        beyond = start[rows] + step[rows] * (_BEYOND * depth[rows, None])
        heights = cut.height(surface.mesh.points)
        if len(rows) and min(heights.max(), -heights.min()) > _STRADDLES * np.ptp(heights):
            rows = rows[~locator.find(beyond).is_inside]
        length[rows] = depth[rows]
    return length


def rays_from(
    surface: FreeSurface, locator: Locator, faces: np.ndarray, places: np.ndarray, most: float
) -> Rays:
    """Return rays from `places` (rays, 2) on these free faces, with a depth of at most `most`."""
    u, v = places.T
    patches, corners = surface.free[faces], _mitres(surface)[faces]
    normal, tangents = patches.normals(u, v), (patches.at(u, v, 0), patches.at(u, v, 1))
    on_u, on_v = (np.stack([1 - t, t], axis=1) for t in (u, v))
    slope = np.broadcast_to([-1.0, 1.0], on_u.shape)
    step, *turns = (
        np.einsum("ri,rj,rijx->rx", a, b, corners)
        for a, b in ((on_u, on_v), (slope, on_v), (on_u, slope))
    )
    # At a knife edge the mitre lies nearly along the face, so the ray goes straight in.
    rise = (step * normal).sum(axis=1, keepdims=True)
    is_sound = rise > _LEAST_COSINE * np.linalg.norm(step, axis=1, keepdims=True)
    scale = np.where(is_sound, 1 / np.where(is_sound, rise, 1), 0)
    step, turns = np.where(is_sound, step * scale, normal), [turn * scale for turn in turns]

    def across(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return (np.cross(a, b) * step).sum(axis=1)

    terms = across(tangents[0], turns[1]) + across(turns[0], tangents[1]), across(*turns)
    spread = np.stack(terms, axis=1) / across(*tangents)[:, None]
    start = patches.at(u, v)
    length = _to_cuts(surface, locator, start, step, np.minimum(_first_zero(spread), most))
    return Rays(start, step, spread, _lengths(Depths(surface.free), start, step, length))
