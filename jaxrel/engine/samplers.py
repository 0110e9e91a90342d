"""Samplers, which turn the index of a sample into a random point."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxrel.probability.joint import Joint
from jaxrel_kernels.arrays import AnyArray
from jaxrel_kernels.random import generator, stratified
from jaxrel_kernels.random.generator import Draw, Key, Noise, Uniforms
from jaxrel_kernels.random.tails import Tails
from jaxrel_kernels.reliability.mixture import Density

_HOST_ELEMENTS = 2**21
_SCALE_SLACK = 100  # the largest error of the weights' log scale that is left uncorrected


class Sample(NamedTuple):
    """One sample, as the blocks that `Joint.place` takes, with its weight if it has one."""

    blocks: list[Noise]
    weight: Array | None = None


class Sampler(Protocol):
    """The interface of a sampler.

    A sampler is a pytree, so a change to its numbers does not cause a new compilation.
    """

    def noise(
        self, joint: Joint, key: Key, index: AnyArray, dtype: DTypeLike, on_gpu: bool
    ) -> list[Noise]:
        """Return random numbers for the samples `index`. The samples lie along the last axis."""

    def sample(self, joint: Joint, noise: list[Noise]) -> Sample:
        """Turn the random numbers of one sample into that sample."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Plain:
    """Draws independent samples from the input distributions."""

    def noise(
        self, joint: Joint, key: Key, index: AnyArray, dtype: DTypeLike, on_gpu: bool
    ) -> list[Noise]:
        return generator.draw(key, index, joint.draws(), dtype, on_gpu)

    def sample(self, joint: Joint, noise: list[Noise]) -> Sample:
        return Sample(noise)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stratified:
    """Draws replicates of 2**bits Sobol points, or Latin hypercubes if `directions` is None."""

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
        numbers = index.ravel()  # a GPU's thread has only one
        if self.directions is None:
            words = stratified.latin_hypercube(key, numbers, self.bits, joint.dimension)
        else:
            words = stratified.sobol(key, numbers, self.bits, self.directions)
        words = words.reshape(-1, *index.shape)
        return [generator.uniforms(block, dtype) for block in joint.split(words)]

    def sample(self, joint: Joint, noise: list[Noise]) -> Sample:
        pairs = zip(joint.draws(), noise, strict=True)
        return Sample([_normal(block) if need.normal else block for need, block in pairs])


def _normal(uniforms: Noise) -> Array:
    assert isinstance(uniforms, Uniforms)
    return Tails(jnp.asarray(uniforms.below), jnp.asarray(uniforms.above)).normal()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Weighted:
    """Draws weighted samples from a mixture density that is concentrated on the failure regions."""

    density: Density

    @property
    def scale(self) -> float:
        """The factor by which the weight of each `sample` must be multiplied."""
        return math.exp(self.density.log_scale)

    def scaled_for(self, log_pf: float) -> "Weighted":
        """Return the mixture rescaled for this pf, so that squared weights do not underflow."""
        if abs(log_pf - float(self.density.log_scale)) < _SCALE_SLACK:
            return self
        return Weighted(replace(self.density, log_scale=log_pf))

    def pieces(self, rows: np.ndarray) -> list[np.ndarray]:
        """Split the rows into pieces that are small enough for their densities to fit in memory."""
        elements = len(rows) * (self.density.cost + self.density.centres.shape[1])
        return np.array_split(rows, max(min(math.ceil(elements / _HOST_ELEMENTS), len(rows)), 1))

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Draw points for a pilot run."""
        density, shares = self.density, np.asarray(self.density.all_shares)
        which = rng.choice(len(shares), count, p=shares)
        normals = rng.standard_normal((count, density.centres.shape[1]))
        uniforms = rng.uniform(size=(count, density.uniforms))
        parts = zip(*map(self.pieces, (which, normals, uniforms)), strict=True)
        return np.concatenate([density.placed(*part) for part in parts])

    def log_weights(self, u: np.ndarray) -> np.ndarray:
        """Return the log of the standard normal density over the mixture density, at each point."""
        density = self.density
        if not len(u):
            return np.zeros(0)
        with np.errstate(divide="ignore"):
            logs = (density.exponents(part) + np.log(density.all_shares) for part in self.pieces(u))
            return -np.concatenate([_log_of_sum(part) for part in logs])

    def noise(
        self, joint: Joint, key: Key, index: AnyArray, dtype: DTypeLike, on_gpu: bool
    ) -> list[Noise]:
        draws = [Draw(True, joint.dimension), Draw(False)]
        if self.density.uniforms:
            draws.append(Draw(False, self.density.uniforms))
        return generator.draw(key, index, draws, dtype, on_gpu)

    def point(self, noise: list[Noise]) -> tuple[Array, Array]:
        """Return one point in standard normal space, and its weight."""
        normals, choice, *more = noise
        assert isinstance(choice, Uniforms)
        assert not isinstance(normals, Uniforms)
        which = jnp.sum(choice.below >= jnp.cumsum(self.density.all_shares)[:-1])
        # In float32 a uniform could round to 1, which would be an infinite coordinate.
        uniforms = jnp.clip(jnp.asarray(more[0][0], float), max=1 - 1e-10) if more else None
        u = jnp.asarray(self.density.placed(which, normals, uniforms))
        return u, 1 / jnp.sum(self.density.ratios(u))

    def sample(self, joint: Joint, noise: list[Noise]) -> Sample:
        u, weight = self.point(noise)
        return Sample(list(joint.split(u.astype(jnp.asarray(noise[0]).dtype))), weight)


def _log_of_sum(logs: AnyArray) -> np.ndarray:
    top = logs.max(axis=-1)
    return top + np.log(np.exp(logs - top[:, None]).sum(axis=-1))
