"""The set-up for one run of a method: the prepared problem, a seed and a budget."""

import functools
import itertools
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np

from jaxrel.core.checks import is_integer, is_traced, require, whole
from jaxrel.core.errors import InputError, choose
from jaxrel.core.findings import Findings, note
from jaxrel.core.model import ExternalModel, Model, ModelContext, ModelFunction
from jaxrel.core.problem import Problem, helpers
from jaxrel.core.questions import gathered
from jaxrel.core.summary import number
from jaxrel.core.system import unused_modes
from jaxrel.engine import streams
from jaxrel.engine.budget import Budget
from jaxrel.engine.context import context_of
from jaxrel.engine.evaluators import probes
from jaxrel.engine.evaluators.choice import Subject, evaluator_for
from jaxrel.engine.evaluators.conditions import Conditions, looked_into
from jaxrel.engine.evaluators.evaluator import Evaluator
from jaxrel.engine.evaluators.jax_function import JaxFunction
from jaxrel.engine.evaluators.outcomes import AtMean, as_margin
from jaxrel.engine.settings import MAX_SEED, Settings
from jaxrel.probability.families import Normal
from jaxrel.probability.joint import Joint
from jaxrel.probability.measured import in_model_units
from jaxrel.runtime import agreement, devices, hosts
from jaxrel.runtime.checkpoint import Checkpoint
from jaxrel.runtime.precision import concrete, float64, transforming
from jaxrel.runtime.runner import Runner
from jaxrel_kernels.arrays import AnyArray
from jaxrel_kernels.compiling.program import Derivatives
from jaxrel_kernels.random.generator import Key
from jaxrel_kernels.reliability.logic import any_of

_CHEAP = 2e10  # operations, which take about a second
_CHEAP_SHARE = 0.25  # the largest share of the remaining budget that cheap work may use


@dataclass(frozen=True)
class Analysis:
    """The data that every stage of a method receives.

    A stage returns its results and does not modify this object.

    Attributes:
        evaluator: Evaluates the model for design point searches and Markov chains. After
            `with_margin`, it returns a margin in float64.
        sampled: Evaluates the model for plain and importance sampling, in the requested precision.
        context: The object that is passed to the hooks of a `Model`.
        at_mean: Returns the model's outputs at the mean inputs. They are computed on first use,
            because tracing a model takes time.
        conditions: Returns the model's failure conditions, also computed on first use. They are
            available after `with_margin`.
        findings: The warnings and notes from the set-up.
        is_traced: Whether the analysis runs inside the caller's `jit`, `grad` or `vmap`.
        origin: The analysis before `with_margin` turned its probability into a margin.
    """

    subject: Subject
    evaluator: Evaluator
    sampled: Evaluator
    context: ModelContext
    at_mean: Callable[[], AtMean]
    conditions: Callable[[], Conditions]
    seed: int
    budget: Budget
    checkpoint: Checkpoint | None
    findings: Findings
    is_traced: bool
    origin: "Analysis | None" = None

    @property
    def joint(self) -> Joint:
        """The joint distribution of the inputs, as the user gave them."""
        return self.subject.joint

    @property
    def inherited(self) -> Settings:
        """The settings to pass to a nested analysis, such as the analysis of a surrogate."""
        runner = self.runner
        return Settings(seed=self.seed, device=runner.asked, threads=runner.threads)

    @property
    def runner(self) -> Runner:
        return self.subject.runner

    def key(self, stream: int) -> Key:
        return streams.key(self.seed, stream)

    def numpy_generator(self, stream: int) -> np.random.Generator:
        """Return a generator for pilot runs and starting points, which are drawn all at once."""
        return np.random.default_rng([self.seed, int(stream)])

    def within(self, share: float, of_time: float | None = None) -> "Analysis":
        """Return a copy of the analysis that may use only a share of the remaining budget."""
        return replace(self, budget=self.budget.portion(share, of_time or share))

    def is_cheap(self, evaluations: float) -> bool:
        """Whether this many evaluations take about a second or less.

        Work that is this cheap is done without the user asking for it.
        """
        evaluator = self.evaluator
        is_quick = isinstance(evaluator, JaxFunction) and evaluator.cost * evaluations < _CHEAP
        return is_quick and self.budget.affords(evaluations / _CHEAP_SHARE)

    def with_margin(self) -> "Analysis":
        """Return the analysis with a float64 margin, which the search methods need."""
        analysis, precision = self, self.sampled.precision
        if self.evaluator.names.has_probability:
            subject, findings = _probability_as_margin(self.subject)
            sampled, _ = evaluator_for(subject, precision)
            findings = self.findings + findings
            analysis = replace(self, subject=subject, findings=findings, origin=self)
            analysis = replace(analysis, evaluator=sampled, sampled=sampled)
        elif not self.evaluator.names.modes:
            raise InputError(
                "this method needs a margin, but the model does not return one. If the model "
                "computes a life, give the required life as `cycles` or `schedules`."
            )
        if analysis.evaluator.precision != "float64":
            analysis = replace(analysis, evaluator=evaluator_for(analysis.subject, "float64")[0])
        if analysis.evaluator is self.evaluator:
            return self
        return replace(analysis, conditions=_lazy_conditions(analysis.subject, analysis.evaluator))

    def changed(self, **changes: Any) -> "Analysis":
        """Return the same analysis of another `function` or `joint`, with no checkpoint."""
        subject = replace(self.subject, **changes)
        evaluator, _ = evaluator_for(subject, "float64")
        return replace(
            self,
            subject=subject,
            evaluator=evaluator,
            sampled=evaluator,
            at_mean=functools.cache(evaluator.at_mean),
            conditions=_lazy_conditions(subject, evaluator),
            checkpoint=None,
        )

    def inside(self, conditions: Conditions) -> "Analysis":
        """Return a copy of the analysis that evaluates these conditions instead of the modes."""
        return replace(self, evaluator=conditions.evaluator)

    def searchable(self) -> Conditions:
        """Return the conditions, or the modes if there are too many cut sets to search."""
        conditions = self.conditions()
        return conditions if conditions.logic.cut_sets else Conditions.of_modes(self.evaluator)

    def fails(self, points: AnyArray) -> np.ndarray:
        """Return whether the part fails at each point.

        This uses the same kernel as subset simulation.
        """
        evaluator, logic = self.conditions()
        self.budget.spend(len(points))
        return np.asarray(logic.fails(evaluator.names, evaluator.margins(points)))

    def as_series(self) -> "Analysis":
        """Return the analysis as a series system, so that each mode can be searched separately.

        It reuses the kernels of the search on the whole system.
        """
        evaluator, logic = self.conditions()
        series = replace(logic, system=any_of(logic.by_mode), is_series=True, is_guessed=False)
        return replace(self, conditions=lambda: Conditions(evaluator, series))


