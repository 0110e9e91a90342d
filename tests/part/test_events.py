"""Events in the laws that sum a hazard, against the same loads as a history or by brute force."""

import numpy as np
import pytest

import jaxrel as jr
from duties import (
    cycles_of,
    keys_of,
    keys_with,
    on_planes,
    plane_stress,
    ring,
    signals,
    written_out,
)
from jaxrel.core.result import exhibits_of
from jaxrel.materials.growth_laws import open_range
from jaxrel.part.event_loading import SUMMARY, EventLoading
from jaxrel.runtime.runner import Runner
from meshes import bent_bar
from support import asks, slow_after

BAR = bent_bar((2, 2, 2), "hex20")
PLAIN = {"symmetry": 1, "mesh_correction": False}
PORES = {"population": {"largest": jr.Gumbel(location=80, scale=20), "volume": 100}, "law": "paris"}
GROWTH = {"dKth": 3.5, "fatigue_range": 315, "mean_sensitivity": 0.3, "C": 1e-10, "m": 3, "Kc": 30}
LAWS = {
    "iron": (jr.WeakestLink, {"material": "sg-iron"}, {"load": 220}),
    "defects": (jr.Defects, PORES, GROWTH | {"load": 150, "R": 0.1}),
}


@pytest.mark.parametrize("law", slow_after(1, LAWS))
def test_a_proportional_duty_is_its_history(law):
    kind, own, inputs = LAWS[law]
    events = [np.array([[1, -0.5, 0.6, 0.1]]).T, np.array([[0.7, -0.1, 0.5, -0.3]]).T]
    history = written_out(events, [2, 9])[:, 0]
    right = kind(BAR, history=history, **own, **PLAIN)(**inputs, cycles=22 * 5e4).probability
    keys = keys_with([{"file": BAR}] * 2, [loads * [0.25, 0.75] for loads in events], [2, 9])
    model = kind(**keys, **own, **PLAIN)
    assert 1e-6 < right < 0.5
    assert model(**inputs, schedules=5e4).probability == pytest.approx(right, rel=0.02)
    with asks("the required life, as schedules"):
        model(**inputs)


def test_a_law_of_your_own_out_of_phase():
    class Power(jr.DamageLaw):
        def hazard(self, stress, cycles):
            return cycles * stress.shares @ (stress.amplitude / 2000) ** 5

    rng = np.random.default_rng(0)
    tensors, events = 20 * plane_stress(rng, 30, 3), [signals(rng, 3, 300), signals(rng, 3, 100)]
    loads = written_out(events, [1, 3]) * [1, 1.5, 1, 1]
    each = ([*map(cycles_of, on_planes(node, loads, ring(36)))] for node in tensors)
    right = 7 * sum(max(n @ (a / 2000) ** 5 for a, _, n in planes) for planes in each)
    model = Power(**keys_of(tensors, events, [1, 3]))
    result = jr.estimate(jr.Problem(model, {"schedules": 7, "F1": 1.5}))
    assert result.pf == pytest.approx(right, rel=0.03)
    assert 0 <= result.details["plane_error"] < 0.03


@pytest.mark.slow
def test_defects_out_of_phase_against_the_history_of_the_worst_plane():
    rng = np.random.default_rng(1)
    tensors, events = 45 * plane_stress(rng, 1, 3)[0], [signals(rng, 2, 120)]
    cases = [{"file": BAR.varied(np.tile(case, (len(BAR.values), 1)))} for case in tensors]
    model = jr.Defects(**keys_with(cases, events, [1]), **PORES, **PLAIN)
    inputs = GROWTH | {"R": 0.1, "Rm": 900, "load": 1.5}
    result = jr.estimate(jr.Problem(model, inputs | {"schedules": 1e5}))
    unit, chances = BAR.varied(np.tile(np.eye(6)[0], (len(BAR.values), 1))), []
    stresses = on_planes(tensors, written_out(events, [1]) * [1.5, 1.5, 1], ring(36))
    cubes = [n @ (a + m).clip(0) ** 3 for a, m, n in map(cycles_of, stresses)]
    for history in stresses[np.argsort(cubes)[-2:]]:
        same = inputs | {"load": 1, "cycles": 1e5 * cycles_of(history)[2].sum()}
        chances.append(jr.Defects(unit, history=history, **PORES, **PLAIN)(**same).probability)
    assert 1e-8 < result.pf < 0.9
    # A second cycle makes a plane 10 degrees away the worst, which is worth 1.5% of the load.
    assert result.pf * (1 + result.details["plane_error"]) == pytest.approx(max(chances), rel=0.15)
    assert any("planes that were not tried" in text for text in result.warnings)
    assert result.details["failure_modes"]["defects"]["share"] == 1
    assert {"pf_life", "kitagawa", "load_life"} <= {e.name for e in exhibits_of(result)}


