"""An S-N curve: a line, any fatigue limit, and a design curve, for each load ratio."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxrel.core.checks import fraction, numbers, require
from jaxrel.core.errors import at
from jaxrel.core.exhibits import Axis, Chart, Series, Sheet
from jaxrel.core.fit import Fit
from jaxrel.core.summary import number, percent
from jaxrel.fitting import variables
from jaxrel.fitting.likelihood import Fitted, Likelihood, beyond, real
from jaxrel.fitting.observations import Observations, marks, sn_tests
from jaxrel.fitting.staircase import strength
from jaxrel.probability.families import Normal

# Relative differences from the finite-life slope: one that earns a warning, and one that rules out
# a single line.
_OTHER_SLOPE, _FAR_SLOPE = 0.1, 0.25
_LEAST_STD = 0.02  # of log10 N. Even Virkler's cracks, grown from equal notches, have 0.03
_BENT = 3.3  # half of the 1% critical value of chi-squared
_HEADLINE = (
    "The S-N curve is log10 N = A - k log10 S, and std is the standard deviation of log10 N."
)
_MARGIN = "A - k*log10(stress) - log10(cycles)"
_AXES = Axis("Cycles", "log"), Axis("Stress", "log")


class _Options(NamedTuple):
    fatigue_limit: bool | None
    std: float | None
    survival: float
    confidence: float
    uncertainty: bool


def _log_life(p: dict[str, Any], log_stress: Any) -> Normal:
    bend = p["bend"] * (log_stress - p["middle"]) ** 2 if "bend" in p else 0
    return Normal(p["A"] - p["k"] * log_stress + bend, p["std"])


def _line(tests: Observations) -> Fitted:
    s, life = np.log10(tests.given), np.log10(tests.low)
    rows = Observations(life, np.log10(tests.high), tests.counts, given=s)
    slope, intercept = np.polyfit(s, life, 1)
    step = 1 / s.std()
    free = {"A": real(intercept, step * (1 + abs(s.mean()))), "k": real(-slope, step)}
    return Likelihood(_log_life, rows, free | {"std": beyond(1e-6, 0.3)}).maximum()


def _has_scatter(line: Fitted) -> bool:
    """A curve with a knee is far from a line. It shows in points that all fall, at round lives."""
    rows = line.likelihood.rows
    order, lives = np.argsort(rows.low), 10**rows.low
    is_round = np.isclose([float(f"{life:.0e}") for life in lives[:100]], lives[:100]).mean() > 0.7
    falls = (np.diff(rows.low[order]) > 0).all() and (np.diff(rows.given[order]) <= 0).all()
    is_curve = is_round and falls
    return line.best.converged and line.parameters["std"] > _LEAST_STD and not is_curve


def _bends(line: Fitted) -> bool:
    own, s = line.likelihood, line.likelihood.rows.given
    if own.rows.failures < 6 or len(np.unique(s)) < 3:
        return False
    bent = replace(own, free={**own.free, "bend": real(0, 1 / s.var())}, fixed={"middle": s.mean()})
    gain = bent.maximum([*line.best.at, 0]).best.value - line.best.value
    return gain * (1 - 4.5 / own.rows.failures) > _BENT  # with Bartlett's correction


def _failed_levels(tests: Observations) -> int:
    return len(np.unique(tests.given[~tests.ran_out]))


def _design_intercept(line: Fitted, survival: float, confidence: float) -> float:
    """Return A for a parallel line below the tolerance limit at every tested stress."""
    from scipy.stats import nct

    (A, _, std), rows, free = line.parameters.values(), line.likelihood.rows, line.likelihood.free
    slopes = np.c_[np.full(len(rows.given), free["A"].size), -rows.given * free["k"].size]
    root = math.sqrt(((slopes @ line.best.covariance[:2, :2]) * slopes).sum(axis=1).max()) / std
    factor = root * nct.ppf(confidence, rows.failures - 2, special.ndtri(survival) / root)
    return A - float(factor) * std * math.sqrt(rows.failures / (rows.failures - 2))


def _chart(tests: Observations, fit: Fit) -> Chart:
    A, k, std = (fit.parameters[key] for key in ("A", "k", "std"))
    lowest = fit.parameters.get("fatigue_limit", tests.given.min() * 0.97)
    levels = np.array([tests.given.max() * 1.03, lowest])
    lines = [
        Series(10 ** (A + std * special.ndtri(p)) / levels**k, levels, f"{percent(p)} failed")
        for p in ((0.5,) if "std" in (fit.unidentified or ()) else (0.9, 0.5, 0.1))
    ]
    if design := fit.details.get("design_curve"):
        lines.append(Series(10 ** design["A"] / levels**k, levels, "design curve", "guide"))
    if "fatigue_limit" in fit.parameters:
        knee = 10**A / lowest**k
        ends = np.array([knee, max(tests.low.max(), 2 * knee)])
        lines.append(Series(ends, np.full(2, lowest), "median fatigue limit", colour=3))
    points = marks(tests.low, tests.given, tests.ran_out)
    return Chart("sn_curve", "S-N curve", *_AXES, lines + points)


def _of_line(line: Fitted, options: _Options) -> tuple[Fit, variables.Variables]:
    is_measured = _has_scatter(line) and not options.std
    own, values = variables.of_fit(line, "A", options.uncertainty and is_measured, ["k"])
    std = values["std"] if is_measured else options.std or "A_std"
    own["A"] = {"dist": "normal", "mean": values["A"], "std": std}
    figures: Any = line.figures() if is_measured else {"parameters": line.parameters}
    fit = Fit(model="sn-curve", **figures, _headline=_HEADLINE)
    if options.std:
        fit.parameters["std"] = options.std
        fit.notes.append(
            "The points are taken as the median curve, with the scatter that you gave."
        )
    elif not is_measured:
        fit.warnings.append(
            "The points scatter less than any fatigue tests do, as if they were read from a curve. "
            "So there is no design curve. Give the scatter of log10 N, as in --set std=0.25, or as "
            "the input A_std. Castings have about 0.2 to 0.3."
        )
        fit = replace(fit, unidentified=["std"])
    elif line.likelihood.rows.failures > 2:
        shares = {"survival": options.survival, "confidence": options.confidence}
        A = _design_intercept(line, **shares)
        fit.details["design_curve"] = {"A": A, "k": fit.parameters["k"], **shares}
        fit.notes.append(
            f"The design curve, for {percent(options.survival)} survival with "
            f"{percent(options.confidence)} confidence, has A = {number(A, 5)} and the same k."
        )
        remedy = "Look at the plot for a second population."
        fit.warnings.extend(figures["goodness"].warnings("a normal scatter of log10 N", remedy))
        if _bends(line):
            fit.warnings.append(
                "The data bend away from a straight line, as near a fatigue limit. Do not "
                "extrapolate."
            )
    return fit, own


def _with_limit(
    fit: Fit, tests: Observations, uncertainty: bool
) -> tuple[Fit, variables.Variables]:
    fit = replace(fit, _headline=f"{_HEADLINE} The curve applies above the fatigue limit.")
    if (found := strength(tests.given, tests)) is None:
        ends = tests.given[tests.ran_out].max(), tests.given[~tests.ran_out].min()
        fit.parameters["fatigue_limit"] = math.sqrt(ends[0] * ends[1])
        fit.notes.append(
            "There are too few tests to estimate the scatter of the fatigue limit, so the "
            "lines for a study file have no fatigue limit."
        )
        return replace(fit, unidentified=[*(fit.unidentified or ()), "fatigue_limit"]), {}
    names, figures = {"median": "fatigue_limit", "sigma": "fatigue_limit_sigma"}, found.figures()
    both: dict[str, Any] = {
        key: (getattr(fit, key) or {}) | {names[k]: v for k, v in (figures[key] or {}).items()}
        for key in ("parameters", "ci95", "ci95_likelihood")
    }
    own, values = variables.of_fit(found, "limit", uncertainty)
    return replace(fit, **both), own | {"limit": {"dist": "lognormal", **values}}


def _one_curve(tests: Observations, options: _Options) -> Fit:
    require(
        _failed_levels(tests) > 1 and tests.failures > 2,
        "give three or more failures, at two or more stresses.",
    )
    above = tests.where(tests.given > tests.given[tests.ran_out].max(initial=0))
    whole = _line(tests)
    finite = _line(above) if tests.run_outs and _failed_levels(above) > 1 else None
    require(
        finite is not None or not options.fatigue_limit,
        "fitting a fatigue limit needs run-outs, and two or more stress levels above all the "
        "run-outs.",
    )
    slope, finite_slope = whole.parameters["k"], (finite or whole).parameters["k"]
    gap, has_limit = abs(slope / finite_slope - 1), options.fatigue_limit
    if has_limit is None:  # scatter, if there is any, can explain a small difference
        has_limit = gap > (_FAR_SLOPE if finite and _has_scatter(finite) else _OTHER_SLOPE)
    fit, own = _of_line(finite if finite and has_limit else whole, options)
    if gap > _OTHER_SLOPE and options.fatigue_limit is None:
        fit.warnings.insert(
            0,
            f"The finite-life slope, from the tests above the run-outs, is "
            f"{number(finite_slope, 3)}. A single line through all the tests has the slope "
            f"{number(slope, 3)}. The result is the "
            f"{'first, with' if has_limit else 'second, without'} a fatigue limit. For the other "
            f"fit, set fatigue_limit={str(not has_limit).lower()}.",
        )
    if fit.parameters["k"] <= 0:
        fit.warnings.append("Life does not fall as the stress rises. Check the columns.")
    if finite:
        fit.details["finite_life_slope"] = finite_slope
    fit, limit = _with_limit(fit, tests, options.uncertainty) if has_limit else (fit, {})
    margin = f"max({_MARGIN}, log10(limit / stress))" if limit else _MARGIN
    return replace(
        fit,
        failures=tests.failures,
        run_outs=tests.run_outs,
        study=f'# with g = "{margin}"\n{variables.lines(own | limit)}',
        inputs=variables.built(own | limit),
        _exhibits=[_chart(tests, fit)],
    )


def _for_each_ratio(tests: Observations, ratios: np.ndarray, options: _Options) -> Fit:
    """Fit a curve for each load ratio. Return the first, with all of them in `fits`."""
    each, fits, warnings, charts = [], {}, [], []
    for k, R in enumerate(np.unique(ratios).tolist(), 1):
        with at(f"R = {R:g}"):
            each.append(fit := _one_curve(own := tests.where(ratios == R), options))
        figures = {
            key: getattr(fit, key) for key in ("ci95", "ci95_likelihood", "goodness", "study")
        }
        fits[f"R = {R:g}"] = {"R": R, **fit.parameters, **figures, **fit.details}
        warnings += [f"At R = {R:g}: {text}" for text in fit.warnings]
        charts.append(
            replace(_chart(own, fit), name=f"sn_curve_{k}", title=f"S-N curve at R = {R:g}")
        )
    slopes = ", ".join(f"{number(fit['k'], 3)} at {name}" for name, fit in fits.items())
    told = (
        f"Each R has its own curve, and k is {slopes}. `parameters` are for {next(iter(fits))} "
        f"only. To get the lines for a study, choose the R of your part, as in --set R={R:g}."
    )
    columns = {key: [fit[key] for fit in fits.values()] for key in ("R", "A", "k", "std")}
    return replace(
        each[0],
        fits=fits,
        failures=tests.failures,
        run_outs=tests.run_outs,
        study="",
        inputs={},
        warnings=[told, *warnings],
        _exhibits=[*charts, Sheet("curves", "A curve for each R", columns, shown=True)],
    )


def fit_sn_curve(
    stress: Any,
    cycles: Any,
    run_outs: Any = None,
    *,
    counts: Any = None,
    R: Any = None,
    fatigue_limit: bool | None = None,
    std: float | None = None,
    survival: float = 0.9,
    confidence: float = 0.9,
    uncertainty: bool = False,
) -> Fit:
    """Fit an S-N curve (stress against life) to fatigue tests, by maximum likelihood.

    The curve is Basquin's line, `log10 N = A - k log10 S`. The scatter of `log10 N` about the line
    is normal, with the standard deviation `std`.

    Args:
        stress: The stress `S` of each test, in any one unit. The curve uses the same unit and the
            same measure (amplitude, range or maximum).
        cycles: The life `N` of each test, in cycles.
        run_outs: True for each test that was stopped without failure. By default all failed.
        counts: The number of specimens that have each result. The default is 1.
        R: The load ratio (minimum load over maximum load) of each test. Each ratio gets its own
            curve, in the result's `fits`.
        fatigue_limit: Whether to fit a lognormal fatigue limit. The line is then fitted only to the
            stresses above all run-outs. By default this is done if a single line through all the
            tests has a clearly different slope.
        std: The scatter of `log10 N`, for points that show none, such as those of a data sheet.
        survival: The probability of survival on the design curve, between 0 and 1.
        confidence: The confidence level of the design curve, between 0 and 1.
        uncertainty: Whether the result's `study` and `inputs` include the statistical uncertainty
            of the fitted parameters.

    Returns:
        A `Fit` with `A`, `k`, `std` and any `fatigue_limit` in `parameters`. The design curve is in
            `details["design_curve"]`. With several load ratios, these are for the lowest ratio,
            and there are no `inputs`: fit the tests of the ratio that you need.

    Examples:
        >>> import jaxrel as jr
        >>> stress = [400, 400, 300, 300, 200, 200]
        >>> cycles = [0.8e4, 1.25e4, 3.4e4, 5.2e4, 2.56e5, 4.0e5]
        >>> print(f"{jr.fit_sn_curve(stress, cycles).parameters['k']:.1f}")
        5.0
    """
    tests = sn_tests(stress, cycles, run_outs, counts)
    require(std is None or numbers("std", std) > 0, "std must be above 0.")
    shares = fraction("survival", survival), fraction("confidence", confidence)
    options = _Options(fatigue_limit, std, *shares, uncertainty)
    ratios = numbers("R", 0.0 if R is None else R)
    require(np.shape(ratios) in ((), tests.low.shape), "give one R for each test.")
    ratios = np.broadcast_to(ratios, tests.low.shape)[tests.counts > 0]
    tests = tests.where(tests.counts > 0)
    return _for_each_ratio(tests, ratios, options) if np.ptp(ratios) else _one_curve(tests, options)
