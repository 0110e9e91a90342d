"""A part as arrays: each population's volume by stress and depth, and the resulting hazard.

Every point is first treated as far from the surface. The cells of the surface layer (the skin) then
add the extra hazard that the surface causes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.model import Inputs
from jaxrel.models.defects.mechanics import MOST_SIZE, Mechanics, turn_at
from jaxrel.models.defects.population import Population
from jaxrel.part.event_levels import EventLevels
from jaxrel.part.levels import Levels
from jaxrel.part.part import Arrays
from jaxrel.part.planes import CLASSES, Planes, in_pieces
from jaxrel.part.quadrature import Quadrature
from jaxrel.part.skin import Skin, SkinCells
from jaxrel_kernels.compiling.fences import kept
from jaxrel_kernels.compiling.selection import larger, largest
from jaxrel_kernels.mechanics.defect_life import cell_means

_SHALLOW = 0.05  # mm; to choose levels, cells are weighted by 1 / (depth + this)**2
_NO_RISK = 1e-120  # defects per mm3; below this, a distribution's tail loses its precision


class Physics(NamedTuple):
    """The data that are the same for every sample. They are a static argument of a kernel."""

    mechanics: Mechanics
    populations: tuple[Population, ...]

    def densities(self, k: int, layers: int, x: Inputs, stress: Array) -> Array:
        """Population k's failing defects per mm3.

        The last value is for metal far from the surface. The others are the extra density in each
        layer of the skin.
        """
        mechanics, edges = self.mechanics, self.mechanics.depths[: layers + 1]
        cycle = mechanics.cycle(x, stress)
        defect, turns = kept(mechanics.defect(x, cycle)), np.append(turn_at(edges), MOST_SIZE)

        def log_failing(turn: Array) -> Array:
            count = self.populations[k].log_count
            return mechanics.log_failing(x, defect, lambda size: count(x, size), turn)

        logs = kept(jax.vmap(log_failing)(jnp.asarray(turns)))
        # Down to this depth, every defect that fails is a surface one from the start.
        flat_to = jnp.exp(defect.size(x["cycles"], turns[0]) - turn_at(1.0))
        deep, flat_to = kept((jnp.exp(logs[-1]), flat_to))
        densities = jnp.append(larger(cell_means(logs[:-1], edges, flat_to) - deep, 0.0), deep)
        is_nothing = ~cycle.is_open | (densities < _NO_RISK)
        return jnp.where(is_nothing, 0.0, densities)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Volumes:
    """The volumes of one population. A row is one class of points, on one plane, at one state.

    Attributes:
        volumes: Shape (rows, layers + 1), in the order of `Physics.densities`.
        members: Shape (classes, planes, any). The rows of each class on each plane, padded with
            the number of rows.
    """

    states: Any
    volumes: Any
    state_of: Any
    members: Any

    def hazard(self, physics: Physics, k: int, x: Inputs) -> Array:
        layers = self.volumes.shape[1] - 1
        table = kept(jax.vmap(lambda s: physics.densities(k, layers, x, s))(self.states))
        if self.members.shape[:2] == (1, 1):
            return (table * self.volumes).sum()
        rows = (table[self.state_of] * self.volumes).sum(axis=1)
        # A scatter would need no padding, but a GPU adds its terms in any order.
        sums = jnp.append(rows, 0.0)[self.members].sum(axis=-1)
        return largest(sums.T).sum()


def hazards(physics: Physics, volumes: Sequence[Volumes], x: Inputs) -> Array:
    """`-ln(1 - pf)` of each population."""
    return jnp.stack([each.hazard(physics, k, x) for k, each in enumerate(volumes)])


class Share:
    """The points of one population: those of its `region`, and its `cells` of the skin."""

    def __init__(
        self, planes: Planes, region: Quadrature, skin: Skin, k: int, tolerance: float
    ) -> None:
        self.planes, self.region, self.skin, self.layers = planes, region, skin, skin.layers
        self.stresses, is_own = planes.in_region(region), skin.cells.members == k
        columns = skin.cells if is_own.all() else (column[is_own] for column in skin.cells)
        self.cells = cells = SkinCells(*columns)
        shallow = cells.volumes / (skin.depths[cells.layers] + _SHALLOW) ** 2
        samples = (self.stresses, region.weights), (cells.stresses, shallow)
        if (loading := planes.loading).duty.events:
            spread = loading.gains.swing[:, None] * loading.directions.spread
            self.levels: Levels = EventLevels.among(samples, tolerance, spread)
        else:
            self.levels = Levels.of(samples, tolerance)
        self.volumes = self._binned()

    def _binned(self) -> Volumes:
        from scipy import sparse

        states, cells, planes = self.levels.states, self.cells, self.stresses.shape[1]
        shape = CLASSES * planes * len(states), self.layers + 1
        deep = self.stresses, self.region.weights, np.broadcast_to(self.layers, len(self.stresses))
        total = sparse.csr_array(shape)
        for stresses, weights, columns in (deep, (cells.stresses, cells.volumes, cells.layers)):
            for some in in_pieces(len(weights)):
                classes = self.planes.classes(stresses[some])
                for plane in range(planes):
                    for state, part in self.levels.around(stresses[some, plane]):
                        rows = (classes * planes + plane) * len(states) + state
                        total += sparse.csr_array(
                            (part * weights[some], (rows, columns[some])), shape
                        )
        rows = np.flatnonzero(total.sum(axis=1) > 0)
        used, state_of = np.unique(rows % len(states), return_inverse=True)
        classes, class_of = np.unique(rows // (planes * len(states)), return_inverse=True)
        groups = class_of * planes + rows // len(states) % planes
        sizes = np.bincount(groups, minlength=len(classes) * planes)[:, None]
        places = np.arange(sizes.max())
        members = np.where(places < sizes, np.cumsum(sizes, axis=0) - sizes + places, len(rows))
        members = members.reshape(len(classes), planes, -1)
        return Volumes(states[used], total[rows].toarray(), state_of, members)

    def traced(self, arrays: Arrays) -> Volumes:
        """As `volumes`, for traced arrays. It has every state, since any may come into use."""
        tensors, weights = self.region.whole(arrays)
        deep = self.planes.of_traced(tensors)
        shallow, volumes, stretch = self.skin.traced(arrays, self.cells)
        # A cell that gets deeper moves towards the next layer, by a parabola through three.
        t = jnp.log(stretch) / np.log(self.skin.depths[2] / self.skin.depths[1])
        parts = [(self.cells.layers, volumes * (1 - t * t))]
        for side in () if arrays.points is None else (-1, 1):
            layers = np.clip(self.cells.layers + side, 0, self.layers - 1)
            parts.append((layers, volumes * t * (t + side) / 2))
        labels = [self.planes.classes(each) for each in (self.stresses, self.cells.stresses)]
        classes, planes = np.unique(np.concatenate(labels)), deep.shape[1]
        levels = self.levels.covering(jnp.concatenate([deep, shallow]))
        count = len(levels.states)
        total = jnp.zeros((len(classes), planes, count, self.layers + 1))
        both: Any = zip((deep, shallow), ([(self.layers, weights)], parts), labels, strict=True)
        for stresses, columns, label in both:
            rows = np.searchsorted(classes, label)
            for plane, (column, volume) in product(range(planes), columns):
                for state, part in levels.around(stresses[:, plane]):
                    total = total.at[rows, plane, state, column].add(part * volume)
        members = np.arange(len(classes) * planes * count).reshape(len(classes), planes, count)
        flat = total.reshape(members.size, -1)
        return Volumes(levels.states, flat, members.ravel() % count, members)
