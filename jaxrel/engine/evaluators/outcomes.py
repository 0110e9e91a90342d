"""Whatever a model returns, in one form."""

from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import replace
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxrel.core.errors import InputError
from jaxrel.core.model import Inputs, ModelFunction
from jaxrel.core.outcome import Outcome
from jaxrel_kernels.arrays import AnyArray, namespace
from jaxrel_kernels.reliability.tally import MAX_FLAGS

UNNAMED = "g"
_MOST_NAMED = MAX_FLAGS - 2  # failure and NaN are always counted


class OutcomeNames(NamedTuple):
    """Which parts a model's outcome has."""

    modes: tuple[str, ...]
    has_life: bool
    events: tuple[str, ...]
    cautions: tuple[str, ...]
    has_probability: bool

    @classmethod
    def of(cls, outcome: Outcome) -> "OutcomeNames":
        if len(outcome.events) + len(outcome.cautions) > _MOST_NAMED:
            raise InputError(f"a model may have at most {_MOST_NAMED} events and cautions.")
        return cls(
            modes=tuple(outcome.margin),
            has_life=outcome.life is not None,
            events=tuple(outcome.events),
            cautions=tuple(outcome.cautions),
            has_probability=outcome.probability is not None,
        )

    @property
    def can_fail(self) -> bool:
        """False for a model that only gives a life or outputs."""
        return bool(self.modes) or self.has_probability

    @property
    def counted_modes(self) -> tuple[str, ...]:
        """The modes that sampling counts one by one."""
        fits = len(self.modes) + len(self.events) + len(self.cautions) <= _MOST_NAMED
        return self.modes if len(self.modes) > 1 and fits else ()


class AtMean(NamedTuple):
    """A model's named numbers at the mean inputs, and the cautions that hold there."""

    outputs: Inputs
    cautions: list[str]


def _scalar(what: str, value: object, xp: ModuleType) -> AnyArray:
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


def normalised(returned: object, xp: ModuleType) -> Outcome:
    """An Outcome whose margin is a dict of scalars. `xp` is `numpy` or `jax.numpy`."""
    outcome = returned if isinstance(returned, Outcome) else Outcome(returned)
    margins, life, chance = outcome.margin, outcome.life, outcome.probability
    if margins is None and isinstance(returned, Outcome):
        margins = {}
    elif not isinstance(margins, Mapping):
        margins = {UNNAMED: margins}
    if chance is not None and (margins or life is not None):
        raise InputError("an Outcome gives either a probability, or a margin and a life.")
    if not margins and life is None and chance is None and not outcome.outputs:
        raise InputError("the model returned no margin. Return a number that is <= 0 at failure.")
    return replace(
        outcome,
        margin=OrderedDict((str(k), _scalar(f"the margin {k}", v, xp)) for k, v in margins.items()),
        life=None if life is None else _scalar("the life", life, xp),
        probability=None if chance is None else _scalar("the probability", chance, xp),
    )


def as_margin(function: ModelFunction, name: str) -> ModelFunction:
    """A model of a probability p as the margin `U - ndtri(p)`, for a standard normal input U."""

    def with_margin(**inputs: Array) -> Outcome:
        normal, outcome = inputs.pop(name), function(**inputs)
        assert isinstance(outcome, Outcome)
        p, limits = outcome.probability, jnp.finfo(normal.dtype)
        score = ndtri(jnp.clip(p, limits.tiny, 1 - limits.eps))
        margin = jnp.where((p >= 0) & (p <= 1), normal - score, jnp.nan)
        return replace(outcome, margin=margin, probability=None)

    return with_margin


def named_outputs(outcome: Outcome) -> dict[str, AnyArray]:
    main = {"life": outcome.life, "pf": outcome.probability}
    given = {name: value for name, value in main.items() if value is not None}
    return OrderedDict({**given, **outcome.outputs, **outcome.margin})


def margins_of(outcome: Outcome) -> AnyArray:
    """The margins, with the modes along a new last axis. All are NaN where the life is."""
    xp = namespace(*outcome.margin.values())
    margins = xp.stack(list(outcome.margin.values()), axis=-1)
    if outcome.life is None:
        return margins
    return xp.where(xp.isnan(outcome.life)[..., None], np.nan, margins)


def least_margin(margins: AnyArray) -> AnyArray:
    """Over the modes, which lie along the last axis. NaN counts as failure, so it becomes -inf."""
    xp = namespace(margins)
    return xp.where(xp.isnan(margins), -np.inf, margins).min(axis=-1)
