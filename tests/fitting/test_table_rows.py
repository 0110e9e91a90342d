"""What the rows of a table mean is understood from its numbers, or asked about."""

import numpy as np
import pytest
from scipy import stats

import jaxrel as jr
from jaxrel.fitting.tables.choice import fit_table
from jaxrel.study.study import Study
from support import asks

RANDOM = np.random.default_rng(0)
DIAMETERS = 20 + RANDOM.exponential(30, 3000)  # um
SCALE = 30 * np.pi**0.5 / 2  # of sqrt(area)


@pytest.fixture
def fit(tmp_path):
    def fitted(header, columns, flags=(), model=None, **options):
        rows = (",".join(map(str, row)) for row in zip(*columns, strict=True))
        (tmp_path / "t.csv").write_text("\n".join([header, *rows]), encoding="utf-8")
        return fit_table(tmp_path / "t.csv", options, model=model, columns=flags)

    return fitted


def scale_of(found):
    return found.fits["exponential"]["scale"]


@pytest.mark.parametrize("heading", ["Count", "Frequency", "Number of pores", "Anzahl", "zz"])
def test_a_histogram_is_no_list(fit, heading):
    counts, edges = np.histogram(DIAMETERS, np.arange(20, 330, 5))
    table = f"Diameter [um],{heading}", [edges[:-1] + 2.5, counts]
    try:
        found = fit(*table, model="defects", volume=100)
    except jr.InputError as error:
        assert f"count={heading}" in str(error)  # noqa: PT017
        found = fit(*table, [f"count={heading}"], model="defects", volume=100)
    assert scale_of(found) == pytest.approx(SCALE, rel=4 / found.parameters["count"] ** 0.5)
    assert found.parameters["count"] >= 100


def test_a_histogram_of_percentages_has_no_counts(fit):
    counts, edges = np.histogram(DIAMETERS, np.arange(20, 330, 5))
    for flags in ([], ["count=Share (%)"]):
        with pytest.raises(jr.InputError, match="Share"):
            fit("Diameter [um],Share (%)", [edges[1:], counts / 30], flags, "defects", volume=100)


def test_an_area_that_counts_voxels(fit):
    voxels = np.ceil(np.pi / 6 * (DIAMETERS / 2) ** 3)
    table = "area,centroid-0,centroid-1,centroid-2", [voxels, *RANDOM.uniform(0, 900, (3, 3000))]
    with asks("may count the voxels"):
        fit(*table, model="defects", volume=91, unit=2)
    found = fit(*table, ["volume=area"], model="defects", volume=91, unit=2)
    assert scale_of(found) == pytest.approx(SCALE, rel=4 / found.parameters["count"] ** 0.5)


@pytest.mark.parametrize("keys", [{"volume": 91}, {}])
def test_the_metal_is_no_pore(fit, keys):
    with asks("the metal or the air"):
        fit(
            "Volume [um^3]",
            [np.r_[9e10, np.pi / 6 * DIAMETERS[:400] ** 3]],
            model="defects",
            **keys,
        )


@pytest.mark.parametrize("heading", ["Slice", "Section", "Image"])
def test_every_pore_of_several_sections(fit, heading):
    sizes, section = DIAMETERS[:960], np.repeat(np.arange(24), 40) + 1
    found = fit(f"Area [um^2],{heading}", [sizes**2, section], model="defects", area=150)
    right = stats.gumbel_r.fit(sizes.reshape(24, 40).max(axis=1))
    assert list(found.fits["gumbel"].values()) == pytest.approx(right, rel=1e-4)


def test_max_in_a_heading_makes_no_maxima(fit):
    both = [
        fit(heading, [DIAMETERS], model="defects", volume=50).parameters
        for heading in ("Diameter [um]", "Max. Feret diameter [um]", "Diameter (micrometres)")
    ]
    assert both[0] == both[1] == both[2]


def test_a_counter_that_overshoots(fit):
    stress = np.repeat([400, 370, 340, 320], 5)
    lives = np.minimum(
        10 ** (34.5 - 11 * np.log10(stress) + RANDOM.normal(0, 0.15, 20)), 1e7
    ).round()
    ran_out = lives == 1e7
    found = fit("stress,cycles", [stress, lives + ran_out * RANDOM.integers(1, 99, 20)])
    assert found.run_outs == ran_out.sum() > 1
    assert found.parameters == pytest.approx(
        jr.fit_sn_curve(stress, lives, ran_out).parameters, 1e-3
    )


