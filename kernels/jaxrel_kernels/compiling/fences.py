"""Keeping XLA from working a value out again inside every loop that uses it."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

T = TypeVar("T")


def kept(tree: T) -> T:
    """The same floats, stored in memory.

    A CPU drops barriers, and `vmap` turns a branch into arithmetic. A loop survives both.
    """
    return lax.scan(lambda own, _: (jax.tree.map(jnp.negative, own), None), tree, length=2)[0]
