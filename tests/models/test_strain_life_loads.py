"""Strain-life under histories and steps: memory, merging, screening and paths."""

import jax
import numpy as np
import pytest
from scipy import optimize

import jaxrel as jr
from duties import keys_of, written_out
from made_loads import STEEL, life_of_loops, masing_loops, random_history
from support import asks

POINT = jr.StressField.from_points([1.0], [1.0])
HARD = STEEL | {"K_prime": 1900, "n_prime": 0.12, "sf": 1700, "b": -0.08, "c": -0.65, "UTS": 1500}
AXIAL, SHEAR = np.diag([1.0, 0, 0]), np.array([[0, 1.0, 0], [1, 0, 0], [0, 0, 0]]) / 3**0.5


def run(inputs, field=POINT, **options):
    return jr.estimate(jr.Problem(jr.StrainLife(field, material="a216-wcb", **options), inputs))


def steps(*tensors):
    return [{"file": jr.StressField.from_points([1.0], [tensor])} for tensor in tensors]


def test_small_loops_keep_the_residual_stress_of_an_underload():
    history = np.array([-700] + [125, -125] * 5000)
    found = run({"load": 1}, history=history).at_mean["life"]
    assert found == pytest.approx(life_of_loops(masing_loops(history, STEEL), STEEL), rel=1e-6)
    assert found == pytest.approx(5.252e6, rel=1e-3)


def memory_error(seed):
    rng = np.random.default_rng(seed)
    history, constants = random_history(rng, 4000), (STEEL, HARD)[seed % 2]
    load = rng.uniform(300, 1400) * rng.choice([-1, 1])
    result = run(constants | {"load": load}, history=history)
    right = life_of_loops(masing_loops(load * history, constants), constants)
    return result.at_mean["life"] / right - 1, result.details["history_error"]


@pytest.mark.parametrize("seed", range(4))
def test_merged_loops_give_the_life_of_a_path_followed_turn_by_turn(seed):
    error, reported = memory_error(seed)
    assert abs(error) < 0.01
    assert reported == pytest.approx(error, abs=1e-4)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_a_history_has_gradients_under_jit_and_vmap():
    history = random_history(np.random.default_rng(5), 1000)
    model = jr.StrainLife(POINT, material="a216-wcb", history=history)

    def right(load):
        return np.log(life_of_loops(masing_loops(load * history, STEEL), STEEL))

    loads = np.array([400.0, -900.0])
    slopes = jax.jit(jax.vmap(jax.grad(lambda load: jax.numpy.log(model(load=load).life))))(loads)
    chords = [(right(load + 1) - right(load - 1)) / 2 for load in loads]
    assert slopes == pytest.approx(chords, rel=0.01)


@pytest.mark.slow
def test_screening_measures_what_it_loses(monkeypatch):
    """At the mean load the nodes in tension are worst, but the load may change its sign."""
    field = jr.StressField.from_points(1.0, np.r_[np.linspace(0.9, 1, 50), -1.0])
    inputs = {"load": jr.Normal(100, 150), "R": 0, "cycles": 1e6}
    sound = run(inputs, field)
    assert sound.details["screening_error"] == 0
    assert not sound.warnings
    monkeypatch.setattr(jr.StrainLife, "_others", lambda *_: ())
    assert any("another plane fails first" in text for text in run(inputs, field).warnings)


@pytest.mark.slow
def test_steps_say_how_far_they_are_from_proportional():
    angles = np.radians(np.arange(0, 360, 45))
    circle = run(
        {"load": 250}, steps=steps(*(AXIAL * np.cos(t) + 0.9 * SHEAR * np.sin(t) for t in angles))
    )
    assert circle.details["non_proportionality"] == pytest.approx(0.9, rel=0.01)
    chord = run({"load": 250 * 0.9 * (4 / 3) ** 0.5, "R": -1}, steps(SHEAR * 0.75**0.5)[0]["file"])
    chord = min(chord.at_mean["life"], run({"load": 250, "R": -1}).at_mean["life"])
    assert 0.85 < circle.at_mean["life"] * (1 + 4 * 0.9) / chord < 1.02

    line = run({"load": 250}, steps=steps(AXIAL, 0.2 * AXIAL, -AXIAL))
    assert line.details["non_proportionality"] == 0
    assert not line.warnings
    twice = run({"load": 250}, steps=steps(AXIAL, -AXIAL, 0.9 * AXIAL, -0.9 * AXIAL))
    both = life_of_loops(masing_loops(250 * np.array([1, -1, 0.9, -0.9]), STEEL), STEEL)
    assert twice.at_mean["life"] == pytest.approx(both / 2, rel=0.001)


