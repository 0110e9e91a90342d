"""What the rows of a table mean is understood from its numbers, or asked about."""

import numpy as np
import pytest
from scipy import stats

import jaxrel as jr
from jaxrel.fitting.tables.choice import fit_table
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
