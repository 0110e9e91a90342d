"""A model and its inputs."""

import difflib
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

import jax

from jaxrel.core import correlation, system
from jaxrel.core.checks import fraction
from jaxrel.core.errors import InputError, suggestion
from jaxrel.core.model import InputNames, Model, ModelFunction, input_names
from jaxrel.core.system import System


@dataclass(frozen=True, eq=False)
class Problem:
    """A function of named inputs, each a number, an array or a distribution.

    Args:
        function: Written for one sample. Returns a margin (failure is <= 0), a dict or a
            vector of margins by failure mode, or an `Outcome`.
        inputs: A value for each of its arguments. Frozen SciPy distributions are accepted.
        correlation: Pearson coefficients between inputs, as `{("R", "F"): 0.3}`. Or a
            matrix with a row for each random input in order, or a DataFrame with their names.
        system: Which modes must fail for the part to: any one (`"series"`), all (`"parallel"`), at
            least a number of them, or all of one cut set, as in `[["a", "b"], ["c"]]`.
        fast_math: On a CPU, swap `log`, `pow`, `sin` and the like for vectorised forms when
            sampling. They agree with JAX's to about 1e-13.
        black_box: Call the function in Python, one sample at a time, and never trace it.
        step: A black box's finite-difference step, in standard deviations. The default of 1e-6
            suits full precision; use about 0.05 for a function that is noisy or rounded.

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
    """The names on which some conditional input depends."""
    return {name for value in inputs.values() for name in getattr(value, "parents", ())}


def helpers(problem: Problem) -> set[str]:
    """The inputs that only shape the distribution of another, so that the model never sees them."""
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
    """Without the checks, since JAX may put anything in place of the leaves."""
    (function, *flags), (inputs, given) = static, children
    values = function, dict(inputs), dict(given) if type(given) is OrderedDict else given, *flags
    problem = object.__new__(Problem)
    vars(problem).update(zip((f.name for f in fields(Problem)), values, strict=True))
    return problem


jax.tree_util.register_pytree_node(Problem, _flatten, _unflatten)


def check_names(given: Sequence[str], names: InputNames) -> None:
    """Refuse unknown and missing inputs."""
    for name, replacement in names.replaced.items():
        if name in given:
            raise InputError(f"{replacement} takes the place of {name}. Remove one of them.")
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


def takes(function: ModelFunction, name: str) -> bool:
    """Whether a model has an input of this name."""
    names = input_names(function)
    if names.optional is None and not isinstance(function, Model):
        return True
    return name in (*names.required, *(names.optional or ()))