@pytest.mark.parametrize("seed", range(2))
def test_events_remember_each_other(seed):
    """Two channels in phase, against the whole schedule followed turn by turn."""
    rng = np.random.default_rng(seed)
    events = [size * random_history(rng, 60)[:, None] * [1, 2] for size in (0.5, 1, 0.4)]
    tensors, repeats = np.outer([500, 100, 150 * seed], np.eye(6)[0])[None], [20, 1, 30]
    model = jr.StrainLife(**keys_of(tensors, events, repeats))
    loops = masing_loops(written_out(events, repeats) @ tensors[0, :, 0], STEEL)
    assert model(**STEEL).life == pytest.approx(life_of_loops(loops, STEEL) / len(loops), rel=0.02)


def test_a_history_under_a_preload():
    history, preload = random_history(np.random.default_rng(3), 300), steps(200 * AXIAL)[0]
    found = run({"load": 500}, history=history, residual=preload).at_mean["life"]
    right = life_of_loops(masing_loops(500 * history + 200, STEEL), STEEL)
    assert found == pytest.approx(right, rel=0.01)


@pytest.mark.parametrize(("peak", "R"), [(250, -1), (300, 0.1), (420, -0.3)])
def test_smith_watson_and_topper_against_their_own_equation(peak, R):
    E, sf, b, ef, c = (STEEL[name] for name in ("E", "sf", "b", "ef", "c"))
    amplitude = peak * (1 - R) / 2
    strain = amplitude / E + (amplitude / STEEL["K_prime"]) ** (1 / STEEL["n_prime"])

    def excess(y):
        return sf**2 / E * np.exp(2 * b * y) + sf * ef * np.exp((b + c) * y) - peak * strain

    model = jr.StrainLife(
        steps(peak * AXIAL)[0]["file"], stresses="elastic-plastic", mean_stress="swt"
    )
    right = np.exp(optimize.brentq(excess, 0, 60)) / 2
    assert model(load=1, R=R, **STEEL).life == pytest.approx(right, rel=0.03)


def test_constants_from_the_tensile_strength():
    """Cast steel of 600 MPa has sf = 926.2, ef = 0.2661 and K' = 1169 by the FKM method."""
    own = {"E": 206e3, "K_prime": 1169.2, "n_prime": 0.176, "sf": 926.2, "b": -0.102, "ef": 0.2661}
    estimated = jr.StrainLife(POINT, material="cast-steel")
    right = jr.StrainLife(POINT)(load=400, R=0, c=-0.58, **own).life
    assert estimated(load=400, R=0, Rm=600, Rz=1).life == pytest.approx(right, rel=0.005)
    with asks("needs the tensile strength"):
        estimated(load=400, R=0)


def test_an_estimate_is_for_a_cast_skin_unless_the_roughness_is_given():
    """Aluminium of 300 MPa keeps 1 - 0.2 log10(200) log10(600 / 133) = 0.699 of its strength."""
    model = jr.StrainLife(POINT, material="cast-aluminium")
    polished = 1.79 * 300 * 2e6**-0.119
    lives = [
        model(load=polished * factor, R=-1, Rm=300, ef=1e-6, **given).life
        for factor, given in [(1, {"Rz": 1}), (0.699, {}), (1, {"sf": 1.79 * 300})]
    ]
    assert lives == pytest.approx([lives[0]] * 3, rel=0.02)
    assert lives[0] == pytest.approx(1e6, rel=0.3)


def test_small_cycles_do_not_hide_a_circular_path():
    circle = np.exp(2j * np.pi * np.arange(72) / 72)[:, None].view(float)
    tensors, small = (
        np.array([[200 * np.eye(6)[0], 115 * np.eye(6)[3]]]),
        np.array([[0.1, 0], [-0.1, 0]]),
    )
    alone, both = (
        jr.StrainLife(material="a216-wcb", **keys_of(tensors, [circle, small], [1, count]))().life
        for count in (0, 1000)
    )
    assert both == pytest.approx(alone, rel=0.04)
