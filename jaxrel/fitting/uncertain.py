"""A fitted input whose parameters are random too, so that pf includes the doubt about them."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxrel.fitting.likelihood import Maximum
from jaxrel.probability.conditional import Conditional
from jaxrel.probability.families import Normal

NOTE = (
    "The study's inputs that end in _fit1, _fit2 and so on are the fit's own uncertainty, as in "
    "Wald's intervals. With under ten failures it is still too small."
)
_STEP = 1e-5


class Spread(NamedTuple):
    """A parameter is its `value` plus `slopes` times standard normals.

    If it `is_positive`, that holds for its logarithm.
    """

    value: float
    slopes: np.ndarray
    is_positive: bool

    def formula(self, name: str) -> str | float:
        terms = [f"{s:+.6g}*{name}_fit{k}" for k, s in enumerate(self.slopes, 1) if s]
        moved = " ".join(terms).replace(" +", " + ").replace(" -", " - ")
        if not terms:
            return self.value
        if self.is_positive:
            return f"{self.value:.8g} * exp({moved.removeprefix('+')})"
        return f"{self.value:.8g} {moved[0]} {moved[1:]}"


class Inputs(NamedTuple):
    """As lines of a study, and for a `Problem`."""

    study: str
    inputs: dict[str, Any]


def spread_of(
    parameters: Callable[[np.ndarray], Mapping[str, Any]], best: Maximum, positive: Collection[str]
) -> dict[str, Spread]:
    """`parameters` maps the free numbers of the fit to the named ones."""

    def scaled(t: np.ndarray) -> np.ndarray:
        return np.array([np.log(v) if k in positive else v for k, v in parameters(t).items()])

    steps = _STEP * np.linalg.cholesky(best.covariance).T
    slopes = np.array([scaled(best.at + h) - scaled(best.at - h) for h in steps]).T / (2 * _STEP)
    values = parameters(best.at).items()
    return {
        k: Spread(float(v), row, k in positive) for (k, v), row in zip(values, slopes, strict=True)
    }


def inputs(name: str, dist: str, family: Any, spreads: Mapping[str, Spread]) -> Inputs:
    count = len(next(iter(spreads.values())).slopes)
    helpers = [f"{name}_fit{k}" for k in range(1, count + 1)]
    formulas: dict[str, Any] = {key: spread.formula(name) for key, spread in spreads.items()}
    written = (
        f'{k} = "{v}"' if isinstance(v, str) else f"{k} = {v:.8g}" for k, v in formulas.items()
    )
    lines = [f'{helper} = {{ dist = "normal", mean = 0, std = 1 }}' for helper in helpers]
    lines.append(f'{name} = {{ dist = "{dist}", {", ".join(written)} }}')
    given: dict[str, Any] = dict.fromkeys(helpers, Normal(0.0, 1.0))
    return Inputs("\n".join(lines), given | {name: Conditional(family, **formulas)})
