"""Compiling kernels once, with tuned options, and running them on a device."""

import functools
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxrel.core.checks import whole
from jaxrel.core.result import Seconds
from jaxrel.runtime import devices, stream
from jaxrel.runtime.precision import to_host, transforming

# Threads each run a whole kernel, which beats XLA's own splitting of every small loop.
_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
_KEPT = 256
_executables: OrderedDict[Any, Any] = OrderedDict()
_lock = threading.RLock()


class Runner:
    """One analysis's device, threads and clock."""

    def __init__(self, device: str = "auto", threads: int | None = None) -> None:
        self.device = devices.select(device)
        self.native = self.device.platform != "cpu"
        self.threads = devices.cores() if threads is None else whole("threads", threads, 1, 1024)
        self._started, self._compiling = time.perf_counter(), 0.0

    @property
    def device_name(self) -> str:
        return "gpu" if self.native else "cpu"

    def seconds(self) -> Seconds:
        return Seconds(self._compiling, time.perf_counter() - self._started - self._compiling)

    def add_compiling(self, seconds: float) -> None:
        self._compiling += seconds

    def compile(self, kernel: Callable[..., Any], *args: Any, **static: Any) -> Callable[..., Any]:
        """`kernel` for arguments shaped like these. It returns NumPy, on any thread."""
        if transforming():
            # Compiler options are allowed only on an outermost jit, which here is the caller's.
            return functools.partial(_nested(kernel, tuple(static)), **static)
        leaves, tree = jax.tree.flatten(args)
        with jax.enable_x64(True):
            shapes = tuple((np.shape(x), jax.dtypes.result_type(x)) for x in leaves)
        key = (kernel, tree, shapes, tuple(static.items()), self.device)
        with _lock:
            if key not in _executables:
                started = time.perf_counter()
                _executables[key] = self._build(kernel, tree, shapes, static)
                self._compiling += time.perf_counter() - started
                if len(_executables) > _KEPT:
                    _executables.popitem(last=False)
            _executables.move_to_end(key)
            executable = _executables[key]

        def run(*values: Any) -> Any:
            with jax.enable_x64(True), jax.default_device(self.device):
                return to_host(executable(*map(np.asarray, jax.tree.leaves(values))))

        return run

    def _build(self, kernel: Callable[..., Any], tree: Any, shapes: Any, static: Any) -> Any:
        def flat(*leaves: Any) -> Any:
            return kernel(*jax.tree.unflatten(tree, leaves), **static)

        flat.__name__ = kernel.__name__
        options = None if self.native else _CPU_OPTIONS
        with jax.enable_x64(True), jax.default_device(self.device):
            arguments = [jax.ShapeDtypeStruct(*shape) for shape in shapes]
            return jax.jit(flat, compiler_options=options).lower(*arguments).compile()

    def call(self, kernel: Callable[..., Any], *args: Any, **static: Any) -> Any:
        return self.compile(kernel, *args, **static)(*args)

    def rows(
        self, kernel: Callable[..., Any], fixed: Any, *arrays: Any, size: int, **static: Any
    ) -> Any:
        """`kernel(fixed, *arrays)` on `size` rows at a time.

        Any number of rows compiles once, and only one piece a thread is on the device.
        """
        count = len(arrays[0])
        return jax.tree.map(
            lambda *parts: np.concatenate(parts)[:count],
            *self.pieces(kernel, fixed, *arrays, size=size, **static),
        )

    def pieces(
        self,
        kernel: Callable[..., Any],
        fixed: Any,
        *arrays: Any,
        size: int,
        fill: Any = "edge",
        **static: Any,
    ) -> Iterator[Any]:
        """The results of `rows`, one at a time. `fill` is NumPy's mode for padding the last."""

        def piece(start: int) -> list[np.ndarray]:
            parts = [np.asarray(array[start : start + size]) for array in arrays]
            short = size - len(parts[0])
            return [
                np.pad(p, [(0, short)] + [(0, 0)] * (p.ndim - 1), fill) if short else p
                for p in parts
            ]

        run, starts = (
            self.compile(kernel, fixed, *piece(0), **static),
            range(0, len(arrays[0]), size),
        )
        threads = 1 if self.native or len(starts) < 3 else self.threads
        return stream.in_order(lambda start: run(fixed, *piece(start)), zip(starts), threads)


@functools.cache
def _nested(kernel: Callable[..., Any], static: tuple[str, ...]) -> Callable[..., Any]:
    return jax.jit(kernel, static_argnames=static)
