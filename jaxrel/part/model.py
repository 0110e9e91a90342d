"""What every FE model does, whatever its damage law."""

import abc
import functools
from typing import Any, Generic, TypeVar

import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxrel.core.checks import fraction, require
from jaxrel.core.errors import only
from jaxrel.core.findings import Findings
from jaxrel.core.model import InputNames, Inputs, Model, ModelContext, ModelFunction
from jaxrel.core.outcome import Outcome, as_probability
from jaxrel.core.problem import check_call
from jaxrel.core.questions import gathered
from jaxrel.core.result import Result
from jaxrel.fe.cases import Source
from jaxrel.loads.duty import Duty
from jaxrel.part import checks, known, mesh_check
from jaxrel.part.assessment import Assessment
from jaxrel.part.event_loading import EventLoading
from jaxrel.part.loading import Loading
from jaxrel.part.mesh_check import Correction
from jaxrel.part.part import Part, PartKeys
from jaxrel.runtime.precision import concrete, precise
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
        self._points: dict[tuple[Part, float, Any], Points] = {}
        self._called: tuple[Any, ModelFunction] | None = None

    @abc.abstractmethod
    def discretised(self, loading: Loading) -> Points:
        """The work on the mesh that does not depend on the inputs."""

    @abc.abstractmethod
    def assessment(self, points: Points, context: ModelContext, x: Inputs) -> Assessment:
        """The law at the `completed` inputs `x`."""

    @abc.abstractmethod
    def typical(self, points: Points, context: ModelContext, x: Inputs) -> Assessment:
        """A typical law for the mesh check, where `x` has only the inputs of the duty."""

    @abc.abstractmethod
    def names(self) -> InputNames:
        """The inputs, with the required life as `cycles` and with no channels."""

    @abc.abstractmethod
    def function(self, points: Points, context: ModelContext) -> ModelFunction:
        """What each sample runs. The context has the `means` that JAX is not tracing."""

    @abc.abstractmethod
    def findings(
        self, points: Points, view: Any, context: ModelContext, result: Result
    ) -> Findings:
        """What the result says beyond the part and its mesh. `view` is at the mean inputs."""

    def assumptions(self, context: ModelContext) -> Findings:
        return Findings()

    def input_names(self) -> InputNames:
        return self.duty.with_events(self.names())

    def completed(self, x: Inputs) -> Inputs:
        ratio = self.duty.ratio
        return self.duty.in_cycles({"load": 1.0, "R": -1.0 if ratio is None else ratio, **x})

    def points(
        self, context: ModelContext, factor: float = 1.0, part: Part | None = None
    ) -> Points:
        reference = self.duty.reference(context.means)
        if (key := (part or self.part, factor, reference)) not in self._points:
            # Only the latest gains and the latest correction are worth their memory.
            kept = (k for k in self._points if factor == 1 or k[1] in (1, factor))
            self._points = {k: self._points[k] for k in kept if k[2] == reference}
            loading = EventLoading if self.duty.events else Loading
            self._points[key] = self.discretised(
                loading(key[0], self.duty, context.runner, *key[1:])
            )
        return self._points[key]

    def check_values(self, means: Inputs) -> None:
        self.duty.check_life(means, "cycles" in self.names().required)
        self.duty.check_values(self.completed(means))

    def check(self, context: ModelContext) -> None:
        self.duty.check(context)
        if self.part.has_reference:
            checks.check_stress(self.part.fields, self.duty, context)

    def _correction(self, context: ModelContext) -> tuple[Assessment | None, Correction]:
        """The part as it is meshed, at the mean inputs if they are known, and its correction."""
        if not self.part.has_reference:
            return None, Correction()
        x, coarse = {"load": 1.0, **context.means}, self.part.coarse
        check = functools.partial(mesh_check.checked, target=self.target, is_wanted=self._corrects)
        # The check does not depend on the size of the load.
        if not {*context.fixed, *context.distributions} <= {*x} or "stress" in x:
            cycle = self.completed({"load": x["load"], "R": x.get("R", self.duty.ratio or 0.0)})
            return None, check(self.typical(self.points(context), context, cycle), None)
        view = self.assessment(self.points(context), context, self.completed(x))
        if coarse is None:
            return view, check(view, None)
        return view, check(
            view, self.assessment(self.points(context, 1.0, coarse), context, view.x)
        )

    def prepare(self, context: ModelContext) -> ModelFunction:
        view, correction = self._correction(context := known.context(context))
        function = self.function(self.points(context, correction.factor), context)
        context.memo.update(view=view, correction=correction)
        context.memo.setdefault("function", function)  # unless it holds for these inputs only
        return function

    def deciding(self, known: Inputs) -> Inputs:
        """The values that a direct call is prepared for. With none, all calls share the work."""
        return dict(self.duty.reference(known))

    def _direct(self, inputs: Inputs) -> ModelFunction:
        key = sorted(inputs), self.deciding(known.values(inputs))
        if self._called is None or self._called[0] != key:
            with concrete(), gathered():
                self._called = key, self.prepare(known.direct_context(*key))
        return self._called[1]

    @precise
    def __call__(self, /, **inputs: ArrayLike) -> Outcome:
        check_call(self, inputs)
        outcome = self._direct(inputs)(**inputs)
        assert isinstance(outcome, Outcome)
        return outcome if outcome.probability is None else as_probability(outcome, jnp)

    def explain(self, context: ModelContext, result: Result) -> Findings:
        part, view, correction = self.part, context.memo["view"], context.memo["correction"]
        points = self.points(context, correction.factor)
        findings = checks.read_findings(part.fields) + self.duty.findings
        findings += Findings(checks={"Symmetry": checks.symmetry_line(part.symmetry)})
        findings += self.assumptions(context)
        if part.left_out.any():
            loading = view.loading if view else Loading(part, self.duty, context.runner)
            tensors = loading.patterns if self.duty.events else loading.tensors
            findings += checks.left_out_findings(part.field, tensors, part.left_out)
        findings += correction.with_pf(context, context.memo["function"])
        if view and correction.factor != 1:
            view = self.assessment(points, context, self.completed(context.means))
        return findings + self.findings(points, view, context, result)
