"""Evaluates a model that JAX has traced, with exact derivatives and fused kernels for long runs."""

import functools
import math
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import replace
from operator import itemgetter
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.core.model import Inputs
from jaxrel.core.outcome import Outcome
from jaxrel.engine.budget import Budget
from jaxrel.engine.evaluators import fused, launches, sizes
from jaxrel.engine.evaluators.evaluator import FINE_STEP, Counter, Evaluator
from jaxrel.engine.evaluators.launches import Demand, Launch
from jaxrel.engine.evaluators.limit_state import LimitState, Tangent
from jaxrel.engine.evaluators.stages import Outcomes
from jaxrel.engine.samplers import Plain, Sampler, Weighted
from jaxrel.probability.joint import Held, Joint
from jaxrel.runtime import compiler, devices
from jaxrel.runtime.precision import transforming
from jaxrel.runtime.runner import Runner
from jaxrel.runtime.stream import Job
from jaxrel_kernels.arrays import AnyArray
from jaxrel_kernels.compiling import cost, jaxprs
from jaxrel_kernels.compiling.program import Derivatives, is_differentiable
from jaxrel_kernels.compiling.ranges import stays_clear_of_edges
from jaxrel_kernels.random.generator import Key, ranges_of
from jaxrel_kernels.reliability.branches import Branches
from jaxrel_kernels.reliability.chains import Chains, Level, Move
from jaxrel_kernels.reliability.nearest_point import Search
from jaxrel_kernels.reliability.sums import Sums

_DRAW_COST = 60  # operations to draw one variable
_COSTLY = 5e4  # operations per sample; above this, drawing and counting in NumPy add little
_ONE_AT_A_TIME = 1e5  # operations; above this, running samples singly is as fast as in batches
# In these cases fusing gains less than for a plain formula, so it needs this many times the work.
_COSTLY_FUSING, _CHAIN_FUSING, _SECOND_BUILD = 2, 16, 8
_MOST_GRADIENTS = 2048  # the most gradients in one call
_RESIZING, _PADDING = 8, 1e7  # limits for reusing a kernel of another size: a ratio, and operations
_BRIEF_USE = 4  # a search is short, so it needs this many times more work to be worth compiling
_CURVATURE_STEP = 1e-4  # standard deviations
_OPERATIONS_AN_ELEMENT = 8  # a sampling density needs as much memory as an array this much shorter
# A GPU starts about this many equations in the time that it takes to compile a larger chunk.
_STARTS_A_COMPILATION, _STARTS_A_CHUNK, _LEAST_CHUNKS = 2e6, 30, 64
_GPU_THREADS = 2  # the second thread queues the next batch while the last one is added up


def outcomes_kernel(limit: LimitState, inputs: Inputs, *, chunk: int) -> Outcome:
    """A kernel that runs only the model. Every sampler and every plot shares it."""

    def one(values: Inputs) -> Outcome:
        return replace(limit.at(values), outputs={})

    def some(rows: Inputs) -> Outcome:
        return jax.vmap(one, -1)(jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), rows))

    return fused.in_chunks(some, chunk, inputs)


def _at_mean(limit: LimitState, means: Inputs, *, differentiable: bool) -> Outcome:
    return limit.at(means, differentiable)


