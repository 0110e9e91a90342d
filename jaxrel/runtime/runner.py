"""Runs kernels on a device, whole or in pieces, and measures the time."""

import copy
import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import lru_cache, partial, wraps
from itertools import islice
from operator import itemgetter
from typing import Any, Generic, Literal, NamedTuple, TypeVar

import jax
import numpy as np

from jaxrel.core.checks import whole
from jaxrel.core.errors import choose
from jaxrel.core.figures import Seconds
from jaxrel.runtime import compiler, devices, stream
from jaxrel.runtime.compiler import Build
from jaxrel.runtime.precision import computing_on, transforming
from jaxrel_kernels.arrays import AnyArray

T = TypeVar("T")
Padding = Literal["edge", "constant"]  # NumPy's modes: repeat the last row, or fill with zeros

_MOST_THREADS = 1024
_PIECES_FOR_THREADS = 3  # fewer pieces are not worth starting a thread pool
# A GPU runs a stack of pieces in each call. Its height is a power of 4, so that few are compiled.
# With at least 5 calls, padding the last one adds under a fifth.
_STACK_BASE, _LEAST_STACKS = 4, 5
_REUSES_ASSUMED = 8  # `compiler` already allows for about this many analyses of one problem

# Until glibc has freed one block this large, it returns freed memory to the system and then faults
# it in again page by page. That would cost NumPy's temporary arrays a third of their time.
np.empty(16 * 2**20, np.uint8)


class _Series(NamedTuple):
    """The runs of each kernel so far, and how many times the analyses will reuse a build."""

    runs: defaultdict[compiler.Kernel, float]
    repeats: int


_series: ContextVar[_Series] = ContextVar("series")


def _current_series() -> _Series:
    return _series.get(None) or _Series(defaultdict(float), 1)


