"""One crack under one set of inputs: its growth rate, and what ends its growth."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrel.core.errors import InputError
from jaxrel.core.model import Inputs
from jaxrel.materials.growth_laws import LAWS, LEAST_NEWMAN_R, GrowthLaw
from jaxrel.models.crack_growth.geometries import Geometry
from jaxrel.models.crack_growth.levels import Levels
from jaxrel_kernels.compiling.selection import larger, largest, smaller
from jaxrel_kernels.mechanics import crack_life, paris, switching
from jaxrel_kernels.mechanics.crack_life import Path
from jaxrel_kernels.mechanics.switching import Window

_TIED = 1 - 1e-6
_TINY = 1e-30  # within float32's range
_LEAST_CAPACITY = 1e-6
_UNBOUNDED = 25.0  # the growth in ln(size) that is used if there is no final size
_POWER_LAW_NODES, _USUAL_NODES, _KINKED_NODES = 16, 40, 128
_PATH_STEPS = 48
_STEPS_A_NODE, _STOPS_A_NODE = 1 / 4, 5 / 16  # a step between switching levels has two points
_LARGEST_ERROR = 0.01
USUAL_EXPONENT = 3  # a typical Paris exponent for metals


@dataclass(frozen=True)
class Setting:
    """The fixed settings of a crack, apart from its load."""

    law: GrowthLaw
    geometry: Geometry
    ignores_compression: bool = False
    nodes: int | None = None
    retardation: str | None = None

    @property
    def least_R(self) -> float:
        """The ratio below which more compression adds nothing to a level of a block.

        So the damage fades as a peak falls to zero, as it does by a law's own term for R.
        """
        if self.ignores_compression:
            return 0.0
        return -math.inf if self.law.has_ratio and not self.law.own else LEAST_NEWMAN_R

    def finer(self, factor: int) -> "Setting":
        return replace(self, nodes=factor * (self.nodes or _KINKED_NODES))


@dataclass(frozen=True)
class Growth:
    """The result of growth.

    `arrest` > 0 marks an arrested crack, for which `cycles` is still finite.
    """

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
    """A growing crack. Its state t is the logarithm of its size: a scalar, or a pair for two tips.

    Attributes:
        plain: Whether it follows Paris's law with one range and no threshold.
        switches: Whether it has several levels and a threshold, so that levels switch on or off.
    """

    is_retarded = False

    def __init__(self, setting: Setting, levels: Levels | None, x: Inputs) -> None:
        law, geometry = setting.law, setting.geometry
        if not {"af", "Kc"} & x.keys() and geometry.limit(x) is None:
            raise InputError(
                "the model needs an end of crack growth. Give a final size af, or a toughness Kc."
            )
        self.law, self.geometry, self.x = law, geometry, x
        self.shares: Any = None
        if levels is None:
            self.ranges, self.R = x["stress_range"], x.get("R", 0.0)
            self.peak = self.ranges / (1 - self.R)
            if setting.ignores_compression:
                self.ranges, self.R = smaller(self.ranges, self.peak), larger(self.R, 0.0)
        else:
            load = x.get("load", 1.0)
            self.ranges = load * jnp.sign(levels.highest) * jnp.asarray(levels.ranges)
            self.R = jnp.asarray(levels.R)
            self.shares, self.peak = jnp.asarray(levels.shares), load * levels.highest
        self.threshold = law.threshold_at(x, self.R)
        self._yields = self._may_yield(setting)
        self._limits = self._overloads()
        self._intrinsic_size = law.intrinsic_size({k: x[k] for k in x if k not in geometry.own})
        self.plain = law.power and self.threshold is None and not self.is_retarded
        self.switches = levels is not None and levels.size > 1 and self.threshold is not None
        self.switches &= not self.is_retarded
        if self.plain:
            self._make_plain()
        self.nodes = setting.nodes or self._usual_nodes()

    def _make_plain(self) -> None:
        """Replace all levels by one equivalent range at R = 0, which is exact for a power law."""
        x = self.x
        if self.shares is not None or self.law.rate is not LAWS["paris"].rate:
            top = largest(self.ranges)
            rates = self.law.rate_at({**x, "C": 1.0}, self.ranges / top, self.R, top)
            self.ranges = top * self._mean(rates) ** (1 / x["m"])
            self.law, self.shares = LAWS["paris"], None
        self._log_rate = jnp.log(x["C"] * self.geometry.stretch) + x["m"] * jnp.log(
            self.ranges * math.sqrt(math.pi)
        )

    def _usual_nodes(self) -> int:
        if self.law.kinked or self.geometry.kinked or self.shares is not None:
            return _KINKED_NODES
        return _POWER_LAW_NODES if self.plain and not self.geometry.has_two_tips else _USUAL_NODES

    def _mean(self, rates: Array) -> Array:
        return rates if self.shares is None else (self.shares * rates).sum()

    def shortness(self, a: Array) -> Any:
        """The threshold at this crack size, divided by the threshold of a long crack."""
        if self._intrinsic_size is None:
            return 1.0
        return jnp.sqrt(a / (a + self._intrinsic_size * self.geometry.stretch))

    @functools.cached_property
    def _onsets(self) -> Array:
        """For each level, the ln(K for a unit stress) above which it exceeds its threshold."""
        return jnp.log(jnp.maximum(self.threshold, _TINY) / self.ranges)

    @functools.cached_property
    def _strongest(self) -> Array:
        """The largest ratio of range to threshold among the levels."""
        return largest(self.ranges / jnp.maximum(self.threshold, _TINY))

    def _rates(self, k: Array, a: Array, window: Window | None) -> Array:
        """da/dN of each level, where K for a unit stress is k."""
        dK = k * self.ranges
        if self.threshold is None:
            return self.law.rate_at(self.x, dK, self.R, a)
        threshold = self.threshold * self.shortness(a)
        if window is None:
            # The strongest cycle never switches off, so that the margin is continuous at arrest.
            over = dK / jnp.maximum(threshold, _TINY)
            acting = jnp.where((over > 1) | (over >= largest(over) * _TIED), 1.0, 0.0)
        else:
            # A level that switches on within the window is evaluated at the middle of its active
            # part.
            acting, middle = window.shares(self._onsets), (window.high - self._onsets) / 2
            joining = threshold * (1 + jnp.maximum(middle, 0))
            dK = jnp.where(self._onsets > window.low, joining, dK)
        rates = self.law.rate_at({**self.x, "dKth": threshold}, dK, self.R, a)
        return jnp.where(acting > 0, acting * rates, 0.0)

    def _rate(self, k: Array, a: Array, window: Window | None) -> tuple[Array, Array]:
        """da/dN averaged over the block, and the largest ratio of dK to its threshold."""
        rates = self._rates(k, a, window)
        if self.plain:
            return rates, jnp.ones_like(rates)
        rate = self._mean(jnp.where(rates < 0, 0.0, rates))
        return self._unless_standing(rate, a, self._force(k, a))

    def _force(self, k: Array, a: Array) -> Array:
        return 2 + 0 * k if self.threshold is None else k / self.shortness(a) * self._strongest

    def _unless_standing(self, rate: Array, a: Array, force: Array) -> tuple[Array, Array]:
        stands = rate <= 0
        return jnp.where(stands, _TINY * a, rate), jnp.where(stands, jnp.minimum(force, 0.5), force)

    def intensities(self, t: Array) -> Array:
        """K for a unit stress, at each tip."""
        a = jnp.exp(t)
        if self.geometry.has_two_tips:
            return self.intensities_at(a)
        return self.geometry.factor(self.x, a) * (math.sqrt(math.pi) * jnp.exp(t / 2))

    def intensities_at(self, size: Array) -> Array:
        depth = size[0] if self.geometry.has_two_tips else size
        return self.geometry.factor(self.x, size) * jnp.sqrt(math.pi * depth)

    def driving(self, k: Array) -> Array:
        """The `intensities` that drive growth, including any `surface_factor`."""
        if not (self.geometry.has_two_tips and "surface_factor" in self.x):
            return k
        return jnp.stack([k[0], k[1] * self.x["surface_factor"]])

    def _growth(self, t: Array, window: Window | None = None) -> tuple[Array, Array]:
        """dt/dN, and the driving force."""
        k, a = self.driving(self.intensities(t)), jnp.exp(t)
        if self.plain and not self.geometry.has_two_tips:
            # One exponential of a sum, for speed and for float32's range.
            m, factor = self.x["m"], self.geometry.factor(self.x, a)
            return jnp.exp(self._log_rate + m * jnp.log(factor) + (m / 2 - 1) * t), jnp.ones_like(t)
        if not self.geometry.has_two_tips:
            rate, force = self._rate(k, a, window)
            return rate * self.geometry.stretch * jnp.exp(-t), force
        tips = [self._rate(k[i], a[i], window and window.of_tip(i)) for i in range(2)]
        rates, forces = (jnp.stack(pair) for pair in zip(*tips, strict=True))
        if window is None:
            rates = jnp.where((forces > 1) | (forces >= largest(forces) * _TIED), rates, 0.0)
        return rates / a, largest(forces)

    def _sizes(self) -> dict[str, Array]:
        """The log sizes at which growth ends, whatever the load."""
        given = {"final_size": self.x.get("af"), "break_through": self.geometry.limit(self.x)}
        return {
            name: jnp.log(jnp.maximum(size, _TINY))
            for name, size in given.items()
            if size is not None
        }

    def _may_yield(self, setting: Setting) -> bool:
        """Whether yield of the remaining section ends the growth."""
        if not (self.geometry.capacity and "yield_strength" in self.x.keys() - self.law.own):
            return False
        has_section = bool({"width", "diameter"} & self.x.keys())
        if not (has_section or setting.retardation):
            raise InputError(
                "yield_strength needs the width, to compute the remaining cross-section. "
                "Give the input width."
            )
        return has_section

    def has_ended(self, size: Array, k: Array, peak: Array) -> Array:
        """Whether growth ends at this size or under this peak. `k` is the largest intensity."""
        x, geometry = self.x, self.geometry
        depth, length = size if geometry.has_two_tips else (size, size)
        limits = [(depth, x.get("af")), (depth, geometry.limit(x)), (k * peak, x.get("Kc"))]
        limits.append((length, geometry.length_limit(x)))
        if geometry.capacity and self._yields:
            limits.append((peak, x["yield_strength"] * geometry.capacity(x, size)))
        each = (~(value < limit) for value, limit in limits if limit is not None)
        return functools.reduce(jnp.logical_or, each)

    def _overloads(self) -> dict[str, Callable[[Array], Array]]:
        """For each end that depends on the load, ln(load / capacity) as a function of t."""
        x, capacity, found = self.x, self.geometry.capacity, {}
        if "Kc" in x:
            found["fracture"] = lambda t: jnp.log(
                largest(self.intensities(t)) * self.peak / x["Kc"]
            )
        if capacity and self._yields:
            found["net_section_yield"] = lambda t: jnp.log(
                self.peak / x["yield_strength"] / larger(capacity(x, jnp.exp(t)), _LEAST_CAPACITY)
            )
        return found

    @functools.cached_property
    def start(self) -> Array:
        depth = jnp.log(self.x["a0"])
        return jnp.stack([depth, jnp.log(self.x["c0"])]) if self.geometry.has_two_tips else depth

    @functools.cached_property
    def _ends(self) -> tuple[Array, dict[str, Array]]:
        """For one tip: the t at which growth ends, and the distance from there to each end
        criterion.
        """
        start, sizes = self.start, self._sizes()
        end = functools.reduce(
            lambda end, size: smaller(size, end), sizes.values(), start + _UNBOUNDED
        )
        for name, overload in self._limits.items():
            if self.geometry.constant:
                sizes[name] = start - 2 * overload(start)
            else:
                root = crack_life.first_root(overload, start, larger(end, start))
                sizes[name] = jnp.where(root < end, root, jnp.inf)
            end = smaller(sizes[name], end)
        return end, {name: size - end for name, size in sizes.items()}

    def _gaps(self, t: Array) -> dict[str, Array]:
        """For two tips: the distance from t to each end criterion."""
        gaps = {name: size - t[0] for name, size in self._sizes().items()}
        if (longest := self.geometry.length_limit(self.x)) is not None:
            gaps["break_through"] = jnp.minimum(gaps["break_through"], jnp.log(longest) - t[1])
        return gaps | {name: -overload(t) for name, overload in self._limits.items()}

    def _in_steps(self) -> switching.Switched:
        """The crack in the form for stepwise integration, where t is a vector even for one tip."""
        has_two = self.geometry.has_two_tips
        end = 0.0 if has_two else self._ends[0]

        def growth(t: Array, window: Window | None = None) -> tuple[Array, Array]:
            if has_two:
                return self._growth(t, window)
            speed, force = self._growth(t[0], window and window.of_tip(0))
            return speed[None], force

        def forcing(t: Array) -> Array:
            return jnp.log(self.driving(self.intensities(t)) / self.shortness(jnp.exp(t)))

        def gaps(t: Array) -> Array:
            return jnp.stack(list(self._gaps(t).values())) if has_two else end - t

        each_tip = forcing if has_two else lambda t: forcing(t[0])[None]
        return switching.Switched(growth, each_tip, gaps, jnp.atleast_1d(self.start))

    @functools.cached_property
    def path(self) -> Path:
        crack = self._in_steps()
        if not self.switches:
            steps = self.nodes if self.geometry.has_two_tips else _PATH_STEPS
            return crack_life.march(crack.growth, crack.gaps, crack.start, steps)
        onsets, harms = self._onsets, self.shares * (self.ranges / self.peak) ** USUAL_EXPONENT
        # Otherwise the levels are already in the order of their onsets.
        if jnp.ndim(self.threshold):
            order = jnp.argsort(onsets)
            onsets, harms = onsets[order], harms[order]
        is_hard = self.geometry.has_two_tips or self.geometry.kinked or self.law.kinked
        steps = math.ceil(self.nodes * _STEPS_A_NODE) * (2 if is_hard else 1) + 1
        return switching.march(crack, onsets, harms, steps, math.ceil(self.nodes * _STOPS_A_NODE))

    def _integral(self, end: Array) -> crack_life.Integral:
        """Integrate the life, for one tip with one level or with levels that are always active."""
        x, start = self.x, self.start
        if self.plain and self.geometry.constant:
            stress = self.ranges * self.geometry.factor(x, x["a0"])
            cycles = paris.life(x["C"] * self.geometry.stretch, x["m"], start, end, stress)
            return crack_life.Integral(cycles, None, jnp.ones_like(start))
        graded = not self.plain or self.geometry.kinked
        return crack_life.integrate(self._growth, start, larger(end, start), self.nodes, graded)

    def outside(self, start: Array, end: Array) -> dict[str, Array]:
        """Whether a crack that grows from one t to another leaves each range of validity."""
        found, geometry, span = {}, self.geometry, self.law.span
        beyond = geometry.beyond(self.x, jnp.exp(start), jnp.exp(end))
        if beyond is not None:
            found[f"the crack leaves the range of its K solution ({geometry.valid})."] = beyond
        if span:
            first, last = (
                largest(self.intensities(t)) * largest(self.ranges) for t in (start, end)
            )
            outside = (first < span[0]) | (last > span[1])
            found["dK leaves the table of rates, which is then continued straight."] = outside
        return found

    def grow(self) -> Growth:
        error = None
        if self.geometry.has_two_tips:
            end, gaps = self.path.t[-1], self._gaps(self.path.t[-1])
        else:
            end, gaps = self._ends
        if self.geometry.has_two_tips or self.switches:
            cycles, least = self.path.cycles[-1], self.path.least
        else:
            cycles, error, least = self._integral(end)
        arrest = None if self.plain else jnp.where(cycles > 0, -jnp.log(least), -1.0)
        grows = True if arrest is None else arrest < 0
        cautions = {}
        if error is not None:
            is_rough = (error > _LARGEST_ERROR) & (least > 1)
            cautions["the growth integral may be over 1% off. Raise `nodes`."] = is_rough
        cautions |= {text: held & grows for text, held in self.outside(self.start, end).items()}
        ends, taken = {}, jnp.asarray(grows) == 0
        for name, gap in gaps.items():
            first = functools.reduce(jnp.logical_and, [gap <= g + 1e-9 for g in gaps.values()])
            ends[name], taken = first & ~taken, taken | first
        return Growth(
            cycles, arrest, ends | ({} if arrest is None else {"arrest": arrest >= 0}), cautions
        )
