"""The flags that are counted for each sample: failure, NaN, modes, events and cautions."""

import functools
import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Generic, TypeVar

import jax

from jaxrel.core.errors import InputError
from jaxrel.core.outcome import Outcome
from jaxrel.engine.evaluators.outcomes import Elements, OutcomeNames, margins_of
from jaxrel_kernels.arrays import AnyArray, namespace
from jaxrel_kernels.reliability import logic
from jaxrel_kernels.reliability.sums import Observed

T = TypeVar("T")


@dataclass(frozen=True)
class Flags(Generic[T]):
    """One value for each flag. The value is a truth value, a count or a probability.

    Kernels and checkpoints store these values as a plain list. Only this class knows their order.

    Attributes:
        failed: The part failed in any mode, or the model gave NaN.
        undefined: The model gave NaN.
        modes: The failure of each mode. Empty if there is only one mode, or too many to count.
        with_system: The failure of each mode together with failure of the part. Empty for a series
            system, where it would be the same as `modes`.
    """

    failed: T
    undefined: T
    modes: dict[str, T]
    events: dict[str, T]
    cautions: dict[str, T]
    with_system: dict[str, T]

    def listed(self) -> list[T]:
        groups = self.modes, self.events, self.cautions, self.with_system
        return [self.failed, self.undefined, *(v for group in groups for v in group.values())]

    @classmethod
    def named(cls, names: OutcomeNames, listed: Iterable[T]) -> "Flags[T]":
        values = iter(listed)
        return cls(
            failed=next(values),
            undefined=next(values),
            modes={name: next(values) for name in names.counted_modes},
            events={name: next(values) for name in names.events},
            cautions={name: next(values) for name in names.cautions},
            with_system={k: next(values) for k in names.counted_modes if not names.is_series},
        )


def _each_mode(outcome: Outcome) -> list[AnyArray]:
    """Return whether each mode has failed."""
    found = []
    for margin in outcome.margin.values():
        if isinstance(margin, Elements):
            found += [~(margin.margins[..., k] > 0) for k in range(margin.margins.shape[-1])]
        else:
            found.append(~(margin > 0))
    return found


def _in_any_mode(test: Callable[[AnyArray], AnyArray], outcome: Outcome) -> list[AnyArray]:
    xp, margins = namespace(*jax.tree.leaves(outcome)), outcome.margin.values()
    return [xp.any(test(m.margins), -1) if isinstance(m, Elements) else test(m) for m in margins]


def _system_fails(outcome: Outcome, names: OutcomeNames) -> list[AnyArray]:
    """Return a list of flags. The part fails if any one of them is true."""
    if names.is_series:
        return _in_any_mode(lambda g: g <= 0, outcome)
    parts = names.system.parts if isinstance(names.system, logic.AtLeast) else ()
    if max(len(names.modes), len(parts)) <= logic.MOST_WRITTEN_OUT:
        return [logic.holds(names.system, _each_mode(outcome))]
    return [logic.margin(names.system, margins_of(outcome)) <= 0]


def observed(outcome: Outcome, weight: AnyArray | None, names: OutcomeNames) -> Observed:
    """Return the values to add up, for one sample or for an array of samples."""
    xp, chance = namespace(*jax.tree.leaves(outcome)), outcome.probability
    problems = _in_any_mode(xp.isnan, outcome)
    if outcome.life is not None:
        problems.append(xp.isnan(outcome.life))
    if chance is not None:
        problems.append(~((chance >= 0) & (chance <= 1)))
    if not problems:
        raise InputError(
            "this method needs a margin or a life, and the model returns only outputs. Return a "
            "margin that is <= 0 at failure, or use sobol_indices for the variance of an output."
        )
    undefined = functools.reduce(operator.or_, problems)
    failed = functools.reduce(operator.or_, _system_fails(outcome, names), undefined)
    if chance is not None:
        weight = xp.where(undefined, 1.0, chance)
        failed = weight > 0
    modes = dict(zip(names.modes, _each_mode(outcome), strict=True)) if names.counted_modes else {}
    flags = Flags(
        failed,
        undefined,
        modes,
        {name: xp.asarray(event, bool) for name, event in outcome.events.items()},
        {text: xp.asarray(caution, bool) for text, caution in outcome.cautions.items()},
        {} if names.is_series else {name: flag & failed for name, flag in modes.items()},
    )
    if chance is not None:
        return Observed(flags.listed(), weight=weight)
    if weight is not None:
        # The weights are reliable only where the part fails, so count every flag only there.
        return Observed([flag & failed for flag in flags.listed()], weight=weight)
    life = None if outcome.life is None else xp.where(undefined, 0, outcome.life)
    return Observed(flags.listed(), life=life)