class JaxFunction(Evaluator):
    """The evaluator of a traced model.

    It runs in NumPy at first, and is compiled once there is enough work to justify the compile
    time.
    """

    def __init__(
        self,
        limit: LimitState,
        means: Inputs,
        runner: Runner,
        step: float | None,
        has_details: bool = False,
        lanes: int = 1,
    ) -> None:
        self.limit, self.joint, self.runner = limit, limit.joint, runner
        self.names, self.precision = limit.names, limit.dtype
        self._means, self._step, self._lanes = means, step, lanes
        self._gradient_size, self._is_compiled = 0, False
        code, dimension = limit.program.code, limit.joint.dimension
        self.cost = code.operations + _DRAW_COST * dimension + 1
        self.threads, self._devices = runner.threads, len(runner.devices)
        self._width = max(code.width, dimension)
        chunk = sizes.cpu_chunk(self._width)
        if code.calls_lapack:
            # jaxlib's batched LAPACK waits on its own thread pool, so two calls at once can hang.
            if self.cost > _ONE_AT_A_TIME:
                chunk = 1
            else:
                self.threads = self._devices = 1
        if code.calls_python:
            self.threads = 1
        self.sizes = sizes.sizes_for(self.cost, dimension, chunk, lanes)
        self._compiled_from, self._fused_from = self._thresholds(has_details)

    def _thresholds(self, has_details: bool) -> tuple[float, float]:
        """Return the sample counts from which compiling the model, and fusing it, save time."""
        code = self.limit.program.code
        if code.calls_python:
            return math.inf, math.inf
        if self.runner.on_gpu or self.precision != "float64":
            return 0, 0
        work = compiler.work_that_repays(code.steps) / self.runner.repeats
        # The length of a while loop is unknown, so it is safer to compile it at once.
        compiled_from = 0 if "while" in code.primitives else work / self.cost
        if code.operations > _COSTLY or has_details:
            # The model's own kernel is needed anyway, so fusing would speed up only the drawing.
            return compiled_from, _COSTLY_FUSING * work / (self.cost - code.operations)
        return compiled_from, compiled_from

    def runner_for(self, samples: float) -> Runner:
        """Return the runner for a job of so many samples: on a GPU, if the job repays that."""
        code = self.limit.program.code
        if code.calls_python:
            return self.runner
        return self.runner.for_work(samples * self.cost, code.steps)

    def chunk_on(self, runner: Runner, sampler: Sampler | None = None) -> int:
        """Return the most samples that the runner's device should hold at a time."""
        if not runner.on_gpu:
            return self.sizes.chunk
        drawing = sampler.density.cost if isinstance(sampler, Weighted) else 0
        width = max(self._width, int(drawing / _OPERATIONS_AN_ELEMENT))
        return sizes.power_of_two(devices.room(runner.device, width), 1, launches.MOST_CHUNK)

    @functools.cached_property
    def is_differentiable(self) -> bool:
        return is_differentiable(self.limit.program.code)

    @property
    def step(self) -> float | None:
        return self._step or (None if self.is_differentiable else FINE_STEP)

    def _model_alone(self) -> LimitState:
        """Return the limit state without its distributions.

        A new distribution family or a held input then needs no new kernel.
        """
        fixed_only = Joint(OrderedDict(), self.joint.fixed)
        if transforming():
            return replace(self.limit, joint=fixed_only)
        return replace(self.limit, joint=fixed_only, derivatives=Derivatives.FORWARD)

    def mean_outcome(self) -> Outcome:
        arguments = self._model_alone(), dict(self._means)
        return self.runner.call(_at_mean, *arguments, differentiable=transforming())

    def with_limit(self, limit: LimitState) -> "JaxFunction":
        """Return an evaluator for another function of the same inputs."""
        return JaxFunction(limit, self._means, self.runner, self._step, lanes=self._lanes)

    def holding(self, held: dict[str, Held]) -> Self:
        other = super().holding(held)
        other.limit = replace(self.limit, joint=other.joint)
        return other

    def outcomes(self, samples: float, threads: int) -> Outcomes:
        shapes = self.joint.shapes(self.precision)
        rows = max(int(min(samples, self.sizes.stage)), 1) if self.runner.on_gpu else 1
        like = OrderedDict(
            (name, np.zeros((rows, *shapes[name].shape), self.precision))
            for name in self.joint.distributions
        )
        model = self.runner.by_rows(
            outcomes_kernel,
            self._model_alone(),
            like,
            size=self.sizes.call,
            runs=math.inf
            if samples >= self._compiled_from
            else math.ceil(samples / self.sizes.call),
            fast_math=self.limit.fast_math,
            chunk=min(self.sizes.chunk, self.sizes.call),
        )
        self._is_compiled |= not model.kernel.is_interpreted
        return functools.partial(model, threads=min(threads, model.threads))

    def counter(self, sampler: Sampler, key: Key, typical_life: float, demand: Demand) -> Counter:
        code, runner = self.limit.program.code, self.runner_for(demand.effort)
        if code.calls_python:
            return super().counter(sampler, key, typical_life, demand._replace(effort=0))
        if runner.on_gpu:
            return self._gpu_counter(runner, sampler, key, typical_life, demand)
        counter = self._cpu_counter(sampler, key, typical_life, demand)
        return replace(
            counter, good_for=min(counter.good_for, runner.gpu_from(code.steps) / self.cost)
        )

    def _cpu_counter(
        self, sampler: Sampler, key: Key, typical_life: float, demand: Demand
    ) -> Counter:
        fused_from, jobs = self._fused_from, demand.one_by_one
        if self._is_compiled and fused_from == self._compiled_from:
            fused_from *= _SECOND_BUILD
        if demand.effort >= fused_from:
            fixed, launch = (sampler, key, typical_life), Launch(self.sizes.chunk, 1, jobs)
            guarded = self._needs_guards(sampler, key)
            count = self._fused(self.runner, fixed, launch, self._devices, guarded)
            threads = _GPU_THREADS if self._devices > 1 else self.threads
            return Counter(count, jobs, threads, self._devices)
        if demand.effort >= self._compiled_from:
            count = self._staged(sampler, key, typical_life, self.outcomes(math.inf, threads=1))
            return Counter(count, jobs, self.threads, good_for=fused_from)
        # Passing 0 samples keeps the same build of the model, and so the same rounding, in every
        # run.
        count = self._staged(sampler, key, typical_life, self.outcomes(0, threads=1))
        return Counter(count, jobs, good_for=min(self._compiled_from, self._fused_from))

    def _gpu_counter(
        self, runner: Runner, sampler: Sampler, key: Key, typical_life: float, demand: Demand
    ) -> Counter:
        room, cards = self.chunk_on(runner, sampler), len(runner.devices)
        launch = launches.launch_for(demand, self.cost, room)
        count = self._fused(runner, (sampler, key, typical_life), launch, cards)
        # A run may prove far longer than expected. A larger chunk then repays its compilation.
        starts = cost.steps_run(self.limit.program.code.jaxpr) + _STARTS_A_CHUNK
        chunks = max(_STARTS_A_COMPILATION / starts, _LEAST_CHUNKS)
        good_for = max(chunks * launch.chunk, _SECOND_BUILD * demand.effort)
        return Counter(count, launch.jobs, _GPU_THREADS, cards, good_for)

    def _needs_guards(self, sampler: Sampler, key: Key) -> bool:
        """Whether some sample might take a power or a logarithm of the model to its edges."""
        has_loops = bool(self.limit.program.code.primitives & jaxprs.CONTROL)
        if has_loops or transforming() or not isinstance(sampler, Plain):
            return True
        if not self.limit.fast_math or self.precision != "float64":
            return True
        fixed = self.limit, sampler
        drawn = sampler.noise(self.joint, key, np.zeros(1, np.uint64), np.float64, False)
        noise = jax.tree.map(lambda values: values[..., 0], drawn)
        traced = compiler.kernel_for(fused.one_sample, (fixed, noise), {}, [self.runner.device])
        return not stays_clear_of_edges(traced.jaxpr, jax.tree.leaves(fixed), ranges_of(noise))

    def _fused(
        self,
        runner: Runner,
        fixed: tuple[Sampler, Key, float],
        launch: Launch,
        devices: int,
        guarded: bool = True,
    ) -> Callable[[list[Job]], list[list[Sums]]]:
        def ranges(jobs: list[Job]) -> tuple[np.ndarray, np.ndarray]:
            starts, lengths = np.zeros(devices, "u8"), np.zeros((devices, launch.rows), "u8")
            for k, job in enumerate(jobs):
                starts[k], lengths[k, : len(job)] = job[0].start, [batch.size for batch in job]
            lengths = lengths if launch.rows > 1 else lengths[:, 0]
            return (starts, lengths) if devices > 1 else (starts[0], lengths[0])

        def rows(sums: Sums, count: int, are_stacked: bool) -> list[Sums]:
            return (
                [jax.tree.map(itemgetter(k), sums) for k in range(count)] if are_stacked else [sums]
            )

        kernel = runner.ready(
            fused.count_kernel,
            *(self.limit, *fixed, ranges([])),
            spread=devices > 1,
            chunk=launch.chunk,
            on_gpu=runner.on_gpu,
            guarded=guarded,
        )
        # A part's arrays can be large, so they are copied to a single GPU only once.
        is_placed = runner.on_gpu and devices == 1
        call = kernel.given(self.limit) if is_placed else functools.partial(kernel.call, self.limit)

        def summed(jobs: list[Job]) -> list[list[Sums]]:
            each = rows(call(*fixed, ranges(jobs)), len(jobs), devices > 1)
            return [
                rows(own, len(job), launch.rows > 1) for own, job in zip(each, jobs, strict=True)
            ]

        return summed

    def linearised(self, points: AnyArray, modes: AnyArray, most: int | None = None) -> Tangent:
        if self.step:
            return super().linearised(points, modes)
        size = min(most or len(points), self.sizes.chunk, self.sizes.call, _MOST_GRADIENTS)
        # Tracing a new size would take longer than running the existing size in pieces or padded.
        if size / _RESIZING < self._gradient_size < max(size * _RESIZING, _PADDING / self.cost):
            size = self._gradient_size
        self._gradient_size = size
        runs = math.ceil(len(points) / size) / _BRIEF_USE
        kernel = self.runner.by_rows(
            fused.linearised, self.limit, points, modes, size=size, runs=runs, chunk=size
        )
        return kernel(points, modes, threads=min(self.threads, kernel.threads))

    def hessians(self, points: np.ndarray, modes: np.ndarray) -> np.ndarray:
        """Return Hessians from differences of exact gradients.

        These are accurate to eight digits, and need no new kernel.
        """
        if self.step:
            return super().hessians(points, modes)
        count, size = points.shape
        moves = _CURVATURE_STEP * np.vstack([np.eye(size), -np.eye(size)])
        stencils = (points[:, None] + moves).reshape(-1, size)
        _, gradients = self.linearised(stencils, np.repeat(modes, 2 * size))
        ahead, behind = np.reshape(gradients, (count, 2, size, size)).swapaxes(0, 1)
        with np.errstate(invalid="ignore"):
            return (ahead - behind + (ahead - behind).swapaxes(1, 2)) / (4 * _CURVATURE_STEP)

    def searched(self, search: Search, budget: Budget | None) -> Search:
        if self.runner.on_gpu and not self.step and not budget:
            chunk = self.chunk_on(self.runner)
            return self.runner.call(fused.search_kernel, self.limit, search, chunk=chunk)
        return super().searched(search, budget)

    def margins(self, points: AnyArray, expected: float = 0) -> np.ndarray:
        runner = self.runner_for(expected)
        if not expected or not self._fuses_chains(runner, expected):
            return super().margins(points)
        static = {"chunk": self.chunk_on(runner), "on_gpu": runner.on_gpu}
        return np.asarray(
            runner.call(fused.margins_kernel, self.limit, points, runs=math.inf, **static)
        )

    def _fuses_chains(self, runner: Runner, expected: float) -> bool:
        is_moved = runner is not self.runner
        return is_moved or expected >= _CHAIN_FUSING * self._fused_from

    def next_level(self, level: Level, move: Move, branches: Branches, expected: float) -> Level:
        runner = self.runner_for(expected)
        if not (runner.on_gpu and self._fuses_chains(runner, expected)):
            return super().next_level(level, move, branches, expected)
        arguments, chunk = (self.limit, branches, level, move), self.chunk_on(runner)
        kernel = runner.ready(fused.level_kernel, *arguments, on_device=True, chunk=chunk)
        return kernel.call(*arguments)

    def walked(self, chains: Chains, branches: Branches, expected: float) -> Chains:
        if not self._fuses_chains(self.runner, expected):
            return super().walked(chains, branches, expected)
        arguments, static = (self.limit, branches, chains), {"chunk": self.sizes.chunk}
        return self.runner.call(fused.chains_kernel, *arguments, runs=math.inf, **static)
