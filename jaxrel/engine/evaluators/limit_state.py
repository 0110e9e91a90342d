"""A problem as arrays: a traced function of standard space that kernels take as an argument."""

import functools
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxrel.core.errors import InputError
from jaxrel.core.problem import Outcome
from jaxrel.probability.joint import Joint
from jaxrel_kernels.compiling.program import Program
from jaxrel_kernels.compiling.retune import retuned
from jaxrel_kernels.reliability.tally import MAX_FLAGS

UNNAMED = "g"
_FORWARD = 8  # the most variables for which forward derivatives are the cheaper


class Layout(NamedTuple):
    """Which parts a model's outcome has."""

    modes: tuple[str, ...]
    life: bool
    events: tuple[str, ...]
    cautions: tuple[str, ...]
    probability: bool

    @classmethod
    def of(cls, outcome: Outcome) -> "Layout":
        layout = cls(
            tuple(outcome.margin),
            outcome.life is not None,
            tuple(outcome.events),
            tuple(outcome.cautions),
            outcome.probability is not None,
        )
        if len(layout.events) + len(layout.cautions) > MAX_FLAGS - 2:
            raise InputError(f"a model may have at most {MAX_FLAGS - 2} events and cautions.")
        return layout

    @property
    def counted_modes(self) -> tuple[str, ...]:
        """The modes that sampling counts one by one."""
        fits = len(self.modes) + len(self.events) + len(self.cautions) <= MAX_FLAGS - 2
        return self.modes if len(self.modes) > 1 and fits else ()


def _scalar(what: str, value: Any, xp: Any) -> Any:
    if value is None or isinstance(value, str | tuple | list | Mapping):
        raise InputError(f"{what} must be one number, not {type(value).__name__}. Check `return`.")
    array = xp.asarray(value)
    if array.dtype == bool:
        raise InputError(f"{what} is true or false. Return a margin instead: R - S, not R < S.")
    if array.size != 1:
        raise InputError(
            f"{what} has {array.size} elements for one sample. Reduce it with min or sum, or "
            "name each failure mode in a dict."
        )
    if array.dtype.kind == "c":  # as Python gives for a root of a negative number
        array = xp.where(array.imag == 0, array.real, np.nan)
    return array.reshape(()) * 1.0


def normalised(returned: Any, xp: Any = jnp) -> Outcome:
    """Whatever a model returned, as an Outcome whose margin is a dict of scalars."""
    outcome = returned if isinstance(returned, Outcome) else Outcome(returned)
    margins = outcome.margin
    if not isinstance(margins, Mapping):
        margins = {} if margins is None and outcome is returned else {UNNAMED: margins}
    chance = outcome.probability
    if chance is not None and (margins or outcome.life is not None):
        raise InputError("an Outcome gives either a probability, or a margin and a life.")
    if not margins and outcome.life is None and chance is None and not outcome.outputs:
        raise InputError("the model returned no margin. Return a number that is <= 0 at failure.")
    return replace(
        outcome,
        margin=OrderedDict((str(k), _scalar(f"the margin {k}", v, xp)) for k, v in margins.items()),
        life=None if outcome.life is None else _scalar("the life", outcome.life, xp),
        probability=None if chance is None else _scalar("the probability", chance, xp),
    )


def with_margin(function: Callable[..., Any], name: str) -> Callable[..., Outcome]:
    """A model of a probability p as the margin `U - ndtri(p)`, for a standard normal input U."""

    def margined(**inputs: Any) -> Outcome:
        normal, outcome = inputs.pop(name), function(**inputs)
        p = outcome.probability
        score = ndtri(jnp.clip(p, jnp.finfo(normal.dtype).tiny, 1 - jnp.finfo(normal.dtype).eps))
        margin = jnp.where((p >= 0) & (p <= 1), normal - score, jnp.nan)
        return replace(outcome, margin=margin, probability=None)

    return margined


