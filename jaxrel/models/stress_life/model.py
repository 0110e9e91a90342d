"""The stress-life model of an FE result."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from jaxrel.core.checks import numbers, require
from jaxrel.core.errors import at, choose, only
from jaxrel.core.findings import Findings
from jaxrel.core.model import InputNames, Inputs, ModelContext
from jaxrel.core.questions import asks_later
from jaxrel.core.result import Result
from jaxrel.fe.cases import Source
from jaxrel.materials import fkm
from jaxrel.models.stress_life import findings, questions
from jaxrel.models.stress_life.law import MEASURES, MINERS, SNCurve, Tested
from jaxrel.part.life.assessment import LifeAssessment
from jaxrel.part.life.law import SCATTER
from jaxrel.part.life.model import PlaneModel
from jaxrel.part.loading import Loading
from jaxrel.part.part import PartKeys
from jaxrel.part.sites import Sites

_CURVE, _FITTED = ("fatigue_amplitude", "knee", "slope"), ("A", "k")
_OF_MATERIAL = "Rz", "temperature", "gradient"
_POSITIVE = *_CURVE, "k", "limit", "damage_sum", "Rm", "Rz"
_UNITS = {"fatigue_amplitude": "MPa", "limit": "MPa", "Rm": "MPa", "Rz": "um"}
_TYPICAL = {"fatigue_amplitude": 100, "knee": 1e6, "slope": 7, "Rm": 400, "A": 20, "k": 7}
_TYPICAL |= {"limit": 100}


def _tested(given: Mapping[str, Any]) -> Tested:
    only(given, *Tested._fields)
    require(len(given) == 2, 'give both keys, as in { stress = "amplitude", R = -1 }.')
    require(numbers("R", given["R"]) < 1, "R must be under 1.")
    return Tested(choose("stress", given["stress"], MEASURES), float(given["R"]))


class StressLife(PlaneModel):
    """The life of a part by an S-N curve, on the worst plane of its worst point.

    The inputs (the names under `[variables]` in a study) are:

    - `load`, `R`, `residual` and any channel (no unit): The factors of the duty.
    - `cycles`, or with `events` `schedules`: The required life. Without it, the model gives only
      the life.
    - `fatigue_amplitude` (MPa), `knee` (cycles), `slope` (no unit): The fully reversed S-N curve,
      `N = knee * (fatigue_amplitude / amplitude) ** slope`.
    - `A`, `k`, `limit`: In place of those three, a curve from `fit_sn_curve`. See `tested`.
    - `mean_sensitivity` (no unit): M in the Haigh diagram of the FKM guideline.
    - `shear_ratio` (no unit): The fatigue limit in torsion over that in tension. With 1, only the
      normal stress counts.
    - `damage_sum` (no unit): Miner's sum at failure. The default is 1 for a constant amplitude or
      for cast iron, and otherwise 0.3.
    - `Rm` (MPa): The tensile strength. The part fails if its peak stress reaches it.
    - `Rz` (micrometres), `temperature` (degrees Celsius), `gradient` (1/mm): With a `material`, the
      roughness, the temperature, and a relative stress gradient in place of that of the mesh.
    - `strength_scatter` (no unit): A factor on the fatigue limit. If that is estimated from `Rm`
      and any input is random, it has a c.o.v. of 0.1 by default.

    Args:
        file: An elastic FE result, as a path or a `StressField`.
        material: An alloy group of the FKM guideline: `cast-steel`, `sg-iron`, `grey-iron` or
            `cast-aluminium`. With `Rm`, it supplies every constant that is not given, and allows
            for roughness, the stress gradient and temperature.
        miner: The slope under the knee: `haibach`, `elementary` or `original`.
        tested: For a fitted curve, what its `stress` is (`amplitude`, `range` or `maximum`), and
            the `R` of its tests.
        **keys: The keys of the duty (`channels`, `events`, `residual`, `spectrum` and so on) and of
            the part (`step`, `units`, `leave_out`, `coarse` and so on). See `DutyKeys` and
            `PartKeys`.

    Examples:
        >>> import jaxrel as jr
        >>> bar = jr.StressLife(jr.StressField.from_points([1.0], [200.0]), material="sg-iron")
        >>> print(f"{bar(load=1, R=-1, Rm=500, Rz=1).life:.3g}")
        4.44e+05
    """

    law: SNCurve
    typical_inputs = _TYPICAL

    @asks_later
    def __init__(
        self,
        file: Source | None = None,
        *,
        material: str | None = None,
        miner: str = "haibach",
        tested: Mapping[str, Any] | None = None,
        **keys: Unpack[PartKeys],
    ) -> None:
        alloy, miner = fkm.alloy_of(material), choose("miner", miner, MINERS)
        with at("tested"):
            tests = None if tested is None else _tested(tested)
        super().__init__(file, keys)
        self.law = SNCurve(alloy, miner, tests, self.duty.is_variable)
        self._material = material and choose("material", material, fkm.ALLOYS)

    def names(self) -> InputNames:
        alloy, duty = self.law.alloy, self.duty.input_names()
        required = [*duty.required, *["Rm"] * bool(alloy), *(_FITTED if self.law.tested else ())]
        replaced = {} if self.duty.is_constant else {"R": "the duty"}
        if self.law.tested:
            replaced |= dict.fromkeys(("fatigue_amplitude", "slope"), "the fitted curve")
        known = *(duty.optional or ()), "cycles", *_CURVE, *_FITTED, "limit", "mean_sensitivity"
        known += "shear_ratio", "damage_sum", "Rm", *_OF_MATERIAL, SCATTER
        optional = [name for name in known if name not in (*required, *replaced)]
        return InputNames(required, optional, replaced)

    def unit_of(self, name: str) -> str | None:
        return _UNITS.get(name)

    def is_estimated(self, given: Collection[str]) -> bool:
        return bool(self.law.alloy) and not self.law.tested and "fatigue_amplitude" not in given

    def check_values(self, means: Inputs) -> None:
        questions.about_names(self.law, means.keys())
        for name in means.keys() & _POSITIVE:
            require(means[name] > 0, f"{name} must be above 0, not {means[name]}.")
        ratio, sensitivity = means.get("shear_ratio", 1), means.get("mean_sensitivity", 0)
        require((ratio >= 0.5) & (ratio <= 1), "shear_ratio must lie from 0.5 to 1.")
        require((sensitivity >= 0) & (sensitivity < 1), "mean_sensitivity must lie from 0 to 1.")
        require(means.get("gradient", 0) >= 0, "gradient must be 0 or more.")
        if self.law.alloy:
            hottest = self.law.alloy.heat[-1]
            require(
                means.get("temperature", 0) <= hottest,
                f"the FKM guideline covers this material up to {hottest:g} degrees Celsius. Check "
                "the unit of temperature, or give a curve that was measured when hot.",
            )
            require(
                np.ndim(means["Rm"]) == 0 and self.law.constants(means)["mean_sensitivity"] < 1,
                "Rm is too high for this material. Give it in MPa.",
            )
        super().check_values(means)

    def check(self, context: ModelContext) -> None:
        super().check(context)
        if self.part.has_reference:
            sites, x = self.points(context), self.completed(context.means)
            questions.about_inputs(self.search(sites, x, context.runner), context.distributions)

    def discretised(self, loading: Loading) -> Sites:
        return replace(Sites.of(loading), has_gradients=bool(self.law.alloy))

    def findings(
        self, points: Sites, view: LifeAssessment, context: ModelContext, result: Result
    ) -> Findings:
        told = findings.explain(view, self.law, self._material)
        return told + super().findings(points, view, context, result)
