"""Inputs in the wrong units are asked about, and the same inputs in the right ones are not."""

import pytest

import jaxrel as jr
from support import asks

CRACK = {"C": 1e-11, "m": 3, "stress_range": 200, "a0": 1e-3, "af": 0.01, "width": 0.025}
IN_MM = {"C": 1e-11 / 1000**0.5, "a0": 1, "af": 10, "width": 25}
POINT = jr.StressField.from_points([340.0], [200.0])
PLATE = dict(width=20, height=20, hole_diameter=5, a=0.55, d=0, stress=175, KIc=1100)
MODELS = {
    "crack": (jr.CrackGrowth(geometry="edge-crack"), CRACK),
    "steel": (jr.StrainLife(POINT, material="a216-wcb"), {"load": 1, "R": -1}),
    "strength": (jr.StressStrength(material="a216-wcb"), {"stress": 87, "shape": 5, "cycles": 1e6}),
    "iron": (jr.WeakestLink(POINT, material="sg-iron"), {"load": 1, "R": 0.1, "cycles": 1e7}),
    "plate": (jr.BlowHole(), PLATE),
}


def warnings(name, changes):
    model, inputs = MODELS[name]
    return " ".join(jr.estimate(jr.Problem(model, inputs | changes)).warnings)


@pytest.mark.parametrize(
    ("name", "changes", "words"),
    [
        ("crack", IN_MM | {"C": 1e-11}, "a0 = 1 looks like mm"),
        ("crack", {"C": IN_MM["C"]}, "C looks like mm"),
        ("crack", {"width": 25}, "width = 25 looks like mm"),
        ("crack", {"af": 10}, "af = 10 looks like mm"),
        ("crack", {"dKth": 95}, "dKth = 95 looks like mm"),
        ("crack", {"stress_range": 2e8}, "looks like Pa"),
        ("steel", {"E": 198}, "E = 198 is unlikely"),
        ("steel", {"E": 198e9}, "is unlikely"),
        ("steel", {"ef": 19.5}, "as a fraction"),
        ("strength", {"sf": 1015e6}, "is unlikely"),
        ("strength", {"stress": 87e6}, "in MPa"),
        ("iron", {"Sth": 105e6}, "Sth = 1.05e8"),
    ],
)
def test_wrong_units(name, changes, words):
    with asks(words):
        warnings(name, changes)


@pytest.mark.parametrize(
    "changes", [{"KIc": 35}, {"width": 0.02, "height": 0.02, "hole_diameter": 5e-3, "a": 55e-5}]
)
def test_a_plate_in_mixed_units(changes):
    with asks("one length unit"):
        warnings("plate", changes)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        *((name, {}) for name in MODELS),
        ("crack", IN_MM),
        ("crack", {"C": 1e-29, "stress_range": 2e8}),  # m and Pa
        ("crack", {"C": 3.6e-10, "stress_range": 30, "a0": 0.005, "af": 2, "width": 10}),  # in, ksi
        ("crack", {"C": 1.5e-10, "stress_range": 80, "width": 2}),  # an aluminium sheet
    ],
)
def test_consistent_units(name, changes):
    assert warnings(name, changes) == ""


def test_a_spectrum_and_its_units(tmp_path):
    def run(text, units=None, **changes):
        (tmp_path / "s.csv").write_text(text)
        model = jr.CrackGrowth(spectrum={"file": tmp_path / "s.csv"}, units=units)
        return jr.estimate(
            jr.Problem(model, {"C": 1e-11, "m": 3, "a0": 1e-3, "af": 0.01} | changes)
        )

    plain = "max [MPa],cycles\n100,10\n"
    assert not run(plain).warnings
    in_ksi = "max [ksi],cycles\n14.503774,10\n"
    with asks('units = "m MPa"'):
        run(in_ksi)
    assert run(in_ksi, "m MPa").at_mean["life"] == pytest.approx(run(plain).at_mean["life"])
    with asks("looks like mm"):
        run(plain, a0=1, af=10)
    with pytest.raises(jr.InputError, match=r"s\.csv: line 3: every level"):
        run(plain + "0,10\n")


def test_a_softened_result_without_its_porosity(tmp_path):
    (tmp_path / "bar-porous.csv").write_text("volume,stress\n340,200\n")
    with asks("porosity = "):
        jr.StrainLife(tmp_path / "bar-porous.csv", material="a216-wcb")(load=1, R=-1)
    model = jr.StrainLife(tmp_path / "bar-porous.csv", material="a216-wcb", porosity=0.05)
    assert not jr.estimate(jr.Problem(model, {"load": 1, "R": -1})).warnings
