"""Inputs that take only discrete values."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxrel.core.checks import Parameter, is_traced, numbers, require, whole
from jaxrel.probability.distribution import MAX_COUNT, Distribution
from jaxrel_kernels.random.tails import Tails

MAX_VALUES = 100_000
_ROUNDING = 1e-3  # tolerance on the sum of the probabilities, so that 3 x 0.333 passes
_FEW = 32  # up to this many values, comparing with each is faster than a search
_MOST_MEAN = 1e6
# A Poisson table extends this far on each side of the mean. Less than 1e-60 lies outside it.
_REACH_IN_STD, _REACH = 17, 32
_TRACED_SIZE, MOST_TRACED_MEAN = 512, 170  # a table of that size is enough for that mean


@jax.custom_jvp
def _moving_jumps(parameter: Array) -> Array:
    """Return 0, with a derivative of NaN.

    The parameter moves the steps of the distribution, but JAX would report a derivative of 0.
    """
    return jnp.zeros((), parameter.dtype)


@_moving_jumps.defjvp
def _nan(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return jnp.zeros((), primals[0].dtype), jnp.nan * jnp.sum(tangents[0])


def _count_up_to(edges: Array, x: Array) -> Array:
    method = "compare_all" if len(edges) <= _FEW else "scan"
    return jnp.searchsorted(edges, x, side="right", method=method)


class _Stepped(Distribution):
    """The base class of discrete distributions. `pdf` gives the probability of a value."""

    prefers_uniforms = has_fixed_range = is_discrete = True

    def _table(self) -> tuple[Array, Array]:
        """The values in increasing order, and their probabilities."""
        raise NotImplementedError

    def at_tails(self, p: Tails) -> Array:
        values, chances = self._table()
        from_low = _count_up_to(jnp.cumsum(chances), p.below)
        from_high = _count_up_to(jnp.cumsum(chances[::-1]), p.above)
        row = jnp.where(p.below < 0.5, from_low, len(values) - 1 - from_high)
        return values.at[row].get(mode="clip") + _moving_jumps(chances)

    def tails_at(self, x: Array) -> Tails:
        values, chances = self._table()
        row, zero = _count_up_to(values, x), jnp.zeros(1, chances.dtype)
        below = jnp.concatenate([zero, jnp.cumsum(chances)])
        above = jnp.concatenate([jnp.cumsum(chances[::-1])[::-1], zero])
        return Tails(below[row], above[row])

    def log_density(self, x: Array) -> Array:
        values, chances = self._table()
        row = jnp.maximum(_count_up_to(values, x) - 1, 0)
        return jnp.log(jnp.where(values[row] == x, chances[row], 0.0) / chances.sum())

    def _moments(self) -> tuple[Array, Array]:
        values, chances = self._table()
        mean = chances @ values
        return mean, jnp.sqrt(chances @ (values - mean) ** 2)


class Discrete(_Stepped):
    """A variable that takes one of a list of values, each with its own probability.

    Args:
        values: The possible values: a list of 2 to 100,000 numbers.
        probabilities: The probability of each value. They must add up to 1. By default all values
            are equally probable.
        count: Make a vector of this many independent variables, up to 10,000. By default the input
            is a single variable.

    Examples:
        >>> import jaxrel as jr
        >>> load = jr.Discrete([100, 150, 200], [0.5, 0.3, 0.2])
        >>> print(f"{load.mean:.1f} {load.cdf(150):.1f}")
        135.0 0.8
    """

    is_table = True

    def __init__(
        self, values: Parameter, probabilities: Parameter = None, *, count: int | None = None
    ) -> None:
        x = numbers("values", values)
        is_list = np.ndim(x) == 1 and 2 <= len(x) <= MAX_VALUES
        require(is_list, f"values must be a list of 2 to {MAX_VALUES:,} numbers.")
        equal = np.full(len(x), 1 / len(x))
        p = equal if probabilities is None else numbers("probabilities", probabilities)
        require(np.shape(p) == np.shape(x), "give one probability for each value.")
        require(p >= 0, "no probability may be negative.")
        is_whole = abs(p.sum() - 1) <= _ROUNDING * (1 + 1e-9)
        require(is_whole, f"the probabilities add up to {p.sum()}, not 1. Write 20% as 0.2.")
        if not is_traced(x, p):
            x, row = np.unique(x, return_inverse=True)
            p = np.bincount(row, p)
        else:
            x, p = jnp.sort(x), jnp.asarray(p)[jnp.argsort(x)]
        self.parameters = {"values": x, "probabilities": p / p.sum()}
        self.count = None if count is None else whole("count", count, 1, MAX_COUNT)

    def _table(self) -> tuple[Array, Array]:
        return jnp.asarray(self.parameters["values"]), jnp.asarray(self.parameters["probabilities"])


class Poisson(_Stepped):
    """The Poisson distribution: the number of events that occur independently and at random.

    Args:
        mean: The mean number of events. It must be a single number above 0, and at most 1e6.
        count: Make a vector of this many independent variables, up to 10,000. By default the input
            is a single variable.

    Examples:
        >>> import jaxrel as jr
        >>> print(f"{jr.Poisson(2).pdf(0):.4f}")
        0.1353
    """

    positive = Distribution.positive | {"mean"}

    def __init__(self, mean: Parameter = None, *, count: int | None = None) -> None:
        self._store(count, {"mean": mean}, "mean")
        average = self.parameters["mean"]
        require(np.ndim(average) == 0, "a Poisson's mean must be one number.")
        require(
            average <= _MOST_MEAN,
            f"a mean over {_MOST_MEAN:g} is too large. Use a normal distribution instead.",
        )
        self._form = _TRACED_SIZE
        if not is_traced(average):
            self._form = 2 ** math.ceil(math.log2(2 * (_REACH_IN_STD * average**0.5 + _REACH)))

    def _table(self) -> tuple[Array, Array]:
        mean, half = jnp.asarray(self.parameters["mean"]), self._form // 2
        values = jnp.maximum(jnp.floor(mean) - half, 0) + jnp.arange(self._form, dtype=mean.dtype)
        chances = jax.nn.softmax(values * jnp.log(mean) - gammaln(values + 1))
        fits = _REACH_IN_STD * jnp.sqrt(mean) + _REACH <= half + 1
        return jnp.where(fits, values, jnp.nan), chances
