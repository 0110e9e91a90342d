"""The weakest-link model of an elastic FE result."""

import functools
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxrel.core.checks import fraction, require
from jaxrel.core.errors import at, choose
from jaxrel.core.findings import Findings, note
from jaxrel.core.model import InputNames, Inputs, KernelRunner, Model, ModelContext, ModelFunction
from jaxrel.core.outcome import Outcome, as_probability
from jaxrel.core.problem import check_call
from jaxrel.core.questions import ask, asks_later, gathered
from jaxrel.core.result import Result
from jaxrel.fe import cases as load_cases
from jaxrel.fe.selection import Selection
from jaxrel.models import fe_inputs
from jaxrel.models.coarse_mesh import Correction, known_means
from jaxrel.models.scenarios import Scenario, scenarios
from jaxrel.models.weakest_link import findings, mesh_check, questions
from jaxrel.models.weakest_link.law import CONSTANTS, R_OF_STH, FlawLaw, preset
from jaxrel.models.weakest_link.loading import Loading
from jaxrel.models.weakest_link.part import Part, Population
from jaxrel.models.weakest_link.places import Place, flaw_sizes, place_of
from jaxrel.models.weakest_link.region import Region
from jaxrel.models.weakest_link.view import View
from jaxrel.runtime.precision import concrete, precise
from jaxrel.runtime.runner import Runner
from jaxrel_kernels.mechanics import flaws as kernel

MAX_POPULATIONS = 20
_TENSILE_SIDE, _BOTH_SIDES = (0,), (0, 1)
_UNITS = {
    "V0": "mm^3",
    **dict.fromkeys(("Sth", "Rm", "yield_strength", "scale", "threshold"), "MPa"),
}
_ROTATING = "a rotating load has R = -1. Remove R, or fix it at -1."
_ROUNDING = 1e-6
_SCENARIOS = 17  # sets of inputs that are searched for those that cause failure


