"""The weakest-link model of an elastic FE result."""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack, cast

from jaxrel.core.checks import fraction, require
from jaxrel.core.errors import at, choose
from jaxrel.core.exhibits import Exhibit
from jaxrel.core.findings import Findings
from jaxrel.core.model import InputNames, Inputs, ModelContext
from jaxrel.core.questions import asks_later
from jaxrel.core.result import Result
from jaxrel.fe.cases import Source
from jaxrel.models.weakest_link import curves, findings, places, questions
from jaxrel.models.weakest_link.law import CONSTANTS, R_OF_STH, FlawLaw, Flaws, preset
from jaxrel.part import checks
from jaxrel.part.hazard.assessment import HazardAssessment
from jaxrel.part.hazard.model import HazardModel, Population, Regions
from jaxrel.part.part import Part, PartKeys
from jaxrel_kernels.mechanics.flaws import closure

MAX_POPULATIONS = 20
_UNITS = {
    "V0": "mm^3",
    **dict.fromkeys(("Sth", "Rm", "yield_strength", "scale", "threshold"), "MPa"),
}
_ROUNDING = 1e-6


class WeakestLink(HazardModel):
    """The probability that a casting fails within `cycles`, by weakest-link theory.

    The model integrates the risk of failure from random flaws over an elastic finite element (FE)
    stress field.

    The inputs (the names under `[variables]` in a study) are:

    - `load` (no unit): The factor on the FE stress that gives the peak of the cycle.
    - `R` (no unit): The stress ratio, trough over peak. It is optional for a rotating load. The
      `weibull` law takes it only if the trough puts another place in tension. With a
      `spectrum`, a `history` or `steps`, it is the ratio at which your own `Sth` was measured.
    - `cycles` (cycles): The required life, or `inf`. The `weibull` law does not take it.
    - `Rm`, `yield_strength` (MPa): The part fails if its peak stress reaches the first, or its
      stress amplitude the second. A `material` gives both.
    - `residual` (no unit, default 1): A factor on the residual stress field, if there is one.
    - `stress` (MPa, optional): An array with the shape of the field's `values`. It replaces those
      values, so that the failure probability can be differentiated with respect to them.

    The `threshold-paris` law has these constants. An input overrides the value from `material`.

    - `alpha`, `beta` (no unit): The exponents of the beta distribution of flaw size.
    - `aM` (length, mm in the preset): The largest flaw size.
    - `V0` (mm3): The volume that contains one flaw.
    - `Sth` (MPa): The peak stress below which even a flaw of size `aM` does not grow. Or give the
      threshold `Kth` (MPa sqrt(length)), with the geometry factor `Y` (no unit).
    - `C_over_aM` (per cycle): The growth coefficient divided by `aM`. Or give `C` (length per
      cycle).
    - `Kth_over_Kc` (no unit): The threshold divided by the toughness. Or give `Kc` (MPa
      sqrt(length)), with `Kth`.
    - `n` (no unit): The exponent of the growth law.
    - `m` (no unit): The crack closure constant in `g = (1 - R) / (1 - m R)`.

    The `weibull` law has `modulus` (no unit), `scale` (MPa), `V0` (mm3) and `threshold` (MPa,
    default 0).

    Args:
        file: An elastic FE result, as a path or a `StressField`.
        material: The preset `sg-iron`, a spheroidal graphite cast iron. Omit it if the inputs give
            every constant.
        law: The failure law: `threshold-paris` or `weibull`.
        flaws: A distribution of flaw sizes, in the unit of `aM`. It replaces the beta distribution.
        populations: Further flaw populations, each in an element `set` or on the `surface`, with
            its own constants.
        integration: `refined` integrates inside the elements. `solver` uses only the solver's own
            integration points.
        tolerance: The relative error at which the refinement stops.
        **keys: The keys of the duty (`cases`, `rotating`, `steps`, `residual`, `spectrum`,
            `history`) and of the part (`step`, `units`, `symmetry`, `leave_out`, `coarse` and so
            on). See `DutyKeys` and `PartKeys`.

    Examples:
        >>> import jaxrel as jr
        >>> bar = jr.WeakestLink(jr.StressField.from_points([340.0], [200.0]), material="sg-iron")
        >>> print(f"{jr.estimate(jr.Problem(bar, {'load': 1, 'R': 0.1, 'cycles': 1e7})).pf:.4f}")
        0.0577
    """

    @asks_later
    def __init__(
        self,
        file: Source | None = None,
        *,
        material: str | None = None,
        law: str = "threshold-paris",
        flaws: object = None,
        populations: Sequence[Mapping[str, Any]] = (),
        integration: str = "refined",
        tolerance: float = 0.003,
        **keys: Unpack[PartKeys],
    ) -> None:
        law = choose("law", law, CONSTANTS)
        constants, known = preset(material) if material else {}, tuple(CONSTANTS[law])
        require(len(populations) <= MAX_POPULATIONS, f"give at most {MAX_POPULATIONS} populations.")
        require(
            law != "weibull" or flaws is None,
            "the Weibull law has no flaw sizes. Remove the key `flaws`.",
        )
        is_refined = choose("integration", integration, ("refined", "solver")) == "refined"
        super().__init__(file, keys, fraction("tolerance", tolerance) if is_refined else None)
        defaults = {
            k: v for k, v in constants.items() if k in known or (k == R_OF_STH and "Sth" in known)
        }
        self._is_weibull, self._material, self._tables = law == "weibull", material, populations
        sizes = places.flaw_sizes(flaws)
        self._base = Flaws(FlawLaw(sizes, self._is_weibull), defaults, {}, (), known)
        self._flaws = [cast(Flaws, population.law) for population in self.populations]

    def populations_in(self, part: Part) -> list[Population]:
        return places.populations_in(part, self._base, self._tables)

    def names(self) -> InputNames:
        duty = self.duty.input_names()
        named = [name for flaws in self._flaws for _, name in flaws.named]
        needed = [name for name in duty.required if name != "R" or not self._is_weibull]
        required = list(dict.fromkeys([*needed, *["cycles"] * (not self._is_weibull), *named]))
        optional = [name for name in ("R", *(duty.optional or ())) if name not in required]
        optional += [*self._base.known, *["stress"] * (self.duty.motion.kind == "proportional")]
        replaced = {"cycles": "the weibull law"} if self._is_weibull else {}
        return InputNames(required, list(dict.fromkeys(optional)), replaced)

    def completed(self, x: Inputs) -> Inputs:
        return super().completed({"R": self.duty.ratio or 0.0, **x})

    def unit_of(self, name: str) -> str | None:
        return _UNITS.get(name)

    def check_values(self, means: Inputs) -> None:
        super().check_values(means)
        x = self.completed(means)
        for population, flaws in zip(self.populations, self._flaws, strict=True):
            with at(f"the flaws of {population.name}" if self._flaws[1:] else None):
                flaws.law.require_all(constants := flaws.constants(x))
                flaws.law.check(constants, x["R"])

    def check(self, context: ModelContext) -> None:
        if "stress" in context.means or not self.part.has_reference:
            return self.duty.check(context)
        super().check(context)
        view = self.assessment(self.points(context), context, self.completed(context.means))
        if self._is_weibull and "R" in context.means and not self.duty.motion.is_symmetric:
            has_compression = max(r.peaks[1] / r.peaks[0] for r in view.regions) > _ROUNDING
            reverses = has_compression and self.duty.may_reverse(context)
            require(
                self.duty.is_constant and (self.duty.motion.has_residual or reverses),
                "R has no effect here, as the weibull law uses only the peak stress. Remove it.",
            )
        questions.ask_about(view, self._flaws, set(context.means))

    def cautions(self, x: Inputs) -> dict[str, Any]:
        if self._is_weibull:
            return {}
        c, R = self._flaws[0].constants(x), x["R"]
        is_beyond = (closure(R, c["m"]) <= FlawLaw.toughness(c)) | (R >= 1)
        return {"R is too high for the growth law, so only static fracture is counted.": is_beyond}

    def assumptions(self, context: ModelContext) -> Findings:
        overridden = [name for name in self._base.known if name in context.means]
        return Findings(checks={"Material": checks.material_line(self._material, overridden)})

    def charts(self, view: HazardAssessment) -> list[Exhibit]:
        if self.duty.events:
            return super().charts(view)
        return curves.charts(view, self._flaws[0], self.target)

    def findings(
        self, points: Regions, view: HazardAssessment | None, context: ModelContext, result: Result
    ) -> Findings:
        general, flaws = super().findings(points, view, context, result), self._flaws[0]
        if view and curves.has_weibull_form(view, flaws):
            general += findings.weibull_form(view, flaws)
        return general + findings.threshold(view, flaws) if view else general
