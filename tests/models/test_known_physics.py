"""What the models know and must count: rupture, closure, scatter and the mean stress."""

import numpy as np
import pytest
from scipy import optimize, stats

import jaxrel as jr
from made_loads import open_share
from meshes import turned_block
from support import ROOT, asks, assert_within_error, jaxrel_json

POINT = jr.StressField.from_points([340.0], [1.0])
CRACK = {"C": 1e-11, "m": 3.0, "a0": 1e-3, "af": 2e-2}
ALUMINIUM = dict(E=72000, K_prime=383, n_prime=0.05, sf=502, b=-0.119, ef=0.0166, c=-0.544)


def run(model, **inputs):
    return jr.estimate(jr.Problem(model, inputs))


def test_a_part_breaks_at_its_tensile_strength():
    iron = jr.WeakestLink(POINT, material="sg-iron")
    assert run(iron, load=500, R=0.5, cycles=1).pf == 1
    assert run(iron, load=-900, R=0.1, cycles=1).pf == 1  # it yields in every cycle
    weibull = jr.WeakestLink(POINT, law="weibull")
    result = run(weibull, load=jr.Normal(400, 30), Rm=490, modulus=20, scale=5000, V0=1000)
    assert_within_error(result, stats.norm.sf(3))
    assert run(jr.StrainLife(POINT, material="a216-wcb"), load=4000, R=-1).at_mean["life"] == 0


def test_a_rare_failure_under_a_random_load():
    iron, loads = jr.WeakestLink(POINT, material="sg-iron"), np.linspace(100, 170, 71)
    given = np.array([iron(load=load, R=0.1, cycles=1e7).probability for load in loads])
    result = run(iron, load=jr.Normal(95, 8), R=0.1, cycles=1e7)
    assert result.method == "importance-sampling"
    assert_within_error(result, np.trapezoid(given * stats.norm.pdf(loads, 95, 8), loads))


def test_a_high_increment_among_many_is_asked_about(tmp_path):
    rows = (f"{k},340,{200 if k == 2 else 5 * k}\n" for k in range(1, 21))
    (tmp_path / "a.csv").write_text("frame,volume,stress\n" + "".join(rows))
    with asks("step = 2"):
        jr.read_stress(tmp_path / "a.csv")


def test_a_stress_history_of_strain_life_is_converted(tmp_path):
    (tmp_path / "h.csv").write_text("Stress [GPa]\n0.2\n-0.2\n")
    read, typed = (
        run(jr.StrainLife(POINT, material="a216-wcb", history=history)).at_mean["life"]
        for history in ({"file": tmp_path / "h.csv"}, [200, -200])
    )
    assert read == pytest.approx(typed)


def test_crack_growth_asks_for_the_ratio_and_about_units():
    with asks("R = 0.1"):
        run(jr.CrackGrowth(spectrum=[{"range": 60, "R": 0.7, "cycles": 1}]), **CRACK, dKth=5)
    with asks("dKth = 160 is unlikely"):
        run(jr.CrackGrowth(units="m MPa"), **CRACK, stress_range=100, dKth=160)
    model = jr.CrackGrowth(inspections=[1e5], pod=jr.LogNormal(mean=3e-3, cov=0.5))
    with asks("pod finds cracks of 10 um"):
        run(model, C=3e-13, m=3, a0=1, af=20, stress_range=100, cycles=1e6)


def test_the_allowable_load_includes_the_scatter():
    model, constants = jr.WeakestLink(POINT, law="weibull"), dict(modulus=12, scale=500, V0=340)
    result = run(model, load=jr.LogNormal(mean=200, cov=0.15), **constants)
    u, sigma = np.linspace(-9, 9, 2001), np.sqrt(np.log1p(0.15**2))

    def pf(mean):
        loads = mean * np.exp(sigma * u - sigma**2 / 2)
        return np.trapezoid(-np.expm1(-((loads / 500) ** 12)) * stats.norm.pdf(u), u)

    right = optimize.brentq(lambda mean: pf(mean) - 1e-3, 100, 500)
    assert result.details["allowable_load"] == pytest.approx(right, rel=0.005)
    assert result.details["allowable_load_at_mean"] == pytest.approx(
        500 * 1e-3 ** (1 / 12), rel=1e-3
    )


def test_a_scan_is_judged_with_the_scatter():
    scan = {"x": [0], "y": [0], "z": [20], "sqrt_area": [300]}
    model = jr.Defects(turned_block(angles=(0, 0, 0)), scan=scan)
    for load, verdict in ((170, "accepted"), (jr.Normal(170, 20), "rejected")):
        result = run(model, load=load, R=0.1, dKth=3.5, fatigue_range=315)
        assert result.details["scan"]["verdict"] == verdict


def test_closure_moves_the_growth_law_to_a_cycles_own_ratio():
    model = jr.CrackGrowth(spectrum=[{"range": 100, "R": 0.7, "cycles": 1}])
    moved = 100 * open_share(0.7) / open_share(0.1)
    right = run(jr.CrackGrowth(), **CRACK, stress_range=moved).at_mean["life"]
    assert run(model, **CRACK, R=0.1).at_mean["life"] == pytest.approx(right)


def test_a_geometry_factor_is_not_used_far_outside_its_range():
    table, inputs = {"a": [0, 1.5e-3], "Y": [1.1, 1.2]}, CRACK | {"stress_range": 100}
    with asks("extrapolate = true"):
        run(jr.CrackGrowth(geometry=table), **inputs)
    assert run(jr.CrackGrowth(geometry=table, extrapolate=True), **inputs).at_mean["life"] > 0


def test_the_mean_stress_rule_of_cast_aluminium():
    with asks('mean_stress = "fkm"'):
        run(jr.StrainLife(POINT), **ALUMINIUM, load=120, R=0)
    model, x = jr.StrainLife(POINT, mean_stress="fkm"), ALUMINIUM | {"mean_sensitivity": 0.5}
    pulsating, reversed_ = (run(model, **x, load=s, R=R) for s, R in ((120, 0), (90, -1)))
    assert pulsating.at_mean["life"] == pytest.approx(reversed_.at_mean["life"], rel=0.01)


def test_an_input_without_effect_is_refused():
    constants = dict(load=200, modulus=12, scale=500, V0=340)
    for spare in ({"cycles": 1e6}, {"R": 0.5}):
        with asks(next(iter(spare))):
            run(jr.WeakestLink(POINT, law="weibull"), **constants, **spare)


def test_all_questions_come_at_once_and_their_lines_answer_them(study):
    arm = (ROOT / "jaxrel/examples/suspension-arm/arm.frd").as_posix()
    lines = {
        "model": ['kind = "strain-life"', f'file = "{arm}"'],
        "variables": ["load = 1", "R = 0", *(f"{k} = {v}" for k, v in ALUMINIUM.items())],
    }

    def written():
        return study("".join(f"[{name}]\n" + "\n".join([*own, ""]) for name, own in lines.items()))

    questions = jaxrel_json("run", written(), status=2)["questions"]
    keys = {question["line"].partition(" =")[0] for question in questions}
    assert keys == {"step", "mean_stress", "mean_sensitivity"}
    for question in questions:
        lines[question["table"]].append(question["line"])
    assert not jr.run_study(written()).warnings
