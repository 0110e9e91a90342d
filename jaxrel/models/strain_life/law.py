"""Brown and Miller's damage of the cycles of shear stress, with Neuber's rule and notch memory.

The stress that moves with the shear is taken as one pattern. Mohr's circle of that pattern gives
the strains on the critical plane in closed form.
"""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.model import Inputs
from jaxrel.loads.load_cycles import Weighting
from jaxrel.materials.fkm import ALLOYS, CAST_SKIN, KNEE
from jaxrel.materials.steel import estimated
from jaxrel.part.life.law import NO_STRESS, SCATTER, Damage, OnPlanes, PlaneLaw
from jaxrel_kernels.compiling.selection import largest
from jaxrel_kernels.mechanics import local_strain
from jaxrel_kernels.mechanics.margins import margin_of
from jaxrel_kernels.mechanics.planes import across
from jaxrel_kernels.mechanics.principal import extremes, von_mises

# Life under a circular path is this many times shorter. It is fitted to 122 tests of six steels.
NON_PROPORTIONAL = 5.0
_LATERAL = 1 - 1e-4  # just under 1, so that a change of pressure alone has cycles too
_SENSITIVITIES = {"morrow": 0.1, "swt": 0.4, "fkm": 0.4}  # roughly


@jax.tree_util.register_static
@dataclass(frozen=True)
class BrownMiller(PlaneLaw):
    """`material` is a group whose constants are estimated from the tensile strength."""

    rule: str = "morrow"
    neuber: bool = True
    max_shear: bool = True
    material: str | None = None

    def constants(self, x: Inputs) -> Inputs:
        given = {**x, "UTS": x["Rm"]} if "Rm" in x else x
        if not self.material:
            return given
        sensitivity = ALLOYS[self.material].sensitivity(given["UTS"])
        skin = {} if "sf" in x else {"Rz": CAST_SKIN}
        supplied = {"mean_sensitivity": sensitivity, **estimated(self.material, given["UTS"])}
        return {**supplied, **skin, **given}

    def roughness(self, c: Inputs) -> Any:
        """The factor on the elastic strain that lasts to the knee of the FKM guideline."""
        return (
            ALLOYS[self.material].roughness(c["UTS"], c["Rz"])
            if self.material and "Rz" in c
            else 1.0
        )

    def at_surface(self, x: Inputs) -> Inputs:
        """The constants with a steeper elastic line, since roughness harms long lives most."""
        if "Rz" not in (c := self.constants(x)):
            return c
        return {**c, "b": c["b"] + jnp.log(self.roughness(c)) / math.log(2 * KNEE)}

    def lateral(self, x: Inputs) -> float:
        return _LATERAL

    def kinds(self, x: Inputs) -> tuple[float, ...]:
        return (1.0,)

    def leans(self, x: Inputs) -> tuple[float]:
        return (1e-5,)  # only to choose among planes of equal shear

    def weighting(self, x: Inputs) -> Weighting:
        return Weighting(7.0, _SENSITIVITIES[self.rule], has_memory=self.neuber)

    def relief(self, stress: Array, c: Inputs) -> Array:
        """The local stress divided by the stress in the file."""
        return local_strain.neuber(stress, c) if self.neuber else jnp.ones_like(stress)

    def _local(self, c: Inputs, on: OnPlanes, pattern: Array, size: Array) -> tuple[Array, ...]:
        """The local amplitudes of the signal, the mean stresses, and the peak.

        A mean is twice that across the worse of the two planes of shear.
        """
        ends, cycles = on.ends, on.cycles
        peaks = von_mises(ends)
        half = ((ends[:, 0] - ends[:, 1]) * on.signal).sum(axis=-1, keepdims=True) / 2
        top = jnp.where(peaks[:, :1] >= peaks[:, 1:], ends[:, 0], ends[:, 1])
        peak, outer = largest(peaks.T)[:, None], jnp.abs(half) * size
        sizes = jnp.hstack([peak, outer, cycles.branches * outer, on.amplitudes * size])
        splits = [1, 2, 2 + cycles.branches.shape[1]]
        at_top, outer, inner, each = jnp.split(self.relief(sizes, c), splits, axis=1)
        memory = half * (cycles.mix * (inner - outer)[:, None]).sum(axis=-1)

        def local(component: Array) -> Array:
            first, along = ((t * component).sum(axis=-1, keepdims=True) for t in (top, pattern))
            return at_top * first + outer * (on.means(component) - first) + memory * along

        first, second = on.planes.axes[:, 0], on.planes.axes[:, 1]
        # The two planes differ by a steady stress that is not of the pattern.
        between = across(first, second)
        share = (pattern * between).sum(-1) / ((pattern * on.signal).sum(-1) + 1e-20)
        apart = 2 * jnp.abs(local(between - share[:, None] * on.signal))
        means = local(across(first, first) + across(second, second)) + apart
        return on.amplitudes * each, means, (at_top * peak)[:, 0]

    def damage(self, x: Inputs, on: OnPlanes) -> Damage:
        c, pattern = self.at_surface(x), on.pattern
        high, low = extremes(pattern)
        scale = 1 / (high - _LATERAL * low + 1e-20)
        pattern, high, low = pattern * scale[:, None], high * scale, low * scale
        size, high, low, trace = (
            own[:, None] for own in (von_mises(pattern), high, low, pattern[:, :3].sum(axis=1))
        )
        swings, means, peak = self._local(c, on, pattern, size)
        a, b = local_strain.compliances(swings * size, c)
        radius = a * (high - low) / 2 * (2 if self.max_shear else math.sqrt(5))
        demand = swings * (radius + jnp.abs(a * (high + low) / 2 - b * trace)) / c.get(SCATTER, 1.0)
        logs = -local_strain.log_life(demand, means, swings * size, c, self.rule)
        logs += jnp.log1p((c.get("non_proportional", NON_PROPORTIONAL) - 1) * on.width)[:, None]
        spare = 10 * jnp.log(NO_STRESS / jnp.maximum(c["E"] * demand[:, 0], NO_STRESS / 2))
        local = {
            "local_amplitude": swings[:, 0] * size[:, 0],
            "local_peak": peak,
            "width": on.width,
        }
        return Damage(logs, spare, local)

    def static_stress(self, tensors: Array) -> Array:
        return von_mises(tensors)

    def rupture(self, x: Inputs, stress: Array) -> Array | None:
        c = self.constants(x)
        return margin_of(c["UTS"], stress * self.relief(stress, c)) if "UTS" in c else None

    def normal(self, axes: np.ndarray) -> Any:
        angle = math.pi / 4 - (0 if self.max_shear else math.atan(0.5) / 2)
        return axes[..., 0, :] * math.cos(angle) + axes[..., 1, :] * math.sin(angle)
