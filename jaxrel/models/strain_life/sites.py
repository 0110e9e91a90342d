"""The places at which life is worked out, and the few of them that can decide it."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jax import Array

from jaxrel.core.errors import at
from jaxrel.core.model import Findings
from jaxrel.fe import cases as load_cases
from jaxrel.fe import maps, porosity
from jaxrel.fe.field import StressField
from jaxrel.models.strain_life.damage import Damage, Inputs, Lives, von_mises
from jaxrel.runtime.runner import Runner
from jaxrel_kernels.compiling.retune import retuned

_KEPT = 8
_SCREENED = 1024


def lives_kernel(fixed: tuple[Damage, Inputs], tensors: Array, *, native: bool) -> Lives:
    def each(fixed: tuple[Damage, Inputs], tensors: Array) -> Lives:
        return fixed[0].lives(fixed[1], tensors)

    return (each if native else retuned(each))(fixed, tensors)


def lives(damage: Damage, x: Inputs, tensors: np.ndarray, runner: Runner) -> Lives:
    simple = damage.block is None and tensors.shape[1] == 1
    size = (4096 if simple else 256) * (64 if runner.native else 1)
    constants = {name: np.float64(value) for name, value in x.items() if name != "cycles"}
    return runner.rows(lives_kernel, (damage, constants), tensors, size=size, native=runner.native)


@dataclass
class Sites:
    """Nodes; or each element's own nodes, where the stress is not nodal; or a table's points.

    Attributes:
        tensors: (sites, steps, 6), corrected for porosity.
        nodes: Each site's row of the mesh's points, or of the table.
        owners: Each site's element, counted through the blocks, unless the stress is nodal.
    """

    stress: StressField
    tensors: np.ndarray
    nodes: np.ndarray
    owners: np.ndarray | None
    porosity: np.ndarray | None = None
    _last: dict[Any, Lives] = field(default_factory=dict)

    @classmethod
    def read(
        cls,
        common: Mapping[str, Any],
        cases: Sequence[Mapping[str, Any]],
        sequence: bool,
        pores: Any,
        found: Findings,
    ) -> "Sites":
        fields = load_cases.read_cases(common, cases, "step" if sequence else "case")
        warnings, notes = load_cases.messages(fields)
        found.warnings += warnings
        found.notes += notes
        stress, values = fields[0], [f.values for f in fields]
        channels = np.hstack(values) if sequence else functools.reduce(np.add, values)
        nodes = np.arange(len(channels))
        owners: Any = nodes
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
        sites = cls(stress, channels.reshape(len(nodes), -1, 6), nodes, owners)
        if pores is not None:
            with at("porosity"):
                mapped = porosity.given(pores, stress, common.get("units"))
            if mapped.by_element is not None and owners is not None:
                sites.porosity = mapped.by_element[owners]
            else:
                sites.porosity = mapped.worst_by_node[nodes]
            sites.tensors = sites.tensors / porosity.stiffness(sites.porosity)[:, None, None]
            found.warnings += mapped.warnings
            found.notes += [
                *mapped.notes,
                "The file's stress is raised by E0/E for the local porosity.",
            ]
        return sites

    def lives(self, damage: Damage, x: Inputs, runner: Runner) -> Lives:
        key = tuple((name, float(value)) for name, value in x.items())
        if key not in self._last:
            self._last = {key: lives(damage, x, self.tensors, runner)}
        return self._last[key]

    def candidates(self, damage: Damage, x: Inputs, runner: Runner, varying: bool) -> np.ndarray:
        """The sites with the shortest lives at `x` and, if inputs vary, at very different loads."""
        if len(self.nodes) <= _KEPT:
            return np.arange(len(self.nodes))
        order = np.argsort(self.lives(damage, x, runner).log_life)
        if not varying:
            return order[:_KEPT]
        by_step = self.tensors.transpose(2, 1, 0)
        swing = by_step[:, 0] if by_step.shape[1] == 1 else np.ptp(by_step, axis=1)
        size = runner.call(von_mises, swing)
        pool = np.union1d(order[:_SCREENED], np.argsort(-size)[:_SCREENED])
        unit = 1 / max(size.max(), 1e-30) / (damage.block.ranges.max() if damage.block else 1)
        chosen = [order[:_KEPT]]
        for stress in (100, 400, 1600, -100, -400, -1600):
            for R in (-1.0, 0.0, 0.7):
                each = lives(
                    damage, {**x, "load": stress * unit, "R": R}, self.tensors[pool], runner
                )
                chosen.append(pool[np.argsort(each.log_life)[: _KEPT // 2]])
        distinct = np.unique(np.concatenate(chosen))
        # A round number, so that a change of input seldom changes the kernel's shape.
        return np.resize(distinct, 32 * -(-len(distinct) // 32))
