"""A part's populations of defects, or its scan, placed on its mesh under its duty."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxrel.core.checks import require
from jaxrel.core.errors import at
from jaxrel.fe.selection import in_set
from jaxrel.models.defects.mechanics import Mechanics
from jaxrel.models.defects.population import Population
from jaxrel.models.defects.scan import Listed, Scan, scan_on
from jaxrel.models.defects.settings import InSet
from jaxrel.models.defects.sound_metal import outermost
from jaxrel.models.defects.volumes import Physics, Share
from jaxrel.part.event_loading import EventLoading
from jaxrel.part.loading import Loading
from jaxrel.part.part import Arrays, Part
from jaxrel.part.planes import EventPlanes, Planes
from jaxrel.part.quadrature import Quadrature
from jaxrel.part.skin import Body, Resolution, Skin
from jaxrel_kernels.compiling.selection import largest


class Owners(NamedTuple):
    """Each element's index in the populations that are in use, or -1 if it is left out."""

    members: np.ndarray
    names: list[str]
    populations: tuple[Population, ...]


def owners_in(part: Part, sets: Sequence[InSet]) -> Owners:
    """`sets` lists the populations of sets, and then any default one."""
    members, names = np.full(len(part.left_out), -1), []
    for k, entry in enumerate(entry for entry in sets if entry.name is not None):
        with at(f"population {k + 1}"):
            name, member = in_set(part.field, entry.name)
            require(
                members[member] < 0,
                f"the set {name} overlaps an earlier set. Each element can have only one "
                "population.",
            )
        members[member] = k
        names.append(name)
    is_rest = (members < 0) & ~part.left_out
    require(
        not (sets and len(names) == len(sets) and is_rest.any()),
        f"{is_rest.sum():,} elements are in none of the sets. Give a `population` for these "
        "elements.",
    )
    members[is_rest], members[part.left_out] = len(names), -1
    names.append("the rest" if names else "volume")
    (_, *used), members = np.unique(np.append(-1, members), return_inverse=True)
    populations = tuple(sets[k].population for k in used) if sets else ()
    return Owners(members[1:] - 1, [names[k] for k in used], populations)


@dataclass(frozen=True)
class Prepared:
    """What the model derives from the mesh. Each item is built when it is first needed."""

    body: Body
    regions: list[Quadrature]
    listed: Listed | None
    resolution: Resolution

    @functools.cached_property
    def skin(self) -> Skin:
        return Skin(self.body, *self.resolution)

    @functools.cached_property
    def shares(self) -> list[Share]:
        planes, tolerance = self.body.planes, self.resolution.tolerance
        return [Share(planes, r, self.skin, k, tolerance) for k, r in enumerate(self.regions)]

    @functools.cached_property
    def extremes(self) -> np.ndarray:
        """A few stresses that include the worst one at any load."""
        planes = self.body.planes.every
        if planes.loading.motion.has_mean:
            each = [planes.in_region(region) for region in self.regions]
            return outermost(np.concatenate(each).reshape(-1, each[0].shape[-1]))
        peaks = np.max([region.peaks for region in self.regions], axis=0)
        return (peaks[: len(planes.signs)] * planes.signs)[:, None]

    def traced_extremes(self, arrays: Arrays) -> Any:
        planes = self.body.planes.every
        tensors = [region.whole(arrays)[0] for region in self.regions]
        if planes.loading.motion.has_mean:
            stresses = planes.of_traced(jnp.concatenate(tensors))
            return outermost(stresses.reshape(-1, stresses.shape[-1]))
        tensors += [region.at_nodes(arrays) for region in self.regions]
        sizes = planes.of_traced(jnp.concatenate(tensors))[..., 0] * planes.signs
        return (largest(sizes) * planes.signs)[:, None]

    @functools.cached_property
    def scan(self) -> Scan:
        assert self.listed is not None
        with at("scan"):
            return scan_on(self.body, self.listed)


class Casting:
    """The quadrature points of each population."""

    def __init__(
        self,
        loading: Loading,
        owners: Owners,
        listed: Listed | None,
        mechanics: Mechanics,
        tolerance: float,
    ) -> None:
        if isinstance(loading, EventLoading):
            mechanics = replace(mechanics, reference=loading.at_reference)
        self.loading, self.owners = loading, owners
        self.physics = Physics(mechanics, owners.populations)
        self._listed, self._resolution = listed, Resolution(tolerance, mechanics.depths)
        members = (owners.members == k for k in range(len(owners.names)))
        self.regions = [Quadrature(loading, each, None, tolerance) for each in members]
        self._prepared: dict[bool, Prepared] = {}

    def prepared(self, reverses: bool) -> Prepared:
        if reverses not in self._prepared:
            planes = EventPlanes if self.loading.duty.events else Planes
            body = Body(planes(self.loading, reverses), self.owners.members)
            self._prepared[reverses] = Prepared(body, self.regions, self._listed, self._resolution)
        return self._prepared[reverses]
