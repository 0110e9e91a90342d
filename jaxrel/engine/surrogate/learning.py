"""Active learning: runs the true model where it improves the surrogate most.

Each stage fits the surrogate again and then makes a few runs, until pf is known well enough. A
stage depends only on the earlier runs and the seed. A study that was stopped can therefore continue
from its journal.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from jaxrel.core.checks import require
from jaxrel.core.errors import OutOfTimeError
from jaxrel.core.figures import Status
from jaxrel.core.findings import Findings, warning
from jaxrel.core.model import Inputs
from jaxrel.engine.analysis import Analysis
from jaxrel.engine.streams import Stream
from jaxrel.engine.surrogate.pool import Band, Pool, farthest, wide_points
from jaxrel.engine.surrogate.runs import MOST_RUNS, RAN, Runs, flattened, inputs_at
from jaxrel.runtime import stream

USUAL_RUNS = 200
MANY_INPUTS, MOST_INPUTS = 12, 30
LEAST_PF = 1e-12  # no more runs are spent on a pf below this
_FIRST_PF = 1e-5  # the first runs lie inside the sphere that has this probability outside it
_UNEXPLORED = 0.1  # exploring runs lie inside the sphere that has this share of pf outside it
_STAGE, _LEAST_STAGE = 0.15, 4  # runs in a stage: a share of the runs so far, and a minimum
_NEAR_ENOUGH = 1.1  # an earlier run is near enough within this times the last gap of a fresh start
_SEARCHING = 3  # this many times `least_count` runs are made before accepting that nothing fails
_EXPLORING = 4  # one run in this many explores the widest gap


@dataclass(frozen=True)
class Learned:
    """The result of learning. `history` has the number of runs and the band at each stage."""

    history: list[tuple[int, Band]]
    status: Status

    @property
    def band(self) -> Band:
        return self.history[-1][1]


def generator(analysis: Analysis, stage: int) -> np.random.Generator:
    return np.random.default_rng([analysis.seed, int(Stream.SURROGATE), stage])


def wide_sample(analysis: Analysis) -> tuple[np.ndarray, Inputs]:
    u = wide_points(generator(analysis, 0), analysis.joint.dimension)
    return u, inputs_at(analysis, u)


def radius_for(pf: float, dimension: int) -> float:
    return math.sqrt(chdtri(dimension, pf))


def most_runs(analysis: Analysis, limit: int | None = None) -> int:
    """Return the number of runs still allowed, from `max_evaluations` if it was given.

    One run has already been made, at the mean inputs.
    """
    left = min(analysis.budget.left, limit or math.inf)
    return int(min(left, MOST_RUNS) if math.isfinite(left) else USUAL_RUNS) - 1


def _doubt_of_size(runs: Runs) -> Findings:
    require(
        runs.dimension <= MOST_INPUTS,
        f"the model has {runs.dimension} inputs that vary, but a surrogate can handle at "
        f"most {MOST_INPUTS}. Give fixed values to the inputs that have little effect, or use the "
        "method form.",
    )
    if runs.dimension <= MANY_INPUTS:
        return Findings()
    return warning(
        f"{runs.dimension} inputs are too many for a surrogate to explore fully. With more than "
        f"{MANY_INPUTS}, it can miss a failure region. Give fixed values to the inputs that have "
        "little effect. The method sobol-indices shows which they are."
    )


def least_count(runs: Runs) -> int:
    """Return the fewest runs to trust. With fewer, the surrogate can seem certain by chance."""
    return 4 * runs.dimension + 16 if runs.dimension else 1


def begin(analysis: Analysis, runs: Runs, candidates: Inputs, most: int) -> Findings:
    """Spread the first runs over the `candidates`, in places that are not near an earlier run."""
    findings = _doubt_of_size(runs)
    least = runs.dimension + 3 if runs.dimension else 0
    require(
        most + len(runs.x) - runs.spent >= least,
        f"a surrogate needs at least {least} runs of this model. Raise max_evaluations.",
    )
    size = len(next(iter(candidates.values())))
    x = np.asarray(runs.scaling(flattened(candidates, runs.names, size)))
    usable = np.flatnonzero(np.isfinite(x).all(axis=1))
    if not len(runs.x):
        middle = usable[[np.linalg.norm(x[usable], axis=1).argmin()]]
        runs.add(analysis, {name: column[middle] for name, column in candidates.items()})
    if not runs.dimension:
        return findings
    count, known = 2 * runs.dimension + 5, np.asarray(runs.scaling(runs.x))
    _, afresh = farthest(x[usable], 0 * known[:1], count)
    rows, gaps = farthest(x[usable], known, count + runs.workers)
    wanted = int((np.array(gaps[:count]) > _NEAR_ENOUGH * afresh[-1]).sum())
    wanted = min(math.ceil(wanted / runs.workers) * runs.workers, most - runs.spent)
    rows = [row for row, gap in zip(rows[: max(wanted, 0)], gaps, strict=False) if gap > 0]
    if rows:
        runs.add(analysis, {name: column[usable[rows]] for name, column in candidates.items()})
    return findings


def spread(analysis: Analysis, runs: Runs, candidates: Inputs, count: int) -> None:
    """Make `count` more runs, in the widest gaps between the earlier runs."""
    size = len(next(iter(candidates.values())))
    x = np.nan_to_num(runs.scaling(flattened(candidates, runs.names, size)), posinf=0, neginf=0)
    rows, _ = farthest(x, np.asarray(runs.scaling(runs.x)), count)
    runs.add(analysis, {name: column[rows] for name, column in candidates.items()})


def within(u: np.ndarray, inputs: Inputs, pf: float = _FIRST_PF) -> Inputs:
    is_near = np.linalg.norm(u, axis=1) <= radius_for(pf, u.shape[1])
    return {name: column[is_near] for name, column in inputs.items()}


def stage_size(runs: Runs, most: int) -> int:
    wanted = max(_LEAST_STAGE, _STAGE * len(runs.x))
    return max(min(math.ceil(wanted / runs.workers) * runs.workers, most - runs.spent), 0)


def run_stage(
    analysis: Analysis, runs: Runs, pool: Pool, size: int, pick: Callable[[Pool, int], int]
) -> None:
    """Make the runs of one stage. `pick` returns the row of the pool to use for each run."""
    for start in range(0, size, runs.workers):
        rows, doubts = [], []
        for turn in range(start, min(start + runs.workers, size)):
            rows.append(pick(pool, turn))
            doubts.append(pool.expect(rows[-1]))
        y = runs.add(analysis, pool.points.some(rows))
        values = dict(zip(runs.outputs, np.where(np.isinf(y), np.nan, y).T, strict=True))
        values[RAN] = 1 - 2.0 * np.isnan(y).any(axis=1)
        for (name, own), each in zip(
            pool.points.posteriors.items(), zip(*doubts, strict=True), strict=True
        ):
            own.learn(rows, list(each), values[name])
        if analysis.budget.out_of_time:
            return


def _is_known(band: Band, tolerance: float) -> bool:
    return band.width <= tolerance or band.high < LEAST_PF


def learn(analysis: Analysis, runs: Runs, most: int, tolerance: float) -> Learned:
    """Add runs until both ends of the band are within `tolerance` of pf, or `most` are spent."""
    history: list[tuple[int, Band]] = []
    with stream.progress() as show:
        while True:
            size = stage_size(runs, most)
            pool = Pool.round_failures(analysis, runs, generator(analysis, len(runs.x)), size)
            history.append((len(runs.x), band := pool.band()))
            show(
                runs.spent / max(most, 1),
                f"{len(runs.x)} runs, pf {band.low:.2g} to {band.high:.2g}",
            )
            is_sure = _is_known(band, tolerance)
            least = least_count(runs) * (_SEARCHING if band.high < LEAST_PF else 1)
            # Discrete inputs may have fewer combinations of values than the least number of runs.
            if is_sure and (
                len(runs.x) >= min(least, max(most, least_count(runs))) or pool.is_spent
            ):
                return Learned(history, "ok")
            if analysis.budget.interrupted:
                return Learned(history, "interrupted")
            if not size or analysis.budget.out_of_time:
                return Learned(history, "budget")
            beyond = _UNEXPLORED * max(band.pf or _FIRST_PF, LEAST_PF)
            radius = radius_for(beyond, analysis.joint.dimension)
            every = 2 if is_sure else _EXPLORING

            def pick(pool: Pool, turn: int, radius: float = radius, every: int = every) -> int:
                return pool.most_telling() if (turn + 1) % every else pool.least_explored(radius)

            try:
                run_stage(analysis, runs, pool, size, pick)
            except KeyboardInterrupt:
                analysis.budget.interrupt()
            except OutOfTimeError:
                continue  # the next round ends with what is known


def trained(
    analysis: Analysis, tolerance: float, limit: int | None = None
) -> tuple[Runs, Learned, Findings]:
    """Train a surrogate, using any runs in the journal. `limit` is an extra limit on the runs."""
    most, (points, wide) = most_runs(analysis, limit), wide_sample(analysis)
    runs = Runs.of(analysis, wide, "pf")
    findings = begin(analysis, runs, within(points, wide), most)
    return runs, learn(analysis, runs, most, tolerance), findings


def learn_everywhere(analysis: Analysis, runs: Runs, most: int, of: str, tolerance: float) -> float:
    """Add runs until the surrogate of the output or margin `of` is accurate enough everywhere.

    The measure is the standard deviation of the surrogate's uncertainty, divided by that of `of`
    itself. Learning stops when this ratio is within `tolerance`. The final ratio is returned.
    """
    while True:
        size = stage_size(runs, most)
        pool = Pool.of_usual_inputs(analysis, runs, generator(analysis, len(runs.x)), size)
        values, stds, _ = pool.points.doubt_about(of)
        doubt = math.sqrt((stds**2).mean()) / max(values.std(), 1e-300)
        is_sure = doubt <= tolerance and (len(runs.x) >= least_count(runs) or pool.is_spent)
        if is_sure or not size or analysis.budget.out_of_time:
            return float(doubt)

        def pick(pool: Pool, turn: int) -> int:
            _, stds, parts = pool.points.doubt_about(of)
            return pool.best_for(stds**2 + 1e-300, parts)

        run_stage(analysis, runs, pool, size, pick)
