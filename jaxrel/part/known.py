"""The inputs whose values are known as a part is prepared. Under `jit` or `vmap` some are not."""

import functools
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any, TypeVar

import jax
import numpy as np

from jaxrel.core.checks import is_traced
from jaxrel.core.model import Inputs, ModelContext
from jaxrel.runtime.runner import Runner
from jaxrel_kernels.compiling.differentiating import differentiable

T = TypeVar("T")


def _value(leaf: Any) -> Any:
    value = leaf.to_concrete_value() if is_traced(leaf) else None
    return leaf if value is None else np.asarray(value)[()]


def _known(given: Inputs) -> dict[str, Any]:
    """Under `grad` alone, a traced value is known too."""
    plain = {name: jax.tree.map(_value, own) for name, own in given.items()}
    return {name: own for name, own in plain.items() if not is_traced(own)}


def values(inputs: Inputs) -> dict[str, float]:
    return {name: float(own) for name, own in _known(inputs).items() if not np.ndim(own)}


def context(whole: ModelContext) -> ModelContext:
    """The context with as many `means` as are known."""
    if whole.means or is_direct(whole):
        return whole
    random = _known(
        {k: own for k, own in whole.distributions.items() if hasattr(own, "parameters")}
    )
    means = values(whole.fixed) | {name: own.mean for name, own in random.items()}
    return replace(whole, means=means, distributions={**whole.distributions, **random})


def direct_context(names: Collection[str], means: Inputs) -> ModelContext:
    """For a direct call of a model, which has no analysis and so no samples."""
    none: Any = None
    return ModelContext(dict.fromkeys(names), {}, means, Runner(), none, none, 0, none)


def is_direct(context: ModelContext) -> bool:
    return context.sample is None


_differentiable = functools.cache(differentiable)


def call(kernel: Callable[..., T], *arguments: object, **static: Any) -> T:
    """Run the kernel of a direct call, whose derivatives no analysis corrects."""
    own = _differentiable(kernel) if is_traced(arguments) else kernel
    return Runner().call(own, *arguments, **static)