def _lazy_conditions(subject: Subject, evaluator: Evaluator) -> Callable[[], Conditions]:
    if subject.model and not subject.model.may_hide_modes:
        return functools.cache(lambda: Conditions.of_modes(evaluator))
    return functools.cache(lambda: looked_into(evaluator, subject.means))


def _probability_as_margin(subject: Subject) -> tuple[Subject, Findings]:
    candidates = ("U" + "_" * k for k in itertools.count())
    name = next(name for name in candidates if name not in subject.means)
    changed = replace(
        subject,
        function=as_margin(subject.function, name),
        joint=subject.joint.with_inputs({name: Normal(0.0, 1.0)}),
        means={**subject.means, name: np.float64(0)},
    )
    return changed, note(
        "The model returns a probability of failure p, but this method needs a margin. The "
        f"margin is therefore {name} - ndtri(p), where ndtri is the inverse of the standard "
        f"normal distribution function. The added standard normal input {name} represents the "
        "randomness within one part."
    )


def _prepared(problem: Problem, runner: Runner, derivatives: Derivatives) -> Subject:
    """Build the joint distribution and its means, and let a `Model` check and prepare itself."""
    model = problem.function if isinstance(problem.function, Model) else None
    joint = Joint.of(in_model_units(problem.inputs, model), problem.correlation)
    if model:
        joint = joint.with_inputs(model.hidden_inputs())
        joint = joint.with_inputs(model.scatter_for(joint.distributions, problem.inputs))
    if is_traced(joint):
        means = runner.host.call(Joint.means, joint)
    else:
        with concrete():
            means = runner.host.call(Joint.means, replace(joint, pearson=None))
    subject = Subject(problem, problem.function, joint, means, runner, derivatives)
    if isinstance(model, ExternalModel):
        model.integers = [
            *joint.discrete,
            *filter(lambda k: is_integer(problem.inputs[k]), joint.fixed),
        ]
    if model:
        with concrete():
            context = context_of(subject)
            if not is_traced(joint):
                model.check_values(means)
                model.check(context)
            subject = replace(subject, function=model.prepare(context))
    if unseen := helpers(problem):
        return replace(subject, function=functools.partial(_without, unseen, subject.function))
    return subject


