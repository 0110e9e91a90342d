"""The points (sites) at which a law that takes the worst point is evaluated."""

import dataclasses
import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxrel.core.errors import at
from jaxrel.core.findings import Findings, note
from jaxrel.fe import maps, porosity
from jaxrel.fe.components import von_mises
from jaxrel.fe.field import StressField
from jaxrel.fe.porosity import Porosity
from jaxrel.part.loading import Loading
from jaxrel.part.part import Arrays
from jaxrel_kernels.arrays import namespace, with_row
from jaxrel_kernels.mechanics import elements

_PIECE = 2**14  # elements
_HIGHER = 0.9  # of the highest stress. Porosity also draws stress to the metal beside it


def _at_sites(field: StressField, stored: Any) -> Any:
    if field.mesh is None:
        return stored
    pieces, xp = maps.at_element_nodes(field, stored), namespace(stored)
    if field.location != "node":
        return xp.concatenate([tensors.reshape(where.size, -1) for _, where, tensors in pieces])
    nodal = xp.zeros((len(field.mesh.points), stored.shape[1]))
    for _, where, tensors in pieces:
        nodal = with_row(nodal, where, tensors)
    return nodal


@dataclass(frozen=True, eq=False)
class Sites:
    """The mesh's nodes, or each element's own nodes if the stress is not nodal, or a table's rows.

    Attributes:
        nodes: Each site's row in the mesh's points, or in the table.
        owners: Each site's element, counted across all blocks, unless the stress is nodal.
        has_gradients: Whether the law uses the `gradients`.
        porosity: The volume fraction at each site, by which the file's stress is too low.
    """

    loading: Loading
    nodes: np.ndarray
    owners: np.ndarray | None
    has_gradients: bool = False
    porosity: np.ndarray | None = None
    findings: Findings = dataclasses.field(default_factory=Findings)

    @classmethod
    def of(cls, loading: Loading, pores: Porosity | None = None) -> "Sites":
        field = loading.field
        if field.mesh is None:
            sites = cls(loading, rows := np.arange(len(field.values)), rows)
        elif field.location == "node":
            sites = cls(loading, np.arange(len(field.mesh.points)), None)
        else:
            counts = [np.full(len(b.ids), b.nodes.shape[1]) for b in field.mesh.blocks]
            owners = np.repeat(np.arange(len(loading.part.left_out)), np.concatenate(counts))
            nodes = np.concatenate([block.nodes.ravel() for block in field.mesh.blocks])
            sites = cls(loading, nodes, owners)
        return sites if pores is None else sites.with_porosity(pores)

    def with_porosity(self, pores: Porosity) -> "Sites":
        fractions = pores.worst_by_node[self.nodes]
        if pores.by_element is not None and self.owners is not None:
            fractions = pores.by_element[self.owners]
        if pores.gaps is not None:
            self._ask_about_gaps(pores, pores.gaps, fractions)
        raised = note("The file's stress is raised by E0/E for the local porosity.")
        findings = Findings(pores.warnings, pores.notes) + raised
        return replace(self, porosity=fractions, findings=findings)

    def _ask_about_gaps(self, pores: Porosity, gaps: np.ndarray, fractions: np.ndarray) -> None:
        """Ask if the metal that the field leaves out would be the worst, were it as porous."""
        gaps = gaps[self.nodes] if pores.by_element is None else ~self._belongs_to(~gaps)
        stress, worst = von_mises(self.tensors).max(axis=1), porosity.stiffness(fractions.max())
        known = (stress / porosity.stiffness(fractions)).max()
        if stress[gaps].max(initial=0) / worst > _HIGHER * known or gaps[stress.argmax()]:
            with at("porosity"):
                porosity.ask_outside(pores)

    @property
    def field(self) -> StressField:
        return self.loading.field

    def _tensors(self, stored: Any) -> Any:
        tensors = _at_sites(self.field, stored).reshape(len(self.nodes), -1, 6)
        if (left_out := self.loading.part.left_out).any():
            tensors = tensors * self._belongs_to(~left_out)[:, None, None]
        if self.porosity is not None:
            tensors = tensors / porosity.stiffness(self.porosity)[:, None, None]
        return tensors

    @functools.cached_property
    def tensors(self) -> np.ndarray:
        """Shape (sites, unit cases, 6), corrected for porosity, and zero in regions left out."""
        return self._tensors(self.loading.tensors)

    def traced(self, arrays: Arrays) -> Any:
        return self._tensors(self.loading.tensors_of(arrays.stresses))

    @functools.cached_property
    def gradients(self) -> np.ndarray:
        """The relative gradient of each site's own stress, in 1/mm.

        It is that at the centres of the elements round a node, which is less than at the surface.
        """
        loading, mesh = self.loading, self.field.mesh
        if not (self.has_gradients and mesh and loading.part.has_reference):
            return np.zeros(len(self.nodes))
        stored = loading.patterns.reshape(len(loading.tensors), -1)
        slopes = np.zeros((len(mesh.points), 3, stored.shape[1]))
        values, counts = np.zeros_like(slopes[:, 0]), np.zeros((len(mesh.points), 1))
        for _, nodes, tensors in maps.at_element_nodes(self.field, stored):
            np.add.at(values, nodes, tensors)
            np.add.at(counts, nodes, 1)
        values /= np.maximum(counts, 1)
        for block in mesh.blocks:
            shape = elements.gradient(block.kind, elements.gauss(block.kind, 1)[0])[0].T
            for nodes in np.array_split(block.nodes, len(block.nodes) // _PIECE + 1):
                own = np.linalg.solve(shape @ mesh.points[nodes], shape @ values[nodes])
                np.add.at(slopes, nodes, own[:, None])
        along = np.linalg.norm((slopes @ values[..., None])[..., 0], axis=1)
        return (along / ((counts * values**2).sum(axis=1) + 1e-300))[self.nodes]

    def _belongs_to(self, elements: np.ndarray) -> np.ndarray:
        """Which sites belong to any of the marked elements."""
        if self.owners is not None:
            return elements[self.owners]
        kept = np.zeros(len(self.nodes), bool)
        for rows, where, _ in maps.at_element_nodes(self.field, self.field.values[:, :0]):
            kept[where[elements[rows]]] = True
        return kept

    def by_element(self, at_sites: np.ndarray) -> np.ndarray:
        """The least value in each element. It is infinite in those that are left out."""
        part = self.loading.part
        if self.owners is None:
            least = np.concatenate([at_sites[b.nodes].min(axis=1) for b in part.mesh.blocks])
        else:
            least = np.full(len(part.left_out), np.inf)
            np.minimum.at(least, self.owners, at_sites)
        return np.where(part.left_out, np.inf, least)
