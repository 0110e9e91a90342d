"""Converting frozen SciPy distributions to jaxrel distributions."""

import math
import sys
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxrel.core.checks import numbers, require
from jaxrel.core.errors import InputError, choose, only
from jaxrel.probability.discrete import MAX_VALUES, Discrete
from jaxrel.probability.distribution import Distribution
from jaxrel.probability.families import Exponential, Gumbel, LogNormal, Normal, Uniform, Weibull
from jaxrel.probability.gamma_beta import Beta, Gamma
from jaxrel.probability.interpolated import Interpolated

_STEP = 1 / 64
_LEAST_REACH = 5.0
_UNLISTED, _NEGLIGIBLE = 1e-15, 1e-60  # probabilities


def converted(value: Any, truncated: Callable[..., Distribution]) -> Distribution | None:
    """Convert `value` to a jaxrel distribution, or return None if it is not a distribution.

    The class `Truncated` is passed in as `truncated`, because it calls this function itself.
    """
    if isinstance(value, Distribution):
        return value
    stats = sys.modules.get("scipy.stats")  # slow to import, and loaded if `value` is from it
    families = (stats.rv_continuous, stats.rv_discrete) if stats else ()
    if not isinstance(getattr(value, "dist", None), families):
        if isinstance(value, families) or hasattr(value, "icdf"):
            raise InputError("a SciPy distribution must be frozen, as in scipy.stats.norm(10, 2).")
        return None
    shapes = (value.dist.shapes or "").replace(",", " ").split()
    given = dict(zip([*shapes, "loc", "scale"], value.args, strict=False)) | value.kwds
    if any(np.ndim(parameter) for parameter in given.values()):
        raise InputError("a SciPy distribution must have single numbers as its parameters.")
    if np.isnan(value.support()).any():
        raise InputError(f"SciPy's {value.dist.name} does not allow the parameters {given}.")
    loc, scale = given.get("loc", 0.0), given.get("scale", 1.0)
    # The values of `rv_discrete(values=...)` need not be whole numbers.
    if not hasattr(value.dist, "pdf") and hasattr(value.dist, "xk"):
        kept = value.dist.pk > _NEGLIGIBLE
        return Discrete(value.dist.xk[kept] + loc, value.dist.pk[kept])
    if not hasattr(value.dist, "pdf"):
        return _listed(value)
    if value.dist.name == "truncnorm":
        low, high = (loc + given[end] * scale for end in shapes)
        return truncated(Normal(loc, scale), low=low, high=high)
    return _own_family(value.dist.name, [given[s] for s in shapes], loc, scale) or _tabulate(value)


def frozen_by_name(name: str, parameters: Mapping[str, Any]) -> Any:
    from scipy import stats

    kinds = stats.rv_continuous, stats.rv_discrete
    families = {key: family for key, family in vars(stats).items() if isinstance(family, kinds)}
    family = families[choose("SciPy distribution", name, families, _listed_elsewhere)]
    shapes = (family.shapes or "").replace(",", " ").split()
    only(parameters, *shapes, "loc", *["scale"][: isinstance(family, stats.rv_continuous)])
    require(parameters.keys() >= set(shapes), f"SciPy's {name} needs {', '.join(shapes)}.")
    return family(**{key: numbers(key, value) for key, value in parameters.items()})


def _listed_elsewhere(*_: object) -> str:
    return "Give its name in scipy.stats, such as rice."


def _listed(frozen: Any) -> Distribution:
    """Convert a discrete distribution, leaving out values of negligible probability."""
    (low, high), middle = frozen.support(), frozen.median()
    values = np.arange(max(low, middle - MAX_VALUES // 2), min(high + 1, middle + MAX_VALUES // 2))
    chances = frozen.pmf(values)
    left_out = frozen.cdf(values[0] - 1) + frozen.sf(values[-1])
    require(
        left_out < _UNLISTED,
        f"the distribution takes over {MAX_VALUES:,} values. Use a continuous family.",
    )
    return Discrete(values[chances > _NEGLIGIBLE], chances[chances > _NEGLIGIBLE])


def _own_family(name: str, shapes: list[float], loc: float, scale: float) -> Distribution | None:
    match name, shapes:
        case "norm", _:
            return Normal(loc, scale)
        case "lognorm", [sigma]:
            return LogNormal(mu=math.log(scale), sigma=sigma, location=loc or None)
        case "uniform", _:
            return Uniform(low=loc, high=loc + scale)
        case "weibull_min", [shape]:
            return Weibull(shape=shape, scale=scale, location=loc or None)
        case "gumbel_r", _:
            return Gumbel(location=loc, scale=scale)
        case "expon", _:
            return Exponential(rate=1 / scale, location=loc or None)
        case "gamma", [shape]:
            return Gamma(shape=shape, scale=scale, location=loc or None)
        case "beta", [a, b]:
            return Beta(alpha=a, beta=b, low=loc, high=loc + scale)
    return None


def _fold(x: Any, scale: float, low: float, high: float) -> tuple[str, Any, Any, float, float]:
    """The inverse of `unfold`. Returns the kind of support, y, dy/dx, and `low` and `high`."""
    if np.isfinite(low) and np.isfinite(high):
        return "between", np.log((x - low) / (high - x)), 1 / (x - low) + 1 / (high - x), low, high
    if np.isfinite(low):
        return "above", np.log((x - low) / scale), 1 / (x - low), low, low + scale
    if np.isfinite(high):
        return "below", -np.log((high - x) / scale), 1 / (high - x), high - scale, high
    centre = x[len(x) // 2]
    t = (x - centre) / scale
    return "line", np.arcsinh(t), 1 / (scale * np.hypot(1, t)), centre, centre + scale


def _tabulate(frozen: Any) -> Distribution:
    """Fit monotone cubics through SciPy's quantiles, over the range in which they increase."""
    from scipy.special import ndtr

    u = np.arange(-13, 13 + _STEP / 2, _STEP)
    middle = len(u) // 2
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        x = np.concatenate([frozen.ppf(ndtr(u[:middle])), frozen.isf(ndtr(-u[middle:]))])
        scale = float(frozen.ppf(0.75) - frozen.ppf(0.25))
        support, y, stretch, low, high = _fold(x, scale, *frozen.support())
        slope = _STEP * stretch * np.exp(-(u**2) / 2) / math.sqrt(2 * math.pi) / frozen.pdf(x)
        rise = np.diff(y)
    bad = np.flatnonzero(~((rise > 0) & np.isfinite(rise)))
    first, last = bad[bad < middle].max(initial=-1) + 1, bad[bad >= middle].min(initial=len(rise))
    for end, edge in zip((first, last), frozen.support(), strict=True):
        if abs(u[end]) < (1.0 if np.isfinite(edge) else _LEAST_REACH):
            raise InputError(
                f"SciPy's quantiles of {frozen.dist.name} fail beyond the standard normal value u "
                f"= {u[end]:.1f}. Use one of jaxrel's families, or Tabulated."
            )
    rise, slope = rise[first:last], slope[first : last + 1]
    d0, d1 = (np.fmin(s, 3 * rise) for s in (slope[:-1], slope[1:]))
    pieces = np.stack([y[first:last], d0, 3 * rise - 2 * d0 - d1, d0 + d1 - 2 * rise])
    grid = {"first": u[first], "step": np.float64(_STEP)}
    ends = {"low": np.float64(low), "high": np.float64(high)}
    return Interpolated.unchecked(None, support, pieces=pieces, **ends, **grid)
