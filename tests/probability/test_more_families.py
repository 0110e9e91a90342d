"""Bounded, heavy-tailed, discrete and measured inputs, and tails beyond a float's range."""

import jax
import mpmath
import numpy as np
import pytest
from scipy import stats

import jaxrel as jr
from support import assert_within_error

PAIRS = {
    "triangular": (jr.Triangular(low=0, mode=1, high=3), stats.triang(1 / 3, 0, 3)),
    "loguniform": (jr.LogUniform(low=1, high=1000), stats.loguniform(1, 1000)),
    "frechet": (jr.Frechet(shape=4, scale=2), stats.invweibull(4, scale=2)),
    "pareto": (jr.Pareto(shape=3, scale=2), stats.pareto(3, scale=2)),
    "heavy gev": (jr.GEV(location=5, scale=2, shape=0.2), stats.genextreme(-0.2, 5, 2)),
    "short gev": (jr.GEV(location=5, scale=2, shape=-0.1), stats.genextreme(0.1, 5, 2)),
    "plain gev": (jr.GEV(location=5, scale=2, shape=0), stats.gumbel_r(5, 2)),
    "gumbel-min": (jr.GumbelMin(location=100, scale=5), stats.gumbel_l(100, 5)),
    "student": (jr.Student(df=5, location=1, scale=2), stats.t(5, 1, 2)),
    "median": (jr.LogNormal(median=3, cov=0.5), stats.lognorm(np.log(1.25) ** 0.5, scale=3)),
}
each_family = pytest.mark.parametrize(("ours", "theirs"), PAIRS.values(), ids=PAIRS)
SCORES = np.linspace(-6, 6, 25)


def problem(g, **inputs):
    return jr.Problem(jr.Expression(g), inputs)


@each_family
def test_against_scipy_in_both_tails(ours, theirs):
    below, above = stats.norm.cdf(SCORES), stats.norm.sf(SCORES)
    x = np.where(SCORES < 0, theirs.ppf(below), theirs.isf(above))
    assert ours.from_normal(SCORES) == pytest.approx(x, rel=1e-7)
    assert ours.cdf(x) == pytest.approx(below, rel=1e-5)
    assert ours.sf(x) == pytest.approx(above, rel=1e-5)
    assert ours.pdf(x) == pytest.approx(theirs.pdf(x), rel=1e-7)
    assert (ours.mean, ours.std) == pytest.approx((theirs.mean(), theirs.std()), rel=1e-9)
    outside = np.array(theirs.support()) + np.array([-1, 1])
    assert ours.cdf(np.clip(outside, -1e9, 1e9)) == pytest.approx([0, 1], abs=1e-20)


@each_family
def test_sampling_reaches_both_tails(ours, theirs):
    low, high = theirs.ppf(2e-3), theirs.isf(5e-3)
    tails = problem("min(x - low, high - x)", x=ours, low=low, high=high)
    assert_within_error(jr.monte_carlo(tails, samples=2**18), 7e-3)


@pytest.mark.slow
@each_family
def test_form_and_importance_sampling(ours, theirs):
    rare = problem("high - x", x=ours, high=theirs.isf(1e-7))
    assert jr.form(rare).pf == pytest.approx(1e-7, rel=1e-3)
    assert_within_error(jr.importance_sampling(rare), 1e-7)


@pytest.mark.parametrize(
    "family", [jr.Triangular, jr.LogUniform, jr.Frechet, jr.Pareto, jr.GumbelMin]
)
@pytest.mark.parametrize("cov", [0.02, 0.4])
def test_a_family_takes_its_mean_and_cov(family, cov):
    u = np.linspace(-12, 12, 6001)
    x, weights = family(mean=7, cov=cov).from_normal(u), stats.norm.pdf(u) * (u[1] - u[0])
    assert (weights @ x, (weights @ (x - 7) ** 2) ** 0.5) == pytest.approx((7, 7 * cov), rel=1e-4)


def test_the_mode_may_lie_at_an_end():
    rising = jr.Triangular(low=0, mode=1, high=1)
    assert rising.quantile([1e-20, 0.25, 1]) == pytest.approx([1e-10, 0.5, 1])
    assert rising.cdf([0.5, 2]) == pytest.approx([0.25, 1])


def test_a_tail_too_heavy_for_a_mean_still_runs_but_has_no_correlation():
    inputs = {"x": jr.Pareto(shape=0.8, scale=1), "y": jr.Normal(0, 1)}
    result = jr.estimate(problem("100 - x + 0*y", **inputs))
    assert_within_error(result, 100**-0.8)
    assert np.isfinite(result.at_mean["g"])
    with pytest.raises(jr.InputError, match="no finite std"):
        jr.estimate(jr.Problem(jr.Expression("x - y"), inputs, {("x", "y"): 0.3}))


