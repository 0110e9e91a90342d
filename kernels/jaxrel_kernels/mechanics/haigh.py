"""The Haigh diagram of the FKM guideline."""

from typing import Any

import jax.numpy as jnp
from jax import Array


def reversed_amplitude(amplitude: Any, mean: Any, sensitivity: Any) -> Array:
    """The fully reversed amplitude that does the same damage. It rises with both stresses."""
    gentler = (amplitude + sensitivity / 3 * jnp.minimum(mean, 3 * amplitude)) * (
        (1 + sensitivity) / (1 + sensitivity / 3)
    )
    steeper = amplitude + sensitivity * jnp.maximum(mean, -amplitude)
    return jnp.where(mean > amplitude, gentler, steeper)
