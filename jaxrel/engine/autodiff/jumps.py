"""Detects parameters that move a jump in g.

JAX would wrongly give their derivatives as 0, so they are set to NaN instead.
"""

import functools
from collections.abc import Collection

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.core.outcome import Outcome
from jaxrel.core.reason import Reason
from jaxrel.engine.evaluators.conditions import Conditions
from jaxrel.engine.evaluators.jax_function import JaxFunction
from jaxrel.engine.evaluators.limit_state import LimitState
from jaxrel.probability.joint import Joint
from jaxrel_kernels.compiling import jumps
from jaxrel_kernels.compiling.jumps import Reach
from jaxrel_kernels.compiling.program import Code


@functools.lru_cache(maxsize=64)
def _reach(code: Code, is_random: tuple[bool, ...], is_guessed: bool) -> Reach:
    """Return which values affect the margins, and how.

    The values are numbered with the constants of the code first, and then its arguments.
    """
    flags = (False,) * len(code.traced_constants) + is_random
    leaves = [Reach(frozenset([k]), is_random=flag) for k, flag in enumerate(flags)]
    outcome: Outcome = jax.tree.unflatten(code.tree, jumps.reaches(code.jaxpr, leaves))
    margins = outcome.margin["condition"] if is_guessed else outcome.margin
    return jumps.joined(jax.tree.leaves([margins, outcome.probability]))


def _with_ancestors(joint: Joint, keys: set[str | int]) -> set[str | int]:
    """Add the inputs on which these depend, directly or through other conditional inputs."""
    parents = {p for name, d in joint.distributions.items() if name in keys for p in d.parents}
    return keys if parents <= keys else _with_ancestors(joint, keys | parents)


def _jumping(limit: LimitState, is_guessed: bool, also_smooth: bool) -> dict[str | int, object]:
    """Return the constants (by number) and the inputs (by name) that move a jump."""
    given = {**limit.joint.distributions, **limit.joint.fixed}
    leaves: dict[str | int, object] = dict(enumerate(limit.program.constants))
    leaves |= {name: given[name] for name in sorted(given)}
    is_random = tuple(name in limit.joint.distributions for name in sorted(given))
    reach = _reach(limit.program.code, is_random, is_guessed)
    numbers = reach.by_jump if also_smooth else reach.by_jump - reach.smoothly
    jumping = {key for k, key in enumerate(leaves) if k in numbers}
    smooth = set() if also_smooth else {key for k, key in enumerate(leaves) if k in reach.smoothly}
    # A conditional input passes on the effect of its parents, and of the values it closes over.
    jumping |= _with_ancestors(limit.joint, jumping) - _with_ancestors(limit.joint, smooth)
    closures = limit.joint.closures or {}
    leaves |= {name: (given[name], program) for name, program in closures.items()}
    return {key: leaf for key, leaf in leaves.items() if key in jumping}


def names_that_jump(conditions: Conditions) -> list[str]:
    """Return the inputs that affect the conditions only through jumps."""
    evaluator, logic = conditions
    if not isinstance(evaluator, JaxFunction):
        return []
    found = _jumping(evaluator.limit, logic.is_guessed, also_smooth=False)
    return [key for key in found if isinstance(key, str)]


@jax.custom_jvp
def _without_derivative(leaf: Array) -> tuple[Array, Array]:
    """Return 0, and a flag that is 1 if the leaf is being differentiated."""
    return jnp.zeros(()), jnp.zeros(())


@_without_derivative.defjvp
def _nan(_: object, tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    return (jnp.zeros(()), jnp.ones(())), (jnp.nan * jnp.sum(tangents[0]), jnp.zeros(()))


@jax.custom_jvp
def _zero_times(factor: Array, leaves: list[Array]) -> Array:
    return jnp.zeros(())


@_zero_times.defjvp
def _scaled(
    primals: tuple[Array, list[Array]], tangents: tuple[Array, list[Array]]
) -> tuple[Array, Array]:
    return _zero_times(*primals), primals[0] * sum((t.sum() for t in tangents[1]), jnp.zeros(()))


def undefined_if(limit: LimitState, reason: Array) -> Array:
    """Return a zero to add to a figure. If there is a reason, its every derivative is NaN.

    A search that failed is cut off from the inputs, so the derivative would otherwise be 0.
    """
    leaves = [leaf for leaf in jax.tree.leaves(limit) if isinstance(leaf, jax.core.Tracer)]
    floats = [leaf for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)]
    return _zero_times(jnp.where(reason == 0, 0.0, jnp.nan), floats)


def guard(
    limit: LimitState, is_guessed: bool, also_smooth: bool = False, scored: Collection[str] = ()
) -> tuple[Array, Array]:
    """Return a zero to add to a figure, and a `Reason`.

    The zero turns the derivatives that move a jump into NaN. The reason is set only if such a
    derivative is taken. The inputs in `scored` have a derivative all the same.
    """
    zero, asked = jnp.zeros(()), jnp.zeros(())
    jumping = _jumping(limit, is_guessed, also_smooth)
    for leaf in jax.tree.leaves([leaf for key, leaf in jumping.items() if key not in scored]):
        if isinstance(leaf, jax.core.Tracer) and jnp.issubdtype(leaf.dtype, jnp.floating):
            term, flag = _without_derivative(leaf.astype(float))
            zero, asked = zero + term, asked + flag
    return zero, jnp.where(asked > 0, int(Reason.JUMP), 0)