def named_outputs(outcome: Outcome) -> dict[str, Any]:
    main = {"life": outcome.life, "pf": outcome.probability}
    main = {name: value for name, value in main.items() if value is not None}
    return OrderedDict({**main, **outcome.outputs, **outcome.margin})


def flags(outcome: Outcome) -> list[Array]:
    """Failed, NaN, and then each counted mode, event and caution."""
    checks = [jnp.isnan(v) for v in (*outcome.margin.values(), outcome.life) if v is not None]
    if outcome.probability is not None:
        checks.append(~((outcome.probability >= 0) & (outcome.probability <= 1)))
    undefined = functools.reduce(jnp.logical_or, checks)
    failed = functools.reduce(jnp.logical_or, [g <= 0 for g in outcome.margin.values()], undefined)
    modes = [~(outcome.margin[name] > 0) for name in Layout.of(outcome).counted_modes]
    others = [*outcome.events.values(), *outcome.cautions.values()]
    return [failed, undefined, *modes, *(jnp.asarray(flag, bool) for flag in others)]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LimitState:
    """Every number is a leaf, so changing one compiles nothing."""

    joint: Joint
    consts: list[Any]
    program: Program = field(metadata={"static": True})
    fast_math: bool = field(metadata={"static": True})
    dtype: str = field(metadata={"static": True})

    @classmethod
    def trace(
        cls, function: Callable[..., Any], joint: Joint, fast_math: bool, dtype: str
    ) -> tuple["LimitState", Layout]:
        # Outside 64-bit mode the function's own constants are float32 too.
        with jax.enable_x64(dtype == "float64"):
            program, consts, shapes = Program.trace(
                lambda values: normalised(function(**values)), joint.shapes(dtype)
            )
        return cls(joint, consts, program, fast_math, dtype), Layout.of(shapes)

    def at(self, values: Mapping[str, Any], steady: bool = False) -> Outcome:
        cast = {name: jnp.asarray(value, self.dtype) for name, value in values.items()}
        return self.program(self.consts, cast, steady=steady)

    def outcome(self, blocks: Sequence[Any], steady: bool = False) -> Outcome:
        """For one sample, given as `Joint.place` takes it."""
        return self.at(self.joint.astype(self.dtype).place(blocks), steady)

    def margins(self, u: Array, steady: bool = False) -> Array:
        """The margin of each mode at one point of standard space."""
        outcome = self.outcome(self.joint.split(u.astype(self.dtype)), steady)
        margins = jnp.stack(list(outcome.margin.values())).astype(u.dtype)
        if outcome.life is None:
            return margins
        return jnp.where(jnp.isnan(outcome.life), jnp.nan, margins)

    def margin(self, u: Array, mode: Any) -> Array:
        margins = self.margins(u, steady=True)
        return margins[mode] if len(margins) > 1 else margins[0]

    def linearised(self, u: Array, mode: Any) -> tuple[Array, Array]:
        """One mode's margin and its gradient."""
        if len(u) > _FORWARD:
            with suppress(ValueError):  # a while loop has no reverse derivative
                return jax.value_and_grad(self.margin)(u, mode)
        # Forward mode also keeps NaN in the unused branch of a `where` out of the gradient.
        gradient, g = jax.jacfwd(lambda v: (self.margin(v, mode),) * 2, has_aux=True)(u)
        return g, gradient

    def hessian(self, u: Array, mode: Any) -> Array:
        return jax.jacfwd(lambda v: self.linearised(v, mode)[1])(u)

    def over(self, function: Callable[..., Any], native: bool) -> Callable[..., Any]:
        """`function(fixed, *sample)` over samples on the last axis, on the fast path."""

        def batched(fixed: Any, *samples: Any) -> Any:
            return jax.vmap(lambda *one: function(fixed, *one), -1, -1)(*samples)

        return retuned(batched) if self.fast_math and not native else batched
