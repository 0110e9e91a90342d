"""Fits the batches of a run to a GPU, which needs far more samples at a time than a CPU.

A kernel computes whole chunks, and the size of a chunk is fixed when it is compiled. A large chunk
fills the GPU, but wastes work on a small batch. So the chunk grows with the length of the run.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import islice, takewhile
from typing import NamedTuple

from jaxrel.engine.evaluators.sizes import LARGEST_BATCH, power_of_two
from jaxrel.runtime.devices import CALL_COST
from jaxrel.runtime.stream import Batch, Job
from jaxrel_kernels.reliability import tally

MOST_CHUNK = 2**24  # even the cheapest model then takes ten times as long as starting a chunk
_FILLING = 2**20  # samples; a costly model gets no more than fill a GPU, so that Ctrl-C still acts
LEAST_BATCHES = 16  # even a short run has this many, for its convergence plot
# Summing one more batch apart costs each sample about a tenth of this many operations.
_COST_FOR_A_ROW, _MOST_ROWS = 500, 16
_MOST_COMPUTED, _JOBS_COUNTED = 1.1, 128  # samples for each one asked for, in so many jobs


class Demand(NamedTuple):
    """What a run still wants from its counter.

    Attributes:
        batches: Returns the remaining batches, at which the run may stop.
        samples: About how many samples of them it will take.
        effort: The work of the whole analysis, in samples. It decides what is worth compiling.
        is_exact: Whether it will take exactly `samples`, and needs only their total. The batches
            may then have any size.
    """

    batches: Callable[[], Iterable[Batch]]
    samples: float
    effort: float
    is_exact: bool = False

    @classmethod
    def of_first(cls, samples: int) -> "Demand":
        return cls(lambda: [Batch(0, samples)], samples, samples)

    def one_by_one(self) -> Iterator[Job]:
        return ([batch] for batch in self.batches())


class Launch(NamedTuple):
    """The samples in a GPU's chunk, the most batches in a job, and a function for the jobs."""

    chunk: int
    rows: int
    jobs: Callable[[], Iterator[Job]]

    def computed(self, job: Job) -> int:
        chunk = tally.gpu_chunk(self.chunk)
        return math.ceil(sum(batch.size for batch in job) / chunk) * chunk


def _recut(demand: Demand, chunk: int, cost: float) -> Launch:
    """Replace the batches by a few long ones, each of whole chunks."""
    first = next(iter(demand.batches()), Batch(0, 0)).start
    end, most = first + int(demand.samples), min(demand.samples / LEAST_BATCHES, CALL_COST / cost)
    size = power_of_two(most, chunk, LARGEST_BATCH)

    def jobs() -> Iterator[Job]:
        return ([Batch(start, min(size, end - start))] for start in range(first, end, size))

    return Launch(chunk, 1, jobs)


def _grouped(demand: Demand, chunk: int, rows: int) -> Launch:
    """Keep the batches, and run together as many as fit in one chunk."""

    def jobs() -> Iterator[Job]:
        job: Job = []
        for batch in demand.batches():
            if job and (len(job) == rows or batch.start + batch.size - job[0].start > chunk):
                yield job
                job = []
            job.append(batch)
        if job:
            yield job

    return Launch(chunk, rows, jobs)


def _is_wasteful(launch: Launch, samples: float) -> bool:
    jobs = list(islice(launch.jobs(), _JOBS_COUNTED))
    jobs = list(takewhile(lambda job: job[0].start < jobs[0][0].start + samples, jobs))
    asked = sum(batch.size for job in jobs for batch in job)
    return sum(map(launch.computed, jobs)) > _MOST_COMPUTED * asked


def launch_for(demand: Demand, cost: float, room: int) -> Launch:
    """Plan a run whose samples cost so many operations, on a GPU with `room` for so many."""
    by_cost = max(CALL_COST / cost, _FILLING)
    chunk = power_of_two(min(demand.samples / LEAST_BATCHES, by_cost, room), 1, MOST_CHUNK)
    if demand.is_exact:
        return _recut(demand, chunk, cost)
    rows = power_of_two(cost / _COST_FOR_A_ROW, 1, _MOST_ROWS)
    while chunk > 1 and _is_wasteful(_grouped(demand, chunk, rows), demand.samples):
        chunk //= 2
    return _grouped(demand, chunk, rows)
