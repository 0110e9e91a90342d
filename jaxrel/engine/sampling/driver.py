"""The sampling loop that every sampler shares. It runs batches and keeps running totals."""

from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np

from jaxrel.core.errors import AnalysisError, OutOfTimeError
from jaxrel.core.figures import Estimate
from jaxrel.core.findings import note
from jaxrel.core.summary import number
from jaxrel.engine.analysis import Analysis
from jaxrel.engine.evaluators.launches import LEAST_BATCHES, Demand
from jaxrel.engine.samplers import Sampler
from jaxrel.engine.sampling import storing
from jaxrel.engine.sampling.goal import Goal
from jaxrel.engine.sampling.totals import Run, Totals
from jaxrel.runtime import agreement, hosts, stream
from jaxrel.runtime.checkpoint import Checkpoint
from jaxrel.runtime.stream import Batch

TELLING_COV = 0.3  # below this c.o.v., the error of an estimate predicts the length of its run
# A weighted run to a target c.o.v. is seldom repeated, so it needs more work to be worth compiling.
_BRIEF_USE = 3
_REPEATED, _SAME = 0.1, 0.005  # the share of a saved run that is checked, and the tolerance on pf
_COMPARED_JOBS = 256  # by this job, the jobs have reached their full size


@dataclass(frozen=True)
class Plan:
    """How a run draws its samples.

    Attributes:
        most: The number of samples at which the run ends, whatever its error.
        least: The number of samples that the run is certain to need.
        batches: Returns the batches, starting from a given sample number.
        is_enough: Returns whether the run may stop.
        name: The name of the run's group in a checkpoint. A run without a name is not saved.
        typical_life: Lives are added up as ratios to this life.
        scale: The factor by which each weight must be multiplied.
        alike_runs: The number of similar runs in the analysis. They all share one kernel.
        drawing_cost: The operations that the sampler adds to each sample.
        is_exact: Whether the run needs only the total over exactly `most` samples.
    """

    sampler: Sampler
    stream: int
    goal: Goal
    most: int
    least: int
    batches: Callable[[int], Iterable[Batch]]
    estimator: Callable[[Totals], Estimate]
    is_enough: Callable[[Run], bool]
    name: str | None = None
    typical_life: float = 1.0
    scale: float = 1.0
    alike_runs: int = 1
    drawing_cost: float = 0.0
    is_exact: bool = False

    def expected(self, run: Run) -> float:
        """Estimate the number of samples that the whole run will take."""
        if self.goal.cov is None:
            return self.most
        needed = float(run.samples)
        if run.history and run.estimate.cov < TELLING_COV:
            needed *= (run.estimate.cov / self.goal.cov) ** 2
        return min(max(self.least, run.samples, needed), self.most)

    def facts(self) -> dict[str, object]:
        """Return the values that all the processes of one run must share."""
        return {
            "the method": repr((type(self.sampler).__name__, int(self.stream), self.name)),
            "the samples, cov or budget asked for": repr((self.goal, self.most)),
        }

    def share_done(self, run: Run) -> float:
        done = run.samples / self.most
        if self.goal.cov and run.estimate.cov:
            done = max(done, (self.goal.cov / run.estimate.cov) ** 2)
        return min(done, 1)


