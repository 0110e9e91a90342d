"""Crack growth under spectra and histories: merging, thresholds and compression."""

import jax
import numpy as np
import pytest
from scipy import integrate

import jaxrel as jr
from made_loads import counted, crack_life, open_share, random_cycles, random_history

PARIS = {"C": 1e-11, "m": 3.0, "a0": 1e-3, "af": 2e-2}
ALLOY = dict(C=6.35e-10, m=2.5, p=1, q=1, dKth=0.8, Cth=2.2, Kc=35.16, a0=5e-4, af=0.01)
THRESHOLDS = {"R": [-1, 0, 0.5, 0.8], "dKth": [9, 5, 3, 2.2]}


def run(inputs, *arguments, **options):
    return jr.estimate(jr.Problem(jr.CrackGrowth(*arguments, **options), inputs))


def life(inputs, *arguments, **options):
    return run(inputs, *arguments, **options).at_mean["life"]


def said(result):
    return " ".join(result.warnings + result.notes)


def nasgro_rate(dK, R, a):
    """With ALLOY's constants, a constraint of 2 and a flow ratio of 0.3."""
    a0, a1, R = 0.345 * np.cos(0.15 * np.pi) ** 0.5, 0.0819, np.asarray(R, float)
    cubic = a0 + a1 * R + (2 - 3 * a0 - 2 * a1) * R**2 + (2 * a0 + a1 - 1) * R**3
    held = np.maximum(R, -2)
    f = np.where(R < 0, a0 + a1 * held, np.maximum(R, cubic))
    spread = ((1 - f) / (1 - a0) / (1 - held)) ** (1 + held * np.where(R < 0, 0.1, 2.2))
    threshold = 0.8 * np.sqrt(a / (a + 38.1e-6)) / spread * (1 - R) / (1 - held)
    peak = dK / (1 - R)
    return (
        6.35e-10 * ((1 - f) * peak) ** 2.5 * np.maximum(1 - threshold / dK, 0) / (1 - peak / 35.16)
    )


def walker_rate(dK, R, a):
    return 1e-11 * (dK / (1 - R) ** 0.4) ** 3 * (dK > np.interp(R, *THRESHOLDS.values()))


def table_rate(dK, R, a):
    dK = dK * np.minimum(3 / (1 - R), 1)  # a cycle counts up to three times its peak
    return np.exp(
        np.interp(np.log(dK), np.log([1e-3, 3, 4, 999]), np.log([1e-40, 1e-12, 1e-9, 1e-2]))
    )


def closed(rate):
    """A law that was measured at R = 0.1, moved by closure."""
    return lambda dK, R, a: rate(dK * open_share(R) / open_share(0.1))


AT_ONE_R = PARIS | {"dKth": 3.0, "R": 0.1}
LAWS = {
    "paris": (AT_ONE_R, {}, closed(lambda dK: 1e-11 * dK**3 * (dK > 3))),
    "klesnil-lukas": (AT_ONE_R, {}, closed(lambda dK: 1e-11 * (dK**3 - 27).clip(0))),
    "walker": (PARIS | {"gamma": 0.6}, {"threshold": THRESHOLDS}, walker_rate),
    "nasgro": (ALLOY, {}, nasgro_rate),
    "table": (
        {"a0": 1e-3, "af": 2e-2},
        {"law": {"dK": [1e-3, 3, 4, 999], "rate": [1e-40, 1e-12, 1e-9, 1e-2]}},
        table_rate,
    ),
}


