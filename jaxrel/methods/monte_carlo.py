"""Plain Monte Carlo."""

import functools
import math
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.core.problem import Problem
from jaxrel.core.result import Estimate, Result
from jaxrel.core.summary import percent
from jaxrel.methods import life_statistics, sampling
from jaxrel.methods.analysis import Analysis, analysing
from jaxrel.methods.evaluator import Compiled
from jaxrel.methods.limit_state import LimitState, named_outputs
from jaxrel.methods.sampling import Goal, Run, Totals
from jaxrel.probability.joint import Joint
from jaxrel.runtime import stream
from jaxrel_kernels import generator
from jaxrel_kernels.generator import Key

_LIFE_BATCHES = 16  # quantiles of life need more samples than a large pf does
_LEAST = 100


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Plain:
    """Independent samples of the inputs themselves."""

    weighted: ClassVar[bool] = False

    def noise(self, joint: Joint, key: Key, index: Array, dtype: Any, native: bool) -> Any:
        return generator.draw(key, index, joint.draws(normal=False), dtype, native)

    def place(self, noise: Any) -> tuple[list[Any], None]:
        return noise, None


def reference_life(analysis: Analysis) -> float:
    life = float(analysis.at_mean.get("life", 1.0))
    return life if 1e-30 < life < 1e30 else 1.0


def _judge(totals: Totals) -> Estimate:
    return sampling.binomial(totals.sums["counts"][0], totals.samples)


def run_plain(analysis: Analysis, goal: Goal, give_up: Callable[[Run], bool] | None = None) -> Run:
    model = analysis.model
    least = max(model.smallest * (_LIFE_BATCHES if model.layout.life else 1), _LEAST)

    def enough(run: Run) -> bool:
        if run.totals.samples < least:
            return False
        if goal.cov and not model.layout.modes:
            return run.totals.samples * goal.cov**2 >= 1
        return goal.reached(run.estimate) or (give_up is not None and give_up(run))

    counter = model.counter(Plain(), analysis.key(0), reference_life(analysis))
    most = goal.most(analysis)
    # A short run still gets several batches, so that its convergence can be drawn.
    first = min(model.smallest, max(most // 16, 1))
    batches = stream.batches(most, first, model.largest)
    return sampling.accumulate(analysis, counter, batches, _judge, goal, enough)


def by_products(analysis: Analysis, totals: Totals) -> dict[str, Any]:
    """What unweighted samples show besides pf: the life and the events."""
    layout, fields = analysis.model.layout, dict[str, Any]()
    shares = iter(totals.sums["counts"][2 + len(layout.counted_modes) :] / totals.samples)
    fields["events"] = {name: float(next(shares)) for name in layout.events} or None
    for caution, share in zip(layout.cautions, shares, strict=True):
        if share:
            analysis.warn(f"In {percent(share)} of samples, {caution}")
    if layout.life:
        life = fields["life"] = life_statistics.life_of(totals, reference_life(analysis))
        analysis.found.warnings += life_statistics.range_warnings(life)
        analysis.found.exhibits.append(functools.partial(life_statistics.life_exhibits, life))
    return fields


def conclude(analysis: Analysis, goal: Goal, run: Run) -> dict[str, Any]:
    """The fields of the result of an unweighted run."""
    layout, samples, counts = analysis.model.layout, run.totals.samples, run.totals.sums["counts"]
    fields = {"samples": samples, "seed": analysis.seed, "non_finite": float(counts[1] / samples)}
    sampling.warn_of_nan(analysis, counts[1] / samples, run.estimate.pf if layout.modes else 0)
    fields |= by_products(analysis, run.totals)
    if not layout.modes:
        spread = Estimate(pf=math.nan, beta=math.nan, cov=samples**-0.5)
        sampling.warn_if_short(analysis, goal, samples, spread)
        return fields
    sampling.warn_if_short(analysis, goal, samples, run.estimate)
    if counts[0] == 0:
        analysis.warn("No sample failed, so pf is not 0 but unknown: use its upper bound.")
    elif counts[0] < 10:
        analysis.warn(f"Only {counts[0]} of the samples failed, so pf is rough: use its interval.")
    analysis.found.exhibits += sampling.convergence(run)
    named = zip(layout.counted_modes, counts[2:], strict=False)
    modes = {name: sampling.binomial(count, samples) for name, count in named}
    return {**fields, **asdict(run.estimate), "modes": modes or None}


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


def monte_carlo(
    problem: Problem,
    *,
    samples: int | None = None,
    cov: float | None = None,
    seed: int = 0,
    max_seconds: float | None = None,
    precision: str = "float64",
    device: str = "auto",
    threads: int | None = None,
) -> Result:
    """Estimate pf, and the distribution of a life, from samples of the inputs.

    Memory does not grow with the number of samples. Ctrl-C returns the estimate so far.

    Args:
        problem: The model and its inputs.
        samples: Stop after this many.
        cov: Stop at this coefficient of variation of pf; 0.02 unless `samples` is given.
        seed: Sample i depends on this and on i alone.
        max_seconds: Stop after this long.
        precision: `float64` or `float32`.
        device: `auto`, `cpu` or `gpu`.
        threads: CPU threads; every core by default. The result does not depend on it.
    """
    goal = Goal.of(samples, cov)
    where = {"precision": precision, "device": device, "threads": threads}
    with analysing(problem, seed=seed, max_seconds=max_seconds, **where) as analysis:
        if not analysis.joint.laws:
            return analysis.evaluated()
        return analysis.result("monte-carlo", **conclude(analysis, goal, run_plain(analysis, goal)))
