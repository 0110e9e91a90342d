"""Straight lines through fatigue data: an S-N curve, and a reliability curve."""

import math
from typing import Any

import numpy as np
from scipy import special

from jaxrel.core.checks import numbers, require
from jaxrel.core.errors import AnalysisError
from jaxrel.core.exhibits import Axis, Chart, Series
from jaxrel.core.fit import Fit
from jaxrel.core.summary import percent
from jaxrel.fitting import likelihood
from jaxrel.fitting.observations import sn_marks, sn_tests
from jaxrel.probability.families import Normal, Weibull
from jaxrel_kernels.random.tails import Z95

_BENT = 3.3  # half of chi-squared's 1% point


def fit_sn_curve(stress: Any, cycles: Any, run_outs: Any = None, *, counts: Any = None) -> Fit:
    """Basquin's line `log10 N = A - k log10 S`, with scatter `std`, by maximum likelihood."""
    stress, cycles, ran_out, counts = sn_tests(stress, cycles, run_outs, counts)
    require(
        len(np.unique(stress[~ran_out])) > 1 and (~ran_out).sum() > 2,
        "give three or more failures, at two or more stresses.",
    )
    s, y = np.log10(stress), np.log10(cycles)
    centre, width = s.mean(), s.std()

    def fitted(degree: int) -> likelihood.Maximum:
        powers = np.vander((s - centre) / width, degree + 1, increasing=True)

        def log_likelihood(t: np.ndarray) -> float:
            z = (y - powers @ t[1:]) / np.exp(t[0])
            return counts @ np.where(
                ran_out, special.log_ndtr(-z), -z * z / 2 - t[0] - math.log(2 * math.pi) / 2
            )

        return likelihood.maximise(log_likelihood, [-1, *np.linalg.lstsq(powers, y)[0]])

    best = fitted(1)
    if not best.converged:
        raise AnalysisError(
            "the lives show no scatter about a line, so it has no likelihood. Add tests."
        )
    to_own = np.array([[0, 1, -centre / width], [0, 0, -1 / width]])
    A, k = to_own @ best.at
    errors = Z95 * np.sqrt(np.diag(to_own @ best.covariance @ to_own.T))
    std, warnings = math.exp(best.at[0]), []
    if fitted(2).log_likelihood > best.log_likelihood + _BENT:
        warnings.append(
            "The data bend away from a straight line, as near a fatigue limit. Do not extrapolate."
        )
    if k <= 0:
        warnings.append("Life does not fall as the stress rises. Check the columns.")
    levels = np.geomspace(stress.min() * 0.97, stress.max() * 1.03, 2)
    lines = [
        Series(10 ** (A + std * special.ndtri(p)) / levels**k, levels, f"{percent(p)} failed")
        for p in (0.9, 0.5, 0.1)
    ]
    axes = Axis("Cycles", "log"), Axis("Stress", "log")
    return Fit(
        model="sn-curve",
        parameters={"A": A, "k": k, "std": std},
        ci95={
            "A": (A - errors[0], A + errors[0]),
            "k": (k - errors[1], k + errors[1]),
            "std": tuple(np.exp(best.bounds[0])),
        },
        log_likelihood=best.log_likelihood,
        failures=int(counts[~ran_out].sum()),
        run_outs=int(counts[ran_out].sum()),
        study=(
            '# with g = "A - k*log10(stress) - log10(cycles)"\n'
            f'A = {{ dist = "normal", mean = {A:.8g}, std = {std:.6g} }}\nk = {k:.8g}'
        ),
        inputs={"A": Normal(A, std), "k": k},
        warnings=warnings,
        _headline="The S-N curve is log10 N = A - k log10 S, with a scatter of std.",
        _exhibits=[
            Chart("sn_curve", "S-N curve", *axes, lines + sn_marks(stress, cycles, ran_out))
        ],
    )


def fit_reliability_curve(cycles: Any, reliability: Any) -> Fit:
    """A Weibull life from a line through `ln(-ln R)` against `ln N`, as Khan and others do.

    Points of a curve are not independent tests, so there are no intervals.
    """
    life = np.atleast_1d(numbers("cycles", cycles))
    share = np.atleast_1d(numbers("reliability", reliability))
    require(life.shape == share.shape and life.ndim == 1, "give one reliability for each life.")
    require(
        (share >= 0) & (share <= 1) & (life >= 0), "reliability must lie from 0 to 1: 95% is 0.95."
    )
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
    return Fit(
        model="reliability-curve",
        parameters={"shape": shape, "scale": scale},
        fits={"weibull": {"shape": shape, "scale": scale}},
        details={"r_squared": np.corrcoef(x, y)[0, 1] ** 2},
        study=f'life = {{ dist = "weibull", shape = {shape:.6g}, scale = {scale:.6g} }}',
        inputs={"life": Weibull(shape=shape, scale=scale)},
        notes=[] if usable.all() else ["Points at a reliability of 0 or 1 are left out."],
        _headline=(
            f"A line on Weibull paper explains {100 * np.corrcoef(x, y)[0, 1] ** 2:.1f}% of the "
            "variance."
        ),
        _exhibits=[Chart("weibull_paper", "On Weibull paper", *axes, layers)],
    )
