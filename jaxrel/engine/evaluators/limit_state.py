"""A problem as a pytree: a traced function on standard normal space that kernels can take."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrel.core.model import Inputs
from jaxrel.core.outcome import Outcome
from jaxrel.engine.evaluators.outcomes import OutcomeNames, margins_of
from jaxrel.probability.joint import Joint
from jaxrel_kernels.arrays import AnyArray
from jaxrel_kernels.compiling.program import Derivatives, Program
from jaxrel_kernels.compiling.retune import retuned
from jaxrel_kernels.random.generator import Noise

T = TypeVar("T")
MOST_FORWARD = 8  # with more variables than this, reverse mode derivatives are cheaper


class Tangent(NamedTuple):
    """A margin and its gradient in standard normal space, at one point or at many."""

    g: AnyArray
    gradient: AnyArray


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LimitState:
    """A traced model with its inputs.

    Every number is a pytree leaf, so a change to a number does not cause a new compilation.

    Attributes:
        derivatives: The differentiation mode that a `differentiable` call must support.
    """

    joint: Joint
    program: Program[Outcome]
    names: OutcomeNames = field(metadata={"static": True})
    fast_math: bool = field(metadata={"static": True})
    dtype: str = field(metadata={"static": True})
    derivatives: Derivatives = field(metadata={"static": True})

    def at(self, values: Inputs, differentiable: bool = False) -> Outcome:
        """Return the outcome for one sample of the random inputs."""
        inputs = {**self.joint.fixed, **values}
        cast = {name: jnp.asarray(value, self.dtype) for name, value in inputs.items()}
        mode = self.derivatives if differentiable else Derivatives.NONE
        return self.program(cast, derivatives=mode)

    def outcome(self, blocks: Sequence[Noise], differentiable: bool = False) -> Outcome:
        """Return the outcome for one sample, given as the blocks that `Joint.place` takes."""
        return self.at(self.joint.astype(self.dtype).place(blocks), differentiable)

    def margins(self, u: AnyArray, differentiable: bool = False) -> Array:
        """Return the margin of each mode at one point in standard normal space."""
        outcome = self.outcome(self.joint.split(u.astype(self.dtype)), differentiable)
        return jnp.asarray(margins_of(outcome), u.dtype)

    def margin(self, u: AnyArray, mode: ArrayLike) -> Array:
        """Return the margin of one mode, in a form that can be differentiated."""
        margins = self.margins(u, differentiable=True)
        return margins[mode] if len(margins) > 1 else margins[0]

    def linearised(self, u: AnyArray, mode: ArrayLike) -> Tangent:
        if len(u) > MOST_FORWARD:
            return Tangent(*jax.value_and_grad(self.margin)(u, mode))
        gradient, g = jax.jacfwd(lambda v: (self.margin(v, mode),) * 2, has_aux=True)(u)
        return Tangent(g, gradient)

    def linearised_each(self, u: AnyArray, modes: AnyArray) -> Tangent:
        """As `linearised`, for several modes at one point."""
        return jax.vmap(self.linearised, (None, 0))(u, modes)

    def hessian(self, u: AnyArray, mode: ArrayLike) -> Array:
        return jax.jacfwd(lambda v: self.linearised(v, mode).gradient)(u)

    def over_samples(
        self, function: Callable[..., T], on_gpu: bool, guarded: bool = True
    ) -> Callable[..., T]:
        """Vectorise `function(fixed, sample)` over the last axis, with fast maths where allowed."""
        batched = jax.vmap(function, (None, -1), -1)
        return retuned(batched, guarded=guarded) if self.fast_math and not on_gpu else batched
