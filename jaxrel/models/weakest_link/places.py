"""Which flaws lie where, from the model's `populations`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxrel.core.checks import numbers, require
from jaxrel.core.errors import InputError, at, only
from jaxrel.fe.selection import in_set
from jaxrel.fe.surface import cuts_of
from jaxrel.models.weakest_link.law import Flaws
from jaxrel.part.hazard.model import Population
from jaxrel.part.part import Part
from jaxrel.probability.conversion import as_distribution

_POPULATION_KEYS = ("set", "surface", "flaws", "except_planes", "A0")


def flaw_sizes(flaws: Any) -> Any:
    law = as_distribution(flaws)
    if flaws is not None and (law is None or law.count):
        raise InputError(
            'flaws must be one distribution, as in { dist = "gumbel", mean = 0.1, std = 0.03 }.'
        )
    return law


def _population(part: Part, base: Flaws, table: Mapping[str, Any], rest: np.ndarray) -> Population:
    """Read one entry of `populations`.

    The elements of a volume population are removed from `rest`.
    """
    known = [*_POPULATION_KEYS, *base.known]
    only(table, *known)
    surface, constants = (
        table.get("surface", False),
        {k: v for k, v in table.items() if k in base.known},
    )
    require(isinstance(surface, bool), "surface must be true or false.")
    require(surface or "set" in table, "give a `set` of elements, or surface = true.")
    require(
        surface == ("A0" in table), "A0, the area that contains one flaw, goes with surface = true."
    )
    require(
        not (base.law.weibull and "flaws" in table),
        "the Weibull law has no flaw sizes. Remove the key `flaws`.",
    )
    name, member = "surface", np.ones(len(rest), bool)
    if "set" in table:
        name, member = in_set(part.field, table["set"])
        if surface:
            name += " surface"
    planes = table.get("except_planes", {})
    require(
        isinstance(planes, Mapping) and set(planes) <= set("xyz"),
        "write except_planes as { x = 0 }.",
    )
    if surface:
        constants["V0"] = table["A0"]
    else:
        require(
            rest[member].all(),
            f"the set {name} overlaps an earlier set. Each element can have only one population.",
        )
        rest &= ~member
    flaws = replace(
        base,
        law=replace(base.law, sizes=flaw_sizes(table["flaws"])) if "flaws" in table else base.law,
        fixed={
            key: numbers(key, value)
            for key, value in constants.items()
            if not isinstance(value, str)
        },
        named=tuple((key, value) for key, value in constants.items() if isinstance(value, str)),
    )
    return Population(name, flaws, member, [*part.cuts, *cuts_of(planes)] if surface else None)


def populations_in(
    part: Part, base: Flaws, tables: Sequence[Mapping[str, Any]]
) -> list[Population]:
    rest, populations = np.ones_like(part.left_out), []
    for number, table in enumerate(tables, 1):
        with at(f"population {number}"):
            populations.append(_population(part, base, table, rest))
    others = Population("volume" if rest.all() else "the rest", base, rest)
    return [others, *populations] if rest.any() else populations
