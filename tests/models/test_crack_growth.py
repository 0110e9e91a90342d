import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import jaxrel as jr
from jaxrel.materials.growth_laws import newman_closure
from jaxrel.models.crack_growth.geometries import GEOMETRIES
from jaxrel_kernels.mechanics.elliptical import surface_crack
from made_loads import open_share
from support import asks, assert_within_error, shared, shared_json

BASE = {"C": 1e-11, "m": 3.0, "stress_range": 100.0, "a0": 1e-3, "af": 2e-2}
NASGRO = BASE | {"p": 0.5, "q": 0.5, "dKth": 5.59, "Kc": 22.0, "R": 0.1}


def run(model, inputs, method=jr.estimate, **options):
    return method(jr.Problem(model, inputs), **options)


def life(inputs, *arguments, **options):
    return run(jr.CrackGrowth(*arguments, **options), inputs).at_mean["life"]


def quadrature(rate, a0=1e-3, af=2e-2, Y=lambda a: 1):
    def term(t):
        a = a0 + math.exp(t)
        return math.exp(t) / rate(Y(a) * 100 * math.sqrt(math.pi * a))

    return integrate.quad(term, -45, math.log(af - a0), epsrel=1e-7, limit=500)[0]


def test_the_reference_lives():
    closed, centre, threshold = (
        case["life"] for case in shared_json("reference/values.json")["crack_growth"]
    )
    assert life({"C": 1e-9, "m": 2, "stress_range": 200, "a0": 1e-3, "af": 1e-2}) == pytest.approx(
        closed, rel=1e-12
    )
    plate = {"C": 1e-10, "m": 3, "stress_range": 48.28, "a0": 0.009, "af": 0.0498, "width": 0.1524}
    assert life(plate, geometry="centre crack") == pytest.approx(centre, rel=1e-9)
    assert life(BASE | {"dKth": 5.6}, "klesnil-lukas") == pytest.approx(threshold, rel=1e-7)
    own = life(BASE | {"K0": 5.6}, lambda dK, C, m, K0: C * (dK**m - K0**m))
    assert own == pytest.approx(threshold, rel=1e-7)


@given(st.floats(-8, -0.3), st.floats(1, 4))
def test_accuracy_just_above_the_threshold(log_excess, n):
    Kth, g = 100 * math.sqrt(math.pi * 1e-3) * (1 - 10**log_excess), 1.0
    inputs = BASE | {"n": n, "m": 0.59, "Kth": Kth, "Kc": 50.0}
    exact = quadrature(lambda dK: 1e-11 * ((dK * g - Kth) / (50 - Kth / g)) ** n)
    assert life(inputs, "astar") == pytest.approx(exact, rel=1e-5)


def test_each_law_against_quadrature():
    critical = (22 * 0.9 / 100) ** 2 / math.pi
    walker = life(BASE | {"R": 0.5, "gamma": 0.6}, "walker")
    assert walker == pytest.approx(quadrature(lambda dK: 1e-11 * (dK / 0.5**0.4) ** 3))
    forman = life(BASE | {"R": 0.1, "Kc": 22}, "forman")
    assert forman == pytest.approx(quadrature(lambda dK: 1e-11 * dK**3 / (19.8 - dK), af=critical))

    def nasgro(dK):
        return 1e-11 * (0.657828 / 0.9 * dK) ** 3 * math.sqrt((1 - 5.59 / dK) / (1 - dK / 19.8))

    assert life(NASGRO, "nasgro") == pytest.approx(quadrature(nasgro, af=critical), rel=2e-5)
    dK, rates = np.array([4, 8, 15, 30]), np.array([1e-10, 5e-9, 3e-8, 6e-7])
    table = life({k: BASE[k] for k in ("a0", "af", "stress_range")}, {"dK": dK, "rate": rates})
    assert table == pytest.approx(
        quadrature(lambda k: np.exp(np.interp(np.log(k), np.log(dK), np.log(rates)))), rel=2e-4
    )


