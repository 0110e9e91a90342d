"""The model of a part whose defects were measured."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxrel.core.checks import fraction, require
from jaxrel.core.errors import InputError, at
from jaxrel.core.findings import Findings, note
from jaxrel.core.model import InputNames, Inputs, ModelContext, ModelFunction
from jaxrel.core.outcome import Outcome
from jaxrel.core.questions import are_open, ask, asks_later
from jaxrel.core.result import Result
from jaxrel.core.summary import number
from jaxrel.core.toml_lines import toml
from jaxrel.fe.cases import Source
from jaxrel.fe.symmetry import cuts_seen
from jaxrel.models.defects import charts, findings, inputs, modes, questions, settings
from jaxrel.models.defects.casting import Casting, Prepared, owners_in
from jaxrel.models.defects.scan import judged, listed_in
from jaxrel.models.defects.sound_metal import sound_metal
from jaxrel.models.defects.specimens import specimens_of
from jaxrel.models.defects.verdict import verdict
from jaxrel.models.defects.view import DefectAssessment, PopulationAssessment, ScanAssessment
from jaxrel.models.defects.volumes import Physics, hazards
from jaxrel.part import checks, known
from jaxrel.part.loading import Loading
from jaxrel.part.model import PartModel
from jaxrel.part.part import PartKeys
from jaxrel.part.volume import Typical
from jaxrel.tables.keyed import Tables
from jaxrel.tables.units import UnitSystem
from jaxrel_kernels.compiling.selection import smaller, smallest

_UNITS = {"fatigue_range": "MPa", "Rm": "MPa", "Rz": "um", "final_size": "um"}
_UNITS |= dict.fromkeys(("dKth", "DK1", "Kth", "Kc"), "MPa m^0.5")


def _outcome(arrays: Any, extremes: Any, x: Inputs, *, physics: Physics) -> Outcome:
    sound = sound_metal(physics.mechanics, x, extremes)
    if physics.populations:
        chance = -jnp.expm1(-hazards(physics, arrays, x).sum())
        return Outcome(sound.margin if sound else None, probability=chance)
    local, sizes = judged(x, *arrays, mechanics=physics.mechanics), arrays[-1]
    margin, life = smallest(local["critical"] - sizes), smallest(local["life"])
    if sound:
        margin, life = smaller(margin, sound.margin), smaller(life, sound.life)
    return Outcome(margin, life=life if physics.mechanics.grows else None)


class Defects(PartModel[Casting]):
    """The probability that a part fails from one of its defects within `cycles`.

    The model combines a finite element (FE) stress field with a measured population of defects, or
    with the scan of one part. Defect sizes are Murakami's sqrt(area), in micrometres. Volumes are
    in mm3, the stress intensity factor K is in MPa sqrt(m), and growth rates are in m per cycle.

    The inputs (the names under `[variables]` in a study) are:

    - `load` (no unit): The factor on the FE stress that gives the peak of the cycle.
    - `R` (no unit): The stress ratio, trough over peak. It is -1 for a rotating load. With a
      `spectrum`, a `history` or `steps`, it is the ratio at which the constants were measured.
      Closure moves `dKth` and the growth rate to the local ratio.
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
        material: An alloy group of the FKM guideline: `cast-steel`, `sg-iron`, `grey-iron` or
            `cast-aluminium`. It uses the inputs `Rm` and `Rz`.
        threshold: A table `{"R": [...], "dKth": [...]}`, in MPa sqrt(m), that replaces the input
            `dKth`.
        fatigue_limit: A table `{"R": [...], "fatigue_range": [...]}`, in MPa, that replaces the
            input `fatigue_range`.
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
        tolerance: The relative error at which the integration over the part stops refining.
        **keys: The keys of the duty (`cases`, `rotating`, `steps`, `residual`, `spectrum`,
            `history`) and of the part (`step`, `units`, `symmetry`, `leave_out`, `coarse` and so
            on). See `DutyKeys` and `PartKeys`.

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

    needs_float64 = True

    @asks_later
    def __init__(
        self,
        file: Source | None = None,
        *,
        population: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
        populations: Sequence[Mapping[str, Any]] = (),
        scan: Mapping[str, Any] | None = None,
        law: str | Mapping[str, Any] | Callable[..., Any] | None = None,
        material: str | None = None,
        threshold: Mapping[str, Any] | None = None,
        fatigue_limit: Mapping[str, Any] | None = None,
        inspections: Sequence[float] = (),
        pod: object = None,
        pod_ceiling: float = 1.0,
        misses: str | None = None,
        tests: Mapping[str, Any] | None = None,
        tolerance: float = 0.003,
        **keys: Unpack[PartKeys],
    ) -> None:
        tables, tolerance = Tables(UnitSystem()), fraction("tolerance", tolerance)
        with at("scan"):
            self._listed = None if scan is None else listed_in(scan, tables)
        with at("tests"):
            self._tests = None if tests is None else specimens_of(tests, tables)
        self._sets = settings.populations_of(population, populations, tables)
        if not self._sets and not self._listed:
            raise InputError("give a `population` of defects, or the `scan` of one part.")
        require(bool(self._sets) or not len(inspections), "inspections need a `population`.")
        super().__init__(file, keys)
        self._mechanics = settings.mechanics_of(
            law,
            tables,
            material=material,
            threshold=threshold,
            fatigue_limit=fatigue_limit,
            duty=self.duty,
            inspections=inspections,
            detection=(pod, pod_ceiling, misses),
            tolerance=tolerance,
        )
        self._check_part(keys.get("symmetry"))
        self._tolerance = tolerance
        self._of_tables, self._material = tables.found, material
        self._physics = Physics(self._mechanics, owners_in(self.part, self._sets).populations)

    def _check_part(self, symmetry: float | None) -> None:
        part = self.part
        require(
            part.has_reference,
            "under jit or vmap, the depths in a traced field cannot be found. Make the field once "
            "from plain arrays, and trace its `varied`.",
        )
        require(
            bool(self._sets) or part.arrays.points is None,
            "a scan belongs to one shape, so its nodes cannot be traced. Trace only the stress.",
        )
        if part.surface.cuts and self._sets:
            checks.symmetry_of(part.field, symmetry, is_cut=True)
        if symmetry is None and not part.cuts and (planes := cuts_seen(part.field).planes):
            line = f"except_planes = {toml(planes if planes[1:] else planes[0])}"
            ask("which faces are cuts, and no free surface? A whole part has none.", line)

    def names(self) -> InputNames:
        return inputs.names(self._physics, self.duty)

    def unit_of(self, name: str) -> str | None:
        return _UNITS.get(name)

    def completed(self, x: Inputs) -> Inputs:
        return super().completed({"cycles": np.inf, **x})

    def check_values(self, means: Inputs) -> None:
        inputs.check(self._physics, self.completed(means))
        super().check_values(means)

    def check(self, context: ModelContext) -> None:
        super().check(context)
        inputs.check_ratio(self._physics, self.duty, context)
        guess = {"R": inputs.USUAL_R} if self.duty.block and are_open() else {}
        x = self.completed({**guess, **context.means})
        questions.ask_about(self.assessment(self.points(context), context, x))

    def discretised(self, loading: Loading) -> Casting:
        loading.require_one_cycle()
        owners = owners_in(loading.part, self._sets)
        return Casting(loading, owners, self._listed, self._mechanics, self._tolerance)

    def _prepared(self, casting: Casting, context: ModelContext) -> Prepared:
        return casting.prepared(self.duty.may_reverse(context))

    def assessment(
        self, points: Casting, context: ModelContext, x: Inputs, of_scan: bool = False
    ) -> DefectAssessment:
        prepared = self._prepared(points, context)
        random = tuple(
            dict.fromkeys(
                ["load", "cycles", *self.duty.in_cycles(dict.fromkeys(context.distributions, 1))]
            )
        )
        common: dict[str, Any] = dict(regions=points.regions, names=points.owners.names)
        common |= dict(loading=points.loading, x=x, runner=context.runner)
        first = points.physics.mechanics, prepared.extremes, random
        if of_scan or not self._sets:
            return ScanAssessment(*first, prepared.scan, **common)
        return PopulationAssessment(
            *first, points.physics, prepared.shares, prepared.skin, **common
        )

    def typical(self, points: Casting, context: ModelContext, x: Inputs) -> Typical:
        return Typical(loading=points.loading, regions=points.regions, x=x, runner=context.runner)

    def _traced(self, prepared: Prepared) -> tuple[Any, Any]:
        arrays = self.part.arrays
        if self._sets:
            volumes = [share.traced(arrays) for share in prepared.shares]
            return volumes, prepared.traced_extremes(arrays)
        stresses = prepared.body.traced_stresses(arrays, prepared.scan.places)
        return (stresses, *prepared.scan.arrays[1:]), prepared.traced_extremes(arrays)

    def function(self, points: Casting, context: ModelContext) -> ModelFunction:
        prepared = self._prepared(points, context)
        defects = [s.volumes for s in prepared.shares] if self._sets else prepared.scan.arrays
        plain = defects, prepared.extremes

        def outcome(**given: ArrayLike) -> Outcome:
            x = self.completed(given)
            flaws, extremes = self._traced(prepared) if self.part.is_traced else plain
            if known.is_direct(context):
                x = {name: value * 1.0 for name, value in x.items()}
                found = known.call(_outcome, flaws, extremes, x, physics=points.physics)
            else:
                found = _outcome(flaws, extremes, x, physics=points.physics)
            return found if found.life is None else self.duty.with_lives(found)

        return outcome

    def assumptions(self, context: ModelContext) -> Findings:
        cuts, surface = self.part.cuts, "Every outer face of the mesh is free"
        surface += f", except on {' and '.join(cut.name for cut in cuts)}." if cuts else "."
        assumed = Findings(checks={"Surface": surface}) + self._of_tables
        if self.part.symmetry != 1 and not cuts:
            assumed += note(checks.CUTS_ARE_FREE)
        x = self.completed(context.means)
        return assumed + inputs.assumptions(self._mechanics, x, self._material, self.duty.life_unit)

    def findings(
        self, points: Casting, view: DefectAssessment, context: ModelContext, result: Result
    ) -> Findings:
        peak, where = view.peak_stress + 0.0, " at the mean inputs" if context.distributions else ""
        told = Findings(
            rows={f"Peak stress{where}": f"{number(peak)} MPa"}, details={"peak_stress": peak}
        )
        if isinstance(view, PopulationAssessment):
            more, marks, dots = findings.of_population(view, context, self.target, self._tolerance)
            more += modes.findings(view, context, result, self.completed)
        else:
            more, marks, dots = findings.of_scan_alone(view, context, self.target)
        told += more
        if self._listed:
            scan: Any = self.assessment(points, context, view.x, True) if self._sets else view
            pf = None if self._sets else result.pf
            judgement, scanned = verdict(scan, context, self.target, pf)
            answer = f"{told.answer} {judgement.answer}".strip()
            told, dots = told + judgement + Findings(answer=answer), [*scanned, *dots]
        planes = self._prepared(points, context).body.planes
        plots = (
            functools.partial(charts.acceptance_map, view, planes, marks),
            functools.partial(charts.kitagawa, view, self._tests, dots),
        )
        return Findings(exhibits=[*plots]) + told
