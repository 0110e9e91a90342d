import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxrel as jr

PAIR = {"a": jr.Normal(0, 1), "b": jr.Normal(0, 1)}


@given(st.floats(-8, 8), st.integers(-9, 9), st.integers(0, 1000))
def test_a_product_of_lognormals_is_exact_at_any_scale(beta, power, seed):
    sigma = np.random.default_rng(seed).uniform(0.02, 0.6, 3)
    limit = 10.0 ** (3 * power) * math.exp(beta * np.linalg.norm(sigma))
    inputs = {"x": jr.LogNormal(mu=power * math.log(10), sigma=sigma), "limit": limit}
    result = jr.form(jr.Problem(lambda x, limit: limit - x.prod(), inputs), check=False)
    assert result.beta == pytest.approx(beta, abs=1e-6)
    assert len(result.design_points) == 1


@pytest.mark.parametrize("black_box", [False, True])
def test_the_point_importance_and_derivatives_of_a_linear_margin(black_box):
    inputs = {"R": jr.Normal(20, 3), "S": jr.Normal(5, cov=0.8), "k": 1.0}
    result = jr.form(jr.Problem(lambda R, S, k: R - k * S, inputs, black_box=black_box))
    point = result.design_points[0]
    assert point.x == pytest.approx({"R": 14.6, "S": 14.6}, rel=1e-5)
    assert point.importance == pytest.approx({"R": 0.36, "S": 0.64}, rel=1e-5)
    slopes = {"R.mean": 0.2, "R.std": -0.36, "S.mean": -0.584, "S.cov": -2.4}
    assert result.beta_derivatives == pytest.approx(
        slopes | ({} if black_box else {"k": -2.92}), rel=1e-4
    )


@pytest.mark.slow
def test_derivatives_follow_the_correlation_and_every_family():
    def beta(cov=0.3, shape=4.0):
        inputs = {"R": jr.LogNormal(mean=100, cov=cov), "S": jr.Gamma(shape=shape, scale=7)}
        return jr.form(jr.Problem(lambda R, S: R - S, inputs, {("R", "S"): -0.5}), check=False)

    slopes = beta().beta_derivatives
    assert slopes["R.cov"] == pytest.approx(
        (beta(0.3001).beta - beta(0.2999).beta) / 2e-4, rel=1e-5
    )
    steps = beta(shape=4.001).beta - beta(shape=3.999).beta
    assert slopes["S.shape"] == pytest.approx(steps / 2e-3, rel=1e-5)


def test_modes_combine_as_their_union():
    result = jr.form(jr.Problem(jr.Expression({"x": "2 - a", "y": "2.2 - 0.6*a - 0.8*b"}), PAIR))
    safe = stats.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]]).cdf([2, 2.2])
    assert result.pf == pytest.approx(1 - safe, rel=1e-3)
    assert [point.mode for point in result.design_points] == ["x", "y"]
    assert (result.beta, result.modes["y"].beta) == pytest.approx((2, 2.2))


@pytest.mark.parametrize("black_box", [False, True])
def test_a_saddle_is_left_even_from_one_start(black_box):
    problem = jr.Problem(lambda a, b: 3 - b - 0.25 * a**2, PAIR, black_box=black_box)
    assert jr.form(problem, starts=1, check=False).beta == pytest.approx(8**0.5, abs=1e-5)


@pytest.mark.slow
def test_a_corner_of_three_planes():
    inputs = {"x": jr.Normal(0, 1, count=3), "c": np.array([1.0, 2.0, 2.0])}
    result = jr.form(jr.Problem(jr.Expression("max(c - x)"), inputs))
    assert result.beta == pytest.approx(3, abs=1e-4)
    assert result.pf == pytest.approx(stats.norm.sf(inputs["c"]).prod(), rel=1e-6)
    assert not result.warnings


@pytest.mark.slow
def test_a_hidden_corner_is_found_but_its_pf_is_doubted():
    problem = jr.Problem(lambda a, b: max(2 - a, 2 - b), PAIR, black_box=True)
    result = jr.form(problem, check=True)
    assert result.beta == pytest.approx(8**0.5, abs=1e-3)
    assert "not to be trusted" in result.warnings[-1]


def test_a_rounded_black_box_works_with_a_larger_step():
    def rounded(a, b):
        return round(math.exp(1.5) - math.exp(0.3 * a + 0.4 * b), 4)

    assert jr.form(jr.Problem(rounded, PAIR, step=0.05)).beta == pytest.approx(3, abs=2e-3)
    with pytest.raises(jr.AnalysisError, match="no design point"):
        jr.form(jr.Problem(rounded, PAIR))


def test_a_ring_has_no_second_order_formula():
    result = jr.sorm(jr.Problem(lambda a, b: 9 - a**2 - b**2, PAIR))
    assert result.to_dict()["design_points"][0]["pf_breitung"] is None
    assert "does not apply" in result.warnings[0]
    assert [axes.get_title("left") for axes in result.plot().axes] == ["Importance", "Limit state"]
