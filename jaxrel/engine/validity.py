"""Bad inputs inside `jit`, `grad` or `vmap`, where their values cannot raise an error."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp

from jaxrel.core.checks import is_traced, requirements
from jaxrel.core.figures import Figures
from jaxrel.core.reason import Reason
from jaxrel.engine.evaluators.choice import Subject


def _holds(subject: Subject) -> Any:
    """Repeat the checks of a plain call, and return whether the traced values pass them all."""
    with requirements() as conditions:
        for distribution in subject.joint.distributions.values():
            if is_traced(distribution) and not distribution.parents:
                distribution.rebuilt({})
        if subject.model:
            subject.model.check_values(subject.means)
    return jnp.stack(conditions).all() if conditions else True


def guarded(subject: Subject, figures: Figures) -> Figures:
    """Return the figures, or NaN and a reason if a plain call would refuse the inputs."""
    if not is_traced(subject.joint) or (holds := _holds(subject)) is True:
        return figures
    factor = jnp.where(holds, 1.0, jnp.nan)  # as a factor, it makes derivatives NaN too

    def spoiled(holder: Any) -> Any:
        given = {name: getattr(holder, name) for name in ("pf", "beta")}
        return replace(holder, **{k: v * factor for k, v in given.items() if v is not None})

    reason = 0 if figures.reason is None else figures.reason
    return replace(
        spoiled(figures),
        modes=figures.modes and {name: spoiled(mode) for name, mode in figures.modes.items()},
        at_mean={name: value * factor for name, value in figures.at_mean.items()},
        reason=jnp.where(holds, reason, int(Reason.BAD_INPUT)),
    )
