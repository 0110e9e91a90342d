"""Slower growth inside the plastic zone of an earlier, higher peak.

Each rule takes the two ends of a cycle's K, and `reach`: the distance to the furthest edge of any
zone, over the cycle's own zone. It gives the ends that drive growth, and a factor on the rate.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

_LEAST_PEAK = 1e-6  # of the peak before it is reduced


def willenborg(
    high: Array, low: Array, reach: Array, threshold: Any, shutoff: Any
) -> tuple[Array, Array, float]:
    """Gallagher's generalised form. Growth stops after an overload of `shutoff` times the peak."""
    reduction = jnp.maximum(high - threshold, 0) * (jnp.sqrt(reach) - 1) * (1 / (shutoff - 1))
    # The reduction adds no compression, but takes none away that the law counts.
    low = jnp.maximum(low - reduction, jnp.minimum(low, 0))
    return jnp.maximum(high - reduction, _LEAST_PEAK * high), low, 1.0


def wheeler(high: Array, low: Array, reach: Array, exponent: Any) -> tuple[Array, Array, Array]:
    return high, low, reach**-exponent
