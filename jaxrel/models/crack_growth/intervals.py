"""The longest interval between inspections that keeps pf under a limit.

One sample of cracks is used for every interval. Cracks that escape detection and fail are rare, so
importance sampling is used. Each round is centred where the previous rounds found such cracks.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.special import logsumexp

from jaxrel.core.findings import Findings
from jaxrel.core.model import KernelRunner, ModelContext, ModelFunction
from jaxrel.core.outcome import Outcome
from jaxrel.core.summary import number, percent
from jaxrel.models.inspections import DETECTION_SCORE, MAX_INSPECTIONS, Detection
from jaxrel_kernels.random.tails import Z95

_ROUND, _LEAST_ROUNDS, _MOST_ROUNDS = 2**13, 4, 12
_FIRST_SPREADS, _SPREAD = (1.0, 2.5), 1.15  # of the samples, in standard deviations
_GOAL_COV, _TOLERABLE_COV = 0.02, 0.15
_LEADERS = 50  # the number of cracks that set the centre of the next round
_PIECE = 1024
_SCAN, _PRECISION = 1.03, 1.002  # ratios of intervals
_MOST_SCANNED = 64  # periods; with more, a single inspection no longer makes pf jump


class Cracks(NamedTuple):
    """Weighted samples. The weights of all the drawn samples add up to about 1."""

    life: np.ndarray
    weights: np.ndarray
    cycles: np.ndarray
    log_sizes: np.ndarray


class Schedule(NamedTuple):
    """Inspections that divide the service life into `periods`. The last period may be shorter.

    Attributes:
        risks: For each crack, its weight times the probability that every inspection misses it.
        error: The standard error of pf.
    """

    periods: float
    times: np.ndarray
    risks: np.ndarray
    error: float

    @property
    def pf(self) -> float:
        return float(self.risks.sum())

    @property
    def cov(self) -> float:
        return self.error / self.pf if self.pf else 0.0


def _missed(fixed: tuple[Detection, Array], life: Array, cycles: Array, sizes: Array) -> Array:
    detection, times = fixed
    return jax.vmap(detection.missed, (None, 0, 0, 0))(times, life, cycles, sizes)


class _Search(NamedTuple):
    """The search for an interval.

    `cracks` are those of the `drawn` samples that fail in `service`.
    """

    cracks: Cracks
    drawn: int
    detection: Detection
    service: float
    limit: float
    runner: KernelRunner

    def plan(self, periods: float) -> Schedule:
        times = np.arange(1, math.ceil(periods)) * (self.service / periods)
        risks = self.cracks.weights
        if len(times) and len(risks):
            # Padding to a few lengths saves compilations. An inspection at the end finds nothing.
            padded = np.full(8 ** math.ceil(math.log(len(times) + 1, 8)), self.service)
            padded[: len(times)] = times
            life, _, cycles, sizes = self.cracks
            fixed = self.detection, padded[: MAX_INSPECTIONS + 1]
            risks = risks * self.runner.rows(_missed, fixed, life, cycles, sizes, size=_PIECE)
        variance = max(risks @ risks - risks.sum() ** 2 / self.drawn, 0)
        return Schedule(periods, times, risks, math.sqrt(variance))

    def meets(self, plan: Schedule) -> bool:
        return plan.pf + Z95 * plan.error <= self.limit

    def rough(self) -> Schedule:
        """A plan within a factor of 2 of the best, or the densest plan if none meets the limit."""
        plan = self.plan(1)
        while not self.meets(plan) and plan.periods <= MAX_INSPECTIONS:
            plan = self.plan(min(2 * plan.periods, MAX_INSPECTIONS + 1))
        return plan

    def best(self) -> Schedule:
        good = self.rough()
        if good.periods == 1 or not self.meets(good):
            return good
        bad = good.periods / 2
        if good.periods <= _MOST_SCANNED:
            # pf does not always fall with the interval, because the timing of inspections matters.
            bad = max(bad / 2, 1)
            while bad * _SCAN < good.periods and not self.meets(plan := self.plan(bad * _SCAN)):
                bad = plan.periods
            good = plan if bad * _SCAN < good.periods else good
        while good.periods > bad * _PRECISION:
            plan = self.plan(math.sqrt(bad * good.periods))
            good, bad = (plan, bad) if self.meets(plan) else (good, plan.periods)
        return good


def _weights(points: np.ndarray, centres: list[np.ndarray], spreads: list[float]) -> np.ndarray:
    """Importance weights for equal rounds from normal distributions with these
    centres and spreads.
    """
    logs = [
        -((points - centre) ** 2).sum(axis=1) / (2 * spread**2) - len(centre) * math.log(spread)
        for centre, spread in zip(centres, spreads, strict=True)
    ]
    return np.exp(-(points**2).sum(axis=1) / 2 - logsumexp(logs, axis=0)) / _ROUND


def _next_centre(
    points: np.ndarray, life: np.ndarray, failed: np.ndarray, plan: Schedule
) -> np.ndarray:
    if np.count_nonzero(plan.risks) < _LEADERS:
        return points[np.argsort(life)[:_LEADERS]].mean(axis=0)
    weights = plan.risks / plan.risks.max()
    while weights.sum() ** 2 < _LEADERS / 2 * (weights @ weights):
        weights = np.sqrt(weights)
    return weights @ points[failed] / weights.sum()


def _lives(outcome: Outcome) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lives and growth histories. NaN counts as immediate failure, as it does in pf."""
    life, details = np.nan_to_num(outcome.life, posinf=np.inf), outcome.details
    return life, details["cycles"], details["log_sizes"][..., 0]


