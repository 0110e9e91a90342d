"""An FE model whose life is that of its worst plane."""

import math
import operator
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxrel.core.checks import is_traced, require
from jaxrel.core.findings import Findings, note
from jaxrel.core.model import Inputs, KernelRunner, ModelContext, ModelFunction, RandomInput
from jaxrel.core.outcome import Outcome
from jaxrel.core.result import Result
from jaxrel.core.scenarios import scenarios
from jaxrel.core.summary import number
from jaxrel.fe.cases import Source
from jaxrel.part import allowable, known
from jaxrel.part.life import duty_findings, estimates, findings
from jaxrel.part.life.assessment import LifeAssessment
from jaxrel.part.life.estimates import Setting
from jaxrel.part.life.kept import Kept, kept_for, likely_failure, outcome_of
from jaxrel.part.life.law import SCATTER, PlaneLaw
from jaxrel.part.life.search import Judge, Search
from jaxrel.part.model import PartModel
from jaxrel.part.part import PartKeys
from jaxrel.part.sites import Sites
from jaxrel.probability.families import LogNormal
from jaxrel_kernels.compiling.selection import largest

_SCATTER_COV = 0.1  # it gives the low tail of the A357 tests about the estimate from Rm
_TAILS, _TAILS_OF_GAINS = 16, 48
_LOADS = 0.4, 2.5  # factors, for the search for the allowable load
# For inputs that JAX is tracing: stresses in MPa, ratios, and the gains of a channel.
_STRESSES, _RATIOS, _GAINS = (100, 400, 1600), (-1.0, 0.0, 0.7), (0.5, 0.75, 1.3, 2.0)


def _on_kept(setting: Setting, kept: Kept, *, has_modes: bool) -> Outcome:
    lives, static = jax.tree.map(jnp.asarray, kept).lives(setting)
    return outcome_of(setting, lives, static, has_modes)


def _everywhere(setting: Setting, tensors: Any, gradients: Any, has_modes: bool) -> Outcome:
    """For stresses whose values are not known, so that no plane can be chosen in advance."""
    tensors, kinds = jnp.asarray(tensors), setting.law.kinds({})
    lives, _ = estimates.estimated(setting, tensors, jnp.asarray(gradients), kinds=kinds)
    static = setting.static_stresses(tensors, setting.table.cycles.ends[:, 0]).ravel()
    return outcome_of(setting, jax.tree.map(jnp.ravel, lives), largest(static), has_modes)


