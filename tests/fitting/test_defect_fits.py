"""Populations from measured sizes, and growth from tests, through to a study."""

import math
import tomllib

import numpy as np
import pytest
from scipy import optimize, stats

import jaxrel as jr
import steel_tests
from jaxrel.core.exhibits import Chart
from jaxrel.core.result import exhibits_of
from jaxrel.fitting.defects import tails
from jaxrel.fitting.tables.choice import fit_table
from meshes import turned_block
from support import ROOT, asks, shared

SIZES = 60 + np.random.default_rng(0).exponential(40, 120)
LINK = (ROOT / "jaxrel/examples/ct-to-life/link.frd").as_posix()


def noisy_scan(seed, shape=0.0):
    """2,000 specks, and 400 pores with a tail from 40 um."""
    random = np.random.default_rng(seed)
    pores = stats.genpareto.rvs(shape, 40, 50, 400, random_state=random)
    return np.append(random.lognormal(np.log(25), 0.25, 2000), pores)


def grown(seed, count=30):
    random = np.random.default_rng(seed)
    span, size = random.choice([200, 300, 400], count), random.uniform(100, 700, count)
    rate = math.sqrt(math.pi / 2) * 1e-11 * (0.65 * span * math.sqrt(math.pi)) ** 3
    lives = 2 * ((size * 1e-6) ** -0.5 - 3e-3**-0.5) / rate
    return span, lives * random.lognormal(0, 0.3, count), size


def test_tails_and_maxima_match_scipy():
    sizes = noisy_scan(1, 0.2)
    fit = jr.fit_defects(sizes, threshold=70, tail="pareto", volume=9)
    shape, _, scale = stats.genpareto.fit(sizes[sizes > 70], floc=70)
    assert [fit.parameters[key] for key in ("shape", "scale")] == pytest.approx(
        [shape, scale], rel=1e-3
    )
    assert fit.fits["exponential"]["scale"] == pytest.approx(sizes[sizes > 70].mean() - 70)
    maxima = np.random.default_rng(0).gumbel(100, 20, 120)
    fit, right = jr.fit_defects(maxima, data="largest", area=150), stats.gumbel_r.fit(maxima)
    assert list(fit.fits["gumbel"].values()) == pytest.approx(right, rel=1e-5)
    assert fit.population["volume"] == pytest.approx(150 * maxima.mean() / 1000)
    level = stats.gumbel_r.isf(1e-3, *right)
    assert fit.parameters["largest_in_1000_volumes"] == pytest.approx(level, rel=1e-5)


def test_one_in_ten_true_tails_is_rejected():
    random = np.random.default_rng(0)
    samples = stats.genpareto.rvs(0.1, 0, 9, (400, 150), random_state=random)
    rejected = np.mean([tails.candidate(sizes, 0.0).misfit > 1 for sizes in samples])
    assert rejected == pytest.approx(0.1, abs=3 * math.sqrt(0.09 / 400))


@pytest.mark.parametrize("shape", [0.0, 0.3])
def test_the_threshold_clears_the_noise_and_the_band_holds_the_truth(shape):
    held, seeds = 0, 20
    for seed in range(seeds):
        fit = jr.fit_defects(noisy_scan(seed, shape), volume=100)
        assert fit.parameters["threshold"] > 38
        row = fit.details["pf_factors"][-4]  # at the largest size
        ratio = 400 * stats.genpareto.sf(row["size"], shape, 40, 50) / row["count"]
        held += row["low"] < ratio < row["high"]
    assert held >= 0.95 * seeds - 3 * math.sqrt(0.05 * 0.95 * seeds)


def test_a_bounded_tail_is_never_chosen_unasked():
    sizes = noisy_scan(0, -0.4)
    assert jr.fit_defects(sizes, volume=1).model == "exponential tail"
    assert "pf can be 0" in jr.fit_defects(sizes, volume=1, tail="pareto").warnings[0]


def test_two_kinds_of_maxima_are_warned_of():
    sizes = np.append(np.random.default_rng(0).gumbel(80, 10, 24), [400, 500, 650, 700, 900, 950])
    assert "do not follow Gumbel" in jr.fit_defects(sizes, data="largest", volume=1).warnings[0]


