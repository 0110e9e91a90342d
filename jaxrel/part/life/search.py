"""The search for the worst site and plane at one set of inputs.

Every site that can matter gets an estimate from the table of directions. A sample of them is then
counted exactly, which measures the error of the estimates. So is every site that this error could
make the worst.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrel.core.model import Inputs, KernelRunner
from jaxrel.fe.components import AS_MATRIX
from jaxrel.loads.directions import count_binned
from jaxrel.loads.load_cycles import Counted, LoadCycles, stacked
from jaxrel.part.life import estimates
from jaxrel.part.life.estimates import Setting
from jaxrel.part.life.law import NEVER, Lives, PlaneLaw, Planes
from jaxrel.part.orientation import signal_of
from jaxrel.part.sites import Sites

MAPPED = 100.0  # times the shortest life, up to which the map is counted if need be
_GOOD_ENOUGH = 0.04  # an error of ln(life), up to which the map keeps the estimates
_FEW, _PIECE = 32, 512  # rows in one call
_MANY = 16 * _PIECE  # sites; from so many, a cheap kernel takes longer pieces
_FIRST = 1024  # sites that are estimated first, by each score
_BEYOND, _LOWER = 3.0, 1.4  # sites are left out from this much more life, and this much less stress
_PROBES, _MOST_TIES, _BINS = 24, 1024, 48
_TIED = 0.003  # in ln(life)
_NEARLY = 0.1  # in ln(life); a plane that is this close to the worst is turned with care
_ROUGH, _WIDE, _FINE = np.radians([7.0, 16.0, 0.9])  # the angles by which a plane is turned
_MOST_TURNS, _TRIAXIAL = 20, 0.03  # the least over the largest mean square of a normal stress


class Found(NamedTuple):
    """Planes at these `sites`, with the logarithm of their lives as `Lives.ranked` gives it."""

    sites: np.ndarray
    planes: Planes
    lives: np.ndarray
    cycles: LoadCycles | None = None  # while the planes are turned

    def rows(self, chosen: Any) -> "Found":
        return jax.tree.map(lambda column: column[chosen], self)

    def worst(self) -> "Found":
        """The worst plane of each site, with the worst site first."""
        order = np.argsort(self.lives, kind="stable")
        return self.rows(order[np.sort(np.unique(self.sites[order], return_index=True)[1])])


def _lives(fixed: tuple[Setting, Any], planes: Planes, cycles: LoadCycles | None) -> Lives:
    (law, table, x), shared = fixed
    return law.lives(table, x, planes, cycles or shared)


def _turned(axes: np.ndarray, pivots: np.ndarray, angles: np.ndarray) -> np.ndarray:
    pivots, cos, sin = pivots[:, None], *(f(angles)[:, None, None] for f in (np.cos, np.sin))
    along = pivots * (axes * pivots).sum(axis=-1, keepdims=True)
    return along + (axes - along) * cos + np.cross(pivots, axes) * sin


class Judge:
    """Evaluates sites and planes at the inputs `x`."""

    def __init__(self, law: PlaneLaw, sites: Sites, x: Inputs, runner: KernelRunner) -> None:
        x = {name: np.float64(value) for name, value in x.items() if name != "cycles"}
        self.law, self.sites, self.x, self.runner = law, sites, x, runner
        self.schedule = sites.loading.duty.schedule
        self.setting = Setting(law, sites.loading.directions, x)
        self.gains, self.weighting = self.schedule.channels.gains(x), law.weighting(x)

    def _rows(self, kernel: Any, fixed: object, *rows: Any, **static: Any) -> Any:
        size = _FEW if len(jax.tree.leaves(rows)[0]) <= 2 * _FEW else _PIECE
        return self.runner.rows(kernel, fixed, *rows, size=size, fast_math=True, **static)

    def scores(self, sites: Any) -> tuple[Any, Any]:
        tensors = self.sites.tensors[sites]
        if len(tensors) < _MANY or not self.schedule.is_proportional:
            return self._rows(estimates.scores, self.setting, tensors)
        return self.runner.rows(estimates.scores, self.setting, tensors, size=8 * _PIECE)

    def estimated(self, sites: np.ndarray) -> tuple[Lives, np.ndarray]:
        arrays = self.sites.tensors[sites], self.sites.gradients[sites]
        return self._rows(estimates.estimated, self.setting, *arrays, kinds=self.law.kinds(self.x))

    def likely(self, sites: np.ndarray, within: float) -> tuple[np.ndarray, Planes]:
        """The distinct planes whose estimates lie `within` a ln(life) of their site's worst."""
        lives, axes = self.estimated(sites)
        ranked, kinds = lives.ranked, self.law.kinds(self.x)
        is_repeat = np.tril(np.abs(ranked[:, :, None] - ranked[:, None]) < 1e-7, -1).any(axis=2)
        rows, k = np.nonzero(~(ranked > ranked.min(axis=1, keepdims=True) + within) & ~is_repeat)
        flags = np.repeat(kinds, ranked.shape[1] // len(kinds))[k]
        own = self.sites.tensors[sites[rows]], self.sites.gradients[sites[rows]]
        return sites[rows], Planes(*own, axes[rows, k], flags)

    def _signals(self, planes: Planes) -> tuple[np.ndarray, np.ndarray]:
        """The weights of the channels in each plane's signal, and its steady part."""
        signal = signal_of(planes.axes, self.law.lateral(self.x) * planes.is_lateral[:, None])
        each = (planes.tensors @ signal[..., None])[..., 0]
        return each * self.gains.swing, each @ self.gains.offset

    def counted(self, planes: Planes, k: int) -> Counted:
        if self.schedule.is_proportional:
            return self.sites.loading.duty.counted_once(self.weighting)
        weights, offsets = self._signals(planes)
        return Counted(self.schedule, weights[k], offsets[k], self.weighting)

    def merged(self, planes: Planes) -> LoadCycles:
        """The cycles of each plane as the samples use them."""
        return stacked([self.counted(planes, k).merged for k in range(len(planes.axes))])

    def binned(self, planes: Planes) -> LoadCycles | None:
        """The cycles of each plane, with no memory. Under a proportional duty all share theirs."""
        if self.schedule.is_proportional:
            return None
        (weights, offsets), threads = self._signals(planes), self.runner.threads
        return count_binned(self.schedule, weights, offsets, self.weighting, _BINS, threads)

    def lives(self, planes: Planes, cycles: LoadCycles | None) -> Lives:
        if self.schedule.is_proportional:
            return self._rows(_lives, (self.setting, self.counted(planes, 0).merged), planes, None)
        return self._rows(_lives, (self.setting, None), planes, cycles)

    def _counted(self, sites: np.ndarray, planes: Planes) -> Found:
        cycles = self.binned(planes)
        return Found(sites, planes, self.lives(planes, cycles).ranked, cycles)

    def _downhill(self, found: Found, rows: np.ndarray, trials: Planes) -> np.ndarray:
        """Which `trials` are worth counting. They are pairs of turns of these `rows`, both ways.

        The cycles before the turn give the slope of the life, with no counting.
        """
        lives = self.lives(trials, found.rows(rows).cycles).log_life.reshape(-1, 2)
        return ((lives[:, ::-1] - lives) / 2 > _GOOD_ENOUGH / 2).ravel()

    def turned(self, found: Found, widest: float, finest: float) -> Found:
        """Turn each plane for as long as its life falls, by ever smaller angles."""
        if self.schedule.is_one_pattern:
            return found
        found, is_rough = jax.tree.map(np.copy, found), finest == _ROUGH
        loads = self.gains.swing[:, None] * self.schedule.spread
        modes = (loads.T @ found.planes.tensors)[..., AS_MATRIX]
        squares, pivots = np.linalg.eigh((modes @ modes).sum(axis=1))
        # At a free surface the first pivot is its normal, and no other matters much.
        is_free = (squares[:, :1] < _TRIAXIAL * squares[:, 2:]) & is_rough
        is_tried, angles = ~is_free | (np.arange(3) == 0), np.full(len(found.sites), widest)
        for _ in range(_MOST_TURNS):
            rows, k, side = np.nonzero((is_tried & (angles >= finest)[:, None])[..., None] * [1, 1])
            if not len(rows):
                break
            trials = found.planes.rows(rows)
            axes = _turned(trials.axes, pivots[rows, :, k], angles[rows] * (2 * side - 1))
            trials, gains = trials._replace(axes=axes), np.zeros(len(angles))
            due = self._downhill(found, rows, trials) if is_rough else rows >= 0
            if due.any():
                best = self._counted(rows[due], trials.rows(due)).worst()
                gains[best.sites] = found.lives[best.sites] - best.lives
                best = best.rows(gains[best.sites] > 1e-6)
                for column, new in zip(
                    *(jax.tree.leaves(f[1:]) for f in (found, best)), strict=True
                ):
                    column[best.sites] = new
            angles[~(gains > (_GOOD_ENOUGH if is_rough else _TIED))] /= 2
        return found

    def exact(self, sites: np.ndarray, within: float, is_careful: bool = False) -> Found:
        """Count the likely planes of these sites, and turn the worst of them."""
        found = self._counted(*self.likely(sites, within))
        if is_careful:
            return self.turned(found, _WIDE, _FINE).worst()._replace(cycles=None)
        return self.turned(found.worst(), _ROUGH, _ROUGH)._replace(cycles=None)

    def peak(self, sites: np.ndarray) -> tuple[int, np.ndarray, float]:
        """Among these sites: that of the highest static stress, the loads then, and that stress."""
        loads, few = self.schedule.outermost, np.resize(sites, 8)
        fixed = self.setting, self.sites.tensors[few]
        stresses = np.asarray(self._rows(estimates.static_stresses, fixed, loads))
        time, k = np.unravel_index(stresses.argmax(), stresses.shape)
        return int(few[k]), loads[time], float(stresses[time, k])


class Search:
    """The lives of a part's sites, each of which is found when it is first needed."""

    def __init__(self, judge: Judge) -> None:
        self.judge, count = judge, len(judge.sites.nodes)
        self.scores, self.static = judge.scores(slice(None))
        self.estimates, self._counted = np.full((2, count), np.inf)
        self.axes, self.local = np.zeros((count, 2, 3)), dict[str, np.ndarray]()
        self._errors, self._reached = np.zeros(0), 0
        self._order = np.argsort(-self.scores)
        self._estimate(self.highest(_FIRST))

    def highest(self, count: int) -> np.ndarray:
        """The sites of the highest static stress, in that order."""
        top = np.argpartition(-self.static, min(count, len(self.static)) - 1)[:count]
        return top[np.argsort(-self.static[top], kind="stable")]

    def _keep(self, sites: np.ndarray, lives: Lives, axes: np.ndarray) -> None:
        self.axes[sites] = axes
        for name, values in lives.local.items():
            self.local.setdefault(name, np.zeros(len(self.axes)))[sites] = values

    def _estimate(self, sites: np.ndarray) -> None:
        sites = sites[np.isinf(self.estimates[sites])]
        for some in np.array_split(sites, len(sites) // 2**16 + 1) if len(sites) else ():
            lives, axes = self.judge.estimated(some)
            worst = np.arange(len(some)), lives.ranked.argmin(axis=1)
            lives = jax.tree.map(lambda values, at=worst: values[at], lives)
            self.estimates[some] = lives.ranked
            self._keep(some, lives, axes[worst])

    def reach(self, within: float) -> None:
        """Estimate sites in the order of their scores, until none comes `within` this factor."""
        while self._reached < len(self._order):
            later, worst = self._order[self._reached // 2 : self._reached], self.estimates.argmin()
            limit = self.estimates[worst] + math.log(_BEYOND * within)
            is_low = self.scores[self._order[self._reached]] < self.scores[worst] / _LOWER
            if is_low and len(later) and self.estimates[later].min() > limit:
                return
            self._reached = max(2 * self._reached, _FIRST)
            self._estimate(self._order[: self._reached])

    @property
    def slack(self) -> float:
        """By how much the estimates of two planes may be out of order."""
        return 1.5 * np.ptp(self._errors) + _TIED if len(self._errors) > 1 else 5 * _NEARLY

    def _count(self, sites: np.ndarray) -> None:
        found = self.judge.exact(sites, min(self.slack / 2, 2 * _NEARLY))
        self._counted[found.sites], self.axes[found.sites] = found.lives, found.planes.axes
        errors = found.lives - self.estimates[found.sites]
        self._errors = np.append(self._errors, errors[np.abs(errors) < NEVER / 2])

    def _settle(self, within: float, most: float) -> None:
        """Count every site whose life may be `within` this factor of the shortest."""
        size = _FEW
        while most > 0 and len(self._errors):
            low, high = np.quantile(self._errors, [0.002, 0.998])
            least = self.estimates + low - (high - low) / (4 if within == 1 else 10)
            limit = self._counted.min() + math.log(within) - _TIED
            if not len(due := np.flatnonzero((least < limit) & np.isinf(self._counted))):
                return
            self._count(due[np.argsort(least[due])[:size]])
            most, size = most - size, min(2 * size, 8 * _PIECE)

    @functools.cached_property
    def worst(self) -> tuple[Found, LoadCycles]:
        """The planes that may be the worst, the worst first, and their cycles."""
        self.reach(1.0)
        least = self.estimates.min()
        near = np.flatnonzero(~(self.estimates > least + math.log(MAPPED)))
        near = near[np.argsort(self.estimates[near], kind="stable")]
        ranks = np.geomspace(1, len(near), _PROBES), np.linspace(1, len(near), _PROBES // 2)
        self._count(near[np.unique(np.concatenate(ranks).astype(int) - 1)])
        self._settle(1.0, _MOST_TIES)
        top = np.argsort(self._counted, kind="stable")[:8]
        top = top[~(self._counted[top] > self._counted[top[0]] + _NEARLY)]
        found = self.judge.exact(top, self.slack + _NEARLY, is_careful=True)
        lives = self.judge.lives(found.planes, cycles := self.judge.merged(found.planes))
        self._keep(found.sites, lives, found.planes.axes)
        self._counted[found.sites], order = lives.ranked, np.argsort(lives.ranked, kind="stable")
        return found._replace(lives=lives.ranked).rows(order), cycles.rows(order)

    def lives(self, within: float) -> np.ndarray:
        """Each site's `Lives.ranked`. Those not `within` this factor of the worst may be inf."""
        least = self.worst[0].lives[0]
        self.reach(within)
        bias = np.median(self._errors) if len(self._errors) else 0.0
        lives = np.where(np.isinf(self._counted), self.estimates + bias, self._counted)
        lives = np.maximum(lives, least + 1e-9)
        lives[self.worst[0].sites[0]] = least
        return lives

    def mapped(self) -> np.ndarray:
        """The same for every site."""
        self.lives(np.inf)
        if (
            len(self._errors)
            and np.abs(self._errors - np.median(self._errors)).max() > _GOOD_ENOUGH
        ):
            self._settle(MAPPED, np.inf)
        return self.lives(np.inf)
