"""All the inputs of a problem, as a map from independent standard normals."""

from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.checks import numbers
from jaxrel.core.errors import InputError, at
from jaxrel.probability import nataf
from jaxrel.probability.distribution import MAX_COUNT, Distribution
from jaxrel.probability.from_scipy import as_distribution
from jaxrel_kernels.random.generator import Draw
from jaxrel_kernels.random.tails import Tails


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Joint:
    """Standard space has one block for each of `laws`, in order: a scalar or a vector."""

    laws: OrderedDict[str, Distribution]
    fixed: OrderedDict[str, Any]
    factor: Any = None
    held: Any = None  # for each law, whether it is held at a value, and the value
    correlated: tuple[str, ...] = field(default=(), metadata={"static": True})

    @classmethod
    def of(cls, inputs: Mapping[str, Any], correlation: Mapping[Any, Any] | None) -> "Joint":
        joint = cls(OrderedDict(), OrderedDict())
        for name, value in inputs.items():
            with at(name):
                law = as_distribution(value)
            if law is None:
                joint.fixed[name] = numbers(name, value, infinite=True)
            else:
                joint.laws[name] = law
        if joint.dimension > MAX_COUNT:
            raise InputError(
                f"{joint.dimension:,} random inputs are over the limit of {MAX_COUNT:,}."
            )
        if not correlation:
            return joint
        correlated, factor = nataf.factor(joint.laws, joint.fixed, correlation)
        return replace(joint, factor=factor, correlated=correlated)

    @property
    def dimension(self) -> int:
        return sum(law.count or 1 for law in self.laws.values())

    def names(self) -> list[str]:
        """Of each coordinate of standard space."""
        laws = self.laws.items()
        return [f"{k}[{i}]" if law.count else k for k, law in laws for i in range(law.count or 1)]

    def shapes(self, dtype: Any) -> dict[str, jax.ShapeDtypeStruct]:
        shapes = {name: (law.count,) if law.count else () for name, law in self.laws.items()}
        shapes |= {name: np.shape(value) for name, value in self.fixed.items()}
        return {name: jax.ShapeDtypeStruct(shape, dtype) for name, shape in shapes.items()}

    def astype(self, dtype: Any) -> "Joint":
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), self)

    @property
    def needs_set_up(self) -> bool:
        return any(law._needs_set_up() for law in self.laws.values())

    def for_sampling(self) -> "Joint":
        return replace(self, laws=OrderedDict((k, v._for_sampling()) for k, v in self.laws.items()))

    def draws(self, *, normal: bool) -> list[Draw]:
        """What each block needs. Unless `normal`, uniforms go to the laws that prefer them."""
        return [
            Draw(normal or name in self.correlated or not law._from_uniform, law.count)
            for name, law in self.laws.items()
        ]

    def split(self, u: Any) -> list[Any]:
        """The blocks of a point of standard space, whose coordinates run along the first axis."""
        blocks, start = [], 0
        for law in self.laws.values():
            blocks.append(u[start] if law.count is None else u[start : start + law.count])
            start += law.count or 1
        return blocks

    def correlate(self, blocks: Sequence[Any]) -> dict[str, Any]:
        noise = dict(zip(self.laws, blocks, strict=True))
        # Written out, since a matrix product would end the fused loop.
        independent = [noise[name] for name in self.correlated]
        for i, name in enumerate(self.correlated):
            noise[name] = sum(self.factor[i, j] * independent[j] for j in range(i + 1))
        return noise

    def decorrelate(self, gradient: Array) -> dict[str, Array]:
        """From a gradient in standard space, the one in each input's own normal score."""
        parts = dict(zip(self.laws, self.split(gradient), strict=True))
        for i, name in reversed(list(enumerate(self.correlated))):
            later = (self.factor[j, i] * parts[n] for j, n in enumerate(self.correlated) if j > i)
            parts[name] = (parts[name] - sum(later)) / self.factor[i, i]
        return parts

    def place(self, blocks: Sequence[Any]) -> dict[str, Array]:
        """The inputs for one sample, from normals or pairs of uniform tails."""
        noise, values = self.correlate(blocks), dict(self.fixed)
        for name, law in self.laws.items():
            if isinstance(noise[name], tuple):
                below, above = noise[name]
                values[name] = law._from_tails(Tails(below, above, below.dtype == jnp.float64))
            else:
                values[name] = law._from_normal(noise[name])
            if self.held is not None:
                is_held, value = self.held[name]
                values[name] = jnp.where(is_held, value, values[name])
        return values

    def random_at(self, u: Array) -> dict[str, Array]:
        values = self.place(self.split(u))
        return OrderedDict((name, values[name]) for name in self.laws)

    def means(self) -> dict[str, Array]:
        shapes = self.shapes(float)
        means = {name: law._mean_std()[0] for name, law in self.laws.items()}
        return {k: jnp.broadcast_to(v, shapes[k].shape) for k, v in (means | self.fixed).items()}
