"""Estimates that once looked sure and were wrong, against closed forms."""

import jax
import jax.numpy as jnp
import pytest
from scipy import integrate, stats

import jaxrel as jr
from support import asks, assert_within_error, slow_after

Q, X = stats.norm.sf, jr.Normal(0, 1)


@pytest.mark.parametrize("rare", slow_after(1, [1, 0, 2]))
def test_a_rare_state_is_visited_wherever_it_is_listed(rare):
    chances = [1e-8 if k == rare else (1 - 1e-8) / 2 for k in range(3)]
    inputs = {"state": jr.Discrete([0, 1, 2], chances), "x": X}
    problem = jr.Problem(lambda state, x: 6.5 - x - jnp.where(state == rare, 6.0, 0.0), inputs)
    assert_within_error(jr.estimate(problem), Q(6.5) + 1e-8 * Q(0.5))


def test_events_are_weighted():
    problem = jr.Problem(lambda x: jr.Outcome(6 - x, events={"early": x > 6.2}), {"x": X})
    assert jr.estimate(problem).events["early"] == pytest.approx(Q(6.2), rel=0.1)


def test_a_contradicted_method_opens_with_its_check():
    inputs = {"a": X, "b": jr.Normal(0, 1, count=9)}
    result = jr.form(jr.Problem(lambda a, b: 4 - a - 0.1 * jnp.sum(b**2), inputs))
    truth = integrate.quad(lambda t: stats.chi2.pdf(t, 9) * Q(4 - 0.1 * t), 0, 200)[0]
    assert result.pf == pytest.approx(Q(4))
    assert_within_error(result.estimates[result.contradicted_by], truth)
    assert str(result).startswith("A check by importance sampling puts")


def test_a_model_with_only_outputs_is_refused():
    with asks("needs a margin"):
        jr.monte_carlo(jr.Problem(lambda x: jr.Outcome(outputs={"y": x**2}), {"x": X}))


@pytest.mark.parametrize(
    ("R", "limit", "slope"),
    slow_after(
        1,
        [
            (jr.Uniform(low=0, high=1), 1e-6, 1.0),
            (jr.Weibull(shape=1, scale=1), 1e-6, 1.0),
            (jr.Weibull(shape=2, scale=1), 1e-3, 2e-3),
        ],
    ),
)
def test_the_derivative_near_the_bound_of_an_input(R, limit, slope):
    result = jr.sensitivity(jr.Problem(lambda R, s: R - s, {"R": R, "s": limit}))
    assert result.derivatives["s"] == pytest.approx(
        slope, abs=4 * result.derivative_errors["s"].std
    )
    assert result.derivative_errors["s"].std < 0.05 * slope
    assert not result.warnings


def test_the_derivative_by_the_rate_of_a_count():
    problem = jr.Problem(lambda n, x: 7 - n - x, {"n": jr.Poisson(mean=2.0), "x": X})
    result, k = jr.sensitivity(problem), jnp.arange(40)
    truth = float((stats.poisson.pmf(k - 1, 2) - stats.poisson.pmf(k, 2)) @ Q(7 - k))
    error = result.derivative_errors["n.mean"].std
    assert result.derivatives["n.mean"] == pytest.approx(truth, abs=4 * error)
    assert error < 0.1 * truth


def negative_scatter(value):
    return jr.Problem(lambda R: R - 2, {"R": jr.Normal(4, value)})


def negative_range(value):
    inputs = dict(m=3.0, a0=1e-3, af=0.02, cycles=6e5, C=jr.LogNormal(mean=7e-12, cov=0.3))
    return jr.Problem(jr.CrackGrowth(), inputs | {"stress_range": 130 * value})


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("problem", [negative_scatter, negative_range])
def test_bad_input_under_jit_gives_nan(problem):
    @jax.jit
    def run(value):
        result = jr.monte_carlo(problem(value), samples=2000)
        return result.pf, result.reason

    (good, no_reason), (bad, reason) = run(1.0), run(-1.0)
    assert (0 < good < 1, no_reason) == (True, 0)
    assert jnp.isnan(bad)
    assert jr.Reason.BAD_INPUT in jr.Reason(int(reason))
