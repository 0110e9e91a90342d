"""A value at every place of a stress field, as a VTU file and as a 3-D scene."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxrel.core.exhibits import Attachment, Exhibit, Scene
from jaxrel.fe.field import StressField
from jaxrel.fe.mesh import Mesh
from jaxrel.fe.vtu import write_vtu
from jaxrel_kernels.mechanics import elements

_TRIANGLES = 120_000
_MARKERS = 20_000
_CHUNK = 2**15
# Triangles over a face's corners and then its midside nodes.
_FANS = {
    3: "012",
    4: "012 023",
    6: "035 314 542 345",
    8: "047 415 526 637 456 467",
}


def at_element_nodes(
    field: StressField, stored: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield chunks of (elements numbered across blocks, their nodes, `stored` at the nodes)."""
    assert field.mesh is not None
    first = 0
    for k, block in enumerate(field.mesh.blocks):
        basis = field.basis(k, elements.natural_nodes(block.kind))
        for start in range(0, len(block.ids), _CHUNK):
            rows = np.arange(start, min(start + _CHUNK, len(block.ids)))
            yield first + rows, block.nodes[rows], basis @ stored[field.rows(k)[rows]]
        first += len(block.ids)


def element_ids(field: StressField) -> np.ndarray:
    return field.mesh.element_ids() if field.mesh else np.asarray(field.ids)


def _facing_outward(points: np.ndarray, nodes: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """Order the corners of each element's triangles anticlockwise, as seen from outside."""
    a, b, c = (points[triangles[..., k]] for k in range(3))
    outward = a - points[nodes].mean(axis=1)[:, None]
    is_inward = (np.cross(b - a, c - a) * outward).sum(axis=(1, 2)) < 0
    return np.where(is_inward[:, None, None], triangles[..., ::-1], triangles)


def _skin(mesh: Mesh) -> np.ndarray:
    parts = []
    for block, (rows, numbers) in zip(mesh.blocks, mesh.free_faces(), strict=True):
        for k, face in enumerate(elements.faces(block.kind)):
            fan = [
                [face.nodes[int(i)] for i in word]
                for word in _FANS[min(len(face.nodes), 8)].split()
            ]
            nodes = block.nodes[rows[numbers == k]]
            parts.append(_facing_outward(mesh.points, nodes, nodes[:, fan]).reshape(-1, 3))
    return np.concatenate(parts)


def _scene(field: StressField, danger: np.ndarray) -> tuple[np.ndarray, Any, np.ndarray]:
    """Points, triangles and which value each point shows. Thinning keeps the worst values."""
    if field.mesh is None:
        kept = np.argsort(-danger)
        kept = np.append(
            kept[: _MARKERS // 2], kept[_MARKERS // 2 :: max(2 * len(kept) // _MARKERS, 1)]
        )
        return np.asarray(field.points)[kept], None, kept
    points, triangles = field.mesh.points, _skin(field.mesh)
    spacing = np.ptp(points, axis=0).max() / 400
    while len(triangles) > _TRIANGLES:
        used = np.unique(triangles)
        used = used[np.argsort(-danger[used])]
        _, first, group = np.unique(
            points[used] // spacing, axis=0, return_index=True, return_inverse=True
        )
        merged = np.arange(len(points))
        merged[used] = used[first][group.ravel()]
        triangles, spacing = merged[triangles], spacing * 1.5
        triangles = triangles[(triangles != np.roll(triangles, 1, axis=1)).all(axis=1)]
    used, local = np.unique(triangles, return_inverse=True)
    return points[used], local.reshape(-1, 3), used


def exhibits(
    field: StressField,
    scene: Scene,
    on_points: Mapping[str, Any],
    on_cells: Mapping[str, np.ndarray] | None = None,
) -> list[Exhibit]:
    """Return the scene and its VTU file.

    The given `scene` has no geometry yet, only a value for every node or table point.
    """
    shape = field.mesh or field.points
    if shape is None:
        return []
    points, triangles, shown = _scene(field, -scene.values if scene.low_is_bad else scene.values)
    write = functools.partial(
        write_vtu, mesh_or_points=shape, point_data=on_points, cell_data=on_cells
    )
    drawn = replace(scene, points=points, triangles=triangles, values=scene.values[shown])
    return [drawn, Attachment(f"{scene.name}.vtu", write)]
