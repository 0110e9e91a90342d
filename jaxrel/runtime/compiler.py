"""Turning a kernel into an executable, once, with as much optimisation as it will repay."""

import functools
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxrel_kernels.compiling.program import operations, steps

# Threads each run a whole kernel, which beats XLA's own splitting of every small loop.
_TUNED = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
# This compiles about four times sooner, and runs about four times slower.
_QUICK = _TUNED | {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 2}
# Tuning a step of a program takes as long as some 2e6 operations. The margin is for sweeps.
_REPAID = 3e5
_KEPT = 256
_kernels: OrderedDict[Any, "_Kernel"] = OrderedDict()
_lock = threading.RLock()


def on_each(function: Callable[..., Any], places: Any, count: int) -> Callable[..., Any]:
    """`function` of `count` arguments on each device, with one row of the last for each."""

    def own(*leaves: Any) -> Any:
        return jax.tree.map(lambda out: out[None], function(*leaves[:-1], leaves[-1][0]))

    mesh, rows = jax.sharding.Mesh(np.array(places), ("device",)), jax.P("device")
    specs = (*[jax.P()] * (count - 1), rows)
    return jax.shard_map(own, mesh=mesh, in_specs=specs, out_specs=rows, check_vma=False)


@functools.cache
def _quick_options(device: Any) -> dict[str, Any]:
    """With XLA's older emitter, which is the quicker to compile, where this JAX still has it."""
    older = _QUICK | {"xla_cpu_use_fusion_emitters": False}
    try:
        with jax.default_device(device):
            jax.jit(lambda x: x, compiler_options=older).lower(0.0).compile()
    except RuntimeError:
        return _QUICK
    return older


class _Kernel:
    def __init__(self, function: Callable[..., Any], shapes: Any, device: Any) -> None:
        self._traced = jax.jit(function).trace(*(jax.ShapeDtypeStruct(*s) for s in shapes))
        self._device = device
        self._work = operations(self._traced.jaxpr) / steps(self._traced.jaxpr)
        self._built: dict[bool, Any] = {}

    def built(self, runs: float) -> Any:
        # A timing would choose better, but the two builds round differently, and seeds must repeat.
        cpu = self._device.platform == "cpu"
        quick = cpu and runs * (self._work + 1) < _REPAID
        if quick not in self._built:
            options = _quick_options(self._device) if quick else _TUNED if cpu else None
            self._built[quick] = self._traced.lower().compile(options)
        return self._built[quick]


def executable(
    kernel: Callable[..., Any],
    args: Any,
    static: Mapping[str, Any],
    places: Sequence[Any],
    runs: float,
) -> tuple[Any, float]:
    """A function of the leaves of `args`, and the seconds spent on making it.

    It is fit for so many `runs`, and spread over `places` if there are several.
    """
    leaves, tree = jax.tree.flatten(args)

    def flat(*leaves: Any) -> Any:
        return kernel(*jax.tree.unflatten(tree, leaves), **static)

    flat.__name__ = kernel.__name__
    with _lock, jax.enable_x64(True), jax.default_device(places[0]):
        shapes = tuple((np.shape(x), jax.dtypes.result_type(x)) for x in leaves)
        key = (kernel, tree, shapes, tuple(static.items()), tuple(places))
        started = time.perf_counter()
        if key not in _kernels:
            function = on_each(flat, places, len(shapes)) if len(places) > 1 else flat
            _kernels[key] = _Kernel(function, shapes, places[0])
            if len(_kernels) > _KEPT:
                _kernels.popitem(last=False)
        _kernels.move_to_end(key)
        return _kernels[key].built(runs), time.perf_counter() - started
