"""Builds the `ModelContext` that the engine passes to the hooks of a `Model`."""

import functools
from collections.abc import Iterator
from dataclasses import replace

import jax
import numpy as np

from jaxrel.core.checks import is_traced
from jaxrel.core.model import Inputs, ModelContext, ModelFunction, RandomInput
from jaxrel.core.outcome import Outcome
from jaxrel.engine import streams
from jaxrel.engine.evaluators.choice import Subject, evaluator_for
from jaxrel.engine.evaluators.evaluator import Evaluator
from jaxrel.probability.joint import Joint
from jaxrel.probability.marginal import Marginal
from jaxrel.runtime.precision import concrete

_PIECE = 1024
_PLOT_COST = 1e10  # operations, which take a second or two


def context_of(subject: Subject, evaluator: Evaluator | None = None) -> ModelContext:
    """Return the context for a model's hooks.

    Pass the evaluator of the analysis once it exists, so that plots reuse its kernel.
    """

    @functools.cache
    def evaluator_of(function: ModelFunction | None) -> Evaluator:
        if evaluator and not function and evaluator.precision == "float64":
            return evaluator
        return evaluator_for(replace(subject, function=function or subject.function), "float64")[0]

    def at_points(points: np.ndarray, function: ModelFunction | None = None) -> Outcome:
        with concrete():
            return evaluator_of(function).outcomes_for(len(points))(points)

    def sample(most: int, function: ModelFunction | None = None) -> Iterator[Outcome]:
        with concrete():
            chosen = evaluator_of(function)
            if not subject.joint.distributions:
                return iter([jax.tree.map(lambda a: np.asarray(a)[None], chosen.mean_outcome())])
            count = min(max(int(_PLOT_COST / chosen.cost) // _PIECE, 1) * _PIECE, most)
            # Plots use a fixed seed, so that they do not change with the seed of the analysis.
            pieces = chosen.plain_samples(streams.key(0, streams.Stream.PLOTS), count, _PIECE)
        return (outcome for _, outcome in pieces)

    joint = subject.joint
    means = {} if is_traced(joint) else subject.means
    random: dict[str, RandomInput] = {
        name: Marginal(joint, name) if distribution.parents else distribution
        for name, distribution in joint.distributions.items()
    }

    def inputs_at(points: np.ndarray) -> Inputs:
        return subject.runner.host.call(_inputs_at, joint.random_part(), points)

    return ModelContext(
        joint.fixed,
        random,
        means,
        subject.runner,
        sample,
        at_points,
        joint.dimension,
        inputs_at,
        subject.memo,
    )


def _inputs_at(joint: Joint, points: jax.Array) -> Inputs:
    return jax.vmap(joint.for_sampling().random_at)(points)
