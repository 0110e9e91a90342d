"""Inputs in the wrong units get a warning, and the same inputs in the right ones get none."""

import pytest

import jaxrel as jr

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
        ("steel", {"ef": 19.5}, "strains as fractions"),
        ("strength", {"sf": 1015e6}, "is unlikely"),
        ("strength", {"stress": 87e6}, "in MPa"),
        ("iron", {"Sth": 105e6}, "Sth = 1.05e8"),
        ("iron", {"load": 1e6}, "Check `load` and `units`"),
        ("plate", {"KIc": 35}, "one length unit"),
        (
            "plate",
            {"width": 0.02, "height": 0.02, "hole_diameter": 5e-3, "a": 55e-5},
            "length unit",
        ),
    ],
)
def test_wrong_units(name, changes, words):
    assert words in warnings(name, changes)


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
    def run(text, **changes):
        (tmp_path / "s.csv").write_text(text)
        model = jr.CrackGrowth(spectrum={"file": tmp_path / "s.csv"})
        return jr.estimate(
            jr.Problem(model, {"C": 1e-11, "m": 3, "a0": 1e-3, "af": 0.01} | changes)
        )

    plain = "max [MPa],cycles\n100,10\n"
    assert not run(plain).warnings
    assert "'max [ksi]' is used in ksi" in run(plain.replace("MPa", "ksi")).warnings[0]
    assert "looks like mm" in run(plain, a0=1, af=10).warnings[0]
    with pytest.raises(jr.InputError, match=r"s\.csv: line 3: every level"):
        run(plain + "0,10\n")
    with pytest.raises(jr.InputError, match="takes the place of R"):
        run(plain, R=0.1)


def test_a_softened_result_without_its_porosity(tmp_path):
    (tmp_path / "bar-porous.csv").write_text("volume,stress\n340,200\n")
    for porosity, count in ((None, 1), (0.05, 0)):
        model = jr.StrainLife(tmp_path / "bar-porous.csv", material="a216-wcb", porosity=porosity)
        assert len(jr.estimate(jr.Problem(model, {"load": 1, "R": -1})).warnings) == count
