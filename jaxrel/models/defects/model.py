"""The model of a part whose defects were measured."""

import functools
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxrel.core.checks import fraction, require
from jaxrel.core.errors import InputError, at
from jaxrel.core.findings import Findings
from jaxrel.core.model import InputNames, Inputs, KernelRunner, Model, ModelContext, ModelFunction
from jaxrel.core.outcome import Outcome, as_probability
from jaxrel.core.problem import check_call
from jaxrel.core.questions import are_open, ask, asks_later, gathered
from jaxrel.core.result import Result
from jaxrel.core.summary import number
from jaxrel.core.toml_lines import toml
from jaxrel.fe import cases as load_cases
from jaxrel.fe.selection import Selection
from jaxrel.fe.surface import Planes as CutPlanes
from jaxrel.fe.surface import cuts_of
from jaxrel.fe.symmetry import cuts_seen
from jaxrel.models import fe_inputs
from jaxrel.models.coarse_mesh import Correction, known_means
from jaxrel.models.columns import Tables
from jaxrel.models.defects import charts, findings, inputs, part, questions, settings
from jaxrel.models.defects.casting import Casting, Prepared
from jaxrel.models.defects.part import Physics, Volumes
from jaxrel.models.defects.scan import judged, listed_in
from jaxrel.models.defects.skin import Resolution
from jaxrel.models.defects.sound_metal import sound_metal
from jaxrel.models.defects.specimens import specimens_of
from jaxrel.models.defects.verdict import verdict
from jaxrel.models.defects.view import PopulationView, ScanView, View
from jaxrel.models.scenarios import Scenario, scenarios
from jaxrel.models.weakest_link import mesh_check
from jaxrel.models.weakest_link.loading import Loading
from jaxrel.runtime.precision import concrete, precise
from jaxrel.runtime.runner import Runner
from jaxrel.tables.units import UnitSystem
from jaxrel_kernels.compiling.selection import smaller, smallest

_SCENARIOS = 17  # sets of inputs that are searched for those that cause failure
_UNITS = {"fatigue_range": "MPa", "Rm": "MPa", "Rz": "um", "final_size": "um"}
_UNITS |= dict.fromkeys(("dKth", "DK1", "Kth", "Kc"), "MPa m^0.5")
Arrays = list[Volumes] | tuple[np.ndarray, np.ndarray, np.ndarray]  # of populations, or of a scan


def _outcome(arrays: Any, extremes: Any, x: Inputs, *, physics: Physics) -> Outcome:
    sound = sound_metal(physics.mechanics, x, extremes)
    if physics.populations:
        chance = -jnp.expm1(-part.hazards(physics, arrays, x).sum())
        return Outcome(sound.margin if sound else None, probability=chance)
    local, sizes = judged(x, *arrays, mechanics=physics.mechanics), arrays[-1]
    margin, life = smallest(local["critical"] - sizes), smallest(local["life"])
    if sound:
        margin, life = smaller(margin, sound.margin), smaller(life, sound.life)
    return Outcome(margin, life=life if physics.mechanics.grows else None)


