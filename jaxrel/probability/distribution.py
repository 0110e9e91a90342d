"""What every distribution offers, built from a few formulas that each family supplies."""

import functools
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.checks import is_traced, numbers, require, whole
from jaxrel.core.errors import InputError, suggestion
from jaxrel.runtime.precision import precise
from jaxrel_kernels.random import tails
from jaxrel_kernels.random.tails import Tails

MAX_COUNT = 10_000

# The trapezoid rule converges geometrically on smooth functions against a normal density.
GRID = np.linspace(-12, 12, 1537)
GRID_WEIGHTS = np.exp(-(GRID**2) / 2) / np.exp(-(GRID**2) / 2).sum()


@precise
@functools.partial(jax.jit, static_argnums=0)
def evaluate(formula: str, distribution: "Distribution", *values: Any) -> Any:
    """One of a family's formulas, compiled."""
    return getattr(distribution, formula)(*map(_real, values))


def _real(x: Any) -> Array:
    return jnp.asarray(x, dtype=float)


def _array(x: Any) -> Any:
    return x if is_traced(x) else np.asarray(x, dtype=float)


class Distribution:
    """A random input. It is a pytree whose leaves are its parameters, as they were given.

    Plain calls compute in float64 and return NumPy values. Under `jax.grad`, `jit` or `vmap` they
    are JAX functions of the parameters. `count=n`, or parameters of length n, make a vector of
    independent variables.
    """

    parameters: dict[str, Any]
    count: int | None
    _form: Any = None  # a static choice that is not a parameter
    _from_uniform: ClassVar[bool] = False  # whether `_from_tails` is the cheaper route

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
    def _unchecked(cls, count: int | None, form: Any = None, **parameters: Any) -> Self:
        return cls._unflatten((tuple(parameters), count, form), parameters.values())

    def _store(self, count: int | None, given: dict[str, Any], *forms: str) -> None:
        """Keep the parameters that were given, if they make one of `forms` ("a b optional?")."""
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
            raise InputError("parameters must be numbers, or lists of one length, that of `count`.")
        self.count = whole("count", shapes.pop()[0], 1, MAX_COUNT) if shapes else None
        for name in given.keys() & {"std", "cov", "sigma", "shape", "scale", "rate"}:
            remedy = " For a fixed value, give a plain number." if name in ("std", "cov") else ""
            require(
                self.parameters[name] > 0, f"{name} must be above 0, not {given[name]}.{remedy}"
            )
        if "cov" in given:
            require(self.parameters["mean"] != 0, "cov needs a mean other than 0. Give std.")

    # A family supplies one of the next two, and the two after them.

    def _from_normal(self, u: Array) -> Array:
        return self._from_tails(tails.of_normal(u))

    def _from_tails(self, p: Tails) -> Array:
        return self._from_normal(p.normal())

    def _tails(self, x: Array) -> Tails:
        raise NotImplementedError

    def _log_pdf(self, x: Array) -> Array:
        raise NotImplementedError

    def _to_normal(self, x: Array) -> Array:
        return self._tails(x).normal()

    def _moments(self) -> tuple[Array, Array]:
        x = self._from_normal(_real(GRID if self.count is None else GRID[:, None]))
        mean = GRID_WEIGHTS @ x
        return mean, jnp.sqrt(GRID_WEIGHTS @ (x - mean) ** 2)

    def _given_moments(self) -> tuple[Any, Any]:
        p = self.parameters
        return p["mean"], p["std"] if "std" in p else p["cov"] * abs(p["mean"])

    def _mean_std(self) -> tuple[Any, Any]:
        return self._given_moments() if self._is_by_moments() else self._moments()

    def _needs_set_up(self) -> bool:
        return type(self)._for_sampling is not Distribution._for_sampling

    def _for_sampling(self) -> "Distribution":
        """The same law with its costly set-up done."""
        return self

    def _free(self) -> dict[str, Any]:
        """The parameters that a sweep or a derivative may vary."""
        return self.parameters

    def _with(self, changes: dict[str, Any]) -> "Distribution":
        """A copy with some of `_free` changed, and checked unless they are traced."""
        for name in changes.keys() - self._free().keys():
            raise InputError(f"it has no parameter '{name}'. {suggestion(name, self._free())}")
        return self._rebuilt(changes)

    def _rebuilt(self, changes: dict[str, Any]) -> "Distribution":
        family: Any = type(self)
        return family(**{**self.parameters, **changes}, count=self.count)

    def _pdf(self, x: Array) -> Array:
        return jnp.exp(self._log_pdf(x))

    def _quantile(self, p: Array) -> Array:
        return self._from_tails(Tails(p, 1 - p))

    def from_normal(self, u: Any) -> Any:
        """The value with the same probability below it as the standard normal `u`."""
        return evaluate("_from_normal", self, _array(u))

    def to_normal(self, x: Any) -> Any:
        """The inverse of `from_normal`."""
        return evaluate("_to_normal", self, _array(x))

    def cdf(self, x: Any) -> Any:
        """P[X <= x]."""
        return evaluate("_tails", self, _array(x)).below

    def sf(self, x: Any) -> Any:
        """P[X > x], accurate where `1 - cdf` would round to 0."""
        return evaluate("_tails", self, _array(x)).above

    def pdf(self, x: Any) -> Any:
        """The density."""
        return evaluate("_pdf", self, _array(x))

    def quantile(self, p: Any) -> Any:
        """The inverse of `cdf`."""
        return evaluate("_quantile", self, _array(p))

    @property
    def mean(self) -> Any:
        return (
            self.parameters["mean"] if "mean" in self.parameters else evaluate("_moments", self)[0]
        )

    @property
    def std(self) -> Any:
        return self._given_moments()[1] if self._is_by_moments() else evaluate("_moments", self)[1]

    def _is_by_moments(self) -> bool:
        return "std" in self.parameters or "cov" in self.parameters

    def __repr__(self) -> str:
        parts = [f"{name}={_show(value)}" for name, value in self.parameters.items()]
        parts += [] if self.count is None else [f"count={self.count}"]
        return f"{type(self).__name__}({', '.join(parts)})"


def _show(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return np.array2string(value, threshold=8, separator=", ")
    return f"{value:.10g}" if isinstance(value, float) else repr(value)
