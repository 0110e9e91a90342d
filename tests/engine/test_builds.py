"""A job runs in NumPy, with the model compiled alone, or in a fused kernel. All must agree."""

import math

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as jr
from jaxrel.core.result import exhibits_of
from jaxrel.engine.evaluators.jax_function import JaxFunction
from support import compilations, random2_inputs

INPUTS = {"a": jr.Gumbel(location=0, scale=0.3), "b": jr.Normal(0, 0.5, count=2), "shift": 3e3}
BUILDS = {"numpy": (math.inf, math.inf), "model alone": (0, math.inf), "fused": (0, 0)}


def life_over(points):
    grid = np.linspace(0, 1, points)

    def model(a, b, shift):
        life = 1e4 * jnp.exp(a) / jnp.mean(jnp.exp(b.sum() * grid))
        return jr.Outcome({"short": life - shift, "b": 3 - b[0]}, life=life, events={"low": a < 0})

    return jr.Problem(model, INPUTS)


def each_build(monkeypatch, run):
    for thresholds in BUILDS.values():
        monkeypatch.setattr(JaxFunction, "_thresholds", lambda *_, t=thresholds, **__: t)
        yield run()


@pytest.mark.parametrize("sampler", ["random", "sobol", "latin-hypercube"])
def test_every_build_counts_the_same_samples(monkeypatch, sampler):
    def run():
        return jr.monte_carlo(life_over(8), samples=20_001, sampler=sampler)

    first, *others = each_build(monkeypatch, run)
    assert first.pf > 0.001
    for other in others:
        assert (other.pf, other.events, other.modes) == (first.pf, first.events, first.modes)
        assert other.life.quantiles == pytest.approx(first.life.quantiles)
        assert other.life.mean == pytest.approx(first.life.mean)


@pytest.mark.parametrize("method", [jr.importance_sampling, jr.subset_simulation])
def test_every_build_gives_one_rare_answer(monkeypatch, method):
    problem = jr.Problem(lambda a, b, shift: 5 - a - b.sum() ** 3 / 9, INPUTS)
    first, *others = each_build(monkeypatch, lambda: method(problem, samples=30_000))
    assert first.pf < 1e-4
    for other in others:
        assert (other.pf, other.cov) == pytest.approx((first.pf, first.cov))


@pytest.mark.parametrize("method", [jr.estimate, jr.form, jr.sorm, jr.sensitivity])
@pytest.mark.cpu_only
def test_a_small_job_compiles_nothing(method):
    inputs = {"R": jr.Weibull(mean=300, std=12), "F": jr.Gumbel(mean=70, std=7), "A": 0.75}
    with compilations() as seen:
        result = method(jr.Problem(lambda R, F, A: R - F**1.01 / A, inputs))
        exhibits_of(result)
    assert result.pf < 1e-6
    assert not seen


@pytest.mark.cpu_only
def test_a_costly_model_compiles_once_for_every_sampler():
    problem = life_over(4000)
    with compilations() as seen:
        plain = jr.monte_carlo(problem, samples=9001)
        jr.importance_sampling(problem, samples=9000)
    assert seen == ["jit(outcomes_kernel)"]
    assert jr.monte_carlo(problem, samples=9001, threads=1).life.mean == plain.life.mean


@pytest.mark.cpu_only
def test_a_run_that_proves_long_moves_to_the_fused_kernel_and_keeps_its_samples():
    problem = jr.Problem(lambda x, y: 5.6 - x - jnp.tanh(y), dict.fromkeys("xy", jr.Normal(0, 1.3)))
    with compilations() as seen:
        moved = jr.monte_carlo(problem, cov=0.04)
    assert seen == ["jit(count_kernel)"]
    assert moved.pf == jr.monte_carlo(problem, samples=moved.samples).pf
    assert moved.pf == jr.monte_carlo(problem, cov=0.04, threads=1).pf


@pytest.mark.parametrize(
    ("options", "more"),
    [
        ({}, {}),
        ({"geometry": "center-crack"}, {"width": 0.02}),
        ({"geometry": "surface-crack"}, {"c0": 4e-4, "thickness": 0.01}),
        ({"inspections": [900], "pod": jr.LogNormal(mean=6e-4, cov=0.4)}, {}),
    ],
)
@pytest.mark.slow
@pytest.mark.cpu_only
def test_plots_do_not_compile_the_model_again(options, more):
    problem = jr.Problem(jr.CrackGrowth(**options), random2_inputs() | more | {"cycles": 1500})
    with compilations() as seen:
        names = [exhibit.name for exhibit in exhibits_of(jr.monte_carlo(problem, samples=200_000))]
    assert "crack_growth" in names
    assert len(seen) <= 1, seen
