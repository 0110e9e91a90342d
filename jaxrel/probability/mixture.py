"""A mixture of two distributions."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.core.checks import numbers, require
from jaxrel.core.errors import InputError
from jaxrel.core.findings import Findings
from jaxrel.core.formula import Formula
from jaxrel.probability.conversion import as_distribution
from jaxrel.probability.distribution import Distribution
from jaxrel_kernels.random.tails import Tails
from jaxrel_kernels.roots import inverse

_PARTS = "first", "second"
_ROOM = 1e-5  # widens the bracket, so that it is open where the parts' quantiles are equal


class Mixture(Distribution):
    """Two populations in one, such as sound bars and bars that hold an oxide film.

    Args:
        first: The distribution of one population.
        second: The distribution of the other.
        share: The fraction that belongs to `first`. It may be a formula of other inputs.

    Examples:
        >>> import jaxrel as jr
        >>> filmed, sound = jr.Weibull(shape=8, scale=210), jr.Weibull(shape=40, scale=300)
        >>> print(f"{jr.Mixture(filmed, sound, share=0.05).cdf(200):.4f}")
        0.0246
    """

    prefers_uniforms = True

    def __init__(self, first: Any, second: Any, share: Any) -> None:
        self.parameters, self.count = {}, None
        for name, given in zip(_PARTS, (first, second), strict=True):
            part = as_distribution(given)
            if part is None or part.count or part.is_discrete:
                raise InputError(f"{name} must be one continuous distribution, not {given!r}.")
            self.parameters[name] = part
        if isinstance(share, str):
            self._form = share
            Formula(share)  # so that a bad one is refused here
        else:
            self.parameters["share"] = share = numbers("share", share)
            require(np.ndim(share) == 0, "share must be one number.")
            require((share > 0) & (share < 1), f"share must lie between 0 and 1, not {share}.")

    @property
    def _parts(self) -> list[Distribution]:
        return [self.parameters[name] for name in _PARTS]

    @property
    def _share(self) -> Any:
        require(not self._form, "its share depends on other inputs, so use it in a Problem.")
        return self.parameters["share"]

    def _each(self, change: Callable[[Distribution], Distribution]) -> "Mixture":
        parts = dict(zip(_PARTS, map(change, self._parts), strict=True))
        return self.unchecked(self.count, self._form, **self.parameters | parts)

    def _mean_of(self, first: Any, second: Any) -> Any:
        return self._share * first + (1 - self._share) * second

    @property
    def parents(self) -> tuple[str, ...]:
        own = Formula(self._form).names if self._form else ()
        return tuple(dict.fromkeys([*own, *(name for p in self._parts for name in p.parents)]))

    def given(self, inputs: Mapping[str, Any]) -> Distribution:
        share = {"share": Formula(self._form)(inputs)} if self._form else {}
        parts = self._each(lambda part: part.given(inputs)).parameters
        return self.unchecked(self.count, **parts | share)

    def in_unit(self, unit: str | None) -> Distribution:
        converted = self._each(lambda part: part.in_unit(unit))
        return self if converted._parts == self._parts else converted  # noqa: SLF001

    def is_valid(self) -> Any:
        (first, second), share = self._parts, self.parameters.get("share", 0.5)
        return first.is_valid() & second.is_valid() & (share >= 0) & (share <= 1)

    def lacks_variance(self) -> Any:
        first, second = self._parts
        return first.lacks_variance() | second.lacks_variance()

    def remarks(self, name: str, pf: float | None) -> Findings:
        return sum((part.remarks(name, pf) for part in self._parts), Findings())

    def tails_at(self, x: Array) -> Tails:
        first, second = (part.tails_at(x) for part in self._parts)
        return Tails(*map(self._mean_of, first[:2], second[:2]))

    def log_density(self, x: Array) -> Array:
        first, second = (part.log_density(x) for part in self._parts)
        return jnp.logaddexp(jnp.log(self._share) + first, jnp.log1p(-self._share) + second)

    def at_tails(self, p: Tails) -> Array:
        first, second = lax.stop_gradient([part.at_tails(p) for part in self._parts])
        room = _ROOM * jnp.minimum(abs(first), abs(second)) + 1e-30
        low, width = jnp.minimum(first, second) - room, abs(first - second) + 2 * room

        def rising(own: Tails) -> Array:
            return jnp.where(p.below < 0.5, own.below, -own.above)

        target = rising(p) + jnp.zeros_like(low)
        return low + width * inverse(lambda t: rising(self.tails_at(low + width * t)), target, 1.0)

    def _moments(self) -> tuple[Array, Array]:
        (a, spread_a), (b, spread_b) = (part.mean_and_std() for part in self._parts)
        between = self._share * (1 - self._share) * (a - b) ** 2
        return self._mean_of(a, b), jnp.sqrt(self._mean_of(spread_a**2, spread_b**2) + between)

    def free_parameters(self) -> dict[str, Any]:
        return {name: value for name, value in self.parameters.items() if name == "share"}

    def rebuilt(self, changes: dict[str, Any]) -> Distribution:
        return Mixture(**{"share": self._form} | self.parameters | changes)
