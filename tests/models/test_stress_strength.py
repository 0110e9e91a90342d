import pytest
from scipy import stats

import jaxrel as jr
from support import asks, shared_json


def run(target=0.99, **inputs):
    model = jr.StressStrength(material="a216-wcb", target_reliability=target)
    return jr.estimate(jr.Problem(model, {"cycles": 1e6, **inputs}))


def test_the_reference_reliabilities():
    values = shared_json("reference/values.json")["steel"]
    for case in values["reliability_at_1e6"]:
        truth = case.pop("reliability")
        assert run(**case).details["reliability"] == pytest.approx(truth, abs=1e-9)
    assert run(stress=80, shape=3).at_mean["median_strength"] == pytest.approx(
        values["median_strength_at_1e6"]
    )
    for case in values["weibull_weibull_reliability"]:
        assert jr.weibull_reliability(case["scale_ratio"], case["stress_shape"]) == pytest.approx(
            case["reliability"]
        )
        stress = jr.Weibull(shape=case["stress_shape"], scale=1)
        strength = jr.Weibull(shape=case["strength_shape"], scale=case["scale_ratio"])
        assert 1 - jr.interference(stress, strength) == pytest.approx(
            case["reliability"], abs=1e-10
        )


def test_the_safe_stress_gives_its_reliability():
    safe = run(0.9999, stress=80, stress_cov=0.1, shape=10).details["safe_stress"]
    assert run(stress=safe, stress_cov=0.1, shape=10).pf == pytest.approx(1e-4)


@pytest.mark.parametrize("spreads", [(0.3, 0.4), (0.5, 1e-4), (1e-4, 0.5)])
@pytest.mark.parametrize("beta", [-2, 3, 12])
def test_interference_far_in_the_tail(beta, spreads):
    stress = jr.LogNormal(mu=0, sigma=spreads[0])
    strength = jr.LogNormal(mu=beta / 2, sigma=spreads[1])
    assert jr.interference(stress, strength) == pytest.approx(stats.norm.sf(beta), rel=1e-5, abs=0)


def test_interference_of_bounded_laws_and_numbers():
    assert jr.interference(stats.uniform(0, 1), stats.uniform(0.9, 1)) == pytest.approx(0.005)
    assert jr.interference(2.0, jr.Normal(5, 1)) == jr.interference(jr.Normal(2, 1), 5.0)


def test_a_direct_call_refuses_an_input_without_effect():
    with asks("no input 'stress_cv'"):
        jr.StressStrength(material="a216-wcb")(stress=100, shape=10, cycles=1e6, stress_cv=0.2)
