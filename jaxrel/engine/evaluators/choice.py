"""Chooses the evaluator: the model is traced if JAX can trace it, or else run as a black box."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp

from jaxrel.core.errors import AnalysisError, InputError
from jaxrel.core.findings import Findings, note, warning
from jaxrel.core.model import ExternalModel, Inputs, Model, ModelFunction
from jaxrel.core.outcome import Outcome
from jaxrel.core.problem import Problem
from jaxrel.engine.evaluators.black_box import BlackBox
from jaxrel.engine.evaluators.evaluator import Evaluator
from jaxrel.engine.evaluators.jax_function import JaxFunction
from jaxrel.engine.evaluators.limit_state import MOST_FORWARD, LimitState
from jaxrel.engine.evaluators.outcomes import OutcomeNames, normalised
from jaxrel.probability.joint import Joint
from jaxrel.runtime.precision import transforming
from jaxrel.runtime.runner import Runner
from jaxrel_kernels.compiling.program import Derivatives, Program

_REMEDY = "use jax.numpy in place of numpy or math, and jnp.where in place of an `if` statement"
_QUOTED = 120  # the most characters to quote from JAX's error message


@dataclass(frozen=True)
class Subject:
    """The function to evaluate, with its inputs.

    Attributes:
        function: The function of the problem, or the function that its `Model` prepared.
        joint: The joint distribution of the inputs, as the user gave them.
        means: The mean of every input.
        derivatives: How the caller may differentiate the analysis.
        memo: As in `ModelContext`.
    """

    problem: Problem
    function: ModelFunction
    joint: Joint
    means: Inputs
    runner: Runner
    derivatives: Derivatives = Derivatives.NONE
    memo: dict[str, Any] = field(default_factory=dict)

    @property
    def model(self) -> Model | None:
        return self.problem.function if isinstance(self.problem.function, Model) else None


def evaluator_for(subject: Subject, precision: str) -> tuple[Evaluator, Findings]:
    problem, model, runner = subject.problem, subject.model, subject.runner
    joint, findings = replace(subject.joint, pearson=None), Findings()
    if joint.needs_set_up:
        joint = runner.host.call(Joint.for_sampling, joint)
    step = problem.step or (model.step if model else None)
    if model and model.needs_float64 and precision != "float64":
        precision, findings = "float64", note("This model always computes in float64.")
    external = model if isinstance(model, ExternalModel) else None
    if not problem.black_box and not external:
        try:
            program, shapes = _traced(subject, precision)
        except (InputError, AnalysisError):
            raise
        except Exception as error:
            if model:
                raise
            findings += _untraceable(error)
        else:
            if not model:
                _require_repeatable(program, _traced(subject, precision)[0])
            mode = _derivatives(subject)
            names = OutcomeNames.of(shapes, problem.system)
            limit = LimitState(joint, program, names, problem.fast_math, precision, mode)
            traits = step, bool(shapes.details), model.lanes if model else 1
            return JaxFunction(limit, subject.means, runner, *traits), findings
    if transforming():
        raise InputError(
            "inside jit, grad or vmap, JAX must trace the function, but it cannot. In the "
            f"function, {_REMEDY}."
        )
    arguments = subject.function, problem.system, joint, subject.means, runner, step, external
    return BlackBox(*arguments), findings


def _traced(subject: Subject, precision: str) -> tuple[Program[Outcome], Outcome]:
    def outcome(values: Inputs) -> Outcome:
        return normalised(subject.function(**values), jnp)

    # Outside 64-bit mode, the constants in the function also become float32.
    with jax.enable_x64(precision == "float64"):
        return Program.trace(outcome, subject.joint.shapes(precision))


def _derivatives(subject: Subject) -> Derivatives:
    if subject.derivatives is Derivatives.REVERSE or subject.joint.dimension > MOST_FORWARD:
        return Derivatives.REVERSE
    return Derivatives.FORWARD


def _untraceable(error: Exception) -> Findings:
    first_line = str(error).strip().partition("\n")[0][:_QUOTED]
    return warning(
        f"JAX cannot trace the function ({type(error).__name__}: {first_line}), so the function "
        f"ran in Python, one sample at a time. For full speed and exact gradients, {_REMEDY}. To "
        "keep the function as it is and remove this warning, set black_box to true."
    )


def _require_repeatable(first: Program[Outcome], second: Program[Outcome]) -> None:
    if not first.has_numbers_of(second):
        raise InputError(
            "the function changes from call to call. This happens when it draws random numbers "
            "of its own. Make each of those random numbers an input with a distribution."
        )
