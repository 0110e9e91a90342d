"""The points (sites) at which the life is computed."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxrel.core.errors import at
from jaxrel.core.findings import Findings, note
from jaxrel.core.model import Inputs, KernelRunner
from jaxrel.fe import cases as load_cases
from jaxrel.fe import maps, porosity
from jaxrel.fe.components import von_mises
from jaxrel.fe.field import StressField
from jaxrel.fe.porosity import Porosity
from jaxrel.fe.selection import Selection
from jaxrel.models import fe_inputs
from jaxrel.models.strain_life.damage import Damage
from jaxrel.models.strain_life.lives import LazyLives

_HIGHER = 0.9  # of the highest stress. Porosity also draws stress to the metal beside it


@dataclass
class Sites:
    """The mesh's nodes, or each element's own nodes if the stress is not nodal, or a table's
    points.

    Attributes:
        channels: The file's stress, with six columns for each step.
        tensors: Shape (sites, steps, 6), corrected for porosity, and zero in regions left out.
        nodes: Each site's row in the mesh's points, or in the table.
        owners: Each site's element, counted across all blocks, unless the stress is nodal.
    """

    stress: StressField
    channels: np.ndarray
    left_out: np.ndarray
    tensors: np.ndarray
    nodes: np.ndarray
    owners: np.ndarray | None
    findings: Findings
    fields: list[StressField]
    porosity: np.ndarray | None = None
    _last: dict[tuple[tuple[str, float], ...], LazyLives] = field(default_factory=dict)

    @classmethod
    def read(
        cls,
        common: Mapping[str, Any],
        cases: Sequence[Mapping[str, Any]],
        sequence: bool,
        pores: Any,
        leave_out: Selection | None,
    ) -> "Sites":
        fields = load_cases.read_cases(common, cases, "step" if sequence else "case")
        stress, values = fields[0], [f.values for f in fields]
        channels = np.hstack(values) if sequence else functools.reduce(np.add, values)
        stored, left_out = channels, fe_inputs.left_out(stress, leave_out)
        nodes = np.arange(len(channels))
        owners: np.ndarray | None = nodes
        if stress.mesh and stress.location == "node":
            nodal, owners = np.zeros((len(stress.mesh.points), channels.shape[1])), None
            for _, where, tensors in maps.at_element_nodes(stress, channels):
                nodal[where] = tensors
            channels, nodes = nodal, np.arange(len(nodal))
        elif stress.mesh:
            parts = [
                (np.repeat(rows, where.shape[1]), where.ravel(), tensors.reshape(where.size, -1))
                for rows, where, tensors in maps.at_element_nodes(stress, channels)
            ]
            owners, nodes, channels = map(np.concatenate, zip(*parts, strict=True))
        sites = cls(
            stress,
            stored,
            left_out,
            channels.reshape(len(nodes), -1, 6),
            nodes,
            owners,
            fe_inputs.read_findings(fields) + fe_inputs.left_out_findings(stress, stored, left_out),
            fields,
        )
        if left_out.any():
            sites.tensors = sites.tensors * sites._belongs_to(~left_out)[:, None, None]
        if pores is not None:
            with at("porosity"):
                mapped = porosity.given(pores, stress, common.get("units"))
            porous, rows = mapped.worst_by_node, nodes
            if mapped.by_element is not None and owners is not None:
                porous, rows = mapped.by_element, owners
            sites.porosity = porous[rows]
            if mapped.gaps is not None:
                sites._ask_about(sites._in_gaps(mapped, mapped.gaps), mapped)
            sites.tensors = sites.tensors / porosity.stiffness(sites.porosity)[:, None, None]
            sites.findings += Findings(mapped.warnings, mapped.notes)
            sites.findings += note("The file's stress is raised by E0/E for the local porosity.")
        return sites

    def _in_gaps(self, mapped: Porosity, gaps: np.ndarray) -> np.ndarray:
        if mapped.by_element is None:
            return gaps[self.nodes]
        return ~self._belongs_to(~gaps)

    def _ask_about(self, gaps: np.ndarray, mapped: Porosity) -> None:
        """Ask if the metal that the field leaves out would be the worst, were it as porous."""
        assert self.porosity is not None
        stress, worst = von_mises(self.tensors).max(axis=1), porosity.stiffness(self.porosity.max())
        known = (stress / porosity.stiffness(self.porosity)).max()
        if stress[gaps].max(initial=0) / worst > _HIGHER * known or gaps[stress.argmax()]:
            with at("porosity"):
                porosity.ask_outside(mapped)

    @functools.cached_property
    def highest(self) -> int:
        """The site with the highest stress, which is the first to rupture."""
        return int(von_mises(self.tensors).max(axis=1).argmax())

    def raised(self, factor: float) -> "Sites":
        if factor == 1:
            return self
        scaled = {"channels": self.channels * factor, "tensors": self.tensors * factor}
        return replace(self, **scaled, _last={})

    def _belongs_to(self, elements: np.ndarray) -> np.ndarray:
        """Which sites belong to any of the marked elements."""
        if self.owners is not None:
            return elements[self.owners]
        kept = np.zeros(len(self.nodes), bool)
        for rows, where, _ in maps.at_element_nodes(self.stress, self.channels[:, :0]):
            kept[where[elements[rows]]] = True
        return kept

    def by_element(self, at_sites: np.ndarray) -> np.ndarray:
        """The least value in each element. It is infinite in those that are left out."""
        if self.owners is None:
            assert self.stress.mesh is not None
            least = np.concatenate([at_sites[b.nodes].min(axis=1) for b in self.stress.mesh.blocks])
        else:
            least = np.full(len(self.left_out), np.inf)
            np.minimum.at(least, self.owners, at_sites)
        return np.where(self.left_out, np.inf, least)

    def lives(self, damage: Damage, x: Inputs, runner: KernelRunner) -> LazyLives:
        key = tuple((name, float(value)) for name, value in x.items())
        if key not in self._last:
            self._last = {key: LazyLives(damage, x, self.tensors, runner)}
        self._last[key].runner = runner  # use this analysis's runner, which records its time
        return self._last[key]
