"""The base class for a damage law of your own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Unpack

import jax
import numpy as np
from jax import Array

from jaxrel.core.checks import fraction
from jaxrel.core.model import InputNames, Inputs
from jaxrel.core.questions import asks_later
from jaxrel.fe.cases import Source
from jaxrel.part.hazard.cycles import StressCycles
from jaxrel.part.hazard.model import HazardModel, Population
from jaxrel.part.part import Part, PartKeys


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Function:
    hazard: Callable[..., Array]
    names: tuple[str, ...]

    def constants(self, x: Inputs) -> Inputs:
        return x

    def density(self, x: Inputs, stress: StressCycles) -> Array:
        return self.hazard(stress, **{name: x[name] for name in self.names if name in x})

    def limits(self, x: Inputs, stress: StressCycles) -> dict[str, Array]:
        return {}


class DamageLaw(HazardModel):
    """The base class for an FE model with a hazard law of your own.

    A subclass defines `hazard`. It then takes every load and every key of the built-in FE models.
    Its result has the allowable load, the hot regions, the mesh check, the map and the curves.

    The inputs are `load` and `R`, as in `WeakestLink`, and the arguments of `hazard`. If `Rm` (MPa)
    is given, the part also fails when its peak stress reaches it.

    Args:
        file: An elastic FE result, as a path or a `StressField`.
        tolerance: The relative error at which the integration over the part stops refining.
        **keys: The keys of the part and its duty. See `PartKeys` and `DutyKeys`.

    Examples:
        >>> import jaxrel as jr
        >>> class Brittle(jr.DamageLaw):
        ...     def hazard(self, stress, strength):
        ...         return (stress.highest / strength) ** 10
        >>> bar = Brittle(jr.StressField.from_points([50.0], [200.0]))
        >>> print(f"{bar(load=1, R=0, strength=400).probability:.4f}")
        0.0477
    """

    hazard: Callable[..., Array]
    """Return the hazard of each mm3, from the `StressCycles` of its points and any named inputs.

    The hazard is `-ln(1 - pf)`. It must rise with the stress, and be 0 where there is none.
    """

    @asks_later
    def __init__(
        self, file: Source | None = None, *, tolerance: float = 0.003, **keys: Unpack[PartKeys]
    ) -> None:
        super().__init__(file, keys, fraction("tolerance", tolerance))
        self._names = InputNames.of(self.hazard)

    def input_names(self) -> InputNames:
        duty, required = self.duty.input_names(), self._names.required[1:]
        optional = [*(duty.optional or ()), *(self._names.optional or ()), "Rm"]
        required = list(dict.fromkeys([*duty.required, *required]))
        return InputNames(required, [name for name in optional if name not in required])

    def populations_in(self, part: Part) -> list[Population]:
        names = *self._names.required[1:], *(self._names.optional or ())
        return [Population("volume", _Function(self.hazard, names), np.ones_like(part.left_out))]
