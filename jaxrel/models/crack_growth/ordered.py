"""Growth that depends on the order of the cycles: retardation, and lives of a few blocks.

A block that starts at its highest peak forgets every earlier plastic zone. So one pass at a fixed
size gives the growth of every block at that size, and the life is an integral as without
retardation. That skips most blocks.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.core.checks import is_traced
from jaxrel.core.model import Inputs
from jaxrel.models.crack_growth.crack import USUAL_EXPONENT, Crack, Growth, Setting
from jaxrel.models.crack_growth.levels import Levels
from jaxrel.models.crack_growth.stepping import Stepper, Tip
from jaxrel.models.crack_growth.steps import Steps
from jaxrel_kernels.compiling.selection import smaller
from jaxrel_kernels.mechanics import crack_life
from jaxrel_kernels.mechanics.crack_life import Path
from jaxrel_kernels.mechanics.switching import Window

NODES = 24  # sizes at which a block is computed
BLENDED = 1.25  # times `Order.few`, from which a life comes from the integral alone
_LEAD_POINTS = 32
_RAMP = 1.0  # over the nodes: about the change of ln(K) from one to the next
_JUST, _MOST_RISE = 1 - 1e-6, 0.05


class Order(NamedTuple):
    """A life of under `few` blocks is grown cycle by cycle.

    If the order `is_doubtful`, the block may be a tally of a whole service life.
    """

    setting: Setting
    steps: Steps
    few: float
    is_doubtful: bool


class Grown(NamedTuple):
    """The `path` is costly, so it is computed only on demand."""

    growth: Growth
    path: Callable[[], Path]

    @classmethod
    def of(cls, crack: Crack) -> "Grown":
        return cls(crack.grow(), lambda: crack.path)


def _scale(levels: Levels, x: Inputs) -> Array:
    return x.get("load", 1.0) * jnp.sign(levels.highest)


class RetardedCrack(Crack):
    """The `steps` start at the highest peak."""

    is_retarded = True

    def __init__(self, setting: Setting, levels: Levels, x: Inputs, steps: Steps) -> None:
        super().__init__(replace(setting, nodes=setting.nodes or NODES), levels, x)
        self._steps, self._stepper = steps, Stepper(setting, self, _scale(levels, x))

    def _rate(self, k: Array, a: Array, window: Window | None) -> tuple[Array, Array]:
        force, ramp = self._force(k, a), _RAMP / self.nodes
        # The strongest cycle never switches off, so that the margin is continuous at arrest.
        ease = jnp.minimum(force * _JUST / (1 if self.law.fades else 1 + ramp / 2), 1)
        per_advance = self.geometry.stretch / (2 * a)

        def rise(tip: Tip) -> Array:
            """K grows in the block, about as the root of the size, which eases retardation."""
            return jnp.minimum(tip.advance * per_advance, _MOST_RISE)

        def one(tip: Tip, step: Steps) -> tuple[Tip, None]:
            rate, tip = self._stepper.rate(k * (1 + rise(tip)), a, tip, step, ramp, ease)
            return tip._replace(advance=tip.advance + step.counts * rate), None

        steps = jax.tree.map(lambda column: jnp.asarray(column, k.dtype), self._steps)
        tip = lax.scan(one, Tip(0 * k, 0 * k), steps)[0]
        centred = tip.advance / (1 + USUAL_EXPONENT * rise(tip) / 2)  # on this size
        return self._unless_standing(centred / steps.spans.sum(), a, force)

    @functools.cached_property
    def path(self) -> Path:
        crack = self._in_steps()
        return crack_life.march(crack.growth, crack.gaps, crack.start, self.nodes // 2 + 1)


def _in_order(path: Path, steps: Steps, share: Array) -> Path:
    """Move a path that is averaged over the block to the times at which its damage is done."""
    harms = steps.counts * (steps.peaks - steps.valleys.clip(0)) ** USUAL_EXPONENT
    times, done = (np.append(0, np.cumsum(own)) for own in (steps.spans, harms))
    within = lax.stop_gradient(path.cycles) % float(times[-1])
    moved = jnp.interp(within, done * (times[-1] / done[-1]), times).astype(within.dtype)
    return path._replace(cycles=path.cycles + jnp.where(share > 0, share * (moved - within), 0))


def _retarded(order: Order, levels: Levels, x: Inputs) -> Grown:
    """Until the highest peak first comes, growth is faster than in any later block."""
    setting, steps, *_ = order
    top = int(steps.peaks.argmax())
    turned = steps.rows(np.roll(np.arange(len(steps.peaks)), -top))

    def from_the_peak(x: Inputs) -> Grown:
        growth, path = Grown.of(RetardedCrack(setting, levels, x, turned))
        # Much of a block's growth comes early, so the crack is ahead of its average.
        early = smaller(growth.cycles / 100, steps.length / 2)
        share = _stepped_share(order, growth)
        growth = replace(growth, cycles=growth.cycles - early)
        return Grown(growth, lambda: _in_order(path(), turned, share))

    if not top:
        return from_the_peak(x)
    stepper = Stepper(setting, plain := Crack(setting, levels, x), _scale(levels, x))
    state, (times, sizes) = stepper.through(stepper.begun(), steps.rows(slice(top)))
    growth, later = from_the_peak(
        {**x, **dict(zip(("a0", "c0"), stepper.sizes(state), strict=False))}
    )
    # A count of cycles has no gradient, so a crack that ends so soon takes the unretarded one.
    log = jnp.log(jnp.maximum(plain.grow().cycles, 1))
    lead = state.cycles * jnp.where(state.is_whole, 1, jnp.exp(log - lax.stop_gradient(log)))

    def path() -> Path:
        t, cycles, least = later()
        rows = np.unique(np.linspace(0, top - 1, _LEAD_POINTS).astype(int))
        logs = jnp.log(jnp.stack([size[rows] for size in sizes], axis=1))
        return Path(jnp.vstack([logs, t]), jnp.append(times[rows], lead + cycles), least)

    return Grown(replace(growth, cycles=growth.cycles + lead), path)


def _stepped_share(order: Order, growth: Growth) -> Array:
    """1 for a life of a few blocks. It fades to 0, so that the life stays continuous."""
    blocks = lax.stop_gradient(growth.life) / order.steps.length
    return jnp.where(blocks > 0, jnp.clip((BLENDED - blocks / order.few) / (BLENDED - 1), 0, 1), 0)


def grown(order: Order, levels: Levels, x: Inputs) -> Grown:
    """A life that is grown cycle by cycle moves in jumps, so it takes the integral's gradient."""
    setting, steps, _, is_doubtful = order
    smooth = (
        _retarded(order, levels, x) if setting.retardation else Grown.of(Crack(setting, levels, x))
    )
    growth, share = smooth.growth, _stepped_share(order, smooth.growth)
    if not (is_traced(share) or share):
        return smooth
    plain, cycles = lax.stop_gradient((dict(x), growth.cycles))
    stepper = Stepper(setting, Crack(setting, levels, plain), _scale(levels, plain))
    blocks = cycles / steps.length
    life = stepper.life(steps, jnp.where(share > 0, 2 * blocks + 3, 0))
    if is_doubtful:  # a block that is never completed must not hide its last levels
        share = jnp.where((blocks < 1) & (life > cycles), 0, share)
    factor = jnp.where(share > 0, 1 + share * (life / cycles - 1), 1)
    path = smooth.path if setting.retardation else lambda: _in_order(smooth.path(), steps, share)
    return Grown(replace(growth, cycles=growth.cycles * factor), path)
