"""The base class for a damage law of your own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.checks import fraction, require
from jaxrel.core.model import InputNames, Inputs
from jaxrel.core.questions import asks_later
from jaxrel.fe.cases import Source
from jaxrel.part.hazard.cycles import Cycling, StressCycles
from jaxrel.part.hazard.model import HazardModel, Population
from jaxrel.part.part import Part, PartKeys

_TRIED = np.linspace(0, 1, 33)  # fractions of the highest stress, at which a law is checked


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Function:
    hazard: Callable[..., Array]
    names: tuple[str, ...]

    def constants(self, x: Inputs) -> Inputs:
        return x

    def raw(self, x: Inputs, stress: StressCycles) -> Array:
        hazard = self.hazard(stress, **{name: x[name] for name in self.names if name in x})
        require(
            getattr(hazard, "shape", None) == stress.highest.shape,
            "hazard must return one value for each point. "
            "Add up the load levels, as in `stress.shares @ each`.",
        )
        return hazard

    def density(self, x: Inputs, stress: StressCycles) -> Array:
        return jnp.maximum(self.raw(x, stress), 0)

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

    in_compression = True
    hazard: Callable[..., Array]
    """Return the hazard of each mm3, from the `StressCycles` of its points and any named inputs.

    The hazard is `-ln(1 - pf)`. It must rise with the stress, and be 0 where there is none.
    """

    @asks_later
    def __init__(
        self, file: Source | None = None, *, tolerance: float = 0.003, **keys: Unpack[PartKeys]
    ) -> None:
        super().__init__(file, keys, fraction("tolerance", tolerance))
        require(hasattr(self, "hazard"), "define the method `hazard(self, stress, ...)`.")
        self._names = InputNames.of(self.hazard)
        names = *self._names.required[1:], *(self._names.optional or ())
        self._law = _Function(self.hazard, names)

    def names(self) -> InputNames:
        duty, required = self.duty.input_names(), self._names.required[1:]
        unused = () if self.duty.is_constant else ("R",)
        of_duty = [name for name in duty.optional or () if name not in unused]
        optional = [*of_duty, *(self._names.optional or ()), "Rm"]
        required = list(dict.fromkeys([*duty.required, *required]))
        return InputNames(required, [name for name in optional if name not in required])

    def populations_in(self, part: Part) -> list[Population]:
        return [Population("volume", self._law, np.ones_like(part.left_out))]

    def check_values(self, means: Inputs) -> None:
        super().check_values(means)
        x, cycling = self.completed(means), Cycling(self.duty.block, self.duty.motion, (0, 1))
        top = jnp.abs(self.duty.combined(self.part.arrays.stresses)).max()
        for side in cycling.sides:
            tried = self._law.raw(x, cycling.on_side(x, side, top * _TRIED))
            require(
                (tried[0] >= 0) & (tried[1:] >= 0.999 * tried[:-1]),
                "hazard must be 0 or more, and must not fall as the stress rises. Check its sign, "
                "and clip any excess over a threshold, as in `jnp.maximum(excess, 0) ** modulus`.",
            )
            require(
                tried[0] <= 1e-6 * tried[-1] + 1e-30,
                "hazard must be 0 where there is no stress. Subtract its value there.",
            )
