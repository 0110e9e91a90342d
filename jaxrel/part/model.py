"""What every FE model does, whatever its damage law."""

import abc
import functools
from typing import Any, Generic, TypeVar

import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxrel.core.checks import fraction, require
from jaxrel.core.errors import only
from jaxrel.core.findings import Findings
from jaxrel.core.model import Inputs, KernelRunner, Model, ModelContext, ModelFunction
from jaxrel.core.outcome import Outcome, as_probability
from jaxrel.core.problem import check_call
from jaxrel.core.questions import gathered
from jaxrel.core.result import Result
from jaxrel.fe.cases import Source
from jaxrel.loads.duty import Duty
from jaxrel.part import checks, mesh_check
from jaxrel.part.assessment import Assessment
from jaxrel.part.loading import Loading
from jaxrel.part.mesh_check import Correction
from jaxrel.part.part import Part, PartKeys
from jaxrel.runtime.precision import concrete, precise
from jaxrel.runtime.runner import Runner
from jaxrel.tables.keyed import Tables
from jaxrel.tables.units import UnitSystem

Points = TypeVar("Points")  # the places at which a law is evaluated


class PartModel(Model, abc.ABC, Generic[Points]):
    """A part, a duty and a damage law. A subclass is the law.

    An analysis checks the mesh with the law's `assessment`, corrects the stresses if need be, and
    then samples the law's `function`.
    """

    may_hide_modes = False

    def __init__(self, file: Source | None, keys: PartKeys) -> None:
        only(keys, *PartKeys.__annotations__)
        self.target = fraction("target_pf", keys.get("target_pf", 0.001))
        self.duty = Duty.read(keys, Tables(UnitSystem()))
        self.part = Part.read(file, keys, self.duty.cases)
        self._corrects = keys.get("mesh_correction", True)
        require(
            self.part.has_reference or not (self._corrects and self.part.field.mesh),
            "under jit or vmap, the mesh of a traced field cannot be checked. Make the field once "
            "from plain arrays and trace its `varied`, or set mesh_correction=False.",
        )
        self._points: dict[tuple[Part, float], Points] = {}

    @abc.abstractmethod
    def discretised(self, loading: Loading) -> Points:
        """The work on the mesh that does not depend on the inputs."""

    @abc.abstractmethod
    def assessment(self, points: Points, context: ModelContext, x: Inputs) -> Assessment:
        """The law at the `completed` inputs `x`."""

    @abc.abstractmethod
    def typical(self, points: Points, runner: KernelRunner, x: Inputs) -> Assessment:
        """A typical law for the mesh check, where `x` has only the inputs of the duty."""

    @abc.abstractmethod
    def function(self, points: Points, context: ModelContext | None) -> ModelFunction:
        """What each sample runs. A direct call of the model has no `context`."""

    @abc.abstractmethod
    def findings(
        self, points: Points, view: Any, context: ModelContext, result: Result
    ) -> Findings:
        """What the result says beyond the part and its mesh. `view` is at the mean inputs."""

    def assumptions(self, context: ModelContext) -> Findings:
        return Findings()

    def completed(self, x: Inputs) -> Inputs:
        ratio = self.duty.ratio
        return {"load": 1.0, "R": -1.0 if ratio is None else ratio, **x}

    def points(self, runner: KernelRunner, factor: float = 1.0, part: Part | None = None) -> Points:
        if (key := (part or self.part, factor)) not in self._points:
            if factor != 1:  # only the latest correction is worth its memory
                self._points = {k: v for k, v in self._points.items() if k[1] in (1, factor)}
            self._points[key] = self.discretised(Loading(key[0], self.duty, runner, factor))
        return self._points[key]

    def check_values(self, means: Inputs) -> None:
        self.duty.check_values(self.completed(means))

    def check(self, context: ModelContext) -> None:
        self.duty.check(context)
        if self.part.has_reference:
            checks.check_stress(self.part.fields, self.duty, context)

    def correction_of(self, view: Assessment, coarse: Assessment | None = None) -> Correction:
        return mesh_check.checked(view, coarse, self.target, self._corrects)

    def _typical_correction(self, runner: KernelRunner, x: Inputs) -> Correction:
        if not self.part.has_reference:
            return Correction()
        cycle = self.completed({name: x[name] for name in x.keys() & {"load", "R"}})
        return self.correction_of(self.typical(self.points(runner), runner, cycle))

    def _correction(self, context: ModelContext) -> tuple[Assessment | None, Correction]:
        """The part as it is meshed, at the mean inputs if they are known, and its correction."""
        x, is_known = mesh_check.known_means(context)
        if not (is_known and self.part.has_reference) or "stress" in x:
            return None, self._typical_correction(context.runner, x)
        x, coarse = self.completed(x), self.part.coarse
        view = self.assessment(self.points(context.runner), context, x)
        if coarse is None:
            return view, self.correction_of(view)
        other = self.assessment(self.points(context.runner, 1.0, coarse), context, x)
        return view, self.correction_of(view, other)

    def prepare(self, context: ModelContext) -> ModelFunction:
        view, correction = self._correction(context)
        function = self.function(self.points(context.runner, correction.factor), context)
        context.memo.update(view=view, correction=correction)
        context.memo.setdefault("any_load", function)  # unless the function holds for one load only
        return function

    @functools.cached_property
    def _direct(self) -> ModelFunction:
        with concrete(), gathered():
            factor = self._typical_correction(Runner(), {"R": self.duty.ratio or 0.0}).factor
            return self.function(self.points(Runner(), factor), None)

    @precise
    def __call__(self, /, **inputs: ArrayLike) -> Outcome:
        check_call(self, inputs)
        outcome = self._direct(**inputs)
        assert isinstance(outcome, Outcome)
        return outcome if outcome.probability is None else as_probability(outcome, jnp)

    def explain(self, context: ModelContext, result: Result) -> Findings:
        part, view, correction = self.part, context.memo["view"], context.memo["correction"]
        points = self.points(context.runner, correction.factor)
        findings = checks.read_findings(part.fields) + self.duty.findings
        findings += Findings(checks={"Symmetry": checks.symmetry_line(part.symmetry)})
        findings += self.assumptions(context)
        if part.left_out.any():
            tensors = Loading(part, self.duty, context.runner).tensors
            findings += checks.left_out_findings(part.field, tensors, part.left_out)
        findings += correction.with_pf(context, context.memo["any_load"])
        if view and correction.factor != 1:
            view = self.assessment(points, context, self.completed(context.means))
        return findings + self.findings(points, view, context, result)
