"""Intervals, staircases, fatigue limits, design curves and a fit's own uncertainty."""

import tomllib

import numpy as np
import pytest
from scipy import optimize, stats

import jaxrel as jr
from jaxrel.fitting.tables.choice import fit_table
from jaxrel.study.variables import inputs
from support import assert_within_error, shared


def ordinary(name):
    return fit_table(shared(f"data/ordinary/tables/{name}"), {})


def test_the_ordinary_tables():
    for name, shape, scale in (
        ("lives_code_column.csv", 1.0019, 511.10),
        ("lives_observed_column.csv", 1.6317, 97.097),
        ("lives_intervals.csv", 0.45343, 339_330),
    ):
        weibull = ordinary(name).fits["weibull"]
        assert (weibull["shape"], weibull["scale"]) == pytest.approx((shape, scale), rel=1e-4)
    staircase = ordinary("staircase.csv").parameters
    assert list(staircase.values()) == pytest.approx([299.9, 0.0422], rel=2e-3)
    assert ordinary("sn_fatigue_limit.csv").parameters["k"] == pytest.approx(5)
    slopes = [curve["k"] for curve in ordinary("sn_two_ratios.csv").fits.values()]
    assert slopes == pytest.approx([5.91, 5.45], abs=0.006)
    assert not any("header" in text for text in ordinary("comment_with_comma.csv").warnings)
    with pytest.raises(jr.InputError, match="#"):
        ordinary("error_cells.xlsx")
    woehler = fit_table(shared("data/fatigue/woehler_plain.csv"), {})
    assert woehler.parameters["k"] == pytest.approx(11.4, abs=0.05)


def test_interval_censored_lives_against_scipy():
    lives = stats.weibull_min(2, scale=100).rvs(40, random_state=0)
    start, end = 30 * np.floor(lives / 30), 30 * np.floor(lives / 30) + 30
    data = stats.CensoredData(left=end[start == 0], interval=np.c_[start, end][start > 0])
    shape, _, scale = stats.weibull_min.fit(data, 2, floc=0, scale=100)
    found = jr.fit_distribution(end, after=start, families=["weibull"]).parameters
    assert list(found.values()) == pytest.approx([shape, scale], rel=1e-4)


def test_likelihood_ratio_intervals_of_a_lognormal_have_a_closed_form():
    logs = np.random.default_rng(1).normal(10, 0.5, 6)
    found = jr.fit_distribution(np.exp(logs), families=["lognormal"]).ci95_likelihood
    drop = stats.chi2.ppf(0.95, 1) / 6
    half = logs.std() * np.expm1(drop) ** 0.5
    assert found["mu"] == pytest.approx((logs.mean() - half, logs.mean() + half), rel=1e-5)
    ratios = [
        optimize.brentq(lambda r: 2 * np.log(r) + r**-2 - 1 - drop, *ends)
        for ends in ((0.1, 1), (1, 10))
    ]
    assert found["sigma"] == pytest.approx(logs.std() * np.array(ratios), rel=1e-4)


def sn_tests(rng, each, limit=0.0):
    stress = np.repeat([400.0, 350, 300, 215, 205, 195, 185], each)
    cycles = 10 ** rng.normal(17.8 - 5 * np.log10(stress), 0.15)
    ran_out = stress < limit * np.exp(rng.normal(0, 0.05, len(stress)))
    return stress, np.where(ran_out, 2e7, cycles), ran_out


def test_a_fatigue_limit_and_the_slope_above_it_are_recovered():
    tests = sn_tests(np.random.default_rng(2), 25, limit=200)
    fit = jr.fit_sn_curve(*tests, fatigue_limit=True)
    truth = {"k": 5, "std": 0.15, "fatigue_limit": 200, "fatigue_limit_sigma": 0.05}
    for name, value in truth.items():
        assert abs(fit.parameters[name] - value) < np.ptp(fit.ci95[name]), name
    assert "finite-life slope" in jr.fit_sn_curve(*tests).warnings[0]
    margin = jr.Expression(fit.study.split('"')[1])
    given = inputs(tomllib.loads(fit.study), {}) | {"stress": 190, "cycles": 1e9}
    limit = fit.parameters["fatigue_limit"], fit.parameters["fatigue_limit_sigma"]
    right = stats.norm.cdf(np.log(190 / limit[0]) / limit[1])
    assert_within_error(jr.estimate(jr.Problem(margin, given)), right)


def test_the_design_curve_is_the_tolerance_limit_of_least_squares():
    stress, cycles, _ = sn_tests(np.random.default_rng(3), 2)
    s, y = np.log10(stress), np.log10(cycles)
    line = np.polyfit(s, y, 1)
    std = np.sqrt(((y - np.polyval(line, s)) ** 2).sum() / 12)
    root = np.sqrt(1 / 14 + ((s - s.mean()) ** 2).max() / (14 * s.var()))
    factor = root * stats.nct.ppf(0.95, 12, stats.norm.ppf(0.99) / root)
    found = jr.fit_sn_curve(stress, cycles, survival=0.99, confidence=0.95).details["design_curve"]
    assert found["A"] == pytest.approx(line[1] - factor * std, rel=1e-5)


def test_a_staircase_that_shows_no_scatter_says_so():
    stress, ran_out = [200, 190, 180, 190, 200, 190, 180, 190], [0, 0, 1, 1, 0, 0, 1, 0]
    fit = jr.fit_staircase(stress, ran_out)
    assert fit.parameters == {"median": pytest.approx((180 + 190 + 180) / 3 + 5)}  # Dixon and Mood
    assert 'sigma = "strength_sigma"' in fit.study
    assert "sigma = 0.08" in jr.fit_staircase(stress, ran_out, sigma=0.08).study
    with pytest.raises(jr.AnalysisError, match="not more frequent"):
        jr.fit_staircase([300, 280, 300, 280], [1, 0, 1, 0])


def predicted(z, leverage, freedom):
    """Student's exact prediction from 14 tests, z likeliest standard deviations from the mean."""
    return pytest.approx(stats.t.cdf(z * (freedom / 14 / (1 + leverage)) ** 0.5, freedom), rel=0.2)


def test_the_study_line_carries_the_uncertainty_of_a_distribution():
    logs = np.random.default_rng(4).normal(10, 0.5, 14)
    fit = jr.fit_distribution(np.exp(logs), families=["lognormal"], uncertainty=True)
    limit = {"limit": np.exp(logs.mean() - 3 * logs.std())}
    for given in (fit.inputs, inputs(tomllib.loads(fit.study), {})):
        result = jr.estimate(jr.Problem(jr.Expression("x - limit"), given | limit))
        assert result.pf == predicted(-3, 1 / 14, 13)


def test_the_study_line_carries_the_uncertainty_of_an_sn_curve():
    stress, cycles, _ = sn_tests(np.random.default_rng(5), 2)
    fit, s = jr.fit_sn_curve(stress, cycles, uncertainty=True), np.log10(stress)
    A, k, std = fit.parameters.values()
    given = inputs(tomllib.loads(fit.study), {}) | {
        "stress": 100,
        "cycles": 10 ** (A - 2 * k - 3 * std),
    }
    result = jr.estimate(jr.Problem(jr.Expression(fit.study.split('"')[1]), given))
    assert result.pf == predicted(-3, (1 + (2 - s.mean()) ** 2 / s.var()) / 14, 12)
