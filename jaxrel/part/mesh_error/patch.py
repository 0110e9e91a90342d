"""The elements around the hot spots, with the averages and the surface that the checks need."""

from typing import NamedTuple

import numpy as np

from jaxrel.fe.field import StressField
from jaxrel.fe.mesh import Block, Mesh
from jaxrel.fe.regions import corner_pairs
from jaxrel_kernels.mechanics import elements


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)


def mean_by(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The mean of the rows of `values` in each of `count` groups."""
    columns = values.reshape(len(values), int(np.prod(values.shape[1:]))).T
    sums = np.stack([np.bincount(groups, column, count) for column in columns], axis=1)
    sizes = np.maximum(np.bincount(groups, minlength=count), 1)
    return (sums / sizes[:, None]).reshape(count, *values.shape[1:])


class Skin(NamedTuple):
    """The outer surface, with a row for each corner of each face.

    Attributes:
        nodes: The node at the corner.
        faces: The number of the face, counted from 0.
        flat_normals: The outward normal of the plane through the face's corners.
        normals: The outward normal at the corner itself, which differs on a curved face.
        inward: The direction from the corner into the face.
    """

    nodes: np.ndarray
    faces: np.ndarray
    flat_normals: np.ndarray
    normals: np.ndarray
    inward: np.ndarray


def _grown(mesh: Mesh, nodes: np.ndarray) -> np.ndarray:
    """Return the elements, numbered across all blocks, that have one of these corner nodes."""
    marked = np.zeros(len(mesh.points), bool)
    marked[nodes] = True
    found, first = [], 0
    for block in mesh.blocks:
        count = elements.corners(block.kind)
        found.append(first + np.unique(np.flatnonzero(marked[block.nodes[:, :count]]) // count))
        first += len(block.ids)
    return np.concatenate(found)


class Patch:
    """The `hot` elements and two layers around them, so that values at their corners are exact.

    Elements and nodes are numbered within the patch. `owners` and `nodes` have an entry for each
    corner of each element.
    """

    def __init__(self, field: StressField, hot: np.ndarray) -> None:
        assert field.mesh is not None
        self.field, self.mesh, layers = field, field.mesh, [hot]
        # Stress that is not nodal needs one more layer, so it can be averaged at the outer nodes.
        for _ in range(2 if field.location == "node" else 3):
            layers.append(_grown(self.mesh, corner_pairs(field, layers[-1])[1]))
        self.elements = layers[-1]
        self.owners, nodes = corner_pairs(field, self.elements)
        self.mesh_nodes, self.nodes = np.unique(nodes, return_inverse=True)
        self.points = self.mesh.points[self.mesh_nodes]
        self.centres = self.on_elements(self.points)
        self.offsets = self.points[self.nodes] - self.centres[self.owners]
        self.hot = np.searchsorted(self.elements, hot)
        self.skin = self._skin(layers[2])

    def rows_by_block(self, chosen: np.ndarray) -> list[np.ndarray]:
        firsts = np.cumsum([0, *(len(block.ids) for block in self.mesh.blocks)])
        parts = np.split(chosen, np.searchsorted(chosen, firsts[1:-1]))
        return [part - first for part, first in zip(parts, firsts, strict=False)]

    def on_elements(self, at_nodes: np.ndarray) -> np.ndarray:
        return mean_by(self.owners, at_nodes[self.nodes], len(self.elements))

    def on_nodes(self, by_element: np.ndarray) -> np.ndarray:
        return self.at_nodes(by_element[self.owners])

    def at_nodes(self, by_pair: np.ndarray) -> np.ndarray:
        return mean_by(self.nodes, by_pair, len(self.points))

    def averaged(self, values: np.ndarray) -> np.ndarray:
        """Return the stress at the nodes. `values` has a row for each row of `field.values`."""
        parts = []
        for k, rows in enumerate(self.rows_by_block(self.elements)):
            corners = elements.natural_nodes(elements.linear(self.mesh.blocks[k].kind))
            stored = values[self.field.rows(k)[rows]]
            at_corners = np.einsum("cr,er...->ec...", self.field.basis(k, corners), stored)
            parts.append(at_corners.reshape(-1, *values.shape[1:]))
        return self.at_nodes(np.concatenate(parts))

    def sizes(self) -> np.ndarray:
        """Return the typical edge length of each element."""
        radius = np.sqrt(mean_by(self.owners, (self.offsets**2).sum(axis=1), len(self.elements)))
        is_tet = np.bincount(self.owners) == 4
        return radius * np.where(is_tet, np.sqrt(8 / 3), np.sqrt(4 / 3))

    def _skin(self, near: np.ndarray) -> Skin:
        """Return the surface of the elements `near`. It is valid at nodes that only they touch."""
        pairs = zip(self.mesh.blocks, self.rows_by_block(near), strict=True)
        blocks = tuple(Block(b.kind, b.nodes[rows], b.ids[rows]) for b, rows in pairs)
        free = Mesh(self.mesh.points, self.mesh.point_ids, blocks).free_faces()
        parts, count = [], 0
        for block, (rows, numbers) in zip(blocks, free, strict=True):
            for number, face in enumerate(elements.faces(block.kind)):
                parts.append(self._face_corners(block.nodes[rows[numbers == number]], face, count))
                count += int((numbers == number).sum())
        return Skin(*map(np.concatenate, zip(*parts, strict=True)))

    def _face_corners(self, cells: np.ndarray, face: elements.Face, first: int) -> Skin:
        count, points = face.corners, self.mesh.points
        corners = cells[:, face.nodes[:count]]
        here = points[corners]
        ahead, behind = np.roll(here, -1, axis=1), np.roll(here, 1, axis=1)
        middles = (here + ahead) / 2
        if len(face.nodes) > count:
            middles = points[cells[:, face.nodes[count : 2 * count]]]
        flat = unit(np.cross(here[:, 2] - here[:, 0], here[:, -1] - here[:, 1]))
        outward = np.sign(((here.mean(axis=1) - points[cells].mean(axis=1)) * flat).sum(axis=1))
        flat *= outward[:, None]
        # The tangents of the two edges that meet at each corner.
        forward = unit(4 * middles - 3 * here - ahead)
        backward = unit(4 * np.roll(middles, 1, axis=1) - 3 * here - behind)
        normals = unit(np.cross(forward, backward)) * outward[:, None, None]
        return Skin(
            np.searchsorted(self.mesh_nodes, corners.ravel()),
            np.repeat(first + np.arange(len(cells)), count),
            np.repeat(flat, count, axis=0),
            normals.reshape(-1, 3),
            unit(forward + backward).reshape(-1, 3),
        )
