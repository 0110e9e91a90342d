"""Derivatives by the score function: d pf = E[failed * d ln(density)].

This needs no slope of g, so it holds at jumps and for discrete inputs. It is noisier than a
smoothed derivative, and applies only to the parameters of a distribution whose range is fixed.
"""

from collections import OrderedDict
from collections.abc import Collection
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.core.model import Inputs
from jaxrel.probability.distribution import Distribution
from jaxrel.probability.joint import Joint


def scored(joint: Joint) -> tuple[str, ...]:
    """The inputs whose parameters have a score."""
    return tuple(
        name
        for name, distribution in joint.distributions.items()
        if distribution.has_fixed_range and name not in joint.correlated
    )


def log_density(joint: Joint, names: Collection[str], x: Inputs) -> Array:
    """The logarithm of these inputs' density at `x`, which does not move with the parameters."""
    logs = (joint.distributions[k].log_density(lax.stop_gradient(x[k])).sum() for k in names)
    return sum(logs, jnp.zeros(()))


def with_steps_held(joint: Joint) -> Joint:
    """The inputs with no derivative through their discrete probabilities, which have a score."""

    def held(distribution: Distribution) -> Distribution:
        own = distribution.parameters.items()
        kept = {k: v if k == "values" else lax.stop_gradient(v) for k, v in own}
        return jax.tree.unflatten(jax.tree.structure(distribution), kept.values())

    names = set(scored(joint)) & set(joint.discrete)
    each = ((k, held(d) if k in names else d) for k, d in joint.distributions.items())
    return replace(joint, distributions=OrderedDict(each))


def is_continuous(joint: Joint) -> np.ndarray:
    """For each coordinate of standard normal space, whether its input is continuous."""
    each = joint.distributions.values()
    return np.repeat([not d.is_discrete for d in each], [d.count or 1 for d in each])


def weighted_sums(joint: Joint, u: Array, weights: Array) -> dict[str, Array]:
    """`weights @ score` for each parameter that has one. `weights` has the shape (sums, points)."""
    names, x = scored(joint), jax.vmap(joint.for_sampling().random_at)(u)

    def logs(own: dict[str, Distribution]) -> Array:
        moved = replace(joint, distributions=OrderedDict({**joint.distributions, **own}))
        return jax.vmap(lambda row: log_density(moved, names, row))(x)

    _, pull_back = jax.vjp(logs, {name: joint.distributions[name] for name in names})
    found = lax.map(lambda row: pull_back(row)[0], weights)
    return {
        f"{name}.{key}": value
        for name, distribution in found.items()
        for key, value in distribution.parameters.items()
        if key != "values"
    }
