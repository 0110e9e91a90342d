"""The assessment of a law whose hazard is integrated over quadrature points."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr

from jaxrel.core.findings import Findings
from jaxrel.core.model import Inputs, ModelContext
from jaxrel.core.scenarios import Scenario
from jaxrel.fe.maps import element_ids
from jaxrel.part import allowable, hot_regions
from jaxrel.part.assessment import Assessment, Evaluated
from jaxrel.part.hot_regions import Survey
from jaxrel.part.mesh_error.sample import USUAL_POWER, Risk
from jaxrel.part.quadrature import Quadrature

_STEP = 1.01  # the load factor over which the power is estimated
_POWERS, _TYPICAL_POWER = (2.0, 200.0), 20
_PIECE = 2**18


class HotPlaces(NamedTuple):
    """The hot regions. `stress` is each element's highest stress, in MPa, at the given load."""

    survey: Survey
    stress: np.ndarray


@dataclass(frozen=True, kw_only=True)
class VolumeAssessment(Assessment):
    """Each population has one of the `regions` and one of the `names`."""

    regions: Sequence[Quadrature]
    names: Sequence[str] = ()
    _steep: dict[float, tuple[Risk, np.ndarray]] = field(default_factory=dict, init=False)

    @property
    def unit_peak(self) -> float:
        if self.loading.references is not None:
            return float(np.abs(self.loading.patterns[:, 0]).max())
        return max(region.peaks.max() for region in self.regions)

    @property
    def volume(self) -> float:
        return float(sum(region.weights.sum() for region in self.regions if not region.surface))

    def side_factors(self, load: float) -> np.ndarray:
        """The factors on the largest tension and on the largest compression under a unit load."""
        ends = self.ends(load)
        return np.array([max(*ends, 0), -min(*ends, 0)])

    @property
    def peak_stress(self) -> float:
        """The highest stress of the cycle. A law overrides it for a motion that `has_mean`."""
        factors = self.side_factors(self.x["load"])
        return float(max((region.peaks * factors).max() for region in self.regions))

    def _states(self) -> list[tuple[float, int]]:
        if self.loading.motion.kind != "proportional":
            return self.loading.signed_patterns
        load = self.x["load"]
        tension, compression = self.side_factors(load) / (abs(load) or 1)
        return [(factor, 0) for factor in (tension, -compression) if factor] or [(1.0, 0)]

    def _point_factors(self, load: float) -> np.ndarray:
        """The factors on the columns of a region's `stresses`. A point takes the largest."""
        references = self.loading.references
        if self.loading.duty.events:
            return np.array([0, load])
        if references is None:
            return self.side_factors(load)
        load, residual = self.ends(load)[0], self.x.get("residual", 1.0) or 1e-9
        nearest = np.abs(np.arcsinh(references) - np.arcsinh(load / residual)).argmin()
        return np.eye(len(references))[nearest] * abs(load / references[nearest])

    def _steepness(self, target: float) -> tuple[Risk, np.ndarray]:
        """The risk at the allowable load, and each element's highest stress at the present one."""
        load = self.allowable(target)
        load = load if math.isfinite(load) else self.x["load"]
        now, more = self.hazards(load * np.array([1, _STEP]), self.x["cycles"])
        power = USUAL_POWER
        if 0 < now.sum() < more.sum() < math.inf:
            power = float(np.clip(math.log(more.sum() / now.sum(), _STEP), *_POWERS))
        weights, highest = np.zeros((2, len(element_ids(self.loading.field))))
        factors = self._point_factors(load)
        for region, hazard in zip(self.regions, now if now.any() else now + 1, strict=True):
            peak, sums = (factors * region.peaks).max() or 1.0, np.zeros(len(weights))
            for start in range(0, len(region.owners), _PIECE):
                rows = slice(start, start + _PIECE)
                sides = [f * region.stresses[rows, k] for k, f in enumerate(factors) if f]
                stress = np.max(sides, axis=0) if sides else 0 * region.weights[rows]
                np.maximum.at(highest, region.owners[rows], stress)
                np.add.at(
                    sums, region.owners[rows], region.weights[rows] * (stress / peak) ** power
                )
            weights += sums * (hazard / sums.sum() if sums.any() else 0)
        steepness = Risk(np.nan_to_num(weights), power, self._states())
        return steepness, highest * abs(self.x["load"] / (load or 1))

    def hot_places(self, target: float, risk: np.ndarray | None = None) -> HotPlaces:
        """Check the mesh at the allowable load, and find hot regions from each element's `risk`."""
        if target not in self._steep:
            self._steep[target] = self._steepness(target)
        steepness, highest = self._steep[target]
        shares = risk if risk is not None and risk.any() else steepness.weights
        return HotPlaces(hot_regions.survey(self.loading, steepness, shares, highest), highest)

    def survey(self, target: float) -> Survey:
        return self.hot_places(target).survey

    def by_weight(self, scenarios: Sequence[Scenario]) -> list[tuple[Self, np.ndarray, float]]:
        """Each scenario's assessment, hazards and contribution to pf, with the largest first."""
        views = [self.changed(**scenario.inputs) for scenario in scenarios]
        used = [view.hazards(view.x["load"], view.x["cycles"]) for view in views]
        hazards = np.nan_to_num([each.sum() for each in used])
        weights = np.minimum(hazards, 1) * ndtr([-scenario.distance for scenario in scenarios])
        return [(views[k], used[k], weights[k]) for k in np.argsort(-weights, kind="stable")]

    def findings(
        self, context: ModelContext, target: float, risk: np.ndarray
    ) -> tuple[Findings, list[np.ndarray]]:
        """The allowable load and the hot regions, and the places of those regions."""
        hot, is_random = self.hot_places(target, risk), bool(context.distributions)
        findings = allowable.load_findings(self, context, target)
        findings += allowable.present_findings(self, self.names, is_random)
        where = " at the mean inputs" if is_random else ""
        if not self.pf and math.isfinite(self.allowable(target)):
            where = " at the allowable load"
        stresses = {"stress": [hot.stress[region.top] for region in hot.survey.regions]}
        more = {} if self.loading.motion.has_mean else stresses
        findings += hot_regions.region_findings(hot.survey, f"Hot regions{where}", more)
        return findings + Findings(details={"volume": self.volume}), hot.survey.marks()

    def gain_on_planes(self, k: int, tensors: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Under events: the hazard of points of region k on the worst of other planes, over that
        on the likely ones. `weights` are as from `EventLoading.for_cycles`.
        """
        raise NotImplementedError

    def is_slight(self, error: float) -> bool:
        """Under events, whether a relative error of the hazard is that of under 1% of the load."""
        if not self.loading.duty.events:
            return False
        now, more = self.hazards(self.x["load"] * np.array([1, _STEP]), self.x["cycles"]).sum(
            axis=1
        )
        return bool(now * (1 + error) < more)

    @property
    def pf(self) -> float:
        """From the hazard alone, without any other way to fail."""
        return -math.expm1(-self.hazards(self.x["load"], self.x["cycles"]).sum())


@dataclass(frozen=True, kw_only=True)
class Typical(VolumeAssessment):
    """A typical hazard, which stands in for the model's own while its constants are not known."""

    def varied(self, rows: Inputs) -> Evaluated:
        peaks = np.array([region.peaks.max() for region in self.regions])
        hazards = np.abs(np.outer(rows["load"], peaks) / 100) ** _TYPICAL_POWER
        return Evaluated(hazards, np.full(len(hazards), np.inf))
