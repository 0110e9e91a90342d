"""A model and its inputs."""

import difflib
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

import jax

from jaxrel.core import correlation, system
from jaxrel.core.checks import fraction, numbers
from jaxrel.core.errors import InputError, suggestion
from jaxrel.core.model import InputNames, Model, ModelFunction, input_names
from jaxrel.core.questions import gathered
from jaxrel.core.system import System


@dataclass(frozen=True, eq=False)
class Problem:
    """A reliability problem: a model and its inputs.

    Pass a `Problem` to a method such as `estimate`, `form` or `monte_carlo`.

    Args:
        function: The model, written as a function of named inputs for one sample. It returns a
            margin (the value of the limit state function), and the part fails if the margin is 0 or
            less. For several failure modes, it returns a dict or a vector of margins. It may also
            return an `Outcome`.
        inputs: A number, an array or a distribution for each argument of `function`, by name.
            Frozen SciPy distributions are accepted.
        correlation: Pearson correlation coefficients between inputs, such as `{("R", "F"): 0.3}`.
            You can also give a matrix with one row for each random input, in the order of `inputs`,
            or a DataFrame that is labelled with their names.
        system: Which failure modes must fail for the part to fail. `"series"` means any one mode,
            and `"parallel"` means all modes. A whole number means at least that many modes. A list
            of cut sets, such as `[["a", "b"], ["c"]]`, means all the modes of any one set.
        fast_math: When sampling on a CPU, replace `log`, `pow`, `sin` and similar functions with
            vectorised versions. These agree with JAX's own functions to about 1e-13.
        black_box: Call the function as ordinary Python, one sample at a time. JAX never traces it.
        step: The finite-difference step for a black box, in standard deviations. The default of
            1e-6 suits a function that is computed to full precision. Use about 0.05 if the
            function's result is noisy or rounded.

    Examples:
        >>> import jaxrel as jr
        >>> problem = jr.Problem(lambda R, S: R - S, {"R": jr.Normal(mean=4, std=1), "S": 2.0})
        >>> round(jr.monte_carlo(problem, samples=10**6).pf, 3)
        0.023
    """

    function: ModelFunction
    inputs: Mapping[str, Any]
    correlation: Any = None
    _: KW_ONLY
    system: System = "series"
    fast_math: bool = True
    black_box: bool = False
    step: float | None = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError("a Problem takes a function first, then a dict of its inputs.")
        if not isinstance(self.inputs, Mapping) or not all(isinstance(k, str) for k in self.inputs):
            raise InputError("give the inputs as a dict from name to number or distribution.")
        object.__setattr__(self, "inputs", dict(self.inputs))
        object.__setattr__(self, "correlation", correlation.read(self.correlation))
        object.__setattr__(self, "system", system.read(self.system))
        if self.step is not None:
            fraction("step", self.step)
        unseen = helpers(self)
        check_names([n for n in self.inputs if n not in unseen], input_names(self.function))


def parents_among(inputs: Mapping[str, Any]) -> set[str]:
    """The names of the inputs on which a conditional input depends."""
    return {name for value in inputs.values() for name in getattr(value, "parents", ())}


def helpers(problem: Problem) -> set[str]:
    """The inputs that only set parameters of other inputs, and are not passed to the model."""
    names = input_names(problem.function)
    if names.optional is None:
        return set()
    return parents_among(problem.inputs) - {*names.required, *names.optional, *names.replaced}


def _flatten(problem: Problem) -> tuple[list[object], tuple[object, ...]]:
    given = problem.correlation
    children = [OrderedDict(problem.inputs), OrderedDict(given) if type(given) is dict else given]
    flags = problem.system, problem.fast_math, problem.black_box, problem.step
    return children, (problem.function, *flags)


def _unflatten(static: tuple[object, ...], children: Sequence[Any]) -> Problem:
    """Rebuild a `Problem` without checks, since JAX may replace the leaves with any object."""
    (function, *flags), (inputs, given) = static, children
    values = function, dict(inputs), dict(given) if type(given) is OrderedDict else given, *flags
    problem = object.__new__(Problem)
    vars(problem).update(zip((f.name for f in fields(Problem)), values, strict=True))
    return problem


jax.tree_util.register_pytree_node(Problem, _flatten, _unflatten)


def check_names(given: Sequence[str], names: InputNames) -> None:
    """Raise `InputError` if an input is unknown or missing."""
    for name, replacement in names.replaced.items():
        if name in given:
            raise InputError(
                f"{replacement} takes the place of {name}. Give that, and remove {name}."
            )
    if names.optional is not None:
        known = [*names.required, *names.optional]
        for name in given:
            if name not in known:
                unused = [other for other in known if other not in given]
                raise InputError(f"the model has no input '{name}'. {suggestion(name, unused)}")
    missing = [name for name in names.required if name not in given]
    if missing:
        spare = {name.lower(): name for name in given if name not in names.required}
        near = difflib.get_close_matches(missing[0].lower(), spare, n=1)
        hint = f"Did you mean '{spare[near[0]]}'?" if near else "Give a number or a distribution."
        raise InputError(f"the model needs {', '.join(missing)}. {hint}")


def check_call(model: Model, inputs: Mapping[str, Any]) -> None:
    """Check the inputs of a direct call of a model, as far as that needs no analysis."""
    with gathered(model.questions):
        check_names([n for n in inputs if n not in model.hidden_inputs()], model.input_names())
        model.check_values({name: numbers(name, x, infinite=True) for name, x in inputs.items()})


def takes(function: ModelFunction, name: str) -> bool:
    """Whether a model has an input of this name."""
    names = input_names(function)
    if names.optional is None and not isinstance(function, Model):
        return True
    return name in (*names.required, *(names.optional or ()))
