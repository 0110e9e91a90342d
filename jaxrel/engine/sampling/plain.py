"""Plain Monte Carlo: unweighted samples of the inputs, either independent or stratified."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from jaxrel.core.errors import InputError
from jaxrel.core.figures import Estimate, Figures
from jaxrel.core.findings import Findings, note
from jaxrel.core.summary import life_unit, percent
from jaxrel.engine.analysis import Analysis
from jaxrel.engine.answer import Answer, headline
from jaxrel.engine.evaluators.sizes import largest_unwatched
from jaxrel.engine.judge import Evidence
from jaxrel.engine.samplers import Plain, Stratified
from jaxrel.engine.sampling import driver, estimators, life_statistics, remarks
from jaxrel.engine.sampling.driver import Plan
from jaxrel.engine.sampling.goal import Goal
from jaxrel.engine.sampling.totals import Run, Totals
from jaxrel.engine.streams import Stream
from jaxrel.runtime import stream
from jaxrel.runtime.stream import Batch
from jaxrel_kernels.random import stratified

_LIFE_BATCHES = 16  # quantiles of life need more samples than a large pf does
_LEAST = 100  # an error is trusted only after this many samples, or effective samples
_REPLICATES = 32  # enough to estimate their scatter to within an eighth
_USUAL_LIVES = 1e-30, 1e30  # a ratio to a life outside this range could overflow when squared
# A side run takes a fraction of a second. It is skipped if that time allows too few samples.
_SIDE_SAMPLES, _SIDE_COST, _SIDE_LEAST = 2**20, 4e9, 1000


def _typical_life(analysis: Analysis) -> float:
    life = float(analysis.at_mean().outputs.get("life", 1.0))
    return life if _USUAL_LIVES[0] < life < _USUAL_LIVES[1] else 1.0


def _is_enough(goal: Goal, least: int, run: Run) -> bool:
    names = run.totals.names
    if run.samples < least:
        return False
    if names.has_probability:
        return goal.is_reached(run.estimate) and estimators.effective_samples(run.totals) > _LEAST
    if goal.cov and not names.modes:
        return run.samples * goal.cov**2 >= 1
    return goal.is_reached(run.estimate)


def run_plain(
    analysis: Analysis,
    goal: Goal,
    is_hopeless: Callable[[Run], bool] | None = None,
    checkpointed: bool = False,
) -> Run:
    sizes, most = analysis.sampled.sizes, goal.most(analysis)
    first = driver.first_batch(analysis, most)
    least = max(sizes.smallest * (_LIFE_BATCHES if analysis.sampled.names.has_life else 1), _LEAST)

    longest = sizes.largest
    if not (goal.cov or is_hopeless or analysis.budget.is_limited):
        longest = largest_unwatched(sizes, analysis.sampled.cost)

    def is_enough(run: Run) -> bool:
        if is_hopeless and run.samples >= first and is_hopeless(run):
            return True
        return _is_enough(goal, least, run)

    plan = Plan(
        Plain(),
        Stream.PLAIN,
        goal,
        most=most,
        least=least,
        batches=functools.partial(stream.batches, most, first, sizes.largest, in_the_end=longest),
        estimator=estimators.independent,
        is_enough=is_enough,
        name="plain" if checkpointed else None,
        typical_life=_typical_life(analysis),
        is_exact=not (goal.cov or is_hopeless),
    )
    return driver.accumulate(analysis, plan)


def run_stratified(analysis: Analysis, goal: Goal, sobol: bool) -> Run:
    """Run replicates of Sobol points, or of Latin hypercubes if `sobol` is false."""
    sizes, most = analysis.sampled.sizes, goal.most(analysis)
    if most < 2 * _REPLICATES:
        raise InputError(f"a stratified run needs {2 * _REPLICATES} samples or more.")
    room = min(most // _REPLICATES, sizes.largest, sizes.smallest if goal.cov else most)
    bits = min(room.bit_length() - 1, stratified.MAX_BITS)
    size, dimension = 2**bits, analysis.joint.dimension

    def batches(first: int) -> Iterator[Batch]:
        return (Batch(start, size) for start in range(first, most - size + 1, size))

    plan = Plan(
        Stratified.sobol(bits, dimension) if sobol else Stratified(np.uint64(bits)),
        Stream.PLAIN,
        goal,
        most=most,
        least=_REPLICATES * size,
        batches=batches,
        estimator=estimators.replicated,
        is_enough=functools.partial(_is_enough, goal, _REPLICATES * size),
        name="sobol" if sobol else "latin-hypercube",
        typical_life=_typical_life(analysis),
    )
    run = driver.accumulate(analysis, plan)
    how = note(
        f"The error is estimated from {run.samples // size} independent replicates of {size:,} "
        f"{'scrambled Sobol' if sobol else 'Latin hypercube'} points each."
    )
    return replace(run, findings=run.findings + how)


def cautions(totals: Totals) -> Findings:
    shares = {text: count / totals.samples for text, count in totals.counts.cautions.items()}
    return Findings([f"In {percent(s)} of samples, {text}" for text, s in shares.items() if s])


def _by_products(analysis: Analysis, totals: Totals) -> Answer:
    """Return the other results of unweighted samples: the life and the events."""
    events = {name: count / totals.samples for name, count in totals.counts.events.items()}
    answer = Answer(Figures(events=events or None), cautions(totals))
    if totals.sums and totals.sums.life:
        unit = life_unit(analysis.at_mean().outputs)
        answer += life_statistics.answer(totals.sums.life, _typical_life(analysis), unit)
    return answer


def with_side_run(analysis: Analysis, weighted: Answer) -> Answer:
    """Add the life and the events of a short plain run to an answer that sampled only failures.

    That answer has the probability of each event together with failure. For a rare event, this is
    more than a plain run sees of it.
    """
    names, rare = analysis.sampled.names, weighted.figures.events or {}
    samples = min(_SIDE_SAMPLES, int(_SIDE_COST / analysis.sampled.cost))
    is_wanted = names.has_life or bool(names.events)
    if not is_wanted or samples < _SIDE_LEAST or not analysis.is_cheap(samples):
        return (
            weighted + note("Events are counted only where the part fails.") if rare else weighted
        )
    side = _by_products(analysis, run_plain(analysis, Goal(samples)).totals)
    events = {k: max(share, rare.get(k, 0)) for k, share in (side.figures.events or {}).items()}
    return weighted + side + Answer(Figures(events=events or None))


def concluded(analysis: Analysis, goal: Goal, run: Run) -> Answer:
    names, samples, counts = run.totals.names, run.samples, run.totals.counts
    undefined = counts.undefined / samples
    answer = Answer(
        Figures(samples=samples, seed=analysis.seed, non_finite=undefined), run.findings
    )
    answer += remarks.undefined(analysis, undefined, run.estimate.pf if names.can_fail else 0.0)
    answer += _by_products(analysis, run.totals)
    if not names.can_fail:
        spread = Estimate(pf=math.nan, beta=math.nan, cov=samples**-0.5)
        return answer + remarks.shortfall(analysis, goal, samples, spread, run.status)
    answer += remarks.shortfall(analysis, goal, samples, run.estimate, run.status)
    if names.has_probability:
        answer += Answer(Figures(effective_samples=estimators.effective_samples(run.totals)))
    modes = {}
    for name, count in counts.modes.items():
        share = counts.with_system.get(name, count) / counts.failed if counts.failed else None
        modes[name] = replace(estimators.binomial(count, samples), share=share)
    answer += Answer(Figures(modes=modes or None), remarks.convergence(run.history))
    return answer + headline(evidence(run).estimate)


def evidence(run: Run) -> Evidence:
    totals = run.totals
    if not totals.counts.failed:
        return Evidence("monte-carlo", estimators.binomial(0, run.samples), effective=0)
    if totals.is_weighted:
        effective = estimators.effective_samples(totals)
        return Evidence("monte-carlo", run.estimate, effective, is_weighted=True)
    return Evidence("monte-carlo", run.estimate, totals.counts.failed)