class WeakestLink(Model):
    """The probability that a casting fails within `cycles`, by weakest-link theory.

    The model integrates the risk of failure from random flaws over an elastic finite element (FE)
    stress field.

    The inputs (the names under `[variables]` in a study) are:

    - `load` (no unit): The factor on the FE stress that gives the peak of the cycle.
    - `R` (no unit): The stress ratio, trough over peak. It is optional for a rotating load. The
      `weibull` law takes it only if the trough puts another place in tension.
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
        cases: Load cases whose stresses are added. Each has a `factor`, and the keys in which it
            differs from the main result: `step`, `field` or `file`.
        rotating: If true, the two `cases` A and B combine as `A cos t + B sin t`, as in rotating
            bending. R is then -1.
        residual: A residual stress field, which is constant in time. Give it like a load case.
        populations: Further flaw populations, each in an element `set` or on the `surface`, with
            its own constants.
        symmetry: The number of copies of the mesh that make the whole part: 4 for a quarter model.
            It is needed if the mesh seems to be cut.
        integration: `refined` integrates inside the elements. `solver` uses only the solver's own
            integration points.
        tolerance: The relative error at which the refinement stops.
        target_pf: The failure probability for which the allowable load is reported.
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
        >>> bar = jr.WeakestLink(jr.StressField.from_points([340.0], [200.0]), material="sg-iron")
        >>> print(f"{jr.estimate(jr.Problem(bar, {'load': 1, 'R': 0.1, 'cycles': 1e7})).pf:.4f}")
        0.0577
    """

    may_hide_modes = False

    @asks_later
    def __init__(
        self,
        file: load_cases.Source | None = None,
        *,
        material: str | None = None,
        law: str = "threshold-paris",
        flaws: object = None,
        cases: Sequence[Mapping[str, Any]] = (),
        rotating: bool = False,
        residual: Mapping[str, Any] | None = None,
        populations: Sequence[Mapping[str, Any]] = (),
        symmetry: float | None = None,
        integration: str = "refined",
        tolerance: float = 0.003,
        target_pf: float = 0.001,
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
        law = choose("law", law, CONSTANTS)
        constants = preset(material) if material else {}
        require(len(populations) <= MAX_POPULATIONS, f"give at most {MAX_POPULATIONS} populations.")
        require(
            law != "weibull" or flaws is None,
            "the Weibull law has no flaw sizes. Remove the key `flaws`.",
        )
        refined = choose("integration", integration, ("refined", "solver")) == "refined"
        self._tolerance = fraction("tolerance", tolerance) if refined else None
        self._target = fraction("target_pf", target_pf)
        common = dict(file=file, field=field, step=step, components=components, units=units)
        common |= dict(mesh=mesh, sheet=sheet, decimal=decimal)
        fields, self._channels = fe_inputs.read_channels(common, cases, rotating, residual)
        self._found, self._material = fe_inputs.read_findings(fields), material
        self._fields, self._field, self._corrects = fields, fields[0], mesh_correction
        self._symmetry = symmetry = fe_inputs.check_symmetry(fields[0], symmetry)
        self._rotating, self._residual = rotating, residual is not None

        known = tuple(CONSTANTS[law])
        defaults = {
            k: v for k, v in constants.items() if k in known or (k == R_OF_STH and "Sth" in known)
        }
        base = Population(
            FlawLaw(flaw_sizes(flaws), law == "weibull"),
            defaults,
            {},
            (),
            known,
            rotating,
            _BOTH_SIDES,
        )
        self._places: list[Place] = []
        left_out = fe_inputs.left_out(fields[0], leave_out)
        self._left_out = fe_inputs.left_out_findings(fields[0], self._channels, left_out)
        rest = np.ones(len(left_out), bool)
        for number, table in enumerate(populations, 1):
            with at(f"population {number}"):
                self._places.append(place_of(fields[0], base, table, rest))
        if rest.any():
            self._places.insert(0, Place("volume" if rest.all() else "the rest", base, rest, None))
        kept = [place._replace(member=place.member & ~left_out) for place in self._places]
        self._places = [place for place in kept if place.member.any()]
        self._regions: dict[float, list[Region]] = {}  # by the factor that corrects the mesh

        self._coarse: WeakestLink | None = None
        if coarse is not None:
            with at("coarse"):
                fe_inputs.require_one_file([*cases, residual or {}])
                same: dict[str, Any] = dict(
                    material=material, law=law, flaws=flaws, cases=cases, rotating=rotating
                )
                same |= dict(residual=residual, populations=populations, symmetry=symmetry)
                same |= dict(integration=integration, tolerance=tolerance, leave_out=leave_out)
                self._coarse = WeakestLink(**same, **fe_inputs.for_coarse(common, coarse))
                for question in self._coarse.questions:
                    ask(*question)
                fe_inputs.require_same_part(self._field, self._coarse._field)  # noqa: SLF001

    def _prepared(self, runner: KernelRunner, factor: float) -> list[Region]:
        if factor not in self._regions:
            loading = Loading(
                self._field, self._channels, self._rotating, self._residual, self._symmetry, runner
            ).raised(factor)
            self._regions = {k: regions for k, regions in self._regions.items() if k == 1}
            self._regions[factor] = [
                Region(loading, p.member, p.planes, self._tolerance) for p in self._places
            ]
        return self._regions[factor]

    def input_names(self) -> InputNames:
        first = self._places[0].population
        named = [name for place in self._places for _, name in place.population.named]
        optional, needed = [], ["load", "R", *([] if first.law.weibull else ["cycles"])]
        if first.law.weibull or self._rotating:
            optional = ["R"]
        required = [n for n in dict.fromkeys([*needed, *named]) if n not in optional]
        optional += first.known
        if self._residual:
            optional.append("residual")
        if not self._rotating:
            optional.append("stress")
        return InputNames(
            required, optional, {"cycles": "the weibull law"} if first.law.weibull else {}
        )

    def _completed(self, x: Inputs) -> Inputs:
        return {"R": -1.0 if self._rotating else 0.0, "cycles": np.inf, **x}

    def unit_of(self, name: str) -> str | None:
        return _UNITS.get(name)

    def check_values(self, means: Inputs) -> None:
        x = self._completed(means)
        require(x["cycles"] > 0, f"cycles must be above 0, not {x['cycles']}.")
        require((abs(x["load"]) < np.inf) & (x["R"] < 1), "load must be finite, and R under 1.")
        require(not self._rotating or x["R"] == -1, _ROTATING)
        for name, population, *_ in self._places:
            with at(f"the flaws of {name}" if len(self._places) > 1 else None):
                constants = population.constants(x)
                population.law.require_all(constants)
                population.law.check(constants, x["R"])

    def check(self, context: ModelContext) -> None:
        require(not self._rotating or "R" not in context.distributions, _ROTATING)
        if "stress" in context.means:
            return
        view = self._view(context, context.means)
        if self._places[0].population.law.weibull and "R" in context.means and not self._rotating:
            has_compression = max(r.peaks[1] / r.peaks[0] for r in view.regions) > _ROUNDING
            require(
                self._residual or (has_compression and self._sides(context) == _BOTH_SIDES),
                "R has no effect here, as the weibull law uses only the peak stress. Remove it.",
            )
        fe_inputs.check_stress(self._fields, context)
        questions.ask_about(view, set(context.means))

    def _sides(self, context: ModelContext) -> tuple[int, ...]:
        """The compressive side matters only if the load can change sign."""
        given = self._completed({**context.fixed, **context.distributions})
        return _BOTH_SIDES if fe_inputs.may_reverse(given, context) else _TENSILE_SIDE

    def _part(self, regions: list[Region], sides: tuple[int, ...], exact: bool = False) -> Part:
        sums = [r.exact(r.loading.channels) if exact else r.reduced(sides) for r in regions]
        return Part([replace(place.population, sides=sides) for place in self._places], list(sums))

    def _view(self, context: ModelContext, x: Inputs, factor: float = 1.0) -> View:
        regions, names = self._prepared(context.runner, factor), [p.name for p in self._places]
        part = self._part(regions, self._sides(context))
        return View(part, regions=regions, names=names, x=self._completed(x), runner=context.runner)

    def _typical(self, runner: KernelRunner, x: Inputs) -> Correction:
        """The mesh check for constants that are not known."""
        regions, cycle = self._prepared(runner, 1.0), {k: x[k] for k in x.keys() & {"load", "R"}}
        view = mesh_check.Typical(
            regions=regions, names=[], x=self._completed(cycle), runner=runner
        )
        return mesh_check.checked(view, None, self._target, self._corrects)

    def _correction(self, context: ModelContext) -> tuple[View | None, Correction]:
        """The part as it is meshed, at the mean inputs if they are known, and its correction."""
        x, is_known = known_means(context)
        if "stress" in {*context.fixed, *context.distributions} or not is_known:
            return None, self._typical(context.runner, x)
        view, coarse = self._view(context, x), self._coarse
        other = None if coarse is None else functools.partial(coarse._view, context, x)  # noqa: SLF001
        return view, mesh_check.checked(view, other, self._target, self._corrects)

    def _function(self, context: ModelContext, factor: float) -> ModelFunction:
        regions = self._prepared(context.runner, factor)
        exact = self._residual and not context.distributions
        part = self._part(regions, self._sides(context), exact)
        return functools.partial(self._outcome, part, factor)

    def prepare(self, context: ModelContext) -> ModelFunction:
        view, correction = self._correction(context)
        context.memo.update(view=view, correction=correction)
        return self._function(context, correction.factor)

    @functools.cached_property
    def _direct(self) -> ModelFunction:
        with concrete(), gathered():
            factor = self._typical(Runner(), {"load": 1.0}).factor
            part = self._part(self._prepared(Runner(), factor), _BOTH_SIDES, self._residual)
        return functools.partial(self._outcome, part, factor)

    @precise
    def __call__(self, /, **inputs: ArrayLike) -> Outcome:
        check_call(self, inputs)
        return as_probability(self._direct(**inputs), jnp)  # type: ignore[arg-type]

    def _outcome(self, part: Part, factor: float, /, **inputs: ArrayLike) -> Outcome:
        x = self._completed(inputs)
        if "stress" in x:
            channels: Any = self._channels
            require(
                x["stress"].shape == (len(channels), 6),
                f"stress must have the shape ({len(channels)}, 6).",
            )
            channels = factor * jnp.hstack([x["stress"], channels[:, 6:]])
            part = replace(part, sums=[r.exact(channels, jnp) for r in self._regions[1.0]])
        cautions, first = {}, part.populations[0]
        for population in part.populations:
            population.law.require_all(population.constants(x))
        if not first.law.weibull:
            c = first.constants(x)
            beyond = kernel.closure(x["R"], c["m"]) <= first.law.toughness(c)
            cautions["R is too high for the growth law, so only static fracture is counted."] = (
                beyond | (x["R"] >= 1)
            )
        chance = -jnp.expm1(-part.hazards(x).sum())
        return Outcome(part.rupture(x), probability=chance, cautions=cautions)

    def explain(self, context: ModelContext, result: Result) -> Findings:
        view, correction = context.memo["view"], context.memo["correction"]
        own = [name for name in self._places[0].population.known if name in context.means]
        checks = {
            "Symmetry": fe_inputs.symmetry_line(self._symmetry),
            "Material": fe_inputs.material_line(self._material, own),
        }
        found = self._found + Findings(checks=checks) + self._left_out
        found += correction.with_pf(context, self._function(context, correction.factor))
        if "stress" in context.means:
            return found + note("With `stress` as an input, there are no maps or curves.")
        if correction.factor != 1:
            view = self._view(context, context.means, correction.factor)
        tails = [
            Scenario(self._completed(s.inputs), s.distance)
            for s in scenarios(context, _SCENARIOS)[1:]
        ]
        return found + findings.explain(view, context, self._target, self._tolerance, tails)
