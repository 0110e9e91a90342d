import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxrel as jr
from jaxrel.core.figures import Estimate
from jaxrel.engine import judge
from jaxrel.engine.judge import Evidence
from jaxrel.engine.sampling.estimators import binomial, with_error
from support import assert_within_error


def sampled(method, pf, cov):
    is_weighted = method == "importance-sampling"
    return Evidence(method, with_error(pf, pf * cov), 1 / cov**2, is_weighted)


@given(st.floats(-12, -3), st.floats(0.5, 8), st.floats(0.01, 0.1), st.floats(0.01, 0.1))
def test_the_headline_is_never_the_lower_of_two_that_disagree(power, gap, cov, other_cov):
    low = sampled("importance-sampling", 10**power, cov)
    high = sampled("subset", min(10 ** (power + gap), 0.5), other_cov)
    chosen, answer = judge.weighed([low, high], [], was_checked=True)
    assert chosen is high
    if answer.findings.warnings:
        assert answer.figures.ci95[0] <= low.estimate.ci95[0]
        assert answer.figures.ci95[1] >= high.estimate.ci95[1]
    assert bool(answer.findings.warnings) == (cov <= other_cov)


@pytest.mark.parametrize("cov", [0.02, 0.3, 1.0])
def test_even_a_rough_check_can_contradict_a_named_method(cov):
    ours = Evidence("form", Estimate(pf=1e-11, beta=6.7))
    (warning,) = judge.checked(ours, sampled("importance-sampling", 9e-4, cov)).findings.warnings
    assert "not to be trusted" in warning


def test_estimates_that_agree_raise_no_alarm():
    ours, check = sampled("importance-sampling", 1e-8, 0.02), sampled("subset", 0.7e-8, 0.3)
    assert not judge.checked(ours, check).findings.warnings
    assert not judge.weighed([ours, check], [], was_checked=True).answer.findings.warnings


def test_a_rare_overload_is_not_lost_to_an_early_stop():
    def part(S, L):
        return jr.Outcome(probability=1 - jnp.exp(-1e-7 * (S / 100) ** 4 - (L / 750) ** 60))

    problem = jr.Problem(part, {"S": jr.Normal(100, 10), "L": jr.Gumbel(mean=200, cov=0.25)})
    for seed in (2, 3):  # at which the first batch holds no overload
        assert_within_error(jr.estimate(problem, seed=seed), 6.577e-7)
    named = jr.monte_carlo(problem, seed=2)
    assert "not to be trusted" in named.warnings[0]
    assert named.ci95[0] < 6.577e-7 < named.ci95[1] * 1.03


@pytest.mark.slow
def test_regions_that_no_design_point_covers_are_sampled_or_covered():
    # Differences of a sorted list hide the maximum from the search for conditions.
    problem = jr.Problem(
        lambda u: 5 - jnp.cumsum(jnp.diff(jnp.sort(u), prepend=0.0))[-1],
        {"u": jr.Normal(0, 1, count=150)},
    )
    truth = -np.expm1(150 * stats.norm.logcdf(5))
    assert_within_error(jr.estimate(problem, cov=0.05), truth)
    named = jr.importance_sampling(problem, starts=9)
    assert named.warnings
    assert named.ci95[0] < truth < named.ci95[1]


@pytest.mark.parametrize(("failures", "is_believed"), [(1, False), (5, True)])
def test_one_lucky_failure_does_not_overrule_a_sound_estimate(failures, is_believed):
    pilot = Evidence("monte-carlo", binomial(failures, 1536), effective=failures)
    chosen, _ = judge.weighed([sampled("importance-sampling", 4e-6, 0.02)], [pilot], True)
    assert (chosen is pilot) == is_believed


def test_a_sphere_is_not_lost_beside_a_mode_that_samples_well():
    radius = stats.chi.isf(stats.norm.sf(5.5), 8)
    inputs = {"u": jr.Normal(0, 1, count=9)}
    problem = jr.Problem(
        lambda u: {"plane": 5.5 - u[0], "sphere": radius**2 - u[1:] @ u[1:]}, inputs
    )
    assert_within_error(
        jr.importance_sampling(problem, samples=4096, check=False), 2 * stats.norm.sf(5.5)
    )
