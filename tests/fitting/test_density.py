import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import jaxrel as jr


def test_it_finds_the_maximum_that_a_general_optimiser_finds():
    data = stats.zscore(np.random.default_rng(0).gamma(2, size=40))
    fit = jr.estimate_density(data, nodes=15, alpha=5, tolerance=1e-9)
    h = fit.x[1] - fit.x[0]

    def loss(inner):
        f = np.pad(inner, 1)
        return 5 * h * np.sum((np.diff(f, 2) / h**2) ** 2) - np.log(np.interp(data, fit.x, f)).sum()

    best = optimize.minimize(
        loss,
        np.full(13, 1 / (13 * h)),
        bounds=[(1e-12, None)] * 13,
        constraints={"type": "eq", "fun": lambda f: h * f.sum() - 1},
        options={"ftol": 1e-13, "maxiter": 500},
    )
    np.testing.assert_allclose(fit.density[1:-1], best.x, atol=1e-5)


@given(st.integers(2, 3000), st.integers(2, 40), st.floats(-4, 4), st.booleans())
def test_any_estimate_is_a_density(size, half, log_alpha, spline):
    data = np.random.default_rng(size).standard_t(2, size)
    options = {"nodes": 2 * half + 1, "alpha": 10**log_alpha, "spline": spline}
    fit = jr.estimate_density(data, max_iterations=100, **options)
    assert fit.converged
    assert fit.density.min() == fit.density[0] == fit.density[-1] == 0
    assert np.trapezoid(fit.density, fit.x) == pytest.approx(1)
    assert np.diff(fit.cdf).min() >= 0
    assert fit.cdf[-1] == pytest.approx(1)


def test_units_do_not_matter_and_weights_are_counts():
    data = np.random.default_rng(1).normal(size=50)
    twice = jr.estimate_density(np.tile(data, 2))
    scaled = jr.estimate_density(1e6 * data + 5, weights=np.full(50, 2))
    np.testing.assert_allclose(1e6 * scaled.density, twice.density, atol=1e-7)


def test_running_out_of_steps_is_reported():
    assert not jr.estimate_density([1, 2, 4, 9], max_iterations=1).converged
