"""A part at its mean inputs, whose hazard can be found for any load and life."""

import abc
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from jaxrel.core.model import Inputs, KernelRunner
from jaxrel.models.weakest_link.region import Region

_BATCH = 32
_ROUGH = 0.035  # the width of a bracket in ln(load) within which a power law is assumed


@dataclass(frozen=True, kw_only=True)
class LoadSearch(abc.ABC):
    """A search over loads. Each population has one of the `regions` and one of the `names`."""

    regions: list[Region]
    names: list[str]
    x: Inputs
    runner: KernelRunner
    fine: ClassVar[float] = 2e-6  # the width of the last bracket

    @property
    def batch(self) -> int:
        """The loads that are tried at a time."""
        return _BATCH

    @abc.abstractmethod
    def hazards(self, loads: ArrayLike, cycles: ArrayLike) -> np.ndarray:
        """`-ln(1 - pf)`, with the populations along a new last axis."""

    def ends(self, load: float) -> tuple[float, float]:
        """The factors on the file's stress at the two ends of the cycle."""
        return load, load * self.x["R"]

    def load_for(self, hazard: ArrayLike, cycles: ArrayLike, is_rough: bool = False) -> np.ndarray:
        """The load, with the sign of the present load, that gives a hazard. NaN if none does.

        With `is_rough`, it is accurate to about 0.1%, which is enough for a plot.
        """
        hazard, cycles = np.broadcast_arrays(hazard, cycles)
        scale = np.copysign(100 / max(r.peaks.max() for r in self.regions), self.x["load"])
        if self.regions[0].loading.residual:
            scale = np.copysign(100 / np.abs(self.regions[0].loading.channels[:, :6]).max(), scale)
        low, width, ways = np.full(hazard.shape, -16.0), 32.0, max(self.batch // hazard.size, 2)
        ends = np.full((*hazard.shape, 2), np.nan)  # the hazards at both ends of the bracket
        while width > (_ROUGH if is_rough else self.fine):
            width /= ways
            trials = low[..., None] + width * np.arange(1, ways)
            found = self.hazards(scale * np.exp(trials), cycles[..., None]).sum(axis=-1)
            under = (found <= hazard[..., None]).sum(axis=-1, keepdims=True)
            known = np.concatenate([ends[..., :1], found, ends[..., 1:]], axis=-1)
            low, ends = (
                low + width * under[..., 0],
                np.take_along_axis(known, under + np.arange(2), -1),
            )
        with np.errstate(all="ignore"):
            share = np.log(hazard / ends[..., 0]) / np.log(ends[..., 1] / ends[..., 0])
        # Where the hazard starts from 0, the low end is the safe one.
        load = scale * np.exp(low + width * np.nan_to_num(share, posinf=0, neginf=0))
        return np.where(np.isnan(ends).any(axis=-1), np.nan, load)
