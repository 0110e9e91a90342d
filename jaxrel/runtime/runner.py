"""Running kernels on a device, whole or in pieces, and keeping the time."""

import functools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxrel.core.checks import whole
from jaxrel.core.result import Seconds
from jaxrel.runtime import compiler, devices, stream
from jaxrel.runtime.precision import to_host, transforming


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
        self,
        kernel: Callable[..., Any],
        *args: Any,
        spread: bool = False,
        runs: float = math.inf,
        **static: Any,
    ) -> Callable[..., Any]:
        """`kernel` for arguments shaped like these. It returns NumPy, on any thread.

        With `spread`, each local device gets one row of the last argument, and gives one of the
        results. `runs` is about how often it will be called.
        """
        if transforming():
            # Compiler options are allowed only on an outermost jit, which here is the caller's.
            return functools.partial(_nested(kernel, tuple(static)), **static)
        places = self.devices if spread else [self.device]
        executable, seconds = compiler.executable(kernel, args, static, places, runs)
        self._compiling += seconds

        def run(*values: Any) -> Any:
            with jax.enable_x64(True), jax.default_device(self.device):
                return to_host(executable(*map(np.asarray, jax.tree.leaves(values))))

        return run

    def call(self, kernel: Callable[..., Any], *args: Any, runs: float = 1, **static: Any) -> Any:
        return self.compile(kernel, *args, runs=runs, **static)(*args)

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
        runs: float | None = None,
        threads: int | None = None,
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

        starts = range(0, len(arrays[0]), size)
        run = self.compile(kernel, fixed, *piece(0), runs=runs or len(starts), **static)
        threads = 1 if self.native or len(starts) < 3 else threads or self.threads
        return stream.in_order(lambda start: run(fixed, *piece(start)), zip(starts), threads)


@functools.cache
def _nested(kernel: Callable[..., Any], static: tuple[str, ...]) -> Callable[..., Any]:
    return jax.jit(kernel, static_argnames=static)
