"""One calculation with a known answer, and how a device's result is judged."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxrel.core.result import Result
from jaxrel.engine.settings import Settings
from jaxrel.runtime import devices
from jaxrel.runtime.compiler import GPU_OPTIONS
from jaxrel.runtime.precision import computing_on

BOTH = "float64", "float32"
_STANDARD_ERRORS = 4
# Every device draws the same samples, so only one that lies on the limit state can count otherwise.
_SHARE_OF_AN_ERROR = 0.1
_ROUNDING = {"float64": 1e-6, "float32": 1e-3}


class Reading(NamedTuple):
    """A figure, with its standard error and its samples if it was sampled."""

    value: float
    error: float = 0.0
    samples: int | None = None

    @classmethod
    def of_pf(cls, result: Result) -> "Reading":
        return cls(result.pf, result.pf * (result.cov or 0), result.samples)


class Trial(NamedTuple):
    """A calculation to repeat on each device.

    Attributes:
        known: Returns the answer, from a formula or from plain calls of the model on the CPU.
        bias: The relative error that the method itself may have.
        is_adaptive: Whether rounding may change its path, so that devices differ by `bias`.
    """

    name: str
    run: Callable[[Settings], Reading]
    known: Callable[[], float]
    bias: float = 1e-6
    precisions: tuple[str, ...] = ("float64",)
    is_adaptive: bool = False

    def fault(self, found: Reading, reference: Reading | None, precision: str) -> str | None:
        """Say what is wrong with a reading, given the CPU's in float64 if there is one."""
        known, rounding = self.known(), _ROUNDING[precision]
        allowed = _STANDARD_ERRORS * found.error + max(self.bias, rounding) * abs(known)
        if not (math.isfinite(allowed) and abs(found.value - known) <= allowed):
            return f"the known answer is {known:.7g}"
        if reference is None:
            return None
        if found.samples != reference.samples and not self.is_adaptive:
            return f"it took {found.samples:,} samples, and the CPU {reference.samples:,}"
        allowed = _SHARE_OF_AN_ERROR * reference.error + rounding * abs(known)
        if abs(found.value - reference.value) > allowed + self.is_adaptive * self.bias * abs(known):
            return f"the CPU gives {reference.value:.7g}"
        return None


def slope(function: Callable[[Any], Any], at: float) -> Callable[[Settings], Reading]:
    """Return a run that differentiates a function as a user would, inside their own `jit`."""
    derivatives = {
        "cpu": jax.jit(jax.grad(function)),
        "gpu": jax.jit(jax.grad(function), compiler_options=GPU_OPTIONS),  # so that it repeats
    }

    def run(settings: Settings) -> Reading:
        with computing_on(devices.select(settings["device"])[0]):
            return Reading(float(derivatives[settings["device"]](at)))

    return run
