"""Any distribution, cut off at one end or both."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.checks import is_traced, numbers, require
from jaxrel.core.errors import InputError
from jaxrel.probability import from_scipy
from jaxrel.probability.distribution import Distribution, Parameter, evaluate
from jaxrel_kernels.random.tails import Tails


def _between(lower: Tails, upper: Tails) -> Array:
    """The probability between two points, from the tail in which it has the more digits."""
    return jnp.where(lower.below < 0.5, upper.below - lower.below, lower.above - upper.above)


class Truncated(Distribution):
    """`base`, given that it lies from `low` to `high`.

    The parameters of `base` are those before the cut; `.mean` and `.std` are those after it.
    """

    prefers_uniforms = True

    def __init__(self, base: Any, *, low: Parameter = None, high: Parameter = None) -> None:
        distribution = from_scipy.converted(base, Truncated)
        if distribution is None:
            raise InputError(f"only a distribution can be truncated, not {base!r}.")
        self.parameters, self.count = {"base": distribution}, distribution.count
        for name, value, open_end in (("low", low, -np.inf), ("high", high, np.inf)):
            if value is None:
                continue
            bound = numbers(name, value, infinite=True)
            require(np.ndim(bound) == 0, f"the truncation's {name} must be one number.")
            if is_traced(bound) or bound != open_end:
                self.parameters[name] = bound
        if not is_traced(self):
            require(
                evaluate("_mass", self) > 1e-200,
                f"truncating {distribution} from {low} to {high} leaves nothing. "
                "Check the order and units.",
            )

    def _ends(self) -> tuple[Tails, Tails]:
        p, zero, one = self.parameters, np.float32(0), np.float32(1)
        lower = p["base"].tails_at(p["low"]) if "low" in p else Tails(zero, one)  # type: ignore[arg-type]
        return lower, p["base"].tails_at(p["high"]) if "high" in p else Tails(one, zero)  # type: ignore[arg-type]

    def _mass(self) -> Array:
        return _between(*self._ends())

    def for_sampling(self) -> Distribution:
        base = self.parameters["base"].for_sampling()
        return Truncated.unchecked(self.count, **{**self.parameters, "base": base})

    def at_tails(self, p: Tails) -> Array:
        base, (lower, upper) = self.parameters["base"], self._ends()
        mass = _between(lower, upper)
        x = base.at_tails(Tails(lower.below + p.below * mass, upper.above + p.above * mass))
        for name, end, part, sign in (("low", lower, p.below, 1), ("high", upper, p.above, -1)):
            if name in self.parameters:
                # Beside a bound the sum above has no digits left for `part`, so step off the bound.
                bound = self.parameters[name]
                close = part * mass < 1e-8 * jnp.minimum(end.below, end.above)
                log_density = base.log_density(bound)
                usable = jnp.isfinite(log_density)
                reach = mass * jnp.exp(-jnp.where(usable, log_density, 0.0))
                x = jnp.where(close & usable, bound + sign * part * reach, x)
                x = jnp.where(sign * (x - bound) < 0, bound, x)
        return x

    def tails_at(self, x: Array) -> Tails:
        (lower, upper), here = self._ends(), self.parameters["base"].tails_at(x)
        parts = _between(lower, here), _between(here, upper)
        below, above = (jnp.clip(part / _between(lower, upper), 0, 1) for part in parts)
        return Tails(below, above)

    def log_density(self, x: Array) -> Array:
        p = self.parameters
        outside = (x < p.get("low", -jnp.inf)) | (x > p.get("high", jnp.inf))
        return jnp.where(outside, -jnp.inf, p["base"].log_density(x) - jnp.log(self._mass()))

    def _bounds(self) -> dict[str, Any]:
        return {name: value for name, value in self.parameters.items() if name != "base"}

    def free_parameters(self) -> dict[str, Any]:
        bounds = {f"truncate.{name}": value for name, value in self._bounds().items()}
        return {**self.parameters["base"].free_parameters(), **bounds}

    def rebuilt(self, changes: dict[str, Any]) -> Distribution:
        bounds = {
            name: changes.get(f"truncate.{name}", old) for name, old in self._bounds().items()
        }
        inner = {name: value for name, value in changes.items() if "." not in name}
        return Truncated(self.parameters["base"].rebuilt(inner), **bounds)
