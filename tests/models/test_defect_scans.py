"""One scanned part: placing its defects, and judging them."""

import csv
import math

import numpy as np
import pytest

import jaxrel as jr
import scatter
from meshes import box, turned_block, uniaxial
from support import assert_within_error, jaxrel_json

INPUTS = dict(load=240 / 0.9, R=0.1, cycles=1e5, dKth=3.5, fatigue_range=315, C=2e-11, m=3.2, Kc=20)
# At the surface, deep, under the limit, and one that breaks through as it grows.
SCAN = {
    "x": [4.95, 0, 0, 4.5],
    "y": [0, 0, 1, 0],
    "z": [20, 20, 30, 9],
    "sqrt_area": [400, 400, 60, 400],
}


def judge(scan=SCAN, inputs=INPUTS, **options):
    model = jr.Defects(turned_block(angles=(0, 0, 0)), scan=scan, law="paris", **options)
    return jr.estimate(jr.Problem(model, inputs))


def paris(start, end, Y, shape):
    end = end or 1e6 * (20 / (Y * INPUTS["load"])) ** 2 / math.pi
    rate = shape * 2e-11 * (Y * 240 * math.sqrt(math.pi)) ** 3.2
    return ((start * 1e-6) ** -0.6 - (end * 1e-6) ** -0.6) / 0.6 / rate


def test_defects_are_ranked_by_their_lives():
    result, half, whole = judge(), math.sqrt(math.pi / 2), math.sqrt(math.pi)
    turn = 0.8 * whole * 500
    lives = {
        "1": paris(400, None, 0.65, half),
        "4": paris(400, turn, 0.5, whole) + paris(turn, None, 0.65, half),
        "2": paris(400, 10 * turn, 0.5, whole),
        "3": math.inf,
    }
    worst = result.details["scan"]["worst"]
    assert [row["defect"] for row in worst] == list(lives)
    assert [row["life"] for row in worst] == pytest.approx(list(lives.values()))
    assert [row["rejects"] for row in worst] == [life <= 1e5 for life in lives.values()]
    assert paris(worst[0]["acceptable_size"], None, 0.65, half) == pytest.approx(1e5)
    assert result.at_mean["life"] == pytest.approx(lives["1"])
    assert "rejected" in str(result)
    at_limit = judge(inputs=INPUTS | {"load": result.details["allowable_load"]})
    assert at_limit.at_mean["life"] == pytest.approx(1e5, rel=1e-4)


def test_random_inputs_give_that_parts_pf():
    life = paris(400, None, 0.65, math.sqrt(math.pi / 2))
    result = judge(
        inputs=INPUTS | {"cycles": life / math.e, "C": jr.LogNormal(median=2e-11, sigma=0.5)}
    )
    assert_within_error(result, 0.02275013)


@pytest.mark.parametrize(
    ("heading", "row", "more"),
    [
        ("x [mm],y [mm],z [mm],sqrt(area) [um]", "4.95,0,20,400", {}),
        (
            "Center x [um];Center y [um];Center z [um];Projected area [mm\u00b2]",
            "4950;0;20000;0,16",
            {},
        ),
        (
            "Elli.Center.X\tElli.Center.Y\tElli.Center.Z\tArea",
            "495\t0\t2000\t1600",
            {"unit": 10, "columns": {"area": "Area"}},
        ),
        (
            "PosX,PosY,PosZ,\u221aarea (\u00b5m)",
            "0,-2.475,5,400",
            {"rotate": [0, 0, 90], "scale": 2, "translate": [0, 0, 10]},
        ),
        (
            "a,b,c,d",
            "4.95,0,20,0.4",
            {"columns": {"x": "a", "y": "b", "z": "c", "sqrt_area": "d [mm]"}},
        ),
    ],
)
def test_a_scan_is_read_and_placed(tmp_path, heading, row, more):
    (tmp_path / "scan.csv").write_text(f"{heading}\n{row}\n")
    worst = judge({"file": tmp_path / "scan.csv", **more}).details["scan"]["worst"][0]
    assert [worst[key] for key in ("x", "z", "size", "depth")] == pytest.approx(
        [4.95, 20, 400, 0.05]
    )


def test_defects_outside_the_mesh_are_told_of():
    result = judge(SCAN | {"x": [5.1, 0, 9, 4.5]})
    assert result.details["scan"]["count"] == 3
    assert result.details["scan"]["worst"][0]["depth"] == 0
    assert any("1 of the scan's 4 defects lie outside" in text for text in result.warnings)
    with pytest.raises(jr.InputError, match="Check unit, translate, rotate and scale"):
        judge(SCAN | {"translate": [50, 0, 0]})


