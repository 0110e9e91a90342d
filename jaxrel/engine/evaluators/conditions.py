"""Describes the failure of a model as smooth conditions, joined by "and" and "or".

A condition is a smooth margin, and it "holds" where that margin is 0 or less. A cut set is a group
of conditions that make the part fail when they all hold. A switch is a choice in the model, such as
a `where`.
"""

import functools
from collections import OrderedDict
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.core.checks import is_traced
from jaxrel.core.model import Inputs
from jaxrel.core.outcome import Outcome
from jaxrel.engine.evaluators import stages
from jaxrel.engine.evaluators.evaluator import Evaluator
from jaxrel.engine.evaluators.jax_function import JaxFunction
from jaxrel.engine.evaluators.outcomes import Elements, OutcomeNames, margins_of
from jaxrel.probability.joint import Joint
from jaxrel.runtime.precision import concrete
from jaxrel_kernels.arrays import AnyArray, namespace
from jaxrel_kernels.compiling.dataflow import Arrays, Dependence, Graph
from jaxrel_kernels.compiling.program import Program
from jaxrel_kernels.reliability import logic, unfolding
from jaxrel_kernels.reliability.choices import KNOWN_CALLS, Choices
from jaxrel_kernels.reliability.logic import Event
from jaxrel_kernels.reliability.rescalings import SCORES, Rescalings

MOST_CUT_SETS, LARGEST_CUT_SET = 10_000, 128
_MOST_STEPS = 20_000  # a function with more equations than this is not split into conditions


class CutSets(NamedTuple):
    """The cut sets of a system, which are the ways in which it can fail.

    Attributes:
        conditions: The condition numbers, with shape (cut sets, conditions), padded with -1.
        mode: The failure mode of each cut set. All are 0 unless the system is a series.
        sides: An array with shape (cut sets, switches). An entry is 1 or -1 for the side of the
            switch on which the cut set lies, or 0 if the switch does not matter to it.
    """

    conditions: np.ndarray
    mode: np.ndarray
    sides: np.ndarray

    @property
    def is_single(self) -> np.ndarray:
        return (self.conditions >= 0).sum(axis=1) == 1

    def overlaps(self, chosen: np.ndarray) -> np.ndarray:
        """Return, for each pair of the chosen cut sets, whether both can hold at the same point."""
        sides = self.sides[chosen]
        return np.abs(sides) @ np.abs(sides).T == sides @ sides.T


@dataclass(frozen=True)
class Logic:
    """How the conditions combine to make each mode, and the whole part, fail.

    Attributes:
        count: The number of conditions.
        is_guessed: Whether the conditions were extracted from the code of the model. If so, the
            true margin of the system follows their margins as one more entry.
    """

    count: int
    by_mode: tuple[Event, ...]
    system: Event
    is_series: bool
    is_guessed: bool

    @property
    def targets(self) -> tuple[Event, ...]:
        """The events that have a beta of their own: the modes of a series, or else the system."""
        return self.by_mode if self.is_series else (self.system,)

    def fails(self, names: OutcomeNames, margins: AnyArray) -> AnyArray:
        """Return whether the part fails, according to the model's own margin.

        `names` and `margins` come from the evaluator of the conditions.
        """
        true = margins[..., self.count] if self.is_guessed else names.system_margin(margins)
        return namespace(true).logical_not(true > 0)

    @property
    def has_switch(self) -> bool:
        return self.cut_sets is not None and bool(self.cut_sets.sides.size)

    @functools.cached_property
    def cut_sets(self) -> CutSets | None:
        """The cut sets, or None if there are too many or one of them is too large."""
        if sum(map(logic.cut_set_count, self.targets)) > MOST_CUT_SETS:
            return None
        found = [(k, own) for k, event in enumerate(self.targets) for own in logic.cut_sets(event)]
        width = max((len(own.conditions) for _, own in found), default=0)
        if not 0 < width <= LARGEST_CUT_SET:
            return None
        switches = dict.fromkeys(on for _, own in found for on, _ in own.sides)
        columns = {on: k for k, on in enumerate(switches)}
        table, sides = np.full((len(found), width), -1), np.zeros((len(found), len(columns)))
        for row, (_, own) in enumerate(found):
            table[row, : len(own.conditions)] = sorted(own.conditions)
            for on, holds in own.sides:
                sides[row, columns[on]] = 1 if holds else -1
        return CutSets(table, np.array([mode for mode, _ in found]), sides)


