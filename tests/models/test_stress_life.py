"""Stress-life against brute force, closed forms and pyLife's constants."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrel as jr
import service_tests
from duties import CURVE, damage_of, keys_of, keys_with, life_of, plane_stress, signals, written_out
from jaxrel.core.result import exhibits_of
from jaxrel.part.life import search
from meshes import box
from support import asks, assert_within_error, slow_after

POINT = jr.StressField.from_points(1.0, [1.0])
SHEAR = jr.StressField.from_points(1.0, [[0, 0, 0, 1.0, 0, 0]])


def run(inputs, field=None, **keys):
    return jr.estimate(jr.Problem(jr.StressLife(field, **keys), inputs))


def duty(seed, channels=3, nodes=4):
    rng = np.random.default_rng(seed)
    events = [size * signals(rng, channels, 150) for size in (0.6, 1)]
    return 14 * plane_stress(rng, nodes, channels + 1), events, [3, 2]


@pytest.mark.parametrize("miner", ["elementary", "haibach", "original"])
def test_a_duty_against_brute_force(miner):
    tensors, events, repeats = duty(len(miner))
    result = run(CURVE | {"Rm": 900}, miner=miner, **keys_of(tensors, events, repeats))
    right = life_of(tensors, written_out(events, repeats), CURVE, miner)
    assert result.at_mean["schedules"] == pytest.approx(right, rel=0.01)
    for topic in ("event", "channel"):
        assert sum(result.details[f"damage_by_{topic}"].values()) == pytest.approx(1)


@pytest.mark.parametrize("R", [-3, -1, 0, 0.3, 0.8, 5])
def test_the_haigh_diagram(R):
    load = 80 if R < 1 else -30
    right = 1 / damage_of(np.array([load, load * R]), CURVE, "haibach")
    assert jr.StressLife(POINT)(load=load, R=R, **CURVE).life == pytest.approx(right, rel=1e-6)


@pytest.mark.parametrize("ratio", [0.577, 0.8, 1])
def test_the_limit_in_torsion(ratio):
    found = jr.StressLife(SHEAR)(load=68 * ratio, R=-1, **CURVE | {"shear_ratio": ratio})
    assert found.life == pytest.approx(CURVE["knee"])


def test_a_proportional_duty_is_its_spectrum():
    history = 40 * signals(np.random.default_rng(0), 1, 2000)[:, 0]
    levels = zip(*(counted := jr.count_cycles(history)), strict=True)
    spectrum = [{"range": span, "mean": mean, "cycles": n} for span, mean, n in levels]
    model = jr.StressLife(**keys_with([{"file": POINT}] * 2, [np.outer(history, [0.3, 0.7])], [1]))
    cycles = jr.StressLife(POINT, spectrum=spectrum)(**CURVE).life
    assert model(**CURVE).life * counted.counts.sum() == pytest.approx(cycles, rel=0.005)


def test_shares_by_event_and_by_channel():
    events = [np.array([[1.0, 0], [-1, 0]]), np.array([[0.2, 0.5], [-0.2, -0.5]])]
    inputs = CURVE | {"load": 90}
    result = run(inputs, miner="elementary", **keys_with([{"file": POINT}] * 2, events, [2, 30]))
    second = 30 * 0.7**8.3 / (2 + 30 * 0.7**8.3)
    assert result.details["damage_by_event"]["event 2"] == pytest.approx(second, rel=1e-4)
    assert result.details["damage_by_channel"]["F1"] == pytest.approx(second * 5 / 7, rel=1e-4)


def test_a_lognormal_life_and_its_modes():
    load, strength = jr.LogNormal(median=80, sigma=0.15), 150
    inputs = CURVE | {"load": load, "R": -1, "cycles": 1e5, "Rm": strength}
    result = run(inputs, POINT)
    limit = 68 * 100 ** (1 / 8.3)
    assert_within_error(result, stats.norm.sf(np.log(limit / 80) / 0.15))
    assert result.modes["rupture"].pf < result.pf / 20
    allowed = limit * np.exp(0.15 * stats.norm.ppf(1e-3) + 0.15**2 / 2)
    assert result.details["allowable_load"] == pytest.approx(allowed, rel=0.01)
    (curve,) = (e for e in exhibits_of(result) if e.name == "sn_curve")
    assert curve.layers[0].y[1] == pytest.approx(68)


@pytest.mark.slow
def test_channels_with_their_own_scatter():
    """Lives at random gains, by a new search each, against those of the planes that are kept."""
    tensors, events, repeats = duty(1, channels=2, nodes=6)
    keys = keys_of(tensors, events, repeats)
    gains = {name: jr.LogNormal(mean=1, cov=0.15) for name in ("F0", "F1")}
    lives = {}

    class Spy(jr.StressLife):
        def explain(self, context, result):
            u = np.random.default_rng(0).normal(0, 1.5, (8, 2))
            lives.update(context.inputs_at(u), kept=context.at_points(u).life)
            return super().explain(context, result)

    model = Spy(miner="elementary", **keys)
    result = jr.monte_carlo(jr.Problem(model, CURVE | gains | {"Rm": 900}), samples=1024)
    assert result.details["screening_error"] < 0.05
    for *own, kept in zip(lives["F0"], lives["F1"], lives["kept"], strict=True):
        loads = written_out(events, repeats) * [*own, 1]
        assert kept == pytest.approx(life_of(tensors, loads, CURVE), rel=0.05)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_gradients_of_the_life_of_a_duty():
    tensors, events, repeats = duty(2, channels=2)
    x = {"load": 1.1, "F0": 1.3, "residual": 0.8, "slope": 8.3, "mean_sensitivity": 0.4}

    def right(x, size=1.0):
        loads = written_out(events, repeats) * [
            x["load"] * x["F0"] * size,
            x["load"],
            x["residual"],
        ]
        return np.log(life_of(tensors, loads, CURVE | x, planes=360))

    def ours(x, size):
        cases = [case * size if k == 0 else case for k, case in enumerate(tensors.swapaxes(0, 1))]
        fields = [{"file": jr.StressField.from_points(1.0, case)} for case in cases]
        model = jr.StressLife(miner="elementary", **keys_with(fields, events, repeats))
        return jax.numpy.log(model(**CURVE | x).life)

    slopes, by_stress = jax.grad(ours, (0, 1))(x, 1.0)
    assert by_stress == pytest.approx(slopes["F0"] * x["F0"])
    for name, slope in slopes.items():
        ends = [right(x | {name: x[name] * factor}) for factor in (1.02, 0.98)]
        assert slope * x[name] == pytest.approx((ends[0] - ends[1]) / 0.04, abs=0.1), name
    assert jax.jit(ours)(x, 1.0) == pytest.approx(right(x), abs=0.05)


@pytest.mark.slow
def test_the_map_and_the_worst_node_of_many(monkeypatch):
    monkeypatch.setattr(search, "_FIRST", 16)
    rng, (_, events, repeats) = np.random.default_rng(0), duty(4, channels=4)
    tensors = 14 * plane_stress(rng, 600, 5) * rng.random((600, 1, 1))
    places = rng.random((600, 3))
    cases = [
        {"file": jr.StressField.from_points(1.0, t, points=places)} for t in tensors.swapaxes(0, 1)
    ]
    result = run(CURVE | {"Rm": 900}, miner="elementary", **keys_with(cases, events, repeats))
    (saved,) = (e for e in exhibits_of(result) if e.name == "life_map.vtu")
    lives, loads = (
        10 ** saved.write.keywords["point_data"]["log10_life"],
        written_out(events, repeats),
    )
    near = np.flatnonzero(lives < 130 * lives.min())
    right = np.array([life_of(tensors[[k]], loads, CURVE, planes=45) for k in near])
    assert result.at_mean["life"] == pytest.approx(right.min(), rel=0.015)
    matters = right < 100 * right.min()
    assert lives[near][matters] == pytest.approx(right[matters], rel=0.1)


def bent(height):
    points, cells = box([6, height, 20], (1, 2, 2), "hex20")
    stress = np.outer(points[:, 1] / (height / 2), np.eye(6)[2])
    return jr.StressField.from_mesh(points, {"hex20": cells}, stress, "node")


def test_the_example_of_the_fkm_guideline():
    """Grey iron with a gradient of 0.5/mm has a limit of 101 MPa at the R of 47 and 13 MPa."""
    assert service_tests.fkm_example() == pytest.approx(101, rel=0.005)


def test_a_data_sheet_is_enough_and_takes_the_safe_side():
    result = run({"load": 150, "R": -1, "Rm": 500}, POINT, material="sg-iron")
    rough = 1 - 0.16 * np.log10(200) * np.log10(2.5)
    assert result.at_mean["life"] == pytest.approx(1e6 * (170 * rough / 150) ** 5)
    assert "97.5%" in result.to_dict()["checks"]["material"]
    assert "cast skin" in result.to_dict()["checks"]["surface"]
    hot = run(
        {"load": 150, "R": -1, "Rm": 500, "Rz": 1, "temperature": 300}, POINT, material="sg-iron"
    )
    assert hot.at_mean["life"] == pytest.approx(1e6 * (170 * (1 - 1.6 * 0.09) / 150) ** 5)


def test_an_estimated_strength_scatters():
    inputs = {"load": jr.LogNormal(median=120, sigma=0.05), "R": -1, "Rm": 500, "Rz": 1}
    result, sigma = run(inputs | {"cycles": 1e6}, POINT, material="sg-iron"), np.log(1.01) ** 0.5
    beta = (np.log(170 / 120) - sigma**2 / 2) / np.hypot(0.05, sigma)
    assert_within_error(result, stats.norm.sf(beta))


def test_a_fitted_curve():
    """Ranges at R = 0, for a part whose stress is fully reversed."""
    inputs = {"load": 130, "R": -1, "A": 20, "k": 6, "mean_sensitivity": 0.3}
    with asks("what is the stress of the fitted curve"):
        run(inputs, POINT)
    result = run(inputs, POINT, tested={"stress": "range", "R": 0})
    assert result.at_mean["life"] == pytest.approx(1e20 / 200**6)


@pytest.mark.parametrize(
    ("field", "change", "message"),
    slow_after(
        4,
        [
            (SHEAR, {"shear_ratio": None}, "limit in torsion"),
            (POINT, {"mean_sensitivity": None, "R": 0}, "has a mean stress"),
            (POINT, {"slope": None}, "the S-N curve needs slope"),
            (POINT, {"Rz": 50}, "no effect without a `material`"),
            (POINT, {"load": 300}, "tensile strength"),
            (POINT, {"slope": 0.12}, "not as 1/k"),
        ],
    ),
)
def test_what_is_asked(field, change, message):
    inputs = {k: v for k, v in (CURVE | {"load": 70, "R": -1} | change).items() if v is not None}
    with asks(message):
        run(inputs, field)


def test_nothing_is_asked_that_does_not_matter():
    inputs = {"load": 70, "R": -1, "fatigue_amplitude": 70, "knee": 2e6, "slope": 5}
    assert run(inputs, POINT).at_mean["life"] == pytest.approx(2e6)


XX, YY, _, XY, *_ = np.eye(6)


@pytest.mark.parametrize(
    ("tensors", "loads"),
    [
        ([[90 * YY, 250 * XX], [50 * YY, 0 * XX]], [[1], [-1]]),
        ([[200 * YY, -500 * YY], [50 * YY, 0 * XX]], [[1], [-1]]),
        ([[70 * YY, 200 * XX]] * 2, [[1, 1], [-1, 1]]),
        ([[60 * XY, 250 * XX]] * 2, [[1, 1], [-1, 1]]),
    ],
)
def test_a_high_steady_stress_hides_no_plane(tensors, loads):
    tensors, events = np.array(tensors), [np.array(loads, float)]
    found = jr.StressLife(miner="elementary", **keys_of(tensors, events, [1]))(**CURVE).life
    right = life_of(tensors, written_out(events, [1]), CURVE, planes=180)
    assert found == pytest.approx(right, rel=0.01)


@pytest.mark.parametrize("seed", slow_after(1, range(4)))
def test_random_duties_under_a_high_preload(seed):
    rng = np.random.default_rng(seed)
    tensors, events = 14 * plane_stress(rng, 12, 3) * [[1], [1], [30]], [signals(rng, 2, 60)]
    found = jr.StressLife(miner="elementary", **keys_of(tensors, events, [1]))(**CURVE).life
    assert found == pytest.approx(life_of(tensors, written_out(events, [1]), CURVE), rel=0.01)


def test_blocks_on_one_channel_at_a_time_are_a_variable_amplitude():
    curve = {name: value for name, value in CURVE.items() if name != "damage_sum"}
    events = [np.array([[1.0, 0], [-1, 0]]), np.array([[0, 1.0], [0, -1]])]
    tensors = np.array([[100 * XX, 70 * XX]])
    found = jr.StressLife(miner="elementary", **keys_of(tensors, events, [1, 20]))(**curve).life
    right = life_of(tensors, written_out(events, [1, 20]), CURVE | {"damage_sum": 0.3})
    assert found == pytest.approx(right, rel=0.01)


@pytest.mark.parametrize(
    ("field", "material", "inputs", "peak"),
    [
        (POINT, "cast-steel", {"load": -1}, 500),
        (POINT, "grey-iron", {"load": -1}, 1250),
        (SHEAR, "cast-steel", {"load": 1}, 250),
        (POINT, "cast-aluminium", {"load": 1, "temperature": 150}, 275),
    ],
)
def test_rupture_in_compression_in_shear_and_when_hot(field, material, inputs, peak):
    model = jr.StressLife(field, material=material)
    for factor in (0.99, 1.01):
        load = {"load": inputs["load"] * factor * peak}
        assert (model(**inputs | load, R=0.9, Rm=500).life == 0) == (factor > 1)


def test_rupture_by_any_level_of_a_rotating_spectrum():
    levels = [{"max": 50, "R": -1, "cycles": 1e6}, {"max": 1000, "R": -1, "cycles": 1}]
    cases = [{"file": jr.StressField.from_points(1.0, [t])} for t in (XX, YY)]
    assert jr.StressLife(cases=cases, rotating=True, spectrum=levels)(**CURVE, Rm=900).life == 0