class Defects(Model):
    """The probability that a part fails from one of its defects within `cycles`.

    The model combines a finite element (FE) stress field with a measured population of defects, or
    with the scan of one part. Defect sizes are Murakami's sqrt(area), in micrometres. Volumes are
    in mm3, the stress intensity factor K is in MPa sqrt(m), and growth rates are in m per cycle.

    The inputs (the names under `[variables]` in a study) are:

    - `load` (no unit): The factor on the FE stress that gives the peak of the cycle.
    - `R` (no unit): The stress ratio, trough over peak. It is -1 for a rotating load. With a
      `spectrum`, it is the ratio at which the constants were measured. Closure moves `dKth` and
      the growth rate to the local ratio.
    - `cycles` (cycles): The required life, or `inf`. Without a `law`, the result is for infinite
      life.
    - `dKth` (MPa sqrt(m)): The threshold range of a long crack.
    - `fatigue_range` (MPa): The fatigue limit of defect-free metal, as a range. Sound metal fails
      above it, on an S-N curve with `knee` (cycles, default 1e6), `slope` (default 5) and, for a
      spectrum, `damage_sum` (default 0.3).
    - `C` (m per cycle), `m` (no unit) and the other constants of the `law`: See `CrackGrowth`.
    - `Kc` (MPa sqrt(m)), `final_size` (micrometres): The fracture toughness and the final crack
      size. A finite life needs at least one of them.
    - `Y_inside`, `Y_surface` (no unit, defaults 0.5 and 0.65): The geometry factors of an internal
      and of a surface defect.
    - `mean_sensitivity` (no unit, optional): The mean stress sensitivity M of the FKM guideline.
    - `Rm` (MPa): The tensile strength. The part fails if its peak stress reaches it.
    - `Rz` (micrometres, optional): The surface roughness, with `material` only.
    - `threshold_factor` (no unit, default 1): A factor on a `threshold` table.
    - `residual` (no unit, default 1): A factor on the residual stress field, if there is one.
    - Any name that a formula in a population uses.

    Args:
        file: An elastic FE result with its mesh, as a path or a `StressField`.
        population: The number of defects of each size, such as `{"largest": jr.Gumbel(location=80,
            scale=20), "volume": 100}`. The populations in a list are added. `fit_defects` makes one
            from measured sizes.
        populations: Further populations, each for one `set` of elements.
        scan: The defects of one part, to be accepted or rejected: a `file`, and the keys that
            position the scan on the mesh.
        law: Any growth law of `CrackGrowth`. Without a law, only the fatigue limit is assessed.
        except_planes: Cut planes, such as symmetry planes, that are not free surfaces: `{"x": 0}`.
        material: An alloy group of the FKM guideline: `cast-steel`, `sg-iron`, `grey-iron` or
            `cast-aluminium`. It uses the inputs `Rm` and `Rz`.
        threshold: A table `{"R": [...], "dKth": [...]}`, in MPa sqrt(m), that replaces the input
            `dKth`.
        fatigue_limit: A table `{"R": [...], "fatigue_range": [...]}`, in MPa, that replaces the
            input `fatigue_range`.
        spectrum: A block of load levels, written as in `CrackGrowth`. Each value, times `load`, is
            a factor on the FE stress.
        inspections: The cycle counts at which the part is inspected. 0 is the new part.
        pod: The probability of detection against sqrt(area), in micrometres. Give a distribution,
            or a table `{"sqrt_area": [...], "pod": [...]}`.
        pod_ceiling: A factor on `pod`, above 0 and at most 1, for a method that misses some cracks
            of any size.
        misses: `independent` if the inspections miss a crack independently of each other.
            `persistent` if a crack is equally hard to detect each time, so that only the best
            inspection counts. It is asked for where it matters.
        tests: Specimens to show on the Kitagawa diagram: a `file`, or lists of `stress_range` (MPa)
            and `sqrt_area` (micrometres).
        cases: Load cases whose stresses are added. Each has a `factor`, and the keys in which it
            differs from the main result: `step`, `field` or `file`.
        rotating: If true, the two `cases` A and B combine as `A cos t + B sin t`, as in rotating
            bending. R is then -1.
        residual: A residual stress field, which is constant in time. Give it like a load case.
        symmetry: The number of copies of the mesh that make the whole part: 4 for a quarter model.
            It is needed if the mesh seems to be cut.
        tolerance: The relative error at which the integration over the part stops refining.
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
        >>> corners = [[x, y, z] for z in (0, 40) for x, y in ((0, 0), (10, 0), (10, 10), (0, 10))]
        >>> cells, stress = {"hex8": [list(range(8))]}, [[0, 0, 1, 0, 0, 0]] * 8
        >>> block = jr.StressField.from_mesh(corners, cells, stress, "node")
        >>> pores = {"largest": jr.Gumbel(location=80, scale=20), "volume": 100}
        >>> model = jr.Defects(block, population=pores)
        >>> print(f"{model(load=190, R=0, dKth=3.5, fatigue_range=315).probability:.3f}")
        0.038
    """

    may_hide_modes = False
    needs_float64 = True

    @asks_later
    def __init__(
        self,
        file: load_cases.Source | None = None,
        *,
        population: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
        populations: Sequence[Mapping[str, Any]] = (),
        scan: Mapping[str, Any] | None = None,
        law: str | Mapping[str, Any] | Callable[..., Any] | None = None,
        except_planes: CutPlanes = (),
        material: str | None = None,
        threshold: Mapping[str, Any] | None = None,
        fatigue_limit: Mapping[str, Any] | None = None,
        spectrum: Sequence[Mapping[str, Any]] | Mapping[str, Any] | None = None,
        inspections: Sequence[float] = (),
        pod: object = None,
        pod_ceiling: float = 1.0,
        misses: str | None = None,
        tests: Mapping[str, Any] | None = None,
        cases: Sequence[Mapping[str, Any]] = (),
        rotating: bool = False,
        residual: Mapping[str, Any] | None = None,
        symmetry: float | None = None,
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
        require(
            not (rotating and spectrum),
            "a rotating load takes no spectrum. Remove `rotating` or `spectrum`.",
        )
        self._target, tables = fraction("target_pf", target_pf), Tables(UnitSystem())
        tolerance = fraction("tolerance", tolerance)
        self._mechanics = settings.mechanics_of(
            law,
            tables,
            material=material,
            threshold=threshold,
            fatigue_limit=fatigue_limit,
            spectrum=spectrum,
            inspections=inspections,
            detection=(pod, pod_ceiling, misses),
            tolerance=tolerance,
        )
        with at("scan"):
            listed = None if scan is None else listed_in(scan, tables)
        with at("tests"):
            self._tests = None if tests is None else specimens_of(tests, tables)
        sets = settings.populations_of(population, populations, tables)
        if not sets and not listed:
            raise InputError("give a `population` of defects, or the `scan` of one part.")
        require(bool(sets) or not len(inspections), "inspections need a `population`.")
        with at("except_planes"):
            cuts = cuts_of(except_planes)
        common = dict(file=file, field=field, step=step, components=components, units=units)
        common |= dict(mesh=mesh, sheet=sheet, decimal=decimal)
        resolution = Resolution(tolerance, self._mechanics.depths)

        def casting(source: Mapping[str, Any]) -> Casting:
            fields, channels = fe_inputs.read_channels(source, cases, rotating, residual)
            copies = fe_inputs.check_symmetry(fields[0], symmetry, bool(cuts and sets))
            if symmetry is None and not cuts and (planes := cuts_seen(fields[0]).planes):
                line = f"except_planes = {toml(planes if planes[1:] else planes[0])}"
                ask("which faces are cuts, and no free surface? A whole part has none.", line)
            loading = Loading(fields[0], channels, rotating, residual is not None, copies, Runner())
            return Casting(fields, loading, cuts, sets, listed, leave_out, resolution)

        self._casting, self._coarse = casting(common), None
        if coarse is not None:
            with at("coarse"):
                fe_inputs.require_one_file([*cases, residual or {}])
                self._coarse = casting(fe_inputs.for_coarse(common, coarse))
                fe_inputs.require_same_part(self._casting.loading.field, self._coarse.loading.field)
        self._found, self._material, self._corrects = tables.found, material, mesh_correction
        self._physics = Physics(self._mechanics, self._casting.populations)

    def input_names(self) -> InputNames:
        return inputs.names(self._physics, self._casting.loading)

    def unit_of(self, name: str) -> str | None:
        return _UNITS.get(name)

    def _completed(self, x: Inputs) -> Inputs:
        # With a spectrum, R is only the ratio at which the constants were measured.
        ratio = self._mechanics.block.ratio if self._mechanics.block else None
        return {"R": -1.0 if ratio is None else ratio, "cycles": np.inf, **x}

    def check_values(self, means: Inputs) -> None:
        inputs.check(self._physics, self._casting.loading, self._completed(means))

    def check(self, context: ModelContext) -> None:
        block = self._mechanics.block
        inputs.check_ratio(self._physics, self._casting.loading, context)
        factor = max(block.highs.max(), -block.lows.min()) if block else 1.0
        fe_inputs.check_stress(self._casting.fields, context, factor)
        guess = {"R": inputs.USUAL_R} if block and are_open() else {}
        questions.ask_about(
            self._view(self._prepared(context), context, {**guess, **context.means})
        )

    def _prepared(
        self, context: ModelContext, factor: float = 1.0, casting: Casting | None = None
    ) -> Prepared:
        given = self._completed({**context.fixed, **context.distributions})
        if block := self._mechanics.block:
            given = {**given, "R": block.lows.min()}
        reverses = fe_inputs.may_reverse(given, context)
        return (casting or self._casting).prepared(reverses, context.runner, factor)

    def _view(
        self, prepared: Prepared, context: ModelContext, x: Inputs, of_scan: bool = False
    ) -> View:
        random = tuple(dict.fromkeys(["load", "cycles", *context.distributions]))
        common: dict[str, Any] = dict(regions=prepared.regions, names=self._casting.names)
        common |= dict(x=self._completed(x), runner=context.runner)
        first = self._mechanics, prepared.extremes, random
        if of_scan or not self._physics.populations:
            return ScanView(*first, prepared.scan, **common)
        return PopulationView(*first, self._physics, prepared.shares, prepared.skin, **common)

    def _typical(self, prepared: Prepared, runner: KernelRunner, x: Inputs) -> Correction:
        """The mesh check for constants that are not known."""
        cycle = self._completed({k: x[k] for k in x.keys() & {"load", "R"}})
        view = mesh_check.Typical(regions=prepared.regions, names=[], x=cycle, runner=runner)
        return mesh_check.checked(view, None, self._target, self._corrects)

    def _correction(self, context: ModelContext) -> tuple[View | None, Correction]:
        """The part as it is meshed, at the mean inputs if they are known, and its correction."""
        x, is_known = known_means(context)
        if not is_known:
            return None, self._typical(self._prepared(context), context.runner, x)

        def coarse() -> View:
            return self._view(self._prepared(context, casting=self._coarse), context, x)

        view, other = (
            self._view(self._prepared(context), context, x),
            coarse if self._coarse else None,
        )
        return view, mesh_check.checked(view, other, self._target, self._corrects)

    def _arrays(self, prepared: Prepared) -> tuple[Arrays, np.ndarray]:
        if self._physics.populations:
            return [share.volumes for share in prepared.shares], prepared.extremes
        return prepared.scan.arrays, prepared.extremes

    def _function(self, prepared: Prepared) -> ModelFunction:
        arrays = self._arrays(prepared)
        return lambda **given: _outcome(*arrays, self._completed(given), physics=self._physics)

    def prepare(self, context: ModelContext) -> ModelFunction:
        view, correction = self._correction(context)
        context.memo.update(view=view, correction=correction)
        return self._function(self._prepared(context, correction.factor))

    @functools.cached_property
    def _direct(self) -> tuple[Arrays, np.ndarray]:
        with concrete(), gathered():
            meshed = self._casting.prepared(True, Runner())
            factor = self._typical(meshed, Runner(), {"load": 1.0, "R": 0.0}).factor
            return self._arrays(self._casting.prepared(True, Runner(), factor))

    @precise
    def __call__(self, /, **given: ArrayLike) -> Outcome:
        check_call(self, given)
        x = {name: value * 1.0 for name, value in self._completed(given).items()}
        outcome = Runner().call(_outcome, *self._direct, x, physics=self._physics)
        return as_probability(outcome, jnp) if self._physics.populations else outcome

    def explain(self, context: ModelContext, result: Result) -> Findings:
        casting, target = self._casting, self._target
        view, correction = context.memo["view"], context.memo["correction"]
        prepared = self._prepared(context, correction.factor)
        if correction.factor != 1:
            view = self._view(prepared, context, context.means)
        peak = findings.peak_stress(view) + 0.0
        where = " at the mean inputs" if context.distributions else ""
        found = casting.findings() + self._found
        found += inputs.findings(self._mechanics, view.x, self._material)
        found += correction.with_pf(context, self._function(prepared))
        found += Findings(
            rows={f"Peak stress{where}": f"{number(peak)} MPa"}, details={"peak_stress": peak}
        )
        if is_population := isinstance(view, PopulationView):
            tails = [
                Scenario(self._completed(s.inputs), s.distance)
                for s in scenarios(context, _SCENARIOS)[1:]
            ]
            own = findings.of_population(view, context, target, casting.resolution.tolerance, tails)
        else:
            own = findings.of_scan_alone(view, context, target)
        found, points = found + own.found, own.points
        if casting.listed:
            scan: Any = self._view(prepared, context, view.x, True) if is_population else view
            judgement, scanned = verdict(
                scan, context, target, None if is_population else result.pf
            )
            answer = f"{found.answer} {judgement.answer}".strip()
            found, points = found + judgement + Findings(answer=answer), [*scanned, *points]
        plots = (
            functools.partial(charts.acceptance_map, view, prepared.body.planes, own.marks),
            functools.partial(charts.kitagawa, view, self._tests, points),
        )
        return Findings(exhibits=[*plots]) + found