@pytest.mark.usefixtures("x64")
def test_published_factors():
    closure = newman_closure(jnp.array([-1, 0, 0.1, 0.5]), 2.0, 0.3)
    np.testing.assert_allclose(closure, [0.2438, 0.3257, 0.3422, 0.5481], atol=5e-5)
    for ratio, depth, F in (
        (1, 0.2, [1.0479, 1.1674]),
        (0.4, 0.5, [1.3016, 0.9775]),
        (2, 0.4, [0.5113, 0.8156]),
    ):
        Q = 1 + 1.464 * min(ratio, 1 / ratio) ** 1.65
        np.testing.assert_allclose(
            surface_crack(depth, depth / ratio, 1.0, None) * Q**0.5, F, atol=5e-5
        )
    c = np.array([0.01, 0.2, 1, 10])
    for name, Y in (
        ("hole-one-crack", [3.2932, 2.3746, 1.3061, 0.7793]),
        ("hole-two-cracks", [3.2934, 2.4130, 1.4721, 1.0493]),
    ):
        np.testing.assert_allclose(GEOMETRIES[name].factor({"hole_diameter": 2}, c), Y, rtol=3e-4)
    np.testing.assert_allclose(
        GEOMETRIES["edge-crack"].factor({"width": 1}, np.array([1e-6, 0.5])),
        [1.1215, 2.8246],
        rtol=5e-3,
    )


def test_pores_tables_and_functions_as_geometries():
    penny = life(BASE | {"Y": 2 / math.pi, "a0": 5e-4, "af": 1e-2})
    assert life(BASE, geometry="pore-diameter") == pytest.approx(penny)
    assert life(BASE, geometry="pore-sqrt-area") == pytest.approx(
        life(BASE | {"Y": 0.5}) / math.pi**0.5
    )
    exact = quadrature(lambda dK: 1e-11 * dK**3, Y=lambda a: 1 + 10 * a)
    assert life(BASE, geometry={"a": [0, 0.1], "Y": [1, 2]}) == pytest.approx(exact)
    assert life(BASE | {"k": 10}, geometry=lambda a, k: 1 + k * a) == pytest.approx(exact)
    short = run(jr.CrackGrowth(geometry={"a": [0, 0.01], "Y": [1, 2]}), BASE)
    assert "leaves the range" in short.warnings[0]


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("toughness", [16.0, 100.0])
@pytest.mark.slow
def test_a_surface_crack_against_an_ode_solver(toughness):
    intensity = jax.jit(
        lambda y: surface_crack(y[0], y[1], 0.03, 0.3) * 100 * jnp.sqrt(jnp.pi * y[0])
    )

    def end(_, y):
        return min(0.02 - y[0], toughness - float(intensity(y).max()))

    end.terminal = True
    solved = integrate.solve_ivp(
        lambda _, y: 1e-11 * np.asarray(intensity(y)) ** 3,
        (0, 1e9),
        [1e-3, 4e-3],
        events=end,
        rtol=1e-9,
        atol=1e-14,
        max_step=5e4,
    )
    inputs = BASE | {"c0": 4e-3, "thickness": 0.03, "width": 0.3, "Kc": toughness}
    assert life(inputs, geometry="surface-crack") == pytest.approx(solved.t[-1], rel=1e-4)


