"""Sets of inputs at which to test an approximation. They include the tails, where parts fail."""

from typing import NamedTuple

import numpy as np

from jaxrel.core.model import Inputs, ModelContext
from jaxrel.core.result import Result

_DISTANCES = 2.0, 3.5, 5.0  # in standard normal space; pf is about 2e-2, 2e-4 and 3e-7
_MOST_DESIGN_POINTS, _TAILS = 3, 16


class Scenario(NamedTuple):
    """A value for every input, and the distance from the medians in standard normal space."""

    inputs: Inputs
    distance: float


def scenarios(context: ModelContext, count: int, seed: int = 0) -> list[Scenario]:
    """The means, then pairs of opposite points, up to `count` in all. It ignores correlation."""
    found, random = [Scenario(context.means, 0.0)], context.distributions
    pairs = (count - 1) // 2
    if not random or not pairs:
        return found
    generator = np.random.default_rng(seed)
    scores = {
        name: generator.standard_normal((pairs, *np.shape(context.means[name]))) for name in random
    }
    lengths = np.sqrt(sum((u**2).reshape(pairs, -1).sum(axis=1) for u in scores.values()))
    distances = np.repeat(np.resize(_DISTANCES, pairs), 2)
    scales = distances / np.repeat(lengths, 2) * np.resize([1, -1], 2 * pairs)
    values = {
        name: random[name].from_normal((np.repeat(u, 2, axis=0).T * scales).T)
        for name, u in scores.items()
    }
    for k, distance in enumerate(distances):
        inputs = {**context.means, **{name: column[k] for name, column in values.items()}}
        found.append(Scenario(inputs, float(distance)))
    return found


def tails(context: ModelContext) -> list[Scenario]:
    """Scenarios away from the means, to be searched for those that cause failure."""
    return scenarios(context, _TAILS + 1)[1:]


def at_design_points(context: ModelContext, result: Result) -> list[Scenario]:
    """The scenarios at the design points, if the analysis searched for any."""
    return [
        Scenario({name: point.x.get(name, mean) for name, mean in context.means.items()}, 0.0)
        for point in (result.design_points or [])[:_MOST_DESIGN_POINTS]
    ]


def stacked(some: list[Scenario]) -> dict[str, np.ndarray]:
    """Each input, with the scenarios along a new first axis."""
    return {name: np.array([s.inputs[name] for s in some], float) for name in some[0].inputs}