@pytest.mark.parametrize(
    ("heading", "values", "options"),
    [
        ("\u221aarea [\u00b5m]", SIZES, {}),
        ("sqrt_area_mm", SIZES / 1000, {}),
        ("area^0.5 (um)", SIZES, {}),
        ("Defect size", SIZES / 1000, {"unit": "mm"}),
        ("Projected area (xy-plane) [\u00b5m\u00b2]", SIZES**2, {}),
        ("PZ [mm2]", (SIZES / 1000) ** 2, {}),
        ("area_sq_mils", (SIZES / 25.4) ** 2, {}),
        ("Volume [mm\u00b3]", 4 / 3 * np.pi * (SIZES / 1000 / np.pi**0.5) ** 3, {}),
        ("Volume (voxels)", 4 / 3 * np.pi * (SIZES / 8 / np.pi**0.5) ** 3, {"unit": 8}),
        ("EquivDiameter [um]", 2 * SIZES / np.pi**0.5, {}),
    ],
)
def test_every_measure_of_size_gives_the_same_fit(tmp_path, heading, values, options):
    rows = (f"{k},{value:.9g},{k % 7},0.{k}" for k, value in enumerate(values))
    (tmp_path / "a.csv").write_text(
        "\n".join([f"ID,{heading},Surface area [mm2],Sphericity", *rows])
    )
    fit = fit_table(tmp_path / "a.csv", {"volume": 5, "threshold": 70, **options}, model="defects")
    assert fit.fits["exponential"]["scale"] == pytest.approx(SIZES[SIZES > 70].mean() - 70)
    assert len(fit.warnings) == ("Volume" in heading)


@pytest.mark.parametrize(
    ("heading", "text"),
    [
        ("Volume (voxels),b", "counts voxels"),
        ("area [um],b", "cannot be converted"),
        ("sqrt_area_1,sqrt_area_2", "could each be"),
        ("a,b", "no heading names a size"),
    ],
)
def test_an_unclear_size_is_refused(tmp_path, heading, text):
    (tmp_path / "a.csv").write_text("\n".join([heading, *(f"{size},{size}" for size in SIZES)]))
    with pytest.raises(jr.InputError, match=text):
        fit_table(tmp_path / "a.csv", {}, model="defects")


def test_surface_areas_least_widths_and_bare_millimetres_are_not_taken(tmp_path):
    def fit(heading, *columns):
        rows = (",".join(map(str, row)) for row in zip(*columns, strict=True))
        (tmp_path / "a.csv").write_text("\n".join([heading, *rows]))
        return fit_table(tmp_path / "a.csv", {"volume": 5, "data": "largest"}, model="defects")

    true, radii = jr.fit_defects(SIZES, data="largest").parameters, SIZES / np.pi**0.5
    for area in ("Area3d", "Area"):
        found = fit(
            f"{area} (um^2),Volume3d (um^3)", 4 * np.pi * radii**2, 4 / 3 * np.pi * radii**3
        )
        assert found.parameters == pytest.approx(true, rel=1e-5)
    found = fit("Min Feret [um],Max Feret [um]", radii, 2 * radii)
    assert found.parameters == pytest.approx(true, rel=1e-5)
    with asks("least width"):
        fit("Min Feret [um]", radii)
    with asks("has no unit"):
        fit("diameter", radii / 500)


def test_nothing_is_guessed(tmp_path):
    (tmp_path / "a.csv").write_text("\n".join(["size", *map(str, SIZES[:30])]))
    with asks("has no unit"):
        fit_table(tmp_path / "a.csv", {}, model="defects")
    with asks("--set data=scan"):
        fit_table(tmp_path / "a.csv", {"unit": "um"}, model="defects")
    fit = fit_table(tmp_path / "a.csv", {"unit": "um", "data": "scan"}, model="defects")
    assert 'volume = "measured_volume"' in fit.study


def test_a_real_scan_from_imagej():
    path = shared("data/defects/ct/scan02-lbl-morpho.tsv")
    cut = math.sqrt(math.pi) * (3 * 8 / (4 * math.pi)) ** (1 / 3)
    options = {"volume": 0.24728, "unit": "um"}
    assert fit_table(path, options | {"threshold": cut}, model="defects").parameters["count"] == 68
    assert 20 < fit_table(path, options, model="defects").parameters["count"] < 400  # of 3,932


@pytest.mark.parametrize("data", ["scan", "largest"])
@pytest.mark.slow
def test_the_line_for_a_study_runs_and_carries_the_doubt(study, data):
    pf, cuts = {}, "symmetry = 8\nexcept_planes = { x = 0, y = 0, z = 0 }\n"
    for uncertainty in (False, True):
        fit = jr.fit_defects(SIZES, data=data, volume=5e3, uncertainty=uncertainty)
        model, _, variables = fit.study.partition("[variables]")
        text = f'{model}\nkind = "defects"\nfile = "{LINK}"\n{cuts}[variables]{variables}\n'
        pf[uncertainty] = jr.run_study(
            study(f"{text}load = 7\nR = 0.1\ndKth = 2\nfatigue_range = 170")
        ).pf
    problem = jr.Problem(
        jr.Defects(LINK, population=fit.population, **tomllib.loads(cuts)),
        fit.inputs | dict(load=7, R=0.1, dKth=2, fatigue_range=170),
    )
    assert jr.estimate(problem).pf == pytest.approx(pf[True], rel=1e-3)
    assert pf[False] < pf[True] < 3 * pf[False]


