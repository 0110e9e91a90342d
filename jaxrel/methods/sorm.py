"""The second-order reliability method."""

from typing import Unpack

from jaxrel.core.problem import Problem
from jaxrel.core.result import Result
from jaxrel.engine.asymptotic import by_design_points
from jaxrel.engine.settings import Settings


def sorm(
    problem: Problem,
    *,
    starts: int | None = None,
    check: bool | None = None,
    **settings: Unpack[Settings],
) -> Result:
    """The second-order reliability method. It takes the arguments of `form`.

    Each design point carries pf by Breitung, Hohenbichler and Tvedt. `pf` joins Hohenbichler's
    values, and `beta` is `-ndtri(pf)`.
    """
    return by_design_points("sorm", problem, starts, check, **settings)
