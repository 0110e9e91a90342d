"""Modes that a user joined by hand, warped or switched are found like named ones."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import jaxrel as jr
from generated import WARPS
from jaxrel.engine.analysis import analysing
from jaxrel_kernels.reliability import logic
from support import assert_within_error, compilations

sf = stats.norm.sf
U = {"u": jr.Normal(0, 1, count=4)}


def peak_of_a_walk(u):
    def step(state, noise):
        x = 0.5 * state[0] + noise
        return (x, jnp.maximum(state[1], jnp.abs(x))), None

    return jax.lax.scan(step, (0.0, 0.0), u)[0][1]


# Each margin, and how many conditions it has.
WRITTEN = {
    "minimum": (lambda u: jnp.minimum(1 - u[0], 1e6 * (2 - u[1])), 2),
    "a long chain": (
        lambda u: functools.reduce(jnp.minimum, [k / 99 + 1 - u[k % 4] for k in range(400)]),
        400,
    ),
    "under a product": (lambda u: 2 - jnp.exp(u[0] / 9) * u[1:].max(), 3),
    "a negative factor": (lambda u: 1 + (-2) * u.max(), 4),
    "a safety factor": (lambda u: 6 / jnp.abs(4 + u).max() - 1, 8),
    "a square": (lambda u: 30 - jnp.maximum(4 + u[0], 3 * u[1]) ** 2, 2),
    "a root": (lambda u: 1 - jnp.sqrt(jnp.maximum(u[0] + u[1], 0)), 2),
    "rows and columns": (lambda u: (1 - u.reshape(2, 2).T).max(axis=1).min(), 4),
    "the second least": (lambda u: jnp.sort(1 - u)[1], 4),
    "the second greatest": (lambda u: 1 - jnp.sort(u)[-2], 4),
    "picked": (lambda u: (1 - jnp.abs(u))[jnp.array([3, 0])].min(), 4),
    "where": (lambda u: jnp.where(u[0] > 1, u[1], 2 - u[2]), 4),
    "a window": (lambda u: 2 - u[1] - 3.0 * ((u[0] > 1) & ~(u[0] > 1.5)), 6),
    "any": (lambda u: jnp.where((u > 1.5).any(), -1.0, 1.0), 10),
    "cond": (lambda u: jax.lax.cond(u[0] > 1, lambda: u[1], lambda: 2 - u[2]), 4),
    "two loads": (lambda u: 3 - u[3] - jnp.where(u[:2] > 1, 2.0, 0.0).sum(), 8),
    "a formula": (jr.Expression("min(2 - max(u[:2]), where(u[2] < -1, u[3], 1))"), 6),
    "a peak kept in a loop": (lambda u: 2 - peak_of_a_walk(u), 9),
    "under softplus": (lambda u: jax.nn.softplus(1 - u.max()) - np.log(2), 4),
    "a rescaled input": (lambda u: 1 - jnp.where(u[0] > 0, u[0], 1.1 * u[0]) - u[1], 1),
    "JAX's own choices": (lambda u: 0.9 - jax.scipy.special.ndtr(u[0]) * jnp.hypot(*u[1:3]), 1),
}


@pytest.mark.parametrize("name", WRITTEN)
def test_the_conditions_hold_just_where_the_model_fails(name):
    function, count = WRITTEN[name]
    points = np.random.default_rng(0).standard_normal((2000, 4))
    with analysing(jr.Problem(function, U)) as analysis:
        evaluator, own = analysis.with_margin().conditions()
        true, margins = analysis.evaluator.margins(points)[:, 0], evaluator.margins(points)
    assert own.count == count
    assert 0.01 < np.mean(true <= 0) < 0.99
    np.testing.assert_array_equal(logic.margin(own.system, margins) <= 0, true <= 0)
    table = own.cut_sets.conditions
    np.testing.assert_array_equal(
        ((margins[:, table] <= 0) | (table < 0)).all(-1).any(-1), true <= 0
    )


@settings(max_examples=12)
@given(
    st.sampled_from(list(WARPS)),
    st.sampled_from(list(WARPS)),
    st.integers(-9, 9),
    st.integers(0, 99),
)
def test_pf_does_not_depend_on_warps_units_rotation_or_idle_inputs(inner, outer, power, seed):
    turn = np.linalg.qr(np.random.default_rng(seed).standard_normal((50, 2)))[0].T

    def g(u):
        first, second = np.array([5.8, 5.0]) - turn @ u
        return WARPS[outer](jnp.minimum(10.0**power * first, WARPS[inner](second)))

    result = jr.form(jr.Problem(g, {"u": jr.Normal(0, 1, count=50)}), check=False)
    assert result.pf == pytest.approx(sf(5.8) + sf(5), rel=1e-5)


@pytest.mark.parametrize("named", [False, True])
def test_modes_in_metres_and_pascals(named):
    def g(u):
        modes = {"deflection": 1e-3 * (5.8 - u[0]), "stress": 1e8 * (5 - u[1:].sum() / 7)}
        return modes if named else jnp.minimum(*modes.values())

    result = jr.estimate(jr.Problem(g, {"u": jr.Normal(0, 1, count=50)}))
    assert_within_error(result, sf(5.8) + sf(5))
    assert_within_error(result.estimates["subset"], sf(5.8) + sf(5))
    assert not result.warnings


@pytest.mark.parametrize("chance", [0.01, 1e-7])
def test_a_load_that_is_seldom_there(chance):
    inputs = {"R": jr.Normal(10, 1), "Q": jr.Normal(8, 1), "u": jr.Uniform(low=0, high=1)}
    problem = jr.Problem(jr.Expression(f"R - 3 - where(u < {chance}, Q, 0)"), inputs)
    truth = (1 - chance) * sf(7) + chance * sf(-1 / 2**0.5)
    assert jr.form(problem).pf == pytest.approx(truth, rel=1e-3)
    assert_within_error(jr.subset_simulation(problem, cov=0.1), truth)


@pytest.mark.parametrize("size", [2, 80])
@pytest.mark.slow
def test_a_steep_but_smooth_switch_is_found_among_idle_inputs(size):
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((size, 2)))[0].T

    def g(u):
        load, trigger = turn @ u
        return 7.5 - load - 8 * jax.nn.sigmoid(12 * (trigger - 6))

    z = np.linspace(-12, 12, 24001)
    truth = stats.norm.pdf(z) @ sf(7.5 - 8 * special.expit(12 * (z - 6))) * (z[1] - z[0])
    problem = jr.Problem(g, {"u": jr.Normal(0, 1, count=size)})
    assert_within_error(jr.estimate(problem), truth)
    with jax.enable_x64():
        pf, cov = jax.jit(lambda: (lambda r: (r.pf, r.cov))(jr.estimate(problem)))()
    assert abs(float(pf) / truth - 1) < 4 * float(cov) < 0.2


def test_the_two_sides_of_a_switch_add_up():
    result = jr.form(jr.Problem(lambda u: jnp.where(u[0] > 0.3, 3.0, 3.1) - u[1], U))
    assert result.pf == pytest.approx(sf(0.3) * sf(3) + sf(-0.3) * sf(3.1), rel=1e-3)


def test_a_kink_is_no_second_design_point():
    result = jr.form(
        jr.Problem(lambda u: 4 - u[1] - jnp.where(u[0] > -1, u[0], 2 * u[0] + 1 + 0 * u[1]), U)
    )
    assert [point.beta for point in result.design_points] == pytest.approx([8**0.5])


def test_a_misread_model_falls_back_on_its_own_margin():
    # The factor is positive at its mean, but negative at its median.
    inputs = {"k": jr.LogNormal(mu=0, sigma=1), "u": jr.Normal(0, 1, count=2)}
    problem = jr.Problem(lambda k, u: 1 - (k - 1.5) * jnp.maximum(u[0] + 1, u[1] - 9), inputs)
    assert_within_error(
        jr.importance_sampling(problem), jr.monte_carlo(problem, cov=0.002).pf, 0.002
    )


@pytest.mark.slow
def test_a_new_number_inside_compiles_nothing():
    def run(b):
        return jr.subset_simulation(jr.Problem(lambda u: jnp.min(b - jnp.abs(u)), U), samples=2e6)

    run(4.1)
    with compilations() as seen:
        assert_within_error(run(4.3), 8 * sf(4.3))
    assert not seen
