"""The distance from any point to the free surface."""

from typing import NamedTuple

import numpy as np

from jaxrel.fe.cells import lagrange
from jaxrel.fe.surface import Patches

_TRIANGLES = 40_000  # minimum count, so that even a mesh of a few elements has small triangles
_MOST_SPLITS = 128  # along one side of a face
_SAG = 0.002  # mm; the largest allowed gap between a flat triangle and a curved face
_MOST_FOR_CURVES = 1_000_000  # triangles
_SIZE_CLASS = 4.0  # triangles whose sizes lie within this factor share a search tree
_NEAR = 4
_PIECE = 2**14


class Nearest(NamedTuple):
    distance: np.ndarray
    foot: np.ndarray


def _splits(patches: Patches) -> np.ndarray:
    """Return the number of parts (a power of 2) for each side, with the shape (faces, 2)."""
    sides = [patches.points, patches.points.swapaxes(1, 2)]
    lengths = np.stack([np.linalg.norm(p[:, 2] - p[:, 0], axis=-1).max(axis=1) for p in sides], 1)
    bulges = [np.linalg.norm(p[:, 1] - (p[:, 0] + p[:, 2]) / 2, axis=-1).max(axis=1) for p in sides]
    for_curves = np.maximum(np.sqrt(np.stack(bulges, axis=1) / _SAG), 1)
    for_curves /= max(np.sqrt(4 * for_curves.prod(axis=1).sum() / _MOST_FOR_CURVES), 1)
    # Triangles are searched by their centres, so avoid long, thin ones.
    spacing = np.minimum(
        np.sqrt(2 * lengths.prod(axis=1).sum() / _TRIANGLES), 3 * lengths.min(axis=1, keepdims=True)
    )
    wanted = np.clip(np.maximum(lengths / np.maximum(spacing, 1e-300), for_curves), 1, _MOST_SPLITS)
    return 2 ** np.round(np.log2(wanted)).astype(int)


def _triangles(patches: Patches) -> np.ndarray:
    """Return the corners of triangles that cover the faces, with the shape (triangles, 3, 3)."""
    splits, parts = _splits(patches), []
    for pair in np.unique(splits, axis=0):
        a, b = (lagrange(np.linspace(0, 1, count + 1), False) for count in pair)
        own = patches.points[(splits == pair).all(axis=1)]
        grid = np.einsum("ai,bj,fijx->fabx", a, b, own, optimize=True)
        first, last = grid[:, :-1, :-1], grid[:, 1:, 1:]
        for third in (grid[:, 1:, :-1], grid[:, :-1, 1:]):
            parts.append(np.stack([first, third, last], axis=-2).reshape(-1, 3, 3))
    triangles = np.concatenate(parts)
    edges = triangles[:, 1:] - triangles[:, :1]
    area = np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1)
    return triangles[area > 1e-9 * (edges**2).sum(axis=(1, 2))]


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def _to_triangles(corners: np.ndarray) -> np.ndarray:
    """The point of each triangle that is nearest to the origin. `corners` is (3, xyz, ...)."""
    edges = corners[[1, 2, 0]] - corners
    normal = np.cross(edges[0], edges[1], axis=0)
    best = normal * (_dot(corners[0], normal) / _dot(normal, normal))
    is_over = np.ones(best.shape[1:], bool)
    on_edge, least = best, np.inf
    for start, edge in zip(corners, edges, strict=True):
        is_over = is_over & (_dot(np.cross(start, edge, axis=0), normal) >= 0)
        here = start + edge * np.clip(-_dot(start, edge) / _dot(edge, edge), 0, 1)
        squared = _dot(here, here)
        on_edge, least = np.where(squared < least, here, on_edge), np.minimum(squared, least)
    return np.where(is_over, best, on_edge)


class Depths:
    """Distances to the surface, measured to small flat triangles that cover its faces."""

    def __init__(self, patches: Patches) -> None:
        from scipy.spatial import KDTree

        triangles = _triangles(patches)
        centres = triangles.mean(axis=1)
        radii = np.linalg.norm(triangles - centres[:, None], axis=2).max(axis=1)
        # Group by size. Among many small triangles, the search would miss a nearby large one.
        classes = np.floor(np.log(radii.max() / radii) / np.log(_SIZE_CLASS))
        members = (classes == k for k in np.unique(classes))
        self._classes = [
            (
                KDTree(centres[own], balanced_tree=False, compact_nodes=False),
                np.ascontiguousarray(triangles[own].transpose(1, 2, 0)),
                radii[own].max(),
            )
            for own in members
        ]

    def _nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        distance, offset = np.full(len(points), np.inf), np.zeros((len(points), 3))
        for tree, triangles, radius in self._classes:
            ranks = [*range(1, min(_NEAR, tree.n) + 1)]
            apart, found = tree.query(points, ranks, eps=0.01, workers=-1)
            rows = np.flatnonzero(apart[:, 0] - radius < distance)
            offsets = _to_triangles(triangles[:, :, found[rows]] - points[rows].T[:, :, None])
            squared = _dot(offsets, offsets)
            best, each = squared.argmin(axis=1), np.arange(len(rows))
            is_nearer = squared[each, best] < distance[rows] ** 2
            rows, each, best = rows[is_nearer], each[is_nearer], best[is_nearer]
            distance[rows], offset[rows] = np.sqrt(squared[each, best]), offsets[:, each, best].T
        return distance, points + offset

    def nearest(self, points: np.ndarray) -> Nearest:
        """Return the nearest surface point, searching the few nearest triangles of each size."""
        starts = range(0, max(len(points), 1), _PIECE)
        parts = [self._nearest(points[start : start + _PIECE]) for start in starts]
        return Nearest(*map(np.concatenate, zip(*parts, strict=True)))
