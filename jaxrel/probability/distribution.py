"""The interface of every distribution, built from a few formulas that each family supplies."""

import functools
import operator
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.core.checks import is_traced, numbers, require, whole
from jaxrel.core.errors import InputError, suggestion
from jaxrel.core.findings import Findings
from jaxrel.runtime.runner import Runner
from jaxrel_kernels.random import tails
from jaxrel_kernels.random.tails import Tails

MAX_COUNT = 10_000

# The trapezoid rule converges geometrically on smooth functions against a normal density.
GRID = np.linspace(-12, 12, 1537)
GRID_WEIGHTS = np.exp(-(GRID**2) / 2) / np.exp(-(GRID**2) / 2).sum()


def _formula(distribution: "Distribution", *values: Array, name: str) -> object:
    return getattr(distribution, name)(*map(_real, values))


def evaluate(formula: str, distribution: "Distribution", *values: ArrayLike) -> Any:
    """Evaluate a family's formula. Unless JAX is tracing, the result is a NumPy float64 value."""
    return Runner().host.call(_formula, distribution, *values, name=formula)


def coordinate_names(distributions: Mapping[str, "Distribution"]) -> list[str]:
    """Name each variable: the input's own name, or `name[i]` for each element of a vector."""
    names = []
    for name, distribution in distributions.items():
        names += [f"{name}[{i}]" for i in range(distribution.count or 0)] or [name]
    return names


def _real(x: ArrayLike) -> Array:
    return jnp.asarray(x, dtype=float)


def _array(x: ArrayLike | Sequence[float]) -> Any:
    return x if is_traced(x) else np.asarray(x, dtype=float)