@pytest.mark.parametrize("header", ["start,stop,failed", "entry,cycles,failed"])
def test_parts_watched_from_mid_life(fit, header):
    entry, end, failed = [10, 20, 0, 40, 5, 30], [50, 70, 35, 90, 60, 95], [1, 1, 1, 0, 1, 0]
    right = jr.fit_distribution(end, np.logical_not(failed), entry=entry).fits["weibull"]["scale"]
    assert fit(header, [entry, end, failed]).fits["weibull"]["scale"] == pytest.approx(right)


def test_points_from_a_data_sheet_have_no_scatter(fit):
    table = "stress,cycles", [[156, 118, 90, 68], [1e4, 1e5, 1e6, 1e7]]
    found = fit(*table)
    assert "design_curve" not in found.details
    assert 'std = "A_std"' in found.study
    assert "std = 0.25" in fit(*table, std=0.25).study


def test_run_outs_among_many_lives_near_the_limit(fit):
    lives = np.minimum(np.random.default_rng(0).lognormal(np.log(6e6), 0.5, 300), 1e7).round()
    with asks("stopped at"):
        fit("cycles", [lives])


def answered(fit, header, columns, flag, **options):
    """The fit, after the question whose answer is `flag`."""
    with asks(flag):
        fit(header, columns, model="defects", **options)
    return fit(header, columns, [flag], model="defects", **options)


def is_the_list(found):
    """Whether a histogram gives the mean count of the list's sizes over 100 um."""
    rate = found.parameters["count"] * np.exp(
        -(100 - found.parameters["threshold"]) / scale_of(found)
    )
    return rate == pytest.approx((DIAMETERS * np.pi**0.5 / 2 > 100).sum(), rel=0.06)


@pytest.mark.parametrize("heading", ["Voxel count", "Size [voxels]", "num_pixels", "area"])
def test_counts_of_voxels_are_no_lengths(fit, heading):
    voxels = np.ceil(np.pi / 6 * (DIAMETERS / 2) ** 3)
    table = f"label,{heading}", [range(3000), voxels]
    found = answered(fit, *table, f"volume={heading}", volume=91, unit=2)
    assert scale_of(found) == pytest.approx(SCALE, rel=4 / found.parameters["count"] ** 0.5)
    with asks("under 1 um"):
        fit(*table, [f"volume={heading}"], model="defects", volume=91, unit=0.002)


@pytest.mark.parametrize("edges", [np.arange(20, 400, 10), np.geomspace(20, 400, 30)])
@pytest.mark.parametrize("heading", ["Diameter from", "Diameter upper limit", "Diameter"])
def test_the_ends_of_bins(fit, edges, heading):
    counts = np.histogram(DIAMETERS, edges)[0]
    places = {"Diameter from": edges[:-1], "Diameter": (edges[1:] + edges[:-1]) / 2}
    table = f"{heading} [um],Count", [places.get(heading, edges[1:]), counts]
    assert is_the_list(fit(*table, model="defects", volume=100, threshold=50))


@pytest.mark.parametrize("heading", ["Pores larger", "Sum", "Anzahl kumuliert"])
def test_running_totals(fit, heading):
    counts, edges = np.histogram(DIAMETERS, np.arange(20, 400, 10))
    is_larger = "larger" in heading
    columns = (
        [edges[:-1], counts[::-1].cumsum()[::-1]] if is_larger else [edges[1:], counts.cumsum()]
    )
    table, keys = (f"Diameter [um],{heading}", columns), {"volume": 100, "threshold": 50}
    if "kumuliert" in heading:
        assert is_the_list(fit(*table, model="defects", **keys))
        return
    with asks(f"count={heading}"):
        fit(*table, model="defects", **keys)
    with asks("running totals"):
        fit(*table, [f"count={heading}"], model="defects", **keys)
    assert is_the_list(fit(*table, [f"count={heading} [cumulative]"], model="defects", **keys))


