"""Ways to turn sample numbers into points."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxrel.probability.joint import Joint
from jaxrel_kernels.arrays import AnyArray, Scalar, namespace
from jaxrel_kernels.random import generator, stratified
from jaxrel_kernels.random.generator import Draw, Key, Noise, Uniforms
from jaxrel_kernels.random.tails import Tails

_WIDE_SHARE = 0.1  # of the samples; it bounds every weight, at little cost if it finds nothing
_COMPONENT_STEP = 4  # mixtures have a multiple of this many components, so that few are compiled
_LARGEST_EXPONENT = 600  # leaves room under float64's range for the sum of the components
_HOST_PIECES = 16  # bounds the memory of (points, components, variables)


class Sample(NamedTuple):
    """One sample's blocks for `Joint.place`, and its weight if it has one."""

    blocks: list[Noise]
    weight: Array | None = None


class Sampler(Protocol):
    """A pytree, so that changing its numbers compiles nothing."""

    def noise(
        self, joint: Joint, key: Key, index: AnyArray, dtype: DTypeLike, on_gpu: bool
    ) -> list[Noise]:
        """Random numbers for the samples `index`, which lie along the last axis."""

    def sample(self, joint: Joint, noise: list[Noise]) -> Sample:
        """From the noise of one sample."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Plain:
    """Independent samples of the inputs themselves."""

    def noise(
        self, joint: Joint, key: Key, index: AnyArray, dtype: DTypeLike, on_gpu: bool
    ) -> list[Noise]:
        return generator.draw(key, index, joint.draws(), dtype, on_gpu)

    def sample(self, joint: Joint, noise: list[Noise]) -> Sample:
        return Sample(noise)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stratified:
    """Replicates of 2**bits Sobol points, or Latin hypercubes where there are no `directions`."""

    bits: np.uint64
    directions: AnyArray | None = None

    @classmethod
    def sobol(cls, bits: int, size: int) -> "Stratified":
        from scipy.stats import qmc

        # Points 1, 2, 4 and so on span the same nets as the direction numbers themselves.
        engine, at_a_time = qmc.Sobol(size, scramble=False, bits=32), max(2**20 // size, 1)
        directions = np.zeros((stratified.MAX_BITS, size), np.uint32)
        engine.random(1)
        for k in range(bits):
            while engine.num_generated < 2**k:
                engine.random(min(2**k - engine.num_generated, at_a_time))
            directions[k] = engine.random(1)[0] * 2**32
        return cls(np.uint64(bits), directions)

    def noise(
        self, joint: Joint, key: Key, index: AnyArray, dtype: DTypeLike, on_gpu: bool
    ) -> list[Noise]:
        if self.directions is None:
            words = stratified.latin_hypercube(key, index, self.bits, joint.dimension)
        else:
            words = stratified.sobol(key, index, self.bits, self.directions)
        return [generator.uniforms(block, dtype) for block in joint.split(words)]

    def sample(self, joint: Joint, noise: list[Noise]) -> Sample:
        pairs = zip(joint.draws(), noise, strict=True)
        return Sample([_normal(block) if need.normal else block for need, block in pairs])


def _normal(uniforms: Noise) -> Array:
    assert isinstance(uniforms, Uniforms)
    return Tails(jnp.asarray(uniforms.below), jnp.asarray(uniforms.above)).normal()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Mixture:
    """Normals about `centres`. Weights come divided by `exp(log_scale)`, to keep them in range."""

    centres: AnyArray
    spreads: AnyArray
    shares: AnyArray
    log_scale: Scalar

    @classmethod
    def about(cls, centres: AnyArray, shares: AnyArray) -> "Mixture":
        """Unit normals, and a wide one at the origin that finds what they miss."""
        xp, (count, size) = namespace(centres, shares), centres.shape
        nearest_squared = xp.where(shares > 0, (centres**2).sum(axis=1), np.inf).min()
        added = _COMPONENT_STEP - count % _COMPONENT_STEP
        is_wide = xp.arange(count + added) == count + added - 1
        narrow_shares = xp.pad((1 - _WIDE_SHARE) * shares / shares.sum(), (0, added))
        return cls(
            centres=xp.pad(centres, ((0, added), (0, 0))),
            spreads=xp.where(is_wide, xp.sqrt(1 + nearest_squared / size), 1.0),
            shares=xp.where(is_wide, _WIDE_SHARE, narrow_shares),
            log_scale=-nearest_squared / 2,
        )

    @classmethod
    def standard(cls, size: int) -> "Mixture":
        """The standard normal itself, for which every weight is 1."""
        return cls(jnp.zeros((1, size)), jnp.ones(1), jnp.ones(1), jnp.zeros(()))

    def narrow_centres(self) -> AnyArray:
        """Those of the unit normals that are in use."""
        return self.centres[(self.shares > 0) & (self.spreads == 1)]

    def ratios(self, u: AnyArray) -> AnyArray:
        """Each component's share times its density over the standard normal's, scaled."""
        xp = namespace(u, self.centres)
        gaps = ((u[..., None, :] - self.centres) ** 2).sum(axis=-1) / self.spreads**2
        exponent = ((u**2).sum(axis=-1)[..., None] - gaps) / 2 - u.shape[-1] * xp.log(self.spreads)
        return self.shares * xp.exp(xp.minimum(exponent + self.log_scale, _LARGEST_EXPONENT))

    def draw(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Points and their weights, for a pilot run."""
        which = rng.choice(len(self.shares), count, p=np.asarray(self.shares))
        noise = rng.standard_normal((count, self.centres.shape[1]))
        u = np.asarray(self.centres[which] + self.spreads[which, None] * noise)
        ratios = [self.ratios(part).sum(axis=-1) for part in np.array_split(u, _HOST_PIECES)]
        return u, 1 / np.concatenate(ratios)

    def noise(
        self, joint: Joint, key: Key, index: AnyArray, dtype: DTypeLike, on_gpu: bool
    ) -> list[Noise]:
        return generator.draw(key, index, [Draw(True, joint.dimension), Draw(False)], dtype, on_gpu)

    def point(self, noise: list[Noise]) -> tuple[Array, Array]:
        """One point of standard space, and its weight."""
        normals, choice = noise
        assert isinstance(choice, Uniforms)
        assert not isinstance(normals, Uniforms)
        which = jnp.sum(choice.below >= jnp.cumsum(self.shares)[:-1])
        u = jnp.asarray(self.centres)[which] + jnp.asarray(self.spreads)[which] * normals
        return u, 1 / jnp.sum(self.ratios(u))

    def sample(self, joint: Joint, noise: list[Noise]) -> Sample:
        u, weight = self.point(noise)
        return Sample(list(joint.split(u.astype(jnp.asarray(noise[0]).dtype))), weight)
