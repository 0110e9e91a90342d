"""Computing in float64 without changing the caller's JAX settings.

These contexts also keep loose JAX operations on the CPU. JAX would run them on a GPU, and take
three quarters of its memory for the first one. Only the `Runner` sends work to a GPU.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.extend.core import find_top_trace

from jaxrel.core.errors import InputError
from jaxrel.runtime import devices

P = ParamSpec("P")
T = TypeVar("T")


def transforming() -> bool:
    """Whether the caller is inside `jit`, `grad`, `vmap` or another transformation."""
    current = find_top_trace(())
    with jax.core.eval_context():
        return current is not find_top_trace(())


@contextmanager
def computing_on(device: jax.Device) -> Iterator[None]:
    with jax.enable_x64(True), jax.default_device(device), whole_products():
        yield


def whole_products() -> AbstractContextManager[None]:
    """Trace matrix products with all their digits. A GPU would round float32 to TF32's three."""
    return jax.default_matmul_precision("highest")


@contextmanager
def float64() -> Iterator[None]:
    # 64-bit mode must be set outside the outermost transformation, so here it is too late.
    if not jax.enable_x64.value and transforming():
        raise InputError(
            "jaxrel needs 64-bit mode inside jax.jit, jax.grad or jax.vmap. Call "
            "jax.config.update('jax_enable_x64', True) first, or put the outermost call under "
            "`with jax.enable_x64():`."
        )
    with whole_products() if transforming() else computing_on(devices.host()[0]):
        yield


@contextmanager
def concrete() -> Iterator[None]:
    """Suspend the caller's JAX transformations, to compute with values that are already known."""
    with jax.core.eval_context(), float64():
        yield


def to_host(tree: T) -> T:
    """Convert JAX arrays to NumPy. JAX arrays would fall back to float32 outside 64-bit mode."""

    def convert(x: Any) -> Any:
        known = isinstance(x, jax.Array) and not isinstance(x, jax.core.Tracer)
        return np.asarray(x)[()] if known else x

    return jax.tree.map(convert, tree)


def precise(function: Callable[P, T]) -> Callable[P, T]:
    """Make a function compute in float64 and return NumPy arrays.

    Inside a JAX transformation, the function uses the caller's settings instead.
    """

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        if transforming():
            return function(*args, **kwargs)
        with float64():
            return to_host(function(*args, **kwargs))

    return wrapper
