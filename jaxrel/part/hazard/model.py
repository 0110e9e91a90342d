"""An FE model whose law gives the hazard of a unit of volume or area."""

import abc
import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.core.checks import require
from jaxrel.core.exhibits import Exhibit
from jaxrel.core.findings import Findings, note
from jaxrel.core.model import Inputs, ModelContext, ModelFunction
from jaxrel.core.outcome import Outcome
from jaxrel.core.result import Result
from jaxrel.fe.cases import Source
from jaxrel.fe.surface import Cut
from jaxrel.part import checks, curves, known
from jaxrel.part.event_loading import EventLoading
from jaxrel.part.hazard import findings
from jaxrel.part.hazard.assessment import HazardAssessment
from jaxrel.part.hazard.cycles import Cycling, EventCycling
from jaxrel.part.hazard.region import ReducedQuadrature
from jaxrel.part.hazard.sums import HazardLaw, Sums
from jaxrel.part.loading import Loading
from jaxrel.part.model import PartModel
from jaxrel.part.part import Arrays, Part, PartKeys
from jaxrel.part.volume import Typical


class Population(NamedTuple):
    """A law and its elements. A surface has `cuts`, whose faces are excluded."""

    name: str
    law: HazardLaw
    member: np.ndarray
    cuts: Sequence[Cut] | None = None


class Regions(NamedTuple):
    populations: list[Population]
    points: list[ReducedQuadrature]


def _risk(sums: Sums, x: Inputs) -> tuple[Array | None, Array]:
    return sums.rupture(x), -jnp.expm1(-sums.hazards(x).sum())


class HazardModel(PartModel[Regions]):
    """`tolerance` is that of the integral, or None for the solver's own integration points."""

    in_compression = False  # whether cycles with no tension may do damage

    def __init__(self, file: Source | None, keys: PartKeys, tolerance: float | None) -> None:
        super().__init__(file, keys)
        self._tolerance = tolerance
        if self.part.cuts:
            checks.symmetry_of(self.part.field, keys.get("symmetry"), is_cut=True)

    @abc.abstractmethod
    def populations_in(self, part: Part) -> list[Population]: ...

    def _kept(self, part: Part) -> list[Population]:
        kept = [p._replace(member=p.member & ~part.left_out) for p in self.populations_in(part)]
        return [population for population in kept if population.member.any()]

    @functools.cached_property
    def populations(self) -> list[Population]:
        return self._kept(self.part)

    def cautions(self, x: Inputs) -> dict[str, Any]:
        """As in `Outcome`."""
        return {}

    def charts(self, view: HazardAssessment) -> list[Exhibit]:
        lives = curves.LIVES if "cycles" in self.names().required else None
        return curves.charts(view, self.target, lives)

    def completed(self, x: Inputs) -> Inputs:
        return super().completed({"cycles": np.inf, **x})

    def check_values(self, means: Inputs) -> None:
        x = self.completed(means)
        require(x["cycles"] > 0, f"cycles must be above 0, not {x['cycles']}.")
        require((abs(x["load"]) < np.inf) & (x["R"] < 1), "load must be finite, and R under 1.")
        super().check_values(means)

    def discretised(self, loading: Loading) -> Regions:
        loading.require_one_cycle()
        kept = self.populations if loading.part is self.part else self._kept(loading.part)
        points = [ReducedQuadrature(loading, p.member, p.cuts, self._tolerance) for p in kept]
        return Regions(kept, points)

    def _cycling(self, regions: Regions, context: ModelContext) -> Cycling:
        """The compressive side matters only if the load can change sign."""
        sides = (0, 1) if self.in_compression or self.duty.may_reverse(context) else (0,)
        plain = self.duty.block, self.duty.motion, sides, self.in_compression
        if isinstance(loading := regions.points[0].loading, EventLoading):
            return EventCycling(*plain, reference=loading.at_reference)
        return Cycling(*plain)

    def _sums(
        self, regions: Regions, cycling: Cycling, is_exact: bool, arrays: Arrays | None = None
    ) -> Sums:
        points = [
            region.every(arrays) if is_exact else region.reduced(cycling.sides, arrays)
            for region in regions.points
        ]
        return Sums([population.law for population in regions.populations], points, cycling)

    def assessment(self, points: Regions, context: ModelContext, x: Inputs) -> HazardAssessment:
        return HazardAssessment(
            loading=points.points[0].loading,
            regions=points.points,
            names=[population.name for population in points.populations],
            sums=self._sums(points, self._cycling(points, context), is_exact=False),
            x=x,
            runner=context.runner,
        )

    def typical(self, points: Regions, context: ModelContext, x: Inputs) -> Typical:
        loading = points.points[0].loading
        return Typical(loading=loading, regions=points.points, x=x, runner=context.runner)

    def function(self, points: Regions, context: ModelContext) -> ModelFunction:
        cycling = self._cycling(points, context)
        is_exact = self.duty.motion.has_mean and not context.distributions
        plain = None if self.part.is_traced else self._sums(points, cycling, is_exact)

        def outcome(**inputs: ArrayLike) -> Outcome:
            x, sums, arrays = self.completed(inputs), plain, self.part.arrays
            if "stress" in x:
                sums = self._sums(points, cycling, True, self._with_stress(arrays, x["stress"]))
            sums = sums or self._sums(points, cycling, is_exact, arrays)
            call = known.call if known.is_direct(context) else operator.call
            margin, chance = call(_risk, sums, {name: own * 1.0 for name, own in x.items()})
            return Outcome(margin, probability=chance, cautions=self.cautions(x))

        return outcome

    def _with_stress(self, arrays: Arrays, stress: Any) -> Arrays:
        """The input `stress` stands for the sum of the load cases."""
        shape, motion = self.part.field.values.shape, self.duty.motion
        require(stress.shape == shape, f"stress must have the shape {shape}.")
        count = len(arrays.stresses) - motion.has_residual
        factors = np.array(self.duty.factors[:count])
        cases = [stress * share for share in factors / (factors @ factors)]
        return arrays._replace(stresses=(*cases, *arrays.stresses[count:]))

    def findings(
        self, points: Regions, view: HazardAssessment | None, context: ModelContext, result: Result
    ) -> Findings:
        if view is None:
            return note("With `stress` as an input, there are no maps or curves.")
        charts = Findings(exhibits=[functools.partial(self.charts, view)])
        return findings.explain(view, context, self.target, self._tolerance) + charts
