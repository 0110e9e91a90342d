"""The strain-life model of an FE result."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, Unpack

from jaxrel.core.checks import require
from jaxrel.core.errors import at, choose
from jaxrel.core.findings import Findings, note
from jaxrel.core.model import InputNames, Inputs, ModelContext
from jaxrel.core.questions import asks_later
from jaxrel.core.result import Result
from jaxrel.core.summary import number
from jaxrel.fe import porosity as pores
from jaxrel.fe.cases import Source
from jaxrel.materials import steel
from jaxrel.models.strain_life import findings, questions
from jaxrel.models.strain_life.law import BrownMiller
from jaxrel.part import checks
from jaxrel.part.life.assessment import LifeAssessment
from jaxrel.part.life.law import SCATTER
from jaxrel.part.life.model import PlaneModel
from jaxrel.part.loading import Loading
from jaxrel.part.part import Part, PartKeys
from jaxrel.part.sites import Sites
from jaxrel.runtime.runner import Runner

MATERIALS = *steel.MATERIALS, *steel.ESTIMATES
RULES = {
    "morrow": "Morrow's rule",
    "swt": "the rule of Smith, Watson and Topper",
    "fkm": "the Haigh diagram of the FKM guideline",
}
_TYPICAL = steel.preset("a216-wcb") | {"Rm": 500.0, "mean_sensitivity": 0.3}


class StrainLife(PlaneModel):
    """The cycles to the first crack in a part, by the Brown-Miller critical plane method.

    The model evaluates a finite element (FE) stress field, and gives the life of the worst point.

    The inputs (the names under `[variables]` in a study) are:

    - `load` (no unit): The factor on the FE stress that gives the peak of the cycle. With `steps`,
      `events`, a `spectrum` or a `history`, it scales them, and its default is 1.
    - `R` (no unit): The stress ratio, trough over peak. It is refused with those four.
    - `cycles`, or with `events` `schedules`: The required life. Without it, the model gives only
      the life.
    - `residual` (no unit, default 1): A factor on the residual stress field, if there is one.
    - `E` (MPa): Young's modulus.
    - `K_prime` (MPa), `n_prime` (no unit): The cyclic strength coefficient and the cyclic strain
      hardening exponent.
    - `sf` (MPa), `b` (no unit): The fatigue strength coefficient and exponent.
    - `ef` (strain, as a fraction), `c` (no unit): The fatigue ductility coefficient and exponent.
    - `UTS` or `Rm` (MPa, optional): The ultimate tensile strength. The part breaks at once if its
      local stress reaches it.
    - `mean_sensitivity` (no unit): The mean stress sensitivity M, with `mean_stress = "fkm"`.
    - `non_proportional` (no unit, default 5): How many times shorter the life is where the stress
      goes round a circle. 1 makes no allowance for stresses that are out of phase.
    - `Rz` (micrometres): The roughness, with a `material` whose constants are estimated. The
      default is then 200, a cast skin, unless you give `sf`.
    - `strength_scatter` (no unit): A factor on the strain that gives a life. If the constants are
      estimated and any input is random, it has a c.o.v. of 0.1 by default.

    A `material` gives defaults for the constants from `E` to `c`.

    Args:
        file: An FE result, as a path or a `StressField`.
        material: The preset `a216-wcb`, a cast steel; or `cast-steel` or `cast-aluminium`, whose
            constants are estimated from `Rm`. Omit it if the inputs give every constant.
        stresses: The kind of FE result: `elastic` (the default), to which Neuber's rule is applied,
            or `elastic-plastic`.
        plane: How the critical plane is chosen: `max-shear` or `max-damage`.
        mean_stress: The mean stress rule: `morrow`, Smith, Watson and Topper's `swt`, or the Haigh
            diagram of the FKM guideline, `fkm`. Morrow's is the default for steel, and FKM's for
            `cast-aluminium`. For other metals it is asked.
        porosity: The porosity field that the solver was given. It is a file, a table of the
            arguments of `map_porosity`, or volume fractions (one value, or one for each node).
        sound: A result for the same part without porosity, for comparison.
        tests: Fully reversed uniaxial tests, to plot against the predictions for the material. Each
            has its peak `stress` in MPa, its `cycles`, and optionally `run_out`.
        **keys: The keys of the duty (`cases`, `rotating`, `steps`, `residual`, `spectrum`,
            `history`) and of the part (`step`, `units`, `symmetry`, `leave_out`, `coarse` and so
            on). See `DutyKeys` and `PartKeys`.

    Examples:
        >>> import jaxrel as jr
        >>> bar = jr.StrainLife(jr.StressField.from_points([1.0], [235.2]), material="a216-wcb")
        >>> print(f"{bar(load=1, R=-1).life:.1e}")
        2.2e+05
    """

    law: BrownMiller
    typical_inputs = _TYPICAL

    @asks_later
    def __init__(
        self,
        file: Source | None = None,
        *,
        material: str | None = None,
        stresses: str | None = None,
        plane: str = "max-shear",
        mean_stress: str | None = None,
        porosity: Any = None,
        sound: Source | None = None,
        tests: Sequence[Mapping[str, Any]] = (),
        **keys: Unpack[PartKeys],
    ) -> None:
        self._material = material = material and choose("material", material, MATERIALS)
        self._preset = steel.MATERIALS.get(material or "", {})
        kind = choose("stresses", stresses or "elastic", ("elastic", "elastic-plastic"))
        max_shear = choose("plane", plane, ("max-shear", "max-damage")) == "max-shear"
        mean_stress = mean_stress or ("fkm" if material == "cast-aluminium" else None)
        self._has_rule, rule = (
            bool(mean_stress),
            choose("mean_stress", mean_stress or "morrow", RULES),
        )
        group = material if material in steel.ESTIMATES else None
        self.law = BrownMiller(rule, kind == "elastic", max_shear, group)
        with at("tests"):
            self._tests = findings.read_tests(tests)
        require(
            keys.get("coarse") is None or isinstance(porosity, int | float | None),
            "coarse: a porosity field belongs to one mesh, so it cannot be used with `coarse`. "
            "Compare two meshes of the sound part (without porosity).",
        )
        super().__init__(file, keys)
        self.has_modes = bool(self.duty.events)
        questions.about_job(self.part.fields, porosity is not None, stresses is not None)
        self._pores = {}
        for part in filter(None, (self.part, self.part.coarse) if porosity is not None else ()):
            with at("porosity"):
                self._pores[part] = pores.given(porosity, part.field, keys.get("units"))
        with at("sound"):
            self._sound = sound and Part.read(sound, {**keys, "coarse": None}, self.duty.cases)
        if self._pores:  # to ask about any gaps in it
            self.discretised(Loading(self.part, self.duty, Runner()))

    def names(self) -> InputNames:
        duty, is_own = self.duty.input_names(), not self._material
        required = [*duty.required, *(steel.CONSTANTS if is_own else ())]
        uses_sensitivity = self.law.rule == "fkm"
        required += ["mean_sensitivity"] * (uses_sensitivity and not self.law.material)
        replaced = {} if self.duty.is_constant else {"R": "a spectrum, a history, events or steps"}
        known = *(duty.optional or ()), "cycles", *steel.CONSTANTS, "UTS", "Rm", "non_proportional"
        known += (
            SCATTER,
            *["mean_sensitivity"] * uses_sensitivity,
            *["Rz"] * bool(self.law.material),
        )
        optional = [name for name in known if name not in (*required, *replaced)]
        return InputNames(required, optional, replaced)

    def completed(self, x: Inputs) -> Inputs:
        return super().completed({**self._preset, **x})

    def unit_of(self, name: str) -> str | None:
        return "um" if name == "Rz" else steel.unit_of(name)

    def is_estimated(self, given: Collection[str]) -> bool:
        return bool(self.law.material) and "sf" not in given

    def check_values(self, means: Inputs) -> None:
        strengths = means.keys() & {"Rm", "UTS"}
        require(len(strengths) < 2, "Rm and UTS are the same strength. Remove one.")
        require(
            bool(strengths) or not self.law.material,
            f"{self._material} needs the tensile strength. Give Rm, in MPa.",
        )
        steel.check(self.completed(means), (*steel.CONSTANTS, "UTS", "Rm"))
        sensitivity = self.law.constants(means).get("mean_sensitivity", 0)
        require((sensitivity >= 0) & (sensitivity < 1), "mean_sensitivity must lie from 0 to 1.")
        require(means.get("non_proportional", 1) >= 1, "non_proportional must be 1 or more.")
        require(means.get("Rz", 1) > 0, "Rz must be above 0.")
        super().check_values(means)

    def check(self, context: ModelContext) -> None:
        super().check(context)
        if not self.part.has_reference:
            return
        c = self.law.constants(x := self.completed(context.means))
        factors = {x["load"] * self.duty.highest, *map(abs, self.duty.factors)}
        if (factors - {0, 1} or "load" in context.distributions) and not self.law.neuber:
            questions.about_scaling(self.part.fields, c)
        search = self.search(self.points(context), x, context.runner)
        questions.about_inputs(search, c, self._has_rule, "R" in context.distributions)

    def discretised(self, loading: Loading) -> Sites:
        return Sites.of(loading, self._pores.get(loading.part))

    def _material_line(self, given: Inputs) -> str:
        if not (group := self.law.material):
            overridden = [name for name in (*steel.CONSTANTS, "UTS", "Rm") if name in given]
            return checks.material_line(self._material, overridden)
        c = self.law.constants(given)
        names = [*steel.CONSTANTS, *["mean_sensitivity"] * (self.law.rule == "fkm")]
        supplied = number({name: c[name] for name in names if name not in given}, 3)
        return f"Estimated for {group} by {steel.ESTIMATES[group]}: {supplied or 'nothing'}."

    def _surface_line(self, given: Inputs) -> str:
        if "Rz" not in (c := self.law.constants(given)):
            return "Like that of the specimens, which are usually polished."
        skin = "" if "Rz" in given else " (a cast skin; give Rz if the surface is machined)"
        return (
            f"The strength at a million cycles has FKM's factor of "
            f"{number(self.law.roughness(c), 3)} for Rz = {number(c['Rz'])}{skin}."
        )

    def assumptions(self, context: ModelContext) -> Findings:
        plane = "shear" if self.law.max_shear else "damage"
        lines = {
            "Material": self._material_line(context.means),
            "Damage": f"Brown and Miller's, on the plane of largest {plane}, with "
            f"{RULES[self.law.rule]} for mean stress.",
            "Surface": self._surface_line(context.means),
        }
        assumed = super().assumptions(context) + Findings(checks=lines)
        if self.duty.is_variable and self.law.neuber:
            assumed += note(
                "Small hysteresis loops keep the residual stress that large loops leave."
            )
        return assumed

    def findings(
        self, points: Sites, view: LifeAssessment, context: ModelContext, result: Result
    ) -> Findings:
        told, x, runner = super().findings(points, view, context, result), view.x, context.runner
        if self._sound:
            sound = self.points(context, view.loading.factor, self._sound)
            told += findings.against_sound(view.search, self.search(sound, x, runner))
        if self._tests:
            told += Findings(exhibits=[*findings.against_tests(self._tests, self.law, x, runner)])
        return told
