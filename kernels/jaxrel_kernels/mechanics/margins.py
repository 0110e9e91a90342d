"""The margin of a stress against a strength."""

from typing import Any

import jax.numpy as jnp
from jax import Array

_USUAL_SCATTER = 0.1


def margin_of(strength: Any, stress: Any) -> Array:
    """A margin in about the standard deviations of a usual load, as a probability's margin is."""
    return jnp.log(jnp.clip(strength, 1e-9, 1e12) / jnp.maximum(stress, 1e-9)) / _USUAL_SCATTER
