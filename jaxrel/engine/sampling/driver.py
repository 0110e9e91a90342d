"""The driver that every sampler shares: batches in, running totals out."""

from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxrel.core.checks import fraction, whole
from jaxrel.core.errors import AnalysisError
from jaxrel.core.exhibits import Axis, Chart, Exhibit, Series, Sheet
from jaxrel.core.result import Estimate
from jaxrel.core.summary import number, percent
from jaxrel.engine.analysis import MAX_SAMPLES, Analysis
from jaxrel.engine.evaluators.evaluator import Sampler, Sums
from jaxrel.engine.sampling.estimators import Totals, effective
from jaxrel.runtime import hosts, stream
from jaxrel.runtime.checkpoint import alike

DEFAULT_COV = 0.02
EVEN = 50  # effective samples under which a weighted error cannot be trusted
_SLOW_MODEL = 200  # samples that even the slowest model is given
_PATIENCE = 1e12  # operations spent on a c.o.v. before giving up: about a minute on two cores


@dataclass(frozen=True)
class Goal:
    """When to stop: at `samples`, at `cov`, or at whichever comes first."""

    samples: int | None
    cov: float | None

    @classmethod
    def of(cls, samples: Any, cov: Any) -> "Goal":
        if samples is None and cov is None:
            cov = DEFAULT_COV
        return cls(
            None if samples is None else whole("samples", samples, 1, MAX_SAMPLES),
            None if cov is None else fraction("cov", cov),
        )

    def most(self, analysis: Analysis, patience: float = 1.0) -> int:
        own = max(patience * _PATIENCE / analysis.model.cost, _SLOW_MODEL)
        return int(
            min(self.samples or (MAX_SAMPLES if analysis.has_budget else own), analysis.left)
        )

    def reached(self, estimate: Estimate) -> bool:
        return self.cov is not None and estimate.cov is not None and estimate.cov <= self.cov


@dataclass(frozen=True)
class Run:
    """The totals of a run, and its estimate after each batch."""

    totals: Totals = field(default_factory=Totals)
    history: list[tuple[int, Estimate]] = field(default_factory=list)

    @property
    def estimate(self) -> Estimate:
        return self.history[-1][1]

    def then(self, totals: Totals, estimate: Estimate) -> "Run":
        # A long run keeps a point for each 2% of growth, so that its memory stays constant.
        past = self.history
        crowded = len(past) > 1 and past[-1][0] < 1.02 * past[-2][0]
        return Run(totals, [*past[: len(past) - crowded], (totals.samples, estimate)])


@dataclass(frozen=True)
class Plan:
    """How a run draws its samples. A checkpoint keeps those that have a `name`."""

    sampler: Sampler
    stream: int
    batches: Callable[[int], Iterable[tuple[int, int]]]  # from a first sample on
    judge: Callable[[Totals], Estimate]
    enough: Callable[[Run], bool]
    name: str | None = None
    reference: float = 1.0
    extra: Callable[[Sums], Sums] = dict


def _described(plan: Plan) -> dict[str, Any]:
    return {f"sampler {k}": leaf for k, leaf in enumerate(jax.tree.leaves(plan.sampler))}


def _saved(plan: Plan, run: Run) -> dict[str, Any]:
    history = [(n, e.pf, e.beta, e.cov, *e.ci95) for n, e in run.history]
    sums = {f"sum {name}": value for name, value in run.totals.sums.items()}
    return {
        "samples": np.int64(run.totals.samples),
        "history": np.array(history),
        **sums,
        **_described(plan),
    }


def _resumed(analysis: Analysis, plan: Plan, most: int) -> tuple[Run, bool]:
    """Where an earlier run got to, and whether this one may save over it."""
    store = analysis.checkpoint if plan.name else None
    saved = store.groups.get(str(plan.name)) if store else None
    if saved is None:
        return Run(), store is not None
    if saved["samples"] > most or not alike(
        {k: v for k, v in saved.items() if k.startswith("sampler")}, _described(plan)
    ):
        analysis.found.notes.append(
            "The checkpoint holds a longer or a different run, so it was neither used nor changed."
        )
        return Run(), False
    sums = {
        key.removeprefix("sum "): value for key, value in saved.items() if key.startswith("sum ")
    }
    history = [
        (int(n), Estimate(pf=pf, beta=b, cov=c, ci95=tuple(ends)))
        for n, pf, b, c, *ends in saved["history"].tolist()
    ]
    analysis.found.notes.append(f"Resumed from a checkpoint after {saved['samples']:,} samples.")
    return Run(Totals(int(saved["samples"]), sums), history), True