def _without(unseen: set[str], function: ModelFunction, /, **inputs: object) -> Any:
    return function(**{name: value for name, value in inputs.items() if name not in unseen})


def _require_shareable(problem: Problem, max_seconds: float | None) -> None:
    require(
        max_seconds is None,
        "a run on several processes cannot use max_seconds. Limit the run with `samples` instead.",
    )
    require(
        not isinstance(problem.function, ExternalModel),
        "an external model cannot run on several processes. Give the model an executor to run "
        "its jobs in parallel.",
    )


def start(
    problem: Problem,
    derivatives: Derivatives = Derivatives.REVERSE,
    needs_margin: bool = True,
    /,
    *,
    seed: int = 0,
    device: str = "auto",
    threads: int | None = None,
    precision: str = "float64",
    max_evaluations: int | None = None,
    max_seconds: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Analysis:
    """Set up an analysis of the problem.

    JAX must already be in 64-bit mode. `derivatives` says how an enclosing JAX transformation may
    differentiate the analysis.
    """
    if not isinstance(problem, Problem):
        raise InputError(
            "the first argument must be a Problem, as in jaxrel.Problem(function, inputs)."
        )
    seed, traced = whole("seed", seed, 0, MAX_SEED), transforming()
    precision = choose("precision", precision, ("float64", "float32"))
    runner, budget = Runner(device, threads), Budget.of(max_evaluations, max_seconds)
    with gathered(problem.function.questions if isinstance(problem.function, Model) else ()):
        subject = _prepared(problem, runner, derivatives if traced else Derivatives.NONE)
    if isinstance(subject.model, ExternalModel):
        subject.model.deadline = time.monotonic() + budget.seconds_left
    if needs_margin and isinstance(subject.model, ExternalModel) and subject.joint.distributions:
        require(
            bool(subject.model.margin_names()),
            "this method needs a margin. Give `g` as an expression of the solver's outputs.",
        )
    evaluator, findings = evaluator_for(subject, precision)
    at_mean, store = functools.cache(evaluator.at_mean), None
    if not traced:
        if hosts.count() > 1:
            _require_shareable(problem, max_seconds)
        if runner.asked == "auto" and devices.has_unused_card():
            findings += note(
                f"This machine has a GPU, but the installed JAX cannot use it. {devices.GPU_REMEDY}"
            )
        exact = evaluator
        if evaluator.precision != "float64":
            exact, _ = evaluator_for(subject, "float64")
            if subject.joint.distributions:
                findings += probes.float32_doubt(evaluator, exact)
        if hosts.count() > 1:
            facts = probes.facts(exact, subject.joint, seed) | {"the precision": precision}
            agreement.require_same(facts | {"the use of a checkpoint": checkpoint is not None})
        if checkpoint is not None:
            require(
                isinstance(checkpoint, str | os.PathLike), "checkpoint must be the name of a file."
            )
            identity = probes.identity(exact, subject.joint, seed, evaluator.precision)
            store = Checkpoint(checkpoint, identity, probes.program(exact))
    context = context_of(subject, evaluator)
    if unused := unused_modes(problem.system, evaluator.names.modes):
        raise InputError(
            f"no cut set names {number(unused)}, which therefore cannot make the part fail. Add "
            "it to a cut set, or remove it from the model."
        )
    return Analysis(
        subject=subject,
        evaluator=evaluator,
        sampled=evaluator,
        context=context,
        at_mean=at_mean,
        conditions=_lazy_conditions(subject, evaluator),
        seed=seed,
        budget=budget,
        checkpoint=store,
        findings=findings,
        is_traced=traced,
    )


def require_continuous(analysis: Analysis, method: str) -> None:
    if names := analysis.joint.discrete:
        others = "monte-carlo" if analysis.is_traced else "the method auto or a sampling method"
        raise InputError(
            f"{method} needs the slope of g, but g has no slope with respect to a discrete input "
            f"({', '.join(names)}). Use {others}."
        )


@contextmanager
def analysing(problem: Problem, **settings: Unpack[Settings]) -> Iterator[Analysis]:
    """Start an analysis, and keep JAX in 64-bit mode until the `with` block ends."""
    with float64():
        yield start(problem, **settings)