class PlaneModel(PartModel[Sites]):
    """A subclass sets `law`, and `typical_inputs` to stand in for those that JAX is tracing."""

    law: PlaneLaw
    typical_inputs: ClassVar[Inputs]
    has_modes = True  # whether fatigue and rupture are reported apart

    def __init__(self, file: Source | None, keys: PartKeys) -> None:
        keys["symmetry"] = keys.get("symmetry") or 1  # the worst point is the same in every copy
        super().__init__(file, keys)
        self._searches: dict[Any, Search] = {}

    def is_estimated(self, given: Collection[str]) -> bool:
        """Whether the fatigue strength comes from the tensile strength, with these inputs."""
        return False

    def scatter_for(
        self, random: Collection[str], given: Collection[str]
    ) -> Mapping[str, RandomInput]:
        has_life = not {"cycles", *self.duty.lives}.isdisjoint(given)
        if random and has_life and SCATTER not in given and self.is_estimated(given):
            return {SCATTER: LogNormal(mean=1.0, cov=_SCATTER_COV)}
        return {}

    def check_values(self, means: Inputs) -> None:
        for name in means.keys() & {"cycles", SCATTER}:
            require(means[name] > 0, f"{name} must be above 0, not {means[name]}.")
        require(
            means.get("R", 0) != 1,
            "R = 1 is a steady load, with no cycles. For a fully reversed load, set R = -1.",
        )
        super().check_values(means)

    def search(self, sites: Sites, x: Inputs, runner: KernelRunner) -> Search:
        key = sites, *sorted((name, float(value)) for name, value in x.items() if name != "cycles")
        if key not in self._searches:
            self._searches = {k: s for k, s in self._searches.items() if k[0] is not sites}
            self._searches = dict([*self._searches.items()][-2:])
            self._searches[key] = Search(Judge(self.law, sites, x, runner))
        self._searches[key].judge.runner = runner  # that of this analysis, which records its time
        return self._searches[key]

    def _view(self, sites: Sites, runner: KernelRunner, x: Inputs) -> LifeAssessment:
        search = self.search(sites, x, runner)
        return LifeAssessment(loading=sites.loading, search=search, x=x, runner=runner)

    def assessment(self, points: Sites, context: ModelContext, x: Inputs) -> LifeAssessment:
        return self._view(points, context.runner, x)

    def typical(self, points: Sites, context: ModelContext, x: Inputs) -> LifeAssessment:
        return self._view(points, context.runner, self._stand_ins(context))

    def _stand_ins(self, context: ModelContext) -> Inputs:
        names = {*context.fixed, *context.distributions}
        typical = {name: value for name, value in self.typical_inputs.items() if name in names}
        return self.completed(typical | {**context.means})

    def _others(self, search: Search, context: ModelContext) -> Iterator[Inputs]:
        """Inputs at which other planes may be the worst."""
        x, means = search.judge.x, context.means
        unknown = {*context.fixed, *context.distributions} - means.keys()
        random = {name: own for name, own in context.distributions.items() if name in means}
        count = _TAILS_OF_GAINS if random.keys() & self.duty.channels else _TAILS
        for tail in scenarios(replace(context, distributions=random), count + 1)[1:]:
            yield {**x, **self.duty.in_cycles(tail.inputs)}
        if self.duty.events and random and not unknown and "cycles" in self.completed(means):
            yield likely_failure(search, context, self.completed)
        for name in unknown & {*self.duty.channels}:
            yield from ({**x, name: gain} for gain in _GAINS)
        if unknown - {"cycles", *self.duty.lives}:
            unit = abs(x["load"]) / max(search.scores.max(), 1e-30)
            for stress in (*_STRESSES, *(-s for s in _STRESSES if not self.duty.events)):
                for R in _RATIOS if "R" in unknown else (x["R"],):
                    yield {**x, "load": stress * unit, "R": R}

    def deciding(self, known: Inputs) -> Inputs:
        return known

    def function(self, points: Sites, context: ModelContext) -> ModelFunction:
        kept = None
        if self.part.is_current:
            search = self.search(points, self._stand_ins(context), context.runner)
            kept = context.memo["kept"] = kept_for(search, [*self._others(search, context)])

        def evaluated(call: Callable[..., Outcome], inputs: Inputs) -> Outcome:
            x = {name: value * 1.0 for name, value in self.completed(inputs).items()}
            setting = Setting(self.law, points.loading.directions, x)
            tensors = points.traced(self.part.arrays) if self.part.is_traced else None
            if kept is None:
                found = _everywhere(setting, tensors, points.gradients, self.has_modes)
            else:
                own = kept if tensors is None else kept.with_tensors(tensors)
                found = call(_on_kept, setting, own, has_modes=self.has_modes)
            return self.duty.with_lives(found)

        def outcome(**inputs: ArrayLike) -> Outcome:
            return evaluated(known.call if known.is_direct(context) else operator.call, inputs)

        if (
            known.is_direct(context)
            or context.distributions
            or is_traced(context.fixed, self.part.arrays)
        ):
            return outcome
        # With every input fixed, a kernel that is traced already gives the one answer.
        context.memo["function"], fixed = outcome, evaluated(context.runner.call, context.means)
        return lambda **inputs: fixed

    def assumptions(self, context: ModelContext) -> Findings:
        symmetry = "Symmetry does not matter: the life is that of the worst point."
        assumed = self.points(context).findings + Findings(checks={"Symmetry": symmetry})
        if SCATTER in context.distributions and self.is_estimated(context.means):
            assumed += note(
                f"The input {SCATTER} multiplies the estimated fatigue strength. Unless you give "
                f"it, it is lognormal with a mean of 1 and a c.o.v. of {_SCATTER_COV:g}."
            )
        if self.duty.counted:
            assumed += note(
                f"One block has {self.duty.counted.counts.sum():,g} cycles, and the life counts "
                "every one of them. Damage is summed by Miner's rule."
            )
        return assumed

    def findings(
        self, points: Sites, view: LifeAssessment, context: ModelContext, result: Result
    ) -> Findings:
        survey, x = view.survey(self.target), view.search.judge.x
        view = replace(view, kept=context.memo["kept"])
        told = findings.answer(view, result, bool(context.distributions))
        told += view.region_findings(survey) + findings.explain(view, survey.marks())
        told += duty_findings.explain(view, context)
        if context.distributions:
            tried = [self.completed(s) for s in findings.trial_inputs(view, context, result)]
            told += findings.screening(view, tried)
        if "cycles" in view.x:
            others = [{**x, "load": x["load"] * factor} for factor in _LOADS]
            wider = kept_for(view.search, others, view.kept)
            allowed = allowable.load_findings(replace(view, kept=wider), context, self.target)
            row, load = allowed.rows["Allowable load"], allowed.details["allowable_load"]
            if not context.distributions:
                found = number(load) if math.isfinite(load) else "none found"
                row = f"{found} for the required life, with no scatter or margin"
            told += Findings(rows={"Allowable load": row}, details=allowed.details)
        return told