class Distribution:
    """The base class of all random inputs, such as `Normal` and `Weibull`.

    Ordinary calls compute in float64 and return NumPy values. A distribution is also a JAX pytree,
    whose leaves are the parameters as they were given. Inside `jax.grad`, `jit` or `vmap`, its
    methods are therefore JAX functions of the parameters.

    To make a vector of n independent variables, give `count=n`, or give parameters of length n.

    Attributes:
        parameters: The parameters by name, as they were given.
        count: The length of a vector input, or None for a single variable.

    Examples:
        >>> import jaxrel as jr
        >>> strength = jr.Normal(mean=300, std=30)
        >>> isinstance(strength, jr.Distribution)
        True
        >>> print(f"{strength.cdf(240):.4f} {strength.from_normal(-2):.0f}")
        0.0228 240
    """

    parameters: dict[str, Any]
    count: int | None
    _form: Any = None  # a static choice that is not a parameter
    prefers_uniforms: ClassVar[bool] = False  # whether `at_tails` is faster than `at_normal`
    is_table: ClassVar[bool] = False  # whether its parameters are data, which nothing may vary
    positive: ClassVar[set[str]] = {"std", "cov", "sigma", "shape", "scale", "rate", "median", "df"}

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[Any], Any]:
        return list(self.parameters.values()), (tuple(self.parameters), self.count, self._form)

    @classmethod
    def _unflatten(cls, static: Any, values: Any) -> Self:
        new = object.__new__(cls)
        new.parameters = dict(zip(static[0], values, strict=True))
        new.count, new._form = static[1:]
        return new

    @classmethod
    def unchecked(cls, count: int | None, form: Any = None, **parameters: Any) -> Self:
        return cls._unflatten((tuple(parameters), count, form), parameters.values())

    def _store(self, count: int | None, given: dict[str, Any], *forms: str) -> None:
        """Check and store the given parameters, which must match one of `forms`.

        A form lists parameter names, and `?` marks an optional one: "shape scale location?".
        """
        given = {name: value for name, value in given.items() if value is not None}
        for form in forms:
            needed = {name for name in form.split() if not name.endswith("?")}
            if needed <= set(given) <= set(form.replace("?", "").split()):
                break
        else:
            ways = ["(" + ", ".join(n for n in f.split() if n[-1] != "?") + ")" for f in forms]
            raise InputError(
                f"{type(self).__name__} takes {' or '.join(ways)}, but was given "
                f"({', '.join(given)})."
            )
        self.parameters = {name: numbers(name, value) for name, value in given.items()}
        shapes = {np.shape(value) for value in self.parameters.values()} - {()}
        if count is not None:
            shapes.add((whole("count", count, 1, MAX_COUNT),))
        if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
            raise InputError(
                "parameters must be numbers, or lists of one length. If you give `count`, it must "
                "equal that length."
            )
        self.count = whole("count", shapes.pop()[0], 1, MAX_COUNT) if shapes else None
        for name in given.keys() & self.positive:
            remedy = " For a fixed value, give a plain number." if name in ("std", "cov") else ""
            require(
                self.parameters[name] > 0, f"{name} must be above 0, not {given[name]}.{remedy}"
            )
        if "cov" in given and "mean" in given:
            require(self.parameters["mean"] != 0, "cov needs a mean other than 0. Give std.")

    # The methods from here to `from_normal` are for the engine: JAX formulas with no checks. They
    # are not part of the released interface. A family supplies `at_normal` or `at_tails`,
    # `normal_at` or `tails_at`, and `log_density`.

    def at_normal(self, u: Array) -> Array:
        return self.at_tails(tails.of_normal(u))

    def at_tails(self, p: Tails) -> Array:
        return self.at_normal(p.normal())

    def tails_at(self, x: Array) -> Tails:
        return tails.exactly_of_normal(self.normal_at(x))

    def log_density(self, x: Array) -> Array:
        raise NotImplementedError

    def normal_at(self, x: Array) -> Array:
        return self.tails_at(x).normal()

    def _moments(self) -> tuple[Array, Array]:
        x = self.at_normal(_real(GRID if self.count is None else GRID[:, None]))
        mean = GRID_WEIGHTS @ x
        return mean, jnp.sqrt(GRID_WEIGHTS @ (x - mean) ** 2)

    def _given_moments(self) -> tuple[Any, Any]:
        p = self.parameters
        return p["mean"], p["std"] if "std" in p else p["cov"] * abs(p["mean"])

    def mean_and_std(self) -> tuple[Any, Any]:
        return self._given_moments() if self._is_by_moments() else self._moments()

    @property
    def is_discrete(self) -> bool:
        return False

    @property
    def has_fixed_range(self) -> bool:
        """Whether no parameter can move the ends of its range."""
        return False

    @property
    def parents(self) -> tuple[str, ...]:
        """The names of the inputs on which the parameters depend."""
        return ()

    def given(self, inputs: Mapping[str, Any]) -> "Distribution":
        """Return the distribution for these values of its `parents`."""
        return self

    def is_valid(self) -> Any:
        """Whether the parameters are valid. Traced parameters are not checked at construction."""
        p = self.parameters
        checks = [p[name] > 0 for name in p.keys() & self.positive]
        checks += [p["low"] < p["high"]] if p.keys() >= {"low", "high"} else []
        return functools.reduce(operator.and_, checks, True)

    def lacks_variance(self) -> Any:
        """Whether the variance is infinite, so that a correlation is undefined."""
        return False

    def remarks(self, name: str, pf: float | None) -> Findings:
        """Return the notes and warnings that a result must give about this input."""
        return Findings()

    def in_unit(self, unit: str | None) -> "Distribution":
        """Convert values that were read with a unit. None means that the model's is not known."""
        return self

    def copies(self, count: int) -> Self:
        return self.unchecked(whole("count", count, 1, MAX_COUNT), self._form, **self.parameters)

    def needs_set_up(self) -> bool:
        return type(self).for_sampling is not Distribution.for_sampling

    def for_sampling(self) -> "Distribution":
        """Return the same distribution with its expensive set-up already computed."""
        return self

    def free_parameters(self) -> dict[str, Any]:
        """The parameters that a sweep or a derivative may vary."""
        return {} if self.is_table else self.parameters

    def with_parameters(self, changes: dict[str, Any]) -> "Distribution":
        """Return a copy with some `free_parameters` changed. Untraced values are checked."""
        for name in changes.keys() - self.free_parameters().keys():
            raise InputError(
                f"the distribution has no parameter '{name}'. "
                f"{suggestion(name, self.free_parameters())}"
            )
        return self.rebuilt(changes)

    def rebuilt(self, changes: dict[str, Any]) -> "Distribution":
        family: Any = type(self)
        return family(**{**self.parameters, **changes}, count=self.count)

    def _pdf(self, x: Array) -> Array:
        return jnp.exp(self.log_density(x))

    def _quantile(self, p: Array) -> Array:
        return self.at_tails(Tails(p, 1 - p))

    def from_normal(self, u: ArrayLike | Sequence[float]) -> Any:
        """Return the value that has the same cumulative probability as the standard normal `u`."""
        return evaluate("at_normal", self, _array(u))

    def to_normal(self, x: ArrayLike | Sequence[float]) -> Any:
        """Return the standard normal value for `x`. This is the inverse of `from_normal`."""
        return evaluate("normal_at", self, _array(x))

    def cdf(self, x: ArrayLike | Sequence[float]) -> Any:
        """Return the cumulative probability `P[X <= x]`."""
        return evaluate("tails_at", self, _array(x)).below

    def sf(self, x: ArrayLike | Sequence[float]) -> Any:
        """Return `P[X > x]`. It stays accurate in the far tail, where `1 - cdf` rounds to 0."""
        return evaluate("tails_at", self, _array(x)).above

    def pdf(self, x: ArrayLike | Sequence[float]) -> Any:
        """Return the probability density at `x`, or the probability of `x` for a discrete input."""
        return evaluate("_pdf", self, _array(x))

    def quantile(self, p: ArrayLike | Sequence[float]) -> Any:
        """Return the value whose cumulative probability is `p`: the inverse of `cdf`."""
        return evaluate("_quantile", self, _array(p))

    @property
    def mean(self) -> Any:
        """The mean of the variable."""
        return (
            self.parameters["mean"] if "mean" in self.parameters else evaluate("_moments", self)[0]
        )

    @property
    def std(self) -> Any:
        """The standard deviation of the variable."""
        return self._given_moments()[1] if self._is_by_moments() else evaluate("_moments", self)[1]

    def _is_by_moments(self) -> bool:
        return "mean" in self.parameters and bool(self.parameters.keys() & {"std", "cov"})

    def __repr__(self) -> str:
        parts = [f"{name}={_show(value)}" for name, value in self.parameters.items()]
        parts += [] if self.count is None else [f"count={self.count}"]
        return f"{type(self).__name__}({', '.join(parts)})"


def _show(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return np.array2string(value, threshold=8, separator=", ")
    return f"{value:.10g}" if isinstance(value, float) else repr(value)
