"""Problems that nobody tuned for. `bench/untuned.py` runs a thousand more."""

import pytest

import generated
import jaxrel as jr
from families import FAMILIES
from support import assert_within_error

QUICK = "series", "parallel", "sphere", "waves", "rare_switch", "thin_band", "first_passage"
SMALL = [pytest.param(n, 0, 12, marks=() if n in QUICK else pytest.mark.slow) for n in FAMILIES]
LARGE = [pytest.param(name, 1, 1000, marks=pytest.mark.slow) for name in FAMILIES]


@pytest.mark.parametrize(("name", "seed", "most"), SMALL + LARGE)
def test_auto_is_right_and_does_not_warn(name, seed, most):
    case = generated.case([seed, list(FAMILIES).index(name)], name, most)
    result = jr.estimate(case.problem)
    assert generated.is_right(result.pf, result.cov, case.pf), case.description
    assert not result.warnings


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_a_named_method_is_right_or_says_that_it_is_not(name):
    case = generated.case([2, list(FAMILIES).index(name)], name, most=20)
    for method in (jr.form, jr.sorm, jr.importance_sampling, jr.subset_simulation):
        try:
            result = method(case.problem, **({} if method in (jr.form, jr.sorm) else {"cov": 0.05}))
        except jr.AnalysisError:
            continue
        # An approximation is allowed the 30% beyond which any answer is wrong.
        assert result.warnings or generated.is_right(result.pf, result.cov or 1, case.pf), method


@pytest.mark.slow
@pytest.mark.parametrize(
    "number", [124, 228, 238], ids=["islands that no search settles on", "steep", "steep too"]
)
def test_cases_that_once_went_wrong(number):
    case = generated.case([20261225, number])
    assert_within_error(jr.estimate(case.problem), case.pf)
