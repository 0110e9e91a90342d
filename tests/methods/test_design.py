import jax.numpy as jnp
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


def test_a_design_that_misses_its_target_is_corrected():
    result = optimised("YounChoi_std0.3_beta3")
    assert result.objective > CASES["YounChoi_std0.3_beta3"]["form_optimum"]["objective"]
    assert not result.warnings
    for mode in result.modes.values():
        assert mode.pf_sampled < 1.05 * mode.target_pf


@pytest.mark.parametrize("name", ["YounChoi_std0.3_beta3", "ShortColumn"])
def test_form_optima_and_their_true_pf(name):
    with compilations() as seen:
        result, truth = optimised(name, constraint="form"), CASES[name]["form_optimum"]
    assert seen.count("jit(_margins_kernel)") <= 2  # a quick build, and a tuned one
    assert result.objective == pytest.approx(truth["objective"], rel=1e-5)
    for mode, pf in zip(result.modes.values(), truth["true_pf"], strict=True):
        assert pf is None or abs(mode.pf_sampled / pf - 1) < 4 * mode.cov
    assert any("misses its target for mode1" in w for w in result.warnings) == (
        name != "ShortColumn"
    )


@pytest.mark.slow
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
    result = optimised("YounChoi_std0.3_beta3", optimizer=optimizer, starts=3, constraint="form")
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


def beam(b, h):
    inputs = {"M": jr.LogNormal(mu=13.8, sigma=0.1), "Y": jr.LogNormal(mu=6, sigma=0.07)}
    return jr.Problem(lambda Y, M: Y - 6 * M / (b * h**2), inputs)


def lightest_beam(start, **options):
    variables = dict.fromkeys("bh", (5, 50, start))
    return jr.optimize_design(lambda b, h: b * h, beam, variables, beta=3.5, **options)


@pytest.mark.parametrize("start", [30, 5])
@pytest.mark.slow
def test_the_start_does_not_decide_what_is_feasible(start):
    with pytest.raises(jr.AnalysisError, match=r"infeasible.*breaks deflection: -1\.2 against 0"):
        lightest_beam(start, constraints={"deflection": lambda b, h: 2 - 2e7 / (b * h**3)})
    result = lightest_beam(start, constraints=[lambda b, h: 4 - 2e7 / (b * h**3)])
    assert result.design == pytest.approx({"b": 40, "h": 50}, rel=1e-6)
    assert result.constraints["constraint 1"].slack == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize(
    "optimizer", [None, pytest.param(optax.adam(0.05), marks=pytest.mark.slow)]
)
def test_an_equality(optimizer):
    result = lightest_beam(10, equalities=[lambda b, h: h - 2 * b], optimizer=optimizer)
    modulus = np.exp(13.8 - 6 + 3.5 * np.hypot(0.1, 0.07))
    assert result.design["b"] == pytest.approx((1.5 * modulus) ** (1 / 3), rel=1e-3)
    assert result.design["h"] == pytest.approx(2 * result.design["b"], rel=1e-5)


def test_a_study_prints_each_constraint_in_its_own_units(study):
    result = jr.run_study(study(STUDY + 'constraints = ["h == 2 * b", "1000 * h <= 50"]'))
    least = 3e9 / np.exp(19.6)
    assert result.to_dict()["constraints"]["1000 * h <= 50"] == pytest.approx(
        {"value": least, "limit": 50, "slack": 50 - least}, rel=1e-4
    )
    assert result.design["h"] == pytest.approx(2 * result.design["b"], rel=1e-6)
    assert "9.225 against 50, slack 40.78" in repr(result)


def test_a_start_at_which_the_model_is_undefined():
    def rod(area):
        return jr.Problem(lambda F: 200 - F / jnp.sqrt(area - 20) ** 2, {"F": jr.Normal(1e4, 1e3)})

    result = jr.optimize_design(lambda area: area, rod, {"area": (10, 100, 11)}, beta=3)
    assert result.design["area"] == pytest.approx(85, rel=1e-4)


def test_bounds_with_too_many_entries_are_refused():
    with pytest.raises(jr.InputError, match=r"design variable d: .* not 4 entries"):
        jr.optimize_design(lambda d: d, lambda d: None, {"d": (1, 5, 2, 3)}, beta=3)


def test_a_constraint_that_is_a_comparison_is_refused():
    def rod(area):
        return jr.Problem(lambda R: R * area - 100, {"R": jr.Normal(3, 0.3)})

    bounds, limits = {"area": (10, 200)}, [lambda area: area >= 80]
    with pytest.raises(jr.InputError, match="not a comparison"):
        jr.optimize_design(lambda area: area, rod, bounds, beta=3, constraints=limits)
