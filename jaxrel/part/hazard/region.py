"""A population's quadrature points, reduced to the few stresses that each sample sums over."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrel.part import refinement
from jaxrel.part.hazard.sums import Spectrum, Tensors
from jaxrel.part.loading import CHUNK
from jaxrel.part.part import Arrays
from jaxrel.part.quadrature import Quadrature
from jaxrel_kernels.compiling.selection import larger, largest
from jaxrel_kernels.mechanics import spectrum

FEW = 256  # up to this many points, a direct sum is no slower than a spectrum
_SELECTED, _UNDER_EVENTS, MANY = 4096, 1024, 8192


class ReducedQuadrature(Quadrature):
    @functools.cached_property
    def _volumes(self) -> np.ndarray:
        size = 4 * CHUNK if len(self.weights) > 16 * CHUNK else CHUNK
        arrays = self.peaks, self.stresses, self.weights
        panels = self.loading.runner.pieces(spectrum.binned, *arrays, size=size, padding="constant")
        return spectrum.joined(functools.reduce(np.add, map(np.asarray, panels)))

    def spectrum(self, sides: tuple[int, ...]) -> Spectrum:
        volumes = self._volumes if len(sides) > 1 else self._volumes.sum(axis=1, keepdims=True)
        volumes = volumes[:, volumes.any(axis=(0, 2)) | (np.arange(volumes.shape[1]) == 0)]
        used = volumes.any(axis=1) | (np.arange(spectrum.LEVELS) == 0)
        levels = self.peaks[:, None] * spectrum.levels()
        return Spectrum(
            (levels[0, used[0]], levels[1, used[1]]),
            (volumes[0][:, used[0]], volumes[1][:, used[1]]),
            self.peaks,
        )

    def _traced_spectrum(self, arrays: Arrays, sides: tuple[int, ...]) -> Spectrum:
        (tensors, weights), motion = self.whole(arrays), self.loading.motion
        stresses = motion.sides(jnp.asarray(tensors))
        both = jnp.vstack([stresses, motion.sides(jnp.asarray(self.at_nodes(arrays)))])
        peaks = jnp.stack([largest(column) for column in both.T])
        # The levels are only places to interpolate at. The first lies above the highest point.
        tops = lax.stop_gradient(larger(peaks * (1 + 1e-6), 1e-30))
        volumes = spectrum.joined(spectrum.binned(tops, stresses, weights, is_traced=True))
        volumes = volumes if len(sides) > 1 else volumes.sum(axis=1, keepdims=True)
        levels = tops[:, None] * spectrum.levels()
        return Spectrum((levels[0], levels[1]), (volumes[0], volumes[1]), peaks)

    def selection(self, count: int) -> tuple[Any, Any]:
        """A few points, picked in proportion to the hazard, and the factor on each one's weight."""
        if len(self.weights) <= count:
            return np.arange(len(self.weights)), 1.0
        chance = self.weights / self.weights.sum()
        for column, peak in zip(self.stresses.T, self.peaks, strict=True):
            for steep in refinement.steep(column / peak):
                chance += self.weights * steep / max(self.weights @ steep, 1e-300)
        order = np.argsort(self.stresses[:, 1])
        ticks = np.cumsum(chance[order]) * (count / chance.sum())
        picked = order[np.searchsorted(ticks, np.arange(count) + 0.5)]
        highest = self.stresses.argmax(axis=0)  # with no weight, since they decide rupture
        return np.r_[picked, highest], np.r_[chance.sum() / count / chance[picked], 0 * highest]

    def _selected(self, count: int, arrays: Arrays | None = None) -> Tensors:
        (tensors, weights), (picked, factors) = self.whole(arrays), self.selection(count)
        return Tensors(self.loading.for_cycles(tensors[picked]), weights[picked] * factors)

    @property
    def _usual(self) -> int:
        return _UNDER_EVENTS if self.loading.duty.events else _SELECTED

    @functools.cached_property
    def _plain_selected(self) -> Tensors:
        return self._selected(self._usual)

    def every(self, arrays: Arrays | None = None) -> Tensors:
        """Every point. Under events each has so many levels that only `MANY` are taken."""
        if self.loading.duty.events and self.loading.part.has_reference:
            return self._selected(MANY, arrays)
        tensors, weights = self.whole(arrays)
        return Tensors(self.loading.for_cycles(tensors), weights)

    def reduced(self, sides: tuple[int, ...], arrays: Arrays | None = None) -> Spectrum | Tensors:
        """`arrays` replace the plain ones of the part."""
        if self.loading.motion.has_mean or len(self.weights) <= FEW:
            if arrays is None:
                return self._plain_selected
            is_known = self.loading.part.has_reference
            return self._selected(self._usual, arrays) if is_known else self.every(arrays)
        return self.spectrum(sides) if arrays is None else self._traced_spectrum(arrays, sides)
