"""Every key for a load means the same in every FE model."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jaxrel as jr
from meshes import bent_bar
from support import asks, slow_after

BAR = bent_bar((2, 2, 2), "hex20")
PLAIN = {"symmetry": 1, "mesh_correction": False}
PORES = {"largest": jr.Gumbel(location=80, scale=20), "volume": 100}
GROWTH = {"dKth": 3.5, "fatigue_range": 315, "mean_sensitivity": 0.3, "C": 1e-10, "m": 3, "Kc": 30}


def iron(field, inputs, **keys):
    model = jr.WeakestLink(field, material="sg-iron", **PLAIN, **keys)
    return model(**{"load": 200, "cycles": 1e6} | inputs).probability


def defects(field, inputs, **keys):
    model = jr.Defects(field, population=PORES, law="paris", tolerance=0.01, **PLAIN, **keys)
    return model(**{"load": 130, "R": -0.5, "cycles": 1e7} | GROWTH | inputs).probability


def steel(field, inputs, **keys):
    model = jr.StrainLife(field, material="a216-wcb", **PLAIN, **keys)
    return model(**{"load": 300} | inputs).life


SAME = {
    "spectrum": {"spectrum": [{"max": 1, "R": -0.5, "cycles": 7}]},
    "history": {"history": [1, -0.5, 1, -0.5]},
    "steps": {"steps": [{"factor": 1}, {"factor": 0.2}, {"factor": -0.5}]},
}


@pytest.mark.parametrize("keys", SAME)
@pytest.mark.parametrize("law", slow_after(2, [iron, steel, defects]))
def test_one_cycle_in_every_form(law, keys):
    expected = law(BAR, {"R": -0.5})
    assert 0 < expected != pytest.approx(1, abs=0.1)
    assert law(BAR, {}, **SAME[keys]) == pytest.approx(expected, rel=0.03)


def test_growth_under_a_spectrum_against_quadrature():
    c = {"m": 0.59, "Kth_over_Kc": 0.33, "C_over_aM": 5.9e-5, "n": 2}
    peaks, R, counts = np.array([[220, 180, 150], [-1, 0.1, 0.3], [1, 5, 40]])
    g, g0 = ((1 - ratio) / (1 - c["m"] * ratio) for ratio in (R, 0.1))
    ratios, tops = peaks * g / (105 * g0), g / c["Kth_over_Kc"] - 1

    def life(start):
        def rate(root):
            each = (g * np.maximum(root * ratios - 1, 0) / tops) ** c["n"]
            return c["C_over_aM"] * counts @ each / counts.sum()

        end = ((1 + tops) / ratios).min()
        return integrate.quad(lambda r: 2 * r / rate(r), start, end, points=1 / ratios)[0]

    levels = [{"max": a, "R": b, "cycles": n} for a, b, n in zip(peaks, R, counts, strict=True)]
    point = jr.StressField.from_points([340.0], [1.0])
    for cycles in (1e5, 1e6, 1e8):
        root = optimize.brentq(lambda r, n=cycles: life(r) - n, 1.0001 / ratios.max(), 1.2)
        found = iron(point, {"load": 1, "cycles": cycles}, spectrum=levels)
        assert found == pytest.approx(stats.beta.sf(root**2, 3.3, 19), rel=0.02)


def test_a_long_history_is_merged_without_loss(monkeypatch):
    history = np.random.default_rng(0).normal(0.3, 0.25, 3000)
    point = jr.StressField.from_points([340.0], [1.3])
    merged = iron(point, {}, history=history)
    monkeypatch.setattr("jaxrel.loads.merging._AS_GIVEN", 5000)
    assert merged == pytest.approx(iron(point, {}, history=history), rel=0.02)


def test_your_own_threshold_is_moved_to_each_ratio():
    levels = [{"max": 1, "R": -1, "cycles": 1}, {"max": 1, "R": 0.3, "cycles": 1}]
    model = jr.WeakestLink(BAR, material="sg-iron", spectrum=levels, **PLAIN)
    inputs = {"load": 200, "cycles": 1e6}
    with asks("at which R was Sth measured"):
        jr.estimate(jr.Problem(model, inputs | {"Sth": 105}))
    assert model(**inputs, Sth=105, R=0.1).probability == pytest.approx(model(**inputs).probability)


def uniaxial(*stresses):
    return [{"file": jr.StressField.from_points([340.0], [stress])} for stress in stresses]


@pytest.mark.parametrize("law", [iron, steel])
def test_rotating_bending_is_fully_reversed(law):
    expected = law(uniaxial(1.0)[0]["file"], {"R": -1})
    assert law(None, {}, cases=uniaxial(0.6, 0.8), rotating=True) == pytest.approx(
        expected, rel=0.01
    )


def test_a_rotating_spectrum():
    level, keys = {"amplitude": 1, "R": -1, "cycles": 1}, {"cases": uniaxial(0.6, 0.8)}
    expected = iron(None, {}, rotating=True, **keys)
    assert iron(None, {}, rotating=True, spectrum=[level], **keys) == pytest.approx(expected)
    with asks("has no mean"):
        iron(None, {}, rotating=True, spectrum=[level | {"R": 0}], **keys)


@pytest.mark.parametrize("law", [iron, steel])
def test_a_residual_stress_moves_the_ratio(law):
    (unit, locked), inputs = uniaxial(1.0, 50.0), {"load": 150, "R": -1}
    expected = law(unit["file"], {"load": 200, "R": -0.5})
    assert law(unit["file"], inputs, residual=locked) == pytest.approx(expected, rel=0.005)
    if law is iron:
        found = law(unit["file"], {"load": 150}, residual=locked, history=[1, -1])
        assert found == pytest.approx(expected, rel=0.005)


def test_steps_of_several_cycles_are_not_taken_as_one():
    with asks("more than one cycle"):
        iron(BAR, {}, steps=[{"factor": f} for f in (1, -1, 0.9, -0.9)])


def test_a_law_of_your_own_gets_the_whole_assessment():
    class Brittle(jr.DamageLaw):
        def hazard(self, stress, scale, modulus=10):
            return (stress.highest / scale) ** modulus

    inputs = {"load": 150, "scale": 400}
    mine = jr.estimate(jr.Problem(Brittle(BAR, symmetry=2), inputs | {"R": 0}))
    model = jr.WeakestLink(BAR, law="weibull", symmetry=2)
    built_in = jr.estimate(jr.Problem(model, inputs | {"modulus": 10, "V0": 1}))
    assert mine.pf == pytest.approx(built_in.pf)
    for name in ("allowable_load", "mesh_error", "peak_stress"):
        assert mine.details[name] == pytest.approx(built_in.details[name])
    assert mine.details["regions"][0]["share"] > 0.5


def law_of(function, *arguments, **keys):
    class Law(jr.DamageLaw):
        def hazard(self, stress):
            return function(stress)

    return Law(*arguments, **keys)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "keys",
    [
        {"history": [0, -100]},
        {"spectrum": [{"max": 100, "min": 0, "cycles": 1}, {"max": -1, "min": -101, "cycles": 1}]},
        {"steps": [{"factor": -20}, {"factor": -120}]},
        {"history": [0, 100], "residual": uniaxial(-300.0)[0]},
    ],
)
def test_a_law_of_your_own_sees_the_amplitude_in_compression(keys, sign):
    model = law_of(
        lambda s: s.shares @ (s.amplitude / 200) ** 6, uniaxial(1.0 * sign)[0]["file"], **keys
    )
    result = jr.estimate(jr.Problem(model, {"load": 1}))
    assert result.pf == pytest.approx(-np.expm1(-340 / 4**6), rel=0.01)
    allowed = 4 * (-np.log1p(-1e-3) / 340) ** (1 / 6)
    assert result.details["allowable_load"] == pytest.approx(allowed, rel=0.01)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda s: -((s.highest / 800) ** 6), "0 or more"),
        (lambda s: ((s.highest - 60) / 400) ** 3, "clip any excess"),
        (lambda s: (s.highest - 50) ** 4.5, "clip any excess"),
        (lambda s: 1e-6 + (s.highest / 800) ** 6, "no stress"),
        (lambda s: (s.peak / 800) ** 6, "one value for each point"),
        (lambda s: None, "one value for each point"),
    ],
)
def test_slips_in_a_law_of_your_own(function, message):
    with asks(message):
        jr.estimate(jr.Problem(law_of(function, BAR, **PLAIN), {"load": 150, "R": 0}))


def test_a_ratio_that_a_law_of_your_own_ignores_is_refused():
    model = law_of(lambda s: (s.highest / 800) ** 6, BAR, history=[0, 1], **PLAIN)
    with asks("no input 'R'"):
        jr.estimate(jr.Problem(model, {"load": 150, "R": 0}))


def test_the_allowable_load_of_a_life():
    model, inputs = jr.StrainLife(BAR, material="a216-wcb"), {"R": -0.5, "cycles": 1e5}
    result = jr.estimate(jr.Problem(model, inputs | {"load": 100}))
    life = model(load=result.details["allowable_load"], **inputs).life
    assert life == pytest.approx(1e5, rel=1e-3)
    problem = jr.Problem(model, inputs | {"load": jr.LogNormal(mean=200, cov=0.1)})
    allowed = jr.LogNormal(mean=jr.estimate(problem).details["allowable_load"], cov=0.1)
    assert 1 - allowed.cdf(result.details["allowable_load"]) == pytest.approx(1e-3, rel=0.2)