@pytest.mark.parametrize("mean", [0.01, 3, 5000])
def test_poisson_in_both_tails(mean):
    ours, theirs = jr.Poisson(mean), stats.poisson(mean)
    x = np.where(SCORES < 0, theirs.ppf(stats.norm.cdf(SCORES)), theirs.isf(stats.norm.sf(SCORES)))
    assert list(ours.from_normal(SCORES)) == list(x)
    assert ours.cdf(x) == pytest.approx(theirs.cdf(x), rel=1e-8)
    assert ours.sf(x) == pytest.approx(theirs.sf(x), rel=1e-8)


def test_discrete_inputs_are_sampled_and_form_says_why_it_cannot():
    sizes = jr.Discrete([3, 1, 2, 1], [0.1, 0.3, 0.2, 0.4])
    mixed = problem("4 - x - y", x=sizes, y=jr.Normal(0, 1))
    assert_within_error(jr.estimate(mixed), [0.7, 0.2, 0.1] @ stats.norm.sf([3, 2, 1]))
    for method in (jr.form, jr.sorm, jr.response_surface):
        with pytest.raises(jr.InputError, match=r"discrete input \(x\)"):
            method(mixed)
    assert jr.Truncated(jr.Poisson(3), low=1).cdf(1) == pytest.approx(3 / np.expm1(3))
    assert jr.Truncated(stats.binom(10, 0.5), high=1).cdf(0) == pytest.approx(1 / 11)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jr.estimate, jr.importance_sampling, jr.subset_simulation])
@pytest.mark.parametrize("spread", [0, 0.3, 3])
def test_a_rare_count(method, spread):
    k = np.arange(80)
    limit = 17.5 + 2 * spread
    fails = stats.norm.sf((limit - k) / spread) if spread else k >= limit
    rare = problem("limit - x - s*y", x=jr.Poisson(3), y=jr.Normal(0, 1), s=spread, limit=limit)
    assert_within_error(method(rare, cov=0.05), stats.poisson.pmf(k, 3) @ fails)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_the_derivative_in_a_poisson_mean_is_by_the_score():
    def pf(mean):
        return jr.monte_carlo(
            problem("6 - x - y", x=jr.Poisson(mean), y=jr.Normal(0, 1)), samples=2**18
        ).pf

    k = np.arange(40)
    right = stats.poisson.pmf(k, 3) * (k / 3 - 1) @ stats.norm.sf(6 - k)
    assert jax.grad(pf)(3.0) == pytest.approx(right, rel=0.02)


def test_measured_samples_say_where_they_end(tmp_path):
    values = np.random.default_rng(0).normal(10, 1, 500)
    (tmp_path / "x.csv").write_text(
        "\n".join(["id,strength", *(f"{k},{v}" for k, v in enumerate(values))])
    )
    measured = jr.Samples(file=tmp_path / "x.csv")
    common = jr.estimate(problem("x - 9", x=measured))
    assert common.pf == pytest.approx((values < 9).mean(), abs=1 / 500 + 4 * common.cov * common.pf)
    assert not common.warnings
    assert "'strength' as value" in " ".join(common.notes)
    rare = jr.monte_carlo(problem("x - 5", x=measured), samples=1000)
    assert any("500 measurements" in text for text in rare.warnings)


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("start", [8, 40, 300])
def test_truncation_far_out_in_a_tail(side, start):
    ours = jr.Truncated(jr.Normal(0, 1), **{"low" if side > 0 else "high": side * start})
    x = start + np.array([1e-6, 0.5, 20]) / start
    beyond = [float(mpmath.ncdf(-v) / mpmath.ncdf(-start)) for v in x]
    assert (ours.sf if side > 0 else ours.cdf)(side * x) == pytest.approx(beyond, rel=1e-7)
    assert ours.from_normal(side * stats.norm.isf(beyond)) == pytest.approx(side * x, rel=1e-10)


def test_a_far_tail_with_two_ends_is_sampled():
    ours = jr.Truncated(jr.Exponential(rate=1), low=1000, high=1002)
    result = jr.monte_carlo(problem("1001 - x", x=ours), samples=2**16)
    assert_within_error(result, stats.truncexpon(2).sf(1))


def test_a_scipy_list_keeps_a_rare_value_that_is_not_whole():
    listed = stats.rv_discrete(values=([1, 2, 3.5], [0.5, 0.4995, 0.0005]))
    assert jr.Truncated(listed(loc=1)).sf(3.2) == pytest.approx(0.0005)
