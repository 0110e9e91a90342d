import tomllib

import numpy as np
import pytest
from scipy import stats

import jaxrel as jr
from jaxrel.fitting.tables.choice import fit_table
from jaxrel.study.variables import inputs
from support import asks, jaxrel_json, shared


def fit(path, options=(), **choices):
    return fit_table(
        path, dict(options), **dict.fromkeys(("model", "column", "stress", "run_out_at")) | choices
    )


def values(found, *families):
    return [found.fits[family][key] for family in families for key in found.fits[family]["ci95"]]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("shock_absorber", [3.1605, 27718.7, 10.144771, 0.530068]),
        ("bearing_cage", [2.0353, 11792.2, 10.754053, 1.554268]),
        ("ball_bearing", [2.1018, 81.8746, 4.150383, 0.521687]),
    ],
)
def test_published_fits(name, expected):
    assert values(fit(shared(f"data/fatigue/{name}.csv")), "weibull", "lognormal") == pytest.approx(
        expected, rel=3e-5
    )


@pytest.mark.slow
def test_the_command_fits_flaw_sizes_and_reports(tmp_path):
    path = shared("data/fatigue/ct_defects.csv")
    found = jaxrel_json("fit", path, "--column", "sqrt_area_xy_um", "--out", tmp_path)["fits"][
        "gumbel"
    ]
    assert (found["location"], found["scale"]) == pytest.approx((2.8364, 1.3627), abs=5e-5)
    assert (tmp_path / "weibull_paper.png").exists()
    with pytest.raises(jr.InputError, match="--column"):
        fit(path)


@pytest.mark.parametrize(
    "text",
    [
        "life\n5000+\n20000\n35000\n50000\n80000\n",
        "life,failed\n5000,0\n20000,1\n35000,1\n50000,1\n80000,1\n",
        "Life;RunOut\n5000;1\n20000;0\n35000;0\n50000;0\n80000;0\n",
    ],
)
def test_each_way_to_mark_a_run_out(study, text):
    assert values(fit(study(text, "t.csv")), "weibull") == pytest.approx([2.266, 52550.6], rel=2e-4)


def test_a_bare_status_is_ambiguous(study):
    with pytest.raises(jr.InputError, match="status"):
        fit(study("life,status\n5000,0\n20000,1\n35000,1\n50000,1\n", "t.csv"))


def test_heavy_censoring():
    found = jr.fit_distribution([12e4, 19e4, 26e4, 3e5], [0, 0, 0, 1], counts=[1, 1, 1, 200])
    assert values(found, "weibull") == pytest.approx([1.9873, 2.49081e6], rel=3e-5)


@pytest.mark.parametrize(
    ("family", "law", "truth"),
    [
        ("weibull", stats.weibull_min(3, scale=2e-4), [3, 2e-4]),
        ("lognormal", stats.lognorm(0.4, scale=np.e), [1, 0.4]),
        ("gumbel", stats.gumbel_r(1e6, 10), [1e6, 10]),
        ("beta", stats.beta(2, 3, scale=400), [2, 3, 400]),
    ],
)
def test_each_family_is_recovered_ranked_first_and_ready_to_paste(family, law, truth):
    found = jr.fit_distribution(
        law.rvs(5000, np.random.default_rng(1)), families=["weibull", family]
    )
    assert found.model == family
    for (low, high), value, exact in zip(
        found.ci95.values(), found.parameters.values(), truth, strict=True
    ):
        assert abs(value - exact) < high - low
    pasted = inputs(tomllib.loads(found.study), {})["x"]
    assert abs(pasted.mean - law.mean()) < 0.1 * law.std()


@pytest.mark.slow
def test_intervals_cover():
    rng = np.random.default_rng(0)
    lives = rng.weibull(2, (200, 60))
    fits = [jr.fit_distribution(np.minimum(x, 1), x > 1, families=["weibull"]) for x in lives]
    assert sum(f.ci95["shape"][0] < 2 < f.ci95["shape"][1] for f in fits) >= 180


def test_an_sn_curve_with_run_outs():
    rng = np.random.default_rng(0)
    stress = np.repeat([200.0, 250, 300, 400], 100)
    life = 10 ** (20 - 6 * np.log10(stress) + 0.25 * rng.normal(size=400))
    found = jr.fit_sn_curve(stress, np.minimum(life, 1e6), life > 1e6)
    for (low, high), value, exact in zip(
        found.ci95.values(), found.parameters.values(), (20, 6, 0.25), strict=True
    ):
        assert abs(value - exact) < high - low < 0.2 * exact


def test_woehler_files_as_users_save_them():
    flagged, plain = (
        fit(shared(f"data/fatigue/woehler_{name}.csv")) for name in ("flagged", "plain")
    )
    assert (plain.failures, plain.run_outs) == (22, 8)
    assert plain.parameters == pytest.approx(flagged.parameters)
    assert "taken as run-outs" in " ".join(plain.notes)
    assert fit(shared("data/fatigue/woehler_plain.csv"), run_out_at=np.inf).run_outs == 0
    assert fit(shared("data/fatigue/woehler_452_tests.xlsx")).model == "sn-curve"
    assert fit(shared("data/fatigue/laminate_panel.csv")).run_outs == 10


def test_a_reliability_curve_and_growth_curves(study):
    rows = "".join(f"{n},{100 * np.exp(-((n / 5e6) ** 0.68))}\n" for n in (1e4, 1e5, 1e6, 1e7))
    assert fit(study("cycles,reliability\n" + rows, "r.csv")).parameters == pytest.approx(
        {"shape": 0.68, "scale": 5e6}
    )
    test = {"stress_range": 48.28, "geometry": "center-crack", "width": 0.1524}
    assert fit(shared("data/fatigue/virkler.csv"), test, model="crack-growth").parameters[
        "m_mean"
    ] == pytest.approx(3.068, abs=1e-3)


def test_a_frequency_is_no_count_and_a_multiplier_counts(tmp_path):
    def run(header):
        (tmp_path / "t.csv").write_text(f"{header}\n300,10,30\n280,30,30\n250,50,20\n220,400,10\n")
        return fit(tmp_path / "t.csv")

    plain = run("stress,cycles,Frequency [Hz]")
    assert plain.failures == 4
    assert "'Frequency [Hz]' is not used" in plain.warnings[0]
    with asks("count=weight"):
        run("stress,cycles,weight")
    assert run("stress,cycles,count").failures == 90
    for unit, power in (
        ("x1000", 3),
        ("10^6", 6),
        ("1e3", 3),
        ("10\u00b3", 3),
        ("millions", 6),
        ("-", 0),
    ):
        shifted = run(f"stress,cycles [{unit}],Hz").parameters["A"]
        assert shifted == pytest.approx(plain.parameters["A"] + power, abs=1e-4)
