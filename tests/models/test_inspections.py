"""Inspections against quadrature over the first size, where Paris's law has a closed form."""

import numpy as np
import pytest
from scipy import integrate, stats

import jaxrel as jr
from support import asks, assert_within_error, slow_after

INPUTS = dict(C=1e-11, m=3, a0=jr.LogNormal(mu=-7.5, sigma=0.5), af=0.02, stress_range=100)
SPEED = 1e-11 * (100 * np.pi**0.5) ** 3 / 2  # at which 1/sqrt(a) falls
POD, SEEN = jr.LogNormal(mu=np.log(1.5e-3), sigma=0.4), stats.lognorm(0.4, scale=1.5e-3).cdf
TABLE = {"a": [4e-4, 1e-3, 2e-3, 5e-3], "pod": [0, 0.14, 0.69, 0.9]}


def run(**options):
    return jr.estimate(jr.Problem(jr.CrackGrowth(**options), INPUTS | {"cycles": 1e6}), cov=0.02)


def test_misses_are_asked_for_where_they_matter():
    with asks('misses = "persistent"'):
        run(inspections=[3e5, 6e5], pod=POD)


def exact_pf(times, chance, combine=np.prod):
    def density(u):
        left = np.exp(3.75 - 0.25 * u) - SPEED * np.array(times)
        return stats.norm.pdf(u) * combine([1, *(1 - chance(left[left > 0.02**-0.5] ** -2.0))])

    least = (3.75 - np.log(0.02**-0.5 + SPEED * 1e6)) / 0.25
    u = np.linspace(least, 8, 4001)
    return integrate.trapezoid([density(each) for each in u], u)


@pytest.mark.parametrize(
    ("options", "chance", "combine"),
    slow_after(
        1,
        [
            (
                {"pod": POD, "pod_ceiling": 0.9, "misses": "independent"},
                lambda a: 0.9 * SEEN(a),
                np.prod,
            ),
            ({"pod": POD, "misses": "persistent"}, SEEN, np.min),
            (
                {"pod": TABLE, "misses": "independent"},
                lambda a: np.interp(a, *TABLE.values()),
                np.prod,
            ),
        ],
    ),
    ids=["ceiling", "persistent", "table"],
)
def test_pf_with_inspections(options, chance, combine):
    result = run(inspections=[3e5, 6e5], **options)
    assert_within_error(result, exact_pf([3e5, 6e5], chance, combine))


@pytest.mark.slow
def test_the_longest_interval_meets_the_risk_limit_and_a_longer_one_does_not():
    result = run(pod=POD, pod_ceiling=0.9, risk_limit=1e-3, misses="independent")
    interval, cov = result.details["longest_interval"], result.details["cov_at_longest_interval"]
    pf, longer = (
        exact_pf(np.arange(step, 1e6, step), lambda a: 0.9 * SEEN(a))
        for step in (interval, 1.1 * interval)
    )
    assert pf < 1e-3 * (1 + 3 * cov)
    assert result.details["pf_at_longest_interval"] == pytest.approx(pf, rel=4 * cov)
    assert longer > 1e-3


@pytest.mark.slow
def test_no_interval_helps_a_crack_that_may_never_be_seen():
    result = run(pod=POD, pod_ceiling=0.9, misses="persistent", risk_limit=1e-3)
    assert not result.details["longest_interval"] > 0
    assert any("risk_limit" in text for text in result.warnings)
