"""A part at its mean inputs, whose hazard can be found for any load and life."""

import abc
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from jaxrel.core.model import Inputs, KernelRunner
from jaxrel.models.weakest_link.region import Region

BATCH = 32  # loads at a time


@dataclass(frozen=True, kw_only=True)
class LoadSearch(abc.ABC):
    """Each population has one of the `regions` and one of the `names`."""

    regions: list[Region]
    names: list[str]
    x: Inputs
    runner: KernelRunner

    @abc.abstractmethod
    def hazards(self, loads: ArrayLike, cycles: ArrayLike) -> np.ndarray:
        """`-ln(1 - pf)`, with the populations along a new last axis."""

    def ends(self, load: float) -> tuple[float, float]:
        """The factors on the file's stress between which the load swings."""
        return load, load * self.x["R"]

    def load_for(self, hazard: ArrayLike, cycles: ArrayLike) -> np.ndarray:
        """The load, of the present sign, that gives a hazard. NaN where none does."""
        hazard, cycles = np.broadcast_arrays(hazard, cycles)
        scale = np.copysign(100 / max(r.peaks.max() for r in self.regions), self.x["load"])
        if self.regions[0].loading.residual:
            scale = np.copysign(100 / np.abs(self.regions[0].loading.channels[:, :6]).max(), scale)
        low, width, ways = np.full(hazard.shape, -16.0), 32.0, max(BATCH // hazard.size, 2)
        while width > 2e-7:
            width /= ways
            trials = low[..., None] + width * np.arange(1, ways)
            under = (
                self.hazards(scale * np.exp(trials), cycles[..., None]).sum(axis=-1)
                <= hazard[..., None]
            )
            low = low + width * under.sum(axis=-1)
        return np.where(np.abs(low) < 15.99, scale * np.exp(low + width / 2), np.nan)
