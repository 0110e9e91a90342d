"""The strain-life model of an FE result."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxrel.core.checks import is_traced, require
from jaxrel.core.errors import at, choose
from jaxrel.core.findings import Findings, note
from jaxrel.core.model import InputNames, Inputs, KernelRunner, ModelContext, ModelFunction
from jaxrel.core.outcome import Outcome
from jaxrel.core.problem import check_call
from jaxrel.core.questions import asks_later, gathered
from jaxrel.core.result import Result
from jaxrel.core.scenarios import at_design_points, scenarios, tails
from jaxrel.core.summary import number
from jaxrel.fe import porosity as pores
from jaxrel.fe.cases import Source
from jaxrel.materials import steel
from jaxrel.models.strain_life import findings, questions, screening, shortcuts
from jaxrel.models.strain_life.assessment import LifeAssessment, LoadedSites, outcome_of
from jaxrel.models.strain_life.damage import Damage
from jaxrel.models.strain_life.loops import merged
from jaxrel.models.strain_life.memory import Memory
from jaxrel.part import allowable, checks
from jaxrel.part.loading import Loading
from jaxrel.part.model import PartModel
from jaxrel.part.part import Part, PartKeys
from jaxrel.part.sites import Sites
from jaxrel.runtime.precision import concrete, precise
from jaxrel.runtime.runner import Runner

_RULES = {"morrow": "Morrow's rule", "fkm": "the Haigh diagram of the FKM guideline"}
_CHECKS = 7  # sets of inputs at which the choice of sites is checked
_TYPICAL = steel.preset("a216-wcb")  # ranks the sites while the true constants are not known


class StrainLife(PartModel[LoadedSites]):
    """The cycles to the first crack in a part, by the Brown-Miller critical plane method.

    The model evaluates a finite element (FE) stress field, and gives the life of the worst point.

    The inputs (the names under `[variables]` in a study) are:

    - `load` (no unit): The factor on the FE stress that gives the peak of the cycle. With `steps`,
      a `spectrum` or a `history`, it scales them, and its default is 1.
    - `R` (no unit): The stress ratio, trough over peak. It is refused with those three.
    - `cycles` (cycles): The required life. Without it, the model gives only the life.
    - `residual` (no unit, default 1): A factor on the residual stress field, if there is one.
    - `E` (MPa): Young's modulus.
    - `K_prime` (MPa), `n_prime` (no unit): The cyclic strength coefficient and the cyclic strain
      hardening exponent.
    - `sf` (MPa), `b` (no unit): The fatigue strength coefficient and exponent.
    - `ef` (strain, as a fraction), `c` (no unit): The fatigue ductility coefficient and exponent.
    - `UTS` (MPa, optional): The ultimate tensile strength. The part breaks at once if its local
      stress reaches it.
    - `mean_sensitivity` (no unit): The mean stress sensitivity M, with `mean_stress = "fkm"`.

    A `material` gives defaults for all the constants from `E` to `UTS`.

    Args:
        file: An FE result, as a path or a `StressField`.
        material: The preset `a216-wcb`, a cast steel. Omit it if the inputs give every constant.
        stresses: The kind of FE result: `elastic` (the default), to which Neuber's rule is applied,
            or `elastic-plastic`.
        plane: How the critical plane is chosen: `max-shear` or `max-damage`.
        mean_stress: The mean stress rule: `morrow`, or the Haigh diagram of the FKM guideline,
            `fkm`. Morrow's suits steel, and is the default for it. For other metals it is asked.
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
        self._preset, self._material = steel.preset(material), material
        kind = choose("stresses", stresses or "elastic", ("elastic", "elastic-plastic"))
        max_shear = choose("plane", plane, ("max-shear", "max-damage")) == "max-shear"
        self._rule = mean_stress and choose("mean_stress", mean_stress, _RULES)
        with at("tests"):
            self._tests = findings.read_tests(tests)
        require(
            keys.get("coarse") is None or isinstance(porosity, int | float | None),
            "coarse: a porosity field belongs to one mesh, so it cannot be used with `coarse`. "
            "Compare two meshes of the sound part (without porosity).",
        )
        keys["symmetry"] = keys.get("symmetry") or 1  # the worst point is the same in every copy
        super().__init__(file, keys)
        counted, motion = self.duty.counted, self.duty.motion
        require(
            not counted or (motion.kind == "proportional" and not motion.has_residual),
            "in strain-life, a spectrum or a history scales one stress pattern. Remove `rotating` "
            "and `residual`.",
        )
        self._memory = counted and Memory.of(counted)
        loops = merged(self._memory) if self._memory else None
        self._damage = Damage(loops, kind == "elastic", max_shear, motion.has_residual)
        questions.about_job(self.part.fields, porosity is not None, stresses is not None)
        self._pores = {}
        for part in filter(None, (self.part, self.part.coarse) if porosity is not None else ()):
            with at("porosity"):
                self._pores[part] = pores.given(porosity, part.field, keys.get("units"))
        with at("sound"):
            self._sound = sound and Part.read(sound, {**keys, "coarse": None}, self.duty.cases)
        self.points(Runner())  # asks about any gaps in the porosity

    def input_names(self) -> InputNames:
        duty, replaced = self.duty.input_names(), {}
        required = [*duty.required, *(n for n in steel.CONSTANTS if n not in self._preset)]
        required += ["mean_sensitivity"] if self._rule == "fkm" else []
        if not self.duty.is_constant:
            replaced["R"] = "a spectrum, a history or a list of steps"
        known = *(duty.optional or ()), "cycles", *steel.CONSTANTS, "UTS"
        optional = [name for name in known if name not in (*required, *replaced)]
        return InputNames(required, optional, replaced)

    def completed(self, x: Inputs) -> Inputs:
        return super().completed({**self._preset, **x})

    def unit_of(self, name: str) -> str | None:
        return steel.unit_of(name)

    def check_values(self, means: Inputs) -> None:
        steel.check(self.completed(means), (*steel.CONSTANTS, "UTS", "cycles"))
        require(
            means.get("R", 0) != 1,
            "R = 1 is a steady load, with no cycles. For a fully reversed load, set R = -1.",
        )
        sensitivity = means.get("mean_sensitivity", 0)
        require((sensitivity >= 0) & (sensitivity < 1), "mean_sensitivity must lie from 0 to 1.")
        super().check_values(means)

    def check(self, context: ModelContext) -> None:
        super().check(context)
        if not self.part.has_reference:
            return
        x, points = self.completed(context.means), self.points(context.runner)
        factors = {x["load"] * self.duty.highest, *map(abs, self.duty.factors)}
        if (factors - {0, 1} or "load" in context.distributions) and not self._damage.neuber:
            questions.about_scaling(self.part.fields, x)
        lazy, is_random = points.lives(x, context.runner), "R" in context.distributions
        questions.about_inputs(points.sites, lazy, bool(self._rule), is_random)

    def discretised(self, loading: Loading) -> LoadedSites:
        return LoadedSites(Sites.of(loading, self._pores.get(loading.part)), self._damage)

    def assessment(self, points: LoadedSites, context: ModelContext, x: Inputs) -> LifeAssessment:
        loading = points.sites.loading
        return LifeAssessment(loading=loading, points=points, x=x, runner=context.runner)

    def typical(self, points: LoadedSites, runner: KernelRunner, x: Inputs) -> LifeAssessment:
        x = {**x, **_TYPICAL, "load": 1.0}
        return LifeAssessment(loading=points.sites.loading, points=points, x=x, runner=runner)

    def _worst_under_any(self, points: LoadedSites, context: ModelContext | None) -> np.ndarray:
        x, far = self.completed(_TYPICAL), list[Inputs]()
        if context and context.means:
            x = self.completed(context.means)
            far = [self.completed(scenario.inputs) for scenario in tails(context)]
        return screening.worst_under_any(points, x, far, context.runner if context else Runner())

    def _at_sites(self, points: LoadedSites, kept: Any, /, **inputs: ArrayLike) -> Outcome:
        x, sites = self.completed(inputs), points.sites
        tensors = sites.traced(self.part.arrays) if self.part.is_traced else sites.tensors
        return outcome_of(self._damage.lives(x, jnp.asarray(tensors[kept])), x)

    def function(self, points: LoadedSites, context: ModelContext | None) -> ModelFunction:
        if not self.part.is_current:
            return functools.partial(self._at_sites, points, slice(None))
        if not context or context.distributions or is_traced(context.fixed, self.part.arrays):
            kept = self._worst_under_any(points, context)
            (context.memo if context else {})["kept"] = kept
            return functools.partial(self._at_sites, points, kept)
        # With every input fixed, finding the worst sites has already given their lives.
        lazy = points.lives(self.completed(context.means), context.runner)
        worst = screening.worst_of(points.sites, lazy)
        lives = jax.tree.map(lambda values: values[worst], lazy.including(worst))
        context.memo["any_load"] = functools.partial(self._at_sites, points, worst)
        return lambda **inputs: outcome_of(lives, self.completed(inputs))

    @precise
    def __call__(self, /, **inputs: ArrayLike) -> Outcome:
        check_call(self, inputs)
        x, runner = self.completed(inputs), Runner()
        if is_traced(x) or self.part.is_traced:
            return jax.jit(self._direct)(**inputs)
        with concrete(), gathered():
            points = self.points(runner)
            view = LifeAssessment(loading=points.sites.loading, points=points, x=x, runner=runner)
            points = self.points(runner, self.correction_of(view).factor)
            worst = screening.worst_of(points.sites, points.lives(x, runner))
        return jax.jit(functools.partial(self._at_sites, points, worst))(**inputs)

    def assumptions(self, context: ModelContext) -> Findings:
        overridden = [name for name in (*steel.CONSTANTS, "UTS") if name in context.means]
        lines = {
            "Symmetry": "Symmetry does not matter: the life is that of the worst point.",
            "Material": checks.material_line(self._material, overridden),
            "Damage": f"Brown and Miller's, with {_RULES[self._rule or 'morrow']} for mean stress. "
            "The surface is taken to be like that of the specimens, which are usually polished.",
        }
        assumed = self.points(context.runner).sites.findings + Findings(checks=lines)
        if self.duty.counted:
            assumed += note(
                f"One block has {self.duty.counted.counts.sum():,g} cycles, and the life counts "
                "every one of them. Small hysteresis loops keep the residual stress that large "
                "loops leave. Damage is summed by Miner's rule."
            )
        return assumed

    def _shortcuts(self, view: LifeAssessment, context: ModelContext, result: Result) -> Findings:
        """The errors of the approximations, at inputs that were not used to choose them."""
        _, *far = scenarios(context, _CHECKS, seed=1)
        tried = [self.completed(s.inputs) for s in (*at_design_points(context, result), *far)]
        trial = shortcuts.Trial(view.points.sites, self._damage, context.runner)
        return trial.findings(view.lives, tried, context.memo.get("kept"), self._memory)

    def _allowable(self, view: LifeAssessment, context: ModelContext) -> Findings:
        kept = context.memo.get("kept")
        kept = self._worst_under_any(view.points, context) if kept is None else kept
        allowed = allowable.load_findings(replace(view, kept=kept), context, self.target)
        return Findings(
            rows={"Allowable load": allowed.rows["Allowable load"]}, details=allowed.details
        )

    def findings(
        self, points: LoadedSites, view: LifeAssessment, context: ModelContext, result: Result
    ) -> Findings:
        survey, runner, told = view.survey(self.target), context.runner, Findings()
        if result.at_mean["life"] == 0:
            told = Findings(answer="The local stress reaches the tensile strength.")
        elif "cycles" in view.x and not context.distributions:
            told = Findings(answer=f"The life is {number(result.at_mean['life'])} cycles.")
        factor = view.loading.factor
        sound = self.points(runner, factor, self._sound) if self._sound else None
        told += view.region_findings(survey) + findings.explain(view, sound, survey.marks())
        told += self._shortcuts(view, context, result)
        if "cycles" in view.x:
            told += self._allowable(view, context)
        if self._tests:
            told += Findings(exhibits=[*findings.against_tests(self._tests, view.x, runner)])
        return told
