"""One FE result with its surface and its populations, prepared for any load."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxrel.core.checks import require
from jaxrel.core.errors import InputError, at
from jaxrel.core.findings import Findings, note
from jaxrel.core.model import KernelRunner
from jaxrel.fe.field import StressField
from jaxrel.fe.locating import Locator
from jaxrel.fe.selection import Selection, in_set
from jaxrel.fe.surface import Cut, FreeSurface
from jaxrel.models import fe_inputs
from jaxrel.models.defects.part import Share
from jaxrel.models.defects.planes import Planes
from jaxrel.models.defects.scan import Listed, Scan, scan_on
from jaxrel.models.defects.settings import InSet
from jaxrel.models.defects.skin import Body, Resolution, Skin
from jaxrel.models.defects.sound_metal import outermost
from jaxrel.models.weakest_link.loading import Loading
from jaxrel.models.weakest_link.region import Region


@dataclass(frozen=True)
class Prepared:
    """The data that the model derives from the mesh. Each item is built when first needed."""

    body: Body
    regions: list[Region]
    listed: Listed | None
    resolution: Resolution

    @functools.cached_property
    def skin(self) -> Skin:
        return Skin(self.body, *self.resolution)

    @functools.cached_property
    def shares(self) -> list[Share]:
        planes = self.body.planes
        return [
            Share(planes, r, self.skin, k, self.resolution.tolerance)
            for k, r in enumerate(self.regions)
        ]

    @functools.cached_property
    def extremes(self) -> np.ndarray:
        """A few stresses that include the worst one at any load."""
        planes = self.body.planes
        if planes.loading.residual:
            each = [planes.in_region(region).reshape(-1, 2) for region in self.regions]
            return outermost(np.concatenate(each))
        peaks = np.max([region.peaks for region in self.regions], axis=0) * [1, -1]
        return peaks[: 2 if planes.reverses and not planes.loading.rotating else 1, None]

    @functools.cached_property
    def scan(self) -> Scan:
        assert self.listed is not None
        with at("scan"):
            return scan_on(self.body, self.listed)


class Casting:
    """An FE result with its defects. `sets` lists the populations of sets, then any default one."""

    def __init__(
        self,
        fields: Sequence[StressField],
        loading: Loading,
        cuts: Sequence[Cut],
        sets: Sequence[InSet],
        listed: Listed | None,
        leave_out: Selection | None,
        resolution: Resolution,
    ) -> None:
        if (mesh := loading.field.mesh) is None:
            raise InputError(
                "the depth of a defect needs a mesh, and a table of points has none. Give the "
                "result file, or the solver's deck as `mesh`."
            )
        self.loading, self.listed, self.resolution = loading, listed, resolution
        self.fields = fields
        self._left_out = fe_inputs.left_out(loading.field, leave_out)
        with at("except_planes"):
            self._surface, self._locator = FreeSurface(mesh, cuts), Locator(mesh)
            require(
                len(self._surface.free) > 0,
                "these planes leave the part no free surface. Remove some of them.",
            )
        members, names = self._owners(sets)
        used, self._members = np.unique(np.append(-1, members), return_inverse=True)
        self._members = self._members[1:] - 1
        self.names = [names[k] for k in used[1:]]
        self.populations = tuple(sets[k].population for k in used[1:]) if sets else ()
        self._regions: dict[float, list[Region]] = {}  # by the factor that corrects the mesh
        self._prepared: dict[tuple[bool, float], Prepared] = {}

    def _owners(self, sets: Sequence[InSet]) -> tuple[np.ndarray, list[str]]:
        """Each element's index in `sets` (-1 if it is left out), and the name of
        each population.
        """
        members, names = np.full(len(self._left_out), -1), []
        for k, own in enumerate(own for own in sets if own.name is not None):
            with at(f"population {k + 1}"):
                name, member = in_set(self.loading.field, own.name)
                require(
                    members[member] < 0,
                    f"the set {name} overlaps an earlier set. Each element can have only one "
                    "population.",
                )
            members[member] = k
            names.append(name)
        is_rest = (members < 0) & ~self._left_out
        require(
            not (sets and len(names) == len(sets) and is_rest.any()),
            f"{is_rest.sum():,} elements are in none of the sets. Give a `population` for these "
            "elements.",
        )
        members[is_rest], members[self._left_out] = len(names), -1
        return members, [*names, "the rest" if names else "volume"]

    def prepared(self, reverses: bool, runner: KernelRunner, factor: float = 1.0) -> Prepared:
        if factor not in self._regions:
            loading = replace(self.loading, runner=runner).raised(factor)
            self._regions = {k: regions for k, regions in self._regions.items() if k == 1}
            self._prepared = {key: each for key, each in self._prepared.items() if key[1] == 1}
            members = (self._members == k for k in range(len(self.names)))
            self._regions[factor] = [
                Region(loading, own, None, self.resolution.tolerance) for own in members
            ]
        if (reverses, factor) not in self._prepared:
            regions = self._regions[factor]
            planes = Planes(regions[0].loading, reverses)
            body = Body(planes, self._surface, self._locator, self._members)
            self._prepared[reverses, factor] = Prepared(body, regions, self.listed, self.resolution)
        return self._prepared[reverses, factor]

    def findings(self) -> Findings:
        loading, cuts = self.loading, self._surface.cuts
        surface = "Every outer face of the mesh is free"
        surface += f", except on {' and '.join(cut.name for cut in cuts)}." if cuts else "."
        checks = {"Symmetry": fe_inputs.symmetry_line(loading.symmetry)}
        found = fe_inputs.read_findings(self.fields) + Findings(
            checks=checks | {"Surface": surface}
        )
        if loading.symmetry != 1 and not cuts:
            found += note("Faces on cuts count as free surface, unless except_planes names them.")
        return found + fe_inputs.left_out_findings(loading.field, loading.channels, self._left_out)
