"""The first-order reliability method."""

from typing import Unpack

from jaxrel.core.problem import Problem
from jaxrel.core.result import Result
from jaxrel.engine.asymptotic import by_design_points
from jaxrel.engine.settings import Settings


def form(
    problem: Problem,
    *,
    starts: int | None = None,
    check: bool | None = None,
    **settings: Unpack[Settings],
) -> Result:
    """The first-order reliability method, from many starts at once.

    `beta` is the nearest design point's, and `pf` joins the half-spaces of them all. Finding none
    raises AnalysisError, or gives NaN inside `jit`, `grad` or `vmap`.

    Args:
        problem: The model and its inputs.
        starts: For each failure mode; 33 by default, and fewer for a costly model.
        check: Compare with a short run of importance sampling, and warn if they are over 20%
            apart. By default this is done where it takes under a second.

    >>> import jaxrel as jr
    >>> problem = jr.Problem(lambda R, S: R - S, {"R": jr.Normal(20, 3), "S": jr.Normal(5, 4)})
    >>> round(jr.form(problem).beta, 6)
    3.0
    """
    return by_design_points("form", problem, starts, check, **settings)
