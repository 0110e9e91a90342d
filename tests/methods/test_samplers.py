import math
import time
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as jr
from jaxrel.engine import budget
from jaxrel.engine.samplers import Stratified
from jaxrel_kernels.random import stratified
from jaxrel_kernels.random.generator import Key
from support import assert_within_error, compilations, random2_inputs

PAIR = {"a": jr.Normal(0, 1), "b": jr.Normal(0, 1)}


def two_sided(beta, **options):
    return jr.Problem(
        lambda a, b, beta: beta - abs(0.6 * a + 0.8 * b), PAIR | {"beta": beta}, **options
    )


@pytest.mark.usefixtures("x64")
def test_each_replicate_fills_every_stratum():
    key = Key(np.uint64(1), np.uint64(0))
    index = jnp.arange(256, 512, dtype="uint64")
    bits = np.uint64(8)
    net = np.asarray(stratified.sobol(key, index, bits, Stratified.sobol(8, 5).directions))
    cube = np.asarray(stratified.latin_hypercube(key, index, jnp.asarray(bits), 5))
    for words in (net, cube):
        assert (np.sort(words >> 24, axis=1) == np.arange(256)).all()
    assert len(np.unique(net[:2] >> 28, axis=1).T) == 256


@pytest.mark.parametrize("sampler", ["sobol", "latin-hypercube"])
@pytest.mark.slow
def test_stratified_errors_are_smaller_and_honest(sampler):
    inputs = {"R": jr.Normal(3, 1), "S": jr.Normal(1, 1), "v": jr.Uniform(low=0, high=1, count=2)}
    problem = jr.Problem(lambda R, S, v: R - S + 0 * v.sum(), inputs, {("R", "S"): 0.28})
    runs = [jr.monte_carlo(problem, samples=2**15, sampler=sampler, seed=s) for s in range(60)]
    truth = stats.norm.sf(2 / 1.2)
    assert sum(run.ci95[0] < truth < run.ci95[1] for run in runs) >= 52
    assert np.mean([run.cov for run in runs]) < 0.97 * math.sqrt((1 - truth) / truth / 2**15)


@pytest.mark.parametrize("method", [jr.importance_sampling, jr.subset_simulation])
@pytest.mark.slow
def test_errors_match_the_scatter_between_seeds(method):
    runs = [method(two_sided(4.5), samples=30_000, seed=seed) for seed in range(40)]
    scores = [(run.pf - 2 * stats.norm.sf(4.5)) / (run.pf * run.cov) for run in runs]
    assert abs(np.mean(scores)) < 4 / 40**0.5
    assert 0.6 < np.std(scores) < 1.45


@pytest.mark.parametrize("method", [jr.estimate, jr.importance_sampling, jr.subset_simulation])
def test_a_black_box_keeps_to_its_budget(method):
    calls = []

    def margin(a, b):
        calls.append(a)
        return 4 - math.fabs(0.6 * a + 0.8 * b)

    result = method(jr.Problem(margin, PAIR, black_box=True), max_evaluations=8000)
    assert result.evaluations == len(calls) - 1 <= 8000
    assert_within_error(result, 2 * stats.norm.sf(4))


@pytest.mark.slow
def test_a_time_budget_stops_a_slow_model():
    def margin(a, b):
        time.sleep(0.002)
        return 3 - a

    jr.estimate(jr.Problem(margin, PAIR, black_box=True), max_evaluations=300)
    result = jr.estimate(jr.Problem(margin, PAIR, black_box=True), max_seconds=3)
    assert result.status == "budget"
    assert_within_error(result, stats.norm.sf(3))


def test_auto_repeats_itself_and_says_why():
    first, second = (jr.estimate(two_sided(6.0), seed=4, threads=threads) for threads in (1, 2))
    assert first.pf == second.pf
    assert_within_error(first.estimates["subset"], 2 * stats.norm.sf(6))
    assert "too many samples" in first.notes[0]
    assert not first.warnings


@pytest.mark.slow
def test_both_samplers_see_a_steep_mode_beside_a_gentle_one():
    problem = jr.Problem(jr.Expression("min(200*(6 - a), 8 - b)"), PAIR)
    result = jr.estimate(problem)
    assert_within_error(result, stats.norm.sf(6))
    assert_within_error(result.estimates["subset"], stats.norm.sf(6))
    assert not result.warnings


@pytest.mark.slow
def test_auto_copes_with_a_staircase():
    problem = jr.Problem(lambda a, b: 5.55 - jnp.floor(10 * a) / 10 + 0 * b, PAIR)
    assert_within_error(jr.estimate(problem), stats.norm.sf(5.6))


@pytest.mark.slow
def test_a_rare_life_comes_with_its_distribution():
    result = jr.estimate(jr.Problem(jr.CrackGrowth(), random2_inputs() | {"cycles": 200}))
    assert_within_error(result, 5.50147e-08)
    assert result.life.quantiles["0.5"] == pytest.approx(4890.6, rel=0.003)


@pytest.mark.parametrize(
    "method", [jr.estimate, jr.monte_carlo, jr.importance_sampling, jr.subset_simulation]
)
@pytest.mark.slow
def test_a_model_of_a_probability_is_averaged(method):
    problem = jr.Problem(lambda a: jr.Outcome(probability=jnp.exp(a - 9)), {"a": jr.Normal(0, 1)})
    assert_within_error(method(problem), math.exp(-8.5))


def test_a_sweep_compiles_once():
    problem = jr.Problem(lambda R, S: R - S, {"R": jr.Normal(4, 1), "S": 1.0})
    jr.form(problem)
    with compilations() as seen:
        result = jr.sweep(
            problem, {"R.mean": [3, 4], "S": [0, 1]}, cases=[{"R.std": 2}], method="form"
        )
    assert not seen
    assert [row["beta"] for row in result.sweep] == pytest.approx([1.5, 2, 1, 1.5])
    assert result.plot().axes[0].get_xlabel() == "R.mean"
    with pytest.raises(jr.InputError, match="Did you mean 'mean'"):
        jr.sweep(problem, {"R.maen": [1]})


def test_max_seconds_limits_a_whole_sweep(monkeypatch):
    clock = [0.0]

    def margin(a, limit):
        clock[0] += 0.01
        return limit - a

    monkeypatch.setattr(budget, "time", SimpleNamespace(monotonic=lambda: clock[0]))
    problem = jr.Problem(margin, {"a": jr.Normal(0, 1), "limit": 1}, black_box=True)
    options = {"method": "monte-carlo", "samples": 40, "max_seconds": 3}
    result = jr.sweep(problem, {"limit": np.linspace(0, 1, 100)}, **options)
    assert 3 < clock[0] < 4
    assert result.status == "budget"
    assert f"after {len(result.sweep)} of 100 points" in result.warnings[-1]
    assert result.plot().axes