@contextmanager
def together(alike: int = 1) -> Iterator[None]:
    """Count the kernel runs of all the analyses in the block together.

    `alike` is the number of those analyses that are known to be similar.
    """
    token = _series.set(_current_series()._replace(repeats=max(alike // _REUSES_ASSUMED, 1)))
    try:
        yield
    finally:
        _series.reset(token)


@dataclass(frozen=True)
class Ready(Generic[T]):
    """A kernel that any thread may call. It returns NumPy arrays.

    Attributes:
        given: Takes the first argument, and returns a function of the other arguments. The first
            argument is copied to the device only once.
    """

    call: Callable[..., T]
    given: Callable[[object], Callable[..., T]]
    is_interpreted: bool = False


@dataclass(frozen=True)
class ByRows(Generic[T]):
    """Runs `kernel(fixed, *arrays)` on any number of rows, `size` rows at a time.

    Attributes:
        stack: The number of pieces in each call. If it is above 1, the kernel is `_stacked`.
    """

    kernel: Ready[T]
    fixed: object
    size: int
    padding: Padding
    threads: int
    stack: int = 1

    def pieces(self, *arrays: object, threads: int | None = None) -> Iterator[T]:
        """Yield the result of each piece.

        Only one call for each thread is on the device at a time. The last call is padded to the
        full size.
        """
        length, rows, kernel = _length(arrays), self.size * self.stack, self.kernel
        starts = range(0, length, rows)
        call = kernel.given(self.fixed) if len(starts) > 1 else partial(kernel.call, self.fixed)

        def work(start: int) -> T:
            return call(*_piece(arrays, start, rows, self.padding))

        threads = 1 if len(starts) < _PIECES_FOR_THREADS else threads or self.threads
        results = stream.in_order(work, zip(starts), threads)
        if self.stack == 1:
            return results
        each = (jax.tree.map(itemgetter(k), own) for own in results for k in range(self.stack))
        return islice(each, math.ceil(length / self.size))

    def __call__(self, *arrays: object, threads: int | None = None) -> T:
        def joined(*parts: np.ndarray) -> np.ndarray:
            return (np.concatenate(parts) if len(parts) > 1 else parts[0])[:count]

        count = _length(arrays)
        return jax.tree.map(joined, *self.pieces(*arrays, threads=threads))


@dataclass
class _Use:
    """What an analysis has used so far, on all its devices."""

    started: float
    compiling: float = 0.0
    has_used_gpu: bool = False


class Runner:
    """The device, threads and clock of one analysis.

    The runner counts the runs of each kernel, and changes to a faster build when their total
    justifies it. The count restarts in each analysis, sweep or study, so no answer depends on what
    ran before.

    With `auto` the device is the CPU, and `for_work` gives a runner on the GPUs for a long job.

    Attributes:
        asked: The user's choice: `auto`, `cpu` or `gpu`.
        fastest: The devices that the longest job would use.
    """

    def __init__(self, device: str = "auto", threads: int | None = None) -> None:
        self.asked = choose("device", device, ("auto", "cpu", "gpu"))
        self.fastest = devices.select(self.asked)
        self._place(devices.host() if self.asked == "auto" else self.fastest)
        self.threads = devices.cores()
        if threads is not None:
            self.threads = whole("threads", threads, 1, _MOST_THREADS)
        self._runs, self.repeats = _current_series()
        self._use = _Use(time.perf_counter(), has_used_gpu=self.on_gpu)

    def _place(self, chosen: list[jax.Device]) -> None:
        self.devices, self.device = chosen, chosen[0]
        self.on_gpu = self.device in devices.gpus()

    def _on(self, chosen: list[jax.Device]) -> "Runner":
        if chosen == self.devices:
            return self
        other = copy.copy(self)
        other._place(chosen)  # noqa: SLF001
        return other

    @property
    def host(self) -> "Runner":
        """The runner for setting up inputs, which is never worth compiling for a GPU."""
        host = copy.copy(self._on(devices.host()))
        host.fastest = host.devices
        return host

    def gpu_from(self, steps: int) -> float:
        """Return the operations from which a job of `steps` equations moves to a GPU."""
        if self.fastest == self.devices:
            return math.inf
        if transforming():  # the caller's jit has already chosen
            return 0 if devices.callers_is_gpu() else math.inf
        return compiler.work_that_repays_a_gpu(steps) / self.repeats

    def for_work(self, operations: float, steps: int) -> "Runner":
        """Return the runner for a job of so many operations, in a kernel of `steps` equations."""
        if operations < self.gpu_from(steps) or self.gpu_from(steps) == math.inf:
            return self
        self._use.has_used_gpu = True
        return self._on(self.fastest)

    @property
    def device_name(self) -> str:
        """`gpu` if any of the work so far ran on one."""
        return "gpu" if self._use.has_used_gpu else "cpu"

    def seconds(self) -> Seconds:
        use = self._use
        return Seconds(use.compiling, time.perf_counter() - use.started - use.compiling)

    def add_compiling(self, seconds: float) -> None:
        self._use.compiling += seconds

    def ready(
        self,
        kernel: Callable[..., T],
        *arguments: object,
        runs: float = math.inf,
        spread: bool = False,
        fast_math: bool = False,
        on_device: bool = False,
        **static: Any,
    ) -> Ready[T]:
        """Prepare `kernel` for arguments with the same shapes as these.

        Args:
            runs: The approximate number of times that it will be called.
            spread: Whether each local device takes one row of the last argument and returns one row
                of the results.
            fast_math: Whether to use fast maths (see `retune`). The first argument must then be
                fixed, and the others must be samples.
            on_device: Whether the results stay on the device, to be passed to the next call.
        """
        if transforming():
            # Only the outermost jit may have compiler options, and here that is the caller's.
            nested = partial(_nested(kernel, tuple(static)), **static)
            return Ready(nested, lambda first: partial(nested, first))
        started = time.perf_counter()
        places = self.devices if spread else [self.device]
        traced = compiler.kernel_for(kernel, arguments, static, places)
        self._runs[traced] += runs
        build = traced.build_for(self._runs[traced])
        function = traced.built(build, len(jax.tree.leaves(arguments[0])) if fast_math else None)
        self.add_compiling(time.perf_counter() - started)

        is_interpreted = build is Build.INTERPRETED

        def run(placed: list[AnyArray], *values: object) -> T:
            with computing_on(self.device):
                if on_device:
                    results = function(
                        *placed, *jax.device_put(jax.tree.leaves(values), self.device)
                    )
                else:
                    results = [np.asarray(r)[()] for r in function(*placed, *_leaves(values))]
                return jax.tree.unflatten(traced.result_tree, results)

        def given(first: object) -> Callable[..., T]:
            with jax.enable_x64(True):
                leaves = _leaves(first)
                return partial(
                    run, leaves if is_interpreted else jax.device_put(leaves, self.device)
                )

        return Ready(partial(run, []), given, is_interpreted)

    def call(
        self, kernel: Callable[..., T], *arguments: object, runs: float = 1, **static: Any
    ) -> T:
        return self.ready(kernel, *arguments, runs=runs, **static).call(*arguments)

    def by_rows(
        self,
        kernel: Callable[..., T],
        fixed: object,
        *arrays: object,
        size: int,
        runs: float | None = None,
        padding: Padding = "edge",
        fast_math: bool = False,
        **static: Any,
    ) -> ByRows[T]:
        """Prepare `kernel(fixed, *arrays)` for rows like these. One kernel serves any row count.

        The number of these rows decides whether a GPU runs them, and how many in each call.
        """
        pieces = math.ceil(_length(arrays) / size)
        runs = pieces if runs is None else runs
        runner, stack = self, 1
        if pieces > 1 and self.fastest[0] in devices.gpus() and not transforming():
            started, first = time.perf_counter(), (fixed, *_piece(arrays, 0, size, padding))
            traced = compiler.kernel_for(kernel, first, static, [self.device])
            self.add_compiling(time.perf_counter() - started)
            if not traced.calls_python:
                runner = self.for_work(pieces * traced.operations, traced.steps)
                stack = _stack(traced, fixed, pieces, runner.device) if runner.on_gpu else 1
        if stack > 1:
            kernel, static = _stacked(kernel), static | {"stack": stack}
        like = _piece(arrays, 0, size * stack, padding)
        ready = runner.ready(kernel, fixed, *like, runs=runs, fast_math=fast_math, **static)
        # In NumPy, threads would only compete for Python's global interpreter lock.
        threads = 1 if runner.on_gpu or ready.is_interpreted else self.threads
        return ByRows(ready, fixed, size, padding, threads, stack)

    def rows(
        self, kernel: Callable[..., T], fixed: object, *arrays: object, size: int, **options: Any
    ) -> T:
        return self.by_rows(kernel, fixed, *arrays, size=size, **options)(*arrays)

    def pieces(
        self, kernel: Callable[..., T], fixed: object, *arrays: object, size: int, **options: Any
    ) -> Iterator[T]:
        return self.by_rows(kernel, fixed, *arrays, size=size, **options).pieces(*arrays)


def _stack(kernel: compiler.Kernel, fixed: object, pieces: int, gpu: jax.Device) -> int:
    """Return the number of pieces that a GPU runs in each call."""
    room = devices.room(gpu, kernel.width(len(jax.tree.leaves(fixed))))
    most = min(pieces / _LEAST_STACKS, room, devices.CALL_COST / (kernel.operations + 1))
    return int(_STACK_BASE ** math.floor(math.log(max(most, 1), _STACK_BASE)))


@lru_cache(maxsize=256)
def _stacked(kernel: Callable[..., T]) -> Callable[..., T]:
    """Return a kernel that cuts its rows into `stack` pieces, and stacks their results."""

    @wraps(kernel)
    def on_each(fixed: object, *arrays: object, stack: int, **static: Any) -> T:
        pieces = jax.tree.map(lambda rows: rows.reshape(stack, -1, *rows.shape[1:]), arrays)
        return jax.vmap(lambda own: kernel(fixed, *own, **static))(pieces)

    return on_each


def _leaves(tree: object) -> list[AnyArray]:
    return [compiler.as_argument(leaf) for leaf in jax.tree.leaves(tree)]


def _length(arrays: tuple[object, ...]) -> int:
    return len(jax.tree.leaves(arrays)[0])


def _piece(
    arrays: tuple[object, ...], start: int, size: int, padding: Padding
) -> tuple[object, ...]:
    def cut(array: np.ndarray) -> np.ndarray:
        rows = np.asarray(array[start : start + size])
        if len(rows) == size:
            return rows
        full = np.empty((size, *rows.shape[1:]), rows.dtype)
        full[: len(rows)], full[len(rows) :] = rows, rows[-1] if padding == "edge" else 0
        return full

    return jax.tree.map(cut, arrays)


@lru_cache(maxsize=256)
def _nested(kernel: Callable[..., T], static: tuple[str, ...]) -> Callable[..., T]:
    return jax.jit(kernel, static_argnames=static)
