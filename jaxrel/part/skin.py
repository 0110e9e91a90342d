"""The layer of metal under the free surface (the skin), as cells of known depth along rays.

Nearly all the risk lies in a layer far thinner than an element. The rays start at the points of a
refined quadrature rule on the faces. Each ray is cut into cells that get longer with depth.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.fe import cells
from jaxrel.fe.cells import Cells
from jaxrel.fe.locating import Located, Locator
from jaxrel.fe.rays import rays_from
from jaxrel.fe.surface import FreeSurface
from jaxrel.part import refinement
from jaxrel.part.part import Arrays
from jaxrel.part.planes import Planes
from jaxrel.part.refinement import USUAL_TOLERANCE

_FEWEST_RAYS, _MOST_ORDER = 6_000, 16  # a mesh with few faces gets a rule of higher order
_MOST_RAYS = 24_000  # at the usual tolerance
_MOST_RAYS_EVER = 80_000
_FIRST_STATION = 0.03  # mm: the stress is looked up at twice this depth, and at each doubling
_PIECE = 4096  # rays
_TINY = 1e-12


@dataclass(frozen=True)
class Body:
    """A part's geometry and stress. `members` has each element's population, or -1 for none."""

    planes: Planes
    members: np.ndarray

    @property
    def surface(self) -> FreeSurface:
        return self.planes.loading.part.surface

    @property
    def locator(self) -> Locator:
        return self.planes.loading.part.locator

    def stresses(self, places: Located) -> np.ndarray:
        loading = self.planes.loading
        return self.planes.of(self.locator.values(loading.field, loading.tensors, places))

    def traced_stresses(self, arrays: Arrays, places: Located) -> Array:
        loading = self.planes.loading
        stored = loading.tensors_of(arrays.stresses)
        return self.planes.of_traced(self.locator.values(loading.field, stored, places))


class Resolution(NamedTuple):
    """`depths` are the edges of the layers, in mm."""

    tolerance: float
    depths: np.ndarray


class FacePoints(NamedTuple):
    """Quadrature points on the free faces. `measures` are the stresses that the rule resolves."""

    faces: np.ndarray
    places: np.ndarray
    areas: np.ndarray
    measures: np.ndarray

    def some(self, rows: np.ndarray) -> "FacePoints":
        return FacePoints(*(column[rows] for column in self))


class SkinCells(NamedTuple):
    """Cells of the skin. Each lies on one of the `rays`, in one of the `layers` of depth."""

    rays: np.ndarray
    layers: np.ndarray
    volumes: np.ndarray
    stresses: np.ndarray
    members: np.ndarray


def _face_points(body: Body, some: Cells, order: int) -> FacePoints:
    loading, line = body.planes.loading, cells.gauss(order)
    low, size = (np.delete(box, some.flat or 0, axis=1)[:, None] for box in some.boxes())
    square = np.stack(np.meshgrid(line[0], line[0], indexing="ij"), axis=-1).reshape(-1, 2)
    tensors = some.values(loading.field, loading.tensors, line)
    return FacePoints(
        np.repeat(body.surface.faces_of(some), order**2),
        (low + size * square).reshape(-1, 2),
        some.weights(loading.field, line).ravel() * loading.part.symmetry,
        body.planes.measure(tensors.reshape(-1, tensors.shape[-1])),
    )


def _joined(parts: list[FacePoints]) -> FacePoints:
    return FacePoints(*map(np.concatenate, zip(*parts, strict=True)))


def _thinned(points: FacePoints, peaks: np.ndarray, most: int) -> tuple[FacePoints, np.ndarray]:
    """Select about `most` points in proportion to the risk, and weight them to represent all.

    Also returns alternating signs for the sampled points, since two half samples show the error.
    """
    if len(points.areas) <= most:
        return points, np.zeros(len(points.areas))
    shares, chance = points.measures / peaks, points.areas / points.areas.sum()
    for column in shares.T:
        for steep in refinement.steep(column):
            chance = chance + points.areas * steep / max(points.areas @ steep, 1e-300)
    for _ in range(8):  # a point is selected at most once, so its excess probability goes to others
        chance = np.minimum(chance * (most / chance.sum()), 1)
    order = np.argsort(shares.max(axis=1), kind="stable")
    kept = order[np.diff(np.floor(np.cumsum(chance[order]) + 0.5), prepend=0) > 0]
    is_drawn = chance[kept] < 1
    halves = is_drawn * (-1.0) ** np.cumsum(is_drawn)
    return points._replace(areas=points.areas / np.maximum(chance, 1e-300)).some(kept), halves


class FaceRule:
    """The quadrature rule on the free faces of one population."""

    def __init__(self, body: Body, groups: list[Cells], tolerance: float) -> None:
        loading, self._body = body.planes.loading, body
        self.rule = refinement.refine(loading, groups, body.planes.measure, tolerance)
        count = sum(map(len, [*self.rule.plain, *self.rule.refined]))
        self._least = min(math.ceil(math.sqrt(_FEWEST_RAYS / count)), _MOST_ORDER)

    def points(self) -> FacePoints:
        fine = max(refinement.FINE, self._least)
        orders = (self.rule.refined, fine), (self.rule.plain, max(refinement.PLAIN, self._least))
        return _joined(
            [
                _face_points(self._body, some, order)
                for groups, order in orders
                for some in refinement.pieces(groups, order)
            ]
        )

    def stresses(self, is_check: bool) -> tuple[np.ndarray, np.ndarray]:
        """The stresses and areas in the refined cells. `is_check` uses a rule of lower order."""
        loading, parts = self._body.planes.loading, []
        line = cells.gauss(refinement.CHECK if is_check else refinement.FINE)
        for some in refinement.pieces(self.rule.refined, refinement.FINE):
            tensors = some.values(loading.field, loading.tensors, line)
            stresses = self._body.planes.of(tensors.reshape(-1, tensors.shape[-1]))
            parts.append((stresses, some.weights(loading.field, line).ravel()))
        stresses, areas = map(np.concatenate, zip(*parts, strict=True))
        return stresses, areas


def _groups_of(body: Body, population: int) -> list[Cells]:
    surface = body.surface
    owners = (surface.free.elements[surface.faces_of(group)] for group in surface.groups)
    pairs = zip(surface.groups, owners, strict=True)
    chosen = (group[body.members[elements] == population] for group, elements in pairs)
    return [group for group in chosen if len(group)]


class Skin:
    """The rays and their cells.

    `owners` has each ray's first element. For `halves`, see `_thinned`.
    """

    def __init__(self, body: Body, tolerance: float, depths: np.ndarray) -> None:
        self.body, self.depths = body, depths
        groups = {k: _groups_of(body, k) for k in range(body.members.max() + 1)}
        self.rules = {
            k: FaceRule(body, chosen, tolerance) for k, chosen in groups.items() if chosen
        }
        most = min(_MOST_RAYS * max(USUAL_TOLERANCE / tolerance, 1), _MOST_RAYS_EVER)
        each = int(most / math.sqrt(len(self.rules)))
        thinned = [_thinned(rule.points(), rule.rule.peaks, each) for rule in self.rules.values()]
        starts = _joined([points for points, _ in thinned])
        self.halves = np.concatenate([halves for _, halves in thinned])
        self.areas, self.owners = starts.areas, body.surface.free.elements[starts.faces]
        self.rays = rays_from(
            body.surface, body.locator, starts.faces, starts.places, self.depths[-1]
        )
        self._starts = starts
        self.layers = int(np.searchsorted(self.depths, self.rays.length.max()))

    @functools.cached_property
    def _stations(self) -> tuple[np.ndarray, list[Located]]:
        """Stations as fractions of a ray's length, and where they lie on all rays."""
        doublings = max(math.ceil(math.log2(self.rays.length.max() / _FIRST_STATION)), 3)
        shares, locator = np.append(0, 0.5 ** np.arange(doublings)[::-1]), self.body.locator
        places = [locator.within(self.rays.start, self.owners, None)]
        for share in shares[1:]:
            points = self.rays.at(slice(None), share * self.rays.length)
            places.append(locator.find(points, places[-1]))
        return shares, places

    @functools.cached_property
    def _every_station(self) -> Located:
        return Located(*map(np.concatenate, zip(*self._stations[1], strict=True)))

    def edges(self, rays: np.ndarray, layers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.depths[layers], np.minimum(self.depths[layers + 1], self.rays.length[rays])

    def _middles(self, rays: np.ndarray, layers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The depth of each cell, and the station above it."""
        depth = np.add(*self.edges(rays, layers)) / 2
        return depth, np.searchsorted(self._stations[0], depth / self.rays.length[rays]) - 1

    def _in_cells(self, values: Any, rays: np.ndarray, layers: np.ndarray) -> Any:
        """Interpolate `values` (rays, stations, ...), by a parabola through three stations."""
        (depth, above), total = self._middles(rays, layers), 0.0
        share, first = depth / self.rays.length[rays], np.maximum(above - 1, 0)
        nodes = [self._stations[0][first + k] for k in range(3)]
        for k, node in enumerate(nodes):
            a, b = nodes[k - 1], nodes[k - 2]
            weight = (share - a) * (share - b) / ((node - a) * (node - b))
            total = total + weight.reshape(-1, *[1] * (values.ndim - 2)) * values[rays, first + k]
        return total

    def _pieces(self) -> Iterator[SkinCells]:
        body, places = self.body, self._stations[1]
        stresses = np.stack([body.stresses(station) for station in places], axis=1)
        members = np.stack([body.members[station.elements] for station in places], axis=1)
        volumes = np.diff(self.rays.volume_to(self.depths[: self.layers + 1])) * self.areas[:, None]
        for start in range(0, len(volumes), _PIECE):
            rays, layers = np.nonzero(volumes[start : start + _PIECE] > 0)
            rays += start
            depth, above = self._middles(rays, layers)
            member = members[rays, above]
            if len(unsure := np.flatnonzero(member != members[rays, above + 1])):
                middles = body.locator.find(self.rays.at(rays[unsure], depth[unsure]))
                member[unsure] = body.members[middles.elements]
            stress = self._in_cells(stresses, rays, layers)
            yield SkinCells(rays, layers, volumes[rays, layers], stress, member)

    @functools.cached_property
    def cells(self) -> SkinCells:
        return SkinCells(*map(np.concatenate, zip(*self._pieces(), strict=True)))

    def _stretches(self, points: Any) -> Array:
        """(rays, stations, 2): the volume and the depth at these nodes, over those of the mesh."""
        locator, every = self.body.locator, self._every_station
        normal = self.body.surface.free[self._starts.faces].normals(*self._starts.places.T)
        (old, old_tangents), (new, tangents) = (
            [each.reshape(-1, len(normal), *each.shape[1:]) for each in geometry]
            for geometry in (
                locator.geometry(locator.mesh.points, every),
                locator.geometry(points, every),
            )
        )
        # A normal turns with the cofactors of the tangents, by Nanson's formula.
        cofactors = jnp.cross(jnp.roll(tangents, -1, axis=-2), jnp.roll(tangents, -2, axis=-2))
        volume = (cofactors[..., 0, :] * tangents[..., 0, :]).sum(axis=-1)
        turned = ((old_tangents[0] @ normal[..., None]) * cofactors[0]).sum(axis=1)
        turned /= jnp.linalg.norm(turned, axis=1, keepdims=True)
        old_depth = np.abs(((old[1:] - old[0]) * normal).sum(axis=-1))
        depth = (jnp.abs(((new[1:] - new[0]) * turned).sum(axis=-1)) + _TINY) / (old_depth + _TINY)
        volume = (jnp.abs(volume) + _TINY) / (np.abs(np.linalg.det(old_tangents)) + _TINY)
        return jnp.stack([volume.T, jnp.vstack([depth[:1], depth]).T], axis=-1)

    def traced(self, arrays: Arrays, some: SkinCells) -> tuple[Array, Any, Any]:
        """The stresses and the volumes of cells that move with the metal, and their stretch."""
        stresses = self.body.traced_stresses(arrays, self._every_station)
        stresses = stresses.reshape(-1, len(self.areas), *stresses.shape[1:]).swapaxes(0, 1)
        volume, stretch = 1.0, 1.0
        if arrays.points is not None:
            volume, stretch = self._in_cells(self._stretches(arrays.points), *some[:2]).T
        return self._in_cells(stresses, *some[:2]), some.volumes * volume, stretch
