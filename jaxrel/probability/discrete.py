"""Inputs that take only separate values."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxrel.core.checks import is_traced, numbers, require, whole
from jaxrel.probability.distribution import MAX_COUNT, Distribution, Parameter
from jaxrel_kernels.random.tails import Tails

MAX_VALUES = 100_000
_ROUNDING = 1e-3  # by which probabilities may miss a sum of 1, as three of 0.333 do
_FEW = 32  # values, up to which comparing with each is quicker than a search
_MOST_MEAN = 1e6
# A Poisson's table runs so far each way from its mean, past which lies under 1e-60.
_REACH_IN_STD, _REACH = 17, 32
_TRACED_SIZE = 512  # serves a mean up to 170


@jax.custom_jvp
def _moving_jumps(parameter: Array) -> Array:
    """0. The parameter moves the steps, where JAX would see no change, so its derivative is NaN."""
    return jnp.zeros((), parameter.dtype)


@_moving_jumps.defjvp
def _nan(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return jnp.zeros((), primals[0].dtype), jnp.nan * jnp.sum(tangents[0])


def _count_up_to(edges: Array, x: Array) -> Array:
    method = "compare_all" if len(edges) <= _FEW else "scan"
    return jnp.searchsorted(edges, x, side="right", method=method)


class _Stepped(Distribution):
    """`pdf` gives the probability of a value."""

    prefers_uniforms = True

    @property
    def is_discrete(self) -> bool:
        return True

    def _table(self) -> tuple[Array, Array]:
        """The rising values, and their probabilities."""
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
        return jnp.log(jnp.where(values[row] == x, chances[row], 0.0))

    def _moments(self) -> tuple[Array, Array]:
        values, chances = self._table()
        mean = chances @ values
        return mean, jnp.sqrt(chances @ (values - mean) ** 2)


class Discrete(_Stepped):
    """Each of the `values` with its probability. They are equally likely unless those are given."""

    def __init__(
        self, values: Parameter, probabilities: Parameter = None, *, count: int | None = None
    ) -> None:
        x = numbers("values", values)
        is_list = np.ndim(x) == 1 and 2 <= len(x) <= MAX_VALUES
        require(is_list, f"values must be a list of 2 to {MAX_VALUES:,} numbers.")
        equal = np.full(len(x), 1 / len(x))
        p = equal if probabilities is None else numbers("probabilities", probabilities)
        require(np.shape(p) == np.shape(x), "give one probability for each value.")
        require(p >= 0, "no probability may be under 0.")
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

    def free_parameters(self) -> dict[str, Any]:
        return {}


class Poisson(_Stepped):
    """The number of events that come at random, with this `mean`."""

    positive = Distribution.positive | {"mean"}

    def __init__(self, mean: Parameter = None, *, count: int | None = None) -> None:
        self._store(count, {"mean": mean}, "mean")
        average = self.parameters["mean"]
        require(np.ndim(average) == 0, "a Poisson's mean must be one number.")
        require(average <= _MOST_MEAN, f"a mean over {_MOST_MEAN:g} is too large. Use a normal.")
        self._form = _TRACED_SIZE
        if not is_traced(average):
            self._form = 2 ** math.ceil(math.log2(2 * (_REACH_IN_STD * average**0.5 + _REACH)))

    def _table(self) -> tuple[Array, Array]:
        mean, half = jnp.asarray(self.parameters["mean"]), self._form // 2
        values = jnp.maximum(jnp.floor(mean) - half, 0) + jnp.arange(self._form, dtype=mean.dtype)
        chances = jax.nn.softmax(values * jnp.log(mean) - gammaln(values + 1))
        fits = _REACH_IN_STD * jnp.sqrt(mean) + _REACH <= half + 1
        return jnp.where(fits, values, jnp.nan), chances
