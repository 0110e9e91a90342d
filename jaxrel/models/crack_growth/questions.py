"""What the crack-growth model asks: units, the R of a threshold, ranges of validity and misses."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.model import Inputs, ModelContext
from jaxrel.core.questions import are_open, ask
from jaxrel.core.scenarios import scenarios, stacked
from jaxrel.core.summary import percent
from jaxrel.models.crack_growth.crack import Crack, Setting
from jaxrel.models.crack_growth.levels import Levels
from jaxrel.models.inspections import Detection, ask_misses

_TAILS = -2.0, 2.0  # the normal scores between which a random R is taken to lie
_WIDE = 0.15  # a range of R over which closure moves a threshold by about a tenth
_USUAL_R = 0.1  # of a threshold test
_MOST_OUTSIDE = 0.25  # of the life
_SCENARIOS = 17


def about_threshold(context: ModelContext, setting: Setting, levels: Levels | None) -> None:
    law, x = setting.law, context.means
    if not law.has_one_threshold(x):
        return
    R = np.maximum(levels.R, -1) if levels else np.zeros(1)
    if "R" not in x and R.max() - min(R.min(), _USUAL_R) > _WIDE:
        ask(
            f"at which R were dKth and the growth law measured? The cycles have R from "
            f"{R.min():.2f} to {R.max():.2f}, and a threshold falls as R rises.",
            "R = 0.1",
            "variables",
        )
    if not levels and "R" in context.distributions:
        low, high = context.distributions["R"].from_normal(_TAILS)
        if high - low > 2 * _WIDE:
            ask(
                f"R lies from {low:.2f} to {high:.2f}, and a threshold falls as R rises. Give a "
                "table of dKth against R as `threshold`."
            )


def _shares_outside(levels: Levels | None, x: Inputs, *, setting: Setting) -> dict[str, Array]:
    """The share of the life in which the crack is outside each range of validity."""
    crack = Crack(setting, levels, x)
    t, cycles, _ = crack.path
    t = t if setting.geometry.has_two_tips else t[:, 0]
    outside = jax.vmap(lambda here: crack.outside(here, here))((t[1:] + t[:-1]) / 2)
    shares = jnp.diff(cycles) / cycles[-1] * jnp.isfinite(crack.grow().life)
    return {text: shares @ held for text, held in outside.items()}


def about_ranges(context: ModelContext, setting: Setting, levels: Levels | None) -> None:
    if not (setting.geometry.valid or setting.law.span):
        return
    shares = context.runner.call(_shares_outside, levels, context.means, setting=setting)
    for text, share in shares.items():
        if share > _MOST_OUTSIDE:
            ask(
                f"for {percent(float(share))} of the life, {text} Give data for the whole life, or "
                "a smaller `af`. Otherwise, say that you accept this.",
                "extrapolate = true",
            )


def _missed(
    fixed: tuple[Levels | None, Detection, Array], inputs: Inputs, *, setting: Setting
) -> tuple[Array, ...]:
    levels, detection, times = fixed

    def one(x: Inputs) -> tuple[Array, ...]:
        crack = Crack(setting, levels, x)
        growth, (sizes, cycles, _) = crack.grow(), crack.path
        both = detection, replace(detection, misses="independent")
        return growth.life, *(d.missed(times, growth.cycles, cycles, sizes[:, 0]) for d in both)

    return jax.vmap(one)(inputs)


def about_misses(
    context: ModelContext,
    setting: Setting,
    levels: Levels | None,
    detection: Detection,
    times: np.ndarray,
) -> None:
    """Compare both kinds of miss for the scenarios that fail, or else for the shortest life."""
    if are_open():  # the lives rest on a guess, so asking now may save a round
        return ask_misses()
    inputs = stacked(scenarios(context, _SCENARIOS))
    life, *missed = context.runner.call(
        _missed, (levels, detection, times), inputs, setting=setting
    )
    fails = life <= np.maximum(inputs.get("cycles", 0), np.nanmin(life))
    persistent, independent = (each[fails] for each in missed)
    worst = np.argmax(persistent / (independent + 1e-300))
    return ask_misses(float(persistent[worst]), float(independent[worst]))
