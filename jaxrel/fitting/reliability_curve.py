"""Fit a Weibull line to a reliability curve."""

import math
from typing import Any

import numpy as np

from jaxrel.core.checks import numbers, require, whole
from jaxrel.core.exhibits import Axis, Chart, Series
from jaxrel.core.fit import Fit
from jaxrel.fitting import variables
from jaxrel.fitting.families import Family
from jaxrel.fitting.likelihood import Fitted, Likelihood, beyond
from jaxrel.fitting.observations import Observations


def _as_if_tested(shape: float, scale: float, specimens: int) -> Fitted:
    """These parameters, with the covariance that a typical sample of this size gives."""
    lives = scale * (-np.log1p(-(np.arange(specimens) + 0.5) / specimens)) ** (1 / shape)
    free = {"shape": beyond(0, shape), "scale": beyond(0, scale)}
    found = Likelihood(Family("weibull"), Observations.of(lives), free).maximum()
    return Fitted(found.likelihood, found.best._replace(at=np.zeros(2)))


def fit_reliability_curve(
    cycles: Any, reliability: Any, *, specimens: int | None = None, uncertainty: bool = False
) -> Fit:
    """Fit a Weibull distribution of life to points of a reliability curve.

    A straight line is fitted to `ln(-ln R)` against `ln N`, as Khan and others do. `R` is the
    reliability and `N` is the life. The points of a curve are not independent tests, so the fit has
    confidence intervals only if you give `specimens`.

    Args:
        cycles: The life at each point, in cycles.
        reliability: The probability of survival at each point, from 0 to 1. Points at exactly 0 or
            1 are left out.
        specimens: The number of failures on which the curve is based.
        uncertainty: Whether the result's `study` and `inputs` include the statistical uncertainty
            of so many failures.

    Returns:
        A `Fit` with the Weibull `shape` and `scale` (in cycles) in `parameters`, and the
            distribution in `inputs["life"]`.

    Examples:
        >>> import jaxrel as jr
        >>> fit = jr.fit_reliability_curve([1e5, 2e5, 3e5], [0.939, 0.779, 0.570])
        >>> print(f"{fit.parameters['shape']:.1f}")
        2.0
    """
    life = np.atleast_1d(numbers("cycles", cycles))
    share = np.atleast_1d(numbers("reliability", reliability))
    require(life.shape == share.shape and life.ndim == 1, "give one reliability for each life.")
    require(life >= 0, "cycles must be 0 or more.")
    require((share >= 0) & (share <= 1), "reliability must lie from 0 to 1: 95% is 0.95.")
    usable = (share > 0) & (share < 1) & (life > 0)
    require(
        len(np.unique(life[usable])) > 1,
        "give two or more lives with a reliability between 0 and 1.",
    )
    x, y = np.log(life[usable]), np.log(-np.log(share[usable]))
    shape, intercept = np.polyfit(x, y, 1)
    require(shape > 1e-3, "reliability must fall as the cycles rise. Check the columns.")
    scale, ends = math.exp(-intercept / shape), np.exp([x.min(), x.max()])
    layers = [
        Series(ends, -np.expm1(-((ends / scale) ** shape)), "Weibull"),
        Series(life, 1 - share, "data", "points"),
    ]
    axes = Axis("Cycles", "log"), Axis("Probability of failure", "weibull")
    require(
        bool(specimens) or not uncertainty,
        "how many failures is the curve based on? Give `specimens`.",
    )
    parameters = {"shape": float(shape), "scale": scale}
    own, values, intervals = variables.Variables(), parameters, {}
    if specimens is not None:
        found = _as_if_tested(shape, scale, whole("specimens", specimens, 3, 10**6))
        (own, values), intervals = variables.of_fit(found, "life", uncertainty), found.wald()
    own["life"] = Family("weibull").table(values)
    explained = np.corrcoef(x, y)[0, 1] ** 2
    early = math.exp((y - shape * x - intercept)[x.argmin()])
    low = f"At the shortest life, the curve has {early:.2g} times as many failures as the line."
    return Fit(
        model="reliability-curve",
        parameters=parameters,
        ci95=intervals,
        fits={"weibull": parameters},
        details={"r_squared": explained, "lower_tail_ratio": early},
        study=variables.lines(own),
        inputs=variables.built(own),
        warnings=[f"{low} So the line makes pf too low there."] if early > 2 else [],
        notes=[] if usable.all() else ["Points at a reliability of 0 or 1 are left out."],
        _headline=f"A line on Weibull paper explains {explained:.1%} of the variance. {low}",
        _exhibits=[Chart("weibull_paper", "On Weibull paper", *axes, layers)],
    )
