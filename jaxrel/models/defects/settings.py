"""The model's keys, read and checked."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxrel.core.checks import numbers, require
from jaxrel.core.errors import at
from jaxrel.loads.duty import Duty
from jaxrel.materials.growth_laws import LAWS, law_of, with_thresholds
from jaxrel.models.defects import size_tables
from jaxrel.models.defects.mechanics import Mechanics
from jaxrel.models.defects.population import Given, Population, population_of
from jaxrel.models.defects.strength import strength_of
from jaxrel.models.inspections import Detection, detection_of
from jaxrel.part.refinement import USUAL_TOLERANCE
from jaxrel.probability.conversion import as_distribution
from jaxrel.tables.keyed import Tables

MAX_POPULATIONS, MAX_INSPECTIONS = 20, 20
_FINENESS = 0.25, 2.5  # limits of the factor on the number of cells
_LIMIT_ALONE = replace(LAWS["paris"], required=("dKth",), optional=())
_POD_FORMS = (
    'give a distribution, as { dist = "lognormal", median = 800, cov = 0.5 }, or a table, as '
    "{ sqrt_area = [300, 1500], pod = [0.2, 0.9] }. Sizes are in micrometres."
)


class InSet(NamedTuple):
    """A population, and the name of its element set. None means all the other elements."""

    population: Population
    name: str | None


def populations_of(
    population: Given | None, populations: Sequence[Mapping[str, Any]], tables: Tables
) -> list[InSet]:
    require(len(populations) <= MAX_POPULATIONS, f"give at most {MAX_POPULATIONS} populations.")
    found: list[InSet] = []

    def add(given: Given, name: str | None) -> None:
        first = sum(len(own.population.kinds) for own in found)
        found.append(InSet(population_of(given, first, tables), name))

    for number, table in enumerate(populations, 1):
        with at(f"population {number}"):
            require(isinstance(table.get("set"), str), "name its `set` of elements.")
            rest = {key: value for key, value in table.items() if key != "set"}
            add(rest["population"] if rest.keys() == {"population"} else rest, table["set"])
    if population is not None:
        with at("population"):
            add(population, None)
    return found


def _detection(pod: object, ceiling: float, misses: str | None, tables: Tables) -> Detection:
    with at("pod"):
        if isinstance(pod, Mapping):
            pod = size_tables.detection_table(pod, tables)
        else:
            require(as_distribution(pod) is not None, _POD_FORMS)
    return detection_of(pod, ceiling, misses, tables)


def mechanics_of(
    law: Any,
    tables: Tables,
    *,
    material: str | None,
    threshold: Mapping[str, Any] | None,
    fatigue_limit: Mapping[str, Any] | None,
    duty: Duty,
    inspections: Sequence[float],
    detection: tuple[object, float, str | None],
    tolerance: float,
) -> Mechanics:
    """`detection` is `pod`, `pod_ceiling` and `misses`."""
    with at("law"):
        growth = _LIMIT_ALONE if law is None else law_of(law, tables)
    if threshold is not None:
        with at("threshold"):
            growth = with_thresholds(growth, threshold, tables)
    times = np.sort(np.ravel(numbers("inspections", inspections)))
    require(len(times) <= MAX_INSPECTIONS, f"give at most {MAX_INSPECTIONS} inspections.")
    require(times >= 0, "inspections must be at 0 cycles or later.")
    require(
        bool(len(times)) == (detection[0] is not None),
        "inspections and pod go together, as in inspections = [1e5] and "
        'pod = { dist = "lognormal", median = 800, cov = 0.5 }.',
    )
    require(
        law is not None or not times.any(), "an inspection after 0 cycles needs a growth `law`."
    )
    found = _detection(*detection, tables) if len(times) else None
    strength = strength_of(replace(growth, follows_closure=True), material, fatigue_limit, tables)
    # The error is proportional to the square of a cell's width.
    fineness = float(np.clip(np.sqrt(USUAL_TOLERANCE / tolerance), *_FINENESS))
    return Mechanics(strength, law is not None, duty.block, duty.motion, times, found, fineness)
