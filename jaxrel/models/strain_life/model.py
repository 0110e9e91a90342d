"""The strain-life model of an FE result."""

import functools
import os
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxrel.core.checks import is_traced, require
from jaxrel.core.errors import at, choose
from jaxrel.core.findings import Findings, note
from jaxrel.core.model import InputNames, Inputs, KernelRunner, Model, ModelContext, ModelFunction
from jaxrel.core.outcome import Outcome
from jaxrel.core.problem import check_call
from jaxrel.core.questions import ask, asks_later, gathered
from jaxrel.core.result import Result
from jaxrel.core.summary import number
from jaxrel.fe import cases as load_cases
from jaxrel.fe.selection import Selection
from jaxrel.models import fe_inputs, histories, load_tables, steel
from jaxrel.models.coarse_mesh import Correction, correction, known_means
from jaxrel.models.columns import Tables
from jaxrel.models.scenarios import at_design_points, scenarios
from jaxrel.models.strain_life import findings, hot_places, questions, screening, shortcuts
from jaxrel.models.strain_life.damage import NO_STRESS, Damage, Lives
from jaxrel.models.strain_life.loops import merged
from jaxrel.models.strain_life.memory import Memory
from jaxrel.models.strain_life.sites import Sites
from jaxrel.runtime.precision import concrete, precise
from jaxrel.runtime.runner import Runner
from jaxrel.tables.roles import Kind
from jaxrel_kernels.compiling.selection import largest, smaller, smallest

MAX_STEPS = 36
_RULES = {"morrow": "Morrow's rule", "fkm": "the Haigh diagram of the FKM guideline"}
_SCENARIOS, _CHECKS = 17, 7  # sets of inputs: to choose sites by, and to check the choice


def _outcome_of(lives: Lives, x: Inputs) -> Outcome:
    log_life = smallest(lives.log_life)
    life = jnp.where(lives.amplitude.max() <= NO_STRESS, jnp.inf, jnp.exp(log_life))
    margin = log_life - jnp.log(x["cycles"]) if "cycles" in x else None
    if "UTS" in x:
        rupture = fe_inputs.margin_of(x["UTS"], largest(lives.peak))
        life = jnp.where(rupture <= 0, 0.0, life)
        margin = None if margin is None else smaller(margin, rupture)
    return Outcome(margin, life=life)