def test_growth_is_least_squares_in_the_logarithm_of_life():
    span, lives, size = grown(0)

    def misses(t):
        rate = math.sqrt(math.pi / 2) * np.exp(t[0]) * (0.65 * span * math.sqrt(math.pi)) ** t[1]
        e = 1 - t[1] / 2
        return np.log10((3e-3**e - (size * 1e-6) ** e) / e / rate / lives)

    best, fit = (
        optimize.least_squares(misses, [-25, 3.1], xtol=1e-12),
        jr.fit_defect_growth(span, lives, size),
    )
    expected = [math.exp(best.x[0]), best.x[1], best.fun.std(ddof=2)]
    assert list(fit.parameters.values()) == pytest.approx(expected, rel=1e-4)
    assert (
        fit.parameters["scatter"]
        < fit.details["left_out_error"]
        < fit.details["left_out_error_from_stress"]
    )


@pytest.mark.slow
def test_growths_intervals_hold_the_truth_with_run_outs():
    held, seeds = 0, 30
    for seed in range(seeds):
        span, lives, size = grown(seed, 12)
        stop = np.sort(lives)[-2] * 0.9
        low, high = jr.fit_defect_growth(
            span, np.minimum(lives, stop), size, run_outs=lives > stop
        ).ci95["m"]
        held += low < 3 < high
    assert held >= 0.95 * seeds - 3 * math.sqrt(0.05 * 0.95 * seeds)


def test_fitted_growth_gives_the_model_the_same_life(tmp_path):
    span, lives, size = grown(0)
    rows = (f"{s / 2},{n},{x / 1000}" for s, n, x in zip(span, lives, size, strict=True))
    (tmp_path / "a.csv").write_text("\n".join(["Amplitude [MPa],Cycles,sqrt(area) [mm]", *rows]))
    fit = fit_table(tmp_path / "a.csv", {"uncertainty": True}, model="defect-growth")
    assert fit.parameters == pytest.approx(
        jr.fit_defect_growth(span, lives, size).parameters, rel=1e-5
    )
    scan = {"x": [5], "y": [0], "z": [20], "sqrt_area": [300]}
    tests = {"file": tmp_path / "a.csv"}
    model = jr.Defects(turned_block(angles=(0, 0, 0)), scan=scan, law="paris", tests=tests)
    result = jr.monte_carlo(
        jr.Problem(model, fit.inputs | dict(load=300, R=0, cycles=1e5)), samples=20_000
    )
    true = (
        2
        * (3e-4**-0.5 - 3e-3**-0.5)
        / (math.sqrt(math.pi / 2) * 1e-11 * (195 * math.sqrt(math.pi)) ** 3)
    )
    assert result.life.log10_mean == pytest.approx(math.log10(true), abs=3 * 0.13 / 30**0.5)
    assert result.life.log10_std == pytest.approx(
        fit.parameters["scatter"] * (31 / 30) ** 0.5, rel=0.03
    )
    (diagram,) = (e for e in exhibits_of(result) if isinstance(e, Chart) and e.name == "kitagawa")
    assert {layer.label: layer for layer in diagram.layers}["tests that failed"].y == pytest.approx(
        span
    )


def test_the_316h_steel():
    found = steel_tests.predicted(shared("data/defects/steel_316h"))
    assert found.growth.details["left_out_error"] == pytest.approx(0.147, abs=0.01)
    assert found.growth.details["left_out_error_from_stress"] == pytest.approx(0.303, abs=0.001)
    assert list(found.sizes.fits["gumbel"].values()) == pytest.approx([294.6, 123.4], abs=0.05)
    for peak, published in ((450, 80_000), (300, 424_000)):
        assert found.lives[peak].quantiles["0.5"] == pytest.approx(published, rel=0.05)
        assert found.lives[peak].quantiles["0.5"] == pytest.approx(
            np.median(found.others[peak]), rel=0.15
        )


def test_a_missing_run_out_mark_is_not_taken_as_a_run_out():
    tests = [200, 200, 250, 250, 300, 300], [9e5, 5e5, 4e5, 2e5, 3e5, 1e5], [100, 300] * 3
    with pytest.raises(jr.InputError, match="true or false"):
        jr.fit_defect_growth(*tests, run_outs=[0, 0, 0, 0, 0, np.nan])
