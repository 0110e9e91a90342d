"""An input whose parameters depend on other inputs."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.checks import numbers, require
from jaxrel.core.errors import InputError, at
from jaxrel.core.formula import Formula
from jaxrel.probability.distribution import Distribution


@dataclass(frozen=True)
class _Rule:
    """The formula or function for one parameter. Equal `written` values share compiled code."""

    parameter: str
    written: str | Callable[..., Any]
    parents: tuple[str, ...] = field(compare=False)
    value: Callable[[Mapping[str, Any]], Any] = field(compare=False)

    @classmethod
    def of(cls, parameter: str, written: str | Callable[..., Any]) -> "_Rule":
        if isinstance(written, str):
            formula = Formula(written)
            return cls(parameter, written, tuple(formula.names), formula)
        names = tuple(inspect.signature(written).parameters)
        return cls(parameter, written, names, lambda x: written(**{k: x[k] for k in names}))


class Conditional(Distribution):
    """A distribution whose parameters depend on other inputs of the problem.

    If the parameters of a sample are impossible, such as a negative `std`, that sample is NaN.

    Args:
        family: The class of the distribution, such as `Normal`.
        count: Make a vector of this many independent variables, up to 10,000. By default the input
            is a single variable.
        **parameters: The parameters of `family`. Each is a number, a formula of other inputs such
            as `"2*x"`, or a function that takes other inputs by name.

    Examples:
        >>> import jaxrel as jr
        >>> inputs = {"x": jr.Normal(0, 1), "y": jr.Conditional(jr.Normal, mean="x", std=1)}
        >>> print(f"{jr.form(jr.Problem(lambda x, y: 4 - y, inputs)).pf:.4f}")
        0.0023
    """

    def __init__(
        self, family: type[Distribution], /, *, count: int | None = None, **parameters: Any
    ) -> None:
        is_family = isinstance(family, type) and issubclass(family, Distribution)
        require(is_family, 'give a family first, as in Conditional(Normal, mean="2*x", std=1).')
        require(
            not inspect.signature(family).parameters.keys() & {"values", "base"},
            f"{family.__name__} takes numbers only, not formulas of other variables.",
        )
        rules, self.parameters = [], {}
        for name, value in parameters.items():
            if isinstance(value, str) or callable(value):
                with at(name):
                    rules.append(_Rule.of(name, value))
            else:
                self.parameters[name] = numbers(name, value)
        self._form = family, tuple(rules)

        def check(anything: Array) -> None:
            """Run the family's own checks on the parameters that are plain numbers."""
            maker: Any = family
            unknown = {rule.parameter: anything for rule in rules}
            self.count = maker(**self.parameters, **unknown, count=count).count

        jax.eval_shape(check, 1.0)

    @property
    def is_discrete(self) -> bool:
        return self._form[0].unchecked(None).is_discrete

    @property
    def parents(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for rule in self._form[1] for name in rule.parents))

    def given(self, inputs: Mapping[str, Any]) -> Distribution:
        family, rules = self._form
        values = {rule.parameter: jnp.asarray(rule.value(inputs)) * 1.0 for rule in rules}
        for name, value in values.items():
            fits = np.shape(value) in ((), (self.count,))
            require(fits, f"{name} is a vector. Give this input a count of the same length.")
        return family(**self.parameters, **values, count=self.count)

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(
            f"this distribution depends on {', '.join(self.parents)}, so it can be used only in a "
            "Problem."
        )

    at_tails = tails_at = log_density = _refuse

    def _is_by_moments(self) -> bool:
        return False

    def _written(self) -> dict[str, Any]:
        return self.parameters | {rule.parameter: rule.written for rule in self._form[1]}

    def rebuilt(self, changes: dict[str, Any]) -> Distribution:
        return Conditional(self._form[0], count=self.count, **self._written() | changes)

    def __repr__(self) -> str:
        parts = ", ".join(f"{name}={value}" for name, value in self._written().items())
        return f"Conditional({self._form[0].__name__}, {parts})"
