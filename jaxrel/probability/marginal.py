"""The approximate range of a conditional input, for a model that needs it in advance."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.probability.distribution import GRID, GRID_WEIGHTS
from jaxrel.probability.families import Normal
from jaxrel.probability.joint import Joint
from jaxrel.runtime.runner import Runner


def _along_steepest(joint: Joint, scores: Array, *, name: str) -> Array:
    def value(u: Array) -> Array:
        return jnp.ravel(joint.random_at(u)[name])[0]

    # Use finite differences, since a discrete input has no derivative.
    steps = 2 * jnp.eye(joint.dimension)
    rise = jnp.nan_to_num(jax.vmap(value)(steps) - jax.vmap(value)(-steps))
    direction = rise / jnp.maximum(jnp.linalg.norm(rise), 1e-300)
    return jax.vmap(value)(scores.reshape(-1, 1) * direction).reshape(scores.shape)


@dataclass(frozen=True)
class Marginal:
    """The approximate marginal distribution of a conditional input.

    As in FORM, the quantiles are taken along the line in standard normal space on which the input
    changes fastest.
    """

    joint: Joint
    name: str

    @property
    def parents(self) -> tuple[str, ...]:
        return self.joint.distributions[self.name].parents

    @property
    def count(self) -> int | None:
        return self.joint.distributions[self.name].count

    def from_normal(self, u: ArrayLike | Sequence[float], /) -> np.ndarray:
        arguments = self.joint.random_part(), np.asarray(u, float)
        return np.asarray(Runner().host.call(_along_steepest, *arguments, name=self.name))

    def quantile(self, p: ArrayLike, /) -> np.ndarray:
        return self.from_normal(Normal(0, 1).quantile(p))

    def cdf(self, x: ArrayLike, /) -> np.ndarray:
        return np.asarray(
            Normal(0, 1).cdf(np.interp(np.asarray(x, float), self.from_normal(GRID), GRID))
        )

    @property
    def mean(self) -> np.ndarray:
        return np.asarray(GRID_WEIGHTS @ self.from_normal(GRID))

    @property
    def std(self) -> np.ndarray:
        return np.asarray(np.sqrt(GRID_WEIGHTS @ (self.from_normal(GRID) - self.mean) ** 2))
