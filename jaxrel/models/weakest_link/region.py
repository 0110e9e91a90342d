"""The volume or the surface that one population of flaws occupies, as quadrature points."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxrel.core.errors import InputError
from jaxrel.fe import cells
from jaxrel.fe.cells import Cells
from jaxrel.fe.field import StressField
from jaxrel.models.weakest_link import refinement
from jaxrel.models.weakest_link.loading import CHUNK, Loading
from jaxrel.models.weakest_link.part import Spectrum, Tensors
from jaxrel_kernels.mechanics import elements, spectrum

FEW = 256  # up to this many points, a direct sum is no slower than a spectrum
_SELECTED = 4096


def _faces(
    field: StressField, members: list[np.ndarray], planes: Mapping[str, float]
) -> list[Cells]:
    assert field.mesh is not None
    groups, slack = [], 1e-4 * np.ptp(field.mesh.points, axis=0).max()
    for k, (rows, numbers) in enumerate(field.mesh.free_faces()):
        block = field.mesh.blocks[k]
        for number, face in enumerate(elements.faces(block.kind)):
            own = rows[(numbers == number) & members[k][rows]]
            for axis, value in planes.items():
                along = field.mesh.points[block.nodes[own][:, face.nodes], "xyz".index(axis)]
                own = own[np.abs(along - value).max(axis=1, initial=0) > slack]
            groups.append(Cells.whole(k, own, face))
    return groups


class Region:
    """The quadrature points of a population.

    `member` marks elements, counted across all blocks, or the rows of a table.

    Attributes:
        weights: The volume or area of each point, including the symmetry factor.
        stresses: Each point's `Loading.measure`.
        owners: Each point's element.
    """

    def __init__(
        self,
        loading: Loading,
        member: np.ndarray,
        planes: Mapping[str, float] | None,
        tolerance: float | None,
    ) -> None:
        """`planes` is None for a volume. `tolerance` is None for the solver's own points."""
        self.loading, self.member, self.planes, self.rule = loading, member, planes, None
        field, self.surface = loading.field, planes is not None
        self._dimensions = 2 if self.surface else 3
        if field.mesh is None and self.surface and field.areas is None:
            raise InputError("a surface population needs a mesh, or a table with an `area` column.")
        if field.mesh is not None:
            self._firsts = np.cumsum([0, *(len(block.ids) for block in field.mesh.blocks)])
            members = np.split(member, self._firsts[1:-1])
            whole = [Cells.whole(k, np.flatnonzero(own)) for k, own in enumerate(members)]
            self._groups = [
                g for g in (whole if planes is None else _faces(field, members, planes)) if len(g)
            ]
            if not self._groups:
                raise InputError("this population has no free face. Check its set.")
            if tolerance or self.surface:
                self.rule = refinement.refine(
                    loading, self._groups, loading.measure, tolerance or 1e-3
                )
        self.stresses, self.weights, self.owners = self.measured()
        peaks = np.array([column.max() for column in self.stresses.T])
        self.peaks = np.maximum(peaks, self.rule.peaks if self.rule else 1e-300)

    def points(
        self, channels: Any, xp: Any = np, check: bool = False
    ) -> Iterator[tuple[Any, np.ndarray, np.ndarray]]:
        """Yield tensors, weights and owners in pieces.

        `check` uses a lower order in refined cells.
        """
        field, symmetry = self.loading.field, self.loading.symmetry
        if field.mesh is None:
            sizes: Any = field.areas if self.surface else field.volumes
            rows = slice(None) if self.member.all() else np.flatnonzero(self.member)
            yield channels[rows], sizes[rows] * symmetry, np.arange(len(sizes))[rows]
            return
        if self.rule is None:
            for some in refinement.pieces(self._groups, 3):
                block, (xi, rule) = field.mesh.blocks[some.block], field.sites(some.block)
                slopes = elements.gradient(block.kind, xi).transpose(0, 2, 1)
                jacobian = slopes @ field.mesh.points[block.nodes[some.rows]][:, None]
                tensors = field.basis(some.block, xi) @ channels[field.rows(some.block)[some.rows]]
                yield self._flat(some, tensors, np.abs(np.linalg.det(jacobian)) * rule)
            return
        for some, order in self._pieces(check):
            yield self._at(some, order, channels, xp)

    def _pieces(self, check: bool) -> list[tuple[Cells, int]]:
        """The cells of the rule, with their number of Gauss points in each direction."""
        assert self.rule is not None
        fine = [(self.rule.refined, refinement.FINE), (self.rule.plain, refinement.PLAIN)]
        rules = [(self.rule.refined, refinement.CHECK)] if check else fine
        return [(some, n) for groups, n in rules for some in refinement.pieces(groups, n)]

    def _at(
        self, some: Cells, order: int, channels: Any, xp: Any = np
    ) -> tuple[Any, np.ndarray, np.ndarray]:
        field, line = self.loading.field, cells.gauss(order)
        return self._flat(some, some.values(field, channels, line, xp), some.weights(field, line))

    def measured(self, check: bool = False) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Like `points`, but in one piece, and with `Loading.measure` in place of each tensor."""
        loading = self.loading
        if self.rule is None:
            parts = [(loading.measure(t), *rest) for t, *rest in self.points(loading.channels)]
            stresses, weights, owners = (
                column[0] if len(column) == 1 else np.concatenate(column)
                for column in zip(*parts, strict=True)
            )
            return stresses, weights, owners
        pieces, columns = self._pieces(check), len(self.rule.peaks)
        starts = np.cumsum([0, *(len(some) * n**self._dimensions for some, n in pieces)])
        # Filled in place, since a second copy would take longer than the arithmetic.
        count = starts[-1]
        whole = np.empty((count, columns)), np.empty(count), np.empty(count, np.int32)

        def fill(k: int) -> None:
            tensors, *rest = self._at(*pieces[k], loading.channels)
            for array, part in zip(whole, (loading.measure(tensors), *rest), strict=True):
                array[starts[k] : starts[k + 1]] = part

        list(loading.each(fill, zip(range(len(pieces)))))
        return whole

    def _flat(
        self, some: Cells, tensors: Any, weights: np.ndarray
    ) -> tuple[Any, np.ndarray, np.ndarray]:
        owners = np.repeat(
            (self._firsts[some.block] + some.rows).astype(np.int32), weights.shape[1]
        )
        return tensors.reshape(weights.size, -1), weights.ravel() * self.loading.symmetry, owners

    @property
    def refined_points(self) -> int:
        """The number of points in refined cells. These points come first."""
        groups = self.rule.refined if self.rule else []
        return sum(len(g) * refinement.FINE**self._dimensions for g in groups)

    def exact(self, channels: Any, xp: Any = np) -> Tensors:
        tensors, weights, _ = zip(*self.points(channels, xp), strict=True)
        return Tensors(xp.concatenate(tensors), np.concatenate(weights))

    @functools.cached_property
    def _volumes(self) -> np.ndarray:
        size = 4 * CHUNK if len(self.weights) > 16 * CHUNK else CHUNK
        arrays = self.peaks, self.stresses, self.weights
        panels = self.loading.runner.pieces(spectrum.binned, *arrays, size=size, padding="constant")
        return spectrum.joined(functools.reduce(np.add, map(np.asarray, panels)))

    def spectrum(self, sides: tuple[int, ...]) -> Spectrum:
        volumes = self._volumes if len(sides) > 1 else self._volumes.sum(axis=1, keepdims=True)
        volumes = volumes[:, volumes.any(axis=(0, 2)) | (np.arange(volumes.shape[1]) == 0)]
        used = volumes.any(axis=1) | (np.arange(spectrum.LEVELS) == 0)
        levels = self.peaks[:, None] * spectrum.levels()
        return Spectrum(
            (levels[0, used[0]], levels[1, used[1]]),
            (volumes[0][:, used[0]], volumes[1][:, used[1]]),
            self.peaks,
        )

    @functools.cached_property
    def selected(self) -> Tensors:
        """A few points, selected in proportion to the hazard and weighted to
        represent all points.
        """
        exact = self.exact(self.loading.channels)
        if len(self.weights) <= _SELECTED:
            return exact
        chance = self.weights / self.weights.sum()
        for column, peak in zip(self.stresses.T, self.peaks, strict=True):
            for steep in refinement.steep(column / peak):
                chance += self.weights * steep / max(self.weights @ steep, 1e-300)
        order = np.argsort(self.stresses[:, 1])
        ticks = np.cumsum(chance[order]) * (_SELECTED / chance.sum())
        picked = order[np.searchsorted(ticks, np.arange(_SELECTED) + 0.5)]
        return Tensors(
            exact.tensors[picked], self.weights[picked] / chance[picked] * chance.sum() / _SELECTED
        )

    def reduced(self, sides: tuple[int, ...]) -> Spectrum | Tensors:
        """The reduced set of stresses that each sample sums over."""
        return (
            self.selected
            if self.loading.residual or len(self.weights) <= FEW
            else self.spectrum(sides)
        )
