"""Retardation and lives of a few blocks, against a crack grown one cycle at a time."""

import jax
import numpy as np
import pytest

import jaxrel as jr
from cycle_by_cycle import MODEL, PLATE, WILLENBORG, life_of, random_block, spectrum_of
from support import asks, slow_after

RULES = {"willenborg": WILLENBORG, "wheeler": {"yield_strength": 450, "wheeler_exponent": 1.3}}
OVERLOAD = [{"max": 120, "min": 6, "cycles": 1}, {"max": 60, "min": 6, "cycles": 999}]


def run(inputs, **keys):
    return jr.estimate(jr.Problem(jr.CrackGrowth(**MODEL | keys), inputs))


@pytest.mark.parametrize(
    ("inputs", "blocks"),
    slow_after(
        1, [({}, 514.219), ({"shutoff": 2.3}, 2468.89), ({"zone_factor": 1.73**2}, 476.858)]
    ),
)
def test_one_overload_in_a_thousand_cycles_against_easigrow(inputs, blocks):
    """The lives are those of easigrow 2.0.1."""
    x = PLATE | WILLENBORG | {"zone_factor": 1} | inputs
    threshold = {"R": [0, 0.9], "dKth": [1, 0.1]}  # 1 on the peak of K
    result = run(x, spectrum=OVERLOAD, retardation="willenborg", threshold=threshold)
    assert result.at_mean["life"] == pytest.approx(1000 * blocks, rel=0.005)
    assert result.details["life_without_retardation"] == pytest.approx(108_613, rel=0.005)
    assert abs(result.details["skipping_error"]) < 0.005
    assert not result.warnings


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("seed", slow_after(1, [0, 1]))
def test_random_blocks_with_long_and_short_lives(rule, seed):
    valleys, peaks = random_block(np.random.default_rng(seed), 200)
    model = jr.CrackGrowth(**MODEL, spectrum=spectrum_of(valleys, peaks), retardation=rule)
    x, constants = PLATE | RULES[rule], np.array([3e-10, 1e-8, 1e-7, 1e-6])
    lives = jax.jit(jax.vmap(lambda C: model(**x | {"C": C}).life))(constants)
    right = [life_of(valleys, peaks, x | {"C": C}) for C in constants]
    assert lives == pytest.approx(right, rel=0.005)


def test_growth_before_the_first_overload_is_not_retarded():
    x, block = PLATE | WILLENBORG | {"shutoff": 2.1, "C": 1e-9}, OVERLOAD[::-1]
    right = life_of(np.full(1000, 6.0), np.r_[np.full(999, 60.0), 120], x)
    first = life_of(np.full(1000, 6.0), np.r_[120, np.full(999, 60.0)], x)
    found = jr.CrackGrowth(**MODEL, spectrum=block, retardation="willenborg")(**x).life
    assert first > 1.1 * right
    assert found == pytest.approx(right, rel=0.005)


@pytest.mark.parametrize("sign", [1, pytest.param(-1, marks=pytest.mark.slow)])
def test_a_life_of_a_few_blocks_ends_at_a_peak_of_the_history(sign):
    peaks = np.r_[np.linspace(50, 70, 150), 130, np.linspace(70, 50, 49)]
    valleys, x = np.zeros(200), PLATE | {"C": 1e-8, "Kc": 20}
    history = sign * np.c_[valleys, peaks].ravel()
    result = run(x | {"load": sign}, history=history)
    assert result.at_mean["life"] == pytest.approx(life_of(valleys, peaks, x), abs=1)
    assert result.at_mean["life"] % 200 == pytest.approx(150)
    assert not result.warnings


def test_a_life_within_the_first_of_two_long_levels():
    block = [{"range": 100, "R": 0, "cycles": 1e7}, {"range": 20, "R": 0, "cycles": 1e9}]
    right = jr.CrackGrowth(**MODEL)(**PLATE, stress_range=100).life
    assert run(PLATE, spectrum=block).at_mean["life"] == pytest.approx(right, rel=0.005)


@pytest.mark.slow
def test_a_long_history_whose_rough_part_comes_first():
    rng = np.random.default_rng(0)
    peaks = np.r_[rng.uniform(60, 120, 10_000), rng.uniform(10, 50, 30_000)]
    history, x = np.c_[0 * peaks, peaks].ravel(), PLATE | {"C": 2e-10}
    right = life_of(0 * peaks, peaks, x)
    assert 1 < right / len(peaks) < 1.25
    assert run(x, history=history).at_mean["life"] == pytest.approx(right, rel=0.003)