def longest_interval(
    context: ModelContext, function: ModelFunction | None, detection: Detection, limit: float
) -> tuple[Cracks, Schedule, Findings]:
    """`function` returns outcomes with a growth history, if the model's usual
    outcomes have none.
    """
    service = float(context.fixed["cycles"])

    def search_among(cracks: Cracks) -> tuple[_Search, np.ndarray]:
        failed = cracks.life <= service
        failing = Cracks(*(column[failed] for column in cracks))
        return _Search(failing, len(failed), detection, service, limit, context.runner), failed

    if not context.distributions.keys() - {DETECTION_SCORE}:
        life, cycles, sizes = _lives(next(context.sample(1, function)))
        search, _ = search_among(Cracks(life, np.ones(1), cycles, sizes))
    else:
        generator, rounds = np.random.default_rng(0), list[tuple[np.ndarray, ...]]()
        centres, spreads = [np.zeros(context.dimension)] * 2, list(_FIRST_SPREADS)
        while len(rounds) < len(centres):
            centre, spread = centres[len(rounds)], spreads[len(rounds)]
            drawn = centre + spread * generator.standard_normal((_ROUND, len(centre)))
            rounds.append((drawn, *_lives(context.at_points(drawn, function))))
            if len(rounds) < len(centres):
                continue
            points, life, cycles, sizes = map(np.concatenate, zip(*rounds, strict=True))
            weights = _weights(points, centres, spreads)
            search, failed = search_among(Cracks(life, weights, cycles, sizes))
            plan = search.rough()
            is_known = len(rounds) >= _LEAST_ROUNDS and 0 < plan.cov <= _GOAL_COV
            if not is_known and len(rounds) < _MOST_ROUNDS:
                centres.append(_next_centre(points, life, failed, plan))
                spreads.append(_SPREAD)
    plan = search.best()
    return search.cracks, plan, _findings(search, plan)


def _findings(search: _Search, plan: Schedule) -> Findings:
    limit, interval, doubts = f"pf {number(search.limit)}", search.service / plan.periods, []
    if not search.meets(plan):
        interval, row = math.nan, f"none meets {limit}"
        doubts.append(
            f"No interval meets risk_limit: with {MAX_INSPECTIONS:,} inspections pf is still "
            f"{number(plan.pf, 3)}. The part needs better detection, a lower load or a shorter "
            "service life."
        )
    elif plan.periods == 1:
        row = f"{limit} is met with no inspection"
    else:
        row = f"{number(interval)} cycles, with {len(plan.times):,} inspections, for {limit}"
    if plan.cov > _TOLERABLE_COV:
        doubts.append(
            "The estimate of pf at that interval has a coefficient of variation of "
            f"{percent(plan.cov)}. To confirm it, run the study with those times as "
            "`inspections`."
        )
    details = {
        "longest_interval": interval,
        "pf_at_longest_interval": plan.pf,
        "cov_at_longest_interval": plan.cov,
    }
    return Findings(doubts, rows={"Longest interval": row}, details=details)
