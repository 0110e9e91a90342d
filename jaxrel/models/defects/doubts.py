"""Warnings where the risk lies beyond the data, or beyond the model's range of validity."""

import math
from collections.abc import Iterator

import numpy as np
from jax import Array

from jaxrel.core.model import Inputs
from jaxrel.core.summary import number, percent
from jaxrel.models.defects.population import Population
from jaxrel.models.defects.risks import Killers
from jaxrel.models.defects.view import PopulationAssessment

_NOTABLE = 0.1  # fraction of the failures
_FAR_BEYOND = 2.0  # times the largest size that was measured
# Limits on the stress change across a defect's radius, and on radius / half wall thickness.
_STEEP, _THIN = 0.1, 0.2


def of_population(population: Population, x: Inputs) -> Iterator[str]:
    for kind in population.kinds:
        if (bound := kind.bound(x)) < math.inf:
            yield (
                f"This population has no defect over {number(bound, 3)} um, so pf can be "
                "exactly 0. Measurements seldom prove such an upper bound. Compare the result "
                "with that of an exponential tail."
            )


def _of_sizes(view: PopulationAssessment, killers: Killers) -> Iterator[str]:
    for k, population in enumerate(view.physics.populations):
        share, sizes = killers.share * (killers.member == k), killers.critical
        counts = np.array(view.runner.call(_log_counts, view.x, np.log(sizes), own=population))
        for kind, part in zip(population.kinds, counts, strict=True):
            own = share * np.exp(part - np.logaddexp.reduce(counts))
            least, most = kind.known_span(view.x)
            if (under := own @ (sizes < least)) > _NOTABLE:
                yield (
                    f"For {percent(under)} of the risk, the critical size is under "
                    f"{number(least, 3)} um, where the population is only extrapolated. Fit the "
                    "population from a lower threshold."
                )
            if (over := own @ (sizes > _FAR_BEYOND * most)) > _NOTABLE:
                yield (
                    f"For {percent(over)} of the risk, the critical size is over "
                    f"{_FAR_BEYOND:g} times the largest measured, {number(most, 3)} um. So pf "
                    "depends on the assumed shape of the tail, and a rarer kind of defect may "
                    "govern. Scan a larger volume."
                )


def _log_counts(x: Inputs, sizes: Array, *, own: Population) -> list[Array]:
    return own.log_counts(x, sizes)


def of_killers(view: PopulationAssessment, killers: Killers) -> Iterator[str]:
    yield from _of_sizes(view, killers)
    radius = killers.critical / (1000 * math.sqrt(math.pi))
    if (steep := killers.share @ (radius * killers.falls > _STEEP)) > 2 * _NOTABLE:
        yield (
            f"For {percent(steep)} of the risk, the stress changes by over {percent(_STEEP)} "
            "across the radius of a critical defect. The model uses the stress at the defect's "
            "centre, so pf is only approximate."
        )
    if (thin := killers.share @ (radius > _THIN * killers.reach)) > 2 * _NOTABLE:
        yield (
            f"For {percent(thin)} of the risk, a critical defect is not small compared with the "
            "wall thickness. Its real K is then higher than the model's K, so pf may be too low."
        )
