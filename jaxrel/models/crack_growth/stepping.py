"""A crack that is grown cycle by cycle, with the plastic zone ahead of each tip."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel.models.crack_growth.crack import Crack, Setting
from jaxrel.models.crack_growth.steps import Steps
from jaxrel_kernels.compiling.selection import largest
from jaxrel_kernels.mechanics import retardation

RETARDATIONS = {"willenborg": "shutoff", "wheeler": "wheeler_exponent"}  # with their own inputs
PLANE_STRAIN = 6.0  # the `zone_factor` that gives the smaller zone, and so the shorter life
_MOST_GROWTH = 0.002  # of the size, before K is computed again within a step
_LEAST_SWING = 1e-9


class Tip(NamedTuple):
    """How far a tip has advanced in this block, and the furthest edge of a plastic zone.

    Both are measured from the block's start, so that float32 can add a single cycle's growth.
    """

    advance: Array
    edge: Array


class State(NamedTuple):
    """`sizes` are those at the start of the block, and `cycles` those that have passed in it."""

    sizes: list[Array]
    tips: list[Tip]
    cycles: Array
    is_whole: Array


class Stepper:
    """The `crack` gives K and the ends of growth. `scale` multiplies the stresses of the steps."""

    def __init__(self, setting: Setting, crack: Crack, scale: Any) -> None:
        self.setting, self.crack, self.scale, self.x = setting, crack, scale, crack.x

    def _retarded(self, high: Array, low: Array, tip: Tip) -> tuple[Array, Array, Any, Tip]:
        x = self.x
        per_zone = 1 / (math.pi * x.get("zone_factor", PLANE_STRAIN) * x["yield_strength"] ** 2)
        own = high * high * per_zone
        zone = jnp.maximum(tip.edge - tip.advance, own)
        tip = tip._replace(edge=tip.advance + zone)
        if self.setting.retardation == "wheeler":
            return *retardation.wheeler(high, low, zone / own, x["wheeler_exponent"]), tip
        threshold = self.setting.law.threshold(x, 0.0)
        threshold = 0.0 if threshold is None else threshold
        return *retardation.willenborg(high, low, zone / own, threshold, x["shutoff"]), tip

    def rate(
        self, k: Array, a: Array, tip: Tip, step: Steps, ramp: float = 0.0, ease: Any = 1.0
    ) -> tuple[Array, Tip]:
        """The advance in one cycle, where K for a unit stress is k, and the tip with its zone.

        A sharp threshold is spread over a relative `ramp`, and multiplied by `ease`.
        """
        law, x, factor = self.setting.law, self.x, 1.0
        high, low = k * self.scale * step.peaks, k * self.scale * step.valleys
        if self.setting.retardation:
            high, low, factor, tip = self._retarded(high, low, tip)
        R = jnp.clip(low / high, self.setting.least_R, 1 - _LEAST_SWING)
        dK = high * (1 - R)
        if (threshold := law.threshold_at(x, R)) is None:
            return factor * law.rate_at(x, dK, R, a), tip
        threshold = threshold * self.crack.shortness(a)
        rate = jnp.maximum(factor * law.rate_at({**x, "dKth": threshold}, dK, R, a), 0)
        if ramp and not law.fades:
            over = dK / jnp.maximum(threshold * ease, _LEAST_SWING * dK)
            return rate * jnp.clip(0.5 + (over - 1) / ramp, 0, 1), tip
        return jnp.where(dK > threshold * ease, rate, 0.0), tip

    def sizes(self, state: State) -> list[Array]:
        stretch = self.crack.geometry.stretch
        return [a + stretch * tip.advance for a, tip in zip(state.sizes, state.tips, strict=True)]

    def begun(self) -> State:
        sizes = [self.x[name] for name in ("a0", "c0")[: 1 + self.crack.geometry.has_two_tips]]
        zero = jnp.zeros_like(sizes[0])
        return State(sizes, [Tip(zero, zero) for _ in sizes], zero, zero == 0)

    def _moved(self, state: State, step: Steps, left: Array, is_cut: bool) -> tuple[State, Array]:
        """Apply the cycles that are `left` of a step, or if it `is_cut` as many as K allows."""
        crack, sizes = self.crack, self.sizes(state)
        size = jnp.stack(sizes) if sizes[1:] else sizes[0]
        k = crack.intensities_at(size)
        is_whole = state.is_whole & ~crack.has_ended(size, largest(k), self.scale * step.tops)
        driving = [*crack.driving(k)] if sizes[1:] else [k]
        each = [self.rate(*own, step) for own in zip(driving, sizes, state.tips, strict=True)]
        count = left
        for (rate, _), a in zip(each, sizes, strict=True) if is_cut else ():
            allowed = _MOST_GROWTH * a / (crack.geometry.stretch * rate)
            count = jnp.fmin(count, jnp.fmax(allowed, 1))
        tips = [
            Tip(tip.advance + jnp.where(is_whole, count * rate, 0), tip.edge) for rate, tip in each
        ]
        cycles = state.cycles + jnp.where(is_whole, count * step.spans / step.counts, 0)
        return State(state.sizes, tips, cycles, is_whole), jnp.where(is_whole, left - count, 0)

    def through(
        self, state: State, steps: Steps, is_cut: bool = False
    ) -> tuple[State, tuple[Array, list[Array]]]:
        """The last state, and the cycles and the sizes before each step.

        With `is_cut`, a step of many cycles follows the growth of K, but has no gradient.
        """

        def one(state: State, step: Steps) -> tuple[State, tuple[Array, list[Array]]]:
            def move(own: tuple[State, Array]) -> tuple[State, Array]:
                return self._moved(own[0], step, own[1], is_cut)

            start = state, step.counts
            moved = lax.while_loop(lambda own: own[1] > 0, move, start) if is_cut else move(start)
            return moved[0], (state.cycles, self.sizes(state))

        steps = jax.tree.map(lambda column: jnp.asarray(column, state.cycles.dtype), steps)
        return lax.scan(one, state, steps)

    def life(self, steps: Steps, blocks: Array) -> Array:
        """The cycles until growth ends, or those of so many `blocks` if that comes first."""
        is_cut = bool(steps.counts.max() > 1)

        def block(carried: tuple[Array, State]) -> tuple[Array, State]:
            done, state = carried
            tips = [Tip(0 * tip.advance, tip.edge - tip.advance) for tip in state.tips]
            state = State(self.sizes(state), tips, 0 * state.cycles, state.is_whole)
            return done + 1, self.through(state, steps, is_cut)[0]

        start = jnp.zeros_like(blocks, jnp.int32), self.begun()
        done, state = lax.while_loop(lambda own: own[1].is_whole & (own[0] < blocks), block, start)
        return (done - 1).astype(blocks.dtype) * steps.length + state.cycles
