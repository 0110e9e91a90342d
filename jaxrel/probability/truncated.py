"""Any distribution, truncated at one end or both."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.checks import Parameter, is_traced, numbers, require
from jaxrel.core.errors import InputError
from jaxrel.core.findings import Findings, warning
from jaxrel.probability import from_scipy
from jaxrel.probability.distribution import Distribution, evaluate
from jaxrel.probability.far_tail import FarTail
from jaxrel_kernels.random.tails import Tails, between

_LEAST_MASS = 1e-200  # keeps the tails of the truncated distribution within the float range
_LEAST_LOG_MASS = -1e7  # below this, differences of the log-density lose their precision


def _just_under(x: Any) -> Array:
    x = jnp.asarray(x)
    limits = jnp.finfo(x.dtype)
    return x - jnp.maximum(2 * limits.eps * jnp.abs(x), limits.tiny)


class Truncated(Distribution):
    """A distribution that is restricted to the range from `low` to `high`.

    The parameters of `base` describe the distribution before truncation. The attributes `mean` and
    `std` describe it after truncation.

    Args:
        base: The distribution to truncate. A frozen SciPy distribution is accepted.
        low: The lower bound, in the variable's unit. By default the lower tail is kept.
        high: The upper bound, in the variable's unit. By default the upper tail is kept.

    Examples:
        >>> import jaxrel as jr
        >>> print(f"{jr.Truncated(jr.Normal(0, 1), low=0).mean:.4f}")
        0.7979
    """

    prefers_uniforms = True

    def __init__(self, base: Any, low: Parameter = None, high: Parameter = None) -> None:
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
        if is_traced(self) or self.parents:
            return
        if not np.all(evaluate("_mass", self) > _LEAST_MASS):
            self._form = 1 if np.all(evaluate("_ends", self)[0].above < 0.5) else -1
            is_ordered = self.parameters.get("low", -np.inf) < self.parameters.get("high", np.inf)
            is_far = is_ordered and not self.is_discrete and self._near_end in self.parameters
            require(
                is_far and np.all(evaluate("_log_mass", self) > _LEAST_LOG_MASS),
                f"truncating {distribution} from {low} to {high} leaves nothing. Check the order "
                "and the units of low and high.",
            )

    @property
    def is_discrete(self) -> bool:
        return bool(self.parameters["base"].is_discrete)

    @property
    def parents(self) -> tuple[str, ...]:
        return tuple(self.parameters["base"].parents)

    def given(self, inputs: Mapping[str, Any]) -> Distribution:
        return self._with_base(self.parameters["base"].given(inputs))

    def in_unit(self, unit: str | None) -> Distribution:
        base = self.parameters["base"].in_unit(unit)
        return self if base is self.parameters["base"] else Truncated(base, **self._bounds())

    def is_valid(self) -> Any:
        return self.parameters["base"].is_valid()

    def lacks_variance(self) -> Any:
        return "high" not in self.parameters and self.parameters["base"].lacks_variance()

    def remarks(self, name: str, pf: float | None) -> Findings:
        found: Findings = self.parameters["base"].remarks(name, pf)
        if self._form:
            found += warning(
                f"{name} is truncated so far out in its tail that less than {_LEAST_MASS:g} of its "
                "probability is left. Check the units."
            )
        return found

    def _with_base(self, base: Distribution) -> Distribution:
        return Truncated.unchecked(self.count, self._form, **{**self.parameters, "base": base})

    @property
    def _near_end(self) -> str:
        return "low" if self._form > 0 else "high"

    def _far_tail(self) -> FarTail:
        """Used if the remaining range lies far out in one tail. `_form` says which tail."""
        p = self.parameters
        far = p.get("high" if self._form > 0 else "low")
        return FarTail(p["base"].log_density, self._form, p[self._near_end], far)

    def _log_mass(self) -> Array:
        return self._far_tail().log_mass() if self._form else jnp.log(self._mass())

    def _ends(self) -> tuple[Tails, Tails]:
        p, zero, one = self.parameters, np.float32(0), np.float32(1)
        lower: Any = Tails(zero, one)  # type: ignore[arg-type]
        upper = p["base"].tails_at(p["high"]) if "high" in p else lower.flipped()
        if "low" in p:  # a discrete value at the bound is kept
            lower = p["base"].tails_at(_just_under(p["low"]) if self.is_discrete else p["low"])
        return lower, upper

    def _mass(self) -> Array:
        return between(*self._ends())

    def for_sampling(self) -> Distribution:
        return self if self._form else self._with_base(self.parameters["base"].for_sampling())

    def at_tails(self, p: Tails) -> Array:
        if self._form:
            return self._far_tail().at_tails(p)
        base, (lower, upper) = self.parameters["base"], self._ends()
        mass = between(lower, upper)
        x = base.at_tails(Tails(lower.below + p.below * mass, upper.above + p.above * mass))
        for name, end, part, sign in (("low", lower, p.below, 1), ("high", upper, p.above, -1)):
            if name in self.parameters and not self.is_discrete:
                # Near a bound, `part` is lost in rounding above, so extrapolate from the bound.
                bound = self.parameters[name]
                close = part * mass < 1e-8 * jnp.minimum(end.below, end.above)
                log_density = base.log_density(bound)
                usable = jnp.isfinite(log_density)
                reach = mass * jnp.exp(-jnp.where(usable, log_density, 0.0))
                x = jnp.where(close & usable, bound + sign * part * reach, x)
                x = jnp.where(sign * (x - bound) < 0, bound, x)
        return x

    def tails_at(self, x: Array) -> Tails:
        if self._form:
            return self._far_tail().tails_at(x)
        (lower, upper), here = self._ends(), self.parameters["base"].tails_at(x)
        parts = between(lower, here), between(here, upper)
        below, above = (jnp.clip(part / between(lower, upper), 0, 1) for part in parts)
        return Tails(below, above)

    def log_density(self, x: Array) -> Array:
        p = self.parameters
        outside = (x < p.get("low", -jnp.inf)) | (x > p.get("high", jnp.inf))
        return jnp.where(outside, -jnp.inf, p["base"].log_density(x) - self._log_mass())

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
