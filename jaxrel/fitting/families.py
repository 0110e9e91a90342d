"""The families that can be fitted: their free parameters, and where the search begins."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxrel.fitting import variables
from jaxrel.fitting.likelihood import Fitted, Free, Likelihood, beyond, inside, real
from jaxrel.fitting.observations import Observations
from jaxrel.probability.distribution import Distribution
from jaxrel.probability.names import FAMILIES

MIXTURES = "weibull-mixture", "lognormal-mixture", "normal-mixture"
SIGNED = "normal", "gumbel", "gumbel-min", "gev", "student", "uniform", "triangular", "poisson"
# Their likelihood is highest with an end on a value, which would rule out any value beyond it.
WITH_ENDS = "uniform", "triangular", "loguniform", "pareto"
NAMES = [
    *(n for n in FAMILIES if n not in ("discrete", "tabulated", "samples", "mixture")),
    *MIXTURES,
]
_SPLITS = 0.05, 0.25, 0.5, 0.75, 0.95
_FEWEST_IN_PART, _NARROWEST_PART = 2.5, 0.01  # a spike on a few values has any likelihood


@dataclass(frozen=True)
class Family:
    """The law of one of `NAMES`. The parameters of a mixture's parts end in _1 and _2."""

    name: str

    @property
    def part(self) -> str:
        return self.name.removesuffix("-mixture")

    def __call__(self, values: dict[str, Any], given: Any = None) -> Distribution:
        return variables.built(self.table(values))

    def table(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """As a study writes it."""
        if self.name not in MIXTURES:
            return {"dist": self.name, **values}
        parts = ({k[:-2]: v for k, v in values.items() if k.endswith(n)} for n in ("_1", "_2"))
        first, second = ({"dist": self.part, **own} for own in parts)
        return {"dist": "mixture", "share": values["share"], "first": first, "second": second}


def free_of(name: str, x: np.ndarray, high: float | None = None) -> dict[str, Free]:
    mean, std, least, most = x.mean(), x.std(), x.min(), x.max()
    logs = np.log(x) if least > 0 else x
    mu, sigma, gap = logs.mean(), logs.std(), std / len(x) ** 0.5
    scale, ends = beyond(0, std), (beyond(least, least - gap), beyond(most, most + gap))
    match name:
        case "normal":
            return {"mean": real(mean, std), "std": scale}
        case "lognormal":
            return {"mu": real(mu, sigma), "sigma": beyond(0, sigma)}
        case "weibull" | "frechet":
            start = math.exp(mu + sigma if name == "weibull" else mu - sigma)
            return {"shape": beyond(0, 1 / sigma), "scale": beyond(0, start)}
        case "gumbel" | "gumbel-min":
            return {"location": real(mean, std), "scale": scale}
        case "gev":
            return {"location": real(mean, std), "scale": scale, "shape": inside(-0.9, 3, 0.01)}
        case "student":
            return {"df": inside(1, 1000, 10), "location": real(mean, std), "scale": scale}
        case "exponential" | "poisson":
            return {"mean": beyond(0, mean)}
        case "gamma":
            return {"shape": beyond(0, (mean / std) ** 2), "scale": beyond(0, std**2 / mean)}
        case "uniform":
            return {"low": ends[0], "high": ends[1]}
        case "triangular":
            return {"low": ends[0], "mode": inside(least, most, mean), "high": ends[1]}
        case "loguniform":
            return {"low": inside(0, least, 0.9 * least), "high": ends[1]}
        case "pareto":
            return {"shape": beyond(0, 1 / sigma), "scale": inside(0, least, 0.9 * least)}
    share = x / (high or 2 * most)
    total = max(share.mean() * (1 - share.mean()) / share.var() - 1, 0.5)
    beta = {"alpha": beyond(0, total * share.mean()), "beta": beyond(0, total * (1 - share.mean()))}
    # Once its upper end is far out, the beta is a gamma whatever that end is.
    return beta if high else beta | {"high": inside(1.0001 * most, 101 * most, 2 * most)}


def _spacings(rows: Observations) -> Observations:
    """The gaps between the values. Their likelihood puts each end one typical gap further out."""
    values, row = np.unique(rows.low, return_inverse=True)
    counts = np.r_[1, np.bincount(row, rows.counts), 1]
    return Observations(
        np.r_[-np.inf, values], np.r_[values, np.inf], (counts[1:] + counts[:-1]) / 2
    )


def _mixtures(family: Family, rows: Observations) -> Iterator[Fitted]:
    """The maxima that are found from several splits of the values."""
    x = np.unique(rows.middles[~rows.ran_out])
    for split in dict.fromkeys(np.clip(np.multiply(_SPLITS, len(x)).astype(int), 3, len(x) - 3)):
        free = {"share": inside(0, 1, split / len(x))}
        for k, own in enumerate((x[:split], x[split:]), 1):
            free |= {f"{key}_{k}": p for key, p in free_of(family.part, own).items()}
        found = Likelihood(family, rows, free).maximum()
        values = found.parameters
        spreads = [v for k, v in values.items() if k[:-2] in ("shape", "sigma", "std")]
        fewest = min(values["share"], 1 - values["share"]) * rows.counts.sum()
        if fewest > _FEWEST_IN_PART and min(spreads) > _NARROWEST_PART * max(spreads):
            yield found


def fitted(name: str, rows: Observations, high: float | None = None) -> Fitted | str:
    """The fit of a family, or the reason why it is left out."""
    family, x = Family(name), rows.middles
    is_plain = rows.entry is None and (rows.low == rows.high).all()
    if family.part not in SIGNED:
        if x.min() <= 0 or rows.low.min() < 0:
            return "it needs values above 0"
        rows = rows.above_zero()
    if name in (*WITH_ENDS, "poisson") and not is_plain:
        return "it needs exact values, with no run-outs"
    if name == "poisson" and ((x % 1).any() or x.min() < 0):
        return "it needs whole numbers, 0 or more"
    if name in MIXTURES:
        if len(np.unique(x[~rows.ran_out])) < 12:
            return "it needs at least 12 different values"
        maxima = [found for found in _mixtures(family, rows) if found.best.converged]
        return max(maxima, key=lambda own: own.best.value, default="its likelihood has no maximum")
    fixed = {"high": high} if name == "beta" and high else {}
    top = np.r_[x, rows.high[~rows.ran_out].max()] if name == "beta" and not is_plain else x
    used = _spacings(rows) if name in WITH_ENDS else rows
    found = Likelihood(family, used, free_of(name, top, high), fixed).maximum()
    values = found.parameters
    shapes = [
        values.get(k, 1) for k in {"beta": ("alpha", "beta"), "gamma": ("shape",)}.get(name, ())
    ]
    # With a fitted upper end and a shape below 1, a beta's likelihood has no maximum either.
    is_sound = all(0.02 < s < 1e7 for s in shapes) and (bool(high) or values.get("beta", 1) >= 1)
    return found if found.best.converged and is_sound else "its likelihood has no maximum"
