"""Merging a long spectrum into a few levels that give the same life, and the error of that.

With a threshold, the rate is the total damage (`harm`) of the levels above the threshold. So levels
are merged only where the cumulative damage, summed from the strongest level down, changes little.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.model import Inputs, KernelRunner
from jaxrel.loads.merging import group_means, grouped
from jaxrel.models.crack_growth.crack import USUAL_EXPONENT, Crack, Setting
from jaxrel.models.crack_growth.levels import Levels

FEW, FINE = 192, 2048  # levels: for an analysis, and for inputs that are not known beforehand
# Pairs of a level count and a weight on ln(1 - R). The first that is accurate enough is used.
_TRIALS = (FEW, 0.0), (FEW, 0.3), (4 * FEW, 0.5)
_ANY_LAW = 1.0  # the weight on ln(1 - R) if the law is unknown
_GOOD_ENOUGH = 0.005  # relative error in life
_LIFE_SPAN = 0.3  # most of a life passes while ln K rises by this much
_TYPICAL_PEAK = 0.25  # as a fraction of Kc
_FINER = 3  # times the usual nodes, for the reference life
_SLIGHT = 1e-9  # a threshold so small that it has no effect on the rate


def _damage_ranks(onsets: np.ndarray, harms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each level's position, from the strongest down, and its share of the cumulative damage."""
    order, totals = np.argsort(onsets, kind="stable"), np.empty(len(harms))
    totals[order] = np.cumsum(harms[order])
    return onsets / _LIFE_SPAN + np.log(totals), harms / totals


def for_any_law(levels: Levels) -> Levels:
    """Merge to at most `FINE` levels, for a threshold on the range, on the peak or in between."""
    if levels.size <= FINE:
        return levels
    log_range, log_swing = np.log(levels.ranges), np.log1p(-levels.R)
    harms = levels.shares * (levels.ranges / levels.ranges[0]) ** USUAL_EXPONENT
    by_range, share = _damage_ranks(-log_range, harms)
    by_peak, peak_share = _damage_ranks(log_swing - log_range, levels.shares * _peak_harm(levels))
    places = np.stack([by_range, by_peak, _ANY_LAW * log_swing])
    groups = grouped(places, share + peak_share, FINE)
    ranges, swings = (np.exp(group_means(groups, harms, v)) for v in (log_range, log_swing))
    shares = np.bincount(groups, harms) / (ranges / levels.ranges[0]) ** USUAL_EXPONENT
    return Levels.sorted(ranges, 1 - swings, shares, levels.highest)


def _peak_harm(levels: Levels) -> np.ndarray:
    return (levels.ranges / (1 - levels.R) / abs(levels.highest)) ** USUAL_EXPONENT


class _Response(NamedTuple):
    """For each level: its threshold, and the damage of one cycle far above that threshold."""

    thresholds: Any
    harms: Any


def _response(levels: Levels, x: Inputs, *, setting: Setting) -> _Response:
    law, relative = setting.law, levels.ranges / abs(levels.highest)
    threshold = law.threshold_at(x, levels.R)
    thresholds = jnp.ones_like(relative) * (1.0 if threshold is None else threshold)
    thresholds = jnp.where(thresholds > 0, thresholds, _SLIGHT)
    if not law.is_separable:
        return _Response(thresholds, relative**USUAL_EXPONENT)
    dK = relative * _TYPICAL_PEAK * jnp.where(jnp.isinf(x.get("Kc", 1.0)), 1.0, x.get("Kc", 1.0))
    return _Response(thresholds, law.rate_at({**x, "dKth": _SLIGHT * dK}, dK, levels.R, x["a0"]))


def lives_of(levels: Levels, inputs: Inputs, *, setting: Setting) -> Array:
    return jax.vmap(lambda x: Crack(setting, levels, x).grow().life)(inputs)


def difference(lives: np.ndarray, exact: np.ndarray) -> float:
    """The largest relative difference in life, with its sign, among cracks that grow in both."""
    with np.errstate(all="ignore"):
        errors = lives / exact - 1
    errors = np.append(0, errors[np.isfinite(errors) & np.isfinite(exact)])
    return float(errors[np.abs(errors).argmax()])


class _Choice(NamedTuple):
    """The chosen levels, their life in each scenario, and a more accurate reference life."""

    levels: Levels
    lives: np.ndarray
    exact: np.ndarray


@dataclass(frozen=True)
class Merger:
    """Merges the load levels for one crack.

    Attributes:
        every: All the levels of the block.
        fine: The levels from `for_any_law`.
        inputs: The scenarios to try, stacked, with the means first.
    """

    setting: Setting
    every: Levels
    fine: Levels
    inputs: Inputs
    runner: KernelRunner

    def _response(self, levels: Levels) -> _Response:
        means = {name: values[0] for name, values in self.inputs.items()}
        return self.runner.call(_response, levels, means, setting=self.setting)

    def _merged(self, most: int, weight_of_R: float) -> Levels:
        """Merge the levels. Each new level keeps the damage and the mean onset of its group."""
        fine, response = self.fine, self._response(self.fine)
        onsets, log_swing = np.log(response.thresholds / fine.ranges), np.log1p(-fine.R)
        harms = np.maximum(fine.shares * response.harms, np.finfo(float).tiny)
        place, share = _damage_ranks(onsets, harms)
        groups = grouped(np.stack([place, weight_of_R * log_swing]), share, most)
        R = -np.expm1(group_means(groups, harms, log_swing))
        merged = Levels(1 - R, R, np.ones(len(R)), fine.highest)
        ranges = self._response(merged).thresholds / np.exp(group_means(groups, harms, onsets))
        shares = np.bincount(groups, harms) / self._response(merged._replace(ranges=ranges)).harms
        return Levels.sorted(ranges, R, shares, fine.highest)

    def _lives(self, levels: Levels, setting: Setting, count: int | None = None) -> np.ndarray:
        inputs = {name: values[:count] for name, values in self.inputs.items()}
        size = len(inputs["a0"])
        found = self.runner.rows(
            lives_of, levels, inputs, size=size, fast_math=True, setting=setting
        )
        return np.asarray(found)

    @functools.cached_property
    def choice(self) -> _Choice:
        """The fewest levels that are accurate enough."""
        exact = self._lives(self.fine, self.setting.finer(_FINER))
        for most, weight_of_R in _TRIALS:
            if most < self.fine.size:
                levels = self._merged(most, weight_of_R)
                lives = self._lives(levels, self.setting)
                if abs(difference(lives, exact)) <= _GOOD_ENOUGH:
                    return _Choice(levels, lives, exact)
        return _Choice(self.fine, self._lives(self.fine, self.setting), exact)

    @functools.cached_property
    def error(self) -> float:
        """The error in life: against all cycles at the means, and against the fine levels
        elsewhere.
        """
        exact = self.choice.exact.copy()
        if self.every.size > self.fine.size:
            exact[0] = self._lives(self.every, self.setting, count=1)[0]
        return difference(self.choice.lives, exact)
