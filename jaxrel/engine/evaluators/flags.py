"""The things that are counted in each sample, by name."""

import functools
import operator
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Generic, TypeVar

import jax

from jaxrel.core.outcome import Outcome
from jaxrel.engine.evaluators.outcomes import OutcomeNames
from jaxrel_kernels.arrays import AnyArray, namespace
from jaxrel_kernels.reliability.sums import Observed

T = TypeVar("T")


@dataclass(frozen=True)
class Flags(Generic[T]):
    """One value for each thing that is counted: a condition, its count, or its probability.

    Kernels and checkpoints hold these as a bare list. Only this class knows its order.

    Attributes:
        failed: In any mode, or by NaN.
        undefined: The model gave NaN.
        modes: Empty if there is only one, or if there are too many to count one by one.
    """

    failed: T
    undefined: T
    modes: dict[str, T]
    events: dict[str, T]
    cautions: dict[str, T]

    def listed(self) -> list[T]:
        groups = self.modes, self.events, self.cautions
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
        )


def observed(outcome: Outcome, weight: AnyArray | None) -> Observed:
    """What is added up for one sample, or for each of many."""
    xp, chance = namespace(*jax.tree.leaves(outcome)), outcome.probability
    numbers = [value for value in (*outcome.margin.values(), outcome.life) if value is not None]
    problems = [xp.isnan(value) for value in numbers]
    if chance is not None:
        problems.append(~((chance >= 0) & (chance <= 1)))
    undefined = functools.reduce(operator.or_, problems)
    failed = functools.reduce(operator.or_, [g <= 0 for g in outcome.margin.values()], undefined)
    if chance is not None:
        weight = xp.where(undefined, 1.0, chance)
        failed = weight > 0
    flags = Flags(
        failed,
        undefined,
        {name: ~(outcome.margin[name] > 0) for name in OutcomeNames.of(outcome).counted_modes},
        {name: xp.asarray(event, bool) for name, event in outcome.events.items()},
        {text: xp.asarray(caution, bool) for text, caution in outcome.cautions.items()},
    )
    if chance is not None:
        return Observed(flags.listed(), weight=weight)
    if weight is not None:
        # Weights are only good where the part fails, so that is where everything is counted.
        return Observed([flag & failed for flag in flags.listed()], weight=weight)
    life = None if outcome.life is None else xp.where(undefined, 0, outcome.life)
    return Observed(flags.listed(), life=life)
