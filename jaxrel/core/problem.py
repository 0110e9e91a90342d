"""A model and its inputs."""

import difflib
import inspect
from collections import OrderedDict
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import Any

import jax

from jaxrel.core.checks import fraction
from jaxrel.core.errors import InputError, suggestion
from jaxrel.core.model import Model


@dataclass(frozen=True)
class Outcome:
    """What a model says about one sample, when a bare margin is not enough.

    Attributes:
        margin: The part fails where this is <= 0. A dict names several failure modes.
        life: Cycles to failure, which may be infinite. Sampling gives its distribution.
        probability: The chance of failure given these inputs, in place of a margin.
        outputs: Named numbers, reported at the mean inputs.
        events: Named conditions. Sampling gives the share of samples in which each holds.
        cautions: Conditions that make a sample doubtful, keyed by the warning to give.
    """

    margin: Any = None
    _: KW_ONLY
    life: Any = None
    probability: Any = None
    outputs: Mapping[str, Any] = field(default_factory=dict)
    events: Mapping[str, Any] = field(default_factory=dict)
    cautions: Mapping[str, Any] = field(default_factory=dict)


def _flatten_outcome(outcome: Outcome) -> tuple[list[Any], None]:
    # JAX sorts a plain dict's keys; users expect their own order.
    values = (getattr(outcome, f.name) for f in fields(Outcome))
    return [OrderedDict(v) if isinstance(v, Mapping) else v for v in values], None


jax.tree_util.register_pytree_node(
    Outcome,
    _flatten_outcome,
    lambda _, values: Outcome(**{f.name: v for f, v in zip(fields(Outcome), values, strict=True)}),
)


@dataclass(frozen=True, eq=False)
class Problem:
    """A function of named inputs, each a number, an array or a distribution.

    Args:
        function: Written for one sample. Returns a margin (failure is <= 0), a dict of margins by
            failure mode, or an `Outcome`.
        inputs: A value for each of its arguments. Frozen SciPy distributions are accepted.
        correlation: Pearson coefficients between inputs, as `{("R", "F"): 0.3}`.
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

    function: Callable[..., Any]
    inputs: Mapping[str, Any]
    correlation: Mapping[Any, Any] | None = None
    _: KW_ONLY
    fast_math: bool = True
    black_box: bool = False
    step: float | None = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError("a Problem takes a function first, then a dict of its inputs.")
        if not isinstance(self.inputs, Mapping) or not all(isinstance(k, str) for k in self.inputs):
            raise InputError("give the inputs as a dict from name to number or distribution.")
        object.__setattr__(self, "inputs", dict(self.inputs))
        object.__setattr__(self, "correlation", _pairs(self.correlation or {}))
        if self.step is not None:
            fraction("step", self.step)
        _check_arguments(self.function, list(self.inputs))


def _flatten_problem(problem: Problem) -> tuple[list[Any], tuple[Any, ...]]:
    children = [OrderedDict(problem.inputs), OrderedDict(problem.correlation or {})]
    return children, (problem.function, problem.fast_math, problem.black_box, problem.step)


def _unflatten_problem(static: tuple[Any, ...], children: Any) -> Problem:
    problem = object.__new__(Problem)
    values = (static[0], dict(children[0]), dict(children[1]), *static[1:])
    vars(problem).update(zip((f.name for f in fields(Problem)), values, strict=True))
    return problem


jax.tree_util.register_pytree_node(Problem, _flatten_problem, _unflatten_problem)


def _pairs(correlation: Any) -> dict[tuple[str, str], Any]:
    form = (
        "give each correlation for a pair of names, as {('R', 'F'): 0.3}, or R.F = 0.3 in a study."
    )
    if not isinstance(correlation, Mapping):
        raise InputError(form)
    pairs = {}
    for key, value in correlation.items():
        if isinstance(value, Mapping):
            pairs.update({(key, other): rho for other, rho in value.items()})
        elif isinstance(key, tuple) and len(key) == 2:
            pairs[key] = value
        else:
            raise InputError(form)
    return pairs


def check_names(given: list[str], required: list[str], optional: list[str] | None) -> None:
    """Refuse unknown and missing inputs. With `optional=None` any further name is allowed."""
    if optional is not None:
        for name in given:
            if name not in required + optional:
                unused = [known for known in required + optional if known not in given]
                raise InputError(f"the model has no input '{name}'. {suggestion(name, unused)}")
    missing = [name for name in required if name not in given]
    if missing:
        spare = {name.lower(): name for name in given if name not in required}
        near = difflib.get_close_matches(missing[0].lower(), spare, n=1)
        hint = f"Did you mean '{spare[near[0]]}'?" if near else "Give a number or a distribution."
        raise InputError(f"the model needs {', '.join(missing)}. {hint}")


def _check_arguments(function: Callable[..., Any], given: list[str]) -> None:
    if isinstance(function, Model):
        for name, key in function._replaced().items():
            if name in given:
                raise InputError(f"{key} takes the place of {name}. Remove one of them.")
        check_names(given, *function._names())
        return
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return
    named = [p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    open_ended = any(p.kind == p.VAR_KEYWORD for p in parameters)
    optional = None if open_ended else [p.name for p in named if p.default is not p.empty]
    check_names(given, [p.name for p in named if p.default is p.empty], optional)


def takes(function: Callable[..., Any], name: str) -> bool:
    """Whether a model has an input of this name."""
    if isinstance(function, Model):
        required, optional = function._names()
        return name in (*required, *(optional or ()))
    parameters = inspect.signature(function).parameters
    return name in parameters or any(p.kind == p.VAR_KEYWORD for p in parameters.values())
