"""Converts whatever a model returns to one standard form."""

from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import replace
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.errors import InputError
from jaxrel.core.model import Inputs, ModelFunction
from jaxrel.core.outcome import Outcome, as_probability
from jaxrel.core.system import System, event_of
from jaxrel_kernels.arrays import AnyArray, namespace
from jaxrel_kernels.compiling.selection import smaller
from jaxrel_kernels.random.tails import normal_score
from jaxrel_kernels.reliability import logic
from jaxrel_kernels.reliability.logic import Event
from jaxrel_kernels.reliability.tally import MAX_FLAGS

UNNAMED = "g"
MAX_MODES = 10_000
_MOST_NAMED = MAX_FLAGS - 2  # two flags are always taken, for failure and for NaN


class Elements(NamedTuple):
    """A vector margin. Its modes lie along the last axis."""

    margins: AnyArray


class OutcomeNames(NamedTuple):
    """The names of the parts that a model's outcome has.

    Attributes:
        system: The event that the part fails, with the modes as its conditions.
    """

    modes: tuple[str, ...]
    has_life: bool
    events: tuple[str, ...]
    cautions: tuple[str, ...]
    has_probability: bool
    system: Event
    is_series: bool

    @classmethod
    def of(cls, outcome: Outcome, system: System = "series") -> "OutcomeNames":
        if len(outcome.events) + len(outcome.cautions) > _MOST_NAMED:
            raise InputError(f"a model may have at most {_MOST_NAMED} events and cautions.")
        modes: list[str] = []
        for name, margin in outcome.margin.items():
            if isinstance(margin, Elements):
                modes += [f"{name}[{k}]" for k in range(margin.margins.shape[-1])]
            else:
                modes.append(name)
        event = event_of(system, modes)
        return cls(
            modes=tuple(modes),
            has_life=outcome.life is not None,
            events=tuple(outcome.events),
            cautions=tuple(outcome.cautions),
            has_probability=outcome.probability is not None,
            system=event,
            is_series=event == event_of("series", modes),
        )

    @property
    def can_fail(self) -> bool:
        """Whether the model defines failure. It does not if it returns only a life or outputs."""
        return bool(self.modes) or self.has_probability

    @property
    def counted_modes(self) -> tuple[str, ...]:
        """The modes whose failures are counted separately during sampling."""
        flags = len(self.modes) * (1 if self.is_series else 2)
        fits = flags + len(self.events) + len(self.cautions) <= _MOST_NAMED
        return self.modes if len(self.modes) > 1 and fits else ()

    def system_in_words(self) -> str:
        system, count = self.system, len(self.modes)
        if not isinstance(system, logic.AtLeast) or system.parts != tuple(range(count)):
            return "the part fails when all the modes of any one cut set fail"
        how_many = "all" if system.count == count else f"at least {system.count} of the"
        return f"the part fails when {how_many} {count} modes fail"

    def system_margin(self, margins: AnyArray) -> AnyArray:
        """Combine the margins of the modes. NaN in any mode counts as failure, and gives -inf."""
        xp = namespace(margins)
        return xp.where(xp.isnan(margins).any(axis=-1), -np.inf, logic.margin(self.system, margins))


class AtMean(NamedTuple):
    """A model's named outputs at the mean inputs, and the cautions that apply there."""

    outputs: Inputs
    cautions: list[str]


def _real(what: str, value: object, xp: ModuleType) -> AnyArray:
    if value is None or isinstance(value, str | tuple | list | Mapping):
        raise InputError(
            f"{what} must be one number, not {type(value).__name__}. Check the `return` statement "
            "of the function."
        )
    array = xp.asarray(value)
    if array.dtype == bool:
        raise InputError(
            f"{what} is true or false, but it must be a number. Return a margin such as R - S, "
            "not a comparison such as R < S."
        )
    if array.dtype.kind == "c":  # Python gives a complex root of a negative number
        array = xp.where(array.imag == 0, array.real, np.nan)
    return array * 1.0


def _scalar(what: str, value: object, xp: ModuleType) -> AnyArray:
    array = _real(what, value, xp)
    if array.size != 1:
        raise InputError(
            f"{what} has {array.size} elements for one sample, but it must be one number."
        )
    return array.reshape(())


def _margin(name: str, value: object, xp: ModuleType) -> AnyArray | Elements:
    array = _real(f"the margin {name}", value, xp)
    if array.size == 1:
        return array.reshape(())
    if not 1 < array.size <= MAX_MODES or array.size != max(array.shape):
        raise InputError(
            f"the margin {name} has the shape {array.shape} for one sample. Give a number, or a "
            f"vector of up to {MAX_MODES:,} failure modes."
        )
    return Elements(array.ravel())


def normalised(returned: object, xp: ModuleType) -> Outcome:
    """Return an Outcome whose margin is a dict of scalars and `Elements`.

    `xp` is the module `numpy` or `jax.numpy`.
    """
    outcome = returned if isinstance(returned, Outcome) else Outcome(returned)
    margins, life, chance = outcome.margin, outcome.life, outcome.probability
    if margins is None and isinstance(returned, Outcome):
        margins = {}
    elif not isinstance(margins, Mapping):
        margins = {UNNAMED: margins}
    if chance is not None and (life is not None or isinstance(outcome.margin, Mapping)):
        raise InputError(
            "an Outcome with a probability can have one margin, and no life. It cannot give both "
            "kinds."
        )
    if chance is not None and margins:
        chance, margins = as_probability(outcome, xp).probability, {}
    if not margins and life is None and chance is None and not outcome.outputs:
        raise InputError("the model returned no margin. Return a number that is <= 0 at failure.")
    return replace(
        outcome,
        margin=OrderedDict((str(k), _margin(k, v, xp)) for k, v in margins.items()),
        life=None if life is None else _scalar("the life", life, xp),
        probability=None if chance is None else _scalar("the probability", chance, xp),
    )


def as_margin(function: ModelFunction, name: str) -> ModelFunction:
    """Convert a model of a probability p to the margin `U - ndtri(p)`.

    U is a new standard normal input, called `name`.
    """

    def converted(**inputs: Array) -> Outcome:
        normal, outcome = inputs.pop(name), function(**inputs)
        assert isinstance(outcome, Outcome)
        p = jnp.asarray(outcome.probability, normal.dtype)
        margin = jnp.where((p >= 0) & (p <= 1), normal - normal_score(p), jnp.nan)
        if outcome.margin is not None:
            margin = smaller(margin, outcome.margin)
        return replace(outcome, margin=margin, probability=None)

    return converted


def named_outputs(outcome: Outcome) -> dict[str, AnyArray]:
    main = {"life": outcome.life, "pf": outcome.probability}
    given = {name: value for name, value in main.items() if value is not None}
    margins = {k: m.margins if isinstance(m, Elements) else m for k, m in outcome.margin.items()}
    return OrderedDict({**given, **outcome.outputs, **margins})


def margins_of(outcome: Outcome) -> AnyArray:
    """Return the margins, with the modes along a new last axis. They are NaN if the life is NaN."""
    each = [m.margins if isinstance(m, Elements) else m[..., None] for m in outcome.margin.values()]
    xp = namespace(*each)
    margins = xp.concatenate(each, axis=-1) if len(each) > 1 else each[0]
    if outcome.life is None:
        return margins
    return xp.where(xp.isnan(outcome.life)[..., None], np.nan, margins)
