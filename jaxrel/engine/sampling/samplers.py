"""Ways to turn sample numbers into points. Each is an `evaluator.Sampler`."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.probability.joint import Joint
from jaxrel_kernels.random import generator, stratified
from jaxrel_kernels.random.generator import Draw, Key
from jaxrel_kernels.random.tails import Tails

_DEFENSIVE = 0.1


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Plain:
    """Independent samples of the inputs themselves."""

    def noise(self, joint: Joint, key: Key, index: Array, dtype: Any, native: bool) -> Any:
        return generator.draw(key, index, joint.draws(normal=False), dtype, native)

    def place(self, joint: Joint, noise: Any) -> tuple[list[Any], None]:
        return noise, None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stratified:
    """Replicates of 2**bits Sobol points, or Latin hypercubes where there are no `directions`."""

    bits: Any
    directions: Any = None

    @classmethod
    def sobol(cls, bits: int, size: int) -> "Stratified":
        from scipy.stats import qmc

        # Points 1, 2, 4 and so on span the same nets as the direction numbers themselves.
        engine = qmc.Sobol(size, scramble=False, bits=32)
        directions = np.zeros((stratified.MAX_BITS, size), np.uint32)
        engine.random(1)
        for k in range(bits):
            while engine.num_generated < 2**k:
                engine.random(min(2**k - engine.num_generated, max(2**20 // size, 1)))
            directions[k] = engine.random(1)[0] * 2**32
        return cls(np.uint64(bits), directions)

    def noise(self, joint: Joint, key: Key, index: Array, dtype: Any, native: bool) -> Any:
        if self.directions is None:
            words = stratified.latin_hypercube(key, index, self.bits, joint.dimension)
        else:
            words = stratified.sobol(key, index, self.bits, self.directions)
        return [generator.uniform_pair(block, dtype) for block in joint.split(words)]

    def place(self, joint: Joint, noise: Any) -> tuple[list[Any], None]:
        needs = zip(joint.draws(normal=False), noise, strict=True)
        return [Tails(*pair).normal() if need.normal else pair for need, pair in needs], None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Mixture:
    """Normals about `centres`. Weights come divided by `exp(log_scale)`, to keep them in range."""

    centres: Any
    spreads: Any
    shares: Any
    log_scale: Any

    @classmethod
    def about(cls, centres: Any, shares: Any, xp: Any = np) -> "Mixture":
        """Unit normals, and a wide one at the origin that finds what they miss."""
        count, size = centres.shape
        nearest = xp.where(shares > 0, (centres**2).sum(axis=1), xp.inf).min()
        spare = (count + 4) // 4 * 4 - count  # few distinct sizes, so few compilations
        last = xp.arange(count + spare) == count + spare - 1
        shares = xp.pad((1 - _DEFENSIVE) * shares / shares.sum(), (0, spare)) + _DEFENSIVE * last
        spreads = xp.where(last, xp.sqrt(1 + nearest / size), 1.0)
        return cls(xp.pad(centres, ((0, spare), (0, 0))), spreads, shares, -nearest / 2)

    def ratios(self, u: Any, xp: Any = np) -> Any:
        """Each component's share times its density over the standard normal's, scaled."""
        gaps = ((u[..., None, :] - self.centres) ** 2).sum(axis=-1) / self.spreads**2
        exponent = ((u**2).sum(axis=-1)[..., None] - gaps) / 2 - u.shape[-1] * xp.log(self.spreads)
        return self.shares * xp.exp(xp.minimum(exponent + self.log_scale, 600))

    def draw(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Points and their weights, on the host."""
        which = rng.choice(len(self.shares), count, p=self.shares)
        noise = rng.standard_normal((count, self.centres.shape[1]))
        u = self.centres[which] + self.spreads[which, None] * noise
        return u, 1 / np.concatenate([self.ratios(part).sum(-1) for part in np.array_split(u, 16)])

    def noise(self, joint: Joint, key: Key, index: Array, dtype: Any, native: bool) -> Any:
        return generator.draw(key, index, [Draw(True, joint.dimension), Draw(False)], dtype, native)

    def point(self, noise: Any) -> tuple[Array, Array]:
        normals, (chance, _) = noise
        which = jnp.sum(chance >= jnp.cumsum(self.shares)[:-1])
        u = self.centres[which] + self.spreads[which] * normals
        return u, 1 / self.ratios(u, jnp).sum()

    def place(self, joint: Joint, noise: Any) -> tuple[list[Any], Array]:
        u, weight = self.point(noise)
        return joint.split(u.astype(noise[0].dtype)), weight
