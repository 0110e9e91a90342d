"""A part at one set of inputs, whose risk can be found for any other load and life."""

import abc
import math
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from jaxrel.core.model import Inputs, KernelRunner
from jaxrel.part.hot_regions import Survey
from jaxrel.part.loading import Loading

_BATCH = 32
_ROUGH = 0.035  # the width of a bracket in ln(load) within which a power law is assumed


class Evaluated(NamedTuple):
    """The `hazards` of each population along the last axis, and the `margin` of any other failure.

    A hazard is `-ln(1 - pf)`.
    """

    hazards: np.ndarray
    margin: np.ndarray

    @property
    def whole(self) -> np.ndarray:
        return np.where(self.margin <= 0, np.inf, self.hazards.sum(axis=-1))


@dataclass(frozen=True, kw_only=True)
class Assessment(abc.ABC):
    """What the allowable load, the curves and the mesh check need to know of a damage law."""

    loading: Loading
    x: Inputs
    runner: KernelRunner
    _loads: dict[float, float] = field(default_factory=dict, init=False)
    fine: ClassVar[float] = 2e-6  # the width of the last bracket
    beyond: ClassVar[str] = "rupture, or yielding in every cycle"  # what the margin stands for

    @property
    def batch(self) -> int:
        """The loads that are tried at a time."""
        return _BATCH

    @property
    def affordable(self) -> int:
        """The samples of the inputs that one round of a search may take."""
        return 1024

    @abc.abstractmethod
    def varied(self, rows: Inputs) -> Evaluated:
        """Evaluate rows of inputs that replace those in `x`."""

    @property
    @abc.abstractmethod
    def unit_peak(self) -> float:
        """The largest stress under a unit load, which centres the search for a load."""

    @abc.abstractmethod
    def survey(self, target: float) -> Survey:
        """The hot regions, and the mesh error where they decide the allowable load."""

    def load_ratio(self, coarse: Self, target: float) -> float:
        """How many times higher the allowable load is on a coarser mesh."""
        return coarse.allowable(target) / self.allowable(target)

    def changed(self, **inputs: Any) -> Self:
        return replace(self, x={**self.x, **self.loading.duty.in_cycles(inputs)})

    def evaluated(self, loads: ArrayLike, cycles: ArrayLike) -> Evaluated:
        loads, cycles = np.broadcast_arrays(np.asarray(loads, float), np.asarray(cycles, float))
        hazards, margin = self.varied({"load": loads.ravel(), "cycles": cycles.ravel()})
        return Evaluated(np.reshape(hazards, (*loads.shape, -1)), np.reshape(margin, loads.shape))

    def hazards(self, loads: ArrayLike, cycles: ArrayLike) -> np.ndarray:
        return self.evaluated(loads, cycles).hazards

    def allowable(self, target: float) -> float:
        """The load at which pf is `target`, with no scatter in the inputs."""
        if not self.loading.tensors.any():
            return math.nan
        if target not in self._loads:
            self._loads[target] = float(self.load_for(-math.log1p(-target), self.x["cycles"]))
        return self._loads[target]

    def ends(self, load: float) -> tuple[float, float]:
        """The factors on the file's stress at the two ends of the cycle."""
        return self.loading.duty.ends(self.x, load)

    def load_for(self, hazard: ArrayLike, cycles: ArrayLike, is_rough: bool = False) -> np.ndarray:
        """The load, with the sign of the present load, that gives a hazard. NaN if none does.

        With `is_rough`, it is accurate to about 0.1%, which is enough for a plot.
        """
        hazard, cycles = np.broadcast_arrays(hazard, cycles)
        scale = np.copysign(100 / self.unit_peak, self.x["load"])
        low, width, ways = np.full(hazard.shape, -16.0), 32.0, max(self.batch // hazard.size, 2)
        ends = np.full((*hazard.shape, 2), np.nan)  # the hazards at both ends of the bracket
        while width > (_ROUGH if is_rough else self.fine):
            width /= ways
            trials = low[..., None] + width * np.arange(1, ways)
            found = self.evaluated(scale * np.exp(trials), cycles[..., None]).whole
            under = (found <= hazard[..., None]).sum(axis=-1, keepdims=True)
            known = np.concatenate([ends[..., :1], found, ends[..., 1:]], axis=-1)
            low, ends = (
                low + width * under[..., 0],
                np.take_along_axis(known, under + np.arange(2), -1),
            )
        with np.errstate(all="ignore"):
            share = np.log(hazard / ends[..., 0]) / np.log(ends[..., 1] / ends[..., 0])
        # Where the hazard starts from 0 or leaps to certain failure, the low end is the safe one.
        load = scale * np.exp(low + width * np.nan_to_num(share, posinf=0, neginf=0))
        return np.where(np.isnan(ends).any(axis=-1), np.nan, load)
