"""Fit a fatigue strength to tests that record only failure or run-out, such as a staircase."""

import math
from typing import Any

import numpy as np
from scipy import special

from jaxrel.core.checks import numbers, require
from jaxrel.core.errors import AnalysisError
from jaxrel.core.exhibits import Axis, Chart, Exhibit, Series
from jaxrel.core.fit import Fit
from jaxrel.fitting import variables
from jaxrel.fitting.families import Family
from jaxrel.fitting.likelihood import Fitted, Likelihood, beyond
from jaxrel.fitting.observations import Observations, marks

_FEW_TESTS = 25  # with fewer, a staircase gives a poor estimate of the scatter
_STRENGTH = Family("lognormal")


def _overlaps(stress: np.ndarray, tests: Observations) -> bool:
    return bool(stress[tests.ran_out].max() > stress[~tests.ran_out].min())


def strength(stress: np.ndarray, tests: Observations, sigma: float | None = None) -> Fitted | None:
    """A specimen fails if its strength is under the stress. None if the tests show no scatter."""
    logs, failed = np.log(stress), tests.counts * ~tests.ran_out
    rises = np.average(logs, weights=failed) > np.average(logs, weights=tests.counts) + 1e-12
    if not (sigma or (rises and _overlaps(stress, tests))):
        return None
    ends = np.where(tests.ran_out, stress, -np.inf), np.where(tests.ran_out, np.inf, stress)
    free, fixed = {"median": beyond(0, math.exp(logs.mean()))}, {"sigma": sigma} if sigma else {}
    free |= {} if sigma else {"sigma": beyond(0, logs.std())}
    found = Likelihood(_STRENGTH, Observations(*ends, tests.counts), free, fixed).maximum()
    return found if found.best.converged else None


def _dixon_mood(stress: np.ndarray, tests: Observations) -> float:
    """The mean level of the rarer outcome, moved half a step towards the other."""
    of_run_outs, step = tests.run_outs < tests.failures, np.median(np.diff(np.unique(stress)))
    mean = np.average(stress, weights=tests.counts * (tests.ran_out == of_run_outs))
    middle = mean + (step / 2 if of_run_outs else -step / 2)
    return float(min(middle, stress[~tests.ran_out].min()))  # if the steps were not a staircase's


def _charts(
    stress: np.ndarray, tests: Observations, median: float, sigma: float = 0
) -> list[Exhibit]:
    levels, level = np.unique(stress, return_inverse=True)
    shares = np.bincount(level, tests.counts * ~tests.ran_out) / np.bincount(level, tests.counts)
    layers = [Series(levels, shares, "tests", "points", colour=6)]
    if sigma:
        x = np.geomspace(levels[0] * math.exp(-sigma), levels[-1] * math.exp(sigma), 100)
        layers.insert(0, Series(x, special.ndtr(np.log(x / median) / sigma), "lognormal strength"))
    order = np.arange(1, len(stress) + 1)
    rows = [Series(order[[0, -1]], [median] * 2, "median"), *marks(order, stress, tests.ran_out)]
    return [
        Chart("strength", "Fatigue strength", Axis("Stress"), Axis("Share that fails"), layers),
        Chart("staircase", "The tests in order", Axis("Row"), Axis("Stress"), rows),
    ]


def fit_staircase(
    stress: Any,
    run_outs: Any,
    *,
    counts: Any = None,
    sigma: float | None = None,
    uncertainty: bool = False,
) -> Fit:
    """Fit a lognormal fatigue strength to a staircase test, by probit analysis.

    Only the stress of each test and its outcome (failure or run-out) are used.

    Args:
        stress: The stress of each test, in any one unit. The steps between the stress levels need
            not be equal, and the tests need not be in order.
        run_outs: True for each test that did not fail.
        counts: The number of specimens that have each result. The default is 1.
        sigma: The standard deviation of the natural logarithm of the strength, if it is known. It
            is needed if no run-out lies above a failure, since the tests then show no scatter.
        uncertainty: Whether the result's `study` and `inputs` include the statistical uncertainty
            of the fitted parameters.

    Returns:
        A `Fit` with the distribution in `inputs["strength"]`. Its `parameters` are the `median`
            strength, in the unit of `stress`, and `sigma`, the standard deviation of the natural
            logarithm of the strength.

    Examples:
        >>> import jaxrel as jr
        >>> fit = jr.fit_staircase([290, 290, 290, 310, 310, 310], [1, 1, 0, 1, 0, 0])
        >>> round(fit.parameters["median"])
        300
    """
    tests = Observations.of(numbers("stress", stress), run_outs, counts)
    tests = tests.where(tests.counts > 0)
    levels, total = tests.low, tests.counts.sum()
    require(levels > 0, "every stress must be above 0.")
    require(sigma is None or numbers("sigma", sigma) > 0, "sigma must be above 0.")
    require(
        tests.failures > 0 and tests.run_outs > 0,
        "a staircase needs both failures and run-outs. Check the run-out marks.",
    )
    if found := strength(levels, tests, sigma):
        figures, known = found.figures(), dict(found.likelihood.fixed)
        figures["parameters"] |= known
        own, values = variables.of_fit(found, "strength", uncertainty)
        warnings = figures["goodness"].warnings("a lognormal strength", "Check the run-out marks.")
        if total < _FEW_TESTS and not sigma:
            warnings.append(f"With only {total:g} tests, sigma is uncertain and tends to be low.")
    elif _overlaps(levels, tests):
        raise AnalysisError(
            "failures are not more frequent at the higher stresses. Check the run-out marks."
        )
    else:
        require(np.ptp(levels) > 0, "the tests are all at one stress. Give `sigma`.")
        own, values, known = {}, {"median": _dixon_mood(levels, tests)}, {"sigma": "strength_sigma"}
        figures = {"parameters": values, "unidentified": ["sigma"]}
        figures |= {"failures": tests.failures, "run_outs": tests.run_outs}
        warnings = [
            "No run-out lies above a failure, so the scatter is unknown, and the median is Dixon "
            "and Mood's. Give the scatter from similar tests, as in --set sigma=0.08, or as the "
            "input strength_sigma. Or add tests in smaller steps."
        ]
    own["strength"] = _STRENGTH.table(values | known)
    return Fit(
        model="staircase",
        **figures,
        study=variables.lines(own),
        inputs=variables.built(own),
        warnings=warnings,
        _headline="The fatigue strength is fitted as lognormal. Each test shows only whether the "
        "specimen's strength was above or below the test stress.",
        _exhibits=[*_charts(levels, tests, **figures["parameters"])],
    )
