"""The volume or the surface that one population of flaws occupies, as quadrature points."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxrel.core.errors import InputError
from jaxrel.fe import cells
from jaxrel.fe.cells import Cells
from jaxrel.fe.field import StressField
from jaxrel.fe.surface import Cut
from jaxrel.part import refinement
from jaxrel.part.loading import Loading
from jaxrel.part.part import Arrays
from jaxrel_kernels.arrays import namespace
from jaxrel_kernels.mechanics import elements


def _faces(field: StressField, members: list[np.ndarray], cuts: Sequence[Cut]) -> list[Cells]:
    assert field.mesh is not None
    groups, slack = [], 1e-4 * np.ptp(field.mesh.points, axis=0).max()
    for k, (rows, numbers) in enumerate(field.mesh.free_faces()):
        block = field.mesh.blocks[k]
        for number, face in enumerate(elements.faces(block.kind)):
            chosen = rows[(numbers == number) & members[k][rows]]
            for cut in cuts:
                heights = cut.height(field.mesh.points[block.nodes[chosen][:, face.nodes]])
                chosen = chosen[np.abs(heights).max(axis=1, initial=0) > slack]
            groups.append(Cells.whole(k, chosen, face))
    return groups


class Quadrature:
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
        cuts: Sequence[Cut] | None,
        tolerance: float | None,
    ) -> None:
        """`cuts` is None for a volume. `tolerance` is None for the solver's chosen points."""
        self.loading, self.member, self.cuts, self.rule = loading, member, cuts, None
        field, self.surface = loading.field, cuts is not None
        self._dimensions = 2 if self.surface else 3
        if field.mesh is None and self.surface and field.areas is None:
            raise InputError("a surface population needs a mesh, or a table with an `area` column.")
        if field.mesh is not None:
            self._firsts = np.cumsum([0, *(len(block.ids) for block in field.mesh.blocks)])
            members = np.split(member, self._firsts[1:-1])
            whole = [Cells.whole(k, np.flatnonzero(chosen)) for k, chosen in enumerate(members)]
            self._groups = [
                g for g in (whole if cuts is None else _faces(field, members, cuts)) if len(g)
            ]
            if not self._groups:
                raise InputError("this population has no free face. Check its set.")
            if tolerance or self.surface:
                self.rule = refinement.refine(
                    loading, self._groups, loading.resolved, tolerance or 1e-3
                )
        self.stresses, self.weights, self.owners = self.measured()
        peaks = np.array([column.max() for column in self.stresses.T])
        rule = None if loading.duty.events else self.rule  # which then resolved other stresses
        self.peaks = np.maximum(peaks, rule.peaks if rule else 1e-300)

    def points(
        self, arrays: Arrays | None = None, check: bool = False
    ) -> Iterator[tuple[Any, Any, np.ndarray]]:
        """Yield tensors, weights and owners in pieces.

        `arrays` replace the plain ones of the part. `check` uses a lower order in refined cells.
        """
        loading, field = self.loading, self.loading.field
        stored = loading.tensors_of(arrays.stresses) if arrays else loading.tensors
        nodes = arrays.points if arrays else None
        if field.mesh is None:
            sizes: Any = (arrays or field).areas if self.surface else (arrays or field).volumes
            rows = slice(None) if self.member.all() else np.flatnonzero(self.member)
            sizes = namespace(sizes).broadcast_to(sizes, self.member.shape)
            yield stored[rows], sizes[rows] * loading.part.symmetry, np.arange(len(sizes))[rows]
        elif self.rule is None:
            points = field.mesh.points if nodes is None else nodes
            for some in refinement.pieces(self._groups, 3):
                block, (xi, rule) = field.mesh.blocks[some.block], field.sites(some.block)
                slopes = elements.gradient(block.kind, xi).transpose(0, 2, 1)
                jacobian = slopes @ points[block.nodes[some.rows]][:, None]
                tensors = field.basis(some.block, xi) @ stored[field.rows(some.block)[some.rows]]
                yield self._flat(some, tensors, abs(namespace(points).linalg.det(jacobian)) * rule)
        else:
            yield from (self._at(*piece, stored, nodes) for piece in self._pieces(check))

    def _pieces(self, check: bool) -> list[tuple[Cells, int]]:
        """The cells of the rule, with their number of Gauss points in each direction."""
        assert self.rule is not None
        fine = [(self.rule.refined, refinement.FINE), (self.rule.plain, refinement.PLAIN)]
        rules = [(self.rule.refined, refinement.CHECK)] if check else fine
        return [(some, n) for groups, n in rules for some in refinement.pieces(groups, n)]

    def _at(
        self, some: Cells, order: int, stored: Any, nodes: Any = None
    ) -> tuple[Any, Any, np.ndarray]:
        field, line = self.loading.field, cells.gauss(order)
        return self._flat(some, some.values(field, stored, line), some.weights(field, line, nodes))

    def measured(self, check: bool = False) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Like `points`, but in one piece, and with `Loading.measure` in place of each tensor."""
        loading = self.loading
        if self.rule is None:
            parts = [(loading.measure(t), *rest) for t, *rest in self.points()]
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
            tensors, *rest = self._at(*pieces[k], loading.tensors)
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
        return (
            tensors.reshape(weights.size, -1),
            weights.ravel() * self.loading.part.symmetry,
            owners,
        )

    @property
    def refined_points(self) -> int:
        """The number of points in refined cells. These points come first."""
        groups = self.rule.refined if self.rule else []
        return sum(len(g) * refinement.FINE**self._dimensions for g in groups)

    def whole(self, arrays: Arrays | None = None) -> tuple[Any, Any]:
        """The tensors and the weights of all points."""
        tensors, weights, _ = zip(*self.points(arrays), strict=True)
        xp = namespace(*tensors, *weights)
        return xp.concatenate(tensors), xp.concatenate(weights)

    def at_nodes(self, arrays: Arrays) -> Any:
        """The tensors from which the rule takes its peaks."""
        if self.rule is None:
            return self.whole(arrays)[0]
        field, stored = self.loading.field, self.loading.tensors_of(arrays.stresses)
        each = [g.values(field, stored, refinement.node_line(field, g)) for g in self._groups]
        return namespace(*each).concatenate([t.reshape(-1, t.shape[-1]) for t in each])
