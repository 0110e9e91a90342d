"""The public problems and the hard cases, untuned."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrel as jr
from support import assert_within_error, benchmark_cases, problem_of, shared

CASES = benchmark_cases("problems") | benchmark_cases("hard_cases")
TRICKY = ("RP25", "RP35", "RP55", "RP63", "RP89", "RP111", "Nataf_LognormalGumbel")
FORMULAS = ("pf_breitung", "pf_hohenbichler", "pf_tvedt")


def hard(name, **options):
    shared("data/reliability")
    return problem_of(CASES[name], **options)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case["pf"]])
def test_auto_lands_on_the_truth(name):
    result = jr.estimate(hard(name))
    assert result.cov <= 0.02
    assert_within_error(result, CASES[name]["pf"], CASES[name]["pf_cov"])


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * ("expect" not in case and name not in TRICKY))
        for name, case in CASES.items()
        if case["beta"]
    ],
)
def test_sorm_matches_and_is_right_or_warns(name):
    case, result = CASES[name], jr.sorm(hard(name))
    nearest = result.design_points[0]
    assert nearest.beta == pytest.approx(case["beta"], abs=1e-4)
    tied = [point for point in result.design_points if abs(point.beta - nearest.beta) < 1e-3]
    assert len(tied) == case.get("nearest_points", len(tied))
    for formula in case.keys() & FORMULAS:
        assert getattr(nearest, formula) == pytest.approx(case[formula], rel=0.005)
    assert result.warnings or result.pf == pytest.approx(case["pf"], rel=0.2)


def test_a_jump_in_g_is_a_corner():
    result = jr.form(hard("RP77"))
    assert result.beta == pytest.approx(CASES["RP77"]["beta"], abs=1e-5)
    assert result.pf == pytest.approx(CASES["RP77"]["pf"], rel=0.01)


@pytest.mark.slow
def test_a_hidden_jump_is_no_design_point_but_still_guides_sampling():
    case = hard("RP77")
    formula = jax.jit(lambda x1, x2, x3: case.function(x1=x1, x2=x2, x3=x3))  # one call, not twenty
    problem = jr.Problem(formula, case.inputs, black_box=True)
    with pytest.raises(jr.AnalysisError, match="g may jump"):
        jr.form(problem)
    assert_within_error(jr.importance_sampling(problem), CASES["RP77"]["pf"])


@pytest.mark.slow
def test_no_failure_domain():
    problem = hard("no_failure_domain")
    with pytest.raises(jr.AnalysisError, match="no design point"):
        jr.form(problem)
    with pytest.raises(jr.AnalysisError, match="never reached failure"):
        jr.subset_simulation(problem)
    result = jr.estimate(problem)
    assert result.pf == 0 < result.ci95[1] < 1e-6


def test_a_black_box_has_no_curvature_in_si_units():
    result = jr.sorm(hard("si_units_hessian", black_box=True))
    np.testing.assert_allclose(result.design_points[0].curvatures, 0, atol=1e-4)
    assert result.pf == pytest.approx(CASES["si_units_hessian"]["pf"], rel=1e-3)


@pytest.mark.parametrize("method", [jr.importance_sampling, jr.subset_simulation])
def test_samplers_report_the_nan_share(method):
    result = method(hard("nan_outside_domain"), cov=0.005)
    assert_within_error(result, CASES["nan_outside_domain"]["pf"])
    assert result.non_finite == pytest.approx(stats.norm.sf(4), rel=0.1)


def test_certain_failure_takes_one_level():
    result = jr.subset_simulation(hard("certain_failure"))
    assert (result.pf, result.warnings) == (1, [])


@pytest.mark.parametrize("method", [jr.form, jr.importance_sampling])
def test_an_origin_in_failure_gives_more_than_a_half(method):
    result = method(hard("origin_in_failure"))
    assert result.beta < 0
    assert result.pf == pytest.approx(CASES["origin_in_failure"]["pf"], abs=0.005)


def test_subset_finds_the_steep_branch_or_warns():
    result = jr.subset_simulation(hard("subset_misled"), samples=2e5)
    assert result.warnings or result.ci95[0] / 2 < CASES["subset_misled"]["pf"] < 2 * result.ci95[1]


@pytest.mark.parametrize("name", ["RP25", "RP31", "RP54", "RP89", "FourBranch7"])
@pytest.mark.slow
def test_importance_sampling_and_subset(name):
    for method in (jr.importance_sampling, jr.subset_simulation):
        assert_within_error(method(hard(name), seed=3), CASES[name]["pf"])
