"""Unweighted samples."""

import functools
import math
from collections import OrderedDict
from collections.abc import Callable, Iterator
from dataclasses import asdict
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import stdtrit

from jaxrel.core.errors import InputError
from jaxrel.core.problem import Problem
from jaxrel.core.result import Estimate
from jaxrel.core.summary import percent
from jaxrel.engine.analysis import Analysis, analysing
from jaxrel.engine.evaluators.compiled import Compiled
from jaxrel.engine.evaluators.evaluator import Sums
from jaxrel.engine.evaluators.limit_state import LimitState, named_outputs
from jaxrel.engine.sampling import driver, estimators, life_statistics
from jaxrel.engine.sampling.driver import Goal, Plan, Run
from jaxrel.engine.sampling.estimators import Totals
from jaxrel.engine.sampling.samplers import Plain, Stratified
from jaxrel.runtime import stream
from jaxrel_kernels.random import stratified
from jaxrel_kernels.random.generator import Key

_LIFE_BATCHES = 16  # quantiles of life need more samples than a large pf does
_LEAST = 100
_REPLICATES = 32
_FEW = 10


def _reference_life(analysis: Analysis) -> float:
    life = float(analysis.at_mean.get("life", 1.0))
    return life if 1e-30 < life < 1e30 else 1.0


def _judge(totals: Totals) -> Estimate:
    if "weights" in totals.sums:
        return estimators.weighted(totals)
    return estimators.binomial(totals.sums["counts"][0], totals.samples)


def _judge_replicates(totals: Totals) -> Estimate:
    plain, (count, squares) = _judge(totals), totals.sums["replicates"]
    size, counted = totals.samples / count, "weights" not in totals.sums
    if count < 2 or (counted and min(plain.pf, 1 - plain.pf) * totals.samples < 100):
        return plain
    variance = (squares - count * (size * plain.pf) ** 2) / (count - 1)
    # Replicates may all give one count, though the truth lies between two.
    variance = max(variance, 4 / count if counted else 0)
    return estimators.normal_error(
        plain.pf, math.sqrt(variance / count) / size, stdtrit(count - 1, 0.975)
    )


def _enough(analysis: Analysis, goal: Goal, least: int, run: Run) -> bool:
    layout, totals = analysis.sampled.layout, run.totals
    if totals.samples < least:
        return False
    if layout.probability:
        return goal.reached(run.estimate) and estimators.effective(totals) > _LEAST
    if goal.cov and not layout.modes:
        return totals.samples * goal.cov**2 >= 1
    return goal.reached(run.estimate)


