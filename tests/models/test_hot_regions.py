"""Hot regions and `leave_out`, on fields whose risk is known."""

import numpy as np
import pytest

import jaxrel as jr
from jaxrel.core.exhibits import Scene
from jaxrel.core.result import exhibits_of
from jaxrel.fe.regions import hills
from meshes import box, uniaxial

WEIBULL = {"load": 1.0, "modulus": 10.0, "scale": 900.0, "V0": 1.0}


def bumps(z, peaks):
    return np.max([height * np.exp(-(((z - at) / 8) ** 2)) for at, height in peaks], axis=0)


def bar(peaks, as_table=False, kind="hex8"):
    points, cells = box([4, 4, 100], (2, 2, 100), kind)
    if as_table:
        centres = points[cells].mean(axis=1)
        return jr.StressField.from_points(4.0, bumps(centres[:, 2], peaks), points=centres)
    stress = uniaxial(bumps(points[:, 2], peaks))
    sets = {"low": np.flatnonzero(points[cells].mean(axis=1)[:, 2] < 50)}
    return jr.StressField.from_mesh(points, {kind: cells}, stress, "node", sets=sets)


def run(field, **options):
    return jr.estimate(jr.Problem(jr.WeakestLink(field, law="weibull", **options), WEIBULL))


@pytest.mark.parametrize(("as_table", "kind"), [(False, "hex8"), (False, "tet4"), (True, "hex8")])
def test_shares_follow_the_power_of_each_peak(as_table, kind):
    result = run(bar([(20, 300), (50, 280), (80, 240)], as_table, kind))
    regions, expected = result.details["regions"], np.array([300.0, 280, 240]) ** 10
    assert [region["share"] for region in regions] == pytest.approx(expected / expected.sum(), 2e-3)
    assert [region["z"] for region in regions] == pytest.approx([20, 50, 80], abs=0.6)
    (scene,) = (exhibit for exhibit in exhibits_of(result) if isinstance(exhibit, Scene))
    assert [mark[2] for mark in scene.marks] == pytest.approx([20, 50, 80], abs=0.6)


def test_two_peaks_with_a_high_pass_are_one_place():
    assert len(run(bar([(48, 300), (52, 295)])).details["regions"]) == 1


@pytest.mark.parametrize("seed", range(5))
def test_every_top_is_the_highest_of_its_hill(seed):
    field, rng = bar([(50, 1)]), np.random.default_rng(seed)
    chosen = np.flatnonzero(rng.random(400) < 0.7)
    stress = np.zeros(400)
    stress[chosen] = rng.random(len(chosen))
    tops = hills(field, chosen, stress[chosen])
    assert (stress[tops] >= stress[chosen]).all()
    assert (tops[np.searchsorted(chosen, tops)] == tops).all()


@pytest.mark.parametrize(
    "leave_out",
    ["low", [{"set": "LOW"}], {"z": [0, 50]}, [{"centre": [0, 0, 20], "radius": 30}]],
    ids=str,
)
def test_leaving_out_removes_that_risk_alone(leave_out):
    both, upper = bar([(20, 300), (80, 240)]), bar([(80, 240)])
    result = run(both, leave_out=leave_out)
    assert result.pf == pytest.approx(run(upper).pf, rel=3e-3)
    assert "removes the highest stress" in " ".join(result.warnings)
    assert result.details["left_out"] == pytest.approx(
        {"elements": 200, "volume_share": 0.5, "stress_ratio": 1.25}
    )
    lives = [
        jr.StrainLife(field, material="a216-wcb", leave_out=out)(load=1, R=-1).life
        for field, out in ((both, leave_out), (upper, None))
    ]
    assert lives[0] == pytest.approx(lives[1])


@pytest.mark.parametrize(
    ("leave_out", "message"),
    [
        ("lo", "low"),
        ({"centre": [0, 0, 0.02], "radius": 0.005}, "no element has its centre there"),
        ({"centre": [0, 0], "radius": 5}, "a ball such as"),
        ({"z": 5}, "a box such as"),
        ([3], "the name of a set"),
        ({"z": [-1, 101]}, "the whole part"),
        (["low"] * 201, "at most 200"),
    ],
)
def test_bad_selections(leave_out, message):
    with pytest.raises(jr.InputError, match=f"leave_out.*{message}"):
        run(bar([(20, 300)]), leave_out=leave_out)


def test_the_summary_opens_with_the_answer_and_its_checks():
    model = jr.WeakestLink(bar([(20, 250)]), material="sg-iron", symmetry=2)
    result = jr.estimate(jr.Problem(model, {"load": 1, "R": 0.1, "cycles": 1e7, "alpha": 2}))
    text, checks = str(result), result.to_dict()["checks"]
    assert "The allowable load is" in text.splitlines()[0]
    assert list(checks) == ["units", "symmetry", "material", "mesh"]
    assert "with your own alpha" in checks["material"]
    marks = ["Assumed and checked", "  Mesh  ", "Hot regions", "Weibull approximation"]
    assert sorted(marks, key=text.index) == marks
