"""Builds a kernel with as much compile effort as its amount of work justifies.

A small job is interpreted in NumPy, with no compilation. A larger job gets a quick build, and a
long job gets a build with every optimisation. Only a very long job repays compiling for a GPU.
Measured times would give a better choice. However, the builds round differently and a seed must
always give the same answer, so the choice depends only on counts of operations.
"""

import enum
import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrel.runtime.precision import computing_on
from jaxrel_kernels.compiling import cost, interpreter, jaxprs
from jaxrel_kernels.compiling.retune import run_retuned

# A function from the pytree leaves of the arguments to the leaves of the result.
FlatFunction = Callable[..., Sequence[Any]]

# Each thread runs a whole kernel. That is faster than letting XLA split every small loop.
_TUNED_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
# This compiles about four times sooner, and runs about four times slower.
_QUICK_OPTIONS = _TUNED_OPTIONS | {
    "xla_backend_optimization_level": 0,
    "xla_cpu_parallel_codegen_split_count": 2,
}
# In jaxlib 0.10, XLA passes long reductions to a library that skips NaN in a maximum. A sample that
# gave NaN would then count as safe. With that library, jaxlib 0.10 and 0.11 also compute a long sum
# of expm1(x) - expm1(-x), or the like with log1p, as 0. It is then used only for matrix products.
_MISCOMPILED = {"reduce_max", "reduce_min", "expm1", "log1p"}
_WITHOUT_LIBRARY = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
# Otherwise a GPU adds the floats of a scatter in any order. With this, XLA sorts them first.
GPU_OPTIONS = {"xla_gpu_exclude_nondeterministic_ops": True}
# Compiling one equation takes as long as about 2e6 operations in NumPy. The figure here is lower,
# because later analyses reuse a compiled kernel.
_OPERATIONS_FOR_A_STEP = 3e5
# A quick build runs this many in the time it takes to tune one equation.
_OPERATIONS_FOR_TUNING = 1.5e6
_STEPS_TO_START = 500  # the fixed cost of any compilation, in equations
# Compiling for a GPU takes about 3 s, and 2 ms more for each equation. A few cores run this many
# operations in 2 ms. The real number of cores is not used, since the answer must not depend on it.
_OPERATIONS_FOR_A_GPU_STEP, _STEPS_TO_START_A_GPU = 1e8, 1500
_OPERATIONS_FOR_A_CALL = 2000  # the fixed cost of a NumPy call, in operations
_QUICK_GAIN = 2  # a quick build helps only if NumPy's total cost is this many times its arithmetic

_KERNELS_KEPT = 512


class Build(enum.Enum):
    INTERPRETED = enum.auto()
    QUICK = enum.auto()
    TUNED = enum.auto()


def work_that_repays(steps: int) -> float:
    """Return the number of operations from which it is worth compiling `steps` equations."""
    return _OPERATIONS_FOR_A_STEP * (steps + _STEPS_TO_START)


def work_that_repays_a_gpu(steps: int) -> float:
    """Return the number of operations from which it is worth compiling `steps` for a GPU."""
    return _OPERATIONS_FOR_A_GPU_STEP * (steps + _STEPS_TO_START_A_GPU)