def merging_error(name, seed):
    (inputs, options, rate), rng = LAWS[name], np.random.default_rng([seed, len(name)])
    load = rng.uniform(60, 170) if name == "nasgro" else rng.uniform(200, 400)
    if seed % 2:
        history = random_history(rng, 10_000)
        (ranges, R, counts, total), given = counted(history), {"history": history}
    else:
        ranges, R, counts = random_cycles(rng, 3000)
        rows = [dict(range=s, R=r, cycles=n) for s, r, n in zip(ranges, R, counts, strict=True)]
        total, given = counts.sum(), {"spectrum": rows}
    right = crack_life(rate, load * ranges, R, counts / total, inputs["a0"], inputs["af"])
    result = run(inputs | {"load": load}, **{"law": name} | options, **given)
    found = result.at_mean["life"]
    return 0.0 if found == right else found / right - 1, result.details["spectrum_error"]


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_merged_levels_give_the_life_of_the_unmerged_cycles(name, seed):
    error, reported = merging_error(name, seed)
    assert abs(error) < 0.01
    assert reported == pytest.approx(error, abs=0.003)


def test_a_history_far_into_compression_under_a_table_of_rates():
    assert abs(merging_error("table", 103)[0]) < 0.01


@pytest.mark.slow
def test_one_start_stop_cycle_does_not_hide_the_vibration():
    ranges = np.linspace(0.1, 12, 5000)
    counts = ranges * np.exp(-((ranges / 5) ** 2))
    ranges, counts = np.r_[ranges, 400], np.r_[np.ceil(1e7 * counts / counts.sum()), 1]
    rows = [dict(range=s, mean=200, cycles=n) for s, n in zip(ranges, counts, strict=True)]
    opening = ranges * open_share((200 - ranges / 2) / (200 + ranges / 2)) / open_share(0.7)
    right = crack_life(
        lambda dK, R, a: 1e-11 * dK**3 * (dK > 2), opening, 0, counts / counts.sum(), 0.01, 0.03
    )
    inputs = dict(C=1e-11, m=3, a0=0.01, af=0.03, dKth=2.0, R=0.7)
    assert jr.CrackGrowth(spectrum=rows)(**inputs).life == pytest.approx(right, rel=0.01)
    C = jr.LogNormal(mu=np.log(1e-11), sigma=0.2)
    result = run(inputs | {"C": C, "cycles": right * np.exp(-0.2)}, spectrum=rows)
    assert result.pf == pytest.approx(0.1587, abs=0.01 + 3 * result.cov * result.pf)
    assert "5,001 merged into" in str(result)


@pytest.mark.parametrize("R", [-1, -0.3, 0, 0.4, 0.8])
def test_the_nasgro_threshold_follows_r_and_size(R):
    stress = 18 * (1 + 2 * (0.8 - R))
    right = integrate.quad(lambda a: 1 / nasgro_rate(stress * (np.pi * a) ** 0.5, R, a), 5e-4, 0.01)
    found = life(ALLOY | {"R": R, "stress_range": stress}, "nasgro")
    assert found == pytest.approx(right[0], rel=1e-4)


def test_a_nasgro_life_from_damocles():
    """damocles 0.2.0, with 7050-T7451's constants."""
    found = life(ALLOY | {"R": 0.7, "stress_range": 18}, "nasgro")
    assert found == pytest.approx(5.082e6, rel=2e-4)


def test_a_table_of_thresholds_serves_any_law():
    inputs = PARIS | {"R": 0.25, "stress_range": 80}
    found = life(inputs, "klesnil-lukas", threshold=THRESHOLDS)
    assert found == pytest.approx(life(inputs | {"dKth": 4}, "klesnil-lukas"))
    assert life(inputs | {"R": 0}, threshold=THRESHOLDS) == np.inf
    assert life(inputs | {"R": 0, "threshold_factor": 0.8}, threshold=THRESHOLDS) < np.inf
    with pytest.raises(jr.InputError, match="a table of thresholds"):
        life(inputs | {"dKth": 4}, threshold=THRESHOLDS)


def test_a_short_crack_has_a_lower_threshold():
    inputs = PARIS | {"dKth": 5, "intrinsic_size": 1e-3}
    limit = 5 / np.sqrt(np.pi * 2e-3)
    assert life(inputs | {"stress_range": 0.999 * limit}) == np.inf
    found = life(inputs | {"stress_range": 1.001 * limit})
    assert found == pytest.approx(life(PARIS | {"stress_range": 1.001 * limit}))