def first_batch(analysis: Analysis, most: int) -> int:
    return min(analysis.sampled.sizes.smallest, max(most // LEAST_BATCHES, 1))


def _repeats(analysis: Analysis, plan: Plan, saved: Run) -> bool:
    """Whether the first samples of a saved run give the same pf again."""
    known = {progress.samples: progress.estimate.pf for progress in saved.history}
    fresh, most = Run(Totals(saved.totals.names, plan.scale)), _REPEATED * saved.samples
    with closing(_continued(analysis, replace(plan, is_exact=False), fresh)) as runs:
        for run in runs:
            then = known.get(run.samples, run.estimate.pf)
            if not np.isclose(then, run.estimate.pf, _SAME, 0, equal_nan=True):
                return False
            if run.samples >= most:
                break
    return True


def _resumed(analysis: Analysis, plan: Plan) -> tuple[Run, Checkpoint | None]:
    """Return the run as a checkpoint saved it, and the checkpoint if this run may write to it."""
    empty, store = Totals(analysis.sampled.names, plan.scale), analysis.checkpoint
    if store is None or plan.name is None:
        return Run(empty), None
    saved = store.groups.get(plan.name)
    if saved is None:
        return Run(empty), store
    run = storing.from_arrays(saved, empty)
    if run.samples > plan.most or not storing.has_sampler(saved, plan.sampler):
        why = (
            "The checkpoint holds a run that is longer than this one, or a different run. The "
            "checkpoint was neither used nor changed."
        )
        return Run(empty, findings=note(why)), None
    if not store.is_proven and not _repeats(analysis, plan, run):
        raise store.of_another_study()
    resumed = note(f"Resumed from a checkpoint after {run.samples:,} samples.")
    return replace(run, findings=resumed), store


def _continued(analysis: Analysis, plan: Plan, run: Run) -> Generator[Run, None, None]:
    """Yield the run after each batch, changing to a faster kernel once that saves time."""
    effort = plan.alike_runs * (1 + plan.drawing_cost / analysis.sampled.cost)
    if plan.drawing_cost and plan.goal.cov:
        effort /= _BRIEF_USE
    while True:
        expected, batches = plan.expected(run), partial(plan.batches, run.samples)
        wanted = plan.most - run.samples if plan.is_exact else expected
        demand = Demand(batches, wanted, effort * expected, plan.is_exact)
        key = analysis.key(plan.stream)
        counter = analysis.sampled.counter(plan.sampler, key, plan.typical_life, demand)
        analysis.runner.add_compiling(hosts.meet())  # JAX's disk cache works only for process 0
        if hosts.count() > 1:
            jobs = repr([*islice(counter.jobs(), _COMPARED_JOBS)])
            agreement.require_same({"the size of a batch, which depends on the GPU's memory": jobs})
        codec = storing.encoded, storing.decoded
        results = hosts.shared_out(
            counter.count, counter.jobs(), counter.threads, counter.devices, *codec
        )
        with closing(results):
            for batch, sums in results:
                totals = run.totals.plus(batch.size, sums)
                run = run.then(totals, plan.estimator(totals))
                yield run
                is_over = run.samples >= plan.most
                if effort * plan.expected(run) >= counter.good_for and not is_over:
                    break
            else:
                return


def accumulate(analysis: Analysis, plan: Plan) -> Run:
    """Run batches in order until they end, the goal is met, time is up or Ctrl-C is pressed."""
    agreement.require_same(plan.facts())
    run, store = _resumed(analysis, plan)

    def save(run: Run) -> None:
        if store and plan.name and run.history:
            store.save(plan.name, storing.to_arrays(run, plan.sampler))

    if run.history and plan.is_enough(run):
        analysis.budget.spend(run.samples)
        return run
    try:
        with closing(_continued(analysis, plan, run)) as runs, stream.progress() as show:
            for run in runs:
                if plan.is_enough(run):
                    break
                if analysis.budget.out_of_time and run.samples < plan.most:
                    run = replace(run, status="budget")
                    break
                if store and store.due:
                    save(run)
                caption = f"{run.samples:.3g} samples, pf {number(run.estimate.pf, 3)}"
                show(plan.share_done(run), caption)
    except KeyboardInterrupt:
        if not run.history:
            raise
        analysis.budget.interrupt()
        run = replace(run, status="interrupted")
    except OutOfTimeError:
        if not run.history:
            raise
        run = replace(run, status="budget")
    finally:
        save(run)
    if not run.history:
        raise AnalysisError(
            "the budget ran out before any sample was drawn. Raise `max_evaluations` or "
            "`max_seconds`."
        )
    analysis.budget.spend(run.samples)
    return run