class Kernel:
    """A function that is traced for one set of argument shapes, with the builds made so far."""

    def __init__(
        self,
        function: Callable[..., object],
        tree: jax.tree_util.PyTreeDef,
        shapes: Sequence[jax.ShapeDtypeStruct],
        devices: Sequence[jax.Device],
    ) -> None:
        def flat(*leaves: Array) -> list[Array]:
            results, self.result_tree = jax.tree.flatten(
                function(*jax.tree.unflatten(tree, leaves))
            )
            return results

        self._name = flat.__name__ = function.__name__
        self._shapes, self._device = shapes, devices[0]
        if len(devices) > 1:
            spread = tree.children()[-1].num_leaves
            self._traced = jax.jit(on_each(flat, devices, len(shapes), spread)).trace(*shapes)
        else:
            self._traced = jax.jit(flat).trace(*shapes)
        self.jaxpr = jaxpr = self._traced.jaxpr
        self.operations, self.steps = cost.operations(jaxpr), cost.steps(jaxpr)
        self.calls_python = jaxprs.uses(jaxpr, jaxprs.CALLBACKS)
        self._must_interpret = self.calls_python and interpreter.must_interpret(jaxpr)
        self._interpreting = np.inf  # the cost of one interpreted run, in operations
        if interpreter.can_interpret(jaxpr):
            self._interpreting = self.operations + _OPERATIONS_FOR_A_CALL * cost.steps_run(jaxpr)
        self._built: dict[tuple[Build, int | None], FlatFunction] = {}

    def width(self, fixed_leaves: int) -> int:
        """Return the size of the largest array that depends on the leaves after the fixed ones."""
        jaxpr = jaxprs.opened(self.jaxpr)[0]
        return cost.width(jaxpr, list(jaxpr.invars[fixed_leaves:]))

    def build_for(self, runs: float) -> Build:
        if self._must_interpret:
            return Build.INTERPRETED
        if self._device.platform != "cpu":
            return Build.TUNED
        if self._interpreting < np.inf:
            if runs * self._interpreting < work_that_repays(self.steps):
                return Build.INTERPRETED
            if self._interpreting < _QUICK_GAIN * self.operations:
                return Build.TUNED  # on long arrays a quick build is little faster than NumPy
        if runs * (self.operations + self.steps) < _OPERATIONS_FOR_TUNING * self.steps:
            return Build.QUICK
        return Build.TUNED

    def built(self, build: Build, fixed_leaves: int | None) -> FlatFunction:
        """Return the given build of the kernel.

        If `fixed_leaves` is given, the leaves after that many are samples, and a tuned CPU build
        uses fast maths.
        """
        if build is not Build.TUNED or self._device.platform != "cpu":
            fixed_leaves = None
        with _lock, computing_on(self._device):
            if (build, fixed_leaves) not in self._built:
                self._built[build, fixed_leaves] = self._make(build, fixed_leaves)
            return self._built[build, fixed_leaves]

    def _make(self, build: Build, fixed_leaves: int | None) -> FlatFunction:
        traced = self._traced
        if build is Build.INTERPRETED:
            return interpreter.interpreted(traced.jaxpr)
        if fixed_leaves is not None:

            def fast(*leaves: Array) -> list[Array]:
                return run_retuned(self.jaxpr, leaves[:fixed_leaves], leaves[fixed_leaves:])

            fast.__name__ = self._name
            traced = jax.jit(fast).trace(*self._shapes)
        if self._device.platform != "cpu":
            return traced.lower().compile(GPU_OPTIONS)
        lowered = traced.lower()
        safe = _WITHOUT_LIBRARY if jaxprs.uses(traced.jaxpr, _MISCOMPILED) else {}
        if build is Build.QUICK:
            return lowered.compile(_quick_options(self._device) | safe)
        return lowered.compile(_TUNED_OPTIONS | safe)


_kernels: OrderedDict[Hashable, Kernel] = OrderedDict()
_lock = threading.RLock()


def kernel_for(
    function: Callable[..., object],
    arguments: Sequence[object],
    static: Mapping[str, Hashable],
    devices: Sequence[jax.Device],
) -> Kernel:
    """Return the kernel of `function(*arguments, **static)`, traced once for these shapes.

    On several devices, each device takes one row of the last argument and returns one row of the
    result.
    """
    leaves, tree = jax.tree.flatten(tuple(arguments))
    arrays = (leaf if isinstance(leaf, Array) else np.asarray(leaf) for leaf in leaves)
    shapes = tuple((array.shape, array.dtype) for array in arrays)
    key = (function, tree, shapes, tuple(static.items()), tuple(devices))

    def with_static(*values: object) -> object:
        return function(*values, **static)

    with_static.__name__ = function.__name__
    with _lock:
        if key not in _kernels:
            with computing_on(devices[0]):
                structs = [jax.ShapeDtypeStruct(*shape) for shape in shapes]
                _kernels[key] = Kernel(with_static, tree, structs, devices)
            if len(_kernels) > _KERNELS_KEPT:
                _kernels.popitem(last=False)
        _kernels.move_to_end(key)
        return _kernels[key]


def as_argument(leaf: Any) -> np.ndarray | Array:
    """Convert a leaf to the array that a kernel receives.

    NumPy arrays are used because their types, unlike JAX's, do not depend on 64-bit mode.
    """
    if isinstance(leaf, Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return leaf
    return np.asarray(leaf)


def on_each(
    function: FlatFunction, devices: Sequence[jax.Device], count: int, spread: int
) -> FlatFunction:
    """Run a function of `count` arrays on every device.

    Each device receives one row of each of the last `spread` arrays.
    """

    def own(*leaves: Array) -> list[Array]:
        results = function(*leaves[:-spread], *(rows[0] for rows in leaves[-spread:]))
        return jax.tree.map(lambda result: result[None], results)

    mesh, rows = jax.sharding.Mesh(np.array(devices), ("device",)), jax.P("device")
    specs = (jax.P(),) * (count - spread) + (rows,) * spread
    return jax.shard_map(own, mesh=mesh, in_specs=specs, out_specs=rows, check_vma=False)


@functools.cache
def _quick_options(device: jax.Device) -> dict[str, Any]:
    """Return the options for a quick build.

    They select XLA's older emitter, which compiles faster, if this version of JAX still has it.
    """
    older = _QUICK_OPTIONS | {"xla_cpu_use_fusion_emitters": False}
    try:
        with jax.default_device(device):
            jax.jit(lambda x: x, compiler_options=older).lower(0.0).compile()
    except RuntimeError:
        return _QUICK_OPTIONS
    return older
