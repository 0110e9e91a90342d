"""Markov chains of standard normals that stay under a level of g, as a state that asks for values.

The proposal is preconditioned Crank-Nicolson. It leaves the normal density unchanged in any
dimension, so a step is accepted whenever it stays under the level.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel_kernels.random.generator import Draw, Key, draw


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Chains:
    """`u` is (steps, chains, variables) and `g` (steps, chains). Every row starts as the seeds."""

    needs_gradients: ClassVar[bool] = False

    key: Key
    first: Any  # the sample number of the first random step
    level: Any
    stride: Any
    u: Any
    g: Any
    step: Any
    accepted: Any

    def ask(self) -> tuple[Array, Array]:
        steps, chains, size = self.u.shape
        index = self.first + (self.step * chains + jnp.arange(chains)).astype(jnp.uint64)
        noise = draw(self.key, index, [Draw(True, size)])[0].T
        before = self.u[jnp.maximum(self.step - 1, 0)]
        points = jnp.sqrt(1 - self.stride**2) * before + self.stride * noise
        return points, jnp.full(chains, self.step < steps)

    def tell(self, g: Array, gradient: None) -> "Chains":
        accept, before = g <= self.level, jnp.maximum(self.step - 1, 0)
        return replace(
            self,
            u=self.u.at[self.step].set(jnp.where(accept[:, None], self.ask()[0], self.u[before])),
            g=self.g.at[self.step].set(jnp.where(accept, g, self.g[before])),
            step=self.step + 1,
            accepted=self.accepted + accept.sum(),
        )