jax.tree_util.register_static(Logic)


def too_many_cut_sets() -> str:
    return (
        f"the system has over {MOST_CUT_SETS:,} cut sets, or a cut set of over {LARGEST_CUT_SET} "
        "conditions. That is too large for a design point search."
    )


class Conditions(NamedTuple):
    """The conditions and their logic. `evaluator` returns the conditions in place of the modes."""

    evaluator: Evaluator
    logic: Logic

    @classmethod
    def of_modes(cls, evaluator: Evaluator) -> "Conditions":
        """Return the conditions in which each failure mode is one condition."""
        names, count = evaluator.names, len(evaluator.names.modes)
        own = Logic(count, tuple(range(count)), names.system, names.is_series, is_guessed=False)
        return cls(evaluator, own)


def _at_scores(evaluator: Evaluator) -> Inputs:
    """Return the value of each random input at each of `SCORES`.

    Traced and conditional inputs are left out.
    """
    known = OrderedDict(
        (k, d) for k, d in evaluator.joint.distributions.items() if not (is_traced(d) or d.parents)
    )
    joint = Joint(known, OrderedDict())
    if not known:
        return {}
    with concrete():
        points = np.tile(SCORES[:, None], joint.dimension)
        return evaluator.runner.host.call(stages.at_points, joint, points, runs=0, dtype="float64")


def looked_into(evaluator: Evaluator, means: Inputs) -> Conditions:
    """Split each mode into conditions at each `min`, `max`, `abs` and `where` that JAX can see."""
    if not isinstance(evaluator, JaxFunction) or evaluator.limit.program.code.steps > _MOST_STEPS:
        return Conditions.of_modes(evaluator)
    joint, program, names = evaluator.joint, evaluator.limit.program, evaluator.names
    shapes = joint.shapes(evaluator.precision)
    kinds = {
        k: Dependence.RANDOM if k in joint.distributions else Dependence.PARAMETER for k in shapes
    }
    examples = {name: means[name] for name in shapes}
    graph = Graph(program, jax.tree.leaves(kinds), jax.tree.leaves(examples), KNOWN_CALLS)

    @functools.cache
    def along() -> list[Arrays]:
        scored = _at_scores(evaluator)
        rows = ({name: values[k] for name, values in scored.items()} for k in range(len(SCORES)))
        return [graph.at(jax.tree.leaves(examples | row)) for row in rows] if scored else []

    outcome: Outcome = jax.tree.unflatten(program.code.tree, graph.results)
    margins = jax.tree.leaves(outcome.margin)
    choices = Choices(graph, Rescalings(graph.values, along))
    if not unfolding.has_anything_inside(graph, choices, margins):
        return Conditions.of_modes(evaluator)
    events: list[Event] = []

    def unfolded(values: Inputs) -> Outcome:
        arrays = graph.arrays(jax.tree.leaves(values))
        unfolder = unfolding.Unfolder(graph, choices, arrays)
        events[:] = [event for margin in margins for event in unfolder.failures(margin)]
        true = jax.tree.map(
            lambda v: jnp.asarray(arrays[v]), Outcome(outcome.margin, life=outcome.life)
        )
        system = logic.margin(names.system, margins_of(true))
        system = jnp.where(jnp.isnan(margins_of(true)).any(), jnp.nan, system)
        return Outcome(OrderedDict(condition=Elements(unfolder.conditions()), system=system))

    inside, result = Program.trace(unfolded, shapes)
    own = OutcomeNames.of(result)
    limit = replace(evaluator.limit, program=inside, names=own)
    by_mode, count = tuple(events), len(own.modes) - 1
    system = logic.substituted(names.system, by_mode)
    return Conditions(
        evaluator.with_limit(limit), Logic(count, by_mode, system, names.is_series, is_guessed=True)
    )