def test_the_shares_of_each_end():
    inputs = BASE | {"dKth": jr.Normal(5, 0.5), "Kc": jr.Normal(28, 3), "width": 0.1, "cycles": 1e9}
    result = run(jr.CrackGrowth(geometry="center-crack"), inputs, jr.monte_carlo, samples=10**5)
    first, last = (100 * math.sqrt(math.pi * a / math.cos(10 * math.pi * a)) for a in (1e-3, 2e-2))
    grows, breaks = stats.norm.cdf(first, 5, 0.5), stats.norm.cdf(last, 28, 3)
    shares = {
        "final_size": grows * (1 - breaks),
        "break_through": 0,
        "fracture": grows * breaks,
        "arrest": 1 - grows,
    }
    assert result.events == pytest.approx(shares, abs=4 * 0.5 / 1e5**0.5)
    assert result.life.share_infinite == result.events["arrest"] == pytest.approx(1 - result.pf)
    root = optimize.brentq(
        lambda a: 100 * math.sqrt(math.pi * a / math.cos(10 * math.pi * a)) - 20,
        1e-3,
        0.02,
        xtol=1e-15,
    )
    ends = [
        life(BASE | {"width": 0.1} | end, geometry="center-crack")
        for end in ({"Kc": 20}, {"af": root})
    ]
    assert ends[0] == pytest.approx(ends[1], rel=1e-8)


@pytest.mark.parametrize("law", ["paris", "klesnil-lukas"])
@pytest.mark.slow
def test_form_finds_its_way_back_from_arrest(law):
    inputs = BASE | {"dKth": 5.6, "stress_range": jr.Normal(70, 8), "cycles": math.inf}
    result = run(jr.CrackGrowth(law), inputs)
    assert result.to_dict()["at_mean"]["life"] is None
    beta = (5.6 / math.sqrt(math.pi * 1e-3) - 70) / 8
    assert_within_error(result, stats.norm.sf(beta))
    assert run(jr.CrackGrowth(law), inputs | {"cycles": 1e7}, jr.form).beta == pytest.approx(
        beta, abs=2e-3
    )


@pytest.mark.parametrize("threshold", [{}, {"dKth": 7.0, "R": 0.1}])
def test_a_spectrum_against_a_cycle_by_cycle_loop(threshold):
    levels = [(80, 0.5, 300), (140, 0.1, 40), (260, -1, 3)]
    a, cycles = 1e-3, 0
    while a < 2e-2:
        for span, R, count in levels:
            least = threshold.get("dKth", 0) * open_share(0.1) / open_share(R)
            for _ in range(count):
                dK = span * math.sqrt(math.pi * a)
                a += 1e-10 * (dK / (1 - R) ** 0.4) ** 3 * (dK > least)
            cycles += count
    spectrum = [{"amplitude": span / 2, "R": R, "cycles": count} for span, R, count in levels]
    inputs = {"C": 1e-10, "m": 3, "gamma": 0.6, "a0": 1e-3, "af": 2e-2} | threshold
    assert life(inputs, "walker", spectrum=spectrum) == pytest.approx(cycles, rel=0.01)


def test_a_spectrum_file_names_any_column_that_it_leaves_out(study):
    inputs = {"C": 1e-10, "m": 3, "gamma": 0.6, "a0": 1e-3, "af": 2e-2}
    typed = life(inputs, "walker", spectrum=[{"range": 80.5, "R": 0.5, "cycles": 10}])
    path = study("Range [MPa];Stress ratio;Cycles;T\n80,5;0,5;10;20\n", "block.csv")
    result = run(jr.CrackGrowth("walker", spectrum={"file": path}), inputs)
    assert result.at_mean["life"] == typed
    assert "'T' is not used" in result.warnings[0]


def test_rainflow():
    def cubes(history, residue):
        ranges, _, counts = jr.count_cycles(history, residue)
        return counts @ ranges**3

    history = [0, 100, -60, 80, -100, 40, 0]
    assert (cubes(history, "half"), cubes(history, "repeat")) == (8_648_000, 10_808_000)
    assert np.ravel(jr.count_cycles([10, 20, 30], "half")).tolist() == [20, 20, 0.5]
    path = shared("data/fatigue/load_series.csv")
    ranges, means, counts = jr.count_cycles(np.loadtxt(path), "half")
    assert (counts.sum(), ranges.max(), counts @ ranges**3) == (
        2363.5,
        4950,
        pytest.approx(1.439717602685e11),
    )
    inputs = {"C": 1e-11, "m": 3.6, "a0": 1e-3, "af": 2e-2}
    felt = np.clip(3 * (means + ranges / 2), 0, ranges)  # no more than at R = -2
    same = 0.1 * (counts @ felt**3.6 / counts.sum()) ** (1 / 3.6)
    counted = life(inputs | {"load": 0.1}, history={"file": path}, residue="half")
    assert counted == pytest.approx(life(inputs | {"stress_range": same}), rel=2e-3)


