"""Tracing a model if JAX can, and otherwise running it as a black box."""

from dataclasses import dataclass, replace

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

_REMEDY = "use jax.numpy in place of numpy or math, and jnp.where in place of if"
_QUOTED = 120  # characters of JAX's own message


@dataclass(frozen=True)
class Subject:
    """What is to be evaluated.

    Attributes:
        function: The problem's own, or what its model prepared.
        joint: The inputs as they were given.
        means: Of every input.
        derivatives: How the caller may differentiate the analysis.
    """

    problem: Problem
    function: ModelFunction
    joint: Joint
    means: Inputs
    runner: Runner
    derivatives: Derivatives = Derivatives.NONE

    @property
    def model(self) -> Model | None:
        return self.problem.function if isinstance(self.problem.function, Model) else None


def evaluator_for(subject: Subject, precision: str) -> tuple[Evaluator, Findings]:
    problem, model, runner = subject.problem, subject.model, subject.runner
    joint, findings = replace(subject.joint, pearson=None), Findings()
    if joint.needs_set_up:
        joint = runner.call(Joint.for_sampling, joint)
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
            return JaxFunction(limit, subject.means, runner, step, bool(shapes.details)), findings
    if transforming():
        raise InputError(f"inside jit, grad or vmap, JAX must trace the function: {_REMEDY}.")
    arguments = subject.function, problem.system, joint, subject.means, runner, step, external
    return BlackBox(*arguments), findings


def _traced(subject: Subject, precision: str) -> tuple[Program[Outcome], Outcome]:
    def outcome(values: Inputs) -> Outcome:
        return normalised(subject.function(**values), jnp)

    # Outside 64-bit mode the function's own constants are float32 too.
    with jax.enable_x64(precision == "float64"):
        return Program.trace(outcome, subject.joint.shapes(precision))


def _derivatives(subject: Subject) -> Derivatives:
    if subject.derivatives is Derivatives.REVERSE or subject.joint.dimension > MOST_FORWARD:
        return Derivatives.REVERSE
    return Derivatives.FORWARD


def _untraceable(error: Exception) -> Findings:
    first_line = str(error).strip().partition("\n")[0][:_QUOTED]
    return warning(
        f"JAX cannot trace the function ({type(error).__name__}: {first_line}), so it ran in "
        f"Python, one sample at a time. For full speed and exact gradients, {_REMEDY}. To keep it "
        "as it is, set black_box to true."
    )


def _require_repeatable(first: Program[Outcome], second: Program[Outcome]) -> None:
    if not first.has_numbers_of(second):
        raise InputError(
            "the function changes from call to call, as when it draws random numbers of its own. "
            "Make each of those an input with a distribution."
        )
