"""Strain-life under histories and steps: memory, merging, screening and paths."""

import jax
import numpy as np
import pytest

import jaxrel as jr
from jaxrel.models.strain_life import screening
from made_loads import STEEL, life_of_loops, masing_loops, random_history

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
    assert reported == pytest.approx(error, abs=1e-5)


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
    monkeypatch.setattr(screening, "worst_under_any", lambda *_: np.arange(42, 50))
    assert any("another node fails first" in text for text in run(inputs, field).warnings)


@pytest.mark.slow
def test_steps_say_how_far_they_are_from_proportional():
    angles = np.radians(np.arange(0, 360, 45))
    circle = run(
        {"load": 250}, steps=steps(*(AXIAL * np.cos(t) + 0.9 * SHEAR * np.sin(t) for t in angles))
    )
    assert circle.details["non_proportionality"] == pytest.approx(0.9)
    wider = run({"load": 250 * np.hypot(1, 0.9), "R": -1}).at_mean["life"]
    assert circle.at_mean["life"] == pytest.approx(wider, rel=0.001)

    line = run({"load": 250}, steps=steps(AXIAL, 0.2 * AXIAL, -AXIAL))
    assert line.details["non_proportionality"] == 0
    assert not line.warnings
    twice = run({"load": 250}, steps=steps(AXIAL, -AXIAL, 0.9 * AXIAL, -0.9 * AXIAL))
    assert twice.at_mean["life"] == pytest.approx(line.at_mean["life"] / 1.9, rel=0.001)