class StrainLife(Model):
    """The cycles to the first crack in a part, by the Brown-Miller critical plane method.

    The model evaluates a finite element (FE) stress field, and gives the life of the worst point.

    The inputs (the names under `[variables]` in a study) are:

    - `load` (no unit): The factor on the FE stress that gives the peak of the cycle. With `steps`
      or a `history`, it scales them, and its default is 1.
    - `R` (no unit): The stress ratio, trough over peak. It is not used with `steps` or a `history`.
    - `cycles` (cycles): The required life. Without it, the model gives only the life.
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
        cases: Load cases whose stresses are added. Each has a `factor`, and the keys in which it
            differs from the main result: `step`, `field` or `file`.
        steps: From 2 to 36 steps of the file, or load cases, that together make one cycle. They
            replace the input `R`.
        history: A sequence of factors on the stress, which replaces the input `R`. Its hysteresis
            loops follow Masing's rule.
        residue: How rainflow counting treats the part of `history` that does not close into cycles:
            `repeat` or `half`. See `count_cycles`.
        sound: A result for the same part without porosity, for comparison.
        tests: Fully reversed uniaxial tests, to plot against the predictions for the material. Each
            has its peak `stress` in MPa, its `cycles`, and optionally `run_out`.
        coarse: A result for the same part and load on a coarser mesh. It improves the estimate of
            the mesh error, `mesh_error`.
        mesh_correction: If false, the stresses are used as they are, however coarse the mesh. By
            default they are raised by an estimated error of 5% or more.
        leave_out: Regions to exclude, such as supports. Each is an element set, a sphere `{centre,
            radius}` or a box `{x, y, z}`, in mm.
        field: The name of the stress field, if the file has more than one.
        step: The step of the file to read. It counts from 1, or from the end if it is negative. It
            is needed if the steps are different load cases.
        components: The order of unlabelled stress components, such as `"xx yy zz xy xz yz"`.
        units: The units of the file, such as `"m Pa"`. The default is the units that the file
            records, or else `"mm MPa"`.
        mesh: The input deck or .frd file that belongs to a CalculiX .dat file, if it is not in the
            same folder.
        sheet: The sheet to read, if the file is a workbook. See `read_table`.
        decimal: The decimal mark, if the file is a text table. See `read_table`.

    Examples:
        >>> import jaxrel as jr
        >>> bar = jr.StrainLife(jr.StressField.from_points([1.0], [235.2]), material="a216-wcb")
        >>> print(f"{bar(load=1, R=-1).life:.1e}")
        2.2e+05
    """

    may_hide_modes = False

    @asks_later
    def __init__(
        self,
        file: load_cases.Source | None = None,
        *,
        material: str | None = None,
        stresses: str | None = None,
        plane: str = "max-shear",
        mean_stress: str | None = None,
        porosity: Any = None,
        cases: Sequence[Mapping[str, Any]] = (),
        steps: Sequence[int | Mapping[str, Any]] = (),
        history: Sequence[float] | Mapping[str, Any] | None = None,
        residue: str = "repeat",
        sound: load_cases.Source | None = None,
        tests: Sequence[Mapping[str, Any]] = (),
        coarse: load_cases.Source | None = None,
        mesh_correction: bool = True,
        leave_out: Selection | None = None,
        field: str | None = None,
        step: int | None = None,
        components: str | Sequence[str] | None = None,
        units: str | None = None,
        mesh: str | os.PathLike[str] | None = None,
        sheet: str | int | None = None,
        decimal: str | None = None,
    ) -> None:
        self._preset = steel.preset(material)
        residue = choose("residue", residue, histories.RESIDUES)
        neuber = (
            choose("stresses", stresses or "elastic", ("elastic", "elastic-plastic")) == "elastic"
        )
        max_shear = choose("plane", plane, ("max-shear", "max-damage")) == "max-shear"
        require(not steps or 2 <= len(steps) <= MAX_STEPS, f"a cycle takes 2 to {MAX_STEPS} steps.")
        require(
            not (steps and (cases or history is not None)),
            "steps cannot go with cases or a history. Remove steps, or remove the others.",
        )
        common = dict(file=file, field=field, step=step, components=components, units=units)
        common |= dict(mesh=mesh, sheet=sheet, decimal=decimal)
        listed = [s if isinstance(s, Mapping) else {"step": s} for s in steps] or cases
        self._sites = Sites.read(common, listed, bool(steps), porosity, leave_out)
        self._factors = [abs(case.get("factor", 1)) for case in listed] or [1]
        self._found, self._corrects = self._sites.findings, mesh_correction
        self._rule = mean_stress and choose("mean_stress", mean_stress, _RULES)
        self._other_loads: list[str] = []
        questions.about_job(self._sites.fields, porosity is not None, stresses is not None)
        self._memory: Memory | None = None
        self._sound = None
        if sound:
            with at("sound"):
                self._sound = Sites.read(
                    common | {"file": sound}, listed, bool(steps), None, leave_out
                )
        self._coarse, self._material = None, material
        if coarse is not None:
            with at("coarse"):
                fe_inputs.require_one_file(listed)
                require(
                    porosity is None or isinstance(porosity, int | float),
                    "a porosity field belongs to one mesh, so it cannot be used with `coarse`. "
                    "Compare two meshes of the sound part (without porosity).",
                )
                reading = fe_inputs.for_coarse(common, coarse)
                self._coarse = Sites.read(reading, listed, bool(steps), porosity, leave_out)
                fe_inputs.require_same_part(self._sites.stress, self._coarse.stress)
        if history is not None:
            tables = Tables()
            with at("history"):
                loads = load_tables.read_history(history, tables, Kind.ANY)
                self._memory = Memory.of(histories.rainflow_of(loads, residue))
            self._other_loads = tables.other_loads
            self._found += tables.found + note(
                f"{histories.RESIDUES[residue]} It has {self._memory.counted.counts.sum():,g} "
                "cycles, and the life counts every one of them. Small hysteresis loops keep the "
                "residual stress that large loops leave. Damage is summed by Miner's rule."
            )
        self._damage = Damage(merged(self._memory) if self._memory else None, neuber, max_shear)
        self._has_constant_amplitude = history is None and not steps
        with at("tests"):
            self._tests = findings.read_tests(tests)

    def input_names(self) -> InputNames:
        required = [name for name in steel.CONSTANTS if name not in self._preset]
        replaced = {"R": "a history or a list of steps"}
        if self._has_constant_amplitude:
            required, replaced = ["load", "R", *required], {}
        required += ["mean_sensitivity"] if self._rule == "fkm" else []
        known = "load", "cycles", *steel.CONSTANTS, "UTS"
        return InputNames(required, [name for name in known if name not in required], replaced)

    def _completed(self, x: Inputs) -> Inputs:
        return {"load": 1.0, "R": -1.0, **self._preset, **x}

    def unit_of(self, name: str) -> str | None:
        return steel.unit_of(name)

    def check_values(self, means: Inputs) -> None:
        steel.check(self._completed(means), (*steel.CONSTANTS, "UTS", "cycles"))
        require(
            means.get("R", 0) != 1,
            "R = 1 is a steady load, with no cycles. For a fully reversed load, set R = -1.",
        )
        sensitivity = means.get("mean_sensitivity", 0)
        require((sensitivity >= 0) & (sensitivity < 1), "mean_sensitivity must lie from 0 to 1.")

    def check(self, context: ModelContext) -> None:
        x, top = self._completed(context.means), 1.0
        if self._memory:
            top = np.abs(self._memory.counted.reversals).max()
        for name in () if "load" in context.means else self._other_loads:
            text = f"'{name}' has a unit. Which factor on the FE stress is 1 of that unit?"
            ask(text, "load = 1", "variables")
        is_scaled = {x["load"] * top, *self._factors} - {0, 1} or "load" in context.distributions
        if is_scaled and not self._damage.neuber:
            questions.about_scaling(self._sites.fields, self._factors, x)
        fe_inputs.check_stress(self._sites.fields, context, top)
        lazy = self._sites.lives(self._damage, x, context.runner)
        questions.about_inputs(self._sites, lazy, bool(self._rule), "R" in context.distributions)

    def _typical(self, x: Inputs) -> Inputs:
        """Inputs that rank the sites when the true ones are unknown: those of a typical steel."""
        cycle = {name: x[name] for name in x.keys() & {"R"}}
        return self._completed({**steel.preset("a216-wcb"), **cycle})

    def _corrected(self, x: Inputs, runner: KernelRunner) -> tuple[Sites, Correction]:
        how = self._damage, x, runner
        coarser = hot_places.coarser(self._sites, self._coarse, *how) if self._coarse else None
        found = correction(hot_places.hot_places(self._sites, *how).survey, coarser, self._corrects)
        return self._sites.raised(found.factor), found

    def _worst_sites(self, sites: Sites, context: ModelContext) -> np.ndarray:
        x, far = self._typical({}), list[Inputs]()
        if context.means:
            x, *far = (self._completed(s.inputs) for s in scenarios(context, _SCENARIOS))
        return screening.worst_under_any(sites, self._damage, x, far, context.runner)

    def prepare(self, context: ModelContext) -> ModelFunction:
        x = (
            self._completed(context.means)
            if context.means
            else self._typical(known_means(context)[0])
        )
        sites, found = self._corrected(x, context.runner)
        context.memo.update(sites=sites, correction=found)
        # The values are traced by jit, grad or vmap.
        is_hidden = bool(context.fixed) and not context.means
        if context.distributions or is_hidden:
            context.memo["kept"] = kept = self._worst_sites(sites, context)
            return functools.partial(self._outcome, sites.tensors[kept])
        # With every input fixed, finding the worst sites has already given their lives.
        lazy = sites.lives(self._damage, self._completed(context.means), context.runner)
        context.memo["kept"] = worst = screening.worst_of(sites, lazy)
        lives = jax.tree.map(lambda values: values[worst], lazy.including(worst))
        return lambda **inputs: _outcome_of(lives, self._completed(inputs))

    @precise
    def __call__(self, /, **inputs: ArrayLike) -> Outcome:
        check_call(self, inputs)
        x, runner = self._completed(inputs), Runner()
        with concrete(), gathered():
            sites, _ = self._corrected(self._typical({}) if is_traced(x) else x, runner)
            if is_traced(x):
                worst = screening.worst_under_any(
                    sites, self._damage, self._typical({}), [], runner
                )
            else:
                worst = screening.worst_of(sites, sites.lives(self._damage, x, runner))
        return jax.jit(functools.partial(self._outcome, sites.tensors[worst]))(**inputs)

    def _outcome(self, tensors: np.ndarray, /, **inputs: ArrayLike) -> Outcome:
        x = self._completed(inputs)
        return _outcome_of(self._damage.lives(x, jnp.asarray(tensors)), x)

    def _shortcuts(self, context: ModelContext, result: Result) -> Findings:
        """The errors of the approximations, at inputs that were not used to choose them."""
        means, *far = scenarios(context, _CHECKS, seed=1)
        tried = [self._completed(s.inputs) for s in (*at_design_points(context, result), *far)]
        trial = shortcuts.Trial(context.memo["sites"], self._damage, context.runner)
        kept = context.memo["kept"] if context.distributions else None
        return trial.findings(self._completed(means.inputs), tried, kept, self._memory)

    def explain(self, context: ModelContext, result: Result) -> Findings:
        x, runner, sites = self._completed(context.means), context.runner, context.memo["sites"]
        own = [name for name in (*steel.CONSTANTS, "UTS") if name in context.means]
        checks = {
            "Symmetry": "Symmetry does not matter: the life is that of the worst point.",
            "Material": fe_inputs.material_line(self._material, own),
            "Damage": f"Brown and Miller's, with {_RULES[self._rule or 'morrow']} for mean stress. "
            "The surface is taken to be like that of the specimens, which are usually polished.",
        }
        found, corrected = self._found + Findings(checks=checks), context.memo["correction"]
        function = functools.partial(self._outcome, sites.tensors[context.memo["kept"]])
        found += corrected.with_pf(context, function)
        if result.at_mean["life"] == 0:
            found += Findings(answer="The local stress reaches the tensile strength.")
        elif "cycles" in x and not context.distributions:
            found += Findings(answer=f"The life is {number(result.at_mean['life'])} cycles.")
        hot = hot_places.hot_places(sites, *(how := (self._damage, x, runner)))
        sound = self._sound and self._sound.raised(corrected.factor)
        found += hot_places.region_findings(hot)
        found += findings.explain(sites, sound, hot.survey.marks(), *how)
        found += self._shortcuts(context, result)
        if self._tests:
            found += Findings(exhibits=[*findings.against_tests(self._tests, x, runner)])
        return found
