import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as jr
from support import random2_inputs


def linear(x):
    """beta = (mean - 5 k) / sqrt(std**2 + 16 k**2), with k inside g."""
    return jr.Problem(lambda R, S: R - x[2] * S, {"R": jr.Normal(x[0], x[1]), "S": jr.Normal(5, 4)})


def exact_beta(x):
    return (x[0] - 5 * x[2]) / jnp.sqrt(x[1] ** 2 + 16 * x[2] ** 2)


def differences(function, x, step=1e-5):
    return [(function(x + h) - function(x - h)) / (2 * step) for h in step * np.eye(len(x))]


AT = np.array([20.0, 3.0, 1.0])


def test_without_64_bit_mode_the_message_says_what_to_do():
    with pytest.raises(jr.InputError, match="jax_enable_x64"):
        jax.grad(lambda x: jr.form(linear(x)).beta)(AT)


@pytest.mark.usefixtures("x64")
class TestTraced:
    def test_form_under_jit_vmap_grad_and_hessian(self):
        def beta(x):
            return jr.form(linear(x)).beta

        batch = AT * np.array([[1], [0.5], [1]]) - [[0, 0, 0], [0, 0, 0], [19, 0, 0]]
        np.testing.assert_allclose(jax.jit(jax.vmap(beta))(batch), jax.vmap(exact_beta)(batch))
        np.testing.assert_allclose(jax.grad(beta)(AT), jax.grad(exact_beta)(AT))
        np.testing.assert_allclose(
            jax.jit(jax.hessian(beta))(AT), jax.hessian(exact_beta)(AT), atol=1e-8
        )

    @pytest.mark.slow
    def test_sorm_with_two_points_and_a_correlation(self):
        def pf(x):
            inputs = {"a": jr.Normal(x[0], 1), "b": jr.Weibull(mean=5, cov=x[1])}
            problem = jr.Problem(lambda a, b: 9 - b - x[2] * a**2, inputs, {("a", "b"): x[3]})
            return jr.sorm(problem, check=False).pf

        x = np.array([0.05, 0.15, 0.4, 0.02])
        value, slopes = jax.jit(jax.value_and_grad(pf))(x)
        assert value == pytest.approx(pf(x), rel=1e-6)
        np.testing.assert_allclose(slopes, differences(pf, x, 1e-4), rtol=2e-3)

    def test_no_design_point_is_nan(self):
        def beta(top):
            return jr.form(jr.Problem(lambda x: top - x, {"x": jr.Uniform(low=0, high=1)})).beta

        np.testing.assert_allclose(
            jax.vmap(beta)(np.array([0.9, 2.0])), [stats.norm.ppf(0.9), np.nan]
        )

    @pytest.mark.parametrize(("method", "samples"), [(jr.monte_carlo, 2**20), (jr.estimate, 2**16)])
    def test_a_sampled_pf_has_the_true_slope(self, method, samples):
        at = AT - [5, 0, 0]
        (value, cov), slopes = jax.jit(
            jax.value_and_grad(
                lambda x: (lambda r: (r.pf, r.cov))(method(linear(x), samples=samples)),
                has_aux=True,
            )
        )(at)
        assert abs(value / stats.norm.sf(2) - 1) < 4 * cov
        # A slope's error is about twice that of pf.
        np.testing.assert_allclose(
            slopes, -stats.norm.pdf(2) * jax.grad(exact_beta)(at), rtol=8 * float(cov)
        )

    def test_a_slope_with_no_samples_near_failure_is_nan_not_zero(self):
        assert np.isnan(
            jax.grad(lambda x: jr.monte_carlo(linear(x), samples=1000).pf)(AT * [3, 1, 1])
        ).all()

    def test_a_maximum_keeps_its_derivative(self):
        def beta(k):
            problem = jr.Problem(
                lambda x: 3 - jnp.max(x * jnp.arange(1.0, 7) * k), {"x": jr.Normal(0, 1, count=6)}
            )
            return jr.form(problem).beta

        optimised = {"xla_backend_optimization_level": 3}  # the fault needs fused multiply-adds
        assert jax.jit(jax.grad(beta), compiler_options=optimised)(0.1) == pytest.approx(-50)

    @pytest.mark.parametrize("name", ["crack-growth", "weakest-link", "strain-life", "blowhole"])
    @pytest.mark.slow
    def test_through_each_model(self, name):
        bar = jr.StressField.from_points([340.0], [1.0])
        plate = dict(width=20, height=20, hole_diameter=5, x=3.65, y=0, a=0.55, d=0.95)
        model, key, mean, others = {
            "crack-growth": (
                jr.CrackGrowth(geometry="edge-crack"),
                "stress_range",
                400,
                random2_inputs() | {"width": 0.02, "cycles": 1500},
            ),
            "weakest-link": (
                jr.WeakestLink(bar, material="sg-iron"),
                "load",
                140,
                {"R": 0.1, "cycles": 1e6},
            ),
            "strain-life": (
                jr.StrainLife(bar, material="a216-wcb"),
                "load",
                200,
                {"R": -1, "cycles": 1e5, "sf": jr.Normal(1015, 50)},
            ),
            "blowhole": (jr.BlowHole(), "stress", 175, plate | {"KIc": jr.Normal(1200, 30)}),
        }[name]

        def beta(x):
            return jr.form(
                jr.Problem(model, others | {key: jr.Normal(mean * x[0], 0.05 * mean)}), starts=1
            ).beta

        both = jax.jit(jax.value_and_grad(beta))
        np.testing.assert_allclose(
            both(np.ones(1))[1], differences(lambda x: both(x)[0], np.ones(1), 1e-3), rtol=1e-4
        )
