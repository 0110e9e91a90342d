import numpy as np
import optax
import pytest
from scipy import stats

import jaxrel as jr
from jaxrel.study.design_table import of_design
from jaxrel.study.variables import inputs
from support import benchmark_cases, compilations, shared

CASES = benchmark_cases("design")


def optimised(name, **options):
    shared("data/reliability")
    case = CASES[name]

    def problem(**design):
        return jr.Problem(
            jr.Expression(case["g"]),
            inputs(case["variables"], design) | design,
            case.get("correlation"),
        )

    return jr.optimize_design(
        of_design(case["minimize"], case["design"]),
        problem,
        case["design"],
        beta=case["beta"],
        **options,
    )


@pytest.mark.parametrize("name", ["YounChoi_std0.3_beta3", "ShortColumn"])
def test_form_optima_and_their_true_pf(name):
    with compilations() as seen:
        result, truth = optimised(name), CASES[name]["form_optimum"]
    assert seen.count("jit(_margins_kernel)") <= 2  # a quick build, and a tuned one
    assert result.objective == pytest.approx(truth["objective"], rel=1e-5)
    for mode, pf in zip(result.modes.values(), truth["true_pf"], strict=True):
        assert pf is None or abs(mode.pf_sampled / pf - 1) < 4 * mode.cov
    assert any("misses its target for mode1" in w for w in result.warnings) == (
        name != "ShortColumn"
    )


def test_sampling_meets_the_true_target():
    result = optimised("YounChoi_std0.3_beta3", constraint="sampling")
    x1, x2 = np.meshgrid(*(np.linspace(-6, 6, 3001) * 0.3 + d for d in result.design.values()))
    weights = np.outer(*[stats.norm.pdf(np.linspace(-6, 6, 3001)) * 0.004] * 2)
    for g in (x1**2 * x2 / 20 - 1, (x1 + x2 - 5) ** 2 / 30 + (x1 - x2 - 12) ** 2 / 120 - 1):
        assert weights[g <= 0].sum() == pytest.approx(stats.norm.sf(3), rel=0.03)
    assert not result.warnings
    assert result.plot("feasible_region").axes[0].get_xlabel() == "d1"


@pytest.mark.parametrize("optimizer", [optax.adam(0.05), optax.lbfgs()], ids=["adam", "lbfgs"])
@pytest.mark.slow
def test_optax_optimisers(optimizer):
    result = optimised("YounChoi_std0.3_beta3", optimizer=optimizer, starts=3)
    assert result.objective == pytest.approx(6.725659, rel=1e-3)


STUDY = """model = { kind = "expression", g = { a = "R * b - 1e6", c = "R * h - 3e6" } }
variables.R = { dist = "lognormal", mu = 20, sigma = 0.1 }
[design]
minimize = "1e-9 * b * h"
beta = { a = 2, c = 4 }
variables = { b = { low = 1e-4, high = 0.1 }, h = { low = 1e-4, high = 0.1 } }
"""


@pytest.mark.slow
def test_a_study_with_own_targets_a_constraint_and_wild_scales(study):
    least = 3e6 / np.exp(19.6)
    result = jr.run_study(study(STUDY + 'constraints = ["h <= 2 * b"]')).to_dict()
    assert result["design"] == pytest.approx({"b": least / 2, "h": least}, rel=1e-4)
    assert result["modes"]["c"]["beta"] == pytest.approx(4, abs=1e-3)
    with pytest.raises(jr.AnalysisError, match="infeasible"):
        jr.run_study(study(STUDY + 'constraints = ["h <= 0.005"]'))