def run_plain(
    analysis: Analysis, goal: Goal, give_up: Callable[[Run], bool] | None = None, main: bool = False
) -> Run:
    model = analysis.sampled
    least = max(model.smallest * (_LIFE_BATCHES if model.layout.life else 1), _LEAST)

    def enough(run: Run) -> bool:
        hopeless = give_up is not None and run.totals.samples >= first and give_up(run)
        return hopeless or _enough(analysis, goal, least, run)

    most = goal.most(analysis)
    # A short run still gets several batches, so that its convergence can be drawn.
    first = min(model.smallest, max(most // 16, 1))
    batches = functools.partial(stream.batches, most, first, model.largest)
    plan = Plan(
        Plain(), 0, batches, _judge, enough, "plain" if main else None, _reference_life(analysis)
    )
    return driver.accumulate(analysis, goal, plan)


def run_stratified(analysis: Analysis, goal: Goal, sobol: bool) -> Run:
    model, most = analysis.sampled, goal.most(analysis)
    if most < 2 * _REPLICATES:
        raise InputError(f"a stratified run needs {2 * _REPLICATES} samples or more.")
    size = min(most // _REPLICATES, model.largest, model.smallest if goal.cov else most)
    bits = min(size.bit_length() - 1, stratified.MAX_BITS)
    sampler = (
        Stratified.sobol(bits, model.joint.dimension) if sobol else Stratified(np.uint64(bits))
    )
    size = 2**bits

    def replicate(sums: Sums) -> Sums:
        return sums | {
            "replicates": np.array(
                [1, float(sums["weights" if "weights" in sums else "counts"][0]) ** 2]
            )
        }

    def batches(first: int) -> Iterator[tuple[int, int]]:
        return ((start, size) for start in range(first, most - size + 1, size))

    enough = functools.partial(_enough, analysis, goal, _REPLICATES * size)
    name, reference = "sobol" if sobol else "latin-hypercube", _reference_life(analysis)
    run = driver.accumulate(
        analysis,
        goal,
        Plan(sampler, 0, batches, _judge_replicates, enough, name, reference, replicate),
    )
    analysis.found.notes.append(
        f"The error is from {run.totals.samples // size} independent replicates of {size:,} "
        f"{'scrambled Sobol' if sobol else 'Latin hypercube'} points."
    )
    return run


def warn_of_cautions(analysis: Analysis, totals: Totals) -> None:
    cautions, counts = analysis.sampled.layout.cautions, totals.sums["counts"]
    for caution, count in zip(cautions, counts[len(counts) - len(cautions) :], strict=True):
        if count:
            analysis.warn(f"In {percent(count / totals.samples)} of samples, {caution}")


def by_products(analysis: Analysis, totals: Totals) -> dict[str, Any]:
    """What unweighted samples show besides pf: the life and the events."""
    layout, fields = analysis.sampled.layout, dict[str, Any]()
    shares = iter(totals.sums["counts"][2 + len(layout.counted_modes) :] / totals.samples)
    fields["events"] = {name: float(next(shares)) for name in layout.events} or None
    warn_of_cautions(analysis, totals)
    if layout.life:
        life = fields["life"] = life_statistics.life_of(totals, _reference_life(analysis))
        analysis.found.warnings += life_statistics.range_warnings(life)
        analysis.found.exhibits.append(functools.partial(life_statistics.life_exhibits, life))
    return fields


def side_run(analysis: Analysis) -> dict[str, Any]:
    """The life and the events from a short plain run, for methods that sample only failures."""
    layout, samples = analysis.sampled.layout, min(2**20, int(4e9 / analysis.sampled.cost))
    if not ((layout.life or layout.events) and samples >= 1000 and analysis.is_cheap(samples)):
        return {}
    return by_products(analysis, run_plain(analysis, Goal(samples, None)).totals)


def conclude(analysis: Analysis, goal: Goal, run: Run) -> dict[str, Any]:
    """The fields of the result of an unweighted run."""
    layout, samples, counts = analysis.sampled.layout, run.totals.samples, run.totals.sums["counts"]
    fields = {"samples": samples, "seed": analysis.seed, "non_finite": float(counts[1] / samples)}
    fails = bool(layout.modes or layout.probability)
    driver.warn_of_nan(analysis, counts[1] / samples, run.estimate.pf * fails)
    fields |= by_products(analysis, run.totals)
    if not fails:
        spread = Estimate(pf=math.nan, beta=math.nan, cov=samples**-0.5)
        driver.warn_if_short(analysis, goal, samples, spread)
        return fields
    driver.warn_if_short(analysis, goal, samples, run.estimate)
    estimate = run.estimate
    if counts[0] == 0:
        estimate = estimators.binomial(0, samples)
        analysis.warn("No sample failed, so pf is not 0 but unknown: use its upper bound.")
    elif layout.probability:
        fields["effective_samples"] = estimators.effective(run.totals)
        driver.warn_if_uneven(analysis, run.totals)
    elif counts[0] < _FEW:
        analysis.warn(f"Only {counts[0]} of the samples failed, so pf is rough: use its interval.")
    analysis.found.exhibits += driver.convergence(run)
    named = zip(layout.counted_modes, counts[2:], strict=False)
    modes = {name: estimators.binomial(count, samples) for name, count in named}
    return {**fields, **asdict(estimate), "modes": modes or None}


def _listed(limit: LimitState, key: Key, *, count: int) -> dict[str, Array]:
    def one(blocks: Any) -> dict[str, Array]:
        values = limit.joint.place(blocks)
        random = {name: values[name] for name in limit.joint.laws}
        return OrderedDict(random | named_outputs(limit.at(values)))

    index = jnp.arange(count, dtype=jnp.uint64)
    return jax.vmap(one, -1)(Plain().noise(limit.joint, key, index, jnp.dtype(float), False))


def first_samples(problem: Problem, count: int, seed: int) -> dict[str, Any]:
    """The random inputs and the outputs of the first samples that `monte_carlo` draws."""
    with analysing(problem, seed=seed, device="cpu") as analysis:
        assert isinstance(analysis.model, Compiled)
        return analysis.runner.call(_listed, analysis.model.limit, analysis.key(0), count=count)
