"""Every family, mixtures, the test of fit, delayed entry and a known shape."""

import tomllib

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxrel as jr
from jaxrel.fitting.families import MIXTURES, NAMES
from jaxrel.study.variables import inputs
from support import asks, assert_within_error, jaxrel, jaxrel_json

LAWS = {
    "normal": stats.norm(-20, 30),
    "lognormal": stats.lognorm(0.4, scale=50),
    "weibull": stats.weibull_min(3, scale=50),
    "gumbel": stats.gumbel_r(50, 9),
    "gumbel-min": stats.gumbel_l(50, 9),
    "frechet": stats.invweibull(4, scale=50),
    "gev": stats.genextreme(-0.2, 50, 9),
    "student": stats.t(4, 50, 9),
    "exponential": stats.expon(scale=50),
    "gamma": stats.gamma(3, scale=9),
    "beta": stats.beta(2, 4, scale=50),
    "uniform": stats.uniform(20, 30),
    "triangular": stats.triang(0.3, 20, 30),
    "loguniform": stats.loguniform(2, 50),
    "pareto": stats.pareto(3, scale=50),
    "poisson": stats.poisson(7),
}
FILMS = jr.Mixture(jr.Weibull(shape=8, scale=200), jr.Weibull(shape=25, scale=300), share=0.2)


def films_cdf(x, share=0.2):
    parts = stats.weibull_min.cdf(x, 8, scale=200), stats.weibull_min.cdf(x, 25, scale=300)
    return share * parts[0] + (1 - share) * parts[1]


def strengths(count=400):
    random = np.random.default_rng(0)
    parts = 200 * random.weibull(8, count), 300 * random.weibull(25, count)
    return np.where(random.random(count) < 0.2, *parts)


def test_no_family_is_left_untested():
    assert {*NAMES} == {*LAWS, *MIXTURES}


@pytest.mark.parametrize("family", LAWS)
def test_a_family_is_recovered_and_its_line_gives_it_back(family):
    values = LAWS[family].rvs(800, random_state=1)
    fit = jr.fit_distribution(values, families=[family])
    x = LAWS[family].ppf([0.05, 0.3, 0.7, 0.95])
    for found in (fit.inputs["x"], inputs(tomllib.loads(fit.study), {})["x"]):
        assert found.cdf(x) == pytest.approx(LAWS[family].cdf(x), abs=3 * 0.46 / 800**0.5)
    assert not fit.goodness.rejected


def test_a_rejected_family_is_never_the_best():
    fit = jr.fit_distribution(strengths())
    assert fit.model == "weibull-mixture"
    assert fit.inputs["x"].cdf(180) == pytest.approx(films_cdf(180), abs=3 * 0.013)
    single = jr.fit_distribution(strengths(), families=["weibull", "beta"])
    assert single.goodness.rejected
    assert "No family fits" in str(single)
    assert single.warnings


def test_a_few_weak_parts_are_seen_in_the_tail():
    values = np.r_[300 * np.random.default_rng(0).weibull(25, 300), 150, 170]
    test = jr.fit_distribution(values, families=["weibull"]).goodness
    assert test.lower_tail_p < 0.01 < test.upper_tail_p


def test_a_mixture_as_an_input():
    p = np.array([1e-12, 1e-3, 0.2, 0.9])
    assert films_cdf(np.asarray(FILMS.quantile(p))) == pytest.approx(p, rel=1e-8)
    problem = jr.Problem(lambda x: x - 90, {"x": FILMS})
    assert jr.form(problem).pf == pytest.approx(films_cdf(90), rel=1e-4)
    assert_within_error(jr.estimate(problem), films_cdf(90))


def test_the_slope_of_a_mixtures_quantile():
    def quantile(share):
        parts = jr.Weibull(shape=8, scale=200), jr.Weibull(shape=25, scale=300)
        return jr.Mixture(*parts, share=share).quantile(0.1)

    low, high = (
        optimize.brentq(lambda x, s=s: films_cdf(x, s) - 0.1, 1, 400) for s in (0.1999, 0.2001)
    )
    assert jax.grad(quantile)(0.2) == pytest.approx((high - low) / 2e-4, rel=1e-4)


def test_delayed_entry_against_scipy():
    random = np.random.default_rng(0)
    lives, entry = 100 * random.weibull(2.5, 150), random.uniform(0, 80, 150)
    lives, entry = lives[lives > entry], entry[lives > entry]
    end, ran_out = np.minimum(lives, entry + 40), lives > entry + 40

    def misfit(p):
        law = stats.weibull_min(p[0], scale=p[1])
        return (law.logsf(entry) - np.where(ran_out, law.logsf(end), law.logpdf(end))).sum()

    right = optimize.minimize(misfit, [2, 90], method="Nelder-Mead").x
    found = jr.fit_distribution(end, ran_out, entry=entry, families=["weibull"])
    assert list(found.parameters.values()) == pytest.approx(right, rel=1e-4)


def test_no_failure_at_all():
    """Ten parts that survive give a reliability of 0.05 ** (1 / 10), at 95% confidence."""
    with asks("--set shape=2"):
        jr.fit_distribution([500] * 10, [True] * 10)
    fit = jr.fit_distribution([500] * 10, [True] * 10, shape=2)
    assert 1 - fit.inputs["x"].cdf(500) == pytest.approx(0.05**0.1)
    fit = jr.fit_distribution([500] * 10, [True] * 10, shape=2, uncertainty=True)
    assert_within_error(jr.estimate(jr.Problem(jr.Expression("x - 500"), fit.inputs)), 1 / 11)


def test_a_known_shape_with_failures():
    lives, ran_out = np.array([30, 50, 80, 80]), [0, 0, 1, 1]
    scale = jr.fit_distribution(lives, ran_out, shape=3).parameters["scale"]
    assert scale == pytest.approx(((lives**3).sum() / 2) ** (1 / 3))


def test_a_study_fits_its_own_table(tmp_path):
    logs = np.random.default_rng(4).normal(5, 0.2, 14)
    (tmp_path / "tests.csv").write_text("\n".join(["strength", *map(str, np.exp(logs))]))
    (tmp_path / "s.toml").write_text(
        f'[model]\nkind = "expression"\ng = "x - {np.exp(logs.mean() - 3 * logs.std())}"\n'
        '[[fit]]\nfile = "tests.csv"\nset = { families = ["lognormal"], name = "x" }\n'
    )
    found = jaxrel_json("run", "s.toml", "--out", "out", cwd=tmp_path)
    predicted = stats.t.cdf(-3 * (13 / 15) ** 0.5, 13)
    assert found["pf"] == pytest.approx(predicted, rel=0.3)
    assert any("tests.csv gives" in note for note in found["notes"])
    assert jaxrel_json("run", "out/result.json", cwd=tmp_path)["pf"] == found["pf"]
    with (tmp_path / "tests.csv").open("a") as file:
        file.write("\n100")
    assert "tests.csv" in jaxrel("run", "out/result.json", cwd=tmp_path).stdout.split("WARNING")[1]