def accumulate(analysis: Analysis, goal: Goal, plan: Plan) -> Run:
    """Run the batches in order until they end, there are enough, time is up or Ctrl-C comes."""
    model, most = analysis.sampled, goal.most(analysis)
    run, keep = _resumed(analysis, plan, most)
    counter = model.counter(plan.sampler, analysis.key(plan.stream), plan.reference)
    analysis.runner.add_compiling(hosts.meet())  # JAX's disk cache serves only process 0
    batches = () if run.history and plan.enough(run) else plan.batches(run.totals.samples)
    results = hosts.shared_out(counter, batches, model.threads, model.devices)
    store = analysis.checkpoint if keep else None
    try:
        with closing(results), stream.progress() as show:
            for count, sums in results:
                totals = run.totals.plus(count, plan.extra(sums))
                run = run.then(totals, plan.judge(totals))
                if plan.enough(run):
                    break
                if analysis.out_of_time and totals.samples < most:
                    analysis.status = "budget"
                    break
                if store and store.due:
                    store.save(str(plan.name), _saved(plan, run))
                near = (goal.cov / run.estimate.cov) ** 2 if goal.cov and run.estimate.cov else 0
                done = min(max(totals.samples / most, near), 1)
                show(done, f"{totals.samples:.3g} samples, pf {number(run.estimate.pf, 3)}")
    except KeyboardInterrupt:
        if not run.history:
            raise
        analysis.status = "interrupted"
    finally:
        if store and run.history:
            store.save(str(plan.name), _saved(plan, run))
    if not run.history:
        raise AnalysisError("the budget ran out before any sample was drawn. Raise it.")
    analysis.evaluations += run.totals.samples
    return run


def warn_if_short(analysis: Analysis, goal: Goal, samples: int, estimate: Estimate) -> None:
    """Say why a run ended before its goal."""
    if analysis.status == "interrupted":
        analysis.warn(f"Interrupted after {samples:,} samples: this is the estimate so far.")
    elif goal.reached(estimate) or (goal.cov is None and samples == goal.samples):
        return
    elif analysis.status == "budget" or analysis.left == 0:
        analysis.status = "budget"
        analysis.warn(f"The budget ended the run after {samples:,} samples, short of its goal.")
    elif goal.cov is not None:
        analysis.warn(
            f"The c.o.v. did not reach {percent(goal.cov)} in {samples:,} samples. Set `samples` "
            "or `max_seconds` for "
            f"more{', or use a method for rare events' * (estimate.pf < 1e-3)}."
        )


def warn_if_uneven(analysis: Analysis, totals: Totals) -> None:
    if effective(totals) < EVEN:
        analysis.warn(
            f"Only about {effective(totals):.0f} samples carry the weight, so the error may be "
            "larger than stated. Ask for more samples."
        )


def warn_of_nan(analysis: Analysis, share: float, pf: float) -> None:
    if share > 0:
        part = f", and make {percent(min(share / pf, 1))} of pf" if pf > 0 else ""
        cause = "".join(
            f"{name} is negative with probability {number(chance, 3)}. "
            for name, law in list(analysis.joint.laws.items())[:20]
            if share / 100 < (chance := float(np.max(law.cdf(0.0)))) < min(3 * share, 0.45)
        )
        analysis.warn(
            f"The model gave NaN with probability {number(share, 3)}. Those samples count as "
            f"failures{part}. {cause}Truncate the inputs or extend the model to cover them."
        )


def convergence(run: Run) -> list[Exhibit]:
    samples = [n for n, _ in run.history]
    pf = np.array([estimate.pf for _, estimate in run.history])
    low, high = np.array([estimate.ci95 for _, estimate in run.history]).T
    layers = [
        Series(samples, pf, "95% interval", "band" if len(pf) > 1 else "errors", low, high, 0),
        Series(samples, pf, "estimate", colour=0),
    ]
    axes = Axis("Samples", "log"), Axis("Probability of failure")
    columns = {"samples": samples, "pf": pf, "low": low, "high": high}
    return [
        Chart("convergence", "Convergence", *axes, layers),
        Sheet("convergence", "Convergence", columns),
    ]
