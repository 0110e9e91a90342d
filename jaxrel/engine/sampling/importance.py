"""Importance sampling from a mixture of normal densities."""

import functools
import math

import numpy as np

from jaxrel.core.errors import AnalysisError
from jaxrel.core.figures import Figures
from jaxrel.core.findings import Findings, warning
from jaxrel.core.summary import percent
from jaxrel.engine.analysis import Analysis
from jaxrel.engine.answer import Answer, sampled
from jaxrel.engine.judge import Evidence
from jaxrel.engine.samplers import Weighted
from jaxrel.engine.sampling import driver, estimators, remarks, shares, storing
from jaxrel.engine.sampling.driver import Plan
from jaxrel.engine.sampling.goal import Goal
from jaxrel.engine.sampling.totals import Run, Totals
from jaxrel.engine.streams import Stream
from jaxrel.runtime import stream

_PATIENCE = 0.05  # a share of plain Monte Carlo's effort; a mixture that needs more is badly placed
# The streams of a method's main runs, which a checkpoint saves.
STREAMS = Stream.IMPORTANCE, Stream.SECOND_IMPORTANCE, Stream.THIRD_IMPORTANCE
_SAME_REGION = 2  # centres within this many standard deviations sample nearly the same failures
# The first batch with shaped components, whose samples cost more but tell more.
_FIRST_SHAPED = 2**13
_NOTABLE = 0.05  # a centre matters if it has more than this share of the samples
_FAIR_TRIAL = 20  # a run gets at least 1/20 of its `worth` before it is abandoned
_WORTH_A_WARNING = 1e-4  # a caution gets a warning if it affects more than this share of pf


def _as_saved(analysis: Analysis, name: str | None, mixture: Weighted) -> Weighted:
    """Return the mixture in the checkpoint if it covers the same regions as this one.

    The two are seldom identical, because releases and machines differ in the last digits.
    """
    store = analysis.checkpoint
    if store is None or name not in store.groups:
        return mixture
    saved = storing.mixture_in(store.groups[str(name)], like=mixture)
    ours = mixture.density
    notable = ours.centres[(ours.shares > _NOTABLE) & (ours.spreads == 1)]
    gaps = np.linalg.norm(notable[:, None] - saved.density.narrow_centres(), axis=-1)
    return saved if gaps.min(axis=1).max(initial=0) < _SAME_REGION else mixture


def run_mixture(
    analysis: Analysis,
    goal: Goal,
    mixture: Weighted,
    numbers: Stream = Stream.IMPORTANCE,
    alike_runs: int = 1,
    worth: float = math.inf,
) -> Run:
    """Run importance sampling from the mixture.

    `numbers` is the random stream to draw from. See `Plan` for `alike_runs`. The run is abandoned
    as soon as it is clear that its goal would need more than `worth` samples.
    """
    most = goal.most(analysis, _PATIENCE, mixture.density.cost)
    first = driver.first_batch(analysis, most)
    if mixture.density.cut_off or mixture.density.stretched:
        first = min(first, _FIRST_SHAPED)
    is_saved = numbers in STREAMS and analysis.sampled.joint.held is None
    name = f"importance {numbers.value}" if is_saved else None
    mixture = _as_saved(analysis, name, mixture)

    def is_enough(run: Run) -> bool:
        needed = run.samples * min(run.estimate.cov / (goal.cov or 1), _FAIR_TRIAL) ** 2
        if run.samples > worth / _FAIR_TRIAL and needed > worth:
            return True
        is_even = evidence(run).is_sound
        return run.samples >= first and goal.is_reached(run.estimate) and is_even

    plan = Plan(
        mixture,
        numbers,
        goal,
        most=most,
        least=first,
        batches=functools.partial(stream.batches, most, first, analysis.sampled.sizes.largest),
        estimator=estimators.independent,
        is_enough=is_enough,
        name=name,
        scale=mixture.scale,
        alike_runs=alike_runs,
        drawing_cost=mixture.density.cost,
        is_exact=not goal.cov and worth == math.inf,
    )
    return driver.accumulate(analysis, plan)


def doubts(analysis: Analysis, totals: Totals) -> Findings:
    """Return warnings if samples that gave NaN or raised a caution contribute to pf."""
    parts = estimators.by_flag(totals)
    pf = parts.failed.pf
    findings = remarks.undefined(analysis, parts.undefined.pf, pf)
    for caution, part in parts.cautions.items():
        if part.pf > _WORTH_A_WARNING * pf:
            findings += warning(f"In {percent(part.pf / pf)} of failures, {caution}")
    return findings


def evidence(run: Run) -> Evidence:
    effective = estimators.effective_samples(run.totals)
    return Evidence("importance-sampling", run.estimate, effective, is_weighted=True)


def concluded(analysis: Analysis, goal: Goal, run: Run, mixture: Weighted) -> Answer:
    if not run.estimate.pf > 0:
        raise AnalysisError(
            f"none of {run.samples:,} samples around the design points failed. Raise `samples`, "
            "or use subset simulation."
        )
    parts = estimators.by_flag(run.totals)
    return (
        sampled(run.estimate, run.samples, analysis.seed, parts.undefined.pf)
        + Answer(Figures(events={k: event.pf for k, event in parts.events.items()} or None))
        + Answer(Figures(effective_samples=evidence(run).effective), run.findings)
        + shares.of_weighted(analysis, parts, mixture)
        + doubts(analysis, run.totals)
        + remarks.shortfall(analysis, goal, run.samples, run.estimate, run.status)
        + remarks.convergence(run.history)
    )
