"""Growth that depends on the order of the cycles: retardation, and lives of a few blocks.

A block that starts at its highest peak forgets every earlier plastic zone. So one pass at a fixed
size gives the growth of every block at that size, and the life is an integral as without
retardation. That skips most blocks.
"""

import functools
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
_RAMP = 1.0  # over the nodes: about the change of ln(K) from one to the next
_JUST, _MOST_RISE = 1 - 1e-6, 0.05


class Order(NamedTuple):
    """A life of under `few` blocks is grown cycle by cycle."""

    setting: Setting
    steps: Steps
    few: float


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
            """K grows within the block, about as the root of the size, and that eases retardation."""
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


def _retarded(order: Order, levels: Levels, x: Inputs) -> tuple[Crack, Growth]:
    """Until the highest peak first comes, growth is faster than in any later block."""
    setting, steps, _ = order
    top, lead = int(steps.peaks.argmax()), 0 * x["a0"]
    if top:
        stepper = Stepper(setting, Crack(setting, levels, x), _scale(levels, x))
        state = stepper.through(stepper.begun(), steps.rows(slice(top)))
        x, lead = {**x, **dict(zip(("a0", "c0"), stepper.sizes(state), strict=False))}, state.cycles
    turned = steps.rows(np.roll(np.arange(len(steps.peaks)), -top))
    growth = (crack := RetardedCrack(setting, levels, x, turned)).grow()
    # Much of a block's growth comes early, so the crack is ahead of its average.
    early = smaller(growth.cycles / 100, np.sum(steps.spans).item() / 2)
    return crack, replace(growth, cycles=growth.cycles + lead - early)


def grown(order: Order, levels: Levels, x: Inputs) -> tuple[Crack, Growth]:
    """A life that is grown cycle by cycle moves in jumps, so it takes the integral's gradient."""
    setting, steps, few = order
    if setting.retardation:
        crack, growth = _retarded(order, levels, x)
    else:
        growth = (crack := Crack(setting, levels, x)).grow()
    blocks = lax.stop_gradient(growth.life) / float(np.sum(steps.spans))
    share = jnp.where(blocks > 0, jnp.clip((BLENDED - blocks / few) / (BLENDED - 1), 0, 1), 0)
    if not (few and (is_traced(share) or share)):
        return crack, growth
    plain = lax.stop_gradient(dict(x))
    stepper = Stepper(setting, Crack(setting, levels, plain), _scale(levels, plain))
    life = stepper.life(steps, jnp.where(share > 0, 2 * blocks + 3, 0))
    change = lax.stop_gradient(jnp.where(share > 0, share * (life - growth.cycles), 0))
    return crack, replace(growth, cycles=growth.cycles + change)