@pytest.mark.parametrize(
    ("size", "stress", "defect", "load", "verdict"),
    [
        ((2, 30, 40), lambda x: 1 + 0 * x, (0, 3000), 45, "undecided"),  # wider than the wall
        ((10, 10, 40), lambda x: x / 5, (0, 7000), 170, "undecided"),  # on the neutral axis
        ((10, 10, 40), lambda x: x / 5, (-3, 300), 170, "accepted"),  # in compression
        ((10, 10, 40), lambda x: 1 + 0 * x, (-8, 900), 170, "undecided"),  # outside the mesh
        ((10, 10, 40), lambda x: 1 + 0 * x, (-8, 50), 170, "accepted"),
    ],
)
def test_what_cannot_be_judged_is_not_accepted(size, stress, defect, load, verdict):
    points, cells = box(size, (1, 1, 1))
    field = jr.StressField.from_mesh(
        points, {"hex8": cells}, uniaxial(stress(points[:, 0])), "node"
    )
    scan = {
        "x": [defect[0], 0, 0],
        "y": [0, 4, -4],
        "z": [20, 5, 5],
        "sqrt_area": [defect[1], 9, 9],
    }
    inputs = dict(load=load, R=0, dKth=3.5, fatigue_range=315)
    result = jr.estimate(jr.Problem(jr.Defects(field, scan=scan), inputs))
    assert result.details["scan"]["verdict"] == verdict
    assert not any("local R" in text for text in result.warnings)


def test_close_neighbours_act_as_one():
    pair = {"x": [0, 0.3], "y": [0, 0], "z": [20, 20], "sqrt_area": [400, 400]}
    radius = 0.4 / math.sqrt(math.pi)
    outline = 1000 * math.sqrt(0.4**2 + 2 * radius * 0.3)  # two half circles and a rectangle
    for scan, size in ((pair, max(outline, 400 * 2**0.5)), (pair | {"x": [0, 2]}, 400)):
        assert judge(scan).details["scan"]["worst"][0]["size"] == pytest.approx(size)


def test_a_whole_scan_is_mirrored_into_a_symmetric_mesh():
    scan = {"x": [0.3, -0.3, 0.3], "y": [2.5, -2.5, -2.5], "z": [1, 1, 1], "sqrt_area": [90] * 3}
    model = jr.Defects(scatter.fields()[0], scan=scan, symmetry=4, except_planes={"x": 0, "y": 0})
    rows = jr.estimate(
        jr.Problem(model, dict(load=100, R=0, dKth=3.5, fatigue_range=np.inf))
    ).details["scan"]["worst"]
    xx, yy, xy = scatter.kirsch(np.hypot(0.3, 2.5), np.arctan2(2.5, 0.3))
    stress = 100 * ((xx + yy) / 2 + np.hypot((xx - yy) / 2, xy))
    assert [row["stress_range"] for row in rows] == pytest.approx([stress] * 3, rel=0.002)


@pytest.mark.slow
def test_the_example_from_scan_to_report(tmp_path):
    found = jaxrel_json("example", "ct-to-life", "--run", cwd=tmp_path)
    assert (found["scan"]["rejecting"], found["scan"]["worst"][0]["defect"]) == (1, "P1")
    assert found["pf_fit_ci95"][0] < found["pf"] < found["pf_fit_ci95"][1]
    assert not found["warnings"]
    arguments = "fit", "synthetic-scan.csv", "--model", "defects", "--set", "volume=23372"
    line = jaxrel_json(*arguments, cwd=tmp_path)["study"].splitlines()[1]
    assert line in (tmp_path / "ct-to-life.toml").read_text()
    out = tmp_path / "ct-to-life-results"
    with (out / "kitagawa.csv").open(encoding="utf-8-sig") as file:
        for row in csv.DictReader(file):
            size = 1e-6 * float(row["sqrt_area"]) + (2 / (0.65 * 170)) ** 2 / math.pi
            el_haddad = 2 / (0.65 * math.sqrt(math.pi * size))
            assert float(row["fatigue limit, at the surface"]) == pytest.approx(
                el_haddad, rel=0.003
            )
    assert {"acceptable_size.vtu", "defects.csv", "load_life.png"} <= {
        p.name for p in out.iterdir()
    }
