import math
import pickle
import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as jr
from support import assert_within_error, compilations, random2_inputs, shared_json


def linear(beta=2.0, **options):
    return jr.Problem(lambda R, S: R - S, {"R": jr.Normal(beta, 1), "S": 0.0}, **options)


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_random2_matches_quadrature(precision):
    truth = shared_json("reference/values.json")["random2"]
    for cycles in ("500", "1500", "10000"):
        problem = jr.Problem(jr.CrackGrowth(), random2_inputs() | {"cycles": float(cycles)})
        result = jr.monte_carlo(problem, samples=2e7, seed=1, precision=precision)
        assert_within_error(result, truth["pf_at_cycles"][cycles])
    life = result.life
    assert result.at_mean["life"] == pytest.approx(truth["life_at_means"], rel=1e-5)
    assert abs(life.log10_mean - truth["log10_life_mean"]) < 4 * life.log10_std / 2e7**0.5
    assert abs(life.log10_std - truth["log10_life_std"]) < 4 * life.log10_std / 4e7**0.5
    for level, value in truth["life_quantiles"].items():
        low, high = life.quantiles_ci95[level]
        assert abs(life.quantiles[level] - value) < high - low


def test_changing_numbers_compiles_nothing():
    def problem(shift):
        inputs = {"R": jr.Weibull(mean=5 + shift, std=1), "S": jr.Gumbel(mean=2, std=1), "k": shift}
        return jr.Problem(lambda R, S, k: R - k * S, inputs, {("R", "S"): shift / 4})

    with compilations() as seen:
        jr.monte_carlo(problem(1.0), samples=3e6)
        assert seen
        seen.clear()
        jr.monte_carlo(problem(2), samples=4e6 + 1, seed=5)
    assert not seen


def test_a_changed_global_is_not_served_from_the_cache():
    level = [0.0]
    problem = jr.Problem(lambda x: level[0] - x, {"x": jr.Normal(0, 1)})
    assert_within_error(jr.monte_carlo(problem), 0.5)
    level[0] = 2.0
    assert_within_error(jr.monte_carlo(problem), stats.norm.sf(2))


def test_threads_and_fast_maths_leave_the_count_alone():
    def pf(threads, fast_math=True):
        inputs = random2_inputs() | {"cycles": 1500}
        problem = jr.Problem(jr.CrackGrowth(), inputs, fast_math=fast_math)
        return jr.monte_carlo(problem, cov=0.005, threads=threads).pf

    assert pf(1) == pf(3) == pf(2, fast_math=False)


@pytest.mark.slow
def test_counts_run_past_two_to_the_32():
    problem = jr.Problem(lambda x: x - 0.999, {"x": jr.Uniform(low=0, high=1)})
    result = jr.monte_carlo(problem, samples=2**32 + 10**7)
    assert result.samples == 2**32 + 10**7
    assert_within_error(result, 0.999)


def test_it_stops_at_the_cov():
    result = jr.monte_carlo(linear(3.0), cov=0.01)
    assert 0.008 < result.cov <= 0.01
    assert not result.warnings


def test_no_failures_give_an_upper_bound():
    result = jr.monte_carlo(linear(9.0), samples=10**5)
    assert result.ci95 == (0, pytest.approx(1 - 0.025**1e-5))
    assert "upper bound" in result.warnings[0]


def test_nan_counts_as_failure_and_is_reported():
    result = jr.monte_carlo(jr.Problem(lambda x: jnp.sqrt(x) - 1, {"x": jr.Normal(2, 1)}))
    assert_within_error(result, stats.norm.sf(1))
    assert result.non_finite == pytest.approx(stats.norm.sf(2), rel=0.1)
    assert "NaN" in result.warnings[0]


def test_infinite_lives_are_kept_apart():
    def model(x):
        return jr.Outcome(life=jnp.where(x > 0, jnp.inf, 100 * jnp.exp(x)))

    life = jr.monte_carlo(jr.Problem(model, {"x": jr.Normal(0, 1)}), samples=10**6).life
    assert life.share_infinite == pytest.approx(0.5, abs=4 * 0.5e-3)
    assert life.quantiles["0.9"] == math.inf
    assert life.mean == pytest.approx(
        200 * math.exp(0.5) * stats.norm.sf(1), abs=4 * life.std / 700
    )


@pytest.mark.usefixtures("ctrl_c")
@pytest.mark.cpu_only
def test_ctrl_c_gives_the_estimate_so_far():
    jr.monte_carlo(linear(), samples=100)
    timer = threading.Timer(2, signal.raise_signal, [signal.SIGINT])
    timer.start()
    result = jr.monte_carlo(linear(), samples=10**14)
    assert result.status == "interrupted"
    assert_within_error(result, stats.norm.sf(2))


def test_an_untraceable_function_gives_the_same_count_and_says_how_to_speed_it_up():
    inputs = {"x": jr.LogNormal(mean=2, std=1), "v": jr.Normal(0, 1, count=3)}
    slow = jr.monte_carlo(jr.Problem(lambda x, v: math.log(x) + np.sum(v), inputs), samples=3000)
    fast = jr.monte_carlo(jr.Problem(lambda x, v: jnp.log(x) + v.sum(), inputs), samples=3000)
    assert slow.pf == fast.pf
    assert "jax.numpy" in slow.warnings[0]


def test_a_function_with_its_own_randomness_is_refused():
    rng = np.random.default_rng(0)
    with pytest.raises(jr.InputError, match="random numbers of its own"):
        jr.monte_carlo(jr.Problem(lambda x: x - rng.normal(), {"x": jr.Normal(0, 1)}))


def test_results_print_plot_and_pickle_and_jax_is_left_alone():
    result = jr.monte_carlo(linear(), samples=10**5)
    assert "probability of failure is 0.02" in repr(result)
    assert "<table>" in result._repr_html_()
    assert result.plot().axes[0].get_title("left") == "Convergence"
    assert pickle.loads(pickle.dumps(result)).to_dict() == result.to_dict()
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize(("load", "verdict"), [(1, "does not fail"), (3, "fails")])
def test_fixed_inputs_give_a_verdict_in_words(load, verdict):
    result = jr.estimate(jr.Problem(lambda load: 2 - load, {"load": load}))
    assert f"With these fixed inputs, the part {verdict}." in repr(result)
    assert result.pf == (load > 2)
