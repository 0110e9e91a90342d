import jax
import mpmath
import numpy as np
import pytest
from scipy import stats

import jaxrel as jr
from support import assert_within_error

PAIRS = {
    "normal": (jr.Normal(3.1, 2), stats.norm(3.1, 2)),
    "lognormal": (jr.LogNormal(mu=1, sigma=0.5), stats.lognorm(0.5, scale=np.e)),
    "uniform": (jr.Uniform(low=0, high=4), stats.uniform(0, 4)),
    "weibull": (jr.Weibull(shape=2.5, scale=3), stats.weibull_min(2.5, scale=3)),
    "gumbel": (jr.Gumbel(location=5, scale=2), stats.gumbel_r(5, 2)),
    "exponential": (jr.Exponential(rate=0.5), stats.expon(scale=2)),
    "gamma": (jr.Gamma(shape=0.7, scale=2), stats.gamma(0.7, scale=2)),
    "narrow gamma": (jr.Gamma(shape=400, scale=1), stats.gamma(400)),
    "beta": (jr.Beta(alpha=3.3, beta=19), stats.beta(3.3, 19)),
    "truncated": (jr.Truncated(jr.Exponential(rate=1), high=3), stats.truncexpon(3)),
    "tabulated": (jr.Tabulated([0, 1, 4], density=[0, 1, 0]), stats.triang(0.25, 0, 4)),
}
each_family = pytest.mark.parametrize(("ours", "theirs"), PAIRS.values(), ids=PAIRS)


def exact(frozen, u):
    return np.where(u < 0, frozen.ppf(stats.norm.cdf(u)), frozen.isf(stats.norm.sf(u)))


@each_family
def test_each_family_matches_scipy_out_to_twelve(ours, theirs):
    u = np.linspace(-12, 12, 49)
    np.testing.assert_allclose(ours.from_normal(u), exact(theirs, u), rtol=1e-8, atol=1e-300)
    u = np.linspace(-5, 5, 49)
    x = exact(theirs, u)
    for name in ("cdf", "sf", "pdf"):
        np.testing.assert_allclose(getattr(ours, name)(x), getattr(theirs, name)(x), rtol=1e-7)
    np.testing.assert_allclose(ours.to_normal(x), u, atol=1e-7)
    np.testing.assert_allclose([ours.mean, ours.std], [theirs.mean(), theirs.std()], rtol=1e-8)


@each_family
def test_each_family_is_sampled_rightly_in_both_tails(ours, theirs):
    ends = {"low": theirs.ppf(0.002), "high": theirs.isf(0.001)}
    problem = jr.Problem(jr.Expression({"a": "x - low", "b": "high - x"}), {"x": ours, **ends})
    result = jr.monte_carlo(problem, samples=4e6)
    assert_within_error(result.modes["a"], 0.002)
    assert_within_error(result.modes["b"], 0.001)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", ["lognormal", "weibull", "gumbel", "gamma", "beta", "truncated"])
def test_derivatives_in_the_parameters_match_differences(name):
    leaves, tree = jax.tree.flatten(PAIRS[name][0])

    def quantiles(values):
        return jax.tree.unflatten(tree, list(values)).from_normal(np.array([-6, 0, 0.5, 6]))

    at = np.array(leaves)
    steps = [(quantiles(at + h) - quantiles(at - h)) / 2e-6 for h in 1e-6 * np.eye(len(at))]
    np.testing.assert_allclose(jax.jit(jax.jacrev(quantiles))(at).T, steps, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize(
    "family", [jr.LogNormal, jr.Uniform, jr.Weibull, jr.Gumbel, jr.Gamma, jr.Beta]
)
@pytest.mark.parametrize("cov", [0.002, 0.1, 0.8])
def test_mean_and_cov_are_those_of_the_variable(family, cov):
    u, weights = np.polynomial.hermite_e.hermegauss(120)
    x, weights = family(mean=0.2, cov=cov).from_normal(u), weights / weights.sum()
    assert weights @ x == pytest.approx(0.2, rel=1e-6)
    assert np.sqrt(weights @ (x - 0.2) ** 2) == pytest.approx(0.2 * cov, rel=1e-5)


def test_a_truncation_far_in_the_tail_keeps_its_digits():
    x = jr.Truncated(jr.Normal(0, 1), low=9).from_normal(12.0)
    assert float(mpmath.ncdf(-x) / mpmath.ncdf(-9) / mpmath.ncdf(-12)) == pytest.approx(1, rel=1e-9)


@pytest.mark.parametrize(
    "frozen", [stats.t(5, 2, 3), stats.rayleigh(1, 2), stats.lognorm(0.3, 1, 2)]
)
def test_scipy_distributions_are_accepted(frozen):
    problem = jr.Problem(lambda x, top: top - x, {"x": frozen, "top": frozen.isf(0.001)})
    assert_within_error(jr.monte_carlo(problem, samples=4e6), 0.001)
    u = np.linspace(-6, 8, 30)
    np.testing.assert_allclose(jr.Truncated(frozen).from_normal(u), exact(frozen, u), rtol=1e-6)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: jr.Normal(1, 0), "plain number"),
        (lambda: jr.Normal(1, 1, cov=0.1), "takes"),
        (lambda: jr.Normal("1", 1), "must be a number"),
        (lambda: jr.LogNormal(mean=-1, std=1), "above 0"),
        (lambda: jr.Uniform(low=2, high=1), "under high"),
        (lambda: jr.Beta(mean=5, std=1), "Set low and high"),
        (lambda: jr.Truncated(jr.Normal(0, 1), low=2, high=1), "leaves nothing"),
        (lambda: jr.Tabulated([0, 1], cdf=[0, 0.9]), "0 to 1"),
        (lambda: jr.Truncated(stats.poisson), "frozen"),
    ],
)
def test_impossible_parameters_are_refused(make, words):
    with pytest.raises(jr.InputError, match=words):
        make()
