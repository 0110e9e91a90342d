"""One crack under one set of inputs: how fast it grows, and what stops it."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrel.core.model import Inputs
from jaxrel.models.crack_growth.geometries import SURFACE, Geometry, newman_raju
from jaxrel.models.crack_growth.laws import LAWS, GrowthLaw
from jaxrel.models.histories import Cycles
from jaxrel_kernels.compiling.selection import larger, largest, smaller
from jaxrel_kernels.mechanics import crack_life, paris

_TIED = 1 - 1e-6
_UNBOUNDED = 25.0  # e-folds of growth that stand for no final size


@dataclass(frozen=True)
class Growth:
    """`cycles` is finite even where the crack arrests, which `arrest` > 0 marks."""

    cycles: Array
    arrest: Any
    ends: dict[str, Array]
    cautions: dict[str, Array]

    @property
    def life(self) -> Array:
        if self.arrest is None:
            return self.cycles
        return jnp.where(self.arrest >= 0, jnp.inf, self.cycles)


class Crack:
    def __init__(
        self, law: GrowthLaw, geometry: Geometry, block: Cycles | None, highest: float, x: Inputs
    ) -> None:
        self.law, self.geometry, self.x = law, geometry, x
        self.weights: Any = None
        self._paths: dict[int, crack_life.Path] = {}
        if block is None:
            self.ranges, self.R = x["stress_range"], x.get("R", 0.0)
            self.peak = self.ranges / (1 - self.R)
        else:
            peaks = block.means + block.ranges / 2
            opens, load = peaks > 0, x.get("load", 1.0)
            self.ranges, self.R = load * block.ranges[opens], 1 - block.ranges[opens] / peaks[opens]
            self.weights, self.peak = block.counts[opens] / block.counts.sum(), load * highest
        self.threshold = law.threshold(x, self.R)
        self.plain = law.power and self.threshold is None
        if self.plain and (block is not None or law is not LAWS["paris"]):
            # Under a power law one range does the work of all, at R = 0.
            top = largest(self.ranges)
            rates = law.rate({**x, "C": 1.0}, self.ranges / top, self.R, top)
            self.ranges = top * (rates if block is None else self.weights @ rates) ** (1 / x["m"])
            self.law, self.weights = LAWS["paris"], None
        if self.plain:
            self._log_rate = jnp.log(x["C"] * geometry.stretch) + x["m"] * jnp.log(
                self.ranges * math.sqrt(math.pi)
            )

    def rate(self, k: Array, a: Array) -> tuple[Array, Array]:
        """da/dN averaged over the block, and the most that dK is over its threshold, as a ratio."""
        dK = k * self.ranges
        rates = self.law.rate(self.x, dK, self.R, a)
        if self.plain:
            return rates, jnp.ones_like(rates)
        over = dK / jnp.maximum(self.threshold, 1e-30) if self.threshold is not None else 2 + 0 * dK
        force = largest(over)
        # The strongest cycle never switches off, so that the margin is continuous at arrest.
        rates = jnp.where(((over > 1) | (over >= force * _TIED)) & ~(rates < 0), rates, 0.0)
        rate = rates if self.weights is None else self.weights @ rates
        return jnp.where(rate <= 0, 1e-30 * a, rate), jnp.where(
            rate <= 0, jnp.minimum(force, 0.5), force
        )

    def intensities(self, t: Array) -> Array:
        """K for a unit stress, at log sizes t: a scalar, or depth and half length."""
        x, a = self.x, jnp.exp(t)
        if self.geometry is not SURFACE:
            return self.geometry.factor(x, a) * (math.sqrt(math.pi) * jnp.exp(t / 2))
        return newman_raju(a[0], a[1], x["thickness"], x.get("width")) * jnp.sqrt(math.pi * a[0])

    def growth(self, t: Array) -> tuple[Array, Array]:
        k, a = self.intensities(t), jnp.exp(t)
        if self.plain and self.geometry is not SURFACE:
            # One exponential of a sum, for speed and for float32's range.
            m, factor = self.x["m"], self.geometry.factor(self.x, a)
            return jnp.exp(self._log_rate + m * jnp.log(factor) + (m / 2 - 1) * t), jnp.ones_like(t)
        if self.geometry is not SURFACE:
            rate, force = self.rate(k, a)
            return rate * self.geometry.stretch * jnp.exp(-t), force
        tips = self.rate(k[0], a[0]), self.rate(k[1] * self.x.get("surface_factor", 1.0), a[1])
        rates, forces = (jnp.stack(pair) for pair in zip(*tips, strict=True))
        return jnp.where(
            (forces > 1) | (forces >= largest(forces) * _TIED), rates, 0.0
        ) / a, largest(forces)

    def _sizes(self) -> dict[str, Array]:
        """The log sizes at which growth ends, apart from fracture."""
        given = {"final_size": self.x.get("af"), "break_through": self.geometry.limit(self.x)}
        return {
            name: jnp.log(jnp.maximum(size, 1e-30))
            for name, size in given.items()
            if size is not None
        }

    def _overload(self, t: Array) -> Array:
        return jnp.log(largest(self.intensities(t)) * self.peak / self.x["Kc"])

    def _ends(self, start: Array) -> tuple[Array, dict[str, Array]]:
        sizes, end = self._sizes(), start + _UNBOUNDED
        for size in sizes.values():
            end = smaller(size, end)
        if "Kc" in self.x:
            if self.geometry.constant:
                sizes["fracture"] = start - 2 * self._overload(start)
            else:
                root = crack_life.first_root(self._overload, start, larger(end, start))
                sizes["fracture"] = jnp.where(root < end, root, jnp.inf)
            end = smaller(sizes["fracture"], end)
        return end, {name: size - end for name, size in sizes.items()}

    def _gaps(self, t: Array) -> dict[str, Array]:
        gaps = {name: size - t[0] for name, size in self._sizes().items()}
        if "width" in self.x:
            gaps["break_through"] = jnp.minimum(
                gaps["break_through"], jnp.log(self.x["width"] / 2) - t[1]
            )
        return gaps | ({"fracture": -self._overload(t)} if "Kc" in self.x else {})

    def path(self, steps: int) -> crack_life.Path:
        if steps not in self._paths:
            self._paths[steps] = self._march(steps)
        return self._paths[steps]

    def _march(self, steps: int) -> crack_life.Path:
        start = jnp.log(self.x["a0"])
        if self.geometry is SURFACE:
            both = jnp.stack([start, jnp.log(self.x["c0"])])
            return crack_life.march(
                self.growth, lambda t: jnp.stack(list(self._gaps(t).values())), both, steps
            )
        end = self._ends(start)[0]

        def growth(t: Array) -> tuple[Array, Array]:
            speed, force = self.growth(t[0])
            return speed[None], force

        return crack_life.march(growth, lambda t: end - t, start[None], steps)

    def grow(self, nodes: int) -> Growth:
        x, cautions, start = self.x, {}, jnp.log(self.x["a0"])
        if self.geometry is SURFACE:
            path = self.path(nodes)
            start, end, cycles, least = path.t[0], path.t[-1], path.cycles[-1], path.least
            gaps, (a, c) = self._gaps(end), jnp.exp(path.t.T)
            beyond = (
                (a > 2 * c).any()
                | (a[-1] > 0.801 * x["thickness"])
                | (4 * c[-1] > x.get("width", jnp.inf))
            )
        else:
            end, gaps = self._ends(start)
            if self.plain and self.geometry.constant:
                stress = self.ranges * self.geometry.factor(x, x["a0"])
                cycles = paris.life(x["C"] * self.geometry.stretch, x["m"], start, end, stress)
                least = jnp.ones_like(start)
            else:
                graded = not self.plain or self.geometry.kinked
                cycles, error, least = crack_life.integrate(
                    self.growth, start, larger(end, start), nodes, graded
                )
                if graded:
                    cautions["the growth integral may be over 1% off. Raise `nodes`."] = (
                        error > 0.01
                    ) & (least > 1)
            beyond = self.geometry.beyond(x, x["a0"], jnp.exp(end))
        arrest = None if self.plain else jnp.where(cycles > 0, -jnp.log(least), -1.0)
        grows = True if arrest is None else arrest < 0
        if beyond is not None:
            cautions[f"the crack leaves the range of its K solution ({self.geometry.valid})."] = (
                beyond & grows
            )
        if self.law.span:
            first, last = (largest(self.intensities(t)) * self.ranges for t in (start, end))
            outside = (largest(first) < self.law.span[0]) | (largest(last) > self.law.span[1])
            cautions["dK leaves the table of rates, which is then continued straight."] = (
                outside & grows
            )
        ends, taken = {}, jnp.asarray(grows) == 0
        for name, gap in gaps.items():
            first = functools.reduce(jnp.logical_and, [gap <= g + 1e-9 for g in gaps.values()])
            ends[name], taken = first & ~taken, taken | first
        return Growth(
            cycles, arrest, ends | ({} if arrest is None else {"arrest": arrest >= 0}), cautions
        )