def test_compression_can_be_ignored():
    for law, more in (("walker", {"gamma": 0.5}), ("forman", {"Kc": 60.0})):
        pulsating = run(PARIS | more | {"stress_range": 100}, law)
        reversing = PARIS | more | {"stress_range": 200, "R": -1}
        ignored, whole = run(reversing, law, compression="ignored"), run(reversing, law)
        assert ignored.at_mean["life"] == pytest.approx(pulsating.at_mean["life"])
        assert whole.at_mean["life"] < pulsating.at_mean["life"] / 2
        assert [r.details.get("compression") for r in (pulsating, ignored, whole)] == [
            None,
            "ignored",
            "whole",
        ]


@pytest.mark.parametrize("top", [-1e-3, 1e-3])
def test_life_is_continuous_as_a_peak_passes_zero(top):
    rows = [dict(max=50, min=0, cycles=1), dict(max=top, min=-200, cycles=1)]
    assert life(PARIS, spectrum=rows) == pytest.approx(2 * life(PARIS | {"stress_range": 50}))
    ignored = run(PARIS, spectrum=rows, compression="ignored")
    assert ignored.at_mean["life"] == pytest.approx(2 * life(PARIS | {"stress_range": 50}))
    assert not ignored.warnings


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", ["paris", "nasgro"])
def test_a_merged_history_has_gradients_under_jit_and_vmap(name):
    (inputs, _, rate), history = LAWS[name], random_history(np.random.default_rng(3), 10_000)
    model, (ranges, R, counts, total) = jr.CrackGrowth(name, history=history), counted(history)
    loads = np.array([100.0, 150.0])

    def log_life(load):
        return jax.numpy.log(model(**inputs, load=load).life)

    def right(load):
        return np.log(
            crack_life(rate, load * ranges, R, counts / total, inputs["a0"], inputs["af"])
        )

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(log_life)))(loads)
    assert values == pytest.approx([right(load) for load in loads], abs=0.01)
    chords = [(right(1.02 * load) - right(0.98 * load)) / (0.04 * load) for load in loads]
    assert slopes == pytest.approx(chords, rel=0.05)


def test_a_rate_table_has_a_column_for_each_r(tmp_path):
    """Walker's law is straight on log axes, so the table's own curves are exact."""
    dK, path = np.array([2.0, 10, 60]), tmp_path / "rates.csv"
    rates = [1e-11 * (dK / (1 - R) ** 0.4) ** 3 for R in (0, 0.5)]
    rows = (",".join(map(str, row)) for row in zip(dK, *rates, strict=True))
    path.write_text("\n".join(["dK,R = 0,R = 0.5", *rows]))
    for R, tolerance in ((0, 1e-6), (0.5, 1e-6), (0.25, 0.08)):
        inputs = {"a0": 1e-3, "af": 2e-2, "stress_range": 100, "R": R}
        right = life(PARIS | inputs | {"gamma": 0.6}, "walker")
        assert life(inputs, {"file": path}) == pytest.approx(right, rel=tolerance)
    last, beyond = (life(inputs | {"R": R}, {"file": path}) for R in (0.5, 0.7))
    assert beyond == pytest.approx(last * (open_share(0.5) / open_share(0.7)) ** 3, rel=1e-4)


@pytest.mark.slow
def test_a_table_that_a_loop_looks_up_serves_both_precisions():
    rows = [dict(range=s, R=R, cycles=10) for s, R in ((100, 0), (60, 0.5), (30, 0.7))]
    model = jr.CrackGrowth(spectrum=rows, threshold=THRESHOLDS)
    problem = jr.Problem(model, PARIS | {"load": jr.Normal(1, 0.05), "cycles": 2.3e6})
    double, single = (
        jr.monte_carlo(problem, samples=4096, precision=precision).pf
        for precision in ("float64", "float32")
    )
    assert 0.05 < double < 0.95
    assert single == pytest.approx(double, abs=4 * (2 * 0.25 / 4096) ** 0.5)