@pytest.mark.parametrize("seed", slow_after(1, [1, 2]))
def test_a_crack_takes_nearly_the_plane_on_which_it_opens_most(seed):
    rng = np.random.default_rng(seed)
    tensors, events = plane_stress(rng, 60, 4), [signals(rng, 3, 300)]
    model = jr.WeakestLink(material="sg-iron", **keys_of(tensors, events, [1]))
    loading = EventLoading(model.part, model.duty, Runner())
    loads = written_out(events, [1])
    scaled = loads / np.r_[model.duty.factors[:3], 1]

    def opening(signal):
        a, m, n = cycles_of(signal)
        peak = np.maximum(m + a, 1e-9)
        R = np.clip((m - a) / peak, -1, 0.99)
        return (n @ (peak * (1 - R) * np.asarray(open_range(R))) ** 10) ** 0.1

    chosen = loading.most_opened(loading.tensors)[:, SUMMARY:] @ scaled.T
    best = np.array([max(map(opening, on_planes(node, loads, ring(24)))) for node in tensors])
    losses = (1 - np.array([*map(opening, chosen)]) / best)[best > np.median(best)]
    assert abs(losses.mean()) < 0.005
    assert losses.max() < 0.04


XX, YY = np.eye(6)[:2]
REVERSED = [np.array([[1.0], [-1.0]])]


def uniform(stress):
    return {"file": BAR.varied(np.tile(stress, (len(BAR.values), 1)))}


@pytest.mark.slow
def test_a_steady_stress_across_the_load_hides_neither_its_cycles_nor_its_own_peak():
    keys = (
        PLAIN
        | PORES
        | {"population": {"largest": jr.Gumbel(location=300, scale=80), "volume": 100}}
    )
    cases, inputs = [uniform(60 * YY), uniform(220 * XX)], GROWTH | {"R": -1}
    plain = jr.Defects(**cases[0], residual=cases[1], **keys)(load=1, cycles=1e8, **inputs)
    model = jr.Defects(**keys_with(cases, REVERSED, [1]), **keys)
    found, broken = (model(schedules=1e8, Rm=Rm, **inputs).probability for Rm in (230, 210))
    assert 0.1 < found == pytest.approx(plain.probability, rel=0.01)
    assert found < broken == 1


class Steep(jr.DamageLaw):
    def hazard(self, stress, cycles):
        return cycles * stress.shares @ (stress.amplitude / 2000) ** 10


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_a_rare_event_under_a_steep_law(seed):
    rng, kerb = np.random.default_rng(seed), np.array([[0, 0, 0], [3, -2, 0], [0, 2, 4], [0, 0, 0]])
    tensors, events = 20 * plane_stress(rng, 1, 3), [0.4 * signals(rng, 3, 300), kerb]
    each = map(cycles_of, on_planes(tensors[0], written_out(events, [200, 1]), ring(24)))
    right = 1e6 * max(n @ (a / 2000) ** 10 for a, _, n in each)
    found = Steep(**keys_of(tensors, events, [200, 1]))(schedules=1e6).probability
    assert found == pytest.approx(right, rel=0.05)


@pytest.mark.parametrize("law", slow_after(1, LAWS))
def test_a_block_of_equal_cycles_counts_every_one(law):
    kind, own, inputs = LAWS[law]
    inputs = inputs | {"load": 1.5 * inputs["load"]}
    right = kind(BAR, **own, **PLAIN)(**inputs | {"R": 0.1, "cycles": 1e6}).probability
    model = kind(BAR, events=[{"history": [1, 0.1], "repeats": 1000}], **own, **PLAIN)
    assert 1e-6 < right < 0.99
    assert model(**inputs, schedules=1000).probability == pytest.approx(right, rel=0.02)