@pytest.mark.slow
@pytest.mark.parametrize("skips", [True, False])
def test_a_level_that_passes_its_threshold_as_the_crack_grows(skips):
    valleys, peaks = np.zeros(400), np.r_[100, np.full(20, 70.0), np.full(379, 45.0)]
    x, threshold = PLATE | WILLENBORG | {"C": 1e-9}, {"R": [0, 0.9], "dKth": [5, 5]}
    keys = {"retardation": "willenborg", "threshold": threshold, "skip_blocks": skips}
    life = run(x, spectrum=spectrum_of(valleys, peaks), **keys).at_mean["life"]
    assert life == pytest.approx(life_of(valleys, peaks, x, 5), rel=0.01 if skips else 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "geometry", "inputs"),
    [
        ("nasgro", "surface-crack", dict(c0=6e-3, thickness=0.02, p=0.5, q=0.5, dKth=2, Kc=60)),
        ("paris", "pore-diameter", dict(R=0.1)),
    ],
)
def test_skipping_blocks_with_other_laws_and_geometries(law, geometry, inputs):
    x = {"C": 3e-9, "m": 3, "a0": 3e-3, "af": 0.012, **WILLENBORG, **inputs}
    keys = {"spectrum": spectrum_of(*random_block(np.random.default_rng(3), 50))}
    retarded = keys | {"retardation": "willenborg"}
    lives = [jr.CrackGrowth(law, geometry, **retarded, skip_blocks=s)(**x).life for s in (1, 0)]
    plain = {name: x[name] for name in x.keys() - WILLENBORG}
    assert lives[0] == pytest.approx(lives[1], rel=0.005)
    assert lives[0] > 1.1 * jr.CrackGrowth(law, geometry, **keys)(**plain).life > 150 * 50


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_gradients_and_methods():
    valleys, peaks = random_block(np.random.default_rng(2), 40)
    model = jr.CrackGrowth(**MODEL, spectrum=spectrum_of(valleys, peaks), retardation="willenborg")
    x = PLATE | WILLENBORG | {"load": 1.0, "shutoff": 3.0, "C": 3e-10}
    slopes = jax.grad(lambda own: model(**x | own).life)({"load": 1.0, "shutoff": 3.0})
    for name, slope in slopes.items():
        low, high = (life_of(valleys, peaks, x | {name: x[name] * f}) for f in (0.98, 1.02))
        assert slope == pytest.approx((high - low) / (0.04 * x[name]), rel=0.02)
    cycles = life_of(valleys, peaks, x | {"load": 1.1})
    problem = jr.Problem(model, x | {"load": jr.Normal(1, 0.05), "cycles": cycles})
    assert jr.form(problem).beta == pytest.approx(2, abs=0.01)
    sampled = jr.monte_carlo(problem, samples=8192, precision="float32")
    assert sampled.pf == pytest.approx(0.02275, rel=3 * sampled.cov)


def test_a_tally_of_a_whole_life_is_not_taken_as_an_order():
    levels = [(250, 1), (150, 100), (80, 1e4), (40, 1e6)]
    tally, x = [{"range": s, "R": 0, "cycles": n} for s, n in levels], PLATE | {"Kc": 35}
    often = [level | {"cycles": level["cycles"] / 1e4} for level in tally]
    mixed = jr.CrackGrowth(**MODEL, spectrum=often)(**x).life
    for block in (tally, tally[::-1]):
        assert jr.CrackGrowth(**MODEL, spectrum=block)(**x).life <= mixed * 1.001 < 1e6


@pytest.mark.parametrize("rule", slow_after(1, [None, "willenborg"]))
def test_an_inspection_sees_the_size_that_the_order_gives(rule):
    """The crack hardly grows until just after the inspection."""
    block = [{"range": 10, "R": 0, "cycles": 9e5}, {"range": 150, "R": 0, "cycles": 1e5}]
    pod = jr.LogNormal(mu=np.log(5e-3), sigma=0.3)
    keys = {"inspections": [8.9e5], "pod": pod, "retardation": rule, "skip_blocks": False}
    x = PLATE | {"a0": 3e-3, "cycles": 1e6} | (WILLENBORG if rule else {})
    missed = jr.CrackGrowth(**MODEL, spectrum=block, **keys)(**x).details["missed"]
    assert missed == pytest.approx(pod.sf(3.09e-3), abs=0.02)


@pytest.mark.slow
def test_gradients_before_the_first_overload_and_with_a_closed_level():
    block = [{"max": -10, "min": -50, "cycles": 5}, OVERLOAD[1] | {"cycles": 1e6}, OVERLOAD[0]]
    model, x = jr.CrackGrowth(**MODEL, spectrum=block, retardation="willenborg"), PLATE | WILLENBORG
    life, slope = jax.jit(jax.value_and_grad(lambda f: model(**x | {"C": 1e-10 * f}).life))(1.0)
    assert life < 1e6
    assert float(slope) == pytest.approx(-float(life), rel=0.03)


def test_retardation_needs_an_order_and_its_constants():
    with asks("need a spectrum or a history"):
        jr.CrackGrowth(retardation="wheeler")
    with asks("shutoff"):
        run(PLATE | {"yield_strength": 450}, spectrum=OVERLOAD, retardation="willenborg")
    with asks("1 cycle or more"):
        jr.CrackGrowth(spectrum=[OVERLOAD[0] | {"cycles": 0.1}], retardation="wheeler")
    with asks("shutoff must be above 1"):
        run(PLATE | WILLENBORG | {"shutoff": 1}, spectrum=OVERLOAD, retardation="willenborg")
    with asks("shutoff"):
        run(PLATE | WILLENBORG, spectrum=OVERLOAD)
