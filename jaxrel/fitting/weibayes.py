"""A Weibull life whose shape is known, from few failures or none."""

import functools

import numpy as np
from scipy import special

from jaxrel.core.checks import numbers, require
from jaxrel.core.fit import Fit, Goodness
from jaxrel.fitting import goodness, variables
from jaxrel.fitting.families import Family
from jaxrel.fitting.likelihood import chances
from jaxrel.fitting.observations import Observations


def weibayes(rows: Observations, shape: float, name: str, uncertainty: bool) -> Fit:
    """The hazard that the parts have met is a gamma variable, which gives everything exactly."""
    require(numbers("shape", shape) > 0, "shape must be above 0.")
    require(
        (rows.low > 0) & (rows.ran_out | (rows.low == rows.high)),
        "with `shape`, every life must be above 0, and exact or a run-out.",
    )
    longest, failures = rows.low.max(), rows.failures
    entered = 0 if rows.entry is None else (rows.entry / longest) ** shape
    exposure = rows.counts @ ((rows.low / longest) ** shape - entered)

    def scale_at(hazard: float) -> float:
        return float(longest * (exposure / hazard) ** (1 / shape))

    if failures:
        low, high = map(scale_at, special.gammaincinv(failures + 0.5, [0.975, 0.025]))
        scale, headline = scale_at(failures), f"A Weibull distribution of the shape {shape:g}."
    else:
        scale = low = scale_at(-np.log(0.05))
        high = np.inf
        headline = "Nothing failed, so the scale is its lower limit, at 95% confidence."
    values = {"shape": shape, "scale": scale}
    own = {name: Family("weibull").table(values)}
    if uncertainty:
        hazard = {"dist": "gamma", "shape": max(failures, 1), "scale": 1}
        formula = f"{scale_at(1):.8g} / {name}_fit1^{1 / shape:.8g}"
        own = {f"{name}_fit1": hazard, name: own[name] | {"scale": formula}}
    at = functools.partial(chances, Family("weibull"), values)
    return Fit(
        model="weibull",
        parameters=values,
        ci95={"scale": (low, high)},
        goodness=goodness.tested(rows, at) if failures >= goodness.FEWEST else Goodness(),
        failures=failures,
        run_outs=rows.run_outs,
        fits={"weibull": values},
        study=variables.lines(own),
        inputs=variables.built(own),
        notes=["The shape is yours, and these tests do not confirm it."],
        _headline=headline,
    )
