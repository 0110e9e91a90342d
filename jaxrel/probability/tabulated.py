"""A distribution given as a table."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.checks import Parameter, numbers, require, whole
from jaxrel.core.errors import InputError
from jaxrel.probability.distribution import MAX_COUNT, Distribution
from jaxrel_kernels.random.tails import Tails

MAX_ROWS = 100_000


def _cell(edges: Array, x: Array) -> Array:
    found = jnp.searchsorted(edges, x, side="right", method="scan_unrolled")
    return jnp.clip(found - 1, 0, len(edges) - 2)


def _invert(values: Array, left: Array, right: Array, p: Array) -> Array:
    """The value with cumulative probability p, for a density that is linear in each cell."""
    width = jnp.abs(jnp.diff(values))
    below = jnp.concatenate([jnp.zeros(1, width.dtype), jnp.cumsum(width * (left + right) / 2)])
    k = _cell(below, p)
    rest, start, slope = p - below[k], left[k], ((right - left) / width)[k]
    root = start + jnp.sqrt(jnp.maximum(start**2 + 2 * slope * rest, jnp.finfo(width.dtype).tiny))
    return values[k] + jnp.sign(values[1] - values[0]) * 2 * rest / root


class Tabulated(Distribution):
    """A distribution that is given as a table, with linear interpolation between the rows.

    Give `values` with either `cdf` or `density`. The variable never lies outside the table. A table
    of measurements therefore says nothing about values that are rarer than those measured.

    Args:
        values: The values of the variable in increasing order: a list of 2 to 100,000 numbers.
        cdf: The cumulative probability at each value. It must run from 0 to 1, and never decrease.
        density: The probability density at each value. It is scaled so that its area is 1.
        count: Make a vector of this many independent variables, up to 10,000. By default the input
            is a single variable.

    Examples:
        >>> import jaxrel as jr
        >>> size = jr.Tabulated([0, 1, 3], cdf=[0, 0.8, 1])
        >>> print(f"{size.quantile(0.9):.1f}")
        2.0
    """

    prefers_uniforms = is_table = True

    def __init__(
        self,
        values: Parameter,
        *,
        cdf: Parameter = None,
        density: Parameter = None,
        count: int | None = None,
    ) -> None:
        if (cdf is None) == (density is None):
            raise InputError("a table takes `values` with either `cdf` or `density`.")
        name, column = ("density", density) if cdf is None else ("cdf", cdf)
        x, y = numbers("values", values), numbers(name, column)
        if np.ndim(x) != 1 or np.shape(x) != np.shape(y) or not 2 <= len(x) <= MAX_ROWS:
            raise InputError(
                f"values and {name} must be lists of one length, with 2 to {MAX_ROWS:,} numbers "
                "each."
            )
        require(x[1:] > x[:-1], "values must increase. Sort them and merge any that repeat.")
        if cdf is None:
            require((y >= 0) & (y.sum() > 0), "density must be 0 or more, and above 0 somewhere.")
        else:
            require(y[1:] >= y[:-1], "cdf must never decrease. Sort the rows by value.")
            ends = (abs(y[0]) < 1e-9) & (abs(y[-1] - 1) < 1e-9)
            require(ends, "cdf must run from 0 to 1. Add a row at each end of the range.")
        self.parameters = {"values": x, name: y}
        self.count = None if count is None else whole("count", count, 1, MAX_COUNT)

    def _cells(self) -> tuple[Array, Array, Array]:
        """The values, and the density at the left and the right of each cell."""
        p = {name: jnp.asarray(value) for name, value in self.parameters.items()}
        width = jnp.diff(p["values"])
        if "cdf" in p:
            left = right = jnp.diff(p["cdf"]) / width
        else:
            left, right = p["density"][:-1], p["density"][1:]
        area = jnp.sum(width * (left + right)) / 2
        return p["values"], left / area, right / area

    def at_tails(self, p: Tails) -> Array:
        x, left, right = self._cells()
        upper = _invert(x[::-1], right[::-1], left[::-1], p.above)
        return jnp.where(p.below < 0.5, _invert(x, left, right, p.below), upper)

    def _locate(self, x: Array) -> tuple[Array, Array, Array]:
        values, left, right = self._cells()
        x = jnp.clip(x, values[0], values[-1])
        k = _cell(values, x)
        return x, k, left[k] + (right - left)[k] * (x - values[k]) / jnp.diff(values)[k]

    def tails_at(self, x: Array) -> Tails:
        (values, left, right), (x, k, here) = self._cells(), self._locate(x)
        mass, zero = jnp.diff(values) * (left + right) / 2, jnp.zeros(1, values.dtype)
        before = jnp.concatenate([zero, jnp.cumsum(mass)])[k]
        after = jnp.concatenate([jnp.cumsum(mass[::-1])[::-1], zero])[k + 1]
        below = before + (x - values[k]) * (left[k] + here) / 2
        return Tails(below, after + (values[k + 1] - x) * (right[k] + here) / 2)

    def log_density(self, x: Array) -> Array:
        inside, _, density = self._locate(x)
        return jnp.where(inside == x, jnp.log(density), -jnp.inf)

    def _moments(self) -> tuple[Array, Array]:
        values, left, right = self._cells()
        # Simpson's rule is exact for these cubics.
        x = jnp.stack([values[:-1], (values[:-1] + values[1:]) / 2, values[1:]])
        weights = jnp.stack([left, 2 * (left + right), right]) * jnp.diff(values) / 6
        mean = jnp.sum(weights * x)
        return mean, jnp.sqrt(jnp.sum(weights * (x - mean) ** 2))
