"""What a result says where its method cannot be taken at its word."""

import jax.numpy as jnp
import pytest
from scipy import stats

import jaxrel as jr
from support import asks, assert_within_error


def test_a_part_that_is_too_safe_for_a_number():
    problem = jr.Problem(lambda x: 50 - x, {"x": jr.Normal(0, 1)})
    with pytest.raises(jr.AnalysisError, match="under 1e-280"):
        jr.form(problem)
    result = jr.estimate(problem)
    assert (result.pf, len(result.warnings)) == (0, 1)
    assert "under 1e-280" in result.notes[-1]


@pytest.mark.slow
def test_a_design_point_that_does_not_explain_pf_is_not_given():
    inputs = {"C": jr.LogNormal(mean=1e-11, cov=0.3), "m": 3, "a0": 1e-3, "af": 0.02}
    model = jr.CrackGrowth(inspections=[3e5], pod=jr.LogNormal(mean=5e-4, cov=0.3))
    result = jr.importance_sampling(
        jr.Problem(model, inputs | {"stress_range": 100, "cycles": 5e5})
    )
    # Only a crack that fails before the inspection escapes it.
    work = 2 * (1e-3**-0.5 - 0.02**-0.5) / (100 * jnp.pi**0.5) ** 3
    assert_within_error(result, inputs["C"].sf(work / 3e5))
    assert result.design_points is None


def test_the_input_that_goes_negative_is_named():
    inputs = {"a": jr.Normal(2, 1), "b": jr.Normal(0, 1)}
    with asks(f"a is negative with probability {stats.norm.sf(2):.3g}. Truncate"):
        jr.monte_carlo(jr.Problem(lambda a, b: jnp.sqrt(a) + 9 - b, inputs))


def test_a_design_that_leaves_its_models_range_says_so():
    def plate(stress):
        inputs = {"C": jr.LogNormal(mean=1e-11, cov=0.3), "m": 3, "a0": 1e-3, "width": 0.1}
        inputs |= {"af": 0.045, "stress_range": stress, "cycles": 1e6}
        return jr.Problem(jr.CrackGrowth(geometry="center-crack"), inputs)

    result = jr.optimize_design(
        lambda stress: -stress, plate, {"stress": (20, 200)}, beta=3, starts=1
    )
    assert any(w.startswith("In 100% of failures") for w in result.warnings), result.warnings
    assert "for a target of 0.00135." in repr(result).splitlines()[0]
