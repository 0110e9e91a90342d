"""Inputs whose parameters depend on other inputs."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrel as jr
from support import assert_within_error, refused_nan


def chain(mean=0.0, std=1.0, k=2.0):
    """y is normal, with a mean of k mean and a variance of k² + std². The model sees y alone."""
    y = jr.Conditional(jr.Normal, mean="k * x", std=std)
    return jr.Problem(lambda y: 8 - y, {"y": y, "x": jr.Normal(mean, 1), "k": k})


def beta(mean=0.0, std=1.0, k=2.0):
    return (8 - k * mean) / (k**2 + std**2) ** 0.5


@pytest.mark.parametrize(
    "method", [jr.estimate, jr.importance_sampling, jr.subset_simulation, jr.response_surface]
)
def test_every_sampler(method):
    assert_within_error(method(chain(), cov=0.05), stats.norm.sf(beta()))


def test_form_and_its_derivatives():
    result = jr.form(chain())
    assert result.beta == pytest.approx(beta())
    right = jax.grad(beta, (0, 1, 2))(0.0, 1.0, 2.0)
    found = [result.beta_derivatives[name] for name in ("x.mean", "y.std", "k")]
    assert found == pytest.approx(list(map(float, right)), rel=1e-5)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_under_jit_and_grad():
    ours = jax.jit(jax.grad(lambda p: jr.form(chain(*p)).beta))(np.array([0.0, 1.0, 2.0]))
    right = jax.grad(lambda p: beta(*p))(np.array([0.0, 1.0, 2.0]))
    assert np.asarray(ours) == pytest.approx(np.asarray(right), rel=1e-5)


def test_a_function_sees_the_new_value_of_a_variable_outside_it():
    k = 1.0
    y = jr.Conditional(jr.Normal, mean=lambda x: k * x, std=1)
    problem = jr.Problem(lambda y: 8 - y, {"y": y, "x": jr.Normal(0, 1)})
    for k in (1.0, 3.0):
        assert jr.form(problem).beta == pytest.approx(beta(k=k))


def closing_over(k, limit=8):
    y = jr.Conditional(jr.Normal, mean=lambda x: k * x, std=1)
    return jr.Problem(lambda y: limit - y, {"y": y, "x": jr.Normal(0, 1)})


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_form_has_a_derivative_for_a_value_that_a_function_closes_over():
    ours = jax.grad(lambda k: jr.form(closing_over(k)).beta)(2.0)
    assert float(ours) == pytest.approx(float(jax.grad(lambda k: beta(k=k))(2.0)), rel=1e-5)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_sampling_has_a_derivative_for_a_value_that_a_function_closes_over():
    ours = jax.jit(jax.grad(lambda k: jr.monte_carlo(closing_over(k, 2), samples=2**16).pf))(1.0)
    right = jax.grad(lambda k: jax.scipy.special.ndtr(-2 / (k**2 + 1) ** 0.5))(1.0)
    assert float(ours) == pytest.approx(float(right), rel=0.1)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_a_value_that_moves_a_jump_through_a_conditional_input_has_no_derivative():
    def form_beta(parent, closed_over, smooth):
        y = jr.Conditional(jr.Normal, mean=lambda k: k + closed_over, std=0.3)
        inputs = {"x": jr.Normal(smooth, 1), "y": y, "k": parent}
        return jr.form(jr.Problem(lambda x, y: 3 - x - jax.numpy.floor(y), inputs), starts=1).beta

    slopes = jax.jit(jax.grad(form_beta, (0, 1, 2)))(0.25, 0.25, 0.0)
    assert np.asarray(slopes) == pytest.approx([np.nan, np.nan, -1], nan_ok=True)


def test_members_of_one_batch_share_their_mean():
    members = jr.Conditional(jr.Normal, mean=lambda batch: batch, std=1, count=4)
    inputs = {"batch": jr.Normal(0, 1), "x": members}
    result = jr.estimate(jr.Problem(jr.Expression("10 - sum(x)"), inputs))
    assert_within_error(result, stats.norm.sf(10 / 20**0.5))
    assert not any("does not use" in text for text in result.notes)


def test_a_model_takes_a_conditional_input():
    stress = jr.Conditional(jr.LogNormal, median="100 * p", sigma=0.06)
    inputs = dict(C=1e-11, m=3, a0=1e-3, af=0.02, cycles=881834 * np.exp(-0.6))
    inputs |= {"stress_range": stress, "p": jr.LogNormal(mu=0, sigma=0.08)}
    result = jr.estimate(jr.Problem(jr.CrackGrowth(), inputs))
    assert_within_error(result, stats.norm.sf(2))


def test_impossible_parameters_are_nan():
    inputs = {"s": jr.Normal(2, 1), "y": jr.Conditional(jr.Normal, mean=0, std="s")}
    found = refused_nan(jr.Problem(lambda y: 100 - y, inputs), samples=2**16)
    assert found == pytest.approx(stats.norm.cdf(-2), abs=4 * np.sqrt(0.023 / 2**16))


@pytest.mark.parametrize(
    ("family", "others"),
    [
        (jr.Exponential, {}),
        (jr.Exponential, {"location": 1}),
        (jr.Gamma, {"std": 1}),
        (jr.LogNormal, {"std": 1}),
    ],
)
def test_a_mean_under_the_location_is_impossible(family, others):
    inputs = {"m": jr.Normal(2, 1), "y": jr.Conditional(family, mean="m", **others)}
    truth = stats.norm.cdf(others.get("location", 0) - 2)
    found = refused_nan(jr.Problem(lambda y: 1e6 - y, inputs), samples=2**14)
    assert found == pytest.approx(truth, abs=4 * np.sqrt(truth / 2**14))


@pytest.mark.parametrize(
    ("mean", "correlation", "message"),
    [
        ("z", {}, "no input 'z'"),
        ("y", {}, "y needs y"),
        ("x", {("x", "y"): 0.2}, "Remove its corr"),
    ],
)
def test_refusals(mean, correlation, message):
    inputs = {"x": jr.Normal(0, 1), "y": jr.Conditional(jr.Normal, mean=mean, std=1)}
    with pytest.raises(jr.InputError, match=message):
        jr.estimate(jr.Problem(lambda x, y: 3 - y, inputs, correlation))


def test_a_beta_with_an_impossible_spread_is_nan():
    y = jr.Conditional(jr.Beta, mean=0.5, std="x")
    problem = jr.Problem(lambda y: y + 1, {"y": y, "x": jr.Uniform(low=0.4, high=0.6)})
    assert refused_nan(problem, samples=2000) == pytest.approx(0.5, abs=0.05)