def test_sections_within_specimens(fit):
    keys, rows = {"model": "defects", "data": "largest", "area": 150}, np.arange(480)
    pores = DIAMETERS[:480]
    largest = pores.reshape(24, 20).max(axis=1)
    right = fit("sqrt area [um]", [largest], **keys).parameters
    labels = [f"s{k // 20}.tif:{k:04}" for k in rows]
    for header, columns in {
        "Specimen,Section": [rows // 80, rows // 20 % 4, pores],
        "Label": [labels, pores],
        "Specimen,Plane": [rows[:24] // 4, rows[:24] % 4, largest],
    }.items():
        assert fit(f"{header},sqrt area [um]", columns, **keys).parameters == pytest.approx(right)
    for header, columns, question in [
        ("Pore", [rows % 20 + 1, pores], "starts again"),
        ("Specimen", [rows[:24] // 4, largest], "4 rows for each"),
        ("Number of pores", [rows[:24] % 7 + 9, largest], "in no order"),
    ]:
        with asks(question):
            fit(f"{header},sqrt area [um]", columns, **keys)
    with asks("sum up several"):
        fit("Total Area [um^2]", [largest**2], **keys)


def test_a_small_background_label(fit):
    with asks("the metal or the air"):
        fit("Volume [um^3]", [np.r_[1.2e10, DIAMETERS[:99] ** 3 / 2]], model="defects", volume=1000)


LEVELS = np.repeat([300, 260, 220, 190], 4)
LIVES = np.round(10 ** (20 - 6 * np.log10(LEVELS) + np.random.default_rng(1).normal(0, 0.2, 16)))
LAST = np.arange(16) >= 13


@pytest.mark.parametrize(
    ("header", "columns", "question"),
    [
        ("", [np.where(LAST, 1e7 * np.linspace(0.8, 1.03, 16).clip(1.005), LIVES)], "at 1e+07"),
        ("", [np.r_[LIVES[:12], 5e6, 5e6, 1e7, 1e7]], "at 5e+06"),
        (",Specimen", [LIVES, [f"A{k}{' (RO)' * (k > 12)}" for k in range(16)]], "sets some rows"),
        (",Remarks", [LIVES, ["R=0.1", "R=-1"] * 8], "several load ratios"),
        (",Failed", [LIVES, [3, 4, 2, 5] * 4], "seems to count"),
    ],
)
def test_what_changes_the_meaning_of_tests(fit, header, columns, question):
    with asks(question):
        fit(f"Stress,Cycles{header}", [LEVELS, *columns])


@pytest.mark.parametrize("marks", [("Bruch", "kein Bruch"), ("fail", "pass"), ("", "ohne Bruch")])
def test_more_marks_of_run_outs(fit, marks):
    found = fit("Stress,Cycles,Result", [LEVELS, LIVES, np.take(marks, LAST)])
    assert found.parameters == pytest.approx(jr.fit_sn_curve(LEVELS, LIVES, LAST).parameters)


def test_a_data_sheet_with_a_knee_has_no_scatter(fit):
    found = fit("Stress,Cycles", [[300, 220, 160, 150, 145, 140], 10 ** np.arange(4, 10)])
    assert "design_curve" not in found.details
    assert "std" in found.unidentified


def test_a_fit_in_a_study_takes_the_units_of_the_study(tmp_path):
    (tmp_path / "t.csv").write_text("a0 [um]\n" + "\n".join(map(str, DIAMETERS[:50])))
    study = (
        '[model]\nkind = "crack-growth"\nunits = "m MPa"\n'
        "[variables]\nC = 1e-11\nm = 3\naf = 0.01\nstress_range = 100\ncycles = 1e6\n"
        '[[fit]]\nfile = "t.csv"\nuncertainty = false\n'
    )
    (tmp_path / "s.toml").write_text(study + 'set = { families = ["lognormal"], name = "a0" }')
    size = Study.read(tmp_path / "s.toml").problem().inputs["a0"]
    assert size.quantile(0.5) == pytest.approx(1e-6 * stats.gmean(DIAMETERS[:50]), rel=0.01)
    (tmp_path / "s.toml").write_text(study + 'model = "defects"')
    with asks('set = { data = "scan" }'):
        Study.read(tmp_path / "s.toml")
