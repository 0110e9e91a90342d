"""Series, parallel, k-of-n and cut-set systems, in every method and under transformations."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as jr
from jaxrel.core.system import event_of
from jaxrel_kernels.reliability import logic
from support import asks, assert_within_error

U = {"u": jr.Normal(0, 1, count=3)}
UNITS = np.array([1e-3, 1.0, 1e8])
# The pf of three independent members, each of which fails with the probability p.
EXACT = {
    "series": lambda p: 1 - (1 - p) ** 3,
    "parallel": lambda p: p**3,
    2: lambda p: 3 * p**2 - 2 * p**3,
    (("a", "b"), ("c",)): lambda p: p + p**2 - p**3,
}


def members(system, b, **options):
    def margins(u):
        return dict(zip("abc", UNITS * (b - u), strict=True))

    return jr.Problem(margins, U, system=system, **options)


@pytest.mark.parametrize("system", EXACT, ids=str)
@pytest.mark.parametrize(
    "method",
    [
        jr.monte_carlo,
        jr.estimate,
        jr.importance_sampling,
        jr.subset_simulation,
        jr.response_surface,
    ],
)
def test_samplers(method, system):
    b = 1.0 if method is jr.monte_carlo else 3.0
    result = method(members(system, b), cov=0.03)
    if method is jr.response_surface and system == "series":
        assert "not to be trusted" in result.warnings[0]
        return
    assert_within_error(result, EXACT[system](stats.norm.sf(b)))
    assert not result.warnings
    assert_within_error(result.modes["a"], stats.norm.sf(b))


@pytest.mark.parametrize("system", EXACT, ids=str)
@pytest.mark.parametrize("black_box", [False, True])
def test_form_and_sorm_at_corners(system, black_box):
    for method in (jr.form, jr.sorm):
        result = method(members(system, 3.0, black_box=black_box), check=not black_box)
        assert result.pf == pytest.approx(EXACT[system](stats.norm.sf(3)), rel=0.01)
        assert result.modes["a"].beta == pytest.approx(3, abs=1e-4)
        assert not result.warnings
    needed = {"parallel": 3, 2: 2}.get(system, 1)
    assert result.design_points[0].beta == pytest.approx(3 * needed**0.5, abs=1e-4)


@pytest.mark.parametrize(
    "method", [jr.monte_carlo, jr.importance_sampling, jr.subset_simulation, jr.form]
)
@pytest.mark.parametrize(("system", "share"), [("series", 1 / 3), (2, 2 / 3), ("parallel", 1)])
@pytest.mark.slow
def test_each_modes_share(method, system, share):
    result = method(members(system, 2.2))
    # A share of about 2,500 failures has a standard error of 0.01, and overlap adds as much again.
    assert result.modes["b"].share == pytest.approx(share, abs=0.05)


def test_four_bars_under_one_load(study):
    text = """
    model = { kind = "expression", g = "R - S", system = "parallel" }
    variables.R = { dist = "normal", mean = 8, std = 1, count = 4 }
    variables.S = { dist = "normal", mean = 5, std = 0.5 }
    analysis.method = "form"
    """
    for changes in ([], ["model.g=max(R - S)", "model.system=series"]):
        result = jr.run_study(study(text), changes)
        assert (result.beta, result.pf) == pytest.approx((3 / 0.5**0.5, 2.018e-7), rel=2e-3)
        assert result.beta_derivatives["S.mean"] == pytest.approx(-(2**0.5), rel=1e-5)
    assert list(jr.run_study(study(text)).modes) == ["g[0]", "g[1]", "g[2]", "g[3]"]


@pytest.mark.slow
def test_hundreds_of_members():
    problem = jr.Problem(lambda u: 5.5 - u, {"u": jr.Normal(0, 1, count=300)})
    truth, form, sampled = (
        -np.expm1(300 * stats.norm.logcdf(5.5)),
        jr.form(problem),
        jr.estimate(problem),
    )
    assert (form.pf, len(form.design_points)) == (pytest.approx(truth, rel=1e-4), 300)
    assert_within_error(sampled, truth)
    assert not form.warnings + sampled.warnings
    assert sum(mode.share for mode in sampled.modes.values()) == pytest.approx(1, abs=0.1)
    assert "and 288 more" in repr(sampled)


@pytest.mark.slow
def test_too_many_cut_sets_for_form_are_no_trouble_to_auto():
    problem = jr.Problem(lambda u: 1.5 - u, {"u": jr.Normal(0, 1, count=24)}, system=12)
    with pytest.raises(jr.AnalysisError, match="cut sets"):
        jr.form(problem)
    assert_within_error(jr.estimate(problem, cov=0.05), stats.binom.sf(11, 24, stats.norm.sf(1.5)))


@pytest.mark.parametrize("members", [30, 100])
@pytest.mark.slow
def test_thousands_of_cut_sets_compile_as_one_array(members):
    pairs = [list(pair) for pair in itertools.combinations(range(members), 2)]
    problem = jr.Problem(lambda u: 2.5 - u, {"u": jr.Normal(0, 1, count=members)}, system=pairs)
    result = jr.monte_carlo(problem, samples=2**16)
    assert_within_error(result, stats.binom.sf(1, members, stats.norm.sf(2.5)))
    assert "any one cut set" in str(result)
    event = event_of(problem.system, [f"g[{k}]" for k in range(members)])
    assert len(jax.make_jaxpr(lambda g: logic.margin(event, g))(np.ones(members)).eqns) < 20


def test_a_parallel_system_that_fails_at_the_origin():
    result = jr.form(jr.Problem(lambda u: np.array([-1, -2, -0.5]) - u, U, system="parallel"))
    assert result.beta == pytest.approx(-0.5)
    assert result.pf == pytest.approx(stats.norm.cdf([1, 2, 0.5]).prod(), rel=1e-3)


def test_with_nothing_random_the_system_is_evaluated():
    margins = {"g": np.array([1.0, -1.0, -1.0])}
    found = [jr.estimate(jr.Problem(lambda g: g, margins, system=s)).pf for s in ("series", 2, 3)]
    assert found == [1, 1, 0]


@pytest.mark.parametrize(
    ("system", "message"),
    [
        ("paralel", "Did you mean 'parallel'"),
        (4, "Give 1 to 3, not 4"),
        (1.5, "cut sets such as"),
        (["a", "b"], "cut sets such as"),
        ([["a"], []], "cut sets such as"),
        ([["a", "d"]], "'d', which is not a mode"),
        ([[0, 3]], "from 0 to 2"),
    ],
)
def test_a_bad_system_is_refused(system, message):
    with pytest.raises(jr.InputError, match=message):
        jr.form(members(system, 3.0))


def test_a_mode_that_no_cut_set_names_is_refused():
    with asks("no cut set names [c]"):
        jr.form(members([["a", "b"]], 3.0))


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("method", [jr.form, jr.estimate])
@pytest.mark.parametrize("system", ["parallel", "series", 2])
@pytest.mark.slow
def test_values_and_gradients_under_jit(method, system):
    def exact(b):
        return EXACT[system](jax.scipy.stats.norm.sf(b))

    value, slope = jax.jit(jax.value_and_grad(lambda b: method(members(system, b)).pf))(3.0)
    # 65,536 weighted samples give 1% in pf and 2% in its slope.
    assert value == pytest.approx(float(exact(3.0)), rel=0.01 if method is jr.form else 0.04)
    assert slope == pytest.approx(
        float(jax.grad(exact)(3.0)), rel=0.01 if method is jr.form else 0.08
    )


@pytest.mark.parametrize(
    ("target", "expected"),
    [
        ({"beta": 4}, 4 / 3**0.5),
        pytest.param(
            {"pf": 1e-6, "constraint": "sampling"}, stats.norm.isf(0.01), marks=pytest.mark.slow
        ),
    ],
)
@pytest.mark.parametrize("by_hand", [False, True])
def test_a_parallel_system_is_designed(target, expected, by_hand):
    def problem(b):
        return jr.Problem(lambda u: jnp.max(b - u), U) if by_hand else members("parallel", b)

    result = jr.optimize_design(lambda b: b, problem, {"b": (1, 4)}, **target)
    assert result.design["b"] == pytest.approx(expected, abs=0.003)
    assert not result.warnings
