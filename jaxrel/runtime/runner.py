"""Compiling kernels once, with tuned options, and running them on a device."""

import functools
import threading
import time
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxrel.core.checks import whole
from jaxrel.core.result import Seconds
from jaxrel.runtime import devices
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


@functools.cache
def _nested(kernel: Callable[..., Any], static: tuple[str, ...]) -> Callable[..., Any]:
    return jax.jit(kernel, static_argnames=static)
