import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as jr


def assert_derivative(result, name, truth):
    error = result.derivative_errors[name]
    assert error.std < 0.1 * abs(truth)
    assert abs(result.derivatives[name] - truth) < 4 * error.std + 0.005 * abs(truth)


@pytest.mark.parametrize("black_box", [False, True])
def test_a_linear_margin(black_box):
    inputs = {"R": jr.Normal(20, 3), "S": jr.Normal(5, 4), "E": jr.Gumbel(mean=1, std=1), "k": 1.0}
    problem = jr.Problem(lambda R, S, E, k: R - k * S, inputs, black_box=black_box)
    result, density = jr.sensitivity(problem), stats.norm.pdf(3)
    squares = (stats.norm.sf(3) - stats.norm.sf([15 / 4, 15 / 3])) ** 2
    assert result.gamma["R"] == pytest.approx(squares[0] / squares.sum(), abs=0.01)
    assert result.gamma["E"] == 0
    assert_derivative(result, "R.mean", -0.2 * density)
    assert_derivative(result, "S.std", 0.48 * density)
    if not black_box:
        assert_derivative(result, "k", 2.92 * density)
    assert not result.warnings


@pytest.mark.slow
def test_a_moving_bound_has_a_derivative():
    inputs = {"x": jr.Uniform(low=0, high=1, count=2)}
    result = jr.sensitivity(jr.Problem(lambda x: 1.9 - x.sum(), inputs))
    assert_derivative(result, "x.high", 0.1 * 2 - 0.005 * 2)


def test_a_switch_has_a_derivative():
    inputs = {"a": jr.Normal(0, 1), "b": jr.Normal(0, 1), "top": 2.5}
    result = jr.sensitivity(jr.Problem(jr.Expression("where(a > top, -1, 3 - b)"), inputs))
    assert_derivative(result, "top", -stats.norm.pdf(2.5) * stats.norm.cdf(3))
    assert not result.warnings


def test_a_hidden_jump_takes_the_score_function():
    inputs = {"a": jr.Normal(0, 1), "b": jr.Normal(0, 1)}
    result = jr.sensitivity(jr.Problem(lambda a, b: 4 - jnp.floor(a) - b, inputs))
    k = np.arange(-9, 10)
    truth = (stats.norm.pdf(k) - stats.norm.pdf(k + 1)) @ stats.norm.sf(4 - k)
    assert_derivative(result, "a.mean", truth)


def test_a_study_asks_for_sensitivities_and_sweeps(study):
    text = """model = { kind = "expression", g = "R - S" }
variables = { R = { dist = "normal", mean = 4, std = 1 }, S = 1 }
"""
    assert jr.run_study(study(text), ["analysis.sensitivity=true"]).gamma == {"R": 1}
    text += "[sweep]\nR.mean = { first = 3, last = 5, steps = 3 }\ncases = [{ S = 0 }, { S = 1 }]"
    rows = jr.run_study(study(text), ["analysis.method=form"]).sweep
    np.testing.assert_allclose([row["beta"] for row in rows], [3, 4, 5, 2, 3, 4])
