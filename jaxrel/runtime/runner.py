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


def on_each(function: Callable[..., Any], places: Any, count: int) -> Callable[..., Any]:
    """`function` of `count` arguments on each device, with one row of the last for each."""

    def own(*leaves: Any) -> Any:
        return jax.tree.map(lambda out: out[None], function(*leaves[:-1], leaves[-1][0]))

    mesh, rows = jax.sharding.Mesh(np.array(places), ("device",)), jax.P("device")
    specs = (*[jax.P()] * (count - 1), rows)
    return jax.shard_map(own, mesh=mesh, in_specs=specs, out_specs=rows, check_vma=False)


class Runner:
    """One analysis's device, threads and clock."""

    def __init__(self, device: str = "auto", threads: int | None = None) -> None:
        self.devices = devices.select(device)
        self.device = self.devices[0]
        self.native = self.device.platform != "cpu"  # the GPU's launch shape and its own maths
        self.threads = devices.cores() if threads is None else whole("threads", threads, 1, 1024)
        self._started, self._compiling = time.perf_counter(), 0.0

    @property
    def device_name(self) -> str:
        return "cpu" if self.device.platform == "cpu" else "gpu"

    def seconds(self) -> Seconds:
        return Seconds(self._compiling, time.perf_counter() - self._started - self._compiling)

    def add_compiling(self, seconds: float) -> None:
        self._compiling += seconds

    def compile(
        self, kernel: Callable[..., Any], *args: Any, spread: bool = False, **static: Any
    ) -> Callable[..., Any]:
        """`kernel` for arguments shaped like these. It returns NumPy, on any thread.

        With `spread`, each local device gets one row of the last argument, and gives one of the
        results.
        """
        if transforming():
            # Compiler options are allowed only on an outermost jit, which here is the caller's.
            return functools.partial(_nested(kernel, tuple(static)), **static)
        leaves, tree = jax.tree.flatten(args)
        with jax.enable_x64(True):
            shapes = tuple((np.shape(x), jax.dtypes.result_type(x)) for x in leaves)
        key = (kernel, tree, shapes, tuple(static.items()), self.device, spread)
        with _lock:
            if key not in _executables:
                started = time.perf_counter()
                _executables[key] = self._build(kernel, tree, shapes, static, spread)
                self._compiling += time.perf_counter() - started
                if len(_executables) > _KEPT:
                    _executables.popitem(last=False)
            _executables.move_to_end(key)
            executable = _executables[key]

        def run(*values: Any) -> Any:
            with jax.enable_x64(True), jax.default_device(self.device):
                return to_host(executable(*map(np.asarray, jax.tree.leaves(values))))

        return run

    def _build(
        self, kernel: Callable[..., Any], tree: Any, shapes: Any, static: Any, spread: bool
    ) -> Any:
        def flat(*leaves: Any) -> Any:
            return kernel(*jax.tree.unflatten(tree, leaves), **static)

        flat.__name__ = kernel.__name__
        function = on_each(flat, self.devices, len(shapes)) if spread else flat
        options = _CPU_OPTIONS if self.device.platform == "cpu" else None
        with jax.enable_x64(True), jax.default_device(self.device):
            arguments = [jax.ShapeDtypeStruct(*shape) for shape in shapes]
            return jax.jit(function, compiler_options=options).lower(*arguments).compile()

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

        run = self.compile(kernel, fixed, *piece(0), **static)
        starts = range(0, len(arrays[0]), size)
        threads = 1 if self.native or len(starts) < 3 else self.threads
        return stream.in_order(lambda start: run(fixed, *piece(start)), zip(starts), threads)


@functools.cache
def _nested(kernel: Callable[..., Any], static: tuple[str, ...]) -> Callable[..., Any]:
    return jax.jit(kernel, static_argnames=static)