@pytest.mark.slow
def test_inspections():
    inputs, pod = BASE | {"cycles": 1e7}, stats.lognorm(0.5, scale=3e-3)
    missed = np.prod(
        [pod.sf((1e-3**-0.5 - n * 1e-11 * (100 * math.pi**0.5) ** 3 / 2) ** -2) for n in (4e5, 7e5)]
    )
    model = jr.CrackGrowth(inspections=[4e5, 7e5, 5e6], pod=pod, misses="independent")
    result = run(model, inputs, cov=0.003)
    assert_within_error(result, missed)
    assert result.details["pf_without_inspections"] == 1
    assert {"Crack growth", "Risk against cycles"} <= {
        axes.get_title("left") for axes in result.plot().axes
    }
    assert run(jr.CrackGrowth(inspections=[5e6], pod=pod), inputs).pf == 1


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("model", "inputs"),
    [
        (jr.CrackGrowth("nasgro", "edge-crack"), NASGRO | {"width": 0.1, "dKth": 6.2}),
        (
            jr.CrackGrowth(geometry="surface-crack"),
            BASE | {"c0": 4e-3, "thickness": 0.03, "Kc": 16.0},
        ),
    ],
)
@pytest.mark.slow
def test_gradients_match_differences(model, inputs):
    value = jax.jit(lambda x: jnp.log(model(**x).life))
    slopes = jax.jit(jax.grad(value))(inputs)
    for name, x in inputs.items():
        change = float(
            value(inputs | {name: x * (1 + 1e-6)}) - value(inputs | {name: x * (1 - 1e-6)})
        )
        assert slopes[name] * x == pytest.approx(change / 2e-6, rel=1e-3, abs=1e-6), name


@pytest.mark.usefixtures("x64")
@pytest.mark.slow
def test_an_arrested_crack_has_finite_gradients():
    model = jr.CrackGrowth("nasgro")
    slopes = jax.jit(jax.grad(lambda x: model(**x).margin))(NASGRO | {"dKth": 9.0, "cycles": 1e6})
    assert np.isfinite(list(slopes.values())).all()
    assert slopes["stress_range"] < 0 < slopes["dKth"]


def test_virklers_tests_fitted_and_then_simulated():
    table = np.loadtxt(shared("data/fatigue/virkler.csv"), delimiter=",", skiprows=1)
    test = {"stress_range": 48.28, "width": 0.1524}
    fit = jr.fit_crack_growth(
        [(table[:, 0] / 1000, n) for n in table.T[1:]], geometry="center-crack", **test
    )
    assert list(fit.parameters.values()) == pytest.approx(
        [-23.64, 0.52, 3.068, 0.211, -0.992], abs=0.006
    )
    problem = jr.Problem(
        jr.CrackGrowth(geometry="center-crack"),
        fit.inputs | test | {"a0": 0.009, "af": 0.0498},
        fit.correlation,
    )
    lives = jr.monte_carlo(problem, samples=10**6).life
    assert lives.mean == pytest.approx(257_164, rel=0.02)
    assert lives.std == pytest.approx(18_447, rel=0.15)


def test_a_direct_call_refuses_an_input_without_effect():
    with asks("no input 'KIc'"):
        jr.CrackGrowth()(**BASE, KIc=12.0)
    with asks("takes the place of stress_range"):
        jr.CrackGrowth(spectrum=[{"range": 50, "R": 0.1, "cycles": 10}])(**BASE)
